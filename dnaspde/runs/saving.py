"""`save`: what `dnaspde sample -o` does, for a field that was made in Python."""

import os
from pathlib import Path
from typing import Any

from dnaspde.core.arguments import check_bool, check_int, names_nearest_keyword
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.sampler import Sampler
from dnaspde.fields.field import Field
from dnaspde.fields.series import History, Series
from dnaspde.fields.terms import structured
from dnaspde.fields.transformed import Transformed
from dnaspde.models.matern import Matern
from dnaspde.runs.layouts import component_slice, layout_of, places_of
from dnaspde.runs.run import Request, Run
from dnaspde.runs.stopping import StopRequest


@names_nearest_keyword
def save(
    path: str | os.PathLike[str],
    field: Sampler[Any] | Series[Any],
    count: int = 1,
    seed: int | None = None,
    *,
    name: str = "field",
    overwrite: bool = False,
    resume: bool = False,
    into_mesh: bool = False,
    component: int | None = None,
    progress: bool = False,
) -> int:
    """Draw samples and write them to a file, a batch at a time.

    Collective on the field's ranks. Each writes its part, so all must see the file's folder. A
    field on a grid or on points belongs to one process, so under MPI each needs a path of its own.

    Args:
        path: Its ending gives the format. .xdmf, .npz and .vtu files can be read by `load`. A .csv
            file has a row for each node or cell. A .msh or Exodus file is a copy of the file that
            the mesh was read from, with the samples added. An .inp file is for Abaqus to include.
        field: A field on a mesh, a grid or points. It may be conditioned or transformed. Of a
            series, the seed's first history is written, with a sample for each time.
        count: The number of samples.
        seed: An integer, 0 or more. By default the resumed run's, or else a new one.
        name: The field's name in the file.
        overwrite: Whether to replace a file that exists.
        resume: Whether to go on from the samples in a file that exists.
        into_mesh: Whether a .vtu file is to be a copy of the mesh's own, with the samples added.
        component: For a vector field, the one to write.
        progress: Whether to show a bar on standard error.

    Returns:
        The seed.

    Raises:
        ValueError: An argument is invalid or differs between ranks; or the file exists, is being
            written by another job, cannot hold this field, or is of another run.
        OSError: Writing failed. The finished samples are safe.

    Warns:
        UserWarning: A copy gets NaN where the field has no value, or a .csv file's rows are
            neither the mesh file's nodes nor its cells.
    """
    series = field if isinstance(field, Series) else None
    if isinstance(field, Series):
        field = field.field
    if not isinstance(field, Sampler):
        raise ValueError(f"save takes a path and then a field, not {field!r:.60}.")
    with collective_errors(field.comm):
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must be a file's path, not {path!r:.60}.")
        if series and count != 1:
            raise ValueError("A file holds one history of a series. Give each a seed and a file.")
        field.dofs.require_unmoved()
        chosen = component_slice(component, field.dofs.components)
        request = Request(
            output=Path(path),
            count=len(series.times) if series else check_int("count", count, 1),
            seed=None if seed is None else check_int("seed", seed, most=float("inf")),
            name=name,
            overwrite=check_bool("overwrite", overwrite),
            resume=check_bool("resume", resume),
            into_mesh=check_bool("into_mesh", into_mesh),
        )
    require_same_on_ranks(field.comm, count=count, seed=seed, component=component)

    layout = layout_of(places_of(field.dofs))
    inputs = [layout.source.path] if layout.source else []
    settings = {"domain": str(inputs[0] if inputs else field.dofs), **field_record(field)}
    if series:
        settings["times"] = series.times.tolist()
        settings["options"]["in_time"] = series.model.record()
    with Run(Ensembles(field.comm, 1), request, settings, inputs) as run:
        if series and run.earlier_meta:
            stored = run.earlier_meta.get("times", [])[: run.resumed]
            if stored != settings["times"][: run.resumed]:
                raise ValueError(f"Cannot resume {path}: its steps are at other times.")
        run.place(layout)
        drawn = History(series) if series else field
        if (
            not series
            and run.earlier_meta
            and run.earlier_meta.get("conditioning", "dense") == "dense"
        ):
            drawn = _conditioned_as_before(field)
            settings |= field_record(drawn)
        run.draw(drawn, settings, StopRequest(), progress, chosen)
    assert run.seed is not None
    field.last_seed = run.seed
    return run.seed


def _conditioned_as_before(sampler: Sampler[Any]) -> Sampler[Any]:
    """The field with dense conditioning, if "auto" has chosen another. Collective."""
    if isinstance(sampler, Transformed):
        return type(sampler)(_conditioned_as_before(sampler.field), sampler.function)
    if isinstance(sampler, Field) and sampler.observations:
        given = sampler.observations
        if given.sparse and given.request.method == "auto":
            return sampler.rebuilt(sampler.prior, given.dense(sampler.prior))
    return sampler


def field_record(sampler: Sampler[Any]) -> dict[str, Any]:
    """Return what an output says of the Gaussian field behind its samples, as JSON can hold it."""
    while isinstance(sampler, Transformed):
        sampler = sampler.field
    if not isinstance(sampler, Field):
        return {"model": None, "method": None, "normalised": False, "options": {"tol": None}}
    model = sampler.model
    record = {
        "model": model.record(),
        "method": sampler.method,
        "normalised": bool(sampler.is_normalised),
        "options": {"tol": sampler.tol},
    }
    if sampler.observations:
        record["conditioning"] = sampler.conditioning_method
    if len(terms := structured(sampler.terms)) > 1:
        record["normalised_terms"] = [term.is_normalised for term in terms]
    if isinstance(model, Matern) and isinstance(model.length, float):
        record["kappa"] = model.kappa
    return record

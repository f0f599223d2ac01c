"""The error and the cost of each method, mesh by mesh."""

import json
import os
import warnings
from collections.abc import Sequence
from typing import Any, cast

from mpi4py import MPI

import dolfinx
import numpy as np

from dnaspde.core.arguments import AccuracyWarning, names_nearest_keyword
from dnaspde.core.parallel.collectives import Comm, collective_errors, require_same_on_ranks
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.units import warn_of_units
from dnaspde.models.matern import Matern
from dnaspde.runs.progress import progress_bar
from dnaspde.studies.levels import BoxCells, Level, StudyDomain, domain_fingerprint, mesh_levels
from dnaspde.studies.measurement import measure_row
from dnaspde.studies.plan import DEFAULT_METHODS, StudyPlan, make_plan
from dnaspde.studies.results import Study

PAPER_MODEL = Matern(nu=1, length=0.25)


@names_nearest_keyword
def compare(
    domain: StudyDomain = (1.0, 1.0),
    model: Matern | None = None,
    *,
    cells: BoxCells | None = None,
    cell_sizes: Sequence[float] | None = None,
    extensions: Sequence[float] | None = None,
    methods: Sequence[str] = DEFAULT_METHODS,
    tol: float = 0.02,
    samples: int = 0,
    batches: int = 40,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    ensembles: int = 1,
    comm: MPI.Comm | None = None,
    progress: bool = False,
) -> Study:
    """Measure the covariance error and the cost of each method, with each extension, on each mesh.

    The defaults are the study of oversampling against DNA on the unit square in Kutri and Scheichl,
    "Dirichlet-Neumann Averaging: The DNA of Efficient Gaussian Process Simulation". The fields
    have degree 1.

    Collective: every rank passes the same arguments, and gets the same study.

    Args:
        domain: The 1 to 3 sides of a box, the path of a mesh or .geo file, or a DOLFINx mesh.
        model: A Matérn model whose length and sigma do not vary with position. By default ν = 1
            and ℓ = 0.25.
        cells: For a box, an entry for each mesh: its cells along the first axis, or a tuple of
            those along every axis. By default 8, 16, 32, 64 and 128.
        cell_sizes: For a .geo file, the largest cell size of each mesh, in the file's unit. By
            default there is one mesh, with the file's own sizes.
        extensions: Distances to add on every side, in the mesh's unit. By default 0, ℓ and 2ℓ,
            where ℓ is the model's longest length. "collar", the embeddings and "vecchia" take none.
        methods: Any of `MeshField`'s methods but "auto", and "neumann-graded". That is "neumann"
            with an extension whose cells grow away from the domain. It skips the extension 0, and
            also gets twice the largest.
        tol: The covariance error, over σ², that the verdict asks for and the embeddings aim for.
        samples: If above 0, each row also gets a Monte Carlo estimate from this many samples.
        batches: The samples are split into this many batches, from 2 to 1000 and at most
            `samples`. Leaving out each in turn gives the estimate's error bar.
        seed: The seed of those samples.
        output: A folder for the tables and plots, in whose name "{}" stands for a code of the
            arguments. A study that was interrupted there goes on from its finished rows. By
            default nothing is written.
        overwrite: Start again, and replace the files of any study in that folder.
        ensembles: The number of groups of ranks that each hold the whole mesh, and share the
            samples. It must be 1 if `domain` is a mesh.
        comm: The ranks that take part, by default MPI.COMM_WORLD. If `domain` is a mesh, that
            mesh's own communicator is used.
        progress: Show a progress bar on rank 0.

    Returns:
        A `Study`, with a row for each mesh, method and extension, and a verdict.

    Raises:
        ValueError: An argument is bad or differs between ranks, a method cannot be used on this
            domain, or `output` cannot be written or holds another study.
        RuntimeError: A linear solve fails.

    Warns:
        AccuracyWarning: The model's length is out of scale with a mesh, as if it were in another
            unit. A method that misses `tol` does not warn, since its row shows that.
    """
    world = _world_comm(domain, comm)
    if model is None:
        model = PAPER_MODEL
    with collective_errors(world):
        _check_stationary_matern(model)
        if isinstance(domain, dolfinx.mesh.Mesh) and ensembles != 1:
            raise ValueError("Ensembles need the mesh's file, so that each can read its own.")
        plan = make_plan(model, methods, extensions, tol, samples, batches, seed)
    require_same_on_ranks(world, **plan.record())

    job = Ensembles(world, ensembles)
    with collective_errors(world):
        levels = mesh_levels(domain, cells, cell_sizes, cast(MPI.Comm, job.comm))

    plans = [plan, plan.without_collar()] if tuple(methods) == DEFAULT_METHODS else [plan]
    records = [_study_record(each, domain, cells, cell_sizes) for each in plans]
    study = _open_study(records, output, overwrite, world)
    plan = plans[records.index(study.plan)]
    _measure_missing_rows(study, plan, levels, job, progress)
    with collective_errors(world):
        if world.rank == 0:
            study.finish()
    return study


def _world_comm(domain: StudyDomain, comm: MPI.Comm | None) -> MPI.Comm:
    if isinstance(domain, dolfinx.mesh.Mesh):
        return domain.comm
    return MPI.COMM_WORLD if comm is None else comm


def _check_stationary_matern(model: object) -> None:
    if not isinstance(model, Matern) or model.varies_with_position:
        raise ValueError("compare needs a Matern model that does not vary with position.")


def _study_record(
    plan: StudyPlan, domain: StudyDomain, cells: BoxCells | None, cell_sizes: Sequence[float] | None
) -> dict[str, Any]:
    """All that decides the rows, as it reads back from JSON, so that it equals a stored copy."""
    record = {
        **plan.record(),
        "domain": domain_fingerprint(domain),
        "cells": cells,
        "cell_sizes": cell_sizes,
    }
    return json.loads(json.dumps(record, default=lambda values: np.array(values).tolist()))


def _open_study(
    records: list[dict[str, Any]],
    output: str | os.PathLike[str] | None,
    overwrite: bool,
    world: Comm,
) -> Study:
    """Open the study on rank 0, and give every rank a copy with the rows that are finished."""
    with collective_errors(world):
        study = Study.open(records, output, overwrite) if world.rank == 0 else None
    study = world.bcast(study)
    assert study is not None
    return study


def _measure_missing_rows(
    study: Study, plan: StudyPlan, levels: list[Level], job: Ensembles, progress: bool
) -> None:
    """Rows come mesh by mesh and case by case, so their number tells where to go on."""
    world = job.world
    rows_per_level = len(plan.cases)
    show_bar = progress and world.rank == 0
    with progress_bar(len(levels) * rows_per_level, len(study.rows), "row", show_bar) as bar:
        for number, level in enumerate(levels):
            finished = max(0, len(study.rows) - number * rows_per_level)
            missing_cases = plan.cases[finished:]
            if not missing_cases:
                continue
            mesh = level.make_mesh()
            warn_of_units(MeshConfig(MeshDofs(mesh), plan.model, plan.tol))
            for case in missing_cases:
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                    row = measure_row(mesh, level.box_cells, case, plan, job)
                row = world.bcast(row)  # the ensembles differ in their memory
                with collective_errors(world):
                    study.add(row, save=world.rank == 0)
                bar.update()

"""The error and the cost of each method, mesh by mesh."""

import gc
import json
import os
import time
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from tqdm import tqdm

from dnaspde.core.arguments import (
    AccuracyWarning,
    check_choice,
    check_int,
    check_non_negative,
    check_per_axis,
    check_positive,
    check_tol,
)
from dnaspde.core.machine import PeakMemory
from dnaspde.core.parallel.collectives import (
    Comm,
    collective_errors,
    global_max,
    global_quantile,
    require_same_on_ranks,
)
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.diagnostics.report import warn_of_units
from dnaspde.fem.field import MeshField
from dnaspde.fem.linalg.matrix import petsc_comm
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.structured import box_mesh
from dnaspde.files.meshes import read_mesh
from dnaspde.models.matern import Matern
from dnaspde.studies.diagonal import Diagonal
from dnaspde.studies.results import Row, Study

GRADED = "neumann-graded"
GROWTH = 1.3
METHODS = ("dna", "neumann", "robin", GRADED, "embed", "dirichlet", "embed-fe")
PAPER_CELLS = (8, 16, 32, 64, 128)
PROBES = 64
TIMED_SECONDS = 0.2  # of drawing for each row; the fastest batch counts
MAX_DIAGONAL = 257

Level = tuple[int | None, Callable[[], dolfinx.mesh.Mesh]]  # cells along a box; its mesh


def compare(
    domain: Any = (1.0, 1.0),
    model: Matern | None = None,
    *,
    cells: Sequence[Any] | None = None,
    cell_sizes: Sequence[float] | None = None,
    extensions: Sequence[float] | None = None,
    methods: Sequence[str] = METHODS[:5],
    tol: float = 0.02,
    samples: int = 0,
    batches: int = 40,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    ensembles: int = 1,
    comm: Comm = None,
    progress: bool = False,
) -> Study:
    """Measure each method with each extension on each mesh. The defaults are the paper's study.

    Args:
        domain: the sides of a box, a mesh file, or a DOLFINx mesh.
        model: by default ν = 1 and ℓ = 0.25.
        cells: for a box, each mesh's cells along the first axis, or a tuple for all axes.
        cell_sizes: for a .geo file, those of its meshes.
        extensions: by default 0, ℓ and 2ℓ. "neumann-graded", whose cells grow away from the
            domain, also gets twice the largest. The embeddings take none.
        samples: if above 0, add a Monte Carlo estimate, with error bars from `batches`.
        output: a folder for the tables and plots, where "{}" stands for a code of the arguments.
            A study that was interrupted there goes on from its finished rows.
        ensembles: groups of ranks that each hold the mesh, and share the samples.
    """
    given = isinstance(domain, dolfinx.mesh.Mesh)
    comm = domain.comm if given else MPI.COMM_WORLD if comm is None else comm
    model = Matern(nu=1, length=0.25) if model is None else model
    with collective_errors(comm):
        if not isinstance(model, Matern) or callable(model.length) or callable(model.sigma):
            raise ValueError("compare needs a Matern model that does not vary with position.")
        if given and ensembles != 1:
            raise ValueError("Ensembles need the mesh's file, so that each can read its own.")
        if extensions is None:
            extensions = [k * float(np.max(model.length)) for k in (0, 1, 2)]
        cases = list(_cases(_several("methods", methods), _several("extensions", extensions)))
        if 0 < check_int("samples", samples) < check_int("batches", batches, 2, 1000):
            raise ValueError(f"{samples} samples cannot fill {batches} batches.")
        plan = {
            "model": model.record(),
            "cases": cases,
            "tol": check_tol(tol),
            "samples": int(samples),
            "batches": int(batches),
            "seed": check_int("seed", seed),
        }
    require_same_on_ranks(comm, **plan)
    job = Ensembles(comm, ensembles)
    with collective_errors(comm):
        levels = _levels(domain, cells, cell_sizes, job.comm)
    plan |= {"domain": _identity(domain), "cells": cells, "cell_sizes": cell_sizes}
    plan = json.loads(json.dumps(plan, default=lambda values: np.array(values).tolist()))
    with collective_errors(comm):
        study = Study.open(plan, output, overwrite) if comm.rank == 0 else None
    study = comm.bcast(study)

    quiet = not progress or comm.rank > 0
    with tqdm(
        total=len(levels) * len(cases), initial=len(study.rows), unit="row", disable=quiet
    ) as bar:
        for number, (count, make_mesh) in enumerate(levels):
            left = cases[max(0, len(study.rows) - number * len(cases)) :]
            mesh = make_mesh() if left else None
            if left:
                warn_of_units(FieldConfig(MeshDofs(mesh), model, tol))
            for method, extension in left:
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                    row = _measure(mesh, count, model, method, extension, plan, job)
                row = comm.bcast(row)
                with collective_errors(comm):
                    study.add(row, save=comm.rank == 0)
                bar.update()
    with collective_errors(comm):
        if comm.rank == 0:
            study.finish()
    return study


def _several(name: str, values: Any) -> list[Any]:
    if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
        raise ValueError(f"{name} must be a list with at least one entry, not {values!r:.60}.")
    return list(dict.fromkeys(values))


def _cases(methods: list[str], extensions: list[float]) -> Iterator[tuple[str, float]]:
    extensions = [check_non_negative("extension", each) for each in extensions]
    for method in methods:
        own = [0.0] if check_choice("method", method, METHODS).startswith("embed") else extensions
        if method == GRADED:
            own = [each for each in (*extensions, 2 * max(extensions)) if each]
            if not own and len(methods) == 1:
                raise ValueError(f"{GRADED} needs an extension above 0.")
        yield from ((method, extension) for extension in own)


def _levels(domain: Any, cells: Any, cell_sizes: Any, comm: Comm) -> list[Level]:
    is_file = isinstance(domain, str | os.PathLike)
    if cell_sizes is not None and not is_file:
        raise ValueError("cell_sizes are for a .geo file.")
    if is_file or isinstance(domain, dolfinx.mesh.Mesh):
        if cells is not None:
            raise ValueError("cells are for a box; a .geo file takes cell sizes.")
        if not is_file:
            return [(None, lambda: domain)]
        sizes = [None] if cell_sizes is None else _several("cell_sizes", cell_sizes)
        return [(None, partial(read_mesh, domain, comm, cell_size=size)) for size in sizes]
    sides, levels = np.ravel(check_per_axis("domain", domain, check_positive)), list[Level]()
    for entry in _several("cells", PAPER_CELLS if cells is None else cells):
        counts = np.ravel(
            check_per_axis("cells", entry, lambda name, count: check_int(name, count, 1))
        )
        if len(counts) != len(sides):
            counts = np.maximum(np.rint(counts[0] * sides / sides[0]), 1).astype(int)
        levels.append((int(counts[0]), partial(box_mesh, comm, counts.tolist(), sides.tolist())))
    return levels


def _identity(domain: Any) -> Any:
    """What tells one domain from another, so that a study never resumes on the wrong one."""
    if isinstance(domain, dolfinx.mesh.Mesh):
        return MeshDofs(domain).fingerprint()
    if isinstance(domain, str | os.PathLike):
        path = Path(domain)
        return [path.name, zlib.crc32(path.read_bytes()) if path.is_file() else None]
    return np.ravel(domain).astype(float).tolist()


def _measure(
    mesh: dolfinx.mesh.Mesh,
    cells: int | None,
    model: Matern,
    method: str,
    extension: float,
    plan: dict[str, Any],
    job: Ensembles,
) -> Row:
    options = {"method": method, "extension": extension, "tol": plan["tol"]}
    if method == GRADED:
        options |= {"method": "neumann", "growth": GROWTH}
    domain = Domain(mesh)
    _compile_forms(domain, method)
    gc.collect()
    petsc_comm(mesh.comm)  # frees the matrices of the row before
    memory = PeakMemory()
    job.world.Barrier()
    started = time.perf_counter()
    field = MeshField(mesh, model, **options)
    setup, times = time.perf_counter() - started, list[float]()
    while len(times) < 3 or sum(times) < TIMED_SECONDS:
        started = time.perf_counter()
        next(field.batches(field.batch, plan["seed"]))
        times.append(max(job.world.allgather(time.perf_counter() - started)))
    peak = mesh.comm.allreduce(memory.peak())

    diagonal = Diagonal(field, min((cells or 32) + 1, MAX_DIAGONAL), job)
    error = diagonal.exact_error()
    middling = global_quantile(mesh.comm, domain.cell_sizes(domain.bounds.axes), 0.5)
    row = {
        "method": method,
        "extension": extension,
        "cells": cells or mesh.topology.index_map(domain.dimension).size_global,
        "h": float(domain.bounds.sides[0] / cells) if cells else middling,
        "diagonal_error": error,
        "probed_error": max(error, field.check(PROBES).max_error),
        "unknowns": field.plan.unknowns,
        "setup_seconds": float(global_max(job.world, np.array([setup]))),
        "seconds_per_sample": min(times) / field.batch,
        "peak_memory_mb": peak / 1e6,
    }
    if plan["samples"]:
        row |= diagonal.monte_carlo(plan["samples"], plan["batches"], plan["seed"])
    return row


def _compile_forms(domain: Domain, method: str) -> None:
    """On a tiny box, so that compiling does not count as set-up."""
    if not method.startswith("embed"):
        tiny = box_mesh(domain.comm, [2] * domain.dimension, [1.0] * domain.dimension)
        MeshField(tiny, Matern(nu=1, length=1), method="robin" if method == "robin" else "neumann")

"""One row of a study: the error and the cost of one method on one mesh."""

import gc
import time
from typing import NamedTuple, cast

from mpi4py import MPI

import dolfinx
import numpy as np

from dnaspde.core.machine import PeakMemory
from dnaspde.core.parallel.collectives import Comm, global_max, global_quantile
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.fem.field import MeshField
from dnaspde.fem.linalg.matrix import petsc_comm
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.structured import box_mesh
from dnaspde.models.matern import Matern
from dnaspde.studies.diagonal import DiagonalCovariance
from dnaspde.studies.plan import GRADED_NEUMANN, Case, StudyPlan, solves_on_mesh
from dnaspde.studies.results import Row

GRADED_GROWTH = 1.3  # of the extension's cells from one layer to the next; an empirical choice
PROBES = 64  # the fewest that `check` takes by default; fixed, so that rows are comparable

# The fastest batch counts, as other work on the machine only ever adds time. Empirical choices.
MIN_TIMED_BATCHES = 3
MIN_TIMED_SECONDS = 0.2

# Each point on the diagonal costs a column of the covariance. A box gets one for each vertex along
# its first axis, up to those of 256 cells, and any other mesh gets as many as a box of 32 cells.
MAX_DIAGONAL_POINTS = 257
DEFAULT_DIAGONAL_POINTS = 33

BYTES_PER_MB = 1e6


class Cost(NamedTuple):
    """What it took to build a field and to draw from it."""

    setup_seconds: float  # on this rank
    seconds_per_sample: float  # on the slowest rank
    peak_bytes: float  # summed over the ensemble's ranks


def measure_row(
    mesh: dolfinx.mesh.Mesh, box_cells: int | None, case: Case, plan: StudyPlan, job: Ensembles
) -> Row:
    """Measure one case on one mesh. Collective over all ensembles.

    Args:
        mesh: The mesh of this rank's ensemble.
        box_cells: The cells along a box's first axis, or None if the domain is no box.
        case: The method and its extension.
        plan: The model, the tolerance and the Monte Carlo settings.
        job: The division of the ranks into ensembles.

    Returns:
        A row with the keys that `Study` lists.
    """
    domain = Domain(mesh)
    _compile_forms(domain, case.method)
    field, cost = _build_and_time(mesh, case, plan, job.world)

    if box_cells is None:
        diagonal_points = DEFAULT_DIAGONAL_POINTS
    else:
        diagonal_points = min(box_cells + 1, MAX_DIAGONAL_POINTS)
    diagonal = DiagonalCovariance(field, diagonal_points, job)
    diagonal_error = diagonal.exact_error()

    median_cell_size = global_quantile(mesh.comm, domain.cell_sizes(domain.bounds.axes), 0.5)
    if box_cells is None:
        cells = mesh.topology.index_map(domain.dimension).size_global
        cell_size = median_cell_size
    else:
        cells = box_cells
        cell_size = float(domain.bounds.sides[0] / box_cells)

    row = {
        "method": case.method,
        "extension": case.extension,
        "cells": cells,
        "h": cell_size,
        "diagonal_error": diagonal_error,
        "probed_error": max(diagonal_error, field.check(PROBES).max_error),
        "unknowns": field.terms[0].plan.unknowns,
        "setup_seconds": float(global_max(job.world, np.array([cost.setup_seconds]))),
        "seconds_per_sample": cost.seconds_per_sample,
        "peak_memory_mb": cost.peak_bytes / BYTES_PER_MB,
    }
    if plan.samples > 0:
        estimate = diagonal.monte_carlo_error(plan.samples, plan.batches, plan.seed)
        row["monte_carlo_error"] = estimate.error
        row["monte_carlo_std"] = estimate.std
        row["monte_carlo_noise"] = estimate.noise
    return row


def _compile_forms(domain: Domain, method: str) -> None:
    """Build a field on a tiny box, so that compiling its forms does not count as set-up."""
    if not solves_on_mesh(method):
        return
    tiny_box = box_mesh(domain.comm, [2] * domain.dimension, [1.0] * domain.dimension)
    # Only Robin's condition has a form of its own, on the boundary.
    with_same_forms = "robin" if method == "robin" else "neumann"
    MeshField(tiny_box, Matern(nu=1, length=1), method=with_same_forms)


def _build_and_time(
    mesh: dolfinx.mesh.Mesh, case: Case, plan: StudyPlan, world: Comm
) -> tuple[MeshField, Cost]:
    # Free the matrices of the row before, so that they do not count in this one's memory.
    gc.collect()
    petsc_comm(mesh.comm)
    memory = PeakMemory()

    cast(MPI.Comm, world).Barrier()
    start_time = time.perf_counter()
    field = _build_field(mesh, case, plan)
    setup_seconds = time.perf_counter() - start_time

    seconds_per_sample = _time_sampling(field, plan.seed, world)
    peak_bytes = mesh.comm.allreduce(memory.peak())
    return field, Cost(setup_seconds, seconds_per_sample, peak_bytes)


def _build_field(mesh: dolfinx.mesh.Mesh, case: Case, plan: StudyPlan) -> MeshField:
    is_graded = case.method == GRADED_NEUMANN
    return MeshField(
        mesh,
        plan.model,
        method="neumann" if is_graded else case.method,
        extension=case.extension,
        growth=GRADED_GROWTH if is_graded else 1.0,
        tol=plan.tol,
    )


def _time_sampling(field: MeshField, seed: int, world: Comm) -> float:
    """Seconds per sample in the fastest of several batches."""
    batch_seconds: list[float] = []
    while len(batch_seconds) < MIN_TIMED_BATCHES or sum(batch_seconds) < MIN_TIMED_SECONDS:
        start_time = time.perf_counter()
        next(field.batches(field.batch, seed))
        elapsed = time.perf_counter() - start_time
        # All ranks note the slowest one's time, and so leave the loop together.
        batch_seconds.append(max(world.allgather(elapsed)))
    return min(batch_seconds) / field.batch

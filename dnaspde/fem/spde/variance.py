"""The exact variance of a solve on the mesh, without the columns of its covariance.

With the eigenvalues λ of M⁻¹A, a solution's covariance is φ(M⁻¹A) M⁻¹ for a rational function φ.
In partial fractions that is Σ weight · (A - pole·M)⁻¹, and selected inversion gives the entries of
each term. φ has repeated poles, which are first moved apart by a negligible distance.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.machine import memory
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.fem.linalg.matrix import PetscMatrix, gathered_matrix
from dnaspde.fem.linalg.selected_inversion import SelectedInversion
from dnaspde.fem.spde.schedule import SolveSchedule
from dnaspde.fem.spde.system import SpdeSystem

# One rank holds a whole complex factor, which at these numbers of unknowns takes about 15 GB.
MAX_UNKNOWNS = {1: 50_000_000, 2: 5_000_000, 3: 500_000}
COMPLEX_BYTES = 16

# A double pole becomes a conjugate pair. Their terms do not cancel in floating point, so the
# distance can be tiny: the complex step of Squire and Trapp (1998). It errs by its square.
COMPLEX_STEP = 1e-7
MAX_EXACT_POWER = 2  # a pole of higher order leaves a relative error of 1e-9 to 1e-5
ROUNDING = 2e-15  # of a solve, relative to A


class Pole(NamedTuple):
    """The term Re(weight / (λ - place)). One that is not real stands for its conjugate too."""

    place: complex
    weight: complex


class _WholeProblem(NamedTuple):
    """M, A, T, the unknowns' positions, and those that each condition holds at zero."""

    mass: "scipy.sparse.csr_array"
    stiffness: "scipy.sparse.csr_array"
    transfer: "scipy.sparse.csr_array"
    points: Array
    conditions: list[Array]


def partial_fractions(schedule: SolveSchedule, conditioning: float) -> list[Pole]:
    """Expand φ(λ) = R(λ)² / λ^m, where R is the fitted stage or 1.

    Args:
        schedule: The solves.
        conditioning: About how much larger A's entries are than M's, which rounding is relative to.
    """
    power = schedule.whole_power
    weights = np.array([term.weight for term in schedule.fitted])
    shifts = np.array([term.shift for term in schedule.fitted])
    steps = 1j * COMPLEX_STEP * (1 + shifts)

    def fitted(place: complex, sign: int) -> complex:
        """R, with its poles moved to one side of the real axis."""
        return (weights / (place + shifts + sign * steps)).sum() if len(shifts) else 1.0

    # λ^m becomes λ^m + error. Beyond m = 2 the terms cancel to 1 part in 1/error, so the error
    # is balanced against rounding.
    error = COMPLEX_STEP**2
    if power > MAX_EXACT_POWER:
        error = (ROUNDING * conditioning) ** (power / (2 * power - 1))
    poles = []
    for place, weight in zip(steps - shifts, weights):
        rest = 1 / (place**power + error) if power else 1
        poles.append(Pole(place, 2 * weight * fitted(place, 1) * rest))
    for turn in range(1, power + 1, 2):  # the roots of λ^m = -error on and above the real axis
        is_real = turn == power
        # In degrees, the cosine of a right angle is exactly 0.
        angle = 180 * turn / power
        direction = complex(scipy.special.cosdg(angle), scipy.special.sindg(angle))
        place = error ** (1 / power) * direction
        residue = -place / (power * error) * fitted(place, 1) * fitted(place, -1)
        poles.append(Pole(place, residue if is_real else 2 * residue))
    return poles


def solution_variance(
    system: SpdeSystem,
    schedule: SolveSchedule,
    conditions: Sequence[Array],
    transfers: Sequence[PetscMatrix],
) -> Array | None:
    """Sum the diagonal of T φ(M⁻¹A) M⁻¹ Tᵀ over the boundary conditions. Collective.

    There is an inversion for each condition and pole. As many ranks as there are inversions get
    the whole matrices and share the work. The others only send their rows.

    Args:
        system: M and A.
        schedule: The solves, which define φ.
        conditions: For each condition, the owned unknowns that it holds at zero.
        transfers: The factors of T, in the order in which they are applied.

    Returns:
        The owned entries, or None if a factor would not fit in a rank's memory.
    """
    comm = system.comm
    job_count = len(conditions) * len(partial_fractions(schedule, conditioning=1.0))
    is_worker = comm.rank < job_count
    problem = _gather_problem(system, conditions, transfers)
    workers = comm.Split(int(is_worker), comm.rank)
    try:
        if is_worker:
            problem = messages.bcast(workers, problem)
        variance = None
        with collective_errors(comm):
            if problem:
                variance = _share_of_variance(problem, schedule, workers)
        if any(comm.allgather(is_worker and variance is None)):
            return None
        if variance is not None:
            variance = messages.allreduce(workers, variance)
    finally:
        workers.Free()
    counts = comm.allgather(transfers[-1].shape[0] if transfers else system.size_local)
    parts = None if variance is None else np.split(variance, np.cumsum(counts)[:-1])
    return messages.scatter(comm, parts).copy()


def _gather_problem(
    system: SpdeSystem, conditions: Sequence[Array], transfers: Sequence[PetscMatrix]
) -> _WholeProblem | None:
    """Put it together on the first rank. The others get None."""
    mass = gathered_matrix(system.mass.matrix)
    stiffness = gathered_matrix(system.shifted_stiffness.matrix)
    system.release()
    factors = [gathered_matrix(factor.matrix) for factor in transfers]
    points = messages.gather(system.comm, system.points)
    fixed = messages.gather(system.comm, [system.owned.start + each for each in conditions])
    if points is None or fixed is None:
        return None
    transfer = scipy.sparse.csr_array(scipy.sparse.identity(system.size_global))
    for factor in factors:
        transfer = factor @ transfer
    by_condition = [np.concatenate(parts) for parts in zip(*fixed)]
    return _WholeProblem(mass, stiffness, transfer, np.concatenate(points), by_condition)


def _share_of_variance(
    problem: _WholeProblem, schedule: SolveSchedule, workers: Comm
) -> Array | None:
    """The sum over this worker's inversions, or None if their factor would not fit."""
    mass, stiffness, transfer, points, conditions = problem
    poles = partial_fractions(schedule, stiffness.diagonal().sum() / mass.diagonal().sum())
    jobs = list(itertools.product(conditions, poles))[workers.rank :: workers.size]

    # The inverse is needed at every pair of unknowns that a row of T combines.
    pattern = scipy.sparse.csr_array(_ones(mass) + _ones(transfer).T @ _ones(transfer))
    pattern.sort_indices()
    inversion = SelectedInversion(pattern, points)
    if COMPLEX_BYTES * inversion.stored_values > memory():
        return None

    rows = np.repeat(np.arange(len(points)), np.diff(pattern.indptr))
    columns = pattern.indices
    mass_values = np.ravel(mass[rows, columns])
    stiffness_values = np.ravel(stiffness[rows, columns])
    covariance = np.zeros(pattern.nnz)
    for fixed, pole in jobs:
        is_free = np.ones(len(points), bool)
        is_free[fixed] = False
        couples_free = is_free[rows] & is_free[columns]
        place = pole.place if pole.place.imag else pole.place.real
        values = np.where(couples_free, stiffness_values - place * mass_values, rows == columns)
        covariance += couples_free * (pole.weight * inversion.inverse(values)).real
    pattern.data = covariance
    return np.ravel((transfer @ pattern).multiply(transfer).sum(axis=1))


def _ones(matrix: "scipy.sparse.csr_array") -> "scipy.sparse.csr_array":
    """A matrix with a 1 at each stored entry, also where that is 0."""
    entries = (np.ones(matrix.nnz), matrix.indices, matrix.indptr)
    return scipy.sparse.csr_array(entries, matrix.shape)

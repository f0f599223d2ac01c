"""The inverse Q of a covariance matrix C: given directly, or by conjugate gradients on C."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array, warn
from dnaspde.core.operators.matrices import RowsMatrix
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, owned_range

log = logging.getLogger("dnaspde")

Product = Callable[[Array], Array]  # multiplies each row of a batch by a symmetric matrix

# The preconditioned residual estimates the solution's error. Relative to the solution:
AIMED_ERROR = 1e-10
QUIET_ERROR = 1e-6  # above it the result warns
MAX_ERROR = 1e-3  # above it the covariance counts as singular
TRIAL_ERROR = 1e-6  # to which preconditioners are compared
MAX_ITERATIONS = 2000
PATIENCE = 150  # iterations in which the error must fall by half

MAX_DENSE_SIZE = 5000  # values, whose covariance matrix then takes 200 MB
DENSE_BATCH = 128
MIN_PIVOT = 1e-13  # of the variance; rounding swamps a smaller conditional variance

SINGULAR = "The covariance is singular, or nearly so, and has no precision"
SINGULAR_CAUSES = (
    "That is so if a grid or a solve has fewer degrees of freedom than the field, or the model is "
    'very smooth. Use method="vecchia", or add a Nugget.'
)


class Precision(NamedTuple):
    """Q. Its functions are collective, and raise ValueError for what cannot be had.

    Attributes:
        comm: The ranks that share it.
        apply: Computes Q r for each row.
        log_determinant: Computes log|C|.
        assemble: If Q is sparse, computes its owned rows, with global columns.
    """

    comm: Comm
    apply: Product
    log_determinant: Callable[[], float]
    assemble: Callable[[], scipy.sparse.csr_array] | None = None


def from_whitening(comm: Comm, whitening: scipy.sparse.csr_array) -> Precision:
    """Return Q = Wᵀ W from the owned rows of a W that is triangular in some order. Collective."""
    owned = owned_range(comm, whitening.shape[0])
    matrix = RowsMatrix(comm, whitening)

    def log_determinant() -> float:
        diagonal = whitening[:, owned.start : owned.stop].diagonal()
        return comm.allreduce(-2 * float(np.log(diagonal).sum()))

    def assemble() -> scipy.sparse.csr_array:
        terms = scipy.sparse.csr_array(whitening.T @ whitening)
        outgoing = [terms[rows.start : rows.stop] for rows in comm.allgather(owned)]
        return scipy.sparse.csr_array(sum(messages.alltoall(comm, outgoing)))

    return Precision(
        comm, lambda rows: matrix.transpose(matrix.apply(rows)), log_determinant, assemble
    )


def scaled(inner: Precision, factors: Array) -> Precision:
    """Return the precision of a field after each owned value is multiplied by its factor."""
    comm = inner.comm

    def log_determinant() -> float:
        return inner.log_determinant() + comm.allreduce(2 * float(np.log(factors).sum()))

    def assemble() -> scipy.sparse.csr_array:
        assert inner.assemble
        of_columns = np.concatenate(messages.allgather(comm, factors))
        rows = inner.assemble()
        rows.data /= np.repeat(factors, np.diff(rows.indptr)) * of_columns[rows.indices]
        return rows

    def apply(rows: Array) -> Array:
        return inner.apply(rows / factors) / factors

    return Precision(comm, apply, log_determinant, inner.assemble and assemble)


def by_iteration(
    comm: Comm, size: int, covariance: Product, preconditioner: Product, sigma: float | Array
) -> Precision:
    """Return the inverse of a covariance of which this rank owns `size` values.

    Errors are measured with each value over its `sigma`, so that none is lost beside larger ones.
    """

    def correlation(rows: Array) -> Array:
        return covariance(rows / sigma) / sigma

    def near_inverse(rows: Array) -> Array:
        return preconditioner(rows * sigma) * sigma

    def apply(rows: Array) -> Array:
        return (
            np.array([_solve(comm, correlation, near_inverse, row) for row in rows / sigma]) / sigma
        )

    return Precision(comm, apply, lambda: _dense_log_determinant(comm, size, covariance))


def quickest(
    comm: Comm, covariance: Product, preconditioners: Sequence[Product], load: Array
) -> Product:
    """Return the preconditioner with which this load needs the fewest iterations. Collective."""
    runs = [
        _iterates(comm, covariance, each, load, np.zeros(len(load))) for each in preconditioners
    ]
    errors: Sequence[float] = [1.0]
    for errors in zip(*runs):
        if min(errors) <= TRIAL_ERROR:
            break
    return preconditioners[int(np.argmin(errors))]


def _iterates(
    comm: Comm, covariance: Product, preconditioner: Product, load: Array, solution: Array
) -> Iterator[float]:
    """Preconditioned conjugate gradients. SciPy's cannot share a vector between ranks.

    Each step adds to `solution`, which starts at 0, and yields its estimated relative error.
    """
    residual = load.copy()
    direction = _times(preconditioner, residual)
    energy = _dot(comm, residual, direction)
    first_square = _dot(comm, direction, direction)
    errors = [1.0]
    while errors[-1] > AIMED_ERROR and not _has_stalled(errors):
        image = _times(covariance, direction)
        curvature = _dot(comm, direction, image)
        if curvature <= 0:
            return
        solution += energy / curvature * direction
        residual -= energy / curvature * image
        preconditioned = _times(preconditioner, residual)
        last_energy, energy = energy, _dot(comm, residual, preconditioned)
        direction = preconditioned + energy / last_energy * direction
        errors.append((_dot(comm, preconditioned, preconditioned) / first_square) ** 0.5)
        yield errors[-1]


def _solve(comm: Comm, covariance: Product, preconditioner: Product, load: Array) -> Array:
    solution = np.zeros(len(load))
    if _dot(comm, load, load) == 0:
        return solution
    errors = list(_iterates(comm, covariance, preconditioner, load, solution))
    log.debug("the precision took %d iterations", len(errors))

    # The recurrence hides rounding, and the error of an iterative solver within the covariance.
    first = _times(preconditioner, load)
    left = _times(preconditioner, load - _times(covariance, solution))
    error = (_dot(comm, left, left) / _dot(comm, first, first)) ** 0.5
    if not error <= MAX_ERROR:
        raise ValueError(f"{SINGULAR}: conjugate gradients do not converge. {SINGULAR_CAUSES}")
    if error > QUIET_ERROR:
        warn(f"The covariance is ill-conditioned: the precision has an error of about {error:.1g}.")
    return solution


def _dot(comm: Comm, first: Array, second: Array) -> float:
    return comm.allreduce(float(first @ second))


def _times(product: Product, vector: Array) -> Array:
    return product(vector[np.newaxis])[0]


def _has_stalled(errors: list[float]) -> bool:
    if len(errors) <= PATIENCE:
        return False
    return len(errors) > MAX_ITERATIONS or 2 * min(errors[-PATIENCE:]) > min(errors[:-PATIENCE])


def _dense_log_determinant(comm: Comm, size: int, covariance: Product) -> float:
    count = comm.allreduce(size)
    if count > MAX_DENSE_SIZE:
        raise ValueError(
            f"This field's determinant cannot be had exactly beyond {MAX_DENSE_SIZE} values. Pass "
            'determinant=False for the value without it, or use method="vecchia".'
        )
    owned = np.array(owned_range(comm, size), int)
    batches = np.array_split(np.arange(count), 1 + count // DENSE_BATCH)
    columns = np.vstack([covariance(np.equal.outer(each, owned) * 1.0) for each in batches])
    parts = messages.gather(comm, columns)
    value = None
    if parts is not None:
        matrix = np.hstack(parts)
        factor, failure = scipy.linalg.lapack.dpotrf(matrix, lower=True)
        pivots = factor.diagonal() ** 2
        if not failure and (pivots > MIN_PIVOT * matrix.diagonal()).all():
            value = float(np.log(pivots).sum())
    value = comm.bcast(value)
    if value is None:
        raise ValueError(f"{SINGULAR} or density. {SINGULAR_CAUSES}")
    return value

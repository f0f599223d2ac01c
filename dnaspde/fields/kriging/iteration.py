"""Solves with the covariance S = C + N of many observations, without a dense matrix.

C is known by its products, and N is the diagonal covariance of the errors. The preconditioner of
the conjugate gradients is a Vecchia factor of S itself, from the model. So sums, varying sigmas,
and exact values beside noisy ones need nothing of their own.
"""

from __future__ import annotations

import logging

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, block_range
from dnaspde.fields.kriging.local import LocalKriging
from dnaspde.fields.kriging.neighbours import earlier_neighbours

log = logging.getLogger("dnaspde")

# These are empirical choices. None changes a result by more than AIMED_ERROR.
NEIGHBOURS = 24
ROWS_AT_ONCE = 128
JITTER = 1e-11  # of the variance; above the error of the model's table

AIMED_ERROR = 1e-9  # of the solution, relative and in the norm that S gives
MAX_ERROR = 1e-4  # that rounding may leave
MAX_ITERATIONS = 1000


class NoConvergence(ValueError):
    """S is singular, or nearly so."""

    def __str__(self) -> str:
        return (
            "The observations' covariance is singular, or nearly so: they are dense for so smooth "
            "a model, or some components determine another. Give them some noise, or use "
            'method="dense".'
        )


class ObservedCovariance:
    """S, which every rank holds whole.

    Args:
        comm: The ranks, which share the right sides of a solve.
        signal: H of the observed values, without their errors.
        local: The same observations under the model.

    Attributes:
        whitening: About the inverse of a Cholesky factor of S, with a row for each observation.
    """

    def __init__(self, comm: Comm, signal: LinearOperator, local: LocalKriging) -> None:
        self._comm = comm
        self._signal = signal
        self._error_variances = local.data.noise**2
        self.whitening = _whitening(local)

    def solve(self, rows: Array) -> Array:
        """Compute S⁻¹ r for each row. Collective, with the same rows on all ranks."""
        share = block_range(len(rows), self._comm.rank, self._comm.size)
        own = self._conjugate_gradients(rows[share.start : share.stop])
        solutions = np.vstack(messages.allgather(self._comm, own))
        if np.isnan(solutions).any():
            raise NoConvergence
        return solutions

    def checked_solve(self, rows: Array) -> Array:
        """As `solve`, and make sure that rounding has not misled the iteration."""
        solutions = self.solve(rows)
        left, given = (self.whitening @ each.T for each in (rows - self._apply(solutions), rows))
        is_off = np.linalg.norm(left, axis=0) > MAX_ERROR * np.linalg.norm(given, axis=0)
        if self._comm.bcast(is_off.any()):
            raise NoConvergence
        return solutions

    def _apply(self, rows: Array) -> Array:
        return self._signal.covariance(rows) + self._error_variances * rows

    def _conjugate_gradients(self, rows: Array) -> Array:
        """Each row stops by itself, so that it does not depend on the others. NaN if it fails."""
        solutions = np.zeros(rows.shape)
        going: Array = np.arange(len(rows))
        residuals: Array = rows.copy()
        directions = self._precondition(residuals)
        energies = _dots(residuals, directions)
        aims = AIMED_ERROR**2 * energies
        for iteration in range(MAX_ITERATIONS):
            is_going = energies > aims
            if not is_going.all():
                state = (going, residuals, directions, energies, aims)
                going, residuals, directions, energies, aims = (each[is_going] for each in state)
            if not len(going):
                log.debug("the observations took %d iterations", iteration)
                return solutions
            images = self._apply(directions)
            steps = (energies / _dots(directions, images))[:, np.newaxis]
            solutions[going] += steps * directions
            residuals -= steps * images
            preconditioned = self._precondition(residuals)
            last_energies, energies = energies, _dots(residuals, preconditioned)
            directions *= (energies / last_energies)[:, np.newaxis]
            directions += preconditioned
        solutions[going] = np.nan
        return solutions

    def _precondition(self, rows: Array) -> Array:
        return np.ascontiguousarray((self.whitening.T @ (self.whitening @ rows.T)).T)


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def _whitening(local: LocalKriging) -> scipy.sparse.csr_array:
    """Each observation less its kriging from earlier ones of its component, over that's error."""
    count = len(local.data.values)
    columns = np.empty((count, NEIGHBOURS + 1), np.int32)
    weights = np.empty(columns.shape)
    for members in local.by_component:
        near, _ = earlier_neighbours(local.scaled[members], np.arange(len(members)), NEIGHBOURS)
        table = np.column_stack([np.where(near >= 0, members[near], -1), members])
        for batch in in_batches(range(len(members)), ROWS_AT_ONCE):
            used = table[batch.start : batch.stop]
            is_used = used >= 0
            used = np.where(is_used, used, used[:, -1:])
            covariances = local.among(used, JITTER)
            if not is_used.all():
                is_pair = is_used[:, :, np.newaxis] & is_used[:, np.newaxis]
                covariances *= is_pair | np.eye(NEIGHBOURS + 1, dtype=bool)
            loads = np.zeros((*used.shape, 1))
            loads[:, -1] = 1
            solved = np.linalg.solve(covariances, loads)[:, :, 0]
            columns[used[:, -1]] = used
            weights[used[:, -1]] = solved / np.sqrt(np.abs(solved[:, -1:]))
    starts = columns.shape[1] * np.arange(count + 1, dtype=np.int32)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), (count, count))

"""The leading eigenpairs of a covariance operator, C M φ = λ φ with φᵀ M φ = 1.

This is the block Lanczos method with full reorthogonalisation, in the inner product of the mass
matrix M (Golub and Underwood 1977). It starts from samples of the field, which do not depend on the
ranks, and uses C a batch at a time, which costs far less than vector by vector.
"""

from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import FLOAT_BYTES, Array
from dnaspde.core.machine import require_memory
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, collective_errors, owned_range

# All of these are empirical choices, and each enters the modes.
SEED = 2**64 + 2  # far from seeds that users pick
BLOCK = 16  # vectors; no more equal eigenvalues than this can be found
RESIDUAL = 1e-5  # of an eigenvalue, whose own error is about the square of this
NEGLIGIBLE = 1e-12  # of the first eigenvalue
EQUAL = 1e-6  # eigenvalues that are relatively this near share their modes
LOST = 1e-11  # a vector that orthogonalisation leaves no more of than this is dropped
SAFE_LOSS = 0.5  # one that it leaves less of is orthogonalised again
CHECK_GROWTH = 1.05  # of the basis, from one look at the eigenvalues to the next
TRACE_SAMPLES = 32
COLUMNS_AT_ONCE = 2048
CHEAP_COLUMNS = 5e8  # nanoseconds for all columns of the covariance, as in LinearOperator.cost


class Eigenpairs(NamedTuple):
    """Eigenvalues in descending order, their modes as rows of owned values, and the sum of all."""

    eigenvalues: Array
    modes: Array
    trace: float


def leading_eigenpairs(
    comm: Comm, operator: LinearOperator, mass: TransferMatrix, count: int | None, share: float
) -> Eigenpairs:
    """Find `count` pairs; or, for None, the fewest that have this share of the trace. Collective.

    There are fewer than `count` if the other eigenvalues are zero but for rounding.
    """
    block = BLOCK
    while True:
        lanczos = _Lanczos(comm, operator, mass, block)
        eigenvalues, vectors, trace = lanczos.converge(count, share)
        clusters = np.split(np.arange(len(eigenvalues)), _cluster_starts(eigenvalues))
        if max(map(len, clusters)) < block or lanczos.is_complete:
            break
        block *= 2
    vectors = np.hstack([_aligned(vectors[:, each]) for each in clusters])
    kept = _wanted(eigenvalues, count, share * trace)
    return Eigenpairs(eigenvalues[:kept], lanczos.combine(vectors[:, :kept].T), trace)


def _wanted(eigenvalues: Array, count: int | None, total: float) -> int:
    return count or 1 + int(np.searchsorted(np.cumsum(eigenvalues), total * (1 - NEGLIGIBLE)))


def _cluster_starts(eigenvalues: Array) -> Array:
    return 1 + np.flatnonzero(eigenvalues[1:] < (1 - EQUAL) * eigenvalues[:-1])


def _aligned(vectors: Array) -> Array:
    """Fix the signs, and the basis of equal eigenvalues, by the parts along the first samples."""
    turn, triangle = np.linalg.qr(vectors[: vectors.shape[1]].T)
    return vectors @ turn * np.where(triangle.diagonal() < 0, -1, 1)


class _Lanczos:
    """An M-orthonormal basis V, whose rows are vectors, and the projection T = V M C M Vᵀ."""

    def __init__(
        self, comm: Comm, operator: LinearOperator, mass: TransferMatrix, block: int
    ) -> None:
        self._comm = comm
        self._operator = operator
        self._mass = mass
        self._block = block
        self._size_global = comm.allreduce(operator.size)
        self._memory = np.empty((0, operator.size))
        self._count = 0  # of the basis
        self._done = 0  # of its vectors have been multiplied by C M
        self._projection = np.zeros((0, 0))
        self._drawn = TRACE_SAMPLES  # the first samples are kept apart for the trace
        self._trace: float | None = None
        self._trace_samples: Array | None = None
        self._coupling = np.zeros((0, 0))  # of the newest vectors with the last that were done
        self._weighted = np.empty((0, operator.size))  # M times those that are not done
        self._add_samples()

    @property
    def is_complete(self) -> bool:
        """Whether the basis spans the range of C."""
        return self._done == self._count

    def converge(self, count: int | None, share: float) -> tuple[Array, Array, float]:
        """Return the wanted eigenvalues with all that equal them, their vectors, and the trace."""
        next_check = (count or 0) + 1.0
        while True:
            self._step()
            if self._done < next_check and not self.is_complete:
                continue
            next_check = CHECK_GROWTH * self._done
            eigenvalues, vectors = np.linalg.eigh(self._projection[: self._done, : self._done])
            eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
            floor = NEGLIGIBLE * eigenvalues[0]
            wanted = _wanted(eigenvalues, count, 0 if count else share * self._find_trace())
            starts = _cluster_starts(eigenvalues)
            end = min(starts[starts >= wanted], default=self._done)
            end = min(end, np.count_nonzero(eigenvalues > floor))
            last_rows = vectors[self._done - self._coupling.shape[1] :, :end]
            residuals = np.linalg.norm(self._coupling @ last_rows, axis=0)
            is_accurate = (residuals <= RESIDUAL * eigenvalues[:end] + floor).all()
            if self.is_complete or (is_accurate and end < self._done):
                return eigenvalues[:end], vectors[:, :end], self._find_trace()

    def combine(self, coefficients: Array) -> Array:
        """Return these combinations of the first basis vectors. The basis is used up."""
        # In place, since fresh memory would cost as much as the product.
        basis = self._memory[: coefficients.shape[1]]
        for columns in in_batches(range(basis.shape[1]), COLUMNS_AT_ONCE):
            part = basis[:, columns.start : columns.stop]
            part[: len(coefficients)] = coefficients @ part
        self._memory.resize((len(coefficients), self._operator.size), refcheck=False)
        return self._memory

    def _step(self) -> None:
        """Multiply the newest vectors by C M, and add what is new in the products."""
        start, stop = self._done, self._count
        weighted, self._weighted = self._weighted, self._weighted[:0]
        images = self._covariance(weighted)
        # But for rounding, their parts in the basis lie along its last two blocks.
        near = np.zeros((stop - start, stop))
        near[:, start:] = messages.allreduce(self._comm, images @ weighted.T)
        first = start - self._coupling.shape[1]
        near[: len(self._coupling), first:start] = self._coupling
        images -= near[:, first:] @ self._memory[first:stop]
        coefficients = self._extend(images, LOST * np.linalg.norm(near, axis=1).max())
        coefficients[:, :stop] += near
        self._projection = np.pad(self._projection, (0, self._count - len(self._projection)))
        self._projection[start:stop, :stop] = coefficients[:, :stop]  # eigh reads the lower half
        self._coupling = coefficients[:, stop:].T
        self._done = stop
        if self._count - stop < stop - start:
            self._add_samples()
            self._projection = np.pad(self._projection, (0, self._count - len(self._projection)))

    def _add_samples(self) -> None:
        missing = self._block - (self._count - self._done)
        samples = self._draw(range(self._drawn, self._drawn + missing))
        along = self._project_out(samples, self._mass.apply(samples))
        self._extend(samples, LOST * np.linalg.norm(along, axis=1).max(initial=0))
        self._drawn += missing

    def _extend(self, rows: Array, floor: float) -> Array:
        """Add what the rows have outside the basis, if above `floor`. Returns their parts in it."""
        coefficients = np.zeros((len(rows), self._count))
        rows, weighted, gains = self._orthonormalised(rows, floor)
        is_safe = False
        while len(rows) and not is_safe:  # the given rows are coefficients V + gains rows
            along = self._project_out(rows, weighted)
            coefficients += gains @ along
            rows, weighted, factor = self._orthonormalised(rows, LOST**0.5)
            gains = gains @ factor
            is_safe = factor.max(axis=0, initial=0).min(initial=1) > SAFE_LOSS
        room = self._size_global - self._count
        self._append(rows[:room])
        self._weighted = np.vstack([self._weighted, weighted[:room]])
        return np.hstack([coefficients, gains[:, :room]])

    def _project_out(self, rows: Array, weighted: Array) -> Array:
        basis = self._memory[: self._count]
        coefficients = messages.allreduce(self._comm, weighted @ basis.T)
        rows -= coefficients @ basis
        return coefficients

    def _orthonormalised(self, rows: Array, floor: float) -> tuple[Array, Array, Array]:
        """Return Q, Q M and L with rows = L Q. L is triangular, so the first samples stay first."""
        weighted = self._mass.apply(rows)
        gram = messages.allreduce(self._comm, weighted @ rows.T)
        factor = np.zeros(gram.shape)
        kept = []
        for k in range(len(gram)):
            left = gram[:, k] - factor @ factor[k]
            if left[k] > max(floor**2, NEGLIGIBLE * gram[k, k]):
                factor[:, k] = left / np.sqrt(left[k])
                kept.append(k)
        inverse = np.zeros((len(kept), len(rows)))
        inverse[:, kept] = np.linalg.inv(factor[np.ix_(kept, kept)])
        return inverse @ rows, inverse @ weighted, factor[:, kept]

    def _append(self, rows: Array) -> None:
        end = self._count + len(rows)
        if end > len(self._memory):
            # Pages that are never written take no memory, so there is ample room.
            room = min(max(4 * end, 512), self._size_global)
            with collective_errors(self._comm):
                needed = FLOAT_BYTES * 2 * end * self._operator.size
                require_memory(needed, "These modes", "Ask for fewer, or for less of the variance.")
            memory = np.empty((room, self._operator.size))
            memory[: self._count] = self._memory[: self._count]
            self._memory = memory
        self._memory[self._count : end] = rows
        self._count = end

    def _draw(self, indices: range) -> Array:
        batches = in_batches(indices, self._operator.batch)
        return np.vstack([self._operator.draw(SEED, batch) for batch in batches])

    def _covariance(self, rows: Array) -> Array:
        batches = in_batches(range(len(rows)), self._operator.batch)
        return np.vstack([self._operator.covariance(rows[b.start : b.stop]) for b in batches])

    def _find_trace(self) -> float:
        """Of C M: exact if that is cheap, or else that of T and an estimate of the small rest."""
        comm = self._comm
        if self._size_global * self._operator.cost < CHEAP_COLUMNS:
            if self._trace is None:
                owned = np.array(owned_range(comm, self._operator.size), int)
                batches = in_batches(range(self._size_global), self._operator.batch)
                units = (np.equal.outer(batch, owned) * 1.0 for batch in batches)
                own = sum(np.vdot(self._mass.apply(e), self._covariance(e)) for e in units)
                self._trace = comm.allreduce(float(own))
            return self._trace
        if self._trace_samples is None:
            self._trace_samples = self._draw(range(TRACE_SAMPLES))
        weighted = self._mass.apply(self._trace_samples)
        along = messages.allreduce(comm, weighted @ self._memory[: self._done].T)
        rest = comm.allreduce(float(np.vdot(weighted, self._trace_samples))) - np.sum(along**2)
        return float(np.trace(self._projection) + max(rest, 0) / TRACE_SAMPLES)

"""Samplers as linear operators u = H z on independent normals z, and ways to compose them.

Arrays hold one vector a row, and of each vector the entries that this rank owns.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import FLOAT_BYTES, Array
from dnaspde.core.operators.matrices import LOCAL_MATRICES, DiagonalMatrix, TransferMatrix
from dnaspde.core.operators.precision import Precision, scaled
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, SerialComm, block_range
from dnaspde.core.random.streams import NormalStreams

# The size of a batch. These are empirical choices.
MAX_BATCH_BYTES = 2**29  # what a batch's work arrays may take on one rank
USUAL_BATCH = 32  # sparse direct solves gain little from more right-hand sides
MIN_BATCH_ENTRIES = 2**19  # tiny problems take more samples, up to this, to hide Python's overhead
MAX_BATCH = 1024

# Rough nanoseconds for a normal, and for one term of a product of dense matrices.
NORMAL_COST = 5.0
PRODUCT_COST = 0.1

ONE_RANK = SerialComm()


def batch_size(entries: float) -> int:
    """Return how many samples to draw at once, if each needs `entries` floats on a rank."""
    fit_in_memory = MAX_BATCH_BYTES / (FLOAT_BYTES * entries)
    worthwhile = max(USUAL_BATCH, MIN_BATCH_ENTRIES / entries)
    return int(max(1, min(fit_in_memory, worthwhile, MAX_BATCH)))


def in_batches(indices: range, batch: int) -> Iterator[range]:
    """Cut a range into consecutive ranges of `batch` indices. The last may be shorter."""
    return (indices[start : start + batch] for start in range(0, len(indices), batch))


def sum_in_place(terms: Iterable[Array]) -> Array:
    """Add up one or more arrays in the memory of the first, which is overwritten."""
    terms = iter(terms)
    result = next(terms)
    for term in terms:
        result += term
        del term  # before the next one is made
    return result


def propagate(variances: Array | None, transfers: Iterable[TransferMatrix]) -> Array | None:
    """Return the variances after these matrices, if those before are known and determine them."""
    for transfer in transfers:
        if variances is not None:
            variances = transfer.propagate_variance(variances)
    return variances


class Variance(NamedTuple):
    """The variances of the owned values.

    Attributes:
        values: Those.
        relative_error: Theirs, which is 0 if they are exact.
        meets_tol: Whether they were computed and found to be within the field's tolerance.
    """

    values: Array
    relative_error: float
    meets_tol: bool = False


class LinearOperator(ABC):
    """A matrix H that turns independent standard normals z into a field, and its transpose.

    A subclass sets the attributes and writes `forward` and `transpose`. It overrides the other
    methods where it has a faster way. All are collective, leave their argument as it was, and
    return a new array.

    Attributes:
        size: The number of entries of u that this rank owns.
        streams: For each of some consecutive random streams (see `NormalStreams`), the positions
            that this rank owns. Its part of z is those normals, one stream after another.
        batch: The number of rows to handle at once, the same on all ranks.
        cost: The rough nanoseconds for a sample on one core. It follows from the problem's size
            alone, so that what is decided by it does not depend on the machine.
        is_thread_safe: Whether several threads may `draw` at once, which MPI and PETSc rule out.
    """

    size: int
    streams: tuple[range, ...]
    batch: int
    cost: float
    is_thread_safe = False

    @property
    def noise_size(self) -> int:
        """The number of entries of z that this rank owns."""
        return sum(map(len, self.streams))

    @abstractmethod
    def forward(self, noise: Array) -> Array:
        """Compute H z for each row: (count, noise_size) → (count, size)."""

    @abstractmethod
    def transpose(self, rows: Array) -> Array:
        """Compute Hᵀ r for each row: (count, size) → (count, noise_size)."""

    def covariance(self, rows: Array) -> Array:
        """Compute H Hᵀ r for each row: (count, size) → (count, size)."""
        return self.forward(self.transpose(rows))

    def quadratic_form(self, rows: Array) -> Array:
        """Compute this rank's term of |Hᵀ r|², the variance of r·u: (count, size) → (count,)."""
        noise = self.transpose(rows)
        return np.einsum("ij,ij->i", noise, noise)

    def diagonal(self) -> Array | None:
        """Return the owned diagonal of H Hᵀ if it is known without the columns, or else None."""
        return None

    def diagonal_after(self, *transfers: TransferMatrix) -> Array | None:
        """Like `diagonal`, for this field once it has passed through these matrices in turn."""
        return propagate(self.diagonal(), transfers)

    def approximate_diagonal(self) -> Variance | None:
        """Return what the diagonal is known to be close to, or else None."""
        return None

    def precision(self) -> Precision | None:
        """Set up the inverse of H Hᵀ if it is known without iterating on that, or return None.

        Raises:
            ValueError: H Hᵀ is known to be singular.
        """
        return None

    def noise(self, seed: int, indices: range, stream: int = 0) -> Iterator[Array]:
        """Yield each sample's z in turn, so that it can be used while it is in the cache.

        The arguments are those of `draw`.
        """
        return NormalStreams(seed).one_by_one(indices, self.streams, stream)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        """Compute H z with the normals of some samples.

        Args:
            seed: The seed of the samples' sequence.
            indices: Their places in it.
            stream: The number of this operator's first random stream. Operators that must be
                independent are given streams that do not overlap.

        Returns:
            An array of shape (len(indices), size).
        """
        return self.forward(NormalStreams(seed).rows(indices, self.streams, stream))


class WhiteNoise(LinearOperator):
    """H = I, of `size` rows in all. Several ranks have one even block of them each."""

    is_thread_safe = True

    def __init__(self, size: int, comm: Comm = ONE_RANK) -> None:
        self.streams = (block_range(size, comm.rank, comm.size),)
        self.size = self.noise_size
        self.batch = batch_size(size / comm.size)
        self.cost = NORMAL_COST * size

    def forward(self, noise: Array) -> Array:
        return np.array(noise, float)

    def transpose(self, rows: Array) -> Array:
        return np.array(rows, float)


class IndependentSum(LinearOperator):
    """The sum of independent fields on the same dofs: H = [H₁ H₂ …]."""

    def __init__(self, parts: Sequence[LinearOperator]) -> None:
        self.parts = parts
        self.size = parts[0].size
        self.streams = tuple(stream for part in parts for stream in part.streams)
        self.batch = min(part.batch for part in parts)
        self.cost = sum(part.cost for part in parts)
        self.is_thread_safe = all(part.is_thread_safe for part in parts)

    def forward(self, noise: Array) -> Array:
        ends = np.cumsum([part.noise_size for part in self.parts])
        pieces = np.split(noise, ends[:-1], axis=1)
        return sum_in_place(part.forward(piece) for part, piece in zip(self.parts, pieces))

    def transpose(self, rows: Array) -> Array:
        return np.hstack([part.transpose(rows) for part in self.parts])

    def covariance(self, rows: Array) -> Array:
        return sum_in_place(part.covariance(rows) for part in self.parts)

    def quadratic_form(self, rows: Array) -> Array:
        return sum_in_place(part.quadratic_form(rows) for part in self.parts)

    def diagonal(self) -> Array | None:
        known = [part.diagonal() for part in self.parts]
        return None if any(each is None for each in known) else np.sum(np.array(known), axis=0)

    def approximate_diagonal(self) -> Variance | None:
        total = Variance(np.zeros(self.size), 0.0)
        for part in self.parts:
            known = part.diagonal()
            own = part.approximate_diagonal() if known is None else Variance(known, 0.0)
            if own is None:
                return None
            error = max(total.relative_error, own.relative_error)
            total = Variance(total.values + own.values, error)
        return total

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        stream_counts = [len(part.streams) for part in self.parts]
        first_streams = np.cumsum([stream, *stream_counts]).tolist()
        return sum_in_place(
            part.draw(seed, indices, first) for part, first in zip(self.parts, first_streams)
        )


class Composed(LinearOperator):
    """A field whose values are multiplied by a matrix: H = T H₁.

    Args:
        transfer: T.
        inner: H₁.
        variance: The diagonal of H Hᵀ, if the caller knows it: a number, or one for each owned
            value.
    """

    def __init__(
        self,
        transfer: TransferMatrix,
        inner: LinearOperator,
        variance: float | Array | None = None,
    ) -> None:
        self.transfer = transfer
        self.inner = inner
        self._variance = variance
        self.size = transfer.shape[0]
        self.streams = inner.streams
        self.batch = inner.batch
        self.cost = inner.cost
        self.is_thread_safe = inner.is_thread_safe and isinstance(transfer, LOCAL_MATRICES)

    def forward(self, noise: Array) -> Array:
        return self.transfer.apply(self.inner.forward(noise))

    def transpose(self, rows: Array) -> Array:
        return self.inner.transpose(self.transfer.transpose(rows))

    def covariance(self, rows: Array) -> Array:
        return self.transfer.apply(self.inner.covariance(self.transfer.transpose(rows)))

    def quadratic_form(self, rows: Array) -> Array:
        return self.inner.quadratic_form(self.transfer.transpose(rows))

    def diagonal(self) -> Array | None:
        return self.diagonal_after()

    def diagonal_after(self, *transfers: TransferMatrix) -> Array | None:
        if self._variance is None:
            return self.inner.diagonal_after(self.transfer, *transfers)
        return propagate(np.full(self.size, self._variance), transfers)

    def approximate_diagonal(self) -> Variance | None:
        inner = self.inner.approximate_diagonal()
        if inner is None:
            return None
        values = self.transfer.propagate_variance(inner.values)
        return None if values is None else Variance(values, inner.relative_error)

    def precision(self) -> Precision | None:
        if not isinstance(self.transfer, DiagonalMatrix):
            return None
        inner = self.inner.precision()
        return inner and scaled(inner, self.transfer.factors)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        return self.transfer.apply(self.inner.draw(seed, indices, stream))


class Expansion(LinearOperator):
    """u = Σ scaleₖ zₖ modeₖ, where the modes are rows of owned values. The first rank owns z."""

    def __init__(self, comm: Comm, scales: Array, modes: Array) -> None:
        self._comm = comm
        self._scales = scales
        self._modes = modes
        self.size = modes.shape[1]
        self.streams = (range(len(modes) if comm.rank == 0 else 0),)
        size_global = comm.allreduce(self.size)
        self.batch = batch_size(size_global / comm.size)
        self.cost = PRODUCT_COST * len(modes) * size_global

    def forward(self, noise: Array) -> Array:
        return (messages.bcast(self._comm, noise) * self._scales) @ self._modes

    def transpose(self, rows: Array) -> Array:
        noise = messages.allreduce(self._comm, rows @ self._modes.T) * self._scales
        return noise[:, : self.noise_size]

    def diagonal(self) -> Array:
        return np.einsum("k,ki,ki->i", self._scales**2, self._modes, self._modes)

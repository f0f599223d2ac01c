"""Samplers as linear operators u = H z on independent normals z, and ways to compose them.

Arrays hold one vector a row, and of each vector the entries that this rank owns.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import FLOAT_BYTES, Array
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.core.random.streams import NormalStreams

# The size of a batch. These are empirical choices.
MAX_BATCH_BYTES = 2**29  # what a batch's work arrays may take on one rank
USUAL_BATCH = 32  # sparse direct solves gain little from more right-hand sides
MIN_BATCH_ENTRIES = 2**19  # tiny problems take more samples, up to this, to hide Python's overhead
MAX_BATCH = 1024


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
    return result


def propagate(variances: Array | None, transfers: Iterable[TransferMatrix]) -> Array | None:
    """Return the variances after these matrices, if those before are known and determine them."""
    for transfer in transfers:
        if variances is not None:
            variances = transfer.propagate_variance(variances)
    return variances


class Variance(NamedTuple):
    """The variances of the owned values, and their relative error, which is 0 if they are exact."""

    values: Array
    relative_error: float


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
    """

    size: int
    streams: tuple[range, ...]
    batch: int
    cost: float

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


class IndependentSum(LinearOperator):
    """The sum of independent fields on the same dofs: H = [H₁ H₂ …]."""

    def __init__(self, parts: Sequence[LinearOperator]) -> None:
        self.parts = parts
        self.size = parts[0].size
        self.streams = tuple(stream for part in parts for stream in part.streams)
        self.batch = min(part.batch for part in parts)
        self.cost = sum(part.cost for part in parts)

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

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        return self.transfer.apply(self.inner.draw(seed, indices, stream))


class BlockDiagonal(LinearOperator):
    """A vector field whose components are `count` independent copies of a scalar field.

    In u the components of a dof are adjacent. In z each component's noise follows the last one's.
    """

    def __init__(self, inner: LinearOperator, count: int) -> None:
        self._inner = inner
        self._count = count
        self.size = count * inner.size
        self.streams = inner.streams * count  # the tuple, repeated
        self.batch = inner.batch
        self.cost = count * inner.cost

    def forward(self, noise: Array) -> Array:
        pieces = np.split(noise, self._count, axis=1)
        return self._interleave(self._inner.forward(piece) for piece in pieces)

    def transpose(self, rows: Array) -> Array:
        return np.hstack([self._inner.transpose(part) for part in self._components(rows)])

    def covariance(self, rows: Array) -> Array:
        return self._interleave(self._inner.covariance(part) for part in self._components(rows))

    def diagonal(self) -> Array | None:
        inner_variance = self._inner.diagonal()
        if inner_variance is None:
            return None
        return np.repeat(inner_variance, self._count)

    def approximate_diagonal(self) -> Variance | None:
        inner = self._inner.approximate_diagonal()
        if inner is None:
            return None
        return Variance(np.repeat(inner.values, self._count), inner.relative_error)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        first_streams = range(stream, stream + len(self.streams), len(self._inner.streams))
        return self._interleave(self._inner.draw(seed, indices, first) for first in first_streams)

    def _components(self, rows: Array) -> Iterator[Array]:
        return (np.ascontiguousarray(rows[:, k :: self._count]) for k in range(self._count))

    def _interleave(self, components: Iterable[Array]) -> Array:
        stacked = np.stack(list(components), axis=2)  # (rows, dofs, components)
        return stacked.reshape(len(stacked), self.size)

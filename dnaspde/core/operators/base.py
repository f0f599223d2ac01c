"""Samplers as linear maps u = H z from independent normals, and ways to compose them.

Arrays hold one vector a row, and of each vector the entries that this rank owns.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.core.random.streams import BLOCK, NormalStreams

BATCH_BYTES = 2**29  # what a batch's work arrays may take on one rank


def batch_size(entries: float) -> int:
    """How many samples to draw at once, if one needs `entries` numbers of work space a rank."""
    # Sparse direct solves gain little beyond 32 loads; tiny problems take more, to hide overhead.
    return int(max(1, min(BATCH_BYTES / (8 * entries), max(32, 2**19 / entries), 1024)))


def in_batches(indices: range, batch: int) -> Iterator[range]:
    return (indices[at : at + batch] for at in range(0, len(indices), batch))


def sum_in_place(terms: Iterable[Array]) -> Array:
    """The sum of fresh arrays, accumulated in the first."""
    terms = iter(terms)
    result = next(terms)
    for term in terms:
        result += term
    return result


class LinearOperator(ABC):
    """All methods are collective, leave their argument as it was, and return a fresh array."""

    size: int  # owned entries of u
    streams: tuple[range, ...]  # z is these stretches of consecutive random streams
    batch: int  # rows to handle at once; the same on all ranks
    cost: float  # rough nanoseconds a sample on one core, from the problem's size alone

    @property
    def noise_size(self) -> int:
        return sum(map(len, self.streams))

    @abstractmethod
    def forward(self, noise: Array) -> Array:
        """H z: (count, noise_size) → (count, size)."""

    @abstractmethod
    def transpose(self, rows: Array) -> Array:
        """Hᵀ r: (count, size) → (count, noise_size)."""

    def covariance(self, rows: Array) -> Array:
        """H Hᵀ r."""
        return self.forward(self.transpose(rows))

    def quadratic_form(self, rows: Array) -> Array:
        """This rank's part of |Hᵀ r|², the variance of r·u, for each row."""
        noise = self.transpose(rows)
        return np.einsum("ij,ij->i", noise, noise)

    def diagonal(self) -> Array | None:
        """The diagonal of H Hᵀ, if it is known without computing the columns."""
        return None

    def noise(self, seed: int, indices: range, stream: int = 0) -> Iterator[Array]:
        """The samples' z in turn, so that each is used while it is in the cache."""
        normals = NormalStreams(seed)
        for part in in_batches(indices, 1 + BLOCK // (1 + self.noise_size)):
            yield from normals.rows(part, self.streams, stream)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        """H z for the samples with these indices; `stream` numbers this map's first stream."""
        return self.forward(NormalStreams(seed).rows(indices, self.streams, stream))


class IndependentSum(LinearOperator):
    """The sum of independent fields: H = [H₁ H₂ …]."""

    def __init__(self, parts: Sequence[LinearOperator]) -> None:
        self.parts = parts
        self.size = parts[0].size
        self.streams = tuple(stream for part in parts for stream in part.streams)
        self.batch = min(part.batch for part in parts)
        self.cost = sum(part.cost for part in parts)

    def forward(self, noise: Array) -> Array:
        pieces = np.split(noise, np.cumsum([part.noise_size for part in self.parts]), axis=1)
        return sum_in_place(part.forward(piece) for part, piece in zip(self.parts, pieces))

    def transpose(self, rows: Array) -> Array:
        return np.hstack([part.transpose(rows) for part in self.parts])

    def covariance(self, rows: Array) -> Array:
        return sum_in_place(part.covariance(rows) for part in self.parts)

    def quadratic_form(self, rows: Array) -> Array:
        return sum_in_place(part.quadratic_form(rows) for part in self.parts)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        firsts = np.cumsum([stream] + [len(part.streams) for part in self.parts]).tolist()
        return sum_in_place(
            part.draw(seed, indices, first) for part, first in zip(self.parts, firsts)
        )


class Composed(LinearOperator):
    """A field that is passed through a matrix: H = T H₁. `variance` is its diagonal, if known."""

    def __init__(
        self, transfer: TransferMatrix, inner: LinearOperator, variance: Any = None
    ) -> None:
        self.transfer, self.inner, self._variance = transfer, inner, variance
        self.size, self.streams, self.batch = transfer.shape[0], inner.streams, inner.batch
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
        if self._variance is not None:
            return np.full(self.size, self._variance)
        inner = self.inner.diagonal()
        return None if inner is None else self.transfer.propagate_variance(inner)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        return self.transfer.apply(self.inner.draw(seed, indices, stream))


class BlockDiagonal(LinearOperator):
    """Independent copies of a field, as the components of a vector at each node."""

    def __init__(self, inner: LinearOperator, count: int) -> None:
        self._inner, self._count = inner, count
        self.size, self.streams = count * inner.size, count * inner.streams
        self.batch, self.cost = inner.batch, count * inner.cost

    def forward(self, noise: Array) -> Array:
        return self._join(map(self._inner.forward, np.split(noise, self._count, axis=1)))

    def transpose(self, rows: Array) -> Array:
        return np.hstack([self._inner.transpose(part) for part in self._parts(rows)])

    def covariance(self, rows: Array) -> Array:
        return self._join(map(self._inner.covariance, self._parts(rows)))

    def diagonal(self) -> Array | None:
        inner = self._inner.diagonal()
        return None if inner is None else np.repeat(inner, self._count)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        firsts = range(stream, stream + len(self.streams), len(self._inner.streams))
        return self._join(self._inner.draw(seed, indices, first) for first in firsts)

    def _parts(self, rows: Array) -> Iterator[Array]:
        return (np.ascontiguousarray(rows[:, k :: self._count]) for k in range(self._count))

    def _join(self, parts: Iterable[Array]) -> Array:
        stacked = np.stack(list(parts), axis=2)
        return stacked.reshape(len(stacked), self.size)

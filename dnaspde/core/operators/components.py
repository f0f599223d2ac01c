"""Vector fields, from copies of a scalar one."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy

from dnaspde.core.arguments import MATRIX_ROUNDING, Array
from dnaspde.core.operators.base import LinearOperator, Variance
from dnaspde.core.operators.precision import SINGULAR, Precision


def symmetric_root(covariance: Array) -> Array:
    """Return the symmetric S with S Sᵀ = `covariance`, to rounding in each component's own unit.

    An eigenvalue solver would lose the small components. So a root of the correlations is scaled,
    and then turned by its polar factor. One-sided Jacobi finds that whatever the scales.
    """
    deviations = np.sqrt(covariance.diagonal())
    squares, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    root = deviations[:, np.newaxis] * axes * np.sqrt(np.maximum(squares, 0))
    _, left, right, *_ = scipy.linalg.lapack.dgejsv(root.T, joba=0, jobu=1, jobr=0, jobp=0)
    return root @ left @ right.T


class BlockDiagonal(LinearOperator):
    """A vector field whose components are `count` independent copies of a scalar field.

    In u the components of a dof are adjacent. In z each component's noise follows the last one's.
    With `mixing`, each dof's components are then multiplied by that matrix.
    """

    def __init__(self, inner: LinearOperator, count: int, mixing: Array | None = None) -> None:
        self._inner = inner
        self._count = count
        self._mixing = mixing
        self._variances = np.ones(count) if mixing is None else (mixing**2).sum(axis=1)
        self.size = count * inner.size
        self.streams = inner.streams * count  # the tuple, repeated
        self.batch = inner.batch
        self.cost = count * inner.cost
        self.is_thread_safe = inner.is_thread_safe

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
        return np.kron(inner_variance, self._variances)

    def approximate_diagonal(self) -> Variance | None:
        inner = self._inner.approximate_diagonal()
        if inner is None:
            return None
        return Variance(np.kron(inner.values, self._variances), inner.relative_error)

    def precision_given(self, inner: Precision) -> Precision:
        """Return the precision, from that of the scalar field."""
        count = self._count
        covariance = np.eye(count) if self._mixing is None else self._mixing @ self._mixing.T
        units = np.outer(np.sqrt(self._variances), np.sqrt(self._variances))
        correlation = covariance / units
        if np.linalg.eigvalsh(correlation)[0] < MATRIX_ROUNDING:
            raise ValueError(f"{SINGULAR}: some of its components determine another.")
        inverse = np.linalg.inv(correlation) / units
        of_components = np.linalg.slogdet(correlation)[1] + np.log(self._variances).sum()

        def apply(rows: Array) -> Array:
            parts = [inner.apply(np.ascontiguousarray(rows[:, k::count])) for k in range(count)]
            return (np.stack(parts, axis=2) @ inverse).reshape(rows.shape)

        def log_determinant() -> float:
            dof_count = inner.comm.allreduce(self._inner.size)
            return count * inner.log_determinant() + dof_count * float(of_components)

        def assemble() -> "scipy.sparse.csr_array":
            assert inner.assemble
            return scipy.sparse.csr_array(scipy.sparse.kron(inner.assemble(), inverse, "csr"))

        return Precision(inner.comm, apply, log_determinant, inner.assemble and assemble)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        first_streams = range(stream, stream + len(self.streams), len(self._inner.streams))
        return self._interleave(self._inner.draw(seed, indices, first) for first in first_streams)

    def _components(self, rows: Array) -> Iterator[Array]:
        if self._mixing is not None:
            rows = (rows.reshape(-1, self._count) @ self._mixing).reshape(rows.shape)
        return (np.ascontiguousarray(rows[:, k :: self._count]) for k in range(self._count))

    def _interleave(self, components: Iterable[Array]) -> Array:
        stacked = np.stack(list(components), axis=2)  # (rows, dofs, components)
        if self._mixing is not None:
            stacked = stacked @ self._mixing.T
        return stacked.reshape(len(stacked), self.size)

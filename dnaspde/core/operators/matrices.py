"""Matrices that a field's values are passed through. Arrays hold one vector a row."""

from typing import Any, Protocol

import numpy as np
import scipy

from dnaspde.core.arguments import Array


class TransferMatrix(Protocol):
    """`shape` is this rank's share."""

    shape: tuple[int, int]

    def apply(self, rows: Array) -> Array: ...

    def transpose(self, rows: Array) -> Array: ...

    def propagate_variance(self, variances: Array) -> Array | None:
        """The result's variances, if those of the argument decide them."""


class CsrMatrix:
    """A SciPy matrix, which stays on its rank."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = scipy.sparse.csr_array(matrix)
        self.shape = self.matrix.shape

    def apply(self, rows: Array) -> Array:
        return self._multiply(self.matrix, rows)

    def transpose(self, rows: Array) -> Array:
        return self._multiply(self.matrix.T, rows)

    def propagate_variance(self, variances: Array) -> None:
        return None

    @staticmethod
    def _multiply(matrix: Any, rows: Array) -> Array:
        if matrix.nnz < 4096:  # else SciPy's transposed copies cost more than the loop
            return np.ascontiguousarray(rows @ matrix.T)
        results = np.empty((len(rows), matrix.shape[0]))
        for row, result in zip(rows, results):
            result[:] = matrix @ row
        return results


class SelectionMatrix:
    """Entry i is weights[i] times entry columns[i] of `width`."""

    def __init__(self, columns: Array, width: int, weights: Array) -> None:
        self._columns, self._weights, self.shape = columns, weights, (len(columns), width)

    def apply(self, rows: Array) -> Array:
        picked = rows.take(self._columns, axis=1)
        picked *= self._weights
        return picked

    def transpose(self, rows: Array) -> Array:
        results = np.empty((len(rows), self.shape[1]))
        for row, result in zip(rows, results):
            result[:] = np.bincount(self._columns, self._weights * row, self.shape[1])
        return results

    def propagate_variance(self, variances: Array) -> Array:
        return self._weights**2 * variances[self._columns]


def diagonal_matrix(factors: Array) -> SelectionMatrix:
    return SelectionMatrix(np.arange(len(factors)), len(factors), factors)


def csr_from_table(columns: Array, width: int, weights: Array) -> Any:
    """Row i has weights[i] in columns[i]."""
    starts = columns.shape[1] * np.arange(len(columns) + 1)
    return scipy.sparse.csr_matrix(
        (weights.ravel(), columns.ravel(), starts), (len(columns), width)
    )


def interpolation_matrix(columns: Array, width: int, weights: Array) -> TransferMatrix:
    """The transfer with that matrix."""
    rows, places = np.nonzero(weights)
    if np.array_equal(rows, np.arange(len(columns))):
        return SelectionMatrix(columns[rows, places], width, weights[rows, places])
    return CsrMatrix(csr_from_table(columns, width, weights))

"""Matrices that interpolate, select or scale a field's values. Arrays hold one vector a row."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.core.parallel.collectives import Comm, owned_range
from dnaspde.core.parallel.exchange import Exchange

# SciPy multiplies a whole batch through transposed copies of it. From about this many non-zeros
# on, those cost more than a loop over the rows. An empirical choice.
MIN_NONZEROS_FOR_LOOP = 4096


class TransferMatrix(Protocol):
    """A matrix T that takes a field's values from one set of dofs to another.

    Attributes:
        shape: The numbers of entries that this rank owns of T's result and of its argument.
    """

    shape: tuple[int, int]

    def apply(self, rows: Array) -> Array:
        """Compute T u for each row: (count, shape[1]) → (count, shape[0])."""

    def transpose(self, rows: Array) -> Array:
        """Compute Tᵀ r for each row: (count, shape[0]) → (count, shape[1])."""

    def propagate_variance(self, variances: Array) -> Array | None:
        """Return the variances of T u if those of u determine them, or else None."""


class CsrMatrix:
    """A `TransferMatrix` that is a SciPy matrix on this rank alone, and does not communicate."""

    def __init__(self, matrix: scipy.sparse.sparray | scipy.sparse.spmatrix) -> None:
        self.matrix = scipy.sparse.csr_array(matrix)
        self.shape: tuple[int, int] = self.matrix.shape

    def apply(self, rows: Array) -> Array:
        return _multiply_rows(self.matrix, rows)

    def transpose(self, rows: Array) -> Array:
        return _multiply_rows(self.matrix.T, rows)

    def propagate_variance(self, variances: Array) -> None:
        return None


def _multiply_rows(matrix: scipy.sparse.sparray, rows: Array) -> Array:
    if matrix.nnz < MIN_NONZEROS_FOR_LOOP:
        return np.ascontiguousarray(rows @ matrix.T)
    results = np.empty((len(rows), matrix.shape[0]))
    for row, result in zip(rows, results):
        result[:] = matrix @ row
    return results


class RowsMatrix:
    """A square matrix whose rows, with global columns, are shared. Its calls are collective."""

    def __init__(self, comm: Comm, rows: scipy.sparse.csr_array) -> None:
        size = rows.shape[0]
        starts = np.cumsum([0, *comm.allgather(size)])
        owned = np.array(owned_range(comm, size), int)
        ghosts = np.setdiff1d(rows.indices, owned)
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        targets = size + np.arange(len(ghosts))
        self._exchange = Exchange.asking(comm, owners, ghosts - starts[owners], targets)
        self._local = rows[:, np.concatenate([owned, ghosts])]

    def apply(self, rows: Array) -> Array:
        """Compute A x for each row x."""
        columns = np.zeros((self._local.shape[1], len(rows)))
        columns[: rows.shape[1]] = rows.T
        self._exchange.forward(columns)
        return np.ascontiguousarray((self._local @ columns).T)

    def transpose(self, rows: Array) -> Array:
        """Compute Aᵀ y for each row y."""
        columns = np.ascontiguousarray(self._local.T @ rows.T)
        self._exchange.transpose(columns)
        return np.ascontiguousarray(columns[: rows.shape[1]].T)


class FetchMatrix:
    """A `TransferMatrix` that gives a rank any `needed` entries, without repeats. Collective.

    Each rank has its block of the vector that it acts on.
    """

    def __init__(self, blocks: Blocks, needed: Array) -> None:
        self.shape = (len(needed), len(blocks.own))
        self._exchange = blocks.fetching(needed, np.arange(self.shape[1]), np.arange(len(needed)))

    def apply(self, rows: Array) -> Array:
        columns = np.empty((self.shape[0], len(rows)))
        self._exchange.forward(np.ascontiguousarray(rows.T), columns)
        return np.ascontiguousarray(columns.T)

    def transpose(self, rows: Array) -> Array:
        columns = np.zeros((self.shape[1], len(rows)))
        self._exchange.transpose(columns, np.array(rows.T, order="C"))
        return np.ascontiguousarray(columns.T)

    def propagate_variance(self, variances: Array) -> Array:
        return self.apply(variances[np.newaxis])[0]


class SelectionMatrix:
    """A `TransferMatrix` with one entry in each row: (T u)[i] = weights[i] u[columns[i]].

    `width` is the length of u.
    """

    def __init__(self, columns: Array, width: int, weights: Array) -> None:
        self._columns = columns
        self._weights = weights
        self._is_weighted = bool((weights != 1).any())
        self.shape = (len(columns), width)

    def apply(self, rows: Array) -> Array:
        selected = rows.take(self._columns, axis=1)
        if self._is_weighted:
            selected *= self._weights
        return selected

    def transpose(self, rows: Array) -> Array:
        width = self.shape[1]
        results = np.empty((len(rows), width))
        for row, result in zip(rows, results):
            result[:] = np.bincount(self._columns, weights=self._weights * row, minlength=width)
        return results

    def propagate_variance(self, variances: Array) -> Array:
        return self._weights**2 * variances[self._columns]


class DiagonalMatrix:
    """A `TransferMatrix` that multiplies each owned value by its own factor."""

    def __init__(self, factors: Array) -> None:
        self.factors = factors
        self.shape = (len(factors), len(factors))

    def apply(self, rows: Array) -> Array:
        return rows * self.factors

    def transpose(self, rows: Array) -> Array:
        return rows * self.factors

    def propagate_variance(self, variances: Array) -> Array:
        return self.factors**2 * variances


LOCAL_MATRICES = (CsrMatrix, SelectionMatrix, DiagonalMatrix)  # these never communicate


def csr_from_table(columns: Array, width: int, weights: Array) -> scipy.sparse.csr_matrix:
    """Build a sparse matrix that has equally many entries in each row.

    Args:
        columns: The entries' column indices, shape (rows, entries in a row).
        width: The number of columns.
        weights: The entries' values, in the shape of `columns`.
    """
    height, entries_per_row = columns.shape
    row_starts = entries_per_row * np.arange(height + 1)
    return scipy.sparse.csr_matrix((weights.ravel(), columns.ravel(), row_starts), (height, width))


def interpolation_matrix(columns: Array, width: int, weights: Array) -> TransferMatrix:
    """Return the matrix of `csr_from_table` as a `TransferMatrix`.

    If each row has just one non-zero weight it is a `SelectionMatrix`, which keeps track of the
    variances.
    """
    rows, entries = np.nonzero(weights)
    if np.array_equal(rows, np.arange(len(columns))):
        return SelectionMatrix(columns[rows, entries], width, weights[rows, entries])
    return CsrMatrix(csr_from_table(columns, width, weights))

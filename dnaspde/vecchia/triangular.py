"""Triangular solves on one rank, for a batch of vectors that are interleaved in a work array.

The work array has a row, called a slot, for each value that the rank needs, and a column for each
vector. core/kernels/triangular.c does the work, and SciPy stands in where it cannot be compiled.
"""

import math

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import Kernel, aligned_empty, load_kernel
from dnaspde.core.parallel.threads import WorkArray

WIDTH = 16  # vectors that are interleaved; their entries fill two cache lines
UNSETTLED = -1


class TriangularSystem:
    """x_i = scale_i z_i + Σ b_ij x_j, where row i has slot i and reads only slots that are ready.

    Args:
        weights: The b_ij, with a column for each slot. The slots beyond its rows are filled by
            the caller.
        scales: One for each row.
    """

    def __init__(self, weights: "scipy.sparse.csr_array", scales: Array) -> None:
        self.weights = weights
        self.scales = scales
        starts = weights.indptr.astype(np.int64)
        self._arrays = starts, weights.indices.astype(np.int32, copy=False), weights.data, scales
        self._works: dict[int, WorkArray] = {}

    def work_array(self, count: int, number: int) -> Array:
        """One of the work arrays, for up to WIDTH vectors. It holds numbers from its last use."""
        work = self._works.setdefault(number, WorkArray(_aligned_zeros))
        return work.of_shape((self.weights.shape[1], 1 if count == 1 else WIDTH))

    def forward(self, work: Array, rows: range) -> None:
        """Turn z into x in the slots of these rows."""
        if kernel := _kernel_for(work):
            kernel.call("forward", rows.start, rows.stop, *self._arrays, work)
        elif rows:
            own = slice(rows.start, rows.stop)
            loads = self.scales[own, np.newaxis] * work[own]
            work[own] = 0
            loads += self.weights[own] @ work
            work[own] = scipy.sparse.linalg.spsolve_triangular(self._diagonal_block(own), loads)

    def backward(self, work: Array, rows: range) -> None:
        """The transpose of `forward`."""
        if kernel := _kernel_for(work):
            kernel.call("backward", rows.start, rows.stop, *self._arrays, work)
        elif rows:
            own = slice(rows.start, rows.stop)
            upper = self._diagonal_block(own).T.tocsr()
            solution = scipy.sparse.linalg.spsolve_triangular(upper, work[own], lower=False)
            work += self.weights[own].T @ solution
            work[own] = self.scales[own, np.newaxis] * solution

    def _diagonal_block(self, own: slice) -> "scipy.sparse.csr_matrix":
        """Of I - B."""
        block = self.weights[own][:, own]
        return scipy.sparse.csr_matrix(scipy.sparse.eye(block.shape[0]) - block)


def add_rows(rows: Array, slots: Array, work: Array) -> None:
    """Add entry i of up to WIDTH rows to slots[i] of a work array."""
    if kernel := _kernel_for(work):
        kernel.call("add_rows", *rows.shape, np.ascontiguousarray(rows, float), slots, work)
    else:
        np.add.at(work[:, : len(rows)], slots, rows.T)


def take_rows(work: Array, slots: Array, rows: Array) -> None:
    """Set entry i of the contiguous `rows` to slots[i] of a work array."""
    if kernel := _kernel_for(work):
        kernel.call("take_rows", *rows.shape, rows, slots, work)
    else:
        rows[:] = work[slots, : len(rows)].T


def _aligned_zeros(shape: tuple[int, ...]) -> Array:
    array = aligned_empty(math.prod(shape)).reshape(shape)
    array.fill(0)
    return array


def _kernel_for(work: Array) -> Kernel | None:
    return load_kernel("triangular", WIDTH=work.shape[1])


def propagate_max(weights: "scipy.sparse.csr_array", visit: Array, keys: Array) -> None:
    """For each row i in the order of `visit`, raise the int64 keys[i] to its columns' largest."""
    starts = weights.indptr.astype(np.int64)
    columns = weights.indices.astype(np.int32, copy=False)
    if kernel := load_kernel("triangular", WIDTH=WIDTH):
        kernel.call("propagate_max", len(visit), visit.astype(np.int32), starts, columns, keys)
        return
    for row in visit.tolist():
        keys[row] = keys[columns[starts[row] : starts[row + 1]]].max(initial=keys[row])


def settle(
    visit: Array, cursors: Array, ends: Array, columns: Array, waves: Array, wave: int
) -> None:
    """Give `wave` to each row in the order of `visit` that has no unsettled column.

    Row i has `columns[cursors[i] : ends[i]]`, and its int64 cursor moves on to the first that is
    unsettled. So all calls together read each entry about once.
    """
    columns = columns.astype(np.int32, copy=False)
    if kernel := load_kernel("triangular", WIDTH=WIDTH):
        arrays = (visit.astype(np.int32), cursors, ends, columns, waves)
        kernel.call("settle", len(visit), *arrays, wave)
        return
    for row in visit.tolist():
        while cursors[row] < ends[row] and waves[columns[cursors[row]]] != UNSETTLED:
            cursors[row] += 1
        if cursors[row] == ends[row]:
            waves[row] = wave

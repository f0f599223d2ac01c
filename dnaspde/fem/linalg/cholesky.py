"""Direct solves on one rank, three times as fast as MUMPS's where the factor is thin.

In 1D and 2D most of a Cholesky factor lies in tiny dense blocks, and MUMPS spends its time between
them. Here SuperLU factorises, and core/kernels/cholesky.c takes 16 loads through the factor
together. Where that file cannot be compiled, MUMPS does the work.
"""

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import aligned_empty, load_kernel

WIDTH = 16  # loads that are interleaved
MAX_UNKNOWNS = 2_000_000  # SuperLU counts its work space in 32 bits


def suits(matrix: PETSc.Mat, dimension: int) -> bool:
    small = matrix.comm.size == 1 and dimension < 3 and matrix.size[0] <= MAX_UNKNOWNS
    return small and all(load_kernel("cholesky", WIDTH=width) for width in (1, WIDTH))


class Factor:
    def __init__(self, matrix: PETSc.Mat) -> None:
        order = matrix.getOrdering("nd")[0].array.copy()
        permuted = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.size)[order][:, order]
        lu = scipy.sparse.linalg.splu(
            permuted.T, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        lower = lu.L
        lower.data[lower.indices == np.repeat(np.arange(len(order)), np.diff(lower.indptr))] = 0
        lower.eliminate_zeros()
        self._arrays = (
            lower.indptr.astype(np.int32),
            lower.indices.astype(np.int32),
            lower.data.copy(),
            1 / lu.U.diagonal(),
            lu.perm_c[np.argsort(order)].astype(np.int32),
        )

    def solve(self, loads: Array) -> Array:
        count, size = loads.shape
        loads = np.ascontiguousarray(loads, float)
        solutions = np.empty_like(loads)
        width = WIDTH if count > 2 else 1
        kernel = load_kernel("cholesky", WIDTH=width)
        assert kernel  # `suits` has loaded it
        work = aligned_empty(size * width)
        kernel.call("solve", size, *self._arrays, count, loads, solutions, work)
        return solutions

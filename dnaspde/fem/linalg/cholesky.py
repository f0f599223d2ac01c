"""Direct solves on one rank, three times as fast as MUMPS's where the factor is very sparse.

In 1D and 2D most of a Cholesky factor lies in tiny dense blocks, and MUMPS spends its time between
them. Here SuperLU factorises, and core/kernels/cholesky.c does the forward and back substitution
for several right-hand sides at once. Where that file cannot be compiled, MUMPS does the work.
"""

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import aligned_empty, load_kernel
from dnaspde.fem.linalg.matrix import owned_rows

WIDTH = 16  # right-hand sides that the kernel interleaves, so that they share a pass over L
MIN_INTERLEAVED = 3  # fewer are solved one by one, and not padded to WIDTH; an empirical choice
MAX_UNKNOWNS = 2_000_000  # SuperLU counts its work space in 32 bits


def is_applicable(matrix: PETSc.Mat, dimension: int) -> bool:
    """Return whether `Factor` should solve with this matrix, from a mesh of this dimension.

    The kernels are compiled here, if the matrix qualifies and they are not in the cache.
    """
    if matrix.comm.size > 1 or dimension > 2 or matrix.size[0] > MAX_UNKNOWNS:
        return False
    return all(load_kernel("cholesky", WIDTH=width) for width in (1, WIDTH))


class Factor:
    """The factorisation A = P L D Lᵀ Pᵀ of a symmetric positive definite matrix on one rank."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        # PETSc's nested dissection limits the fill. SuperLU is told to keep that order and to
        # pivot on the diagonal, so that its U is D Lᵀ.
        order = matrix.getOrdering("nd")[0].array.copy()  # type: ignore[arg-type]
        permuted = owned_rows(matrix)[order][:, order]
        lu = scipy.sparse.linalg.splu(
            permuted.T,  # the same matrix, stored by columns as SuperLU wants it
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        lower = lu.L
        _remove_diagonal(lower)
        self._column_starts = lower.indptr.astype(np.int32)
        self._rows = lower.indices.astype(np.int32)
        self._entries = lower.data.copy()
        self._inverse_diagonal = 1 / lu.U.diagonal()
        # For each row of A, its row in the factor.
        self._permutation = lu.perm_c[np.argsort(order)].astype(np.int32)

    def solve(self, loads: Array) -> Array:
        """Return A⁻¹b for each row b of `loads`, which has shape (count, unknowns)."""
        count, size = loads.shape
        loads = np.ascontiguousarray(loads, float)
        solutions = np.empty_like(loads)
        width = WIDTH if count >= MIN_INTERLEAVED else 1
        kernel = load_kernel("cholesky", WIDTH=width)
        assert kernel  # `is_applicable` has loaded it
        work = aligned_empty(size * width)
        kernel.call(
            "solve",
            size,
            self._column_starts,
            self._rows,
            self._entries,
            self._inverse_diagonal,
            self._permutation,
            count,
            loads,
            solutions,
            work,
        )
        return solutions


def _remove_diagonal(matrix: "scipy.sparse.csc_array") -> None:
    columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    matrix.data[matrix.indices == columns] = 0
    matrix.eliminate_zeros()

"""Direct solves on one rank, three times as fast as MUMPS's where the factor is very sparse.

In 1D and 2D most of a Cholesky factor lies in tiny dense blocks, and MUMPS spends its time between
them. Here core/kernels/factorise.c factorises, and cholesky.c does the forward and back
substitution for several right-hand sides at once. Without a compiler, MUMPS does the work.

SciPy's SuperLU would give the same factor, but needs four times its memory to hand it over.
"""

import hashlib
import weakref

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import Kernel, aligned_empty, load_kernel
from dnaspde.core.machine import release_freed_memory
from dnaspde.fem.linalg.matrix import owned_rows

WIDTH = 16  # right-hand sides that the kernel interleaves, so that they share a pass over L
MIN_INTERLEAVED = 3  # fewer are solved one by one, and not padded to WIDTH; an empirical choice
MAX_UNKNOWNS = 2_000_000  # the kernels count L's entries in 32 bits


def is_applicable(matrix: PETSc.Mat, dimension: int) -> bool:
    """Return whether `Factor` should solve with this matrix, from a mesh of this dimension.

    The kernels are compiled here, if the matrix qualifies and they are not in the cache.
    """
    if matrix.comm.size > 1 or dimension > 2 or matrix.size[0] > MAX_UNKNOWNS:
        return False
    solvers = [load_kernel("cholesky", WIDTH=width) for width in (1, WIDTH)]
    return all([load_kernel("factorise"), *solvers])


class _Pattern:
    """Where L has entries. The matrices of one mesh all have the same, and so share it.

    Attributes:
        order: A's rows in the order of their elimination, by PETSc's nested dissection.
        places: The inverse of that permutation.
        parents: Of each column, in the elimination tree.
        column_starts: Of L, without its diagonal.
        rows: Those of its entries. Each factorisation writes the same into it.
    """

    def __init__(self, kernel: Kernel, matrix: PETSc.Mat, rows: "scipy.sparse.csr_array") -> None:
        self.order = matrix.getOrdering("nd")[0].array.copy()  # type: ignore[arg-type]
        self.places = np.argsort(self.order).astype(np.int32)
        size = len(self.order)
        self.parents = np.empty(size, np.int32)
        counts = np.zeros(size + 1, np.int64)
        starts, columns, _ = self.lower_triangle(rows)
        seen_by = np.empty(size, np.int32)
        kernel.call("analyse", size, starts, columns, self.parents, counts[1:], seen_by)
        if counts.sum() > np.iinfo(np.int32).max:
            raise RuntimeError('The Cholesky factor is too large. Use solver="iterative".')
        self.column_starts = counts.cumsum().astype(np.int32)
        self.rows = np.empty(self.column_starts[-1], np.int32)

    def lower_triangle(self, rows: "scipy.sparse.csr_array") -> tuple[Array, Array, Array]:
        """The row starts, the columns and the entries of the reordered matrix, with its zeros."""
        lower = scipy.sparse.tril(rows[self.order][:, self.order], format="csr")
        return lower.indptr.astype(np.int32), lower.indices.astype(np.int32), lower.data


_patterns: "weakref.WeakValueDictionary[bytes, _Pattern]" = weakref.WeakValueDictionary()


def _pattern_of(kernel: Kernel, matrix: PETSc.Mat, rows: "scipy.sparse.csr_array") -> _Pattern:
    key = hashlib.sha256(rows.indptr.tobytes() + rows.indices.tobytes()).digest()
    pattern = _patterns[key] = _patterns.get(key) or _Pattern(kernel, matrix, rows)
    return pattern


class Factor:
    """The factorisation A = P L D Lᵀ Pᵀ of a symmetric positive definite matrix on one rank."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        kernel = load_kernel("factorise")
        assert kernel  # `is_applicable` has loaded it
        rows = owned_rows(matrix)
        self._pattern = pattern = _pattern_of(kernel, matrix, rows)
        lower = pattern.lower_triangle(rows)
        del rows
        release_freed_memory()
        size = len(pattern.order)
        self._entries = np.empty(len(pattern.rows))
        self._inverse_diagonal = np.empty(size)
        factor = (pattern.column_starts, pattern.rows, self._entries, self._inverse_diagonal)
        work: list[Array] = [pattern.column_starts.copy(), np.zeros(size)]
        work += [np.empty(size, np.int32), np.empty(size, np.int32)]
        kernel.call("factorise", size, *lower, pattern.parents, *factor, *work)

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
            self._pattern.column_starts,
            self._pattern.rows,
            self._entries,
            self._inverse_diagonal,
            self._pattern.places,
            count,
            loads,
            solutions,
            work,
        )
        return solutions

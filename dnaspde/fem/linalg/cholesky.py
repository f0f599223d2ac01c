"""Direct solves on one rank, three times as fast as MUMPS's where the factor is thin.

In 1D and 2D most of a Cholesky factor lies in tiny dense blocks, and MUMPS spends its time between
them. Here SuperLU factorises, and substitution.c takes 16 loads through the factor together. It is
compiled on first use, by the compiler that DOLFINx needs for its forms.
"""

import ctypes
import os
import platform
import shlex
import subprocess
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import SerialComm
from dnaspde.fem.jit import compile_cached

SOURCE = Path(__file__).with_suffix(".c")
WIDTH = 16
MAX_UNKNOWNS = 2_000_000  # SuperLU counts its work space in 32 bits


@cache
def kernel(width: int) -> Any:
    """None if it cannot be compiled or loaded; MUMPS then does the work."""
    name = f"substitution-{width}-{platform.machine()}-{zlib.crc32(SOURCE.read_bytes()):08x}.so"

    def build(options: dict[str, Any]) -> Any:
        library = options["cache_dir"] / name
        if not library.exists():
            draft = library.with_suffix(f".{platform.node()}-{os.getpid()}")
            draft.touch()
            flags = ["-O3", "-shared", "-fPIC", f"-DWIDTH={width}", str(SOURCE), "-o", str(draft)]
            subprocess.run(
                shlex.split(os.environ.get("CC", "cc")) + flags, check=True, capture_output=True
            )
            draft.replace(library)
        return ctypes.CDLL(str(library)).solve

    try:
        return compile_cached(SerialComm(), build)
    except (OSError, subprocess.CalledProcessError):
        return None


def suits(matrix: PETSc.Mat, dimension: int) -> bool:
    small = matrix.comm.size == 1 and dimension < 3 and matrix.size[0] <= MAX_UNKNOWNS
    return small and None not in (kernel(1), kernel(WIDTH))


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
        loads, (count, size) = np.ascontiguousarray(loads, float), loads.shape
        solutions, width = np.empty_like(loads), WIDTH if count > 2 else 1
        work = np.empty(size * width + 8)
        work = work[-work.ctypes.data % 64 // 8 :]  # on a cache line
        tables, rows = (
            [ctypes.c_void_p(array.ctypes.data) for array in arrays]
            for arrays in (self._arrays, (loads, solutions, work))
        )
        kernel(width)(ctypes.c_int64(size), *tables, ctypes.c_int64(count), *rows)
        return solutions

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import dnaspde
from dnaspde.fem.linalg import cholesky
from tests import programs


@pytest.mark.parametrize("count", [1, 2, 3, 16, 17, 40])
def test_the_kernel_equals_a_dense_solve(count):
    rng = np.random.default_rng(count)
    size = int(rng.integers(1, 120))
    root = rng.standard_normal((size, size)) * (rng.random((size, size)) < 2 / size)
    dense = root @ root.T + np.eye(size)
    rows = scipy.sparse.csr_array(dense)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ(dense.shape, csr=csr, comm=PETSc.COMM_SELF)
    loads = rng.standard_normal((count, size))
    found = cholesky.Factor(matrix).solve(loads)
    assert np.allclose(found, np.linalg.solve(dense, loads.T).T, rtol=0, atol=1e-12)


def test_mumps_gives_the_same_field_where_the_kernel_does_not_compile(tmp_path):
    line = "sample box:12x12 --nu 1 --length 0.3 --method dna -n 5 --seed 1 -o"
    cache = {"XDG_CACHE_HOME": str(tmp_path), "cwd": tmp_path}
    programs.dnaspde(f"{line} kernel.npz", **cache)
    libraries = list(tmp_path.rglob("cholesky-*.so"))
    assert libraries
    for library in libraries:
        library.unlink()
    programs.dnaspde(f"{line} mumps.npz", CC="false", **cache)
    assert not list(tmp_path.rglob("cholesky-*.so"))
    kernel, mumps = (dnaspde.load(tmp_path / f"{name}.npz").samples for name in ("kernel", "mumps"))
    assert np.allclose(kernel, mumps, rtol=0, atol=1e-11)

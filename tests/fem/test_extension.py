import dolfinx
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import Matern, MeshField
from tests import oracle
from tests.meshing import SELF, WORLD, dense_covariance, jiggled, l_shape, lagrange, points_of

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")]


def box(comm, kind, margin):
    ends, cells = [-margin / 4, 1 + margin / 4], 4 + 2 * margin
    if kind == "interval":
        return dolfinx.mesh.create_interval(comm, cells, ends)
    if kind == "tetrahedron":
        return dolfinx.mesh.create_box(comm, np.outer(ends, [1, 1, 1]), [cells] * 3)
    options = {"cell_type": dolfinx.mesh.CellType.quadrilateral}
    if kind != "quadrilateral":
        options = {"diagonal": getattr(dolfinx.mesh.DiagonalType, kind)}
    return dolfinx.mesh.create_rectangle(comm, np.outer(ends, [1, 1]), [cells] * 2, **options)


@pytest.mark.parametrize(
    ("kind", "degree", "method"),
    [
        ("interval", 2, "dirichlet"),
        ("right", 1, "dna"),
        ("left", 2, "neumann"),
        ("left_right", 1, "robin"),
        ("quadrilateral", 2, "neumann"),
        ("tetrahedron", 1, "neumann"),
    ],
)
def test_a_uniform_box_is_continued_by_its_own_cells(kind, degree, method):
    model = Matern(nu=0.5 if kind in ("interval", "tetrahedron") else 1, length=0.4)
    small = MeshField(lagrange(box(WORLD, kind, 0), degree), model, method=method, extension=0.45)
    large = MeshField(lagrange(box(SELF, kind, 2), degree), model, method=method)
    inside = cdist(points_of(small), points_of(large)).argmin(axis=1)
    expected = dense_covariance(large)[np.ix_(inside, inside)]
    assert np.allclose(dense_covariance(small), expected, rtol=0, atol=1e-10)


def test_on_any_mesh_an_extension_removes_the_boundarys_error():
    mesh, errors = jiggled(l_shape(22, SELF)), []
    for extension in (0, 0.3, 0.9):
        field = MeshField(mesh, Matern(nu=2, length=0.3), method="neumann", extension=extension)
        errors.append(oracle.error(dense_covariance(field), points_of(field), 2, 0.3))
    # In a corner, two images at twice the extension and one at √2 times that.
    # The extension is rounded up to whole cells.
    images = 2 * np.outer([0.3 + 1 / 21, 0.3], [1, 1, 2**0.5])
    least, most = oracle.matern(images, 2, 0.3).sum(axis=1)
    assert errors[0] > 2.9
    assert least < errors[1] < most
    assert errors[2] < 0.02  # the elements' own error

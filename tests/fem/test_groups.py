import dolfinx
import numpy as np
import pytest
from scipy.stats import special_ortho_group

from dnaspde import Matern, MeshField, read_mesh
from tests import oracle
from tests.meshing import (
    DIMENSIONS,
    SELF,
    dense_covariance,
    dense_matrices,
    l_shape,
    lagrange,
    remade,
    unit_box,
    whole,
)
from tests.programs import MESHES

pytestmark = pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
MODEL = Matern(nu=1, length=0.4)


def conditions(mesh, **options):
    model = Matern(nu=2 - mesh.topology.dim / 2, length=0.4)
    return len(MeshField(mesh, model, method="dna", **options).terms[0].plan.sampler.conditions)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_moved_box_has_its_opposite_faces_paired(cell, seed):
    rng, dimension = np.random.default_rng(seed), DIMENSIONS[cell]
    sides, shift = rng.uniform(0.2, 3, dimension), rng.uniform(-50, 50, dimension)
    turn = special_ortho_group.rvs(dimension, random_state=rng)
    mesh = remade(unit_box(cell, 3), lambda x: (x**1.3 * sides) @ turn + shift)
    points, mass, stiffness = dense_matrices(lagrange(mesh, 1))
    fixed = oracle.combinations(oracle.unit_box_faces((points - shift) @ turn.T / sides))
    nu = 2 - dimension / 2
    expected = oracle.spde_covariance(mass, stiffness, dimension, nu, 0.4, fixed)
    field = MeshField(mesh, Matern(nu=nu, length=0.4), method="dna")
    assert np.abs(dense_covariance(field) - expected).max() < 1e-8


@pytest.mark.parallel
def test_boxes_are_told_from_other_domains():
    square, turn = unit_box("triangle", 6, SELF), np.array([[0.6, 0.8, 0], [-0.48, 0.36, 0.8]])
    assert conditions(read_mesh(MESHES / "square.geo", cell_size=0.3)) == 4
    assert conditions(read_mesh(MESHES / "cube.geo", cell_size=0.6)) == 8
    assert conditions(remade(square, lambda x: x @ turn)) == 4
    assert conditions(remade(square, lambda x: x * [1, 1e-3] + 5e6)) == 4
    assert conditions(remade(square, lambda x: (x @ [[0.8, 0.6], [-0.6, 0.8]] / 7).round(7))) == 4
    assert conditions(remade(square, lambda x: x @ [[1, 0], [0.01, 1]])) == 2
    assert conditions(remade(square, keep=lambda x: np.abs(x - 0.5).max(axis=0) > 0.17)) == 2
    assert conditions(remade(square, keep=lambda x: np.abs(x[0] - 0.5) > 0.17)) == 2
    assert conditions(l_shape(4)) == 2


def horizontal(x):
    return np.isclose(x[1], 0) | np.isclose(x[1], 1)


@pytest.mark.parallel
def test_locators_tags_and_names_give_the_groups_of_the_box():
    mesh = read_mesh(MESHES / "square.geo", cell_size=0.3)
    boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    flat = dolfinx.mesh.locate_entities_boundary(mesh, 1, horizontal)
    tags = dolfinx.mesh.meshtags(mesh, 1, boundary, np.isin(boundary, flat).astype(np.int32))
    found = []
    for groups in (None, [horizontal], tags, [tags.find(0), flat], [["top", "bottom"], (3, 5)]):
        field = MeshField(mesh, MODEL, method="dna", groups=groups)
        found.append(whole(field, field.covariance((0, 0.1))))
    assert np.ptp(found, axis=0).max() < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([horizontal, lambda x: x[1] < 0.01], "share 4 facets"),
        ([lambda x: x[0] > 5], "holds no facet"),
        ([lambda x: x[0]], "booleans"),
        (["inlet"], "no boundary group 'inlet'"),
        ([], "groups must be"),
        (horizontal, "groups must be"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        MeshField(unit_box("triangle", 4), MODEL, method="dna", groups=groups)

"""The sampler's exact covariance, against dense linear algebra and theory."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import Matern, MeshField
from tests import oracle
from tests.meshing import (
    DIMENSIONS,
    SELF,
    dense_covariance,
    dense_matrices,
    l_shape,
    lagrange,
    points_of,
    remade,
    unit_box,
    whole,
)

pytestmark = pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")


def tolerance(nu, dimension):
    return 1e-9 if (nu + dimension / 2) % 1 == 0 else 1e-3


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_dna_equals_the_dense_oracle(cell, degree):
    dimension = DIMENSIONS[cell]
    space = lagrange(unit_box(cell, (24, 8, 4)[dimension - 1] // degree), degree)
    points, mass, stiffness = dense_matrices(space)
    fixed = oracle.combinations(oracle.unit_box_faces(points))
    for nu in (0.2, 0.5, 1, 1.5, 2, 2.5, 3, 4.3):
        field = MeshField(space, Matern(nu=nu, length=0.4, sigma=3), method="dna")
        expected = oracle.spde_covariance(mass, stiffness, dimension, nu, 0.4, fixed)
        assert np.abs(dense_covariance(field) / 9 - expected).max() < tolerance(nu, dimension)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["neumann", "dirichlet", "robin", "dna"])
@pytest.mark.parametrize("nu", [1, 2, 0.7])
def test_each_method_equals_the_dense_oracle_on_an_l(method, nu):
    points, mass, stiffness = dense_matrices(lagrange(l_shape(6, SELF), 1))
    boundary = oracle.unit_box_faces(points).any(axis=0) | (points.min(axis=1) > 0.499)
    if method == "robin":
        edges = np.isclose(cdist(points, points), 1 / 6) & np.outer(boundary, boundary)
        stiffness += np.sqrt(2 * nu) / 0.4 / 1.42 * (edges + 4 * np.diag(boundary)) / 36
    free = np.zeros_like(boundary)
    fixed = {"dirichlet": [boundary], "dna": [free, boundary]}.get(method, [free])
    expected = oracle.spde_covariance(mass, stiffness, 2, nu, 0.4, fixed)
    field = MeshField(l_shape(6), Matern(nu=nu, length=0.4), method=method)
    assert np.abs(dense_covariance(field) - expected).max() < tolerance(nu, 2)
    assert np.abs(whole(field, field.variance()) - expected.diagonal()).max() < tolerance(nu, 2)
    column = whole(field, field.covariance(points[7] + 0.01))
    assert np.abs(column - expected[7]).max() < tolerance(nu, 2)


@pytest.mark.parametrize("seed", range(24))
def test_any_smoothness_on_a_graded_mesh_is_within_a_thousandth(seed):
    rng = np.random.default_rng(seed)
    cell = ("interval", "triangle", "tetrahedron")[seed % 3]
    dimension, grading = DIMENSIONS[cell], rng.uniform(1, 2.5)
    mesh = remade(unit_box(cell, (60, 12, 4)[dimension - 1]), lambda x: x**grading)
    nu, length = np.exp(rng.uniform(np.log([0.03, 0.05]), np.log([8, 1])))
    points, mass, stiffness = dense_matrices(lagrange(mesh, 1))
    free = [np.zeros(len(points), bool)]
    expected = oracle.spde_covariance(mass, stiffness, dimension, nu, length, free)
    field = MeshField(mesh, Matern(nu=nu, length=length), method="neumann")
    assert np.abs(dense_covariance(field) - expected).max() < 1e-3


UNIT_BOX = [
    ("interval", 128, 0.2, {0.5: 0.0067, 1.5: 0.0017}),
    ("triangle", 48, 0.2, {0.5: 0.0416, 0.8: 0.0226, 1: 0.0184, 1.5: 0.0137, 2: 0.0117, 3: 0.01}),
    ("quadrilateral", 48, 0.2, {0.5: 0.0074, 1: 0.0058, 1.5: 0.0027, 2: 0.0018}),
    ("tetrahedron", 14, 0.25, {0.5: 0.1525, 1.5: 0.0772}),
    ("hexahedron", 14, 0.25, {0.5: 0.0422, 1.5: 0.0309}),
]


@pytest.mark.parametrize(("cell", "n", "length", "errors"), UNIT_BOX)
@pytest.mark.slow
def test_unit_box_errors_have_their_reference_values(cell, n, length, errors):
    # These meshes have their worst pair on a line from a corner or through the middle.
    steps = np.array([0, 1 / n, 0.5, 1])
    probes = steps[list(np.ndindex((4,) * DIMENSIONS[cell]))]
    probes = probes[(np.diff(probes, axis=1) >= 0).all(axis=1)]
    for nu, expected in errors.items():
        field = MeshField(unit_box(cell, n), Matern(nu=nu, length=length), method="dna")
        columns = np.array([whole(field, field.covariance(probe)) for probe in probes])
        model = oracle.matern(cdist(probes, points_of(field)), nu, length)
        assert np.abs(columns - model).max() == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(("cell", "n", "nu"), [("quadrilateral", 12, 1), ("hexahedron", 5, 1.5)])
def test_variance_is_constant_on_uniform_tensor_cells(cell, n, nu):
    field = MeshField(unit_box(cell, n), Matern(nu=nu, length=0.3), method="dna")
    assert np.ptp(field.variance().x.array) < 1e-12


def test_neumann_doubles_the_variance_on_edges_and_quadruples_it_in_corners():
    field = MeshField(unit_box("quadrilateral", 100), Matern(nu=1, length=0.1), method="neumann")
    for point, expected in {(0.5, 0.5): 1, (0.5, 0): 2, (1, 0.5): 2, (0, 0): 4, (0, 1): 4}.items():
        assert field.covariance(point).x.array.max() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("cell", "degree", "nu", "rate"),
    [("interval", 1, 1.5, 2), ("interval", 2, 3.5, 4), ("quadrilateral", 1, 2, 2)],
)
def test_the_error_falls_at_the_rate_of_the_element(cell, degree, nu, rate):
    errors, corner = [], np.zeros((1, DIMENSIONS[cell]))
    for n in (128, 256):
        space = lagrange(unit_box(cell, n), degree)
        field = MeshField(space, Matern(nu=nu, length=0.1), method="dna")
        model = oracle.matern(cdist(corner, points_of(field))[0], nu, 0.1)
        errors.append(np.abs(whole(field, field.covariance(corner[0])) - model).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(rate, abs=0.15)


@pytest.mark.parametrize("nu", [1, 1.5, 2])
def test_sampled_moments_match_the_covariance(nu):
    field, count = MeshField(l_shape(6), Matern(nu=nu, length=0.4), method="dna"), 20000
    samples, exact = whole(field, field.samples(count, seed=1)), dense_covariance(field)
    variance = exact.diagonal()
    assert (np.abs(samples.mean(axis=0)) < 4.5 * np.sqrt(variance / count)).all()
    standard_error = np.sqrt((np.outer(variance, variance) + exact**2) / count)
    assert (np.abs(samples.T @ samples / count - exact) < 4.5 * standard_error).all()
    assert (np.abs((samples**4).mean(axis=0) / variance**2 - 3) < 4.5 * np.sqrt(96 / count)).all()

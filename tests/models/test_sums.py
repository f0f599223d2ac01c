"""Nested models and correlated components, against their formulas."""

import pickle

import dolfinx
import numpy as np
import pytest

from dnaspde import (
    Exponential,
    Grid,
    GridField,
    Matern,
    MeshField,
    Model,
    Nugget,
    PointField,
    Spherical,
    coupled,
    lognormal,
)
from tests.meshing import SELF, WORLD, dense_covariance, l_shape, points_of, unit_box, whole
from tests.oracle import matern

NESTED = (
    Matern(nu=1, length=0.3, sigma=0.6)
    + Spherical(length=(0.8, 0.3), angle_degrees=30, sigma=0.7)
    + Exponential(length=0.1, sigma=0.4)
    + Nugget(sigma=0.3)
)


def nested_covariance(points):
    offsets = points[:, None] - points
    r = np.linalg.norm(offsets, axis=2)
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    h = np.hypot(offsets @ (cos, sin) / 0.8, offsets @ (-sin, cos) / 0.3)
    spherical = np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)
    return 0.36 * matern(r, 1, 0.3) + 0.49 * spherical + 0.16 * np.exp(-r / 0.1) + 0.09 * (r == 0)


def test_a_sum_is_a_model():
    points = np.random.default_rng(0).random((20, 2))
    assert np.allclose(NESTED.covariance(points[:, None] - points), nested_covariance(points))
    assert NESTED.variance == pytest.approx(1.1)
    assert isinstance(NESTED, Model) and not hasattr(NESTED, "length")
    assert pickle.loads(pickle.dumps(NESTED)) == sum(NESTED.terms) == eval(repr(NESTED))
    assert NESTED.record()["terms"][2:] == [
        {"name": "Exponential", "length": 0.1, "sigma": 0.4},
        {"name": "Nugget", "sigma": 0.3},
    ]
    with pytest.raises(TypeError):
        NESTED + 0.1


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "vecchia"])
def test_a_nested_model_is_right_on_the_l_and_check_says_how_right(method):
    field = MeshField(l_shape(16), NESTED, method=method)
    expected = nested_covariance(points_of(field))
    error = np.abs(dense_covariance(field) - expected).max() / 1.1
    assert error < 0.02
    assert field.check().max_error == pytest.approx(error, rel=1e-6)
    assert np.allclose(whole(field, field.variance()), 1.1, rtol=0.02)

    alone = MeshField(l_shape(16, SELF), NESTED, method=method)
    samples = field.samples(2, seed=5)
    assert np.allclose(whole(field, samples), whole(alone, alone.samples(2, seed=5)), atol=1e-9)
    assert np.allclose(field.from_noise(field.noise(seed=5)), samples[0])


def test_grids_and_points_take_it_too():
    points = np.random.default_rng(1).random((300, 2))
    points[7] = points[3]
    for field in (GridField(Grid((15, 12)), NESTED), PointField(points, NESTED)):
        expected = nested_covariance(field.dofs.owned_points)
        error = np.abs(field.operator.covariance(np.eye(len(expected))) - expected).max() / 1.1
        assert 0.5 * error <= field.check().max_error <= error * (1 + 1e-6) < field.tol
    sample = field.sample(seed=1)
    assert sample[7] == sample[3]


def test_a_method_that_cannot_take_a_term_names_one_that_can():
    with pytest.raises(ValueError, match=r'Spherical.* needs method="embed" or "vecchia"'):
        MeshField(unit_box("triangle", 20), NESTED, method="dna", tol=1)
    with pytest.raises(ValueError, match="no covariance in 4 dimensions"):
        PointField(np.eye(4), Spherical(length=1))


def test_a_nugget_goes_with_a_solve_and_stands_alone():
    mesh = unit_box("triangle", 8)
    smooth = Matern(nu=1, length=0.3, sigma=lambda x: 1 + x[0])
    plain, rough = (
        MeshField(mesh, model, method="dna", tol=1) for model in (smooth, smooth + Nugget(sigma=2))
    )
    assert np.allclose(dense_covariance(rough), dense_covariance(plain) + 4 * np.eye(81))
    assert np.allclose(rough.prior.sigma**2, plain.prior.sigma**2 + 4)
    alone = MeshField(mesh, Nugget(sigma=2))
    assert np.allclose(dense_covariance(alone), 4 * np.eye(81))
    assert alone.check().max_error < 1e-12


@pytest.mark.parallel
def test_coupled_sums_agree_at_their_common_nodes():
    model = Matern(nu=1.5, length=0.3) + Nugget(sigma=0.5)
    pair = coupled(*(MeshField(unit_box("triangle", n), model) for n in (16, 8)))
    fine, coarse = pair.sample(seed=1)
    is_common = np.abs(np.sin(8 * np.pi * points_of(pair.fine))).max(axis=1) < 1e-9
    assert pair.exact
    assert np.allclose(whole(pair.fine, fine)[is_common], whole(pair.coarse, coarse))


@pytest.mark.parallel
def test_components_have_the_covariance_that_was_given():
    matrix = np.array([[1, 0.7], [0.7, 4]])
    model = Matern(nu=1, length=0.3, sigma=2)
    mesh = l_shape(6)
    space = dolfinx.fem.functionspace(mesh, ("P", 1, (2,)))
    field, scalar = MeshField(space, model, components=matrix), MeshField(mesh, model)
    column = scalar.covariance((0, 0)).x.array[: scalar.operator.size]
    unit = np.kron(np.linalg.norm(scalar.dofs.owned_points, axis=1) < 1e-9, [0, 1.0])
    assert np.allclose(field.apply_covariance(unit), np.kron(column, matrix[1]))
    assert np.allclose(field.dofs.unwrap("", field.covariance((0, 0))), np.kron(column, [1, 4]))
    assert np.allclose(field.variance().x.array.reshape(-1, 2), [4, 16])
    count = 4000
    logs = np.log(lognormal(field, log_std=1).samples(count, seed=1))
    assert np.abs(logs.var(axis=0) - 1).max(initial=0) < 5 * np.sqrt(2 / count)
    z, r = field.noise(seed=1), np.cos(np.arange(field.operator.size))
    assert WORLD.allreduce(field.from_noise(z) @ r - z @ field.adjoint(r)) == pytest.approx(
        0, abs=1e-9
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 3], [3, 4]], "positive semidefinite"),
        ([[1e12, 2], [2, 1e-12]], "positive semidefinite"),
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        (np.eye(3), r"shape \(2, 2\)"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(matrix, message):
    space = dolfinx.fem.functionspace(l_shape(4), ("P", 1, (2,)))
    with pytest.raises(ValueError, match=message):
        MeshField(space, Exponential(length=0.5), components=matrix)

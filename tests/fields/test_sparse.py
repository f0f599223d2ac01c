"""Sparse conditioning, against dense kriging under the model."""

import logging
import pickle

import dolfinx
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import (
    AccuracyWarning,
    Exponential,
    Gaussian,
    Grid,
    GridField,
    Matern,
    MeshField,
    Nugget,
    PointField,
    Spherical,
    coupled,
)
from dnaspde.fields.kriging import global_mean, local, posterior
from tests.meshing import SELF, l_shape, points_of, unit_box, whole
from tests.oracle import dense_kriging, matern

pytestmark = pytest.mark.filterwarnings("error::dnaspde.AccuracyWarning")

RNG = np.random.default_rng(0)
PLACES, TARGETS = RNG.random((300, 2)), RNG.random((1100, 2))
LOGS = np.array([[*hole, depth] for hole in RNG.random((8, 2)) for depth in np.arange(40) / 40])
LAYOUTS = {
    "scattered": (PLACES, TARGETS),
    "corner": (PLACES / 4, TARGETS),
    "logs": (LOGS, Grid((11, 11, 9)).points.reshape(-1, 3)),
    "line": (PLACES[:60, :1], TARGETS[:, :1]),
}


def measured(covariance, points, noise=0.0):
    among = covariance(cdist(points, points)) + (noise**2 + 1e-10) * np.eye(len(points))
    return np.linalg.cholesky(among) @ np.random.default_rng(1).normal(size=len(points))


def exponential(r):
    return np.exp(-r / 0.3)


VALUES = measured(exponential, PLACES)


@pytest.fixture
def few_are_many(monkeypatch):
    monkeypatch.setattr(posterior, "MAX_DENSE", 100)


def assert_is_kriged(found_mean, found_variance, mean, variance):
    assert np.sqrt(np.mean((found_mean - mean) ** 2)) < 0.01
    assert np.abs(np.sqrt(found_variance) - np.sqrt(np.maximum(variance, 0))).max() < 0.01


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("nu", "noise", "trend"), [(0.5, 0, None), (1.5, 0.3, "linear")])
def test_the_mean_and_the_deviation_are_the_models(layout, nu, noise, trend):
    points, targets = LAYOUTS[layout]

    def covariance(r):
        return matern(r, nu, 0.3)

    values = measured(covariance, points, noise)
    field = PointField(targets, Matern(nu=nu, length=0.3))
    field = field.condition(points, values, noise, trend=trend, method="sparse")
    expected = dense_kriging(covariance, targets, points, values, noise, trend)
    assert_is_kriged(field.mean(), field.variance(), *expected)


def test_exact_and_noisy_values_repeats_a_nugget_and_a_covariate_meet():
    def covariance(r):
        return exponential(r) + 0.25 * matern(r, 1.5, 0.1) + 0.09 * (r == 0)

    points = np.vstack([TARGETS[:40], PLACES, PLACES[:10]])
    noise = np.where(np.arange(len(points)) < 200, 0, 0.5)
    values = measured(covariance, points, noise) + 3 * points[:, 0] ** 2
    model = Exponential(length=0.3) + Matern(nu=1.5, length=0.1, sigma=0.5) + Nugget(sigma=0.3)
    pair = (points[:, 0] ** 2, lambda x: x[0] ** 2)
    field = PointField(TARGETS, model)
    field = field.condition(points, values, noise, covariates=[pair], method="sparse")
    expected = dense_kriging(covariance, TARGETS, points, values, noise, "constant", [pair[1]])
    assert_is_kriged(field.mean(), field.variance(), *expected)
    assert np.allclose(field.samples(3, seed=1)[:, :40], values[:40], rtol=0, atol=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("components", [None, [[1, 0.6], [0.6, 2]]])
def test_it_is_a_linear_operator_that_the_ranks_and_the_order_do_not_change(components):
    def conditioned(mesh, order):
        element = ("Lagrange", 1, (2,)) if components else ("Lagrange", 1)
        model = Exponential(length=0.3) + Nugget(sigma=0.2)
        field = MeshField(dolfinx.fem.functionspace(mesh, element), model, components=components)
        points = np.vstack([[[0.5, 0.5]], 1.2 * PLACES[:59]])
        options = {"trend": "linear", "outside": "use", "component": components and 0}
        noise = 0.1 * (order % 2)
        return field.condition(points[order], VALUES[order], noise, method="sparse", **options)

    field = conditioned(unit_box("triangle", 8), np.arange(60))
    alone = conditioned(unit_box("triangle", 8, SELF), np.arange(60)[::-1])
    for get in (lambda each: each.sample(seed=3, index=2), lambda each: each.mean()):
        assert np.allclose(whole(field, get(field)), whole(alone, get(alone)), atol=1e-7)
    drawn = field.from_noise(field.noise(3, 2)) + field.dofs.unwrap("mean", field.mean())
    assert np.allclose(field.samples(4, seed=3)[2], drawn, atol=1e-7)
    z, r = field.noise(1), field.samples(1, seed=2)[0]
    products = field.comm.allreduce(np.array([r @ field.from_noise(z), z @ field.adjoint(r)]))
    assert products[0] == pytest.approx(products[1], rel=1e-6)


@pytest.mark.parallel
def test_on_a_mesh_the_variance_comes_from_nearby_observations(few_are_many, monkeypatch):
    field = MeshField(unit_box("triangle", 32), Exponential(length=0.3))
    field = field.condition(PLACES, VALUES, 0.2, trend="constant")
    assert field.conditioning_method == "sparse"
    expected = dense_kriging(exponential, points_of(field), PLACES, VALUES, 0.2, "constant")
    assert_is_kriged(whole(field, field.mean()), whole(field, field.variance()), *expected)

    monkeypatch.setattr(local, "NEIGHBOUR_COUNTS", [3])
    monkeypatch.setattr("dnaspde.core.variance.AFFORDABLE", 0)
    with pytest.warns(AccuracyWarning, match="Probes found"):
        field.variance()


def test_the_iteration_is_short_whatever_the_units(caplog):
    points, noise = 5e6 + 1e3 * PLACES, 1e-12 * RNG.choice([0, 0.1, 1], len(PLACES))
    model = Exponential(length=300, sigma=lambda x: 1e-12 * (1 + (x[0] - 5e6) / 100))
    with caplog.at_level(logging.DEBUG, "dnaspde"):
        PointField(points[:9] + 1, model).condition(points, 1e-12 * VALUES, noise, method="sparse")
    assert [each.args[0] < 20 for each in caplog.records if "iterations" in each.msg] == [True]


def test_a_spherical_model_gets_the_mean_of_all_observations_or_a_warning(monkeypatch):
    model = Spherical(length=0.4)

    def covariance(r):
        return model.correlation(r / 0.4)

    values, field = measured(covariance, PLACES), PointField(TARGETS[:200], model)
    mean, _ = dense_kriging(covariance, TARGETS[:200], PLACES, values)
    assert np.allclose(field.condition(PLACES, values, method="sparse").mean(), mean, atol=1e-6)
    monkeypatch.setattr(global_mean, "MAX_BESIDE_SPARSE", 100)
    with pytest.warns(AccuracyWarning, match="do not screen"):
        field.condition(PLACES, values, method="sparse")


def test_auto_takes_it_for_many_values_unless_a_method_was_named(few_are_many):
    def taken(field, count=150, **options):
        return field.condition(PLACES[:count], VALUES[:count], **options).conditioning_method

    mesh, model = unit_box("triangle", 6), Exponential(length=0.3)
    assert taken(PointField(TARGETS[:50], model), count=100) == "dense"
    assert taken(PointField(TARGETS[:50], model)) == "sparse"
    assert taken(PointField(TARGETS[:50], model), method="dense") == "dense"
    assert taken(GridField(Grid((7, 7)), model, tol=0.02)) == "sparse"
    assert taken(MeshField(mesh, model)) == "sparse"
    assert taken(MeshField(mesh, model, method="vecchia")) == "dense"
    assert taken(MeshField(mesh, model), noise=1.0, between_nodes="interpolate") == "dense"
    first = PointField(TARGETS[:50], model).condition(PLACES[200:], VALUES[200:])
    assert taken(first, count=1) == "sparse"


def test_exact_values_of_a_gaussian_model_are_left_to_the_dense_method(few_are_many):
    values = measured(lambda r: np.exp(-2 * r**2), PLACES)
    field = PointField(TARGETS[:50], Gaussian(length=0.5), method="embed")
    assert field.condition(PLACES, values).conditioning_method == "dense"
    with pytest.raises(ValueError, match="Give them some noise"):
        field.condition(PLACES, values, method="sparse")


@pytest.mark.parallel
def test_what_it_cannot_take_is_refused_with_the_cause():
    model = Matern(nu=1, length=0.3)
    square = MeshField(unit_box("triangle", 6), model)
    with pytest.warns(AccuracyWarning):
        solved = MeshField(l_shape(6), model, method="robin")
    for field, options, cause in [
        (solved, {}, "straight line"),
        (GridField(Grid((7, 7)), model, method="periodic", tol=0.2), {}, "periodic"),
        (square.karhunen_loeve(3), {}, "truncated"),
        (square, {"between_nodes": "interpolate"}, "between_nodes"),
    ]:
        with pytest.raises(ValueError, match=cause):
            field.condition([[0.1, 0.23]], [1], method="sparse", **options)
    with pytest.raises(ValueError, match=r"points\[2\] .* contradicts points\[0\]"):
        square.condition([[0.1, 0.2], [0.5, 0.2], [0.1, 0.2]], [1, 1, 2], method="sparse")


def test_an_outlier_is_named():
    values = np.where(np.arange(len(PLACES)) == 7, 30, VALUES)
    with pytest.warns(AccuracyWarning, match=r"points\[7\]"):
        PointField(TARGETS[:50], Exponential(length=0.3)).condition(PLACES, values, method="sparse")


def test_a_nugget_alone_and_a_single_value_are_taken():
    field = PointField(TARGETS[:5], Nugget(sigma=2)).condition(TARGETS[:1], [3], 2, method="sparse")
    assert np.allclose(field.mean(), [1.5, 0, 0, 0, 0])
    assert np.allclose(field.variance(), [2, 4, 4, 4, 4])


def test_the_precision_coupling_and_pickles_work_as_after_dense_conditioning(few_are_many):
    fine, coarse = (PointField(TARGETS[:count], Exponential(length=0.3)) for count in (80, 40))
    points, values = PLACES[:110], VALUES[:110]
    sparse, dense = (fine.condition(points, values, 0.1, method=each) for each in ("auto", "dense"))
    assert np.array_equal(pickle.loads(pickle.dumps(sparse)).sample(seed=1), sparse.sample(seed=1))
    with pytest.warns(AccuracyWarning, match='method="dense"'):
        assert sparse.log_density(dense.mean()) == pytest.approx(
            dense.log_density(dense.mean()), abs=0.1
        )
    on_fine, on_coarse = coupled(sparse, coarse.condition(points, values, 0.1)).sample(seed=1)
    alike = coupled(dense, coarse.condition(points, values, 0.1, method="dense")).sample(seed=1)
    assert np.array_equal(on_fine, alike[0]) and np.array_equal(on_coarse, alike[1])


def test_noisy_values_of_a_gaussian_model_do_not_blow_up():
    def covariance(r):
        return np.exp(-((r / 0.15) ** 2) / 2)

    values, grid = measured(covariance, PLACES, 0.05), Grid((25, 25))
    field = GridField(grid, Gaussian(length=0.15)).condition(PLACES, values, 0.05, method="sparse")
    mean, _ = dense_kriging(covariance, grid.points.reshape(-1, 2), PLACES, values, 0.05)
    assert np.abs(field.mean().ravel() - mean).max() < 0.02

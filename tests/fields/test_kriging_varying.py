"""Observations between the nodes where the mean, σ or the length varies."""

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.spatial.distance import cdist

from dnaspde import AccuracyWarning, Exponential, Matern, MeshField, Nugget, PointField
from tests.meshing import points_of, unit_box, whole

POINTS = np.array([(0.245, 0.515), (0.26, 0.53), (0.71, 0.22)])
VALUES = np.array([1.0, 0.6, -2.0])
NUGGET = 0.3


def mean(x):
    return 40 * x[0] ** 2 - 10 * x[1]


def sigma(x):
    return 0.3 + 3 * x[0]


def covariance(first, second):
    distances = cdist(first, second)
    scales = np.outer(sigma(first.T), sigma(second.T))
    return scales * np.exp(-distances / 0.3) + NUGGET**2 * (distances == 0)


def simple_kriging(targets):
    loads = covariance(POINTS, targets)
    weights = np.linalg.solve(covariance(POINTS, POINTS), loads)
    variance = sigma(targets.T) ** 2 + NUGGET**2 - (weights * loads).sum(axis=0)
    return mean(targets.T) + VALUES @ weights, variance


def kriged(field):
    return field.condition(POINTS, mean(POINTS.T) + VALUES)


@pytest.mark.parallel
@pytest.mark.parametrize("as_ufl", [False, True])
@pytest.mark.parametrize(
    ("cell", "element"), [("triangle", ("P", 1)), ("quadrilateral", ("DG", 0))]
)
def test_each_term_and_the_mean_are_taken_at_the_observation(cell, element, as_ufl):
    mesh = unit_box(cell, 10)
    x = ufl.SpatialCoordinate(mesh)
    model = Exponential(length=0.3, sigma=sigma(x) if as_ufl else sigma) + Nugget(sigma=NUGGET)
    space = dolfinx.fem.functionspace(mesh, element)
    options = {"mean": mean(x) if as_ufl else mean, "method": "vecchia", "tol": 2e-3}
    field = kriged(MeshField(space, model, **options))
    expected_mean, expected_variance = simple_kriging(points_of(field))
    assert np.allclose(whole(field, field.mean()), expected_mean, rtol=0, atol=0.02)
    assert np.allclose(whole(field, field.variance()), expected_variance, rtol=0.01)


def test_the_same_holds_on_points():
    points = np.random.default_rng(0).random((60, 2))
    model = Exponential(length=0.3, sigma=sigma) + Nugget(sigma=NUGGET)
    field = kriged(PointField(points, model, tol=2e-3, mean=mean))
    expected_mean, expected_variance = simple_kriging(points)
    assert np.allclose(field.mean(), expected_mean, rtol=0, atol=0.02)
    assert np.allclose(field.variance(), expected_variance, rtol=0.01)


@pytest.mark.parallel
def test_a_mean_that_has_changed_since_is_not_used():
    slope = [3.0]
    field = MeshField(
        unit_box("triangle", 4), Exponential(length=1), mean=lambda x: slope[0] * x[0]
    )
    slope[0] = 100.0
    field = field.condition(POINTS, 3 * POINTS[:, 0], between_nodes="model")
    assert np.allclose(whole(field, field.mean()), 3 * points_of(field)[:, 0])


@pytest.mark.parametrize(
    "function", [lambda x: 10 * x[0] / x[0].max(), lambda x: 10 * (x[0] - x[0].mean() + 0.5)]
)
def test_a_function_that_looks_at_all_its_points_keeps_its_meaning(function):
    field = MeshField(unit_box("triangle", 4), Exponential(length=1), mean=function)
    field = field.condition(POINTS, 10 * POINTS[:, 0], between_nodes="model")
    assert np.allclose(whole(field, field.mean()), 10 * points_of(field)[:, 0])


@pytest.mark.parallel
def test_an_observation_beside_a_barrier_has_its_own_cells_length():
    model = Matern(nu=1, length=lambda x: np.where(abs(x[0] - 0.6) < 0.1, 0.002, 0.4))
    field = MeshField(unit_box("triangle", 20), model)
    field = field.condition([(0.47, 0.52)], [2.0], between_nodes="model")
    found = whole(field, field.mean())
    x = points_of(field)
    assert found[np.abs(x - (0.45, 0.5)).max(axis=1).argmin()] == pytest.approx(2, abs=0.25)
    assert np.abs(found[x[:, 0] > 0.72]).max() < 0.01


def test_conditioning_again_keeps_what_was_asked_for():
    field = MeshField(unit_box("triangle", 8), Exponential(length=0.3), method="vecchia")
    once = field.condition(POINTS[:1], VALUES[:1], between_nodes="interpolate")
    twice = once.condition(POINTS[1:], VALUES[1:])
    together = field.condition(POINTS, VALUES, between_nodes="interpolate")
    assert np.allclose(twice.mean().x.array, together.mean().x.array)
    with pytest.raises(ValueError, match="all need the same"):
        once.condition(POINTS[1:], VALUES[1:], between_nodes="model")

    linear = field.condition([(0.25, 0.25), (0.75, 0.5), (0.5, 0.875)], VALUES, trend="linear")
    hardly_more = linear.condition([(0.5, 0.5)], [2], noise=1e4, trend="constant")
    assert np.allclose(hardly_more.mean().x.array, linear.mean().x.array, atol=1e-6)


def test_a_trend_belongs_to_the_component_that_was_observed():
    mesh = unit_box("triangle", 4)
    options = {"model": Exponential(length=0.3), "method": "vecchia"}
    vectors = MeshField(dolfinx.fem.functionspace(mesh, ("P", 1, (2,))), mean=(7, 0), **options)
    vectors = vectors.condition(POINTS, VALUES, trend="constant", component=1)
    scalars = MeshField(mesh, **options).condition(POINTS, VALUES, trend="constant")
    assert np.allclose(vectors.mean().x.array[::2], 7)
    assert np.allclose(vectors.mean().x.array[1::2], scalars.mean().x.array)


def test_observations_far_from_all_points_get_a_warning():
    field = PointField(np.add(POINTS, (500, 7000)), Exponential(length=0.3))
    with pytest.warns(AccuracyWarning, match="in the same order"):
        field.condition(np.add(POINTS, (7000, 500)), VALUES)

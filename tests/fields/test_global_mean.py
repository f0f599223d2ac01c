"""Kriging under models whose near values do not screen the far ones, against the dense system."""

import dolfinx
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import (
    AccuracyWarning,
    CovarianceFunction,
    Exponential,
    Grid,
    GridField,
    MeshField,
    Nugget,
    Spherical,
)
from tests.meshing import SELF, WORLD, remade, unit_box
from tests.oracle import dense_kriging

PLACES = np.array([(1.3, 2.2), (1.4, 2.6), (7.7, 3.1), (5.5, 8.4), (4.0, 6.0)])  # the last: a node


def spherical(r, length):
    return np.where(r < length, 1 - 1.5 * r / length + 0.5 * (r / length) ** 3, 0)


def square():
    return remade(unit_box("triangle", 10, SELF), lambda x: 10 * x, comm=WORLD)


def logs(covariance, dimension, count=6):
    rng = np.random.default_rng(0)
    heads = np.repeat(rng.uniform(0, 10, (count, dimension - 1)), 20, axis=0)
    points = np.column_stack([heads, np.tile(np.linspace(0.1, 9.9, 20), count)])
    factor = np.linalg.cholesky(covariance(cdist(points, points)))
    return points, factor @ rng.normal(size=len(points))


@pytest.mark.parametrize(
    ("model", "covariance"),
    [
        (Spherical(length=5), lambda r: spherical(r, 5)),
        (CovarianceFunction(lambda r: spherical(r, 1), length=4), lambda r: spherical(r, 4)),
    ],
)
def test_logs_in_three_dimensions_give_dense_kriging(model, covariance):
    field = GridField(Grid((9, 9, 9), 10), model, tol=2e-3)
    points, values = logs(covariance, 3)
    kriged = field.condition(points, values)
    mean, variance = dense_kriging(covariance, field.grid.points, points, values)
    assert np.allclose(kriged.mean().ravel(), mean, rtol=0, atol=1e-8)
    assert np.allclose(np.sqrt(kriged.variance().ravel()), np.sqrt(variance), rtol=0, atol=0.05)

    count = 500
    gaps = kriged.samples(count, seed=1).mean(axis=0).ravel() - mean
    assert (np.abs(gaps) < 5 * np.sqrt(variance / count)).all()


@pytest.mark.parallel
@pytest.mark.parametrize("trend", [None, "constant", "linear"])
def test_a_nested_model_with_a_trend_and_noise_in_two_steps(trend):
    def covariance(r):
        return spherical(r, 3) + 0.25 * np.exp(-r / 6) + 0.04 * (r == 0)

    model = Spherical(length=3) + Exponential(length=6, sigma=0.5) + Nugget(sigma=0.2)
    field = MeshField(square(), model, method="vecchia")
    points, values = logs(covariance, 2, count=3)
    first = field.condition(points[:25], values[:25], 0.1, trend=trend)
    kriged = first.condition(points[25:], values[25:], 0.1)
    mean, _ = dense_kriging(covariance, field.dofs.owned_points, points, values, 0.1, trend)
    assert np.allclose(field.dofs.unwrap("", kriged.mean()), mean, rtol=0, atol=1e-8)


@pytest.mark.parallel
def test_anisotropy_components_and_a_varying_mean_and_sigma():
    def sigma(x):
        return 1 + x[0] ** 2 / 50

    def prior_mean(x):
        return np.array([np.sin(x[0]), x[1] ** 2])

    coupling = np.array([[1, 1.4], [1.4, 4]])
    space = dolfinx.fem.functionspace(square(), ("P", 1, (2,)))
    model = Spherical(length=(6, 3), sigma=sigma)
    field = MeshField(space, model, mean=prior_mean, components=coupling)
    values = np.array([5.0, 6.0, 8.0, 72.0, 35.0])
    kriged = field.condition(PLACES, values, component=1)

    def covariance(a, b):
        return np.outer(sigma(a.T), sigma(b.T)) * spherical(cdist(a / (6, 3), b / (6, 3)), 1)

    nodes = field.dofs.owned_points
    weights = np.linalg.solve(4 * covariance(PLACES, PLACES), values - prior_mean(PLACES.T)[1])
    expected = prior_mean(nodes.T).T + np.outer(covariance(nodes, PLACES) @ weights, coupling[1])
    assert np.allclose(field.dofs.unwrap("", kriged.mean()), expected.ravel(), rtol=0, atol=1e-8)


def test_samples_pass_through_a_repeated_observation_on_a_node_with_a_nugget():
    field = GridField(Grid((11, 11), 10), Spherical(length=4) + Nugget(sigma=0.5))
    points = np.vstack([PLACES + 1e-12, PLACES])
    kriged = field.condition(points[4:], [0.7, 0.1, 0.2, -1, 0, 0.7])
    assert kriged.samples(3, seed=1)[:, 4, 6] == pytest.approx(0.7, abs=1e-8)


def test_a_periodic_field_keeps_a_periodic_mean():
    field = GridField(Grid((11, 11), 10), Spherical(length=4), method="periodic")
    mean = field.condition(PLACES, np.ones(5)).mean()
    assert mean[0].max() > 0.1
    assert np.allclose(mean[0], mean[-1])


def test_a_reduced_field_keeps_its_mean_among_its_modes():
    reduced = GridField(Grid((11, 11), 10), Spherical(length=4)).karhunen_loeve(8)
    mean = reduced.condition(PLACES, np.ones(5), 0.3).mean().ravel()
    modes = reduced.modes.reshape(8, -1).T
    assert mean.max() > 0.1
    assert np.allclose(modes @ np.linalg.lstsq(modes, mean, rcond=None)[0], mean)


@pytest.mark.parallel
def test_a_sum_with_a_solve_on_the_mesh_warns():
    model = Spherical(length=4) + Exponential(length=lambda x: 3 + 0.1 * x[0])
    field = MeshField(square(), model, tol=1)
    with pytest.warns(AccuracyWarning, match="kriging mean may be off"):
        field.condition(PLACES, np.ones(5))


def test_a_function_that_is_no_covariance_at_the_observations_warns():
    def triangle(r):  # positive definite on a line alone
        return np.maximum(1 - r, 0)

    field = GridField(Grid((5, 5), 10), CovarianceFunction(triangle, length=1), tol=1)
    points = Grid((12, 12), 11 / np.sqrt(2)).points + 0.1
    assert np.linalg.eigvalsh(triangle(cdist(points, points))).min() < 0
    with pytest.warns(AccuracyWarning, match="not positive definite at the observations"):
        field.condition(points, np.zeros(len(points)))

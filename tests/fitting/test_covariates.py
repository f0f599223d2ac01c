"""Covariates, trends in far apart units, and groups that are left out."""

import numpy as np
import pytest
from scipy import optimize

from dnaspde import Exponential, Nugget, fit
from tests.fitting.dense import exponential, kriging_errors, restricted, scattered, soundings

pytestmark = pytest.mark.filterwarnings("ignore:The data do not determine")

START = Exponential(length=1) + Nugget(sigma=1)
HELD = ["length", "sigma", "nugget", "angle_degrees"]


@pytest.mark.parametrize("trend", [None, "constant", "linear"])
def test_covariates_in_any_units_get_the_dense_optimum_and_coefficients(trend):
    points, values = scattered(1)
    plain = np.random.default_rng(2).normal((0, 50), size=(100, 2))
    values = values + plain @ (2, -1)
    units = np.array([1e-12, 1e9])
    result = fit(points, values, START, trend=trend, covariates=plain * units)
    count = len(result.trend_coefficients)
    design = np.column_stack([np.column_stack([np.ones(100), points])[:, :count], plain])

    def covariance(length, sigma, nugget):
        return sigma**2 * exponential(points, abs(length)) + nugget**2 * np.eye(100)

    def cost(parameters):
        return -restricted(covariance(*parameters), values, design)

    estimates = list(result.estimates.values())
    assert result.log_likelihood == pytest.approx(-cost(estimates), abs=1e-6)
    assert -optimize.minimize(cost, estimates, tol=0.01).fun < result.log_likelihood + 1e-3

    weighted = np.linalg.solve(covariance(*estimates), design)
    spread = np.linalg.inv(design.T @ weighted)
    found = [*result.trend_coefficients, *(result.covariate_coefficients * units)]
    assert found == pytest.approx(spread @ weighted.T @ values)
    assert result.covariate_errors * units == pytest.approx(np.sqrt(spread.diagonal()[count:]))
    error, _ = kriging_errors(covariance(*estimates), values, design, np.arange(100) == 7)
    assert result.residuals[7] == pytest.approx(error[0])


def test_a_linear_trend_and_the_lengths_hold_where_the_axes_have_far_apart_units():
    points, values = scattered(4)
    values = values + points @ (3, -2)
    units = np.array([1e-3, 1e7])
    start = Exponential(length=(1, 1)) + Nugget(sigma=1)
    plain, far = (
        fit(points * each, values, start, "angle_degrees", "linear") for each in (1, units)
    )
    assert far.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)
    assert far.estimates["length"] / units == pytest.approx(plain.estimates["length"], rel=0.02)
    assert far.trend_coefficients * (1, *units) == pytest.approx(plain.trend_coefficients, abs=0.01)


@pytest.mark.parametrize(("exact", "tolerance"), [(True, 1e-6), (False, 0.05)])
def test_a_groups_residuals_are_those_of_kriging_from_the_other_groups(exact, tolerance):
    points, values, covariance = soundings(5)
    order = np.random.default_rng(0).permutation(160)
    points, values, covariance = points[order], values[order], covariance[order][:, order]
    holes = np.array([f"B{k // 20}" for k in order])
    model = Exponential(length=(20, 20, 0.4)) + Nugget(sigma=0.1)
    depth = points[:, 2] ** 2
    result = fit(
        points, values, model, HELD, "constant", covariates=depth, groups=holes, exact=exact
    )
    design = np.column_stack([np.ones(160), depth])
    for hole in set(holes):
        errors, deviations = kriging_errors(covariance, values, design, holes == hole)
        assert result.group_residuals[holes == hole] == pytest.approx(errors, abs=tolerance)
        found = result.standardised_group_residuals[holes == hole]
        assert found == pytest.approx(errors / deviations, abs=2 * tolerance)


def test_what_the_other_values_cannot_predict_has_no_residual():
    points, values = scattered(6, 30)
    groups, is_odd = np.arange(30) // 10, np.arange(30) == 3
    result = fit(points, values, START, HELD, "constant", covariates=1.0 * is_odd, groups=groups)
    assert "the others do not determine the trend" in result.lines()["groups"]
    assert np.array_equal(np.isnan(result.residuals), is_odd)
    assert np.array_equal(np.isnan(result.group_residuals), groups == 0)
    assert "nan" not in str(result)

"""`fit`, against a likelihood that is written here from SciPy's distributions."""

import warnings

import numpy as np
import pytest
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist

from dnaspde import AccuracyWarning, Exponential, Gaussian, Matern, Nugget, Spherical, fit
from tests.oracle import dense_kriging, matern, trend_design

START = Matern(nu=0.5, length=1.0) + Nugget(sigma=0.1)


def synthetic(count, seed, nu=0.5, length=0.1, sigma=2.0, nugget=0.8, scaling=None):
    rng = np.random.default_rng(seed)
    points = rng.random((count, 2))
    scaled = points if scaling is None else points @ scaling
    r = cdist(scaled, scaled)
    covariance = sigma**2 * (np.exp(-r / length) if nu == 0.5 else matern(r, nu, length))
    covariance += (nugget**2 + 1e-10) * np.eye(count)
    return points, 5 + np.linalg.cholesky(covariance) @ rng.normal(size=count)


def log_likelihood(points, values, trend, nu, length, sigma, nugget):
    """That of orthonormal contrasts, which the trend does not enter."""
    covariance = sigma**2 * matern(cdist(points, points), nu, length) + nugget**2 * np.eye(
        len(points)
    )
    contrasts = linalg.null_space(trend_design(points, trend).T) if trend else np.eye(len(points))
    return stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts).logpdf(
        values @ contrasts
    )


@pytest.mark.parametrize("trend", [None, "constant", "linear"])
def test_the_optimum_its_curvature_and_its_residuals_are_the_dense_ones(trend):
    points, values = synthetic(120, 11, nu=1, length=0.2, nugget=0.5, sigma=1)
    values = values - 5 * (trend is None)
    result = fit(points, values, Matern(nu=1, length=50) + Nugget(sigma=9), ["nu"], trend)
    estimates = np.array([result.estimates[name] for name in ("length", "sigma", "nugget")])

    def cost(parameters):
        return -log_likelihood(points, values, trend, 1, *parameters)

    assert result.log_likelihood == pytest.approx(-cost(estimates), abs=1e-6)
    best = optimize.minimize(cost, estimates, method="Nelder-Mead", options={"maxfev": 60})
    assert -best.fun < result.log_likelihood + 1e-3

    steps = np.diag(1e-3 * estimates)
    hessian = [
        [
            sum(i * j * cost(estimates + i * a + j * b) for i in (1, -1) for j in (1, -1))
            for a in steps
        ]
        for b in steps
    ] / (4 * np.outer(steps.diagonal(), steps.diagonal()))
    errors = np.sqrt(np.linalg.inv(hessian).diagonal())
    assert list(result.standard_errors.values()) == pytest.approx(errors, rel=0.03)

    others = np.arange(120) != 7
    data = points[others], values[others]
    mean, variance = dense_kriging(result.model.covariance, points[[7]], *data, trend=trend)
    assert result.residuals[7] == pytest.approx(values[7] - mean[0])
    assert result.standardised_residuals[7] == pytest.approx(
        result.residuals[7] / variance[0] ** 0.5
    )


def test_units_and_a_far_origin_make_no_difference():
    points, values = synthetic(150, 2)
    plain = fit(points, values + points @ (3, -1), START, ["nu"], "linear")
    origin = np.array([4e5, 6e6])
    far = fit(1e3 * points + origin, 1e-9 * (values + points @ (3, -1)), START, ["nu"], "linear")
    expected = np.array(list(plain.estimates.values())) * (1e3, 1e-9, 1e-9)
    assert np.allclose(list(far.estimates.values()), expected, rtol=0.01, atol=0)
    assert np.allclose(1e12 * far.trend_coefficients[1:], plain.trend_coefficients[1:], atol=0.01)
    at_origin = far.trend_coefficients @ (1, *origin)
    assert 1e9 * at_origin == pytest.approx(plain.trend_coefficients[0], abs=0.01)


@pytest.mark.slow
def test_vecchias_approximation_finds_nearly_the_exact_optimum():
    points, values = synthetic(1200, 3, nugget=0.5)
    exact, near = (fit(points, values, START, ["nu"], "constant", exact=e) for e in (True, False))
    assert (exact.is_exact, near.is_exact) == (True, False)
    for name, error in exact.standard_errors.items():
        assert abs(near.estimates[name] - exact.estimates[name]) < 0.3 * error
        assert near.standard_errors[name] == pytest.approx(error, rel=0.2)
    assert np.abs(near.standardised_residuals - exact.standardised_residuals).mean() < 0.03


def test_anisotropy_and_smoothness_are_found_from_no_good_start():
    angle = np.radians(-55)
    scaling = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / (4, 1)
    points, values = synthetic(500, 4, nu=1.2, length=0.05, nugget=0.2, scaling=scaling)
    result = fit(points, values, Matern(nu=3, length=(1, 1)) + Nugget(sigma=1), trend="constant")
    truth = {"nu": 1.2, "length": (0.2, 0.05), "sigma": 2, "angle_degrees": -55, "nugget": 0.2}
    assert set(result.estimates) == set(truth)
    for name, value in truth.items():
        gaps = np.subtract(result.estimates[name], value) / result.standard_errors[name]
        assert np.abs(gaps).max() < 3


def test_what_is_fixed_stays():
    points, values = synthetic(150, 5)
    model = Spherical(length=0.3, sigma=1.5) + Gaussian(length=0.05) + Nugget(sigma=0.7)
    result = fit(points, values, model, ["0.sigma", "length", "nugget"], "constant")
    assert list(result.estimates) == ["1.sigma"]
    assert (result.model.terms[0], result.model.terms[2]) == (model.terms[0], model.terms[2])
    held = fit(points, values, START, ["nu", "length", "sigma", "nugget"], mean=5)
    expected = log_likelihood(points, values - 5, None, 0.5, 1, 1, 0.1)
    assert (held.model, held.log_likelihood) == (START, pytest.approx(expected))


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"length": 30, "sigma": 20, "nugget": 0.5}, "length: it may run past the site"),
        ({"nugget": 0}, "nugget: they do not tell it from 0"),
        ({"length": 1e-4}, "do not determine (length|sigma|nugget)"),
    ],
)
def test_what_the_data_do_not_determine_is_said(truth, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = fit(*synthetic(150, 8, **truth), START, ["nu"], "constant")
    assert result.undetermined
    with pytest.warns(AccuracyWarning, match=message):
        warnings.warn(" ".join(str(each.message) for each in caught), caught[0].category, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": np.ones(9)}, "do not vary"),
        ({"values": np.arange(8)}, r"values must have shape \(9,\)"),
        ({"values": [np.nan] * 9}, "must be finite"),
        ({"points": [0, 1, 2, 3, 1, 5, 6, 7, 8]}, r"points\[1\] and points\[4\] are one place"),
        ({"points": [0, 1, 2], "values": [0, 1, 0]}, "too few"),
        ({"fixed": ["lenght"]}, "Did you mean 'length'"),
        ({"covariates": np.ones((8, 2))}, r"covariates must have shape \(9, k\)"),
        ({"covariates": [np.nan] * 9}, "covariates must be finite"),
        ({"covariates": [0.1] * 9}, r"covariates\[:, 0\] is 0.1 everywhere"),
        ({"covariates": 1e9 * np.arange(9), "trend": "linear"}, "collinear with the linear trend"),
        ({"covariates": [(k**2, 1.8 * k**2 + 32) for k in range(9)]}, r"1\] is collinear with"),
        ({"covariates": np.eye(9)}, "too few"),
        ({"groups": "abc"}, r"groups must have shape \(9,\)"),
        ({"groups": ["B1"] * 9}, "one group"),
        ({"groups": [0, 1, np.nan] * 3}, r"groups\[2\] is nan"),
        ({"trend": "quadratic"}, "trend must be one of"),
        ({"model": Exponential(length=lambda x: x[0])}, "varies with position"),
    ],
)
def test_bad_input_is_refused(change, message):
    arguments = {"points": np.arange(9), "values": np.cos(np.arange(9)), "trend": "constant"}
    with pytest.raises(ValueError, match=message):
        fit(**arguments | {"model": Exponential(length=1)} | change)


@pytest.mark.parametrize(("noise", "fixed"), [(0.4, []), (0.0, ["nugget"])])
def test_the_optimum_is_the_dense_one_where_the_covariance_has_no_free_factor(noise, fixed):
    points, values = synthetic(120, 7, nugget=0.6)
    model = Matern(nu=0.5, length=1) + Nugget(sigma=0.5)
    result = fit(points, values, model, ["nu", *fixed], "constant", noise=noise)

    def cost(parameters):
        length, sigma, nugget = (*parameters, 0.5)[:3]
        nugget = np.hypot(nugget, noise)
        return -log_likelihood(points, values, "constant", 0.5, length, sigma, nugget)

    estimates = list(result.estimates.values())
    assert result.log_likelihood == pytest.approx(-cost(estimates), abs=1e-6)
    best = optimize.minimize(cost, estimates, method="Nelder-Mead", options={"maxfev": 60})
    assert -best.fun < result.log_likelihood + 1e-3

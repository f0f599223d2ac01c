"""Likelihoods with several peaks or flat directions: the optimum, and the intervals."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from dnaspde import AccuracyWarning, Exponential, Gaussian, Matern, Nugget, Spherical, fit
from dnaspde.fitting.fit import Search
from dnaspde.fitting.measurements import check_measurements
from tests.fitting.dense import (
    best_over_nuggets,
    draw,
    exponential,
    restricted,
    scattered,
    soundings,
    spherical,
)

pytestmark = pytest.mark.filterwarnings("ignore:The data do not determine")

ROUND = Exponential(length=1) + Nugget(sigma=1)
LOSS, WIDE_LOSS = stats.chi2.ppf(0.95, [1, 2]) / 2


@pytest.mark.parametrize(
    ("seed", "length", "angle"), [(9, (20, 20, 0.4), 0), (1, (20, 0.4), 0), (2, (40, 0.2), -3)]
)
def test_a_layered_fit_is_no_less_likely_than_the_truth(seed, length, angle):
    points, values, covariance = soundings(seed, length, angle)
    start = Exponential(length=(1,) * len(length)) + Nugget(sigma=1)
    result = fit(points, values, start, trend="constant")
    assert result.log_likelihood >= restricted(covariance, values, rescale=True)
    if len(length) == 2:
        low, high = result.intervals["angle_degrees"]
        assert angle - 3 < low < angle < high < angle + 3


def test_layers_that_a_round_model_misses_get_a_warning_with_the_gain():
    points, values, covariance = soundings(0)
    with pytest.warns(
        AccuracyWarning, match=r"lengths \(([12]\d\S*), \1, 0\.4\d*\) gains"
    ) as caught:
        result = fit(points, values, ROUND, trend="constant")
    assert result.model.terms[0].axis_count == 1
    gain = float(str(caught[-1].message).split("gains ")[1].split()[0])
    assert result.log_likelihood + gain >= restricted(covariance, values) - 0.05


@pytest.mark.slow
def test_layers_that_are_plainly_long_in_plan_are_tried_with_an_azimuth():
    points, values, covariance = soundings(0, (300, 3, 0.4), angle=30, holes=14)
    search = Search(check_measurements(points, values, "constant"), ROUND, [])
    trial = search.try_anisotropy()
    assert trial.is_better
    assert trial.search.log_likelihood >= restricted(covariance, values)
    assert trial.search.model.terms[0].angle_degrees == pytest.approx(30, abs=5)


def test_holes_in_a_round_field_get_none():
    points, values, _ = soundings(0, (0.4, 0.4), holes=4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(points, values, ROUND, trend="constant")
    assert not any("layered" in str(each.message) for each in caught)


@pytest.mark.parametrize("seed", [0, 7, 11])
def test_a_spherical_fit_finds_the_highest_peak_and_spans_the_likely_ones(seed):
    points, values = scattered(seed, correlation=spherical, length=0.4, nugget=0)
    result = fit(points, values, Spherical(length=1), trend="constant")
    lengths = np.geomspace(0.15, 3, 150)
    profile = np.array([restricted(spherical(points, a), values, rescale=True) for a in lengths])
    assert ((profile[1:-1] > profile[:-2]) & (profile[1:-1] > profile[2:])).sum() > 1
    assert result.log_likelihood > profile.max() - 1e-3
    likely = lengths[profile > result.log_likelihood - WIDE_LOSS]
    low, high = result.intervals["length"]
    assert (low, min(high, 3)) == pytest.approx((likely[0], likely[-1]), rel=0.04)


def test_an_interval_ends_where_the_profile_has_fallen_by_the_quantile():
    points, values = scattered(3, 120, length=0.08, nugget=0.6)
    result = fit(points, values, ROUND, trend="constant")
    for length in result.intervals["length"]:
        loss = result.log_likelihood - best_over_nuggets(exponential(points, length), values)
        assert loss == pytest.approx(LOSS, abs=0.1)

    def cost(logarithms, sigma):
        length, nugget = np.exp(logarithms)
        return -restricted(sigma**2 * exponential(points, length) + nugget**2 * np.eye(120), values)

    for sigma in result.intervals["sigma"]:
        found = optimize.minimize(cost, np.log([0.1, 0.5]), (sigma,), tol=1e-2)
        assert result.log_likelihood + found.fun == pytest.approx(LOSS, abs=0.1)


def test_an_interval_is_open_at_a_bound_and_keeps_the_likely_lengths():
    """A weak drift under a large nugget, for which the length runs to its bound."""
    points = np.array([[i, j] for i in range(10) for j in range(14)], float)
    values = 10 - 0.2 * points[:, 0] + np.random.default_rng(0).normal(size=140)
    result = fit(points, values, ROUND, trend="constant")
    low, high = result.intervals["length"]
    loss = result.log_likelihood - best_over_nuggets(exponential(points, low), values)
    assert loss == pytest.approx(LOSS, abs=0.1)
    assert high == result.intervals["sigma"][1] == np.inf
    assert set(result.undetermined) == {"length", "sigma"}
    assert result.record()["intervals"]["length"][1] is None


def test_a_flat_direction_spares_the_other_errors():
    """The holes are too far apart to tell anything of the horizontal lengths."""
    points, _, _ = soundings(0, holes=5)
    points *= 100, 100, 1
    values = draw(np.random.default_rng(1), exponential(points, 0.3) + 0.25 * np.eye(100))
    plain, stretched = (
        fit(points, values, Exponential(length=length) + Nugget(sigma=1), "angle_degrees")
        for length in (1, (1, 1, 1))
    )
    assert "length" in stretched.undetermined
    assert "sigma" not in stretched.undetermined
    error = plain.standard_errors["sigma"]
    assert stretched.standard_errors["sigma"] == pytest.approx(error, rel=0.25)


def test_dense_exact_values_of_a_gaussian_model_give_its_length():
    """Their covariance is singular but for the jitter, so the search must not lose digits."""
    rng = np.random.default_rng(0)
    points = rng.random((250, 2))
    covariance = np.exp(-(cdist(points, points) ** 2) / 0.08) + 1e-11 * np.eye(250)
    values = draw(rng, covariance)
    result = fit(points, values, Gaussian(length=1), trend="constant")
    assert result.log_likelihood > restricted(covariance, values) - 0.1
    assert abs(result.model.length - 0.2) < 3 * result.standard_errors["length"] < 0.01


@pytest.mark.slow
def test_spherical_intervals_cover_the_range():
    hits = 0
    for seed in range(32):
        points, values = scattered(seed, correlation=spherical, length=0.4, nugget=0)
        low, high = fit(points, values, Spherical(length=1), trend="constant").intervals["length"]
        hits += low < 0.4 < high
    assert hits >= 32 * 0.95 - 3 * np.sqrt(32 * 0.95 * 0.05)


@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
def test_an_interval_goes_on_where_a_faded_nugget_comes_back():
    """A very rough term can stand in for the nugget, so a walk from there finds none."""
    rng = np.random.default_rng(3)
    points = rng.uniform(0, 100, (280, 2))
    values = draw(rng, 0.25 * exponential(points, 10) + np.eye(280))
    result = fit(points, values, Matern(nu=1, length=3) + Nugget(sigma=1), trend="constant")
    assert result.estimates["nu"] < 0.1
    assert best_over_nuggets(exponential(points, 10), values) > result.log_likelihood - 1.9
    assert result.intervals["nu"][1] > 0.5


def test_holes_that_fan_out_are_tried_for_layers():
    rng = np.random.default_rng(0)
    turns = np.arange(6) * np.pi / 3
    directions = np.column_stack([np.cos(turns), np.sin(turns), -np.ones(6)])
    collars = np.pad(30 * rng.random((6, 2)), ((0, 0), (0, 1)))
    points = np.vstack([collars + 0.5 * k * directions for k in range(20)])
    values = draw(rng, exponential(points, (60, 60, 1.5)))
    with pytest.warns(AccuracyWarning, match="seem layered"):
        fit(points, values, Exponential(length=1), trend="constant")

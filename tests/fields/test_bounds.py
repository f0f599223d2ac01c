"""Conditioning on intervals, against rejection sampling."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from dnaspde import (
    AccuracyWarning,
    Exponential,
    Matern,
    MeshField,
    PointField,
    lognormal,
    with_marginal,
)
from dnaspde.fields import bounds
from tests.meshing import SELF, points_of, unit_box, whole

pytestmark = pytest.mark.filterwarnings("error")

POINTS = np.array([[0.0], [0.3], [0.6], [1.0]])
PLACES = np.array([[0.3], [0.4], [0.5], [0.9]])
LOWER, UPPER = np.array([0.5, -np.inf, -0.2, -1]), np.array([np.inf, 0.4, 0.9, -1])
MODEL = Exponential(length=0.5)


def by_rejection(noise):
    """The values at POINTS, given the last of PLACES and within the others' bounds."""
    everything = np.vstack([POINTS, PLACES])
    covariance = np.exp(-cdist(everything, everything) / 0.5) + np.diag([0] * 4 + [noise**2] * 4)
    gain = covariance[-1] / covariance[-1, -1]
    covariance -= np.outer(gain, covariance[-1])
    draws = np.random.default_rng(0).multivariate_normal(-gain, covariance, 400_000, method="eigh")
    return draws[((LOWER[:3] < draws[:, 4:7]) & (draws[:, 4:7] < UPPER[:3])).all(axis=1), :4]


@pytest.mark.parametrize(("method", "noise", "unit"), [("dense", 0, 1e-12), ("sparse", 0.3, 1e9)])
def test_the_samples_are_those_that_rejection_keeps(method, noise, unit):
    field = PointField(POINTS, Exponential(length=0.5, sigma=unit))
    field = field.condition_between(PLACES, unit * LOWER, unit * UPPER, unit * noise, method=method)
    found, expected = field.samples(3000, seed=1) / unit, by_rejection(noise)
    for power in (1, 2):
        errors = np.sqrt(sum(np.var(each**power, axis=0) / len(each) for each in (found, expected)))
        gaps = np.mean(found**power, axis=0) - np.mean(expected**power, axis=0)
        assert (np.abs(gaps) < 4 * errors).all()
    assert noise or (found[:, 1] > 0.5).all()
    assert np.allclose(field.sample(seed=1, index=2500) / unit, found[2500], atol=1e-7)


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_with_a_trend_and_an_earlier_value_one_interval_is_a_truncated_normal(method):
    field = PointField(POINTS, MODEL).condition([0, 1], [10, 12], trend="constant", method=method)
    mean, deviation = field.mean()[1], np.sqrt(field.variance()[1])
    values = field.condition_between([0.3], 12, np.inf).samples(2000, seed=1)[:, 1]
    law = stats.truncnorm((12 - mean) / deviation, np.inf, mean, deviation)
    assert stats.kstest(values, law.cdf).pvalue > 1e-3


def test_an_unknown_mean_may_be_far_from_0():
    def samples(level):
        field = PointField(POINTS, MODEL)
        return field.condition_between(
            PLACES, level + LOWER, level + UPPER, trend="constant"
        ).samples(3, 1)

    assert np.allclose(samples(1e6) - 1e6, samples(0), atol=1e-6)


def test_an_interval_far_in_a_tail_keeps_its_digits():
    values = PointField(POINTS, MODEL).condition_between([0], 12, np.inf).samples(500, seed=1)[:, 0]
    assert stats.kstest(values, stats.truncnorm(12, np.inf).cdf).pvalue > 1e-3


def test_facies_zeros_and_detection_limits_are_honoured():
    field = PointField(POINTS, MODEL, mean=lambda x: x[0])
    facies = with_marginal(field, stats.binom(2, 0.4)).condition_between(
        POINTS[:3], [0, 2, 1], [0, 2, 1]
    )
    assert (facies.samples(50, seed=1)[:, :3] == [0, 2, 1]).all()
    grades = with_marginal(field, [0, 0, 0, 1, 2, 5]).condition_between(POINTS[:2], [0, 2], [0, 2])
    assert np.allclose(grades.samples(50, seed=1)[:, :2], [0, 2])
    below = lognormal(field, 10, 5).condition_between(POINTS[:1], 0, 4).samples(500, seed=1)[:, 0]
    law = stats.lognorm(np.sqrt(np.log(1.25)), scale=10 / np.sqrt(1.25))
    assert stats.kstest(below, lambda x: law.cdf(x) / law.cdf(4)).pvalue > 1e-3


@pytest.mark.parallel
def test_the_ranks_do_not_change_a_sample():
    def sample(mesh):
        field = MeshField(mesh, Matern(nu=1, length=0.3))
        bounded = field.condition_between([(0, 0), (0.3, 0.4), (0.35, 0.4)], 1, [1.2, 3, np.inf])
        assert np.allclose(points_of(field)[0], 0)
        return whole(field, bounded.sample(seed=2, index=5))

    shared = sample(unit_box("triangle", 6))
    assert np.allclose(shared, sample(unit_box("triangle", 6, SELF)), atol=1e-6)
    assert 1 < shared[0] < 1.2


def test_a_chain_that_does_not_mix_warns(monkeypatch):
    monkeypatch.setattr(bounds, "MAX_SWEEPS", 50)
    field = PointField(POINTS, Matern(nu=2.5, length=1))
    with pytest.warns(AccuracyWarning, match="do not mix"):
        field.condition_between(np.linspace(0.1, 0.2, 6), 0, np.inf)


def test_equal_bounds_alone_are_plain_values():
    field = PointField(POINTS, MODEL)
    fields = field.condition_between([0.4], 1, 1), field.condition([0.4], [1])
    assert np.array_equal(*(each.sample(seed=1) for each in fields))


@pytest.mark.parametrize(
    ("points", "lower", "upper", "message"),
    [
        ([0.1, 0.2], [0, 2], 1, r"from 2 to 1, at points\[1\]"),
        ([0.1], np.inf, np.inf, "No value lies"),
        ([0.1], np.nan, 1, "Use inf"),
        ([0.1], [0, 0], 1, "shape"),
        ([0.1, 0.1], [0, -np.inf], [np.inf, 1], "Make them one"),
    ],
)
def test_bad_bounds_are_refused(points, lower, upper, message):
    with pytest.raises(ValueError, match=message):
        PointField(POINTS, MODEL).condition_between(points, lower, upper)

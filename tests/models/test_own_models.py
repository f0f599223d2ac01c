"""A user's subclass of `Model`: its parameters, its fields and its fit."""

import dataclasses
import math
import pickle
import warnings

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from dnaspde import (
    AccuracyWarning,
    Exponential,
    Gaussian,
    Matern,
    Model,
    Nugget,
    PointField,
    Spherical,
    fit,
)

POINTS = np.random.default_rng(0).random((150, 2))
DISTANCES = cdist(POINTS, POINTS)


class Stable(Model):
    alpha: float = 1.0
    parameter_bounds = {"alpha": (0.0, 2.0)}

    def correlation(self, r):
        return np.exp(-(r**self.alpha))


def stable(alpha, length, sigma):
    return sigma**2 * np.exp(-((DISTANCES / length) ** alpha))


VALUES = np.linalg.cholesky(stable(1.4, 0.2, 2)) @ np.random.default_rng(1).normal(size=150)


def likelihood(alpha, length, sigma):
    return stats.multivariate_normal(cov=stable(alpha, length, sigma)).logpdf(VALUES)


@pytest.fixture(scope="module")
def best():
    return optimize.minimize(lambda p: -likelihood(*p), [1.4, 0.2, 2], method="Nelder-Mead")


def reparametrised(bounds, to_alpha):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Other(Model):
        p: float
        parameter_bounds = {"p": bounds}

        def correlation(self, r):
            return np.exp(-(r ** to_alpha(self.p)))

    return Other


def test_it_is_a_frozen_dataclass_without_the_decorator():
    model = Stable(length=0.2, alpha=1.5)
    assert repr(model) == "Stable(alpha=1.5, length=0.2, sigma=1.0)"
    assert pickle.loads(pickle.dumps(model)) == model != Stable(length=0.2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.alpha = 1
    with pytest.raises(TypeError, match="Did you mean 'alpha'"):
        Stable(length=1, alfa=1)
    with pytest.raises(ValueError, match=r"alpha must be from 0 to 2, not 2\.5"):
        Stable(length=1, alpha=2.5)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"beta": (0, 1)}, "names 'beta'"),
        ({"length": (0, 1)}, "names 'length'"),
        ({"alpha": (2, 0)}, "two rising numbers"),
        ({"alpha": (0, None)}, "two rising numbers"),
        ({"alpha": 2}, "two rising numbers"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        type("Bad", (Stable,), {"parameter_bounds": bounds})(length=1)


def test_a_field_has_its_covariance():
    field = PointField(POINTS, Stable(length=0.2, alpha=1.4, sigma=2) + Nugget(sigma=0.5))
    found = np.array([field.apply_covariance(unit) for unit in np.eye(150)])
    assert np.abs(found - stable(1.4, 0.2, 2) - 0.25 * np.eye(150)).max() < field.tol * 4.25


@pytest.mark.parametrize("start", [0.0, 0.3, 2.0])
def test_fit_finds_its_parameter_and_that_error(best, start):
    result = fit(POINTS, VALUES, Stable(length=1, alpha=start))
    assert result.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert result.model.alpha == result.estimates["alpha"] == pytest.approx(best.x[0], abs=0.02)

    steps = 1e-3 * np.diag(best.x)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    differences = [
        [sum(-s * t * likelihood(*(best.x + s * a + t * b)) for s, t in signs) for b in steps]
        for a in steps
    ]
    errors = np.sqrt(np.linalg.inv(differences).diagonal()) * 2 * steps.diagonal()
    assert result.standard_errors["alpha"] == pytest.approx(errors[0], rel=0.05)
    low, high = result.intervals["alpha"]
    assert 0 < low < result.model.alpha < high < 2


@pytest.mark.parametrize(
    ("bounds", "start", "to_alpha"),
    [
        ((5, math.inf), 5.0, lambda p: 2 * (p - 5) / (p - 4)),
        ((-math.inf, -1), -3.0, lambda p: -2 / p),
        ((-math.inf, math.inf), -1.0, lambda p: 1 + math.tanh(p)),
    ],
)
def test_a_bound_may_be_infinite(best, bounds, start, to_alpha):
    result = fit(POINTS, VALUES, reparametrised(bounds, to_alpha)(length=1, p=start))
    assert to_alpha(result.model.p) == pytest.approx(best.x[0], abs=0.02)
    low, high = result.intervals["p"]
    assert bounds[0] < low < result.model.p < high < bounds[1]


def test_it_can_be_held_in_a_sum_and_inherits_bounds():
    class Damped(Matern):
        rate: float = 0.5
        parameter_bounds = {"rate": (0, 1)}

        def correlation(self, r):
            return super().correlation(r) * np.exp(-self.rate * r**2)

        mixture = None

    assert list(Damped(nu=1, length=1).declared_bounds()) == ["nu", "rate"]
    model = Stable(length=1, alpha=1.5) + Exponential(length=0.01, sigma=0.1)
    result = fit(POINTS, VALUES, model, fixed=["0.alpha", "1.length", "1.sigma"])
    assert result.model.terms[0].alpha == 1.5
    assert list(result.estimates) == ["0.length", "0.sigma"]


def test_a_parameter_without_bounds_is_not_held_in_silence():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Undeclared(Model):
        alpha: float = 1.4
        correlation = Stable.correlation

    with pytest.warns(AccuracyWarning, match="alpha is held at its given value"):
        fit(POINTS, VALUES, Undeclared(length=1))
    with warnings.catch_warnings(action="error"):
        assert fit(POINTS, VALUES, Undeclared(length=1), fixed=["alpha"]).model.alpha == 1.4


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (lambda self, r: np.exp(-(r**self.alpha)), "must be 1 at r = 0, not 0.367"),
        (lambda self, r: (1 + r) ** (-1 / self.alpha), "fails for an array .* division by zero"),
        (lambda self, r: 4 * np.exp(-r), "must be 1 at r = 0, not 4"),
        (lambda self, r: math.exp(-r), "fails for an array"),
        (lambda self, r: 1.0, "one value for each distance"),
        (lambda self, r: np.sin(r) / r, r"is nan at r = 0\."),
        (lambda self, r: (1 - r) ** 2.5 * (r < 1), r"is nan at r = 1\."),
    ],
)
def test_a_correlation_that_is_unfit_is_refused(correlation, message):
    model = type("Bad", (Stable,), {"correlation": correlation})(length=0.2, alpha=0)
    for use in (lambda: PointField(POINTS, model), lambda: fit(POINTS, VALUES, model, "alpha")):
        with pytest.raises(ValueError, match=message):
            use()


@pytest.mark.parametrize("parent", [Exponential, Gaussian, Spherical])
def test_a_correlation_that_its_parents_other_forms_contradict_is_refused(parent):
    kind = type("Child", (parent,), {"correlation": lambda self, r: np.exp(-(r**1.8))})
    with pytest.raises(ValueError, match="Subclass Model"):
        PointField(POINTS, kind(length=0.3))


def test_wide_bounds_do_not_keep_a_parameter_from_small_values(best):
    model = reparametrised((0, 1e6), lambda p: 2 * p / (1 + p))(length=1, p=1)
    found = fit(POINTS, VALUES, model).model.p
    assert 2 * found / (1 + found) == pytest.approx(best.x[0], abs=0.02)


def test_a_parameter_that_ends_on_a_bound_says_so():
    with pytest.warns(AccuracyWarning, match="towards its bound, 1"):
        fit(POINTS, VALUES, reparametrised((0, 1), lambda p: p)(length=1, p=0.5))

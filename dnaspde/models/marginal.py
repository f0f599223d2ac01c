"""The distribution of a field's single values, as a rising function of a standard normal score."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from dnaspde.core.arguments import Array, check_finite_array, warn
from dnaspde.core.operators.base import in_batches

# The function is tabulated at these scores. At the last, a tail's probability is about 1e-300.
MAX_SCORE = 37.0
NEAR_SCORES = np.linspace(-12, 12, 9601)
FAR_SCORES = np.linspace(12, MAX_SCORE, 501)[1:]
TABLE_SCORES = np.concatenate([-FAR_SCORES[::-1], NEAR_SCORES, FAR_SCORES])
MAX_INVERTED_SCORE = 6.0  # beyond, SciPy's discrete distributions may lose a tail's digits
MAX_MOMENT_ERROR = 0.01
MOMENT_NODES = np.linspace(-10, 10, 201)  # of the trapezoidal rule under a normal density
MAX_JUMPS = (
    200  # a discrete distribution with more likely ones is integrated as a continuous one is
)
MOMENT_NAMES = {1: "mean", 2: "variance"}
ENTRIES_AT_ONCE = 2**16


class Marginal(ABC):
    """Y = F⁻¹(Φ(z)) for a distribution function F."""

    is_discrete = False

    @abstractmethod
    def values(self, scores: Array) -> Array:
        """Return Y for scores z in an array of any shape."""

    @abstractmethod
    def scores(self, values: Array) -> tuple[Array, Array]:
        """Return the least and the greatest z that give each value.

        They are equal where Y has a density, or cannot have the value.
        """

    @cached_property
    def table(self) -> Array:
        """Y at TABLE_SCORES. A tail that F⁻¹ has no digits for is cut off."""
        with warnings.catch_warnings(action="ignore"):
            values = self.values(TABLE_SCORES)
        lower, upper = np.split(np.where(np.isfinite(values), values, np.nan), [len(values) // 2])
        return np.concatenate([np.fmin.accumulate(lower[::-1])[::-1], np.fmax.accumulate(upper)])

    def require_moments(self, order: int) -> None:  # noqa: B027  (most have all)
        """Raise ValueError if Y has no mean, or with `order` 2 no variance."""

    def warn_of_lost_tail(self, order: int) -> None:  # noqa: B027  (most lose none)
        """Warn if `moments` misses some of the mean, or with `order` 2 of the variance."""

    def moments(self, means: Array, deviations: Array) -> tuple[Array, Array]:
        """Return Y's mean and variance, for normal scores with each of these flat pairs."""
        results = np.empty((2, len(means)))
        for batch in in_batches(range(len(means)), ENTRIES_AT_ONCE // len(MOMENT_NODES)):
            own = slice(batch.start, batch.stop)
            values, weights = self._outcomes(means[own, np.newaxis], deviations[own, np.newaxis])
            results[0, own] = np.sum(weights * values, axis=1)
            results[1, own] = np.sum(weights * (values - results[0, own, np.newaxis]) ** 2, axis=1)
        return results[0], results[1]

    def _outcomes(self, means: Array, deviations: Array) -> tuple[Array, Array]:
        """Values and their probabilities, with a row for each entry of these columns."""
        weights = np.exp(-(MOMENT_NODES**2) / 2)
        values = np.interp(means + deviations * MOMENT_NODES, TABLE_SCORES, self.table)
        return values, weights / weights.sum()


class Distribution(Marginal):
    """One of SciPy's, of the older kind with `ppf` or of the newer with `icdf`."""

    def __init__(self, distribution: Any) -> None:  # noqa: ANN401  (SciPy's have no common base)
        self._distribution = distribution
        is_older = hasattr(distribution, "ppf")
        self._names = (
            ("sf", "ppf", "isf", "var") if is_older else ("ccdf", "icdf", "iccdf", "variance")
        )
        kinds = type(getattr(distribution, "dist", distribution)).__mro__
        self.is_discrete = any("discrete" in kind.__name__.lower() for kind in kinds)
        try:
            ends = np.array([self.values(np.array(score)) for score in (-5.0, 5.0)])
        except TypeError as error:
            raise ValueError(f"The distribution needs its parameters: {error}") from error
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(
                f"{self} must be one distribution, with valid parameters and some spread."
            )
        self._is_unbounded_count = self.is_discrete and distribution.support()[1] == np.inf

    def __str__(self) -> str:
        given = self._distribution
        if not hasattr(given, "dist"):
            return getattr(given, "name", None) or str(given)
        arguments = [*map(str, given.args), *(f"{k}={v}" for k, v in given.kwds.items())]
        return f"{given.dist.name}({', '.join(arguments)})"

    def _function(self, number: int) -> Any:  # noqa: ANN401  (one of `_names`)
        return getattr(self._distribution, self._names[number])

    def values(self, scores: Array) -> Array:
        """Each tail comes from its own probability, which has the digits."""
        is_upper = scores > 0
        tails = scipy.special.ndtr(-np.minimum(np.abs(scores), MAX_SCORE))
        if not np.ndim(scores):
            return np.asarray(self._function(2 if is_upper else 1)(tails), float)
        values = np.empty(scores.shape)
        values[~is_upper] = self._function(1)(tails[~is_upper])
        is_far = (scores > MAX_INVERTED_SCORE) & self._is_unbounded_count
        values[is_upper & ~is_far] = self._function(2)(tails[is_upper & ~is_far])
        if is_far.any():
            values[is_far] = self._search_upper_tail(tails[is_far])
        return values

    def _search_upper_tail(self, tails: Array) -> Array:
        """The least whole values that have no more than these probabilities above them."""
        above = self._function(0)
        low = np.full(len(tails), self._function(2)(scipy.special.ndtr(-MAX_INVERTED_SCORE)) - 1.0)
        widths = np.ones(len(tails))
        while (is_short := (above(low + widths) > tails) & (widths < 2**52)).any():
            widths[is_short] *= 2
        while (widths > 1).any():
            widths = np.maximum(widths / 2, 1)
            low += widths * (above(low + widths) > tails)
        return low + 1

    def scores(self, values: Array) -> tuple[Array, Array]:
        below, above = self._distribution.cdf(values), self._function(0)(values)
        mass = np.zeros(len(values))
        if self.is_discrete:
            mass[np.isfinite(values)] = self._distribution.pmf(values[np.isfinite(values)])
        return _score(below - mass, above + mass), _score(below, above)

    def _moment(self, order: int) -> float:
        return float(self._distribution.mean() if order == 1 else self._function(3)())

    def require_moments(self, order: int) -> None:
        if not np.isfinite(self._moment(order)):
            raise ValueError(f"{self} has no {MOMENT_NAMES[order]}.")

    def warn_of_lost_tail(self, order: int) -> None:
        expected = self._moment(order)
        found = self.moments(np.zeros(1), np.ones(1))[order - 1][0]
        scale = abs(expected) + np.ptp(self.values(np.array([-1.0, 1.0]))) ** order
        if abs(found - expected) > MAX_MOMENT_ERROR * scale:
            warn(
                f"{self} has so heavy a tail that some of its {MOMENT_NAMES[order]} is lost: "
                f"{expected:.4g} comes out as {found:.4g}."
            )

    @cached_property
    def _jumps(self) -> tuple[Array, Array] | None:
        """A discrete distribution's values, and the scores between them, if they are few."""
        atoms = np.unique(self.table)
        likely = np.unique(self.table[np.abs(TABLE_SCORES) < MAX_INVERTED_SCORE])
        if not self.is_discrete or len(likely) > MAX_JUMPS:
            return None
        return atoms, self.scores(atoms[:-1])[1]

    def _outcomes(self, means: Array, deviations: Array) -> tuple[Array, Array]:
        if self._jumps is None:
            return super()._outcomes(means, deviations)
        atoms, thresholds = self._jumps
        below = scipy.special.ndtr((thresholds - means) / np.maximum(deviations, 1e-100))
        return atoms, np.diff(below, prepend=0, append=1)


def _score(below: Array, above: Array) -> Array:
    """From the probabilities on both sides, of which the smaller has the digits."""
    smaller = np.maximum(np.minimum(below, above), 0)
    return np.asarray(np.where(below < above, 1, -1) * scipy.special.ndtri(smaller))


class Histogram(Marginal):
    """That of some values. The k-th of n, from 0, has the score of the probability (k + 1/2)/n.

    Between those scores it is linear, and beyond them constant. So it never leaves their range.
    """

    def __init__(self, values: object) -> None:
        self._values = np.sort(check_finite_array("distribution", values), axis=None)
        if len(self._values) < 2 or self._values[0] == self._values[-1]:
            raise ValueError("A histogram needs at least two different values.")
        self._scores = scipy.special.ndtri((np.arange(len(self._values)) + 0.5) / len(self._values))

    def __str__(self) -> str:
        return f"the histogram of {len(self._values)} values"

    def values(self, scores: Array) -> Array:
        return np.interp(scores, self._scores, self._values)

    def scores(self, values: Array) -> tuple[Array, Array]:
        """A value that occurs once has one score, also if it is the least or the greatest."""
        firsts, lasts = (np.searchsorted(self._values, values, side) for side in ("left", "right"))
        between = np.interp(values, self._values, self._scores, -np.inf, np.inf)
        is_repeated = lasts - firsts > 1
        ends = np.concatenate([[-np.inf], self._scores[1:-1], [np.inf]])
        least, greatest = (ends[np.clip(each, 0, len(ends) - 1)] for each in (firsts, lasts - 1))
        return np.where(is_repeated, least, between), np.where(is_repeated, greatest, between)


def check_marginal(distribution: object) -> Marginal:
    """Return the marginal of a SciPy distribution, or of an array of values."""
    if hasattr(distribution, "ppf") or hasattr(distribution, "icdf"):
        return Distribution(distribution)
    if isinstance(distribution, str) or not np.ndim(distribution):  # type: ignore[arg-type]
        raise ValueError(
            "distribution must be one of SciPy's, such as scipy.stats.weibull_min(8), or an array "
            f"of values, not {distribution!r:.60}."
        )
    return Histogram(distribution)

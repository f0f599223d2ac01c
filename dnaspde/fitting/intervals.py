"""How well the data determine each entry: its standard error, and its 95% interval.

The interval holds the entries at which the profile likelihood, which is the greatest over all
other entries, is within 1.92 of the optimum's (Venzon and Moolgavkar 1988). The curvature gives
the first guess at each end, and the end itself where the error is small.

That 1.92 is half the quantile of χ² with one degree of freedom. Where the optimum has been picked
from many that are alike, chance lifts it further. Then two degrees are counted, and it is 3:

- among the ripples of a model with a range;
- among the angles at which the readings of some holes line up, or a streak joins them;
- among the azimuths of a model that may be round.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fitting.descent import Cost, Point, descend, newton_step
from dnaspde.fitting.parameters import ANGLE, Parameters
from dnaspde.fitting.search import (
    MAX_RESTARTS,
    ROUGH_GAIN,
    along_profile,
    close_search,
    in_standard_form,
    rippled_lengths,
    vague_planes,
)

QUANTILE = 1.959964  # of the normal distribution, for a 95% interval
WIDE_QUANTILE = 2.447747  # the root of that of χ² with two degrees of freedom
BEYOND_RANGE = np.array(
    [2.0, 3.0]
)  # lengths, at which the correlation of a model with a range is 0

# These are empirical choices. Errors and steps are in the units of `Parameters.units`.
FLAT_CURVATURE = 1e-2  # below it, a direction's standard error is above 10, and counts as infinite
SMALL_ERROR = 0.06  # below it, the likelihood is taken as quadratic over the interval
FIRST_STEP = 0.7
MAX_STEPS = 16
PROFILE_GAIN = 0.02  # that the other entries may still promise at a point of a profile
ROOT_TOLERANCE = 0.05
NEAR_QUANTILE = 0.45  # from so near, an end is found on a parabola
MAX_BEND = 0.25  # the change of that parabola's slope over half a step, relative to the slope
MIN_BRACKET = 0.01
MIN_SHARE = 0.25  # of a gap, by which a step narrows it
HIGHER_GAIN = 0.02  # over the optimum, for which a point of a profile starts the search again
OTHER_RIDGE_GAIN = 0.07  # in the root, by which another ridge must lie within an interval
ROUND_SIZES = 4
MIN_PRESSURE = 0.3  # the cost's slope, by which a length at its bound holds back another entry
MAX_LOG_ERROR = 1.0  # beyond it, an interval's ends are a factor of 50 apart
MAX_ANGLE_ERROR = math.radians(30)
AT_BOUND = 0.01


class Uncertainty(NamedTuple):
    """The optimum, the entries' errors, and the ends of their intervals, infinite where open."""

    optimum: Point
    errors: Array
    lows: Array
    highs: Array


class _HigherPeak(Exception):
    def __init__(self, point: Point) -> None:
        self.point = point


def uncertainty(cost: Cost, likely: list[Point]) -> Uncertainty:
    """Profile the likelihood, given its optimum and then other likely points.

    If a profile leads to a higher peak, that becomes the optimum.
    """
    for _ in range(MAX_RESTARTS):
        try:
            return _Profiles(cost, likely, HIGHER_GAIN).uncertainty()
        except _HigherPeak as higher:
            peak = descend(cost, cost.measured(higher.point), ROUGH_GAIN)
            likely = [*close_search(cost, [peak]), *likely]
    return _Profiles(cost, likely, math.inf).uncertainty()


class _Profiles:
    """Walks along the profiles, and keeps the points that they pass for each other."""

    def __init__(self, cost: Cost, likely: list[Point], tolerated_gain: float) -> None:
        self._cost = cost
        self._best = likely[0]
        self._known = list(likely)
        self._tolerated_gain = tolerated_gain
        self._units = cost.parameters.units(self._best.vector)
        self._errors = _standard_errors(cost.parameters, self._best, self._units)
        self._vague_planes = vague_planes(cost, self._best)
        is_single = len(likely) == 1 and not rippled_lengths(cost.parameters)
        is_plain = is_single and np.isfinite(self._errors).all()
        self._is_quadratic = is_plain & (self._errors < SMALL_ERROR * self._units)

    def uncertainty(self) -> Uncertainty:
        parameters = self._cost.parameters
        terms = parameters.model(self._best.vector).terms
        has_ripples = any(
            not terms[parameters.free[index].term].correlation(BEYOND_RANGE).any()
            for index in rippled_lengths(parameters)
        )
        has_many_peaks = has_ripples or bool(self._vague_planes)
        is_wide = has_many_peaks | (parameters.mask(ANGLE) & parameters.scales.is_layered)
        self._try_round_shapes()
        quantiles = np.where(is_wide, WIDE_QUANTILE, QUANTILE)
        ends = np.array([self._interval(k, quantile) for k, quantile in enumerate(quantiles)])
        lows, highs = ends.reshape(-1, 2).T
        for longer, shorter, angle in parameters.planes():
            may_be_round = lows[longer] < highs[shorter]
            for index in (longer, shorter, angle):
                if may_be_round and not is_wide[index]:
                    lows[index], highs[index] = self._interval(index, WIDE_QUANTILE)
        errors = self._errors.copy()
        if np.isinf(errors).any():  # the others' were found with those held
            errors[np.isinf(highs)] = np.inf
        return Uncertainty(self._best, errors, lows, highs)

    def _try_round_shapes(self) -> None:
        """Beside a streak, a round model may be likely on a peak of its own."""
        scales = self._cost.parameters.scales
        sizes = np.linspace(math.log(scales.finest), math.log(scales.diameter), ROUND_SIZES)
        for (longer, shorter, _), size in itertools.product(self._vague_planes, sizes):
            vector = self._best.vector.copy()
            vector[[longer, shorter]] = size
            point = descend(self._cost, self._cost.point(vector), PROFILE_GAIN, [longer, shorter])
            self._remember(point)

    def _root(self, cost: float) -> float:
        """The root of twice the loss, which grows as the number of errors if all is quadratic."""
        return math.sqrt(2 * max(cost - self._best.cost, 0))

    def _interval(self, index: int, quantile: float) -> tuple[float, float]:
        if self._is_quadratic[index]:
            centre, margin = self._best.vector[index], quantile * self._errors[index]
            return centre - margin, centre + margin
        likely = self._likely(index, quantile)
        entries = np.array([each.vector[index] for each in likely])
        roots = np.array([self._root(each.cost) for each in likely])
        # Each walk starts from the point that promises to lead furthest.
        margins = min(self._errors[index], self._units[index]) * np.sqrt(quantile**2 - roots**2)
        low = self._last_end(likely[(entries - margins).argmin()], index, -1, quantile)
        high = self._last_end(likely[(entries + margins).argmax()], index, 1, quantile)
        return min(low, entries.min()), max(high, entries.max())

    def _last_end(self, inside: Point, index: int, sign: int, quantile: float) -> float:
        """A walk keeps to one ridge. Where that ends, it goes on along any other that is likely."""
        end = self._end(inside, index, sign, quantile)
        for _ in range(MAX_RESTARTS):
            if math.isinf(end):
                break
            starts = map(self._cost.point, self._other_ridges(index, end))
            others = [descend(self._cost, each, PROFILE_GAIN, index) for each in starts]
            other = min(others, key=lambda each: each.cost, default=None)
            if other is None or self._root(other.cost) > quantile - OTHER_RIDGE_GAIN:
                break
            self._remember(other)
            end = self._end(other, index, sign, quantile)
        return end

    def _other_ridges(self, index: int, entry: float) -> Iterator[Array]:
        """Vectors with this entry, in which a faded term is back, or a vague shape is round."""
        parameters = self._cost.parameters
        scales = parameters.scales
        vector = self._best.vector.copy()
        vector[index] = entry
        is_free = np.arange(len(vector)) != index
        is_sigma = parameters.mask("sigma")
        if (is_sigma & (self._errors > MAX_LOG_ERROR)).any() and is_sigma.sum() > 1:
            size = math.log(scales.finest * scales.diameter) / 2
            even = np.where(is_sigma & is_free, math.log(scales.deviation / is_sigma.sum()), vector)
            is_vague = parameters.mask("length") & is_free & (self._errors > MAX_LOG_ERROR)
            yield np.where(is_vague, size, even)
        for *lengths, _ in self._vague_planes:
            round_in_plan = vector.copy()
            round_in_plan[lengths] = entry if index in lengths else vector[lengths].min()
            yield round_in_plan

    def _remember(self, point: Point) -> None:
        if point.cost < self._best.cost - self._tolerated_gain:
            raise _HigherPeak(point)
        self._known.append(in_standard_form(self._cost, point))

    def _likely(self, index: int, quantile: float) -> list[Point]:
        """The known points within an interval, with this entry within 90° if it is an angle."""
        likely = [each for each in self._known if self._root(each.cost) < quantile]
        if self._cost.parameters.free[index].attribute != ANGLE:
            return likely
        half_turn = math.pi * np.eye(len(self._units))[index]
        turns = [round((each.vector - self._best.vector)[index] / math.pi) for each in likely]
        return [p._replace(vector=p.vector - k * half_turn) for p, k in zip(likely, turns)]

    def _end(self, inside: Point, index: int, sign: int, quantile: float) -> float:
        """Step outwards until a point is too unlikely. Then narrow the gap between the two."""
        unit = self._units[index]
        limit = self._cost.parameters.bounds[int(sign > 0), index]
        if math.isinf(limit):  # so it is an angle
            limit = self._best.vector[index] + sign * math.pi / 2
        inner_root = self._root(inside.cost)
        reach = FIRST_STEP * unit
        step = min(max(quantile - inner_root, NEAR_QUANTILE) * self._errors[index], reach)
        outside, outer_root = None, math.inf
        for _ in range(MAX_STEPS):
            inner = inside.vector[index]
            if sign * inner >= sign * limit:
                return sign * math.inf
            step = min(step, abs(limit - inner))
            entry = limit if step == abs(limit - inner) else inner + sign * step
            point = along_profile(self._cost, inside, index, entry, PROFILE_GAIN)
            self._remember(point)
            root, rate = self._on_profile(point, index)
            rise = root - inner_root
            rest = _distance_to_end(quantile - root, sign * rate, rise, step)
            if rest is not None:
                is_open = self._is_held_back(point, index, sign)
                return sign * math.inf if is_open else entry + sign * rest
            if root < quantile:
                inside, inner_root = point, root
            else:
                outside, outer_root = point, root
            if outside is None:
                reach *= 2
                wanted = quantile + ROOT_TOLERANCE - root
                step = min(wanted * step / rise, reach) if rise > 0 else reach
                continue
            gap = abs(outside.vector[index] - inside.vector[index])
            share = (quantile - inner_root) / (outer_root - inner_root)
            if gap < MIN_BRACKET * unit or outer_root - inner_root < ROOT_TOLERANCE:
                end = inside.vector[index] + sign * share * gap
                return sign * math.inf if self._is_held_back(outside, index, sign) else end
            step = gap * min(max(share, MIN_SHARE), 1 - MIN_SHARE)
        return sign * math.inf if outside is None else outside.vector[index]

    def _on_profile(self, point: Point, index: int) -> tuple[float, float]:
        """The profile's root and its slope, as a Newton step from a point near it predicts them."""
        step, gain = newton_step(self._cost, point, index)
        root = self._root(point.cost - min(gain, PROFILE_GAIN))
        slope = point.gradient[index] + point.hessian[index] @ step
        return root, slope / root if root else 0.0

    def _is_held_back(self, point: Point, index: int, sign: int) -> bool:
        """Whether an upper end is owed to the search's bound on a length, and not to the data."""
        parameters = self._cost.parameters
        parameter = parameters.free[index]
        if sign < 0 or parameter.attribute not in ("length", "sigma"):
            return False
        is_own = np.array([each.term == parameter.term for each in parameters.free])
        is_stopped = is_own & parameters.mask("length") & (point.vector >= parameters.bounds[1])
        is_stopped[index] = False
        return bool(((self._best.gradient - point.gradient)[is_stopped] > MIN_PRESSURE).any())


def _distance_to_end(shortfall: float, rate: float, rise: float, step: float) -> float | None:
    """How much further the root takes to gain `shortfall`, or None if that cannot be told.

    It has the slope `rate`, and gained `rise` over the last step.
    """
    if abs(shortfall) > min(NEAR_QUANTILE, rise / 2) or abs(rate - rise / step) >= MAX_BEND * rate:
        return None
    curvature = 2 * (rate - rise / step) / step
    return shortfall / (rate + curvature * shortfall / rate / 2)


def _standard_errors(parameters: Parameters, best: Point, units: Array) -> Array:
    """Entries at a bound or along a flat direction have none, and are held for the others'."""
    hessian = best.hessian * np.outer(units, units)
    is_kept = np.abs(best.vector - parameters.bounds).min(axis=0) > AT_BOUND
    errors = np.full(len(units), np.inf)
    while is_kept.any():
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(is_kept, is_kept)])
        if curvatures[0] > FLAT_CURVATURE:
            errors[is_kept] = np.sqrt(axes**2 @ (1 / curvatures))
            break
        is_kept[np.flatnonzero(is_kept)[np.abs(axes[:, 0]).argmax()]] = False
    return errors * units


def undetermined(parameters: Parameters, found: Uncertainty) -> dict[str, str]:
    """Return the cause for each parameter that the data do not determine."""
    scales = parameters.scales
    causes = {}
    rows = zip(found.optimum.vector, found.lows, found.highs, found.errors, parameters.bounds.T)
    for each, (entry, low, high, error, bounds) in zip(parameters.free, rows):
        is_bounded = np.isfinite(each.limits).all()
        spread = error if is_bounded else (high - low) / (2 * QUANTILE)
        is_vague = spread > (MAX_ANGLE_ERROR if each.attribute == ANGLE else MAX_LOG_ERROR)
        is_at_bound = np.abs(entry - bounds).min() < AT_BOUND
        is_short = entry <= math.log(scales.finest)
        if each.attribute == "length" and not is_short and high > math.log(scales.diameter):
            cause = f"it may run past the site, which is {scales.diameter:.3g} across"
        elif not (is_vague or is_at_bound):
            continue
        elif each.attribute == "length" and is_short:
            cause = f"it is below the usual distance between the points, {scales.finest:.3g}"
        elif each.attribute == "sigma" and low < math.log(scales.deviation) - 2 * QUANTILE:
            cause = "they do not tell it from 0"
        elif each.attribute == "sigma" and math.isinf(high):
            cause = "it grows with the length. Hold one of the two fixed"
        elif is_at_bound and is_bounded:
            cause = f"they press it towards its bound, {each.limits[int(entry > 0)]:g}"
        else:
            cause = "very different values are about as likely. Hold it fixed"
        causes[each.name] = cause
    return causes

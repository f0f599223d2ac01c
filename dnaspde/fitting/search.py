"""Finding the peaks of the likelihood, and among them the highest.

A quick likelihood, on some of the blocks, is searched widely. Its peaks are then followed on the
whole one.
"""

import math
from collections.abc import Iterator

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fitting.correlations import SMOOTH_MODELS
from dnaspde.fitting.descent import Cost, Point, definite, descend, newton_step, settle
from dnaspde.fitting.layout import Layout
from dnaspde.fitting.parameters import ANGLE, Parameters
from dnaspde.fitting.starts import TRIAL_RATIO, starts

# All of these are empirical choices. Gains and losses are in the log-likelihood.
ROUGH_GAIN = 0.01  # that is left on a peak while it is one of several
FINAL_GAIN = 1e-5
APPROXIMATE_GAIN = 1e-3  # in its place, for an approximate likelihood
RIVAL_LOSS = 4.0  # a peak that is lower than the highest by more is dropped
SAME_PEAK = 0.3  # the greatest difference between its vectors, in their units
TRIAL_ANGLES = 6
TRIAL_STEPS = (-2, -1, 1, 2, 4, 7)  # in a logarithm, which is flat where a term has vanished
FLAT_CURVATURE = 1.0
MAX_RESTARTS = 4
RIPPLE_STEP = 0.04  # in the logarithm of a length
RIPPLE_REACH = (1.0, 2.0)  # times the spacing and the diameter, between which ripples lie
RIPPLE_LOSS = 12.0  # at which their scan ends
SCAN_GAIN = 0.05  # that the other parameters may still have at a step of a scan
MAX_RIPPLES = 4  # that are climbed
MAX_RATIO_ERROR = (
    0.3  # in the logarithm of two lengths' ratio, up to which their azimuth has one peak
)
AZIMUTHS = 12


def wide_search(cost: Cost, layout: Layout) -> list[Point]:
    """Return the peaks that are reached from the data's starts, the highest first."""
    peaks = [descend(cost, cost.point(vector), ROUGH_GAIN) for vector in starts(cost, layout)]
    peaks = _rivals(cost, peaks)
    everything = np.ones(len(cost.parameters.free), bool)
    for _ in range(MAX_RESTARTS):
        if not (higher := _beyond(cost, peaks[0], everything)):
            break
        peaks = _rivals(cost, [higher, *peaks])
    return peaks


def close_search(cost: Cost, peaks: list[Point]) -> list[Point]:
    """Climb these points of `cost`. Return the optimum with its Hessian, and then likely points."""
    if len(peaks) > 1:
        peaks = _rivals(cost, [descend(cost, each, ROUGH_GAIN) for each in peaks])
    best, *others = peaks
    tolerance = FINAL_GAIN if len(cost.likelihood.blocks) == 1 else APPROXIMATE_GAIN
    best = settle(cost, best, tolerance)
    for _ in range(MAX_RESTARTS):
        units = cost.parameters.units(best.vector)
        found = [_beyond(cost, best, best.hessian.diagonal() * units**2 < FLAT_CURVATURE)]
        for index in rippled_lengths(cost.parameters):
            found += _ripples(cost, best, index)
        for plane in vague_planes(cost, best):
            found += _azimuths(cost, best, plane)
        others += filter(None, found)
        rival = min(others, key=lambda each: each.cost, default=best)
        if rival.cost > best.cost - ROUGH_GAIN:
            break
        others.append(best)
        best = settle(cost, rival, tolerance)
    best = _without_vanishing_terms(cost, best)
    others = [in_standard_form(cost, each) for each in others if each.cost < best.cost + RIVAL_LOSS]
    return [in_standard_form(cost, best), *sorted(others, key=lambda each: each.cost)]


def rippled_lengths(parameters: Parameters) -> list[int]:
    """Return the entries in which the likelihood may have many peaks.

    A spherical model's has one wherever the range passes many of the distances between the points
    (Mardia and Watkins 1989). Of a user's model nothing is known.
    """
    terms = parameters.model(parameters.start).terms
    return [
        index
        for index, each in enumerate(parameters.free)
        if each.attribute == "length" and type(terms[each.term]) not in SMOOTH_MODELS
    ]


def vague_planes(cost: Cost, best: Point) -> list[tuple[int, int, int]]:
    """Return the horizontal lengths, with their azimuth, that holes leave in doubt.

    The likelihood then has a peak wherever a long and narrow shape joins holes that are alike.
    """
    parameters = cost.parameters
    if not parameters.scales.is_layered or cost.likelihood.data.points.shape[1] < 3:
        return []
    covariance = np.linalg.inv(definite(best.hessian, parameters.units(best.vector)))
    return [
        (i, j, angle)
        for i, j, angle in parameters.planes()
        if covariance[i, i] + covariance[j, j] - 2 * covariance[i, j] > MAX_RATIO_ERROR**2
    ]


def _azimuths(cost: Cost, best: Point, plane: tuple[int, int, int]) -> list[Point]:
    """The profile of an azimuth all around, each point from a moderate shape."""
    *lengths, angle = plane
    vector = best.vector.copy()
    size = min(vector[lengths].mean(), math.log(cost.parameters.scales.diameter))
    vector[lengths] = size + math.log(TRIAL_RATIO) * np.array([0.5, -0.5])
    hessian = cost.point(vector).hessian
    turns = np.outer(np.arange(1, AZIMUTHS) * math.pi / AZIMUTHS, np.eye(len(vector))[angle])
    return [descend(cost, cost.point(vector + turn, hessian), SCAN_GAIN, angle) for turn in turns]


def in_standard_form(cost: Cost, point: Point) -> Point:
    """Return the same model's point, with its axes in the order that is reported."""
    vector, order = cost.parameters.standard_form(point.vector)
    hessian = point.hessian[np.ix_(order, order)]
    return point._replace(vector=vector, gradient=point.gradient[order], hessian=hessian)


def distinct(cost: Cost, points: list[Point]) -> list[Point]:
    """Return the first of each set of points that lie together."""
    kept: list[Point] = []
    for point in points:
        units = cost.parameters.units(point.vector)
        if all((np.abs(point.vector - each.vector) > SAME_PEAK * units).any() for each in kept):
            kept.append(point)
    return kept


def _rivals(cost: Cost, peaks: list[Point]) -> list[Point]:
    """Those that are distinct and nearly the highest, from the highest down."""
    peaks = sorted((in_standard_form(cost, each) for each in peaks), key=lambda each: each.cost)
    return distinct(cost, [each for each in peaks if each.cost <= peaks[0].cost + RIVAL_LOSS])


def _beyond(cost: Cost, peak: Point, is_tried: Array) -> Point | None:
    """A higher peak, if a long step along one of some entries leaves a plateau or a lesser one."""
    turns = np.arange(1, TRIAL_ANGLES) * math.pi / TRIAL_ANGLES
    trials = [
        cost.at_best_scale(peak.vector + step * axis)
        for parameter, axis, tried in zip(cost.parameters.free, np.eye(len(is_tried)), is_tried)
        for step in (turns if parameter.attribute == ANGLE else TRIAL_STEPS)
        if tried
    ]
    value, vector = min(trials, key=lambda each: each[0], default=(math.inf, peak.vector))
    if value >= peak.cost - ROUGH_GAIN:
        return None
    return descend(cost, cost.point(vector), ROUGH_GAIN)


def _ripples(cost: Cost, peak: Point, index: int) -> list[Point]:
    """The profile of a length in small steps, with its highest peaks climbed."""
    profile = [*reversed(list(_walk(cost, peak, index, -1))), peak, *_walk(cost, peak, index, 1)]
    costs = np.array([each.cost - newton_step(cost, each, index)[1] for each in profile])
    around = np.pad(costs, 1, constant_values=np.inf)
    is_peak = (costs < around[:-2]) & (costs <= around[2:]) & (costs < costs.min() + RIVAL_LOSS)
    tops = [k for k in np.argsort(costs) if is_peak[k] and profile[k] is not peak]
    climbed = [descend(cost, cost.measured(profile[k]), ROUGH_GAIN / 2) for k in tops[:MAX_RIPPLES]]
    return [*profile, *climbed]


def _walk(cost: Cost, point: Point, index: int, sign: int) -> Iterator[Point]:
    scales = cost.parameters.scales
    shortest, longest = np.log(np.multiply(RIPPLE_REACH, (scales.finest, scales.diameter)))
    entry = np.clip(point.vector[index], shortest, longest)
    least = point.cost
    while shortest <= (entry := entry + sign * RIPPLE_STEP) <= longest:
        point = along_profile(cost, point, index, entry, SCAN_GAIN)
        if point.cost > least + RIPPLE_LOSS:
            return
        least = min(least, point.cost)
        yield point


def along_profile(cost: Cost, point: Point, index: int, entry: float, tolerance: float) -> Point:
    """Move one entry, and the others to where they are then most likely."""
    move = entry - point.vector[index]
    # The others go first to where this gradient, which the Hessian predicts, would be 0.
    expected = point._replace(gradient=point.gradient + move * point.hessian[index])
    vector = point.vector + newton_step(cost, expected, index)[0]
    vector[index] = entry
    return descend(cost, cost.point(vector, point.hessian), tolerance, index)


def _without_vanishing_terms(cost: Cost, best: Point) -> Point:
    """A σ whose optimum is 0 nears it ever more slowly, so it is put at its bound."""
    is_fading = cost.parameters.mask("sigma") & (best.hessian.diagonal() < FLAT_CURVATURE)
    for index in np.flatnonzero(is_fading & (best.vector > cost.parameters.bounds[0])):
        vector = best.vector.copy()
        vector[index] = cost.parameters.bounds[0, index]
        if cost.value(vector) <= best.cost:
            best = cost.point(vector)
    return best

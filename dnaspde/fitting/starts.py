"""Where the search begins: shapes that the data suggest, each at its most likely size."""

import math
from collections.abc import Iterator

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fitting.descent import Cost
from dnaspde.fitting.layout import Layout
from dnaspde.fitting.parameters import ANGLE, Parameters
from dnaspde.fitting.variograms import Pairs
from dnaspde.models.axes import rotated_axes
from dnaspde.models.model import Model, entries_of

# These are empirical choices.
TRIAL_LENGTHS = 7  # from the points' spacing to the site's diameter
TRIAL_NUGGETS = (0.03, 0.3, 1.0)  # over the other terms' σ
TRIAL_FACTORS = (0.5, 1.0, 2.0, 4.0)  # on the lengths that the data suggest
TRIAL_AZIMUTHS = (0, 45, 90, 135)
TRIAL_RATIO = 3.0  # of the first two lengths, at those azimuths
LAYER_COUNT = 3
LAYER_REACH = 2.0  # a trial layer's length, over the distance between the points along it
MAX_STARTS = 6


def starts(cost: Cost, layout: Layout) -> list[Array]:
    """Return vectors to search from, the most likely first."""
    parameters = cost.parameters
    given = parameters.start
    is_length = parameters.mask("length")
    # At a limit the likelihood is flat in the entry, so the middle of the range is tried as well.
    is_bounded = np.array([np.isfinite(each.limits).all() for each in parameters.free], bool)
    is_at_limit = (given == parameters.bounds).any(axis=0) & ~(is_length | parameters.mask("sigma"))
    middle = np.where(
        is_bounded | is_at_limit, np.nan_to_num(parameters.bounds).mean(axis=0), given
    )

    sizes = np.linspace(math.log(layout.spacing), math.log(layout.diameter), TRIAL_LENGTHS)
    shifts = sizes - given[is_length].max() if is_length.any() else np.zeros(1)
    found = []
    for shape in [given] if (middle == given).all() else [given, middle]:
        found += _scan(cost, shape, shifts, TRIAL_NUGGETS)
    for lengths, angles in _geometries(cost, layout):
        shape = _with_geometry(parameters, middle, lengths, angles)
        shifts = np.log(TRIAL_FACTORS) if is_length.any() else np.zeros(1)
        found += _scan(cost, shape, shifts, TRIAL_NUGGETS[1:2])
    found.sort(key=lambda each: each[0])
    vectors = [vector for _, vector in found[:MAX_STARTS]]
    return vectors if found and found[0][0] < cost.value(given) else [given, *vectors]


def _scan(
    cost: Cost, shape: Array, shifts: Array, nuggets: tuple[float, ...]
) -> list[tuple[float, Array]]:
    """Multiply all lengths by each factor, and return the peaks' costs and vectors."""
    parameters = cost.parameters
    is_nugget = np.array([each.name == "nugget" for each in parameters.free], bool)
    level = np.where(parameters.mask("sigma"), math.log(parameters.scales.deviation), shape)
    trials = []
    for shift in shifts:
        vector = level + shift * parameters.mask("length")
        shares = nuggets if is_nugget.any() else [1.0]
        scaled = [cost.at_best_scale(vector + is_nugget * math.log(each)) for each in shares]
        trials.append(min(scaled, key=lambda each: each[0]))
    costs = np.array([np.inf, *(value for value, _ in trials), np.inf])
    is_peak = (costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:])
    return [trials[index] for index in np.flatnonzero(is_peak)]


def _geometries(cost: Cost, layout: Layout) -> Iterator[tuple[Array, Array]]:
    """Lengths and angles in degrees, for the first anisotropic term that has any to fit."""
    parameters = cost.parameters
    terms = parameters.model(parameters.start).terms
    free = [each for each in parameters.free if each.attribute in ("length", ANGLE)]
    free = [each for each in free if terms[each.term].axis_count > 1]
    if not free:
        return
    term = terms[free[0].term]
    data = cost.likelihood.data
    dimension = data.points.shape[1]
    pairs = Pairs(data.points, data.detrended, layout)
    given = np.array(entries_of(term.angle_degrees), float)
    can_turn = any(each.attribute == ANGLE and each.term == free[0].term for each in free)
    can_tilt = can_turn and (dimension, len(given)) in ((2, 1), (3, 3))

    frames = [given]
    if can_turn and given.any():
        frames.append(np.zeros(len(given)))
    if can_tilt and layout.normal is not None:
        frames.append(_angles_of(layout.normal))
    for angles in frames:
        axes = _axes(term, angles, dimension)
        yield pairs.lengths(axes), angles
        yield layout.spacings(axes), angles

    if can_tilt:
        thickness = layout.spacing
        if layout.normal is not None:
            thickness = pairs.lengths(layout.normal[np.newaxis])[0]
        for normal in pairs.layer_normals(thickness, LAYER_COUNT):
            reach = LAYER_REACH * max(1 / np.linalg.norm(layout.evening, -2), 2 * thickness)
            yield np.append(np.full(dimension - 1, reach), thickness), _angles_of(normal)
    if can_turn:
        for azimuth in TRIAL_AZIMUTHS:
            angles = np.pad([float(azimuth)], (0, len(given) - 1))
            lengths = pairs.lengths(_axes(term, angles, dimension))
            lengths[:2] = math.sqrt(lengths[0] * lengths[1]) * TRIAL_RATIO ** np.array([0.5, -0.5])
            yield lengths, angles


def _axes(term: Model, angles: Array, dimension: int) -> Array:
    if term.direction is None:
        return rotated_axes(angles, dimension)
    rows = term.anisotropy_transform(dimension)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _angles_of(normal: Array) -> Array:
    """Those that turn the last axis onto a normal."""
    x, y, *rest = normal if normal[-1] >= 0 else -normal
    if not rest:
        return np.degrees([math.atan2(-x, y)])
    return np.degrees([0, math.atan2(x, rest[0]), math.atan2(-y, math.hypot(x, rest[0]))])


def _with_geometry(parameters: Parameters, vector: Array, lengths: Array, angles: Array) -> Array:
    """Give every term that shape. The terms keep the ratios of their sizes."""
    terms = parameters.model(vector).terms
    sizes = {
        each.term: np.log(np.array(terms[each.term].length)).mean()
        for each in parameters.free
        if each.attribute == "length"
    }
    vector = vector.copy()
    for index, each in enumerate(parameters.free):
        if each.attribute == ANGLE and each.entry < len(angles):
            vector[index] = math.radians(angles[each.entry])
        elif each.attribute == "length":
            is_round = terms[each.term].axis_count == 1
            own = np.log(lengths).mean() if is_round else math.log(lengths[each.entry])
            vector[index] = own + sizes[each.term] - max(sizes.values())
    return vector

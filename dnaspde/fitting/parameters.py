"""A model's free parameters as a vector, whose entries have no bounds and no units."""

import dataclasses
import inspect
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array, suggestion
from dnaspde.models.axes import rotated_axes
from dnaspde.models.classical import Nugget
from dnaspde.models.model import SHARED_PARAMETERS, Model, Sum, entries_of

ANGLE = "angle_degrees"
SLOPE_STEP = 1e-5

# How far the search may go. These are wide, so a parameter that ends there is not determined.
NU_RANGE = (0.05, 10.0)
SIGMA_RANGE = (1e-5, 1e4)  # times the values' standard deviation
MIN_LENGTH = 0.02  # times the finest spacing of the points
MAX_LENGTH = 100  # times the site's diameter
# For a model's own parameters, as entries.
MAX_LOGIT = 9.0  # between two bounds, from the middle and from the given value
MAX_LOG_CHANGE = 14.0  # otherwise, from the given value

POSITIVE = (0.0, math.inf)
UNBOUNDED = (-math.inf, math.inf)


class Scales(NamedTuple):
    """The sizes that the data have.

    Attributes:
        finest: The usual distance between the points, in the direction in which it is least.
        diameter: That of the site.
        deviation: That of the values about their trend.
        is_layered: Whether the points lie in holes or in a thin layer.
    """

    finest: float
    diameter: float
    deviation: float
    is_layered: bool


class Parameter(NamedTuple):
    """One entry of the vector.

    Attributes:
        name: What the user calls it. The entries of several lengths or angles share a name.
        term: The index of its term.
        attribute: Its name in that term.
        entry: Its place among that attribute's entries.
        limits: The least and the greatest value that it can have.
        span: The number of that attribute's entries, from `entry` on, that share its value.
    """

    name: str
    term: int
    attribute: str
    entry: int
    limits: tuple[float, float] = POSITIVE
    span: int = 1

    def to_entry(self, value: float) -> float:
        """Convert its value to its entry in a vector, which is infinite at a limit."""
        low, high = self.limits
        if self.limits == UNBOUNDED:
            return math.radians(value) if self.attribute == ANGLE else math.asinh(value)
        above, below = (gap if gap < math.inf else 1.0 for gap in (value - low, high - value))
        return (
            math.log(above / below) if above and below else math.copysign(math.inf, above - below)
        )

    def to_value(self, entry: float) -> float:
        """Convert a vector's entry to its value."""
        low, high = self.limits
        if self.attribute == ANGLE:
            return math.degrees(entry)
        with np.errstate(over="ignore"):  # the end of an interval may be infinite
            if self.limits == UNBOUNDED:
                return float(np.sinh(entry))
            if math.isinf(high - low):
                return float(low + np.exp(entry) if high == math.inf else high - np.exp(-entry))
        return min(low + (high - low) * float(scipy.special.expit(entry)), high)

    def slope(self, entry: float) -> float:
        """Return the derivative of `to_value`."""
        return (self.to_value(entry + SLOPE_STEP) - self.to_value(entry - SLOPE_STEP)) / (
            2 * SLOPE_STEP
        )


class Parameters:
    """Converts between models of one form and vectors.

    Args:
        model: Gives the form, the parameters that are held, and the first vector.
        fixed: The names of those that are held.
        scales: For the bounds.
        dimension: That of the points.
        is_round_in_plan: Whether a term's first two lengths are one, so that it has no angle.

    Attributes:
        free: What each entry of a vector is.
        start: The model's own vector, within the bounds.
        bounds: The least and the greatest vector.
        frees_every_sigma: Whether the vector can multiply the model by a factor.
        undeclared: The terms with a number that has no bounds and is not in `fixed`, by its name.

    Raises:
        ValueError: A name in `fixed` is unknown.
    """

    def __init__(
        self,
        model: Model,
        fixed: Iterable[str],
        scales: Scales,
        dimension: int,
        is_round_in_plan: bool = False,
    ) -> None:
        self._model = model
        self._dimension = dimension
        self.scales = scales
        everything = list(_parameters_of(model))
        known = {alias: None for each in everything for alias in self._aliases(each)}
        fixed = list(fixed)
        undeclared = {name: term for term in model.terms for name in _undeclared(term)}
        for name in fixed:
            if name not in (*known, *undeclared, "nu", ANGLE):
                raise ValueError(
                    f"fixed names {name!r}, and the model has {', '.join(known)}."
                    f"{suggestion(str(name), known)}"
                )
        self.undeclared = {name: undeclared[name] for name in sorted(undeclared.keys() - {*fixed})}
        self.free = [each for each in everything if not set(fixed) & set(self._aliases(each))]
        if is_round_in_plan:
            self.free = [
                each._replace(span=2) if (each.attribute, each.entry) == ("length", 0) else each
                for each in self.free
                if each.attribute != ANGLE and (each.attribute, each.entry) != ("length", 1)
            ]
        given = [each.to_entry(_value_in(model, each)) for each in self.free]
        bounds = [_bounds(each, entry, scales) for each, entry in zip(self.free, given)]
        self.bounds = np.array(bounds).reshape(-1, 2).T
        self.start = np.clip(given, *self.bounds)
        self.frees_every_sigma = self.mask("sigma").sum() == len(model.terms)
        self._last: tuple[bytes, Model, Array | None] = (b"?", model, None)

    @staticmethod
    def _aliases(parameter: Parameter) -> tuple[str, str]:
        return parameter.name, parameter.name.rpartition(".")[2]

    def mask(self, attribute: str) -> Array:
        """Tell which entries of a vector are this attribute of any term."""
        return np.array([each.attribute == attribute for each in self.free], bool)

    def model(self, vector: Array) -> Model:
        """Return the model of a vector. Entries beyond the bounds are taken at the bounds."""
        if vector.tobytes() == self._last[0]:
            return self._last[1]
        terms = list(self._model.terms)
        entries: dict[int, dict[str, list[object]]] = {}
        for parameter, entry in zip(self.free, np.clip(vector, *self.bounds)):
            given = entries_of(getattr(terms[parameter.term], parameter.attribute))
            own = entries.setdefault(parameter.term, {}).setdefault(parameter.attribute, [*given])
            for place in range(parameter.entry, parameter.entry + parameter.span):
                own[place] = parameter.to_value(entry)
        for number, lists in entries.items():
            changes: dict[str, Any] = {k: v if len(v) > 1 else v[0] for k, v in lists.items()}
            terms[number] = dataclasses.replace(terms[number], **changes)
        model = Sum(tuple(terms)) if isinstance(self._model, Sum) else terms[0]
        self._last = vector.tobytes(), model, None
        return model

    def units(self, vector: Array) -> Array:
        """Return the step in each entry that changes distances about as much as one in a length.

        It is 1, but for the angles of a slender model.
        """
        if not self.mask(ANGLE).any():
            return np.ones(len(vector))
        model = self.model(vector)
        units = self._last[2]
        if units is None:
            sizes = np.abs(stretches(model, self.free, self._dimension)).max(axis=(1, 2))
            units = 1 / np.maximum(sizes, 1)
            self._last = vector.tobytes(), model, units
        return units

    def standard_form(self, vector: Array) -> tuple[Array, Array]:
        """Turn each single angle into ±90°, and in a plane put the longer length first.

        Returns:
            The new vector, and the place that each of its entries had.
        """
        vector = np.clip(vector, *self.bounds)
        order = np.arange(len(vector))
        for first, second, angle in self.planes():
            if vector[first] < vector[second]:
                vector[[first, second]] = vector[[second, first]]
                order[[first, second]] = second, first
                vector[angle] += math.pi / 2
        for angles in filter(lambda each: len(each) == 1, self._entries_of(ANGLE)):
            vector[angles] = (vector[angles] + math.pi / 2) % math.pi - math.pi / 2
        return vector, order

    def planes(self) -> list[tuple[int, int, int]]:
        """Return where a term has two free lengths, and a single free angle that turns them."""
        return [
            (lengths[0], lengths[1], angles[0])
            for lengths, angles in zip(self._entries_of("length"), self._entries_of(ANGLE))
            if lengths and len(angles) == 1
        ]

    def _entries_of(self, attribute: str) -> list[list[int]]:
        """For each term, the places in a vector of one of its attributes."""
        places: list[list[int]] = [[] for _ in self._model.terms]
        for index, each in enumerate(self.free):
            if each.attribute == attribute:
                places[each.term].append(index)
        return places


def stretches(model: Model, free: Sequence[Parameter], dimension: int) -> Array:
    """Return for each entry the matrix by which it moves an offset that is measured in lengths.

    With the term's `anisotropy_transform` W, that is the derivative of W times W⁻¹.
    """
    result = np.zeros((len(free), dimension, dimension))
    for matrix, each in zip(result, free):
        term = model.terms[each.term]
        if each.attribute == "length":
            entries = np.minimum(np.arange(dimension), term.axis_count - 1)
            rows = (each.entry <= entries) & (entries < each.entry + each.span)
            matrix[rows, rows] = -1
        elif each.attribute == ANGLE:
            angles = np.array(entries_of(term.angle_degrees), float)
            step = math.degrees(SLOPE_STEP) * (np.arange(len(angles)) == each.entry)
            before, after = rotated_axes(np.array([angles - step, angles + step]), dimension)
            turn = (after @ before.T - before @ after.T) / (4 * SLOPE_STEP)
            lengths = np.array(term.length, float)
            matrix[:] = turn * lengths / lengths[:, np.newaxis]
    return result


def _value_in(model: Model, parameter: Parameter) -> float:
    value = entries_of(getattr(model.terms[parameter.term], parameter.attribute))[parameter.entry]
    assert isinstance(value, Real)
    return float(value)


def _own_limits(term: Model) -> dict[str, tuple[float, float]]:
    """Those of the parameters beyond the lengths, axes and σ. A `nu` needs no declaration."""
    smoothness = {"nu": POSITIVE} if "nu" in term.record() else {}
    return smoothness | {name: (low, high) for name, (low, high) in term.declared_bounds().items()}


def _undeclared(term: Model) -> list[str]:
    """The numbers that the term's class has, and that have no bounds to be searched within."""
    names = {name for each in type(term).__mro__ for name in inspect.get_annotations(each)}
    names -= {*SHARED_PARAMETERS, *_own_limits(term)}
    names -= {field.name for field in dataclasses.fields(term) if not field.init}
    return [name for name in names if isinstance(getattr(term, name, None), float)]


def _parameters_of(model: Model) -> Iterable[Parameter]:
    structured_count = sum(not isinstance(term, Nugget) for term in model.terms)
    if len(model.terms) - structured_count > 1:
        raise ValueError("No data can tell two nuggets apart. Give the model one.")
    for number, term in enumerate(model.terms):
        if isinstance(term, Nugget):
            yield Parameter("nugget", number, "sigma", 0)
            continue
        limits = _own_limits(term) | {"length": POSITIVE, "sigma": POSITIVE}
        if term.axis_count > 1 and term.direction is None:
            limits[ANGLE] = UNBOUNDED
        prefix = f"{number}." if structured_count > 1 else ""
        for attribute in limits:
            for entry in range(len(entries_of(getattr(term, attribute)))):
                yield Parameter(prefix + attribute, number, attribute, entry, limits[attribute])


def _bounds(parameter: Parameter, given: float, scales: Scales) -> Array:
    """How far the search may take an entry, from the given one."""
    if parameter.attribute == ANGLE:
        return np.array(UNBOUNDED)
    ranges = {
        "nu": NU_RANGE,
        "length": (MIN_LENGTH * scales.finest, MAX_LENGTH * scales.diameter),
        "sigma": np.multiply(SIGMA_RANGE, scales.deviation),
    }
    if parameter.attribute in ranges and parameter.limits == POSITIVE:
        return np.log(np.asarray(ranges[parameter.attribute]))
    given = given if math.isfinite(given) else 0
    if np.isfinite(parameter.limits).all():
        return np.array([min(given, 0) - MAX_LOGIT, max(given, 0) + MAX_LOGIT])
    return given + np.array([-MAX_LOG_CHANGE, MAX_LOG_CHANGE])

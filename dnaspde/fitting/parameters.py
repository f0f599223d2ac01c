"""A model's free parameters as a vector, whose entries have no bounds and no units."""

import dataclasses
import inspect
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array, suggestion, warn
from dnaspde.models.classical import Nugget
from dnaspde.models.model import SHARED_PARAMETERS, Model, Sum, entries_of

ANGLE = "angle_degrees"
SLOPE_STEP = 1e-5

# How far the search may go. These are wide, so a parameter that ends there is not determined.
NU_RANGE = (0.05, 10.0)
SIGMA_RANGE = (1e-5, 1e4)  # times the values' standard deviation
MIN_LENGTH = 0.02  # times the usual distance from a point to its nearest
MAX_LENGTH = 100  # times the site's diameter
# For a model's own parameters, as entries.
MAX_LOGIT = 9.0  # between two bounds, from the middle and from the given value
MAX_LOG_CHANGE = 14.0  # otherwise, from the given value

POSITIVE = (0.0, math.inf)
UNBOUNDED = (-math.inf, math.inf)


class Scales(NamedTuple):
    """The sizes that the data have."""

    spacing: float
    diameter: float
    deviation: float


class Parameter(NamedTuple):
    """One entry of the vector.

    Attributes:
        name: What the user calls it. The entries of several lengths or angles share a name.
        term: The index of its term.
        attribute: Its name in that term.
        entry: Its place among that attribute's entries.
        limits: The least and the greatest value that it can have.
    """

    name: str
    term: int
    attribute: str
    entry: int
    limits: tuple[float, float] = POSITIVE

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

    Attributes:
        free: What each entry of a vector is.
        start: The model's own vector, within the bounds.
        bounds: The least and the greatest vector.

    Raises:
        ValueError: A name in `fixed` is unknown.

    Warns:
        AccuracyWarning: The model has a number without bounds, which is not in `fixed`.
    """

    def __init__(self, model: Model, fixed: Iterable[str], scales: Scales) -> None:
        self._model = model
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
        for name in sorted(undeclared.keys() - set(fixed)):
            warn(
                f"{name} is held at its given value in {undeclared[name]}. To estimate it, name it "
                "in the class's parameter_bounds. To hold it, name it in fixed."
            )
        self.free = [each for each in everything if not set(fixed) & set(self._aliases(each))]
        given = [each.to_entry(_value_in(model, each)) for each in self.free]
        bounds = [_bounds(each, entry, scales) for each, entry in zip(self.free, given)]
        self.bounds = np.array(bounds).reshape(-1, 2).T
        self.start = np.clip(given, *self.bounds)

    @staticmethod
    def _aliases(parameter: Parameter) -> tuple[str, str]:
        return parameter.name, parameter.name.rpartition(".")[2]

    def mask(self, attribute: str) -> Array:
        """Tell which entries of a vector are this attribute of any term."""
        return np.array([each.attribute == attribute for each in self.free], bool)

    def model(self, vector: Array) -> Model:
        """Return the model of a vector. Entries beyond the bounds are taken at the bounds."""
        terms = list(self._model.terms)
        for parameter, entry in zip(self.free, np.clip(vector, *self.bounds)):
            term = terms[parameter.term]
            entries = list(entries_of(getattr(term, parameter.attribute)))
            entries[parameter.entry] = parameter.to_value(entry)
            value: Any = entries if len(entries) > 1 else entries[0]
            terms[parameter.term] = dataclasses.replace(term, **{parameter.attribute: value})
        return Sum(tuple(terms)) if isinstance(self._model, Sum) else terms[0]

    def standard_form(self, vector: Array) -> Array:
        """Turn each single angle into ±90°, and in a plane put the longer length first."""
        vector = np.clip(vector, *self.bounds)
        for number, term in enumerate(self._model.terms):
            is_own = np.array([each.term == number for each in self.free], bool)
            lengths = np.flatnonzero(is_own & self.mask("length"))
            angles = np.flatnonzero(is_own & self.mask(ANGLE))
            if len(angles) != 1 or term.axis_count < 2:
                continue
            if len(lengths) and vector[lengths[0]] < vector[lengths[1]]:
                vector[lengths[:2]] = vector[lengths[1::-1]]
                vector[angles] += math.pi / 2
            vector[angles] = (vector[angles] + math.pi / 2) % math.pi - math.pi / 2
        return vector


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
        "length": (MIN_LENGTH * scales.spacing, MAX_LENGTH * scales.diameter),
        "sigma": np.multiply(SIGMA_RANGE, scales.deviation),
    }
    if parameter.attribute in ranges and parameter.limits == POSITIVE:
        return np.log(np.asarray(ranges[parameter.attribute]))
    given = given if math.isfinite(given) else 0
    if np.isfinite(parameter.limits).all():
        return np.array([min(given, 0) - MAX_LOGIT, max(given, 0) + MAX_LOGIT])
    return given + np.array([-MAX_LOG_CHANGE, MAX_LOG_CHANGE])

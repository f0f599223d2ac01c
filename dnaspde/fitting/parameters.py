"""A model's free parameters as a vector: logarithms, but for angles, which are in radians."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dnaspde.core.arguments import Array, suggestion
from dnaspde.models.classical import Nugget
from dnaspde.models.model import Model, Sum, entries_of

ANGLE = "angle_degrees"

# How far the search may go. These are wide, so a parameter that ends there is not determined.
NU_RANGE = (0.05, 10.0)
SIGMA_RANGE = (1e-5, 1e4)  # times the values' standard deviation
MIN_LENGTH = 0.02  # times the usual distance from a point to its nearest
MAX_LENGTH = 100  # times the site's diameter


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
    """

    name: str
    term: int
    attribute: str
    entry: int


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
    """

    def __init__(self, model: Model, fixed: Iterable[str], scales: Scales) -> None:
        self._model = model
        everything = list(_parameters_of(model))
        known = {alias: None for each in everything for alias in self._aliases(each)}
        fixed = list(fixed)
        for name in fixed:
            if name not in known and name not in ("nu", ANGLE):
                raise ValueError(
                    f"fixed names {name!r}, and the model has {', '.join(known)}."
                    f"{suggestion(str(name), known)}"
                )
        self.free = [each for each in everything if not set(fixed) & set(self._aliases(each))]
        self.bounds = np.array([_bounds(each, scales) for each in self.free]).reshape(-1, 2).T
        given = [entries_of(getattr(model.terms[p.term], p.attribute))[p.entry] for p in self.free]
        self.start = np.clip(list(map(to_entry, self.free, given)), *self.bounds)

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
            entries[parameter.entry] = to_value(parameter, entry)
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


def to_entry(parameter: Parameter, value: object) -> float:
    """Convert a parameter's value to its entry in a vector."""
    assert isinstance(value, float)
    return math.radians(value) if parameter.attribute == ANGLE else math.log(value)


def to_value(parameter: Parameter, entry: float) -> float:
    """Convert a vector's entry to the parameter's value."""
    return math.degrees(entry) if parameter.attribute == ANGLE else math.exp(entry)


def _parameters_of(model: Model) -> Iterable[Parameter]:
    structured_count = sum(not isinstance(term, Nugget) for term in model.terms)
    if len(model.terms) - structured_count > 1:
        raise ValueError("No data can tell two nuggets apart. Give the model one.")
    for number, term in enumerate(model.terms):
        if isinstance(term, Nugget):
            yield Parameter("nugget", number, "sigma", 0)
            continue
        attributes = ["nu"] if "nu" in term.record() else []
        attributes += ["length", "sigma"]
        if term.axis_count > 1 and term.direction is None:
            attributes.append(ANGLE)
        prefix = f"{number}." if structured_count > 1 else ""
        for attribute in attributes:
            for entry in range(len(entries_of(getattr(term, attribute)))):
                yield Parameter(prefix + attribute, number, attribute, entry)


def _bounds(parameter: Parameter, scales: Scales) -> Array:
    if parameter.attribute == ANGLE:
        return np.array([-np.inf, np.inf])
    ranges = {
        "nu": NU_RANGE,
        "length": (MIN_LENGTH * scales.spacing, MAX_LENGTH * scales.diameter),
        "sigma": np.multiply(SIGMA_RANGE, scales.deviation),
    }
    return np.log(np.asarray(ranges[parameter.attribute]))

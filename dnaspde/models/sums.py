"""Nested models: the covariance of a sum of independent fields."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array


class Summable:
    """What lets models be added with `+` or `sum`."""

    @property
    def terms(self) -> tuple[Any, ...]:
        """The models that this is the sum of: itself alone, unless it is a `Sum`."""
        return (self,)

    def __add__(self, other: Summable) -> Sum:
        if not isinstance(other, Summable):
            return NotImplemented
        return Sum((*self.terms, *other.terms))

    def __radd__(self, other: int) -> Summable:
        return self if other == 0 else NotImplemented  # `sum` starts from 0


@dataclass(frozen=True, repr=False)
class Sum(Summable):
    """A model that `a + b` makes. Each term keeps its own lengths, axes and `sigma`.

    A field draws every term by itself, and adds them up.
    """

    summands: tuple[Any, ...]

    @property
    def terms(self) -> tuple[Any, ...]:
        """The models that were added, in their order."""
        return self.summands

    @property
    def variance(self) -> float:
        """C(0), with σ = 1 for a term whose `sigma` varies with position."""
        return sum(term.variance for term in self.terms)

    @property
    def deviation(self) -> float:
        """The standard deviation √C(0)."""
        return math.sqrt(self.variance)

    @property
    def varies_with_position(self) -> bool:
        """Whether any parameter of any term varies with position."""
        return any(term.varies_with_position for term in self.terms)

    def covariance(self, distance: ArrayLike) -> Array:
        """Evaluate the covariance between points.

        Args:
            distance: In the unit of the coordinates. If every term has one length, distances of
                any shape. Otherwise offsets of shape (…, axes).

        Raises:
            ValueError: A parameter varies with position, or the offsets do not fit the lengths.
        """
        if all(term.axis_count == 1 for term in self.terms):
            return np.asarray(sum(term.covariance(distance) for term in self.terms))
        norms = np.linalg.norm(np.asarray(distance), axis=-1)
        parts = (term.covariance(distance if term.axis_count > 1 else norms) for term in self.terms)
        return np.asarray(sum(parts))

    def record(self) -> dict[str, Any]:
        """Return the terms' names and parameters for JSON."""
        return {"name": "Sum", "terms": [term.record() for term in self.terms]}

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

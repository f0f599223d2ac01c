"""Where a field's values sit, and the form in which the user gets them."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np

from dnaspde.core.arguments import Array, check_finite_array
from dnaspde.core.parallel.collectives import Comm

# Ties are broken by position along this direction, which no mesh follows.
TIE_BREAK_DIRECTION = np.array([np.pi / 4, np.euler_gamma, 1 / np.e])

# How users get a field's values: a DOLFINx Function on a mesh, and an array elsewhere.
Values = TypeVar("Values")


class Dofs(ABC, Generic[Values]):
    """Each node holds `components` values in a row."""

    comm: Comm
    shape: tuple[int, ...]  # of one sample's owned values
    dimension: int  # coordinates of a point
    size_global: int  # nodes on all ranks
    components = 1

    @property
    @abstractmethod
    def owned_points(self) -> Array:
        """(owned nodes, coordinates)."""

    @abstractmethod
    def wrap(self, values: Array, out: Any = None) -> Any:
        """Owned values as the user's kind of field, in `out` if that is given."""

    @abstractmethod
    def check_out(self, out: Any) -> None:
        """Raise ValueError unless `wrap` can write to `out`."""

    @abstractmethod
    def nearest(self, point: Array) -> int | None:
        """The index of the node nearest the point on the rank that owns it, else None."""

    @abstractmethod
    def observation_operator(self, points: Array) -> tuple[Any, Array]:
        """For points that all ranks know: which lie in the domain, after the sparse matrix
        (points, owned nodes) whose products add up, over the ranks, to the values there.
        """

    def unwrap(self, name: str, value: Any) -> Array:
        """Owned values, from an array of them or from the user's kind of field."""
        values, size = check_finite_array(name, value), int(np.prod(self.shape))
        if values.shape not in (self.shape, (size,)):
            raise ValueError(f"{name} must have shape {self.shape}, not {values.shape}.")
        return values.ravel()

    def as_points(self, name: str, value: Any, ndim: int) -> Array:
        """One point (ndim=1) or several (ndim=2), with as many coordinates as the nodes have."""
        points = check_finite_array(name, value)
        if self.dimension == 1 and points.ndim == ndim - 1:
            points = points[..., np.newaxis]
        # DOLFINx pads every point to three coordinates with zeros.
        if (
            points.ndim != ndim
            or points.shape[-1] not in (self.dimension, 3)
            or points[..., self.dimension :].any()
        ):
            shape = f"({self.dimension},)" if ndim == 1 else f"(count, {self.dimension})"
            raise ValueError(f"{name} must have shape {shape}, not {np.shape(value)}.")
        return points[..., : self.dimension]


def format_point(point: Any) -> str:
    return f"({', '.join(f'{x + 0:.6g}' for x in np.round(point, 12))})"

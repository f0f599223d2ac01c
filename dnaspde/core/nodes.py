"""Where a field's values sit, and the form in which the user gets them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array, finite_array
from dnaspde.core.ranks import Comm


class Nodes(ABC):
    comm: Comm
    shape: tuple[int, ...]  # of one sample's owned values
    dimension: int  # coordinates of a point

    @abstractmethod
    def wrap(self, values: Array, out: Any = None) -> Any:
        """Owned values as the user's kind of field, in `out` if that is given."""

    @abstractmethod
    def check_out(self, out: Any) -> None:
        """Raise ValueError unless `wrap` can write to `out`."""

    @abstractmethod
    def nearest(self, point: Array) -> int | None:
        """The index of the value nearest the point on the rank that owns it, else None."""

    def as_points(self, name: str, value: Any, ndim: int) -> Array:
        """One point (ndim=1) or several (ndim=2), with as many coordinates as the nodes have."""
        points = finite_array(name, value)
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

"""A regular grid, and a field's values on it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array, check_finite, check_int, check_per_axis, check_positive
from dnaspde.core.dofs import Dofs
from dnaspde.core.operators.matrices import csr_from_table
from dnaspde.core.parallel.collectives import SerialComm
from dnaspde.grid.interpolation import multilinear


@dataclass(frozen=True)
class Grid:
    """`shape` points from `origin` to `origin + extent`, both ends included.

    An array's first index runs along x. One number for `extent` or `origin` serves every axis.
    """

    shape: Any
    extent: Any = 1.0
    origin: Any = 0.0

    def __post_init__(self) -> None:
        counts = check_per_axis("shape", self.shape, lambda name, count: check_int(name, count, 2))
        object.__setattr__(self, "shape", counts if isinstance(counts, tuple) else (counts,))
        for name, check in (("extent", check_positive), ("origin", check_finite)):
            values = check_per_axis(name, getattr(self, name), check)
            values = values if isinstance(values, tuple) else (values,) * self.dimension
            if len(values) != self.dimension:
                raise ValueError(f"{name}={values} must have an entry for each of {self.shape}.")
            object.__setattr__(self, name, values)

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def steps(self) -> Array:
        return np.array([side / (count - 1) for side, count in zip(self.extent, self.shape)])

    @property
    def axes(self) -> list[Array]:
        """The coordinates along each axis."""
        return [np.linspace(o, o + e, n) for o, e, n in zip(self.origin, self.extent, self.shape)]

    @property
    def points(self) -> Array:
        """(size, dimension), in the order of a flattened sample."""
        meshed = np.meshgrid(*self.axes, indexing="ij", copy=False)
        return np.stack(meshed, axis=-1).reshape(-1, self.dimension)


def check_grid(grid: Any) -> None:
    if not isinstance(grid, Grid):
        raise ValueError(f"grid must be a Grid, not {grid!r:.60}.")


class GridDofs(Dofs[Array]):
    """Values are handed out as an array in the grid's shape."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.comm = grid, SerialComm()
        self.shape, self.dimension, self.size_global = grid.shape, grid.dimension, grid.size

    @property
    def owned_points(self) -> Array:
        return self.grid.points

    def __str__(self) -> str:
        return f"{self.grid.size} points"

    def check_out(self, out: Any) -> None:
        if out is not None and not (
            isinstance(out, np.ndarray)
            and out.shape == self.shape
            and out.dtype.kind == "f"
            and out.flags.writeable
        ):
            raise ValueError(f"out must be a writable array of floats with shape {self.shape}.")

    def wrap(self, values: Array, out: Any = None) -> Array:
        if out is None:
            return values.reshape(self.shape)
        out[...] = values.reshape(self.shape)
        return out

    def nearest(self, point: Array) -> int:
        place = np.clip((point - self.grid.origin) / self.grid.steps, 0, np.subtract(self.shape, 1))
        return int(np.ravel_multi_index(tuple(np.rint(place).astype(int)), self.shape))

    def observation_operator(self, points: Array) -> tuple[Any, Array]:
        place = (points - self.grid.origin) / self.grid.extent
        indices, weights = multilinear(self.grid.axes, points)
        return csr_from_table(indices, self.size_global, weights), (
            abs(place - 0.5) < 0.5 + 1e-9
        ).all(1)

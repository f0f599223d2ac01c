"""A regular grid, and a field's values on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
    Array,
    check_finite,
    check_int,
    check_per_axis,
    check_positive,
    names_nearest_keyword,
)
from dnaspde.core.dofs import ArrayDofs
from dnaspde.core.operators.matrices import DiagonalMatrix, csr_from_table
from dnaspde.grid.interpolation import multilinear

MIN_POINTS_PER_AXIS = 2  # the two ends
NEAR_STEPS = 4  # to each side of a point, within which its nearest grid points are looked for
BOUNDARY_TOL = 1e-9  # of the extent: how far rounding may put a boundary point outside


@names_nearest_keyword
@dataclass(frozen=True, init=False)
class Grid:
    """Evenly spaced points from `origin` to `origin + extent`, both ends included.

    The first index of an array on the grid runs along x. A grid is immutable and hashable, and
    its attributes `shape`, `extent` and `origin` are tuples with an entry for each axis.

    Args:
        shape: The number of points along each of 1 to 3 axes, at least 2. One number gives a
            grid in one dimension.
        extent: The sides of the box, in the unit of the model's length. One number serves every
            axis.
        origin: The coordinates of the first point. One number serves every axis.

    Raises:
        ValueError: A count is not a whole number of 2 or more, a side is not positive, a value is
            not finite, or the arguments differ in their number of axes.
    """

    shape: tuple[int, ...]
    extent: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(self, shape: ArrayLike, extent: ArrayLike = 1.0, origin: ArrayLike = 0.0) -> None:
        counts = check_per_axis("shape", shape, _check_point_count)
        # The class is frozen, so plain assignment would raise.
        object.__setattr__(self, "shape", counts if isinstance(counts, tuple) else (counts,))
        object.__setattr__(self, "extent", self._per_axis("extent", extent, check_positive))
        object.__setattr__(self, "origin", self._per_axis("origin", origin, check_finite))

    def _per_axis(
        self, name: str, value: object, check: Callable[[str, object], float]
    ) -> tuple[float, ...]:
        values = check_per_axis(name, value, check)
        if not isinstance(values, tuple):
            return (values,) * self.dimension
        if len(values) != self.dimension:
            raise ValueError(f"{name}={values} must have an entry for each of {self.shape}.")
        return values

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def steps(self) -> Array:
        """The distance between neighbouring points along each axis, shape (dimension,)."""
        return np.array([side / (count - 1) for side, count in zip(self.extent, self.shape)])

    @property
    def axes(self) -> list[Array]:
        """The coordinates along each axis: array i has shape (shape[i],)."""
        return [
            np.linspace(start, start + side, count)
            for start, side, count in zip(self.origin, self.extent, self.shape)
        ]

    @property
    def points(self) -> Array:
        """All coordinates, shape (size, dimension), in the order of a flattened sample."""
        coordinates = np.meshgrid(*self.axes, indexing="ij", copy=False)
        return np.stack(coordinates, axis=-1).reshape(-1, self.dimension)


def _check_point_count(name: str, count: object) -> int:
    return check_int(name, count, MIN_POINTS_PER_AXIS)


def check_grid(grid: object) -> None:
    """Raise ValueError unless the argument is a `Grid`."""
    if not isinstance(grid, Grid):
        raise ValueError(f"grid must be a Grid, not {grid!r:.60}.")


class GridDofs(ArrayDofs):
    """One dof at each point of a grid, all in one process. Users get arrays in the grid's shape."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid.shape, grid.dimension)
        self.grid = grid

    @property
    def owned_points(self) -> Array:
        return self.grid.points

    @cached_property
    def bounds(self) -> Array:
        return np.array([self.grid.origin, np.add(self.grid.origin, self.grid.extent)])

    def mass_matrix(self) -> DiagonalMatrix:
        """Return the weights of the trapezoidal rule."""
        by_axis = (
            step * np.pad(np.ones(count - 2), 1, constant_values=0.5)
            for step, count in zip(self.grid.steps, self.grid.shape)
        )
        return DiagonalMatrix(reduce(np.kron, by_axis).repeat(self.components))

    def points_of(self, indices: Array) -> Array:
        steps_from_origin = np.column_stack(np.unravel_index(indices, self.grid.shape))
        return self.grid.origin + self.grid.steps * steps_from_origin

    def candidates_near(self, points: Array, transform: Array | None = None) -> Array:
        steps = np.asarray(self.grid.steps)
        reach = np.full(self.dimension, float(NEAR_STEPS))
        if transform is not None:
            radius = NEAR_STEPS * np.linalg.norm(transform * steps, axis=0).max()
            reach = radius * np.linalg.norm(np.linalg.inv(transform), axis=1) / steps
        half = np.ceil(np.minimum(reach - BOUNDARY_TOL, self.grid.shape)).astype(int)
        is_near = np.zeros(self.grid.shape, bool)
        cells = np.clip(np.floor((points - self.grid.origin) / steps), -1, self.grid.shape)
        for cell in np.unique(cells.astype(int), axis=0):
            is_near[tuple(map(slice, np.maximum(cell + 1 - half, 0), cell + 1 + half))] = True
        return np.flatnonzero(is_near)

    def nearest(self, point: Array) -> int:
        in_steps = (point - self.grid.origin) / self.grid.steps
        clipped = np.clip(in_steps, 0, np.subtract(self.grid.shape, 1))
        multi_index = tuple(np.rint(clipped).astype(int))
        return int(np.ravel_multi_index(multi_index, self.grid.shape))

    def observation_operator(self, points: Array) -> tuple[scipy.sparse.csr_array, Array]:
        in_unit_box = (points - self.grid.origin) / self.grid.extent
        slack = BOUNDARY_TOL + np.divide(self.rounding, self.grid.extent)
        inside = (abs(in_unit_box - 0.5) < 0.5 + slack).all(axis=1)
        indices, weights = multilinear(self.grid.axes, points)
        return csr_from_table(indices, self.size_global, weights), inside

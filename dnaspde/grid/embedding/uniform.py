"""Recognising dofs that are the points of a regular grid."""

from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.parallel.collectives import global_max, global_min
from dnaspde.grid.grid import Grid

# Empirical tolerances, which allow for coordinates that a mesh file has rounded.
SAME_LAYER_TOLERANCE = 1e-6  # of a side: dofs that are closer along an axis share a grid plane
ON_GRID_TOLERANCE = 1e-3  # of a step: how far a dof or a face may lie from a whole number of steps

MAX_POINTS_PER_DOF = 8  # a grid with more points is mostly empty; an empirical limit


class OrientedGrid(NamedTuple):
    """A grid in rotated coordinates: the point x has the coordinates `axes @ x` on it."""

    axes: Array  # orthonormal rows, shape (tdim, gdim)
    grid: Grid


def uniform_grid(dofs: Dofs[Values]) -> OrientedGrid | None:
    """Find a regular grid that has every dof as a point and is not mostly empty. Collective."""
    return next(filter(None, (_grid_along(dofs, axes) for axes in dofs.natural_axes())), None)


def _grid_along(dofs: Dofs[Values], axes: Array) -> OrientedGrid | None:
    comm = dofs.comm
    positions = dofs.owned_points @ axes.T
    origin = global_min(comm, positions)
    positions -= origin
    sides = global_max(comm, positions)
    domain_sides = np.ptp(dofs.extremes_along(axes), axis=0)
    if not domain_sides.all():
        return None

    # A single layer of cell centres has no extent of its own.
    has_several_layers = sides > SAME_LAYER_TOLERANCE * domain_sides
    sides = np.where(has_several_layers, sides, domain_sides)

    # The step is the distance from the first layer of dofs to the next.
    beyond_first_layer = positions > SAME_LAYER_TOLERANCE * sides
    steps = global_min(comm, np.where(beyond_first_layer, positions, np.inf))
    steps = np.minimum(steps, sides)

    # Cell centres get the domain's sides too, so that all refinements have one period.
    steps_divide_domain = _distance_to_integer(domain_sides / steps) < ON_GRID_TOLERANCE
    sides = np.where(steps_divide_domain, domain_sides, sides)

    cell_counts = np.rint(sides / steps)
    if np.prod(cell_counts + 1) > MAX_POINTS_PER_DOF * dofs.size_global:
        return None
    indices = positions / sides * cell_counts
    if global_max(comm, _distance_to_integer(indices)).max() > ON_GRID_TOLERANCE:
        return None
    return OrientedGrid(axes, Grid(cell_counts.astype(int) + 1, sides, origin))


def _distance_to_integer(values: Array) -> Array:
    return np.abs(values - np.rint(values))

"""Oversampling: a solve on a larger box, restricted to the mesh."""

import math
from dataclasses import dataclass

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import global_quantile
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.linalg.solvers import require_room
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.structured import CellPattern, StructuredDofs, padded_axis
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.grid.embedding.uniform import uniform_grid
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import corners, interpolation_weights

MAX_STRUCTURED_DEGREE = 2  # the dofs of higher Lagrange elements are not evenly spaced


@dataclass(frozen=True)
class _InnerBox:
    """A structured mesh that holds the user's, before the extension is added.

    Attributes:
        axes: The box's directions in the mesh's coordinates, shape (tdim, gdim).
        grid: Its vertices, in coordinates along `axes`.
        pattern: How the grid's boxes are cut into cells.
        degree: The degree of its elements.
        corner_correlations: The model's correlation between a cell's first corner and each of its
            corners, by which interpolation makes up the variance that it loses. None if the
            user's dofs are dofs of the box.
    """

    axes: Array
    grid: Grid
    pattern: CellPattern
    degree: int
    corner_correlations: Array | None


def solve_on_extended_box(config: MeshConfig, method: str) -> tuple[SpdeSampler, PetscMatrix]:
    """Set up the SPDE on a box that is larger than a flat mesh by `config.extension`. Collective.

    A uniform box is continued by its own cells. Any other mesh gets a bounding box of
    quadrilaterals or hexahedra that are as large as its median cell, and is interpolated to.

    Args:
        config: The field's problem.
        method: The boundary conditions of the larger box, as `SpdeSampler` takes them.

    Returns:
        The sampler on the box, and the matrix that takes its values to `config.solve_space`.
    """
    inner = _own_uniform_box(config) or _bounding_box(config)
    box_dofs = _extended_dofs(config, inner)
    points = config.solve_space.owned_points @ inner.axes.T
    indices, weights = interpolation_weights(box_dofs.axes, points, inner.corner_correlations)
    sampler = SpdeSampler(box_dofs, config, method, config.anisotropy_transform @ inner.axes.T)
    return sampler, box_dofs.restriction(indices, weights)


def _own_uniform_box(config: MeshConfig) -> _InnerBox | None:
    """The mesh itself, if it is a box whose vertices are all the points of a uniform grid."""
    dofs = config.solve_space
    vertices = dofs if dofs.degree == 1 else MeshDofs(config.domain.mesh)
    if not config.domain.box_faces or dofs.degree > MAX_STRUCTURED_DEGREE:
        return None
    uniform = uniform_grid(vertices)
    if uniform is None:
        return None
    axes, grid = uniform
    if grid.size != vertices.size_global:
        return None
    pattern = CellPattern.of(vertices, axes, grid)
    return _InnerBox(axes, grid, pattern, dofs.degree, corner_correlations=None)


def _bounding_box(config: MeshConfig) -> _InnerBox:
    """A box of degree 1 whose step along each axis is about the median spacing of the dofs."""
    dofs = config.solve_space
    domain = config.domain
    assert domain.plane is not None
    axes = domain.box_faces[0].axes if domain.box_faces else domain.plane
    box = domain.box_along(axes)
    relative_spacings = domain.cell_extents(axes) / dofs.degree / box.sides
    medians = [global_quantile(dofs.comm, along_axis, 0.5) for along_axis in relative_spacings.T]
    grid = Grid([math.ceil(1 / median) + 1 for median in medians], box.sides, box.low)

    corner_offsets = corners(grid.dimension) * grid.steps @ axes @ config.anisotropy_transform.T
    correlations = config.model.correlation(np.linalg.norm(corner_offsets, axis=1))
    pattern = CellPattern.uncut(grid.dimension)
    return _InnerBox(axes, grid, pattern, degree=1, corner_correlations=correlations)


def _extended_dofs(config: MeshConfig, inner: _InnerBox) -> StructuredDofs:
    """Mesh the box with the extension added on every side."""
    comm = config.solve_space.comm
    grid = inner.grid
    if config.growth == 1:  # cells that grow are few, however wide the extension is
        dofs_per_axis = inner.degree * (grid.shape + 2 * config.extension / grid.steps)
        require_room(comm, math.prod(dofs_per_axis), grid.dimension)
    padded_axes = [padded_axis(axis, config.extension, config.growth) for axis in grid.axes]
    # The pattern starts where the inner box does, so that its cells stay as they were.
    layers = [(len(axis) - count) // 2 for axis, count in zip(padded_axes, grid.shape)]
    return StructuredDofs(comm, padded_axes, inner.pattern, inner.degree, layers)

"""Oversampling: a solve on a larger box, restricted to the mesh."""

import math

import numpy as np

from dnaspde.core.parallel.collectives import global_quantile
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.linalg.solvers import require_room
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.structured import CellPattern, StructuredDofs, padded_axis
from dnaspde.fem.mesh.uniform import uniform_grid
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import corners, interpolation_weights


def extended(config: FieldConfig, method: str) -> tuple[SpdeSampler, PetscMatrix]:
    """The solve, and the matrix that takes its result to the carrier's dofs.

    A uniform box is continued by its own cells. Any other mesh gets a bounding box of
    quadrilaterals or hexahedra that are as large as its middling cell, and is interpolated to.
    """
    dofs, domain = config.solve_space, config.domain
    assert domain.plane is not None
    vertices = dofs if dofs.degree == 1 else MeshDofs(domain.mesh)
    uniform = uniform_grid(vertices) if domain.box_faces and dofs.degree <= 2 else None
    if uniform and uniform[1].size == vertices.size_global:
        axes, grid = uniform
        pattern, degree, by_corner = CellPattern.of(vertices, axes, grid), dofs.degree, None
    else:
        axes = domain.box_faces[0].axes if domain.box_faces else domain.plane
        box, extents = domain.box_along(axes), domain.cell_extents(axes) / dofs.degree
        shares = [global_quantile(dofs.comm, column, 0.5) for column in (extents / box.sides).T]
        grid = Grid([math.ceil(1 / share) + 1 for share in shares], box.sides, box.low)
        across = corners(grid.dimension) * grid.steps @ axes @ config.anisotropy_transform.T
        by_corner = config.model.correlation(np.linalg.norm(across, axis=1))
        pattern, degree = CellPattern.uncut(grid.dimension), 1

    if config.growth == 1:
        counts = degree * (grid.shape + 2 * config.extension / grid.steps)
        require_room(dofs.comm, math.prod(counts), grid.dimension)
    larger = [padded_axis(axis, config.extension, config.growth) for axis in grid.axes]
    start = [(len(axis) - count) // 2 for axis, count in zip(larger, grid.shape)]
    lattice = StructuredDofs(dofs.comm, larger, pattern, degree, start)
    weights = interpolation_weights(lattice.axes, dofs.owned_points @ axes.T, by_corner)
    return SpdeSampler(
        lattice, config, method, config.anisotropy_transform @ axes.T
    ), lattice.restriction(*weights)

"""Oversampling: a solve on a larger box, restricted to the mesh."""

import math

import numpy as np

from dnaspde.core.parallel.collectives import quantile
from dnaspde.fem.config import Setting
from dnaspde.fem.embedding.bounding_box import uniform_grid
from dnaspde.fem.embedding.samplers import interpolation
from dnaspde.fem.linalg.matrix import Sparse
from dnaspde.fem.linalg.solvers import require_room
from dnaspde.fem.mesh.dofs import MeshNodes
from dnaspde.fem.mesh.structured import LatticeNodes, Pattern, continued
from dnaspde.fem.spde.sampler import Spde
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import corners


def extended(setting: Setting, method: str) -> tuple[Spde, Sparse]:
    """The solve, and the matrix that takes its result to the carrier's dofs.

    A uniform box is continued by its own cells. Any other mesh gets a bounding box of
    quadrilaterals or hexahedra that are as large as its middling cell, and is interpolated to.
    """
    nodes, domain = setting.carrier, setting.domain
    assert domain.plane is not None
    vertices = nodes if nodes.degree == 1 else MeshNodes(domain.mesh)
    uniform = uniform_grid(vertices) if domain.box_faces and nodes.degree <= 2 else None
    if uniform and uniform[1].size == vertices.count:
        axes, grid = uniform
        pattern, degree, by_corner = Pattern.of(vertices, axes, grid), nodes.degree, None
    else:
        axes = domain.box_faces[0].axes if domain.box_faces else domain.plane
        box, extents = domain.box_along(axes), domain.cell_extents(axes) / nodes.degree
        shares = [quantile(nodes.comm, column, 0.5) for column in (extents / box.sides).T]
        grid = Grid([math.ceil(1 / share) + 1 for share in shares], box.sides, box.low)
        across = corners(grid.dimension) * grid.steps @ axes @ setting.whitening.T
        by_corner = setting.model.correlation(np.linalg.norm(across, axis=1))
        pattern, degree = Pattern.uncut(grid.dimension), 1

    if setting.growth == 1:
        counts = degree * (grid.shape + 2 * setting.extension / grid.steps)
        require_room(nodes.comm, math.prod(counts), grid.dimension)
    larger = [continued(axis, setting.extension, setting.growth) for axis in grid.axes]
    start = [(len(axis) - count) // 2 for axis, count in zip(larger, grid.shape)]
    lattice = LatticeNodes(nodes.comm, larger, pattern, degree, start)
    weights = interpolation(lattice.axes, nodes.owned_points @ axes.T, by_corner)
    return Spde(lattice, setting, method, setting.whitening @ axes.T), lattice.restriction(*weights)

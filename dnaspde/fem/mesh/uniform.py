"""Recognising dofs that are the points of a regular grid."""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import global_max, global_min
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.grid.grid import Grid


def uniform_grid(dofs: MeshDofs) -> tuple[Array, Grid] | None:
    """Axes, and a grid along them that has every node as a point and is not mostly empty."""
    domain, comm = dofs.domain, dofs.comm
    if domain.plane is None:
        return None
    found = _grid_along(dofs, domain.plane)
    if found is None and comm.allreduce(len(domain.boundary)) and domain.box_faces:
        found = _grid_along(dofs, domain.box_faces[0].axes)
    return found


def _grid_along(dofs: MeshDofs, axes: Array) -> tuple[Array, Grid] | None:
    comm, along = dofs.comm, dofs.owned_points @ axes.T
    low = global_min(comm, along)
    along -= low
    sides = global_max(comm, along)
    thickness = dofs.domain.box_along(axes).sides
    sides = np.where(sides > 1e-6 * thickness, sides, thickness)  # one layer of cell centres
    steps = np.minimum(global_min(comm, np.where(along > 1e-6 * sides, along, np.inf)), sides)
    # Cell centres get the domain's sides too, so that all refinements have one period.
    sides = np.where(
        np.abs(thickness / steps - np.rint(thickness / steps)) < 1e-3, thickness, sides
    )
    cells = np.rint(sides / steps)
    if np.prod(cells + 1) > 8 * dofs.size_global:
        return None
    places = along / sides * cells
    if global_max(comm, np.abs(places - np.rint(places))).max() > 1e-3:
        return None
    return axes, Grid(cells.astype(int) + 1, sides, low)

"""The axes along which a grid covers a mesh best."""

import itertools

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


def oriented_bounding_box(
    parts: list[MeshDofs], anisotropy_transform: Array, padding: float
) -> Array:
    """`whitening`, turned so that the padded box around the meshes is small."""
    dimension = len(anisotropy_transform)
    hull = np.vstack([_extremes(dofs, anisotropy_transform) for dofs in parts])
    padding = min(padding, np.ptp(hull, axis=0).max() / 4)

    def volume(axes: Array) -> Array:
        return np.prod(np.ptp(axes @ hull.T, axis=-1) + padding, axis=-1)

    axes = np.eye(dimension)
    for span in (45, 45, 15, 3):
        angles = np.radians(np.linspace(-span, span, 31))
        for i, j in itertools.combinations(range(dimension), 2):
            trials = np.tile(axes, (len(angles), 1, 1))
            trials[:, i] = np.outer(np.cos(angles), axes[i]) + np.outer(np.sin(angles), axes[j])
            trials[:, j] = np.outer(np.cos(angles), axes[j]) - np.outer(np.sin(angles), axes[i])
            # The small preference decides between equals, where rounding otherwise would.
            axes = trials[np.argmin(volume(trials) * (1 + 1e-4 * np.abs(angles - 1e-4)))]
    return (
        axes @ anisotropy_transform
        if volume(axes) < 0.83 * volume(np.eye(dimension))
        else anisotropy_transform
    )


def _extremes(dofs: MeshDofs, anisotropy_transform: Array) -> Array:
    """The mesh's furthest points in directions all around, which no mesh's faces are normal to."""
    dimension, comm = len(anisotropy_transform), dofs.comm
    directions = np.random.RandomState(0).normal(size=(4 * dimension**2, dimension))
    directions = np.vstack([directions, -directions])
    points = dofs.domain.points @ anisotropy_transform.T
    mine = points[[np.argmax(points @ each) for each in directions]] if len(points) else points
    everyone = np.vstack(comm.allgather(mine))
    return everyone[np.argmax(everyone @ directions.T, axis=0)]

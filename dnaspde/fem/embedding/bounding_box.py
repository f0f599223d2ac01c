"""The axes along which a grid covers a mesh best."""

import itertools

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import highest, lowest
from dnaspde.fem.mesh.dofs import MeshNodes
from dnaspde.grid.grid import Grid


def uniform_grid(nodes: MeshNodes) -> tuple[Array, Grid] | None:
    """Axes, and a grid along them that has every node as a point and is not mostly empty."""
    domain, comm = nodes.domain, nodes.comm
    if domain.plane is None:
        return None
    found = _grid_along(nodes, domain.plane)
    if found is None and comm.allreduce(len(domain.boundary)) and domain.box_faces:
        found = _grid_along(nodes, domain.box_faces[0].axes)
    return found


def _grid_along(nodes: MeshNodes, axes: Array) -> tuple[Array, Grid] | None:
    comm, along = nodes.comm, nodes.owned_points @ axes.T
    low = lowest(comm, along)
    along -= low
    sides = highest(comm, along)
    thickness = nodes.domain.box_along(axes).sides
    sides = np.where(sides > 1e-6 * thickness, sides, thickness)  # one layer of cell centres
    steps = np.minimum(lowest(comm, np.where(along > 1e-6 * sides, along, np.inf)), sides)
    # Cell centres get the domain's sides too, so that all refinements have one period.
    sides = np.where(
        np.abs(thickness / steps - np.rint(thickness / steps)) < 1e-3, thickness, sides
    )
    cells = np.rint(sides / steps)
    if np.prod(cells + 1) > 8 * nodes.count:
        return None
    places = along / sides * cells
    if highest(comm, np.abs(places - np.rint(places))).max() > 1e-3:
        return None
    return axes, Grid(cells.astype(int) + 1, sides, low)


def turned(parts: list[MeshNodes], whitening: Array, padding: float) -> Array:
    """`whitening`, turned so that the padded box around the meshes is small."""
    dimension = len(whitening)
    hull = np.vstack([_extremes(nodes, whitening) for nodes in parts])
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
    return axes @ whitening if volume(axes) < 0.83 * volume(np.eye(dimension)) else whitening


def _extremes(nodes: MeshNodes, whitening: Array) -> Array:
    """The mesh's furthest points in directions all around, which no mesh's faces are normal to."""
    dimension, comm = len(whitening), nodes.comm
    directions = np.random.RandomState(0).normal(size=(4 * dimension**2, dimension))
    directions = np.vstack([directions, -directions])
    points = nodes.domain.points @ whitening.T
    mine = points[[np.argmax(points @ each) for each in directions]] if len(points) else points
    everyone = np.vstack(comm.allgather(mine))
    return everyone[np.argmax(everyone @ directions.T, axis=0)]

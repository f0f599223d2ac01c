"""The axes along which a grid covers a mesh best."""

import itertools

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fem.mesh.dofs import MeshDofs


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

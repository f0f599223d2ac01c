"""The rotation that gives a mesh a small bounding box, and so a small background grid."""

import itertools

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.parallel import messages

# All of these are empirical choices. They decide the grid, so a change to one changes samples.
MAX_PADDING_SHARE = 1 / 4  # of the box's longest side
SWEEP_DEGREES = (45, 45, 15, 3)  # each sweep tries turns of up to this angle, either way
ANGLES_PER_SWEEP = 31  # odd, so that no turn at all is among them
MAX_VOLUME_RATIO = 0.83  # a turned box is taken only below this share of the unturned volume
DIRECTIONS_PER_SQUARED_DIMENSION = 4  # pairs of opposite directions that sample the convex hull

# Between equal volumes a slight preference decides, where rounding otherwise would.
TURN_PENALTY = 1e-4  # relative volume per radian, which favours the smaller turn
PREFERRED_ANGLE = 1e-4  # radians, which favours a turn over its opposite


def box_padding(sides: Array, effective_range: float) -> float:
    """Estimate what the FFT's period adds to each side of a box. All are in correlation lengths.

    The estimate stops growing with the range, as a long one is split off (`grid.multiscale`).
    """
    return min(effective_range, MAX_PADDING_SHARE * sides.max())


def oriented_bounding_box(
    parts: list[Dofs[Values]], anisotropy_transform: Array, effective_range: float
) -> Array:
    """Find coordinates in which the model is isotropic and the meshes' padded box is small.

    Collective. The search turns one pair of axes at a time, and need not find the smallest box.

    Args:
        parts: The dofs of each mesh that the box must hold.
        anisotropy_transform: The matrix that takes an offset to one in lengths, shape (d, gdim).
        effective_range: The model's range, in lengths, from which the padding follows.

    Returns:
        A rotation times `anisotropy_transform`, or that matrix itself if turning gains little.
    """
    dimension = len(anisotropy_transform)
    hull = np.vstack([hull_points(dofs, anisotropy_transform) for dofs in parts])
    padding = box_padding(np.ptp(hull, axis=0), effective_range)

    def volume(rotations: Array) -> Array:
        sides = np.ptp(rotations @ hull.T, axis=-1)
        return np.prod(sides + padding, axis=-1)

    rotation = np.eye(dimension)
    for max_degrees in SWEEP_DEGREES:
        angles = np.radians(np.linspace(-max_degrees, max_degrees, ANGLES_PER_SWEEP))
        penalties = 1 + TURN_PENALTY * np.abs(angles - PREFERRED_ANGLE)
        for i, j in itertools.combinations(range(dimension), 2):
            candidates = _turned_in_plane(rotation, i, j, angles)
            rotation = candidates[np.argmin(volume(candidates) * penalties)]

    if volume(rotation) < MAX_VOLUME_RATIO * volume(np.eye(dimension)):
        return rotation @ anisotropy_transform
    return anisotropy_transform


def _turned_in_plane(axes: Array, i: int, j: int, angles: Array) -> Array:
    """The axes with rows i and j turned in their plane by each angle, shape (angles, d, d)."""
    cos = np.cos(angles)
    sin = np.sin(angles)
    turned = np.tile(axes, (len(angles), 1, 1))
    turned[:, i] = np.outer(cos, axes[i]) + np.outer(sin, axes[j])
    turned[:, j] = np.outer(cos, axes[j]) - np.outer(sin, axes[i])
    return turned


def hull_points(
    dofs: Dofs[Values], anisotropy_transform: Array, density: int = DIRECTIONS_PER_SQUARED_DIMENSION
) -> Array:
    """The mesh's furthest point in each of some directions, in lengths. Collective."""
    dimension = len(anisotropy_transform)
    # Random directions are normal to no face of a mesh, so the furthest point is unique.
    # NumPy keeps RandomState's numbers the same in all of its versions.
    count = density * dimension**2
    directions = np.random.RandomState(0).normal(size=(count, dimension))
    directions = np.vstack([directions, -directions])

    points = dofs.outline @ anisotropy_transform.T
    if len(points):  # a rank may have no cells
        points = points[[np.argmax(points @ direction) for direction in directions]]
    candidates = np.vstack(messages.allgather(dofs.comm, points))
    return candidates[np.argmax(candidates @ directions.T, axis=0)]

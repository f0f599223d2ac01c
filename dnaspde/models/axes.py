"""The directions of an anisotropic model's lengths, as the rows of orthogonal matrices."""

import numpy as np

from dnaspde.core.arguments import Array

MAX_LENGTHS = 4  # three of space and one of time

# The axes that each angle turns, the first towards the second: about z, about y and about x.
ROTATION_PLANES = ([0, 1], [2, 0], [1, 2])
ROTATION_DECIMALS = 15  # so that the cosine of a right angle is exactly 0


def rotated_axes(angle_degrees: Array, dimension: int) -> Array:
    """Turn the coordinate axes by one angle or three. A fourth axis never turns.

    Args:
        angle_degrees: Shape (…, 1) or (…, 3).
        dimension: The number of coordinates, from 2 to 4.

    Returns:
        Shape (…, dimension, dimension).
    """
    axes = np.tile(np.eye(dimension), (*angle_degrees.shape[:-1], 1, 1))
    for angle, plane in zip(np.moveaxis(np.radians(angle_degrees), -1, 0), ROTATION_PLANES):
        cos = np.cos(angle).round(ROTATION_DECIMALS)
        sin = np.sin(angle).round(ROTATION_DECIMALS)
        rotation = np.stack([cos, sin, -sin, cos], axis=-1).reshape(*np.shape(angle), 2, 2)
        axes[..., plane, :] = rotation @ axes[..., plane, :]
    return axes


def axes_along(directions: Array) -> Array:
    """Complete vectors to orthonormal axes whose first is parallel to them: (…, d) → (…, d, d)."""
    scaled = directions / np.abs(directions).max(axis=-1, keepdims=True)  # squares may underflow
    units = scaled / np.linalg.norm(scaled, axis=-1, keepdims=True)
    # A Householder reflection that swaps the first coordinate axis with the direction.
    mirror = np.where(units[..., :1] < 0, -units, units)
    mirror[..., 0] += 1
    outer = mirror[..., :, np.newaxis] * mirror[..., np.newaxis, :]
    return outer / mirror[..., :1, np.newaxis] - np.eye(directions.shape[-1])

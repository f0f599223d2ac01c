"""Where nodes lie: the coordinates that *Node gives, and how *System and *Instance move them."""

from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.files.readers.abaqus.cards import Card


class Motion(NamedTuple):
    """The rigid motion x → origin + x @ axes."""

    origin: Array = np.zeros(3)
    axes: Array = np.eye(3)

    def apply(self, points: Array) -> Array:
        return self.origin + points @ self.axes


def cartesian(card: Card, coordinates: Array) -> Array:
    """Convert a *Node card's coordinates, whose angles are in degrees."""
    system = card.parameters.get("SYSTEM", "R").upper()
    if system == "R":
        return coordinates
    if system not in ("C", "S"):
        raise ValueError(f"*Node, system={system} is not supported.")
    radius, azimuth, third = coordinates.T
    if system == "S":  # the third is the angle above the xy-plane
        radius, third = radius * scipy.special.cosdg(third), radius * scipy.special.sindg(third)
    x = radius * scipy.special.cosdg(azimuth)
    return np.column_stack([x, radius * scipy.special.sindg(azimuth), third])


def system_motion(card: Card) -> Motion:
    """*System gives an origin; perhaps a point on the x-axis; and perhaps one in the xy-plane."""
    lines = card.table(6)
    if not len(lines):
        return Motion()
    origin = lines[0, :3]
    if card.data.strip().partition("\n")[0].strip(", \t").count(",") < 3:
        return Motion(origin)
    x_axis = lines[0, 3:] - origin
    z_axis = np.cross(x_axis, lines[1, :3] - origin) if len(lines) > 1 else np.eye(3)[2]
    y_axis = np.cross(z_axis, x_axis)
    if not y_axis.any():
        raise ValueError("the points of a *System do not define its axes.")
    axes = np.array([np.cross(y_axis, z_axis), y_axis, z_axis])
    return Motion(origin, axes / np.linalg.norm(axes, axis=1, keepdims=True))


def instance_motion(card: Card) -> Motion:
    """*Instance gives a translation; and then perhaps two points on an axis, and an angle."""
    lines = card.table(7)
    if card.counts().tolist() == [7]:  # the line of the translation is blank
        lines = np.vstack([np.zeros(7), lines])
    if len(lines) < 2:
        return Motion(lines[0, :3]) if len(lines) else Motion()
    start, end, degrees = lines[1, :3], lines[1, 3:6], lines[1, 6]
    if not (end - start).any():
        raise ValueError("the axis that an *Instance turns about has no length.")
    turn = degrees * (end - start) / np.linalg.norm(end - start)
    axes = scipy.spatial.transform.Rotation.from_rotvec(turn, degrees=True).as_matrix().T
    return Motion(start + (lines[0, :3] - start) @ axes, axes)

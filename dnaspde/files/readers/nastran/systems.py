"""The coordinate systems of CORD2R, CORD2C and CORD2S cards, whose angles are in degrees."""

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.files.readers.nastran.cards import Card

BASIC_SYSTEM = 0
SUPPORTED_CARDS = ("CORD2R", "CORD2C", "CORD2S")


class CoordinateSystems:
    """A deck's systems, each of which is given in another."""

    def __init__(self) -> None:
        self._cards: dict[int, Card] = {}

    def add(self, card: Card) -> None:
        """Take a card in. One of another kind is refused only if a node needs it."""
        if card.name in SUPPORTED_CARDS:
            self._cards[card.integers(0, 1)[0]] = card

    def to_basic(self, system: int, coordinates: Array, callers: tuple[int, ...] = ()) -> Array:
        """Convert coordinates, shape (points, 3). `callers` are the systems that wait for this."""
        if system == BASIC_SYSTEM:
            return coordinates
        if system not in self._cards or system in callers:
            raise ValueError(f"no CORD2R, CORD2C or CORD2S defines its system {system}.")
        card = self._cards[system]
        (reference,) = card.integers(1, 1)
        given = np.reshape(card.reals(2, 9), (3, 3))
        origin, on_z_axis, in_xz_plane = self.to_basic(reference, given, (*callers, system))
        z_axis = on_z_axis - origin
        y_axis = np.cross(z_axis, in_xz_plane - origin)
        if not y_axis.any():
            raise ValueError(f"the points of its {card.name} {system} do not define its axes.")
        axes = np.array([np.cross(y_axis, z_axis), y_axis, z_axis])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        return origin + _cartesian(card.name, coordinates) @ axes


def _cartesian(card_name: str, coordinates: Array) -> Array:
    sin, cos = scipy.special.sindg, scipy.special.cosdg
    if card_name == "CORD2R":
        return coordinates
    if card_name == "CORD2C":
        radius, azimuth, z = coordinates.T
    else:
        distance, polar_angle, azimuth = coordinates.T
        radius, z = distance * sin(polar_angle), distance * cos(polar_angle)
    return np.column_stack([radius * cos(azimuth), radius * sin(azimuth), z])

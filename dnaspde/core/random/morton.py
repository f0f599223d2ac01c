"""The Morton curve, which orders points so that most neighbours in space stay near each other."""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION

KEY_BITS = 60  # divisible by every dimension from 1 to 4, and within an int64
TABLE_BITS = 10  # of a coordinate, which are spread out by one look-up
# Points are moved by less than this share of the cube. That keeps the curve's cuts off a regular
# mesh's nodes, where rounding would decide the order. Another value would change the samples.
MAX_SHIFT = 0.25


def keys_in_unit_cube(unit_points: Array) -> Array:
    """Each point's place along the curve, for coordinates from 0 to 1 in the last axis."""
    dimension = unit_points.shape[-1]
    bits = KEY_BITS // dimension
    shifted = (unit_points + MAX_SHIFT * TIE_BREAK_DIRECTION[:dimension]) / (1 + MAX_SHIFT)
    cells = (shifted * 2.0**bits).astype(np.int64)
    numbers = np.arange(2**TABLE_BITS)
    spread = np.zeros_like(numbers)  # each number with its bits `dimension` places apart
    for bit in range(TABLE_BITS):
        spread |= ((numbers >> bit) & 1) << (bit * dimension)
    keys = np.zeros(unit_points.shape[:-1], np.int64)
    for axis in range(dimension):
        for shift in range(0, bits, TABLE_BITS):
            digits = (cells[..., axis] >> shift) & (2**TABLE_BITS - 1)
            keys |= spread.take(digits) << (shift * dimension + axis)
    return keys

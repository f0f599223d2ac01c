"""Standard normals from random words, one word each, by whole-array operations.

As in the ziggurat method (Marsaglia and Tsang 2000), rectangles of equal area are stacked on the
density of a normal's absolute value. Here they lie wholly under it, so nothing is rejected. A
word's low bits choose a slot, and the signed word as a whole a place along that slot's rectangle.
The few slots beyond the last rectangle stand for the remainder: the tail, the wedges beside the
rectangles and the cap above them. Its distribution function is inverted from a table.

core/kernels/normals.c takes the common slots faster. Neither changes with NumPy's version. Every
constant here but CHUNK decides a seed's numbers, so a change needs a new `STREAM_NAME`.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array

SLOTS = 2048  # each has the probability 1/SLOTS; a power of two, so that a mask picks one
CHUNK = 2**14  # words that are converted at once, and stay in the processor's cache
WORD_RANGE = 2.0**63  # a signed word over this is uniform on [-1, 1)

# Newton's method for the rectangles' widths.
FIRST_WIDTH_GUESS = 4.0  # near the bottom rectangle's
MAX_NEWTON_STEPS = 50
NEWTON_TOL = 1e-9

# The remainder's table joins three sets of points. Their numbers are empirical choices.
POINTS_PER_WEDGE = 16
TABLE_END = 10  # a normal exceeds it with a probability far below 1/WORD_RANGE
TABLE_POINTS = 10001  # evenly spaced up to TABLE_END
CAP_END = 0.5
CAP_POINTS = 2000  # evenly spaced up to CAP_END, where the density is flat and the wedges are wide


class _Tables(NamedTuple):
    slot_factors: Array  # turn a word into a normal; NaN in the remainder's slots
    log_survival: Array  # log P(X > x) for X from the remainder, ascending
    quantiles: Array  # those x


def _density(x: float) -> float:
    """The density of a standard normal's absolute value."""
    return math.sqrt(2 / math.pi) * math.exp(-x * x / 2)


def _rectangle_width(base: float, guess: float) -> float | None:
    """Solve x (density(x) - base) = 1/SLOTS by Newton's method; None if that does not converge."""
    x = guess
    for _ in range(MAX_NEWTON_STEPS):
        density = _density(x)
        slope = density * (1 - x * x) - base
        step = (x * (density - base) - 1 / SLOTS) / slope
        x -= step
        if abs(step) < NEWTON_TOL:
            return x
    return None


def _rectangles() -> tuple[Array, Array]:
    """Stack rectangles until no more fit. Return their widths and tops, from the bottom up."""
    widths = []
    tops = []
    width_below = math.inf
    width = _rectangle_width(0.0, FIRST_WIDTH_GUESS)
    while width is not None and 0 < width < width_below:
        top = _density(width)
        widths.append(width)
        tops.append(top)
        width_below = width
        width = _rectangle_width(top, guess=width_below)
    return np.array(widths), np.array(tops)


def _table_points(widths: Array) -> Array:
    """Return the points of the remainder's table, descending to 0."""
    wedges = len(widths) - 1
    levels = np.arange(POINTS_PER_WEDGE * wedges + 1) / POINTS_PER_WEDGE
    across_wedges = np.interp(levels, np.arange(len(widths)), widths)
    everywhere = np.linspace(0, TABLE_END, TABLE_POINTS)
    under_cap = np.linspace(0, CAP_END, CAP_POINTS)[1:]
    points = np.concatenate([across_wedges, everywhere, under_cap])
    return np.sort(points)[::-1].copy()


@cache
def _tables() -> _Tables:
    widths, tops = _rectangles()
    x = _table_points(widths)

    # Beyond x lies the area erfc(x/√2). The rectangles that are wider than x cover a part of it:
    # their whole area, less x times the height of their stack.
    area_beyond = np.array([math.erfc(value) for value in (x / math.sqrt(2)).tolist()])
    wider_count = np.searchsorted(-widths, -x)
    stack_height = np.concatenate([[0.0], tops])[wider_count]
    remainder_beyond = area_beyond - wider_count / SLOTS + x * stack_height
    log_survival = np.log(remainder_beyond / remainder_beyond[-1])

    slot_factors = np.full(SLOTS, np.nan)
    slot_factors[: len(widths)] = widths / WORD_RANGE
    return _Tables(slot_factors, log_survival, x)


def to_normals(words: Array) -> None:
    """Turn a flat int64 array of random words into float64 normals, in its own memory."""
    factors = slot_factors()
    for start in range(0, len(words), CHUNK):
        chunk = words[start : start + CHUNK]
        normals = factors.take(chunk & (SLOTS - 1), mode="wrap")
        in_remainder = np.isnan(normals).nonzero()[0]
        normals *= chunk
        if len(in_remainder):
            normals[in_remainder] = remainder_normals(chunk[in_remainder])
        chunk.view(float)[:] = normals


def slot_factors() -> Array:
    """For each slot, what its words are multiplied by. The remainder's slots come last, as NaN."""
    return _tables().slot_factors


@cache
def rectangle_count() -> int:
    """The number of slots that do not belong to the remainder."""
    return int(np.count_nonzero(slot_factors() > 0))


def remainder_normals(words: Array) -> Array:
    """The normals of int64 words whose slots belong to the remainder."""
    _, log_survival, quantiles = _tables()
    uniform = words / WORD_RANGE
    magnitudes = np.interp(np.log(np.abs(uniform)), log_survival, quantiles)
    return np.copysign(magnitudes, uniform)

"""Standard normals from random words, one word each, by whole-array operations.

Rectangles of equal area are stacked under the density. A word's low bits choose one, and its
other bits a place along it. The few slots beyond the last rectangle stand for the area that is
left, whose distribution function is inverted from a table. Nothing is rejected.

This takes 60% of the time of NumPy's normals, and does not change with NumPy's version.
"""

import math
from functools import cache

import numpy as np

from dnaspde.core.arguments import Array

SLOTS = 2048
CHUNK = 2**14  # stays in the processor's cache


def _density(x: float) -> float:
    """Of a normal's absolute value."""
    return math.sqrt(2 / math.pi) * math.exp(-x * x / 2)


def _rectangles() -> tuple[Array, Array]:
    """Their widths and the heights of their tops, from the bottom up."""
    widths, tops, x = list[float](), [0.0], 4.0
    while True:
        for _ in range(50):  # Newton's method for x (density(x) - top) = 1/SLOTS
            density = _density(x)
            slope = density * (1 - x * x) - tops[-1]
            x -= (step := (x * (density - tops[-1]) - 1 / SLOTS) / slope)
            if abs(step) < 1e-9:
                break
        if abs(step) >= 1e-9 or not 0 < x < (widths or [math.inf])[-1]:
            return np.array(widths), np.array(tops[1:])
        widths.append(x)
        tops.append(_density(x))


@cache
def _tables() -> tuple[Array, Array, Array]:
    """Each slot's factor; and log P(what is left exceeds x), ascending, with those x."""
    widths, tops = _rectangles()
    knots = np.interp(np.arange(16 * len(widths) - 15) / 16, np.arange(len(widths)), widths)
    x = np.concatenate([knots, np.linspace(0, 10, 10001), np.linspace(0, 0.5, 2000)[1:]])
    x = np.sort(x)[::-1].copy()
    wider = np.searchsorted(-widths, -x)
    left = (
        np.array([*map(math.erfc, (x / math.sqrt(2)).tolist())])
        - wider / SLOTS
        + x * np.r_[0, tops][wider]
    )
    factors = np.append(widths / 2.0**63, np.full(SLOTS - len(widths), np.nan))
    return factors, np.log(left / left[-1]), x


def to_normals(words: Array) -> None:
    """Turn a flat int64 array into float64 normals, in its own memory."""
    factors, logarithms, places = _tables()
    for first in range(0, len(words), CHUNK):
        part = words[first : first + CHUNK]
        scale = factors.take(part & (SLOTS - 1), mode="wrap")
        left = np.isnan(scale).nonzero()[0]
        share = part[left] / 2.0**63
        scale *= part
        if len(left):
            scale[left] = np.copysign(np.interp(np.log(np.abs(share)), logarithms, places), share)
        part.view(float)[:] = scale

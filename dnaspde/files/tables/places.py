"""Which points lie at the same place."""

import numpy as np

from dnaspde.core.arguments import Array

MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which scatters bits well


def first_at_place(points: Array) -> Array:
    """Return for each point the index of the first that is equal to it."""
    first = np.arange(len(points))
    suspects = _sharing_a_hash(points)
    if len(suspects):
        order = suspects[np.lexsort([column[suspects] for column in points.T])]
        is_new = np.zeros(len(order), bool)
        is_new[0] = True
        for column in points.T:
            ordered = column[order]
            is_new[1:] |= ordered[1:] != ordered[:-1]
        first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first


def _sharing_a_hash(points: Array) -> Array:
    """The points that may be repeats. One integer for each sorts far quicker than its row."""
    hashes = np.zeros(len(points), np.uint64)
    for column in points.T:
        hashes ^= (column + 0.0).view(np.uint64)  # the sum makes -0 into 0
        hashes ^= hashes >> np.uint64(32)
        hashes *= MIXER
    ordered = np.sort(hashes)
    shared = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    if not len(shared):
        return np.empty(0, int)
    shared.take(np.searchsorted(shared, hashes), mode="clip", out=ordered)
    return np.flatnonzero(ordered == hashes)

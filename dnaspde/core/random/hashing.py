"""Numbers that look random, but follow from an index or a point alone.

They decide the samples of "vecchia", and the checksums in stored studies, so they must not change.
"""

import numpy as np

from dnaspde.core.arguments import Array

GOLDEN_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio; it is odd


def scrambled(keys: Array) -> Array:
    """A one-to-one mixing of uint64 keys, by two rounds of shifting and multiplying."""
    for _ in range(2):
        keys = (keys ^ (keys >> np.uint64(31))) * GOLDEN_MULTIPLIER
    return keys


def point_hashes(points: Array) -> Array:
    """A uint64 for each row of coordinates, the same for equal points."""
    hashes = np.zeros(len(points), np.uint64)
    for along in (points + 0.0).T:  # adding 0.0 turns -0.0 into 0.0
        hashes = scrambled(hashes ^ np.ascontiguousarray(along, float).view(np.uint64))
    return hashes


def uniform_hash(indices: Array) -> Array:
    """A number from 0 to 1 for each index."""
    return scrambled(indices.astype(np.uint64) + np.uint64(1)) / 2.0**64

"""Blocks of observations, of which each is conditioned on the earlier ones around it.

This is Vecchia's approximation in the grouped form of Stein, Chi and Welty (2004). The points come
in a scrambled order, in levels that each double their number, so that early blocks span the site
and late ones hold the short distances. One block of all points gives the exact likelihood.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.fitting.layout import scattered

# These are empirical choices.
BLOCK_SIZE = 24
CONDITIONING_SIZE = 72
CANDIDATES = 48  # nearest points of each of a block's own, among which the earlier are taken


class Block(NamedTuple):
    """The indices of observations: those that are given, and then the block's own `size`."""

    members: Array
    size: int

    @property
    def own(self) -> Array:
        """The indices of the observations that it holds the density of."""
        return self.members[-self.size :]


def one_block(count: int) -> list[Block]:
    """Return the blocks of the exact likelihood."""
    return [Block(np.arange(count), count)]


def vecchia_blocks(points: Array) -> list[Block]:
    """Group points, whose coordinates are in lengths. Their order in `points` does not matter."""
    order = scattered(points, len(points))
    start = min(len(points), BLOCK_SIZE + CONDITIONING_SIZE)
    blocks = [Block(order[:start], start)]
    while start < len(points):
        stop = min(2 * start, len(points))
        clusters = list(_clusters(points, order[start:stop]))
        order[start:stop] = np.concatenate(clusters)
        tree = scipy.spatial.KDTree(points[order[:stop]])
        for cluster in clusters:
            # Rank by rank, so that every member gets its nearest before any gets its second.
            near = tree.query(points[cluster], CANDIDATES)[1].T.ravel()
            near = near[near < start]
            firsts = np.sort(np.unique(near, return_index=True)[1])
            given = order[near[firsts[:CONDITIONING_SIZE]]]
            blocks.append(Block(np.concatenate([given, cluster]), len(cluster)))
            start += len(cluster)
    return blocks


def some_blocks(blocks: list[Block], count: int) -> list[Block]:
    """Choose up to `count`, with blocks of every level, so that they hold all distances."""
    if len(blocks) <= count:
        return blocks
    places = np.arange(count) + (len(blocks) - count) * np.linspace(0, 1, count) ** 2
    return [blocks[int(place)] for place in places]


def _clusters(points: Array, indices: Array) -> Iterator[Array]:
    """Halve a set along its longest side until the parts are small enough."""
    if len(indices) <= BLOCK_SIZE:
        yield indices.copy()
        return
    own = points[indices]
    along = np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")
    middle = BLOCK_SIZE * (math.ceil(len(indices) / BLOCK_SIZE) // 2)  # so that the parts are full
    for half in np.split(indices[along], [middle]):
        yield from _clusters(points, half)

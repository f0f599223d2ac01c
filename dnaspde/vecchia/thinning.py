"""One level of the order: which of the waiting points it takes.

Every point has a priority, and the lowest goes first. The result does not depend on the ranks.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.parallel.routing import Route
from dnaspde.core.random.hashing import scrambled
from dnaspde.vecchia.nearest import search_kernel, search_tree
from dnaspde.vecchia.territories import Territories

OPEN, TAKEN, DROPPED = range(3)  # as in core/kernels/nearest.c


def first_in_each_cell(comm: Comm, points: Array, priorities: Array, step: float) -> Array:
    """Return the indices of the points that are the first of all ranks in their cell of a grid.

    Collective. A cell is known by a hash, so a few far apart cells count as one. That only delays
    a point, but it decides the samples.

    Args:
        comm: The ranks.
        points: This rank's, in the order of their priorities.
        priorities: One for each.
        step: Of the grid.
    """
    cells = np.zeros(len(points), np.uint64)
    for along, offset in zip(points.T, TIE_BREAK_DIRECTION):
        cells = scrambled(cells ^ (along / step + offset).astype(np.uint64))
    index_bits = np.uint64(comm.allreduce(len(points)).bit_length())
    cells >>= index_bits
    firsts = _first_of_each(cells, index_bits)
    if comm.size == 1:
        return firsts
    route = Route(comm, cells[firsts] % np.uint64(comm.size))
    rivals = route.send(cells[firsts])
    order = np.argsort(route.send(priorities[firsts]))
    has_won = np.zeros(len(order), bool)
    has_won[order[_first_of_each(rivals[order], index_bits)]] = True
    return firsts[route.reply(has_won)]


def _first_of_each(cells: Array, index_bits: np.uint64) -> Array:
    """With the index in a key's low bits, a plain sort brings each cell's first point first."""
    keys = np.sort(cells << index_bits | np.arange(len(cells), dtype=np.uint64))
    cells = keys >> index_bits
    is_first = np.append(True, cells[1:] != cells[:-1])[: len(cells)]
    return (keys ^ (cells << index_bits))[is_first].astype(np.int64)


def spread_out(
    comm: Comm, territories: Territories, points: Array, priorities: Array, radius: float
) -> Array:
    """Take each point in turn, unless one that was taken lies within the radius. Collective.

    Args:
        comm: The ranks.
        territories: Where their points are.
        points: This rank's, along the curve.
        priorities: One for each. 0 marks a point that an earlier level has taken.
        radius: Also that of the halo which each rank gets.

    Returns:
        For each point, whether it is taken, now or before.
    """
    shown, ranks = territories.near(points, radius)
    route = Route(comm, ranks)

    def with_halo(own: Array) -> Array:
        return np.concatenate([own, route.send(own[shown])])

    order = np.argsort(with_halo(priorities))
    in_turn = with_halo(points)[order]
    states = np.where(priorities == 0, TAKEN, OPEN).astype(np.int8)
    while comm.allreduce(np.count_nonzero(states == OPEN)):
        everyones = with_halo(states)
        everyones[order] = _decided(in_turn, everyones[order], order < len(points), radius)
        states = everyones[: len(points)]
    return states == TAKEN


def _decided(points: Array, states: Array, is_own: Array, radius: float) -> Array:
    """The states, once each own point is decided that waits for no open one of another rank."""
    if kernel := search_kernel(points.shape[1]):
        firsts = np.full(2 ** len(points).bit_length(), -1, np.int32)
        table = (len(firsts), firsts, np.empty(len(points), np.int32))
        kernel.call("thin", len(points), points, states, is_own, radius, *table)
        return states
    earlier, later = search_tree(points).query_pairs(radius, output_type="ndarray").T
    while True:
        is_pending = is_own[later] & (states[later] == OPEN)
        states[later[is_pending & (states[earlier] == TAKEN)]] = DROPPED
        is_pending &= (states[earlier] == OPEN) & (states[later] == OPEN)
        earlier, later = earlier[is_pending], later[is_pending]
        has_no_rival = is_own & (states == OPEN)
        has_no_rival[later] = False
        if not has_no_rival.any():
            return states
        states[has_no_rival] = TAKEN

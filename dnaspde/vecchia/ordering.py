"""Points in order from coarse to fine, so that each is far from all that come before it.

This is the maximin order of Guinness (2018) and of Schäfer, Katzfuss and Owhadi (2021), up to a
factor of a few in the distances. It follows from the set of points alone, whatever order they
came in and whichever rank had them. Every threshold is irrational, so that rounding decides
nothing on a regular mesh.

The distinct points are called sites. A site has an *index* in that order, and a *position* along a
Morton curve. The position numbers its normal, and each rank owns one block of positions.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.blocks import Blocks, number_distinct
from dnaspde.core.parallel.collectives import Comm, SerialComm, global_max, global_min
from dnaspde.core.random.hashing import scrambled
from dnaspde.core.random.morton import keys_in_unit_cube
from dnaspde.vecchia.territories import Territories
from dnaspde.vecchia.thinning import first_in_each_cell, spread_out

RADIUS_RATIO = 2 ** (1 / 3)  # from one level to the next
FIRST_RADIUS = np.euler_gamma  # as a share of the longest side of the points' box
# A level looks at one point in each cell of a grid, whose step is this share of its radius.
THINNING_STEP = 0.5
MAX_ORDERED_ALONE = 2**14  # sites; a rank orders so few sooner than the ranks could confer
WAITING = -1  # in place of a level


class Sites(NamedTuple):
    """Some sites, with an entry or a row for each."""

    indices: Array
    positions: Array
    points: Array

    def take(self, chosen: Array) -> "Sites":
        return Sites(*(array[chosen] for array in self))


@dataclass(frozen=True)
class Ordering:
    """One rank's part of the order.

    Attributes:
        blocks: The division of the positions.
        own: The sites that this rank owns, by position.
        keys: Their Morton keys.
        level_starts: The first index of each level, and then the number of sites.
        radii: For each level, a distance that its sites keep from all earlier ones.
        low: The least coordinates of the given points. A site lies at its point - low + side.
        side: The longest side of their box.
    """

    blocks: Blocks
    own: Sites
    keys: Array
    level_starts: Array
    radii: Array
    low: Array
    side: float

    def __len__(self) -> int:
        return self.blocks.total

    def levels(self, indices: Array | int) -> Array:
        """The level of each of these sites."""
        return np.searchsorted(self.level_starts, indices, side="right") - 1

    def offset_from(self, other: "Ordering") -> Array:
        """What takes the coordinates of another set's sites to this one's frame."""
        return (other.low - self.low) + (self.side - other.side)


def coarse_to_fine(comm: Comm, points: Array) -> tuple[Ordering, Array]:
    """Order all ranks' points, each of shape (n, dimension). Collective.

    Returns:
        The ordering, and the position of each of this rank's points. Those that coincide share one.
    """
    low = global_min(comm, points)
    side = float((global_max(comm, points) - low).max()) or 1.0
    # The offset rounds all coordinates alike, so no distance is below 1e-16 of the side.
    points = points - low + side
    keys = keys_in_unit_cube((points - side) / side)
    wanted, blocks = number_distinct(comm, [keys, *points.T[::-1]])
    keys, points = blocks.put(wanted, keys, points)

    if comm.size == 1 or blocks.total > MAX_ORDERED_ALONE:
        return _ordered(blocks, keys, points, low, side), wanted
    all_keys, all_points = map(np.concatenate, zip(*comm.allgather((keys, points))))
    whole = _ordered(Blocks(SerialComm(), blocks.total), all_keys, all_points, low, side)
    own = whole.own.take(np.array(blocks.own, int))
    return replace(whole, blocks=blocks, own=own, keys=keys), wanted


def _ordered(blocks: Blocks, keys: Array, points: Array, low: Array, side: float) -> Ordering:
    comm = blocks.comm
    positions = np.arange(blocks.own.start, blocks.own.stop)
    priorities = scrambled(positions.astype(np.uint64) + np.uint64(1))  # never 0
    levels, radii = _levels(comm, Territories(comm, keys, points), points, priorities, side)
    indices, _ = number_distinct(comm, [levels, priorities])
    sizes = messages.allreduce(comm, np.bincount(levels, minlength=len(radii)))
    own = Sites(indices, positions, points)
    return Ordering(blocks, own, keys, np.cumsum([0, *sizes]), np.array(radii), low, side)


def _levels(
    comm: Comm, territories: Territories, points: Array, priorities: Array, side: float
) -> tuple[Array, list[float]]:
    """The level of each own site, and the levels' radii."""
    first = min(comm.allgather(priorities.min(initial=np.iinfo(np.uint64).max)))
    levels = np.where(priorities == first, 0, WAITING)
    radius = FIRST_RADIUS * side
    radii = [radius]
    waiting = np.argsort(priorities)
    waiting = waiting[levels[waiting] == WAITING]
    while comm.allreduce(len(waiting)):
        step = THINNING_STEP * radius
        takes_part = levels != WAITING
        eligible = first_in_each_cell(comm, points.take(waiting, axis=0), priorities[waiting], step)
        takes_part[waiting[eligible]] = True
        players = np.flatnonzero(takes_part)
        is_new = levels[players] == WAITING
        turns = np.where(is_new, priorities[players], np.uint64(0))
        taken = players[is_new & spread_out(comm, territories, points[players], turns, radius)]
        if comm.allreduce(len(taken)):
            levels[taken] = len(radii)
            radii.append(radius)
            waiting = waiting[levels[waiting] == WAITING]
        radius /= RADIUS_RATIO
    return levels, radii

"""Points in order from coarse to fine, so that each is far from all that come before it.

This is the maximin order of Guinness (2018) and of Schäfer, Katzfuss and Owhadi (2021), up to a
factor of a few in the distances. It follows from the set of points alone, whatever order they
came in. Every threshold is irrational, so that rounding decides nothing on a regular mesh.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, SerialComm
from dnaspde.core.random.hashing import scrambled
from dnaspde.core.random.morton import keys_in_unit_cube

RADIUS_RATIO = 2 ** (1 / 3)  # from one level to the next
FIRST_RADIUS = np.euler_gamma  # as a share of the longest side of the points' box
# A level looks at one point in each cell of a grid, whose step is this share of its radius.
THINNING_STEP = 0.5
ONE_RANK = SerialComm()


@dataclass(frozen=True)
class Ordering:
    """Distinct points, which are called sites, from coarse to fine.

    Attributes:
        sites: Shape (sites, dimension).
        level_starts: Where each level begins among the sites, and then their number.
        radii: For each level, a distance that its sites keep from all earlier ones.
        curve_positions: Each site's position along a Morton curve. It numbers the site's normal.
    """

    sites: Array
    level_starts: Array
    radii: Array
    curve_positions: Array

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def levels(self) -> Array:
        """Each site's level."""
        return np.repeat(np.arange(len(self.radii)), np.diff(self.level_starts))


def coarse_to_fine(points: Array, comm: Comm = ONE_RANK) -> tuple[Ordering, Array]:
    """Order points of shape (n, dimension). Collective: all ranks pass all, and share the searches.

    Returns:
        The ordering, and each point's index among its sites. Points that coincide share a site.
    """
    low = points.min(axis=0)
    side = float(np.ptp(points, axis=0).max()) or 1.0
    # The offset rounds all coordinates alike, so no distance is below 1e-16 of the side.
    distinct, distinct_index = _along_curve(points - low + side, side)
    levels, radii = _levels(distinct, side, comm)
    order = np.concatenate(levels)
    site_index = np.empty(len(order), np.int32)
    site_index[order] = np.arange(len(order))
    level_starts = np.cumsum([0, *map(len, levels)])
    ordering = Ordering(distinct[order], level_starts, np.array(radii), order)
    return ordering, site_index[distinct_index]


def _along_curve(points: Array, side: float) -> tuple[Array, Array]:
    """The distinct points along a Morton curve, and each point's index among them."""
    order = np.lexsort([*points.T, keys_in_unit_cube((points - side) / side)])
    points = points[order]
    is_new = np.append(True, (points[1:] != points[:-1]).any(axis=1))
    index = np.empty(len(points), np.int64)
    index[order] = np.cumsum(is_new) - 1
    return points[is_new], index


def _levels(points: Array, side: float, comm: Comm) -> tuple[list[Array], list[float]]:
    """The indices that each level takes, in a scrambled order, and the levels' radii."""
    waiting = np.argsort(scrambled(np.arange(1, len(points) + 1, dtype=np.uint64)))
    radius = FIRST_RADIUS * side
    levels = [waiting[:1]]
    radii = [radius]
    waiting = waiting[1:]
    earlier = None
    while len(waiting):
        if earlier is None:
            earlier = search_tree(points[np.concatenate(levels)])
        eligible = _first_in_each_cell(points[waiting], THINNING_STEP * radius)
        share = np.array_split(eligible, comm.size)[comm.rank]
        distances, _ = earlier.query(points[waiting[share]], distance_upper_bound=radius)
        eligible = np.concatenate(messages.allgather(comm, share[distances == np.inf]))
        if len(eligible):
            taken = eligible[_spread_out(points[waiting[eligible]], radius)]
            levels.append(waiting[taken])
            radii.append(radius)
            waiting = np.delete(waiting, taken)
            earlier = None
        radius /= RADIUS_RATIO
    return levels, radii


def search_tree(points: Array) -> "scipy.spatial.KDTree":
    """A k-d tree that is cut at midpoints, which is quicker to build than a balanced one."""
    return scipy.spatial.KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def _first_in_each_cell(points: Array, step: float) -> Array:
    """In ascending order, the index of the first point in each cell of a grid."""
    keys = np.zeros(len(points), np.uint64)
    for along, offset in zip(points.T, TIE_BREAK_DIRECTION):
        keys = scrambled(keys ^ (along / step + offset).astype(np.uint64))
    # With the index in a key's low bits, a plain sort brings each cell's first point first.
    index_bits = np.uint64(len(points).bit_length())
    keys = np.sort(keys >> index_bits << index_bits | np.arange(len(points), dtype=np.uint64))
    cells = keys >> index_bits
    is_first = np.append(True, cells[1:] != cells[:-1])
    return np.sort((keys ^ (cells << index_bits))[is_first]).astype(np.int64)


def _spread_out(points: Array, radius: float) -> Array:
    """Which points are taken, if each in turn is unless one that was lies within the radius."""
    earlier, later = search_tree(points).query_pairs(radius, output_type="ndarray").T
    is_taken = np.zeros(len(points), bool)
    is_open = np.ones(len(points), bool)
    while is_open.any():
        has_no_rival = is_open.copy()
        has_no_rival[later] = False
        is_taken |= has_no_rival
        is_open &= ~has_no_rival
        is_open[later[has_no_rival[earlier]]] = False
        is_pending = is_open[earlier] & is_open[later]
        earlier = earlier[is_pending]
        later = later[is_pending]
    return is_taken

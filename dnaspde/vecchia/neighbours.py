"""Each site's row of the Vecchia factor: which earlier sites it is kriged from, and how."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.vecchia.ordering import Ordering, search_tree
from dnaspde.vecchia.selection import GreedySelection

# The i-th of n sites gets (n/i) to this power times the neighbours of the last, since the early
# ones carry the long distances; but no more than the larger of these two limits.
EARLY_POWER = 1 / 3
MAX_NEIGHBOURS = 200
MAX_NEIGHBOUR_RATIO = 2

CANDIDATES_PER_NEIGHBOUR = 3.0
# Further candidates come from ever shorter prefixes of the order, each with this many times the
# spacing of the last. They reach across gaps, such as the land between two seas.
COARSE_SPACING = 4
COARSE_CANDIDATES = 24

BLOCK_GROWTH = 1.25  # a block's sites share a search tree, which holds this many times those before
CHUNK_ENTRIES = 2**17  # of a table of candidates, so that it stays in the processor's cache
JITTER = 1e-3  # of a level's radius: far above rounding, so that no two distances tie


@dataclass(frozen=True)
class Rows:
    """The rows of some sites in u_i = Σ b_ij u_j + d_i z_i.

    Attributes:
        sites: The index i of each row.
        weights: The b_ij, with a row for each of `sites` and a column for every site.
        deviations: The d_i.
        shortfalls: For each row, the largest covariance with a candidate that it leaves out.
        degenerate_count: How many rows have no variance left that rounding would not swamp.
    """

    sites: Array
    weights: "scipy.sparse.csr_array"
    deviations: Array
    shortfalls: Array
    degenerate_count: int


class CandidateSearch:
    """Finds the earlier sites that a site's neighbours are chosen from."""

    def __init__(self, ordering: Ordering) -> None:
        self.ordering = ordering
        count, dimension = ordering.sites.shape
        shifts = uniform_hash(np.arange(count * dimension)).reshape(count, dimension) - 0.5
        self._points = ordering.sites + JITTER * ordering.radii[ordering.levels, None] * shifts
        self._coarse_ratio = COARSE_SPACING**dimension
        self._coarse: dict[int, tuple[scipy.spatial.KDTree, Array]] = {}

    def blocks(self) -> Iterator[range]:
        """The order in stretches, none of which spans two levels. The first site is in none."""
        for start, stop in itertools.pairwise(self.ordering.level_starts[1:].tolist()):
            parts = math.ceil(math.log(stop / start) / math.log(BLOCK_GROWTH) - 1e-9)
            cuts = np.unique(np.rint(np.geomspace(start, stop, parts + 1)).astype(int))
            yield from itertools.starmap(range, itertools.pairwise(cuts.tolist()))

    def chunks(self, block: range, targets: Array, count: int) -> Iterator[tuple[Array, Array]]:
        """A few of the block's `targets` at a time, with a row of candidates for each.

        A row begins with the nearest earlier site. It may repeat a site, and -1 stands for none.
        """
        tree = search_tree(self._points[: block.stop])
        count = min(count, block.stop)
        for chunk in np.array_split(targets, math.ceil(len(targets) * count / CHUNK_ENTRIES)):
            points = self._points[chunk]
            near = tree.query(points, count)[1].reshape(len(chunk), count)
            is_earlier = near < chunk[:, np.newaxis]
            nearest = near[np.arange(len(chunk)), is_earlier.argmax(axis=1)]
            nearest[~is_earlier.any(axis=1)] = 0
            near[~is_earlier] = -1
            tables = [nearest[:, np.newaxis], near, *self._coarse_candidates(points, block.start)]
            yield chunk, np.hstack(tables, dtype=np.int32)

    def _coarse_candidates(self, points: Array, earlier: int) -> Iterator[Array]:
        """For each coarser prefix, the sites around the one that is nearest each point."""
        # Lengths are powers of 2, so that blocks share the prefixes.
        length = 2 ** (earlier.bit_length() - 1) // self._coarse_ratio
        while length >= 2:
            if length not in self._coarse:
                tree = search_tree(self._points[:length])
                around = tree.query(tree.data, min(COARSE_CANDIDATES, length))[1]
                self._coarse[length] = tree, around.astype(np.int32)
            tree, around = self._coarse[length]
            yield around[tree.query(points)[1]]
            length //= self._coarse_ratio


def neighbour_limit(neighbours: int, index: int, count: int) -> int:
    """The most neighbours of the site with this index, if the last of `count` gets `neighbours`."""
    wanted = math.ceil(neighbours * (count / index) ** EARLY_POWER - 1e-9)
    return min(wanted, max(MAX_NEIGHBOURS, MAX_NEIGHBOUR_RATIO * neighbours))


def kriging_rows(
    search: CandidateSearch, selection: GreedySelection, own_sites: Array, neighbours: int
) -> Rows:
    """The rows of `own_sites`, which ascend. A row is the same whichever others are asked for."""
    ordering = search.ordering
    work = []
    for block in search.blocks():
        first, last = np.searchsorted(own_sites, [block.start, block.stop])
        targets = own_sites[first:last]
        # Along the curve, one search finds in the cache what the one before has read.
        targets = targets[np.argsort(ordering.curve_positions[targets])]
        most = min(neighbour_limit(neighbours, block.stop, len(ordering)), block.stop - 1)
        if len(targets):
            work.append((block, targets, most))

    # The first site has no neighbours, and the model's whole variance.
    first_site = own_sites[own_sites == 0]
    sites = np.concatenate([first_site, *(targets for _, targets, _ in work)])
    room = sum(len(targets) * most for _, targets, most in work)
    columns = np.empty(room, np.int32)
    weights = np.empty(room)
    starts = np.zeros(len(sites) + 1, np.int32 if room < 2**31 else np.int64)
    variances = np.ones(len(sites))
    shortfalls = np.zeros(len(sites))
    degenerate_count = 0
    done = len(first_site)
    for block, targets, most in work:
        count = math.ceil(CANDIDATES_PER_NEIGHBOUR * most) + 1
        for chunk, candidates in search.chunks(block, targets, count):
            found = selection.select(chunk, candidates, most)
            end = done + len(chunk)
            starts[done + 1 : end + 1] = starts[done] + np.cumsum(found.sizes)
            is_used = np.arange(most) < found.sizes[:, np.newaxis]
            columns[starts[done] : starts[end]] = found.neighbours[is_used]
            weights[starts[done] : starts[end]] = found.weights[is_used]
            variances[done:end] = found.variances
            shortfalls[done:end] = found.shortfalls
            degenerate_count += int(found.is_degenerate.sum())
            done = end
    entries = weights[: starts[-1]], columns[: starts[-1]], starts
    matrix = scipy.sparse.csr_array(entries, shape=(len(sites), len(ordering)))
    return Rows(sites, matrix, np.sqrt(variances), shortfalls, degenerate_count)

"""Each site's row of the Vecchia factor: which earlier sites it is kriged from, and how."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.parallel.threads import in_threads
from dnaspde.vecchia.earlier import EarlierSet
from dnaspde.vecchia.halo import KnownSites, Query
from dnaspde.vecchia.ordering import Ordering, Sites
from dnaspde.vecchia.selection import GreedySelection
from dnaspde.vecchia.table import SemivariogramTable
from dnaspde.vecchia.territories import MARGIN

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
SCREENED_REACH = 3  # times a prefix's radius
SCOUTS_PER_HUB = 4  # on average; an empirical choice, which changes no row

# A set's mean given earlier ones errs by the root of the gains that its first rows leave out. So
# this share of its rows goes on to this share of the least gain.
COARSE_SHARE, COARSE_GAIN_SHARE = 0.1, 0.1

BLOCK_GROWTH = 1.25  # a block's sites search all up to its end, which is this many times its start
COPY_DEVIATION = 1e-100  # of a site that an earlier set has too; it is divided by


@dataclass(frozen=True)
class Rows:
    """The rows of a rank's own sites in u_i = Σ b_ij u_j + d_i z_i.

    Attributes:
        indices: Of the sites that the rank knows, ascending. A site's place here is its number.
        positions: Of the same sites.
        numbers: The site i of each row.
        weights: The b_ij, with a column for each number.
        deviations: The d_i.
        shortfalls: For each row, the largest covariance with a candidate that it leaves out.
        degenerate_count: How many rows have no variance left that rounding would not swamp.
        on_earlier: For each earlier set, the b_ij with a column for each of its positions.
    """

    indices: Array
    positions: Array
    numbers: Array
    weights: "scipy.sparse.csr_array"
    deviations: Array
    shortfalls: Array
    degenerate_count: int
    on_earlier: Sequence["scipy.sparse.csr_array"] = ()


class _Block(NamedTuple):
    """A stretch of the order, whose sites look for their neighbours alike.

    Attributes:
        members: Which of the own sites lie in it. Along the curve, one search finds in the cache
            what the one before has read.
        most: The neighbours that each may have.
        near: Finds their nearest candidates.
        prefixes: The lengths of those that the coarse candidates come from.
        radius: Of their level.
        least_gain: As for `GreedySelection.select`.
    """

    members: Array
    most: int
    near: Query
    prefixes: list[int]
    radius: float
    least_gain: float


def neighbour_limit(neighbours: int, index: int, count: int) -> int:
    """The most neighbours of the site with this index, if the last of `count` gets `neighbours`."""
    wanted = math.ceil(neighbours * (count / index) ** EARLY_POWER - 1e-9)
    return min(wanted, max(MAX_NEIGHBOURS, MAX_NEIGHBOUR_RATIO * neighbours))


def kriging_rows(
    ordering: Ordering,
    table: SemivariogramTable,
    neighbours: int,
    least_gain: float,
    earlier: Sequence[Ordering] = (),
) -> Rows:
    """Find the rows of this rank's sites, which are the same on any ranks. Collective.

    They may also read the sites of `earlier` sets. The other arguments are as for
    `neighbour_limit` and `GreedySelection`.
    """
    known = KnownSites(ordering)
    blocks = list(_blocks(known, neighbours, least_gain, sum(map(len, earlier))))
    if ordering.blocks.comm.size > 1:
        _learn_candidates(known, blocks)
    sets = [EarlierSet(each, ordering) for each in earlier]
    for each in sets:
        if each.ordering.blocks.comm.size > 1:
            points = ordering.own.points
            each.learn([(points[block.members], block.most, block.radius) for block in blocks])
    with collective_errors(ordering.blocks.comm):
        return _select(_Pool(known, sets), blocks, table)


def _blocks(
    known: KnownSites, neighbours: int, least_gain: float, earlier_count: int
) -> Iterator[_Block]:
    """None spans two levels. The first site is in none, unless other sets come before it."""
    ordering = known.ordering
    places = known.places[known.own_numbers()]
    by_index = np.argsort(ordering.own.indices)
    indices = ordering.own.indices[by_index]
    coarse_ratio = COARSE_SPACING ** places.shape[1]
    stretches = [(0, 1)] if earlier_count else []
    for first, last in itertools.pairwise(ordering.level_starts[1:].tolist()):
        parts = math.ceil(math.log(last / first) / math.log(BLOCK_GROWTH) - 1e-9)
        cuts = np.unique(np.rint(np.geomspace(first, last, parts + 1)).astype(np.int64))
        stretches += itertools.pairwise(cuts.tolist())
    for start, stop in stretches:
        members = np.sort(by_index[slice(*np.searchsorted(indices, [start, stop]))])
        most = min(neighbour_limit(neighbours, stop, len(ordering)), earlier_count + stop - 1)
        count = min(math.ceil(CANDIDATES_PER_NEIGHBOUR * most) + 1, stop)
        prefixes = [2 ** start.bit_length() // 2]  # powers of 2, so that blocks share them
        while prefixes[-1] // coarse_ratio >= 2:
            prefixes.append(prefixes[-1] // coarse_ratio)
        radius = float(ordering.radii[ordering.levels(start)])
        is_coarse = earlier_count and stop <= COARSE_SHARE * len(ordering)
        gain = least_gain * (COARSE_GAIN_SHARE if is_coarse else 1)
        yield _Block(members, most, Query(places[members], stop, count), prefixes[1:], radius, gain)


def _learn_candidates(known: KnownSites, blocks: list[_Block]) -> None:
    """A coarse hub serves many ranks' places, so only a few of them may ask its owner for it."""
    for_hubs = [
        Query(
            np.vstack([each.near.places for each in blocks if prefix in each.prefixes]), prefix, 1
        )
        for prefix in sorted({prefix for block in blocks for prefix in block.prefixes})
    ]
    for_hubs = [query for query in for_hubs if not known.knows_all(query)]
    scouts = []
    for query in for_hubs:
        stride = math.ceil(len(known.ordering) / (SCOUTS_PER_HUB * query.stop))
        scouts.append(query._replace(places=query.places[::stride]))
    known.learn([block.near for block in blocks] + scouts)

    guesses = [_around_hubs(known, query) for query in for_hubs]
    known.learn([around for around, _ in guesses])
    in_doubt = []
    for query, (around, rows) in zip(for_hubs, guesses):
        # A site that is nearer than the guessed hub lies within twice that distance of the hub.
        distances = np.linalg.norm(query.places - around.places[rows], axis=1)
        is_sure = 2 * MARGIN * distances < known.nearest(around).reaches[rows]
        in_doubt.append(query._replace(places=query.places[~is_sure]))
    known.learn(in_doubt)
    known.learn([_around_hubs(known, query)[0] for query in for_hubs])


def _around_hubs(known: KnownSites, for_hubs: Query) -> tuple[Query, Array]:
    """A place's hub is its nearest site in a prefix. Returns their query, and each place's row."""
    hubs, rows = np.unique(known.nearest(for_hubs).table.ravel(), return_inverse=True)
    return Query(known.places[hubs], for_hubs.stop, min(COARSE_CANDIDATES, for_hubs.stop)), rows


def _candidates(
    known: KnownSites, block: _Block, chunk: slice, targets: Array, reaches: Array | float = np.inf
) -> Array:
    """A row for each target, which begins with its nearest earlier site; -1 stands for none.

    Other sets surround the targets within `reaches`, and so stand in for prefixes that are coarser.
    """
    places = block.near.places[chunk]
    tables = [known.nearest(block.near._replace(places=places), targets).table]
    np.maximum(tables[0][:, 0], 0, out=tables[0][:, 0])  # the first site, if all near are later
    for prefix in block.prefixes:
        radius = known.ordering.radii[known.ordering.levels(prefix - 1)]
        is_screened = np.broadcast_to(SCREENED_REACH * radius > reaches, len(places))
        if not is_screened.all():
            around, rows = _around_hubs(known, Query(places, prefix, 1))
            tables.append(known.nearest(around).table[rows])
            tables[-1][is_screened] = -1
    return np.hstack(tables)


class _Pool:
    """The sites that rows may read, in one list: the set's own, and then each earlier set's."""

    def __init__(self, known: KnownSites, sets: Sequence[EarlierSet]) -> None:
        self.known = known
        self.sets = sets
        parts = [known.sites, *(each.sites for each in sets)]
        self.starts = np.cumsum([0, *(len(part.indices) for part in parts)]).tolist()
        self.sites = Sites(*map(np.concatenate, zip(*parts))) if sets else known.sites

    def candidates(self, block: _Block, chunk: slice, targets: Array) -> Array:
        """As `_candidates`, from all sets."""
        if not self.sets:
            return _candidates(self.known, block, chunk, targets)
        points = self.sites.points[targets]
        found = [each.candidates(points, block.most, block.radius) for each in self.sets]
        reaches = np.min([each.reaches for each in found], axis=0)
        own = _candidates(self.known, block, chunk, targets, reaches)
        own[own == targets[:, np.newaxis]] = -1  # as the first site is given itself
        tables = [*(start + each.table for start, each in zip(self.starts[1:], found)), own]
        firsts = np.column_stack([table[:, 0] for table in tables])
        squares = ((self.sites.points[firsts] - points[:, np.newaxis]) ** 2).sum(axis=2)
        nearest = np.where(firsts >= 0, squares, np.inf).argmin(axis=1, keepdims=True)
        return np.hstack([np.take_along_axis(firsts, nearest, axis=1), *tables])

    def split(self, matrix: "scipy.sparse.csr_array") -> list["scipy.sparse.csr_array"]:
        """The columns of the own set, and those of each earlier one by its positions."""
        if not self.sets:
            return [matrix]
        own, *others = (matrix[:, slice(*ends)] for ends in itertools.pairwise(self.starts))
        parts = [own]
        for part, each in zip(others, self.sets):
            positions = each.sites.positions.astype(part.indices.dtype)
            entries = part.data, positions[part.indices], part.indptr
            parts.append(scipy.sparse.csr_array(entries, (part.shape[0], len(each.ordering))))
        return parts


class _Task(NamedTuple):
    """A few of a block's sites, and where their rows and their entries are to go."""

    block: _Block
    chunk: slice
    rows: slice
    first_entry: int


def _select(pool: _Pool, blocks: list[_Block], table: SemivariogramTable) -> Rows:
    known = pool.known
    selection = GreedySelection(pool.sites, table)
    # The very first site has no neighbours, and the model's whole variance.
    first_site = np.flatnonzero((known.ordering.own.indices == 0) & (not pool.sets))
    numbers = known.own_numbers()[np.concatenate([first_site, *(each.members for each in blocks)])]
    tasks = []
    row, room = len(first_site), 0
    for block in blocks:
        for chunk in block.near.chunks():
            count = len(block.members[chunk])
            tasks.append(_Task(block, chunk, slice(row, row + count), room))
            row += count
            room += count * block.most

    columns, weights = np.empty(room, np.int32), np.empty(room)
    sizes = np.zeros(len(numbers), np.int32)
    variances, shortfalls = np.ones(len(numbers)), np.zeros(len(numbers))

    def run(task: _Task) -> int:
        block, chunk, rows, first_entry = task
        candidates = pool.candidates(block, chunk, numbers[rows])
        found = selection.select(numbers[rows], candidates, block.most, block.least_gain)
        is_used = np.arange(block.most) < found.sizes[:, np.newaxis]
        entries = slice(first_entry, first_entry + found.sizes.sum())
        columns[entries] = found.neighbours[is_used]
        weights[entries] = found.weights[is_used]
        sizes[rows] = found.sizes
        is_copy = (found.variances == 0) & (candidates[:, 0] >= pool.starts[1])
        variances[rows] = np.maximum(found.variances, COPY_DEVIATION**2 * bool(pool.sets))
        shortfalls[rows] = found.shortfalls
        return int((found.is_degenerate & ~is_copy).sum())

    degenerate_count = sum(in_threads(run, tasks))
    starts = np.append(0, np.cumsum(sizes)).astype(np.int32 if room < 2**31 else np.int64)
    for task in tasks:  # close the gaps that rows with few neighbours have left
        start, stop = starts[task.rows.start], starts[task.rows.stop]
        for array in (columns, weights):
            array[start:stop] = array[task.first_entry : task.first_entry + stop - start]
    entries = weights[: starts[-1]], columns[: starts[-1]], starts
    matrix = scipy.sparse.csr_array(entries, shape=(len(numbers), pool.starts[-1]))
    own, *on_earlier = pool.split(matrix)
    indices, positions, _ = known.sites
    deviations = np.sqrt(variances)
    return Rows(
        indices, positions, numbers, own, deviations, shortfalls, degenerate_count, on_earlier
    )

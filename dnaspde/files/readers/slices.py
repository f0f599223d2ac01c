"""Arrays of which each rank holds a slice: the first rank the first rows, and so on.

The checks of a mesh are written over these. On one rank the slice is the whole array, and nothing
is sent. All that takes a communicator is collective, and so are the methods.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.parallel.routing import Route
from dnaspde.files.readers.raw_mesh import CellBlock

T = TypeVar("T")

HALF_WORD = np.uint64(32)  # bits


class Sliced:
    """An array whose rows are divided evenly among the ranks.

    Attributes:
        comm: The ranks.
        own: This rank's rows.
        blocks: The division, with the number of all rows.
    """

    def __init__(self, comm: Comm, own: Array) -> None:
        self.comm = comm
        self.own = own
        self.blocks = Blocks(comm, comm.allreduce(len(own)))

    def fetch(self, indices: Array) -> tuple[Array, Array]:
        """Return some rows in their order, and where among those each of these indices is."""
        if self.comm.size == 1:
            return self.own, indices
        distinct, places = np.unique(indices, return_inverse=True)
        (rows,) = self.blocks.take(distinct, self.own)
        return rows, places.reshape(indices.shape)

    def at(self, indices: Array) -> Array:
        """Return the row for each of these indices, which may have any shape."""
        rows, places = self.fetch(indices)
        return rows[places]

    def are_among(self, tables: Iterable[Array]) -> Array:
        """Tell for each of this rank's rows whether any rank's tables hold its index."""
        is_named = np.zeros(len(self.own), bool)
        for indices in tables:
            if self.comm.size > 1:
                distinct = np.unique(indices)
                route = Route(self.comm, self.blocks.owners(distinct))
                indices = route.send(distinct) - self.blocks.own.start
            is_named[indices] = True
        return is_named


def with_own_points(points: Sliced, block: CellBlock) -> tuple[Array, CellBlock]:
    """Return the points that this rank's cells need, and the cells with indices into those.

    Of two nodes the lower stays the lower, so facets are oriented as in the whole mesh.
    """
    own_points, nodes = points.fetch(block.nodes)
    return own_points, replace(block, nodes=nodes)


def first_found(comm: Comm, candidates: Sequence[T] | Array) -> T | None:
    """Return the first entry of the lowest rank that has any, on all ranks."""
    firsts = comm.allgather(list(candidates[:1]))
    return next((each[0] for each in firsts if each), None)


def total_lengths(comm: Comm, parts: Sequence[Array]) -> Array:
    """Return the number of rows that each of these arrays has on all ranks together."""
    return comm.allreduce(np.array([len(part) for part in parts], np.int64))


def places_among_all(comm: Comm, parts: Sequence[Array]) -> list[Array]:
    """Return the index that each of this rank's rows would have if the arrays were joined."""
    lengths = np.array(comm.allgather([len(part) for part in parts]), np.int64).T
    ends = np.cumsum(lengths).reshape(lengths.shape)[:, comm.rank]
    return [np.arange(end - len(part), end) for part, end in zip(parts, ends)]


def joined_evenly(comm: Comm, parts: Sequence[Array]) -> Array:
    """Join arrays, which may be sliced unevenly, and return this rank's even share of the rows."""
    rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if comm.size == 1:
        return rows
    blocks = Blocks(comm, comm.allreduce(len(rows)))
    places = np.concatenate(places_among_all(comm, parts))
    if not comm.allreduce(int(not np.array_equal(places, _indices(blocks.own)))):
        return rows
    return blocks.put(places, rows)[0]


def route_by_hash(comm: Comm, hashes: Array) -> Route:
    """Make the route on which equal random 64-bit words meet. Lower words go to lower ranks."""
    return Route(comm, ((hashes >> HALF_WORD) * np.uint64(comm.size)) >> HALF_WORD)


def are_first_listings(comm: Comm, parts: Sequence[Array]) -> list[Array]:
    """Tell for each random 64-bit word in these arrays whether no equal one comes before it."""
    hashes = np.concatenate(parts)
    route = route_by_hash(comm, hashes)
    hashes = route.send(hashes)
    is_first = np.ones(len(hashes), bool)
    if comm.allreduce(int(not np.diff(np.sort(hashes)).all())):
        places = route.send(np.concatenate(places_among_all(comm, parts)))
        order = np.lexsort((places, hashes))
        is_first[order[1:]] = np.diff(hashes[order]) != 0
    return np.split(route.reply(is_first), np.cumsum([len(part) for part in parts])[:-1])


def _indices(rows: range) -> Array:
    return np.arange(rows.start, rows.stop)

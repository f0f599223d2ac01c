"""Arrays of which each rank holds one consecutive block of rows, and a sort that makes them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm, block_range, owned_range
from dnaspde.core.parallel.exchange import Exchange
from dnaspde.core.parallel.routing import Route

SPLITTER_SAMPLES = 64  # for each rank; the sort's shares are then even to about a third


class Blocks:
    """The division of `total` rows among the ranks, into blocks that are as even as can be.

    Attributes:
        comm: The ranks.
        total: The number of rows on all of them.
        own: The indices of this rank's rows.
    """

    def __init__(self, comm: Comm, total: int) -> None:
        self.comm = comm
        self.total = total
        self.own = block_range(total, comm.rank, comm.size)

    def owners(self, indices: Array) -> Array:
        """Return the rank that holds each of these rows."""
        return ((indices.astype(np.int64) + 1) * self.comm.size - 1) // max(self.total, 1)

    def take(self, indices: Array, *blocks: Array) -> list[Array]:
        """Return these rows of some arrays, given this rank's block of each. Collective."""
        route = Route(self.comm, self.owners(indices))
        asked = route.send(indices.astype(np.int64)) - self.own.start
        return [route.reply(block[asked]) for block in blocks]

    def fetching(self, indices: Array, sources: Array, targets: Array) -> Exchange:
        """Set up a `take` that is to be done many times. Collective.

        Args:
            indices: The rows that this rank wants, without repeats.
            sources: Where each row of this rank's block lies in the array that is sent from.
            targets: Where each of `indices` goes in the array that is received into.
        """
        exchange = Exchange.asking(self.comm, self.owners(indices), indices, targets)
        sent = {rank: sources[rows - self.own.start] for rank, rows in exchange.sent.items()}
        return Exchange(self.comm, sent, exchange.received)

    def put(self, indices: Array, *arrays: Array) -> list[Array]:
        """Return this rank's block of some arrays, given these rows of each. Collective.

        A row that no rank gives is 0, and one that several give is any of theirs.
        """
        route = Route(self.comm, self.owners(indices))
        places = route.send(indices.astype(np.int64)) - self.own.start
        blocks = [np.zeros((len(self.own), *rows.shape[1:]), rows.dtype) for rows in arrays]
        for block, rows in zip(blocks, arrays):
            block[places] = route.send(rows)
        return blocks


class Numbering(NamedTuple):
    """The places of some rows among the distinct rows of all ranks, and the division of those."""

    numbers: Array
    blocks: Blocks


def number_distinct(comm: Comm, columns: Sequence[Array]) -> Numbering:
    """Number all ranks' rows from 0 in ascending order, and equal ones alike. Collective.

    This is the inverse of `np.unique`, by a sample sort. No rank holds much more than its share.

    Args:
        comm: The ranks.
        columns: This rank's rows, as an array for each key. The first key decides first.
    """
    numbers, firsts = _number_locally(columns)
    if comm.size == 1:
        return Numbering(numbers, Blocks(comm, len(firsts)))
    distinct = [column[firsts] for column in columns]
    route = Route(comm, _shares(comm, distinct))
    arrived_numbers, arrived_firsts = _number_locally([route.send(each) for each in distinct])
    offset = owned_range(comm, len(arrived_firsts)).start
    total = comm.allreduce(len(arrived_firsts))
    return Numbering(route.reply(offset + arrived_numbers)[numbers], Blocks(comm, total))


def _number_locally(columns: Sequence[Array]) -> tuple[Array, Array]:
    """Each row's place among the distinct ones, and the index of one row for each of those."""
    order = np.argsort(columns[0])
    is_new = _differs_from_last(columns[:1], order)
    if len(columns) > 1 and not is_new.all():  # one key is far quicker to sort by than several
        order = np.lexsort(columns[::-1])
        is_new = _differs_from_last(columns, order)
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, order[is_new]


def _differs_from_last(columns: Sequence[Array], order: Array) -> Array:
    is_new = np.arange(len(order)) == 0
    for column in columns:
        ordered = column[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    return is_new


def _shares(comm: Comm, columns: Sequence[Array]) -> Array:
    """The rank that is to sort each of these rows, which ascend. Equal rows get the same one."""
    count = len(columns[0])
    step = max(1, comm.allreduce(count) // (SPLITTER_SAMPLES * comm.size))
    first = step * comm.rank // comm.size  # so that ranks with like rows take different ones
    parts = comm.allgather([column[first::step] for column in columns])
    samples = [np.concatenate(each) for each in zip(*parts)]
    order = np.lexsort(samples[::-1])
    if not len(order):
        return np.zeros(count, np.int64)
    splitters = order[np.arange(1, comm.size) * len(order) // comm.size]
    numbers, _ = _number_locally(
        [np.concatenate([own, sample[splitters]]) for own, sample in zip(columns, samples)]
    )
    return np.searchsorted(numbers[count:], numbers[:count], side="right")

"""Sending rows to any ranks, of which none knows beforehand who will send to it.

It is the crystal router of Fox et al. (1988): the ranks are halved again and again, and each hands
what belongs to the other half to one partner there. So a rank talks to about log₂ P others,
whatever the pattern, and never waits for a message from an unknown sender.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm


class _Hop(NamedTuple):
    """One halving: which rows go to the `partner`, and how many come from which ranks."""

    leaves: Array
    partner: int
    arrivals: list[tuple[int, int]]


class Route:
    """The way of some rows to their ranks, and back. All calls are collective.

    Args:
        comm: The ranks.
        destinations: The rank that each row goes to, which may be this one.
    """

    def __init__(self, comm: Comm, destinations: Array) -> None:
        self._comm = comm
        self._hops: list[_Hop] = []
        self._count = len(destinations)
        destinations = np.asarray(destinations, np.int32)
        for middle, partner, senders in _halvings(comm):
            leaves = (destinations < middle) != (comm.rank < middle)
            counts = [(rank, np.empty(1, np.int64)) for rank in senders]
            messages.swap(comm, [(partner, np.array([leaves.sum()], np.int64))], counts)
            hop = _Hop(leaves, partner, [(rank, int(count[0])) for rank, count in counts])
            self._hops.append(hop)
            destinations = self._hop_on(hop, destinations)

    def send(self, rows: Array) -> Array:
        """Return the rows that come to this rank. Each call gives them in the same order.

        Args:
            rows: One for each destination. All ranks' rows have one shape and type.
        """
        for hop in self._hops:
            rows = self._hop_on(hop, rows)
        return rows

    def reply(self, rows: Array) -> Array:
        """Take a row for each that `send` gave, and return one for each destination."""
        for hop in reversed(self._hops):
            rows = self._hop_back(hop, rows)
        return rows

    def origins(self) -> Array:
        """Return the rank that each arriving row came from."""
        return self.send(np.full(self._count, self._comm.rank, np.int32))

    def _hop_on(self, hop: _Hop, rows: Array) -> Array:
        staying = len(rows) - np.count_nonzero(hop.leaves)
        result = np.empty((staying + sum(n for _, n in hop.arrivals), *rows.shape[1:]), rows.dtype)
        np.compress(~hop.leaves, rows, axis=0, out=result[:staying])
        leaving = np.ascontiguousarray(rows[hop.leaves])
        messages.swap(self._comm, [(hop.partner, leaving)], _by_sender(hop, result[staying:]))
        return result

    def _hop_back(self, hop: _Hop, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows)
        staying = len(hop.leaves) - np.count_nonzero(hop.leaves)
        returning = np.empty((len(hop.leaves) - staying, *rows.shape[1:]), rows.dtype)
        messages.swap(self._comm, _by_sender(hop, rows[staying:]), [(hop.partner, returning)])
        result = np.empty((len(hop.leaves), *rows.shape[1:]), rows.dtype)
        result[~hop.leaves] = rows[:staying]
        result[hop.leaves] = returning
        return result


def _by_sender(hop: _Hop, rows: Array) -> list[tuple[int, Array]]:
    ends = np.cumsum([count for _, count in hop.arrivals])
    return [(rank, rows[end - count : end]) for (rank, count), end in zip(hop.arrivals, ends)]


def _halvings(comm: Comm) -> Iterator[tuple[int, int, list[int]]]:
    """For each: the upper half's first rank, this rank's partner, and those whose partner it is."""
    low, high = 0, comm.size
    while high - low > 1:
        middle = (low + high + 1) // 2
        lower_size = middle - low
        if comm.rank < middle:
            opposite = comm.rank + lower_size
            yield middle, min(opposite, high - 1), [opposite] * (opposite < high)
            high = middle
        else:
            opposite = comm.rank - lower_size
            # Of an odd number of ranks, the lower half's last has no opposite.
            takes_spare = comm.rank == high - 1 and (high - low) % 2 == 1
            yield middle, opposite, [opposite] + [middle - 1] * takes_spare
            low = middle


def grouped(labels: Array, rows: Array) -> Iterator[tuple[int, Array]]:
    """Yield each whole-numbered label in ascending order, with its rows in their own order."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return zip(distinct.astype(int).tolist(), np.split(rows[order], starts[1:]))

"""Sending rows of an array to other ranks, by a pattern that is set up once."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.parallel.routing import Route, grouped

Pattern = dict[int, Array]  # for some ranks, which rows of this rank's array


class Exchange:
    """Copies rows between the ranks' 2D arrays, as a ghost update does. Its calls are collective.

    Only the ranks that share rows talk to each other.

    Args:
        comm: The ranks.
        sent: The rows that go to each rank, without repeats. This rank may be among them.
        received: For each rank, the rows that what it sends goes into, in the same order.
    """

    def __init__(self, comm: Comm, sent: Pattern, received: Pattern) -> None:
        self._comm = comm
        self.sent = sent
        self.received = received

    @classmethod
    def asking(cls, comm: Comm, owners: Array, sources: Array, targets: Array) -> Self:
        """Set up the copy of row `sources[i]` of rank `owners[i]` to this rank's `targets[i]`."""
        route = Route(comm, owners)
        sent = dict(grouped(route.origins(), route.send(sources)))
        return cls(comm, sent, dict(grouped(owners, targets)))

    def renumbered(self, new_rows: Array) -> Self:
        """Return the same exchange, after each row i has moved to `new_rows[i]`."""
        sent = {rank: new_rows[rows] for rank, rows in self.sent.items()}
        received = {rank: new_rows[rows] for rank, rows in self.received.items()}
        return type(self)(self._comm, sent, received)

    def split(self, labels: Array, count: int) -> list[Self]:
        """Return an exchange for the rows of each label. A row and its copies must share it."""
        parts = [type(self)(self._comm, {}, {}) for _ in range(count)]
        for rank, rows in self.sent.items():
            for label, group in grouped(labels[rows], rows):
                parts[label].sent[rank] = group
        for rank, rows in self.received.items():
            for label, group in grouped(labels[rows], rows):
                parts[label].received[rank] = group
        return parts

    def forward(self, source: Array, target: Array | None = None) -> None:
        """Overwrite the received rows of `target`, which by default is `source`."""
        forward_together([(self, source, source if target is None else target)])

    def transpose(self, source: Array, target: Array | None = None) -> None:
        """Add the received rows to those that they came from, and set them to zero."""
        target = source if target is None else target
        outgoing, incoming = _packed(target, self.received), _room(source, self.sent)
        messages.swap(self._comm, outgoing, incoming)
        for rank, values in incoming:
            source[self.sent[rank]] += values
        for rows in self.received.values():
            target[rows] = 0


def forward_together(work: Sequence[tuple[Exchange, Array, Array]]) -> None:
    """Do each `exchange.forward(source, target)`, with all messages under way at once."""
    outgoing = [each for exchange, source, _ in work for each in _packed(source, exchange.sent)]
    incoming = [_room(target, exchange.received) for exchange, _, target in work]
    if outgoing or any(incoming):
        messages.swap(work[0][0]._comm, outgoing, [each for part in incoming for each in part])
    for (exchange, _, target), arrived in zip(work, incoming):
        for rank, values in arrived:
            target[exchange.received[rank]] = values


def _packed(array: Array, pattern: Pattern) -> list[tuple[int, Array]]:
    return [(rank, array.take(rows, axis=0)) for rank, rows in pattern.items()]


def _room(array: Array, pattern: Pattern) -> list[tuple[int, Array]]:
    width = array.shape[1]
    return [(rank, np.empty((len(rows), width), array.dtype)) for rank, rows in pattern.items()]

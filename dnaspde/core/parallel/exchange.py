"""Sending rows of an array to other ranks, by a pattern that is set up once."""

from collections.abc import Sequence

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm


class Exchange:
    """Copies rows between the ranks' arrays, as a ghost update does. Its calls are collective.

    Args:
        comm: The ranks.
        sent: For each other rank, the rows of this rank's array that go there, without repeats.
        received: For each rank, the rows that what it sends goes into, in the same order.
    """

    def __init__(self, comm: Comm, sent: Sequence[Array], received: Sequence[Array]) -> None:
        self._comm = comm
        self._sent = [(rank, rows) for rank, rows in enumerate(sent) if len(rows)]
        self._received = [(rank, rows) for rank, rows in enumerate(received) if len(rows)]

    def forward(self, array: Array) -> None:
        """Overwrite the received rows of a 2D array."""
        for rows, values in self._swap(array, self._sent, self._received):
            array[rows] = values

    def transpose(self, array: Array) -> None:
        """Add the received rows to those that they came from, and set them to zero."""
        for rows, values in self._swap(array, self._received, self._sent):
            array[rows] += values
        for _, rows in self._received:
            array[rows] = 0

    def _swap(
        self, array: Array, sent: list[tuple[int, Array]], received: list[tuple[int, Array]]
    ) -> list[tuple[Array, Array]]:
        outgoing = [(rank, array.take(rows, axis=0)) for rank, rows in sent]
        incoming = [
            (rank, np.empty((len(rows), array.shape[1]), array.dtype)) for rank, rows in received
        ]
        messages.swap(self._comm, outgoing, incoming)
        return [(rows, values) for (_, rows), (_, values) in zip(received, incoming)]

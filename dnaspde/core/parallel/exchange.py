"""Sending rows of an array to other ranks, by a pattern that is set up once."""

from collections.abc import Sequence

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm, MpiComm


class Exchange:
    """Copies rows between the ranks' arrays, as a ghost update does. Its calls are collective.

    Args:
        comm: The ranks.
        sent: For each rank, the rows of this rank's array that go there, without repeats.
        received: For each rank, the rows that what it sends goes into, in the same order.
    """

    def __init__(self, comm: Comm, sent: Sequence[Array], received: Sequence[Array]) -> None:
        self._comm = comm
        self._sent = np.concatenate(sent)
        self._received = np.concatenate(received)
        self._sent_counts = np.array([len(rows) for rows in sent])
        self._received_counts = np.array([len(rows) for rows in received])

    def forward(self, array: Array) -> None:
        """Overwrite the received rows of a 2D array."""
        outgoing = array.take(self._sent, axis=0)
        array[self._received] = self._swap(outgoing, self._sent_counts, self._received_counts)

    def transpose(self, array: Array) -> None:
        """Add the received rows to those that they came from, and set them to zero."""
        outgoing = array.take(self._received, axis=0)
        array[self._received] = 0
        incoming = self._swap(outgoing, self._received_counts, self._sent_counts)
        ends = np.cumsum(self._sent_counts)
        for rank in np.flatnonzero(self._sent_counts):  # rank by rank, since two may share a row
            part = slice(ends[rank] - self._sent_counts[rank], ends[rank])
            array[self._sent[part]] += incoming[part]

    def _swap(self, outgoing: Array, sent_counts: Array, received_counts: Array) -> Array:
        if self._comm.size == 1:
            return outgoing
        comm: MpiComm = self._comm  # type: ignore[assignment]  # several ranks mean MPI
        width = outgoing.shape[1]
        incoming = np.empty((received_counts.sum(), width), outgoing.dtype)
        comm.Alltoallv(
            (outgoing, (width * sent_counts).tolist()),
            (incoming, (width * received_counts).tolist()),
        )
        return incoming

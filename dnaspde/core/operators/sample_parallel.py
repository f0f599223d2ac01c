"""Running a serial operator on several ranks, by dividing the samples among them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, block_range, collective_errors

# Even of a large operator a rank takes several samples between exchanges, to make up for the time
# that ranks wait for each other. Both limits on that are empirical choices.
SAMPLES_PER_EXCHANGE = 4
MAX_ENTRIES_PER_EXCHANGE = 2**22

# A batch: vectors as the rows of an array, or the indices of samples.
Batch = TypeVar("Batch", Array, range)


class SampleParallel(LinearOperator):
    """A serial operator, shared by ranks that each need a part of its result.

    Each rank applies the whole operator to its share of a batch's rows, and sends the others the
    entries that they need. Of z, each rank owns one block of every stream.

    Args:
        serial: The operator, which every rank holds in full and applies without communicating.
        needed: The indices, without repeats, of the entries of its result that this rank gets.
        comm: An mpi4py communicator.
    """

    def __init__(self, serial: LinearOperator, needed: Array | range, comm: Comm) -> None:
        self._serial = serial
        self._comm = comm
        self._needed_by_rank = messages.allgather(comm, needed)
        self.size = len(needed)
        self.streams = tuple(
            block_range(len(stream), comm.rank, comm.size) for stream in serial.streams
        )
        min_share = min(SAMPLES_PER_EXCHANGE, MAX_ENTRIES_PER_EXCHANGE // serial.size)
        self.batch = comm.size * max(serial.batch, min_share)
        self.cost = serial.cost

    def forward(self, noise: Array) -> Array:
        outgoing = [_split_streams(share, self.streams) for share in self._split_rows(noise)]
        blocks_by_rank = messages.alltoall(self._comm, outgoing)
        # The serial z runs through the streams, and within each through the ranks' blocks.
        blocks_by_stream = zip(*blocks_by_rank)
        serial_noise = np.hstack([block for blocks in blocks_by_stream for block in blocks])
        return self._apply_and_scatter(self._serial.forward, serial_noise, len(noise))

    def transpose(self, rows: Array) -> Array:
        share = self._gather_share(rows)
        with collective_errors(self._comm):
            if len(share) > 0:
                serial_noise = self._serial.transpose(share)
            else:
                serial_noise = np.empty((0, self._serial.noise_size))
        streams = _split_streams(serial_noise, self._serial.streams)
        blocks_by_stream = [self._split_columns(stream) for stream in streams]
        outgoing = [np.hstack(blocks) for blocks in zip(*blocks_by_stream)]
        return np.vstack(messages.alltoall(self._comm, outgoing))

    def covariance(self, rows: Array) -> Array:
        share = self._gather_share(rows)
        return self._apply_and_scatter(self._serial.covariance, share, len(rows))

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        def draw_serial(batch: range) -> Array:
            return self._serial.draw(seed, batch, stream)

        share = self._split_rows(indices)[self._comm.rank]
        return self._apply_and_scatter(draw_serial, share, len(indices))

    def _split_rows(self, rows: Batch) -> list[Batch]:
        """Cut a batch into each rank's share."""
        ranks = self._comm.size
        shares = [block_range(len(rows), rank, ranks) for rank in range(ranks)]
        return [rows[share.start : share.stop] for share in shares]

    def _split_columns(self, rows: Array) -> list[Array]:
        return [block.T for block in self._split_rows(rows.T)]

    def _apply_and_scatter(
        self, apply: Callable[[Batch], Array], share: Batch, count: int
    ) -> Array:
        """Work on this rank's share of a batch, and return its entries of all `count` results."""
        with collective_errors(self._comm):
            results = np.empty((count, self.size))
            places = self._split_rows(results)
            outgoing = [np.empty((len(share), len(needed))) for needed in self._needed_by_rank]
            outgoing[self._comm.rank] = places[self._comm.rank]
            # A few rows at a time, so that they are packed while they are in the cache.
            for batch in in_batches(range(len(share)), self._serial.batch):
                serial_rows = apply(share[batch.start : batch.stop])
                for message, needed in zip(outgoing, self._needed_by_rank):
                    _copy_columns(serial_rows, needed, message[batch.start : batch.stop])
        others = [rank for rank in range(self._comm.size) if rank != self._comm.rank]
        messages.swap(
            self._comm, [(k, outgoing[k]) for k in others], [(k, places[k]) for k in others]
        )
        return results

    def _gather_share(self, rows: Array) -> Array:
        """Transpose the scatter: add up all ranks' entries of this rank's share of the rows."""
        parts = messages.alltoall(self._comm, self._split_rows(rows))
        share = np.zeros((len(parts[0]), self._serial.size))
        for needed, part in zip(self._needed_by_rank, parts):
            share[:, _as_index(needed)] += part
        return share


def _as_index(needed: Array | range) -> Array | slice:
    return slice(needed.start, needed.stop) if isinstance(needed, range) else needed


def _copy_columns(rows: Array, needed: Array | range, target: Array) -> None:
    if isinstance(needed, range):
        target[:] = rows[:, _as_index(needed)]
    else:  # nothing is clipped; in the default mode NumPy would buffer `out`
        rows.take(needed, axis=1, out=target, mode="clip")


def _split_streams(noise: Array, streams: Sequence[range]) -> list[Array]:
    """Cut rows of z into the columns that come from each stream."""
    ends = np.cumsum([len(stream) for stream in streams])
    return np.split(noise, ends[:-1], axis=1)

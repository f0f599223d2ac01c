"""A map that one rank can apply alone, shared by ranks that each need part of its result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel.collectives import Comm, block_range, collective_errors


class SampleParallel(LinearOperator):
    """Each rank works on its share of a batch's rows, and sends the others what they need.

    `needed` lists, without repeats, the entries of the whole map's result that this rank gets.
    """

    def __init__(self, whole: LinearOperator, needed: Array, comm: Comm) -> None:
        self._whole, self._comm = whole, comm
        self._needed = comm.allgather(needed)
        self.size, self.cost = len(needed), whole.cost
        # Several rounds of a large map make up for the time that ranks wait for each other.
        self.batch = comm.size * max(whole.batch, min(4, 2**22 // whole.size))
        self.streams = tuple(
            block_range(len(stream), comm.rank, comm.size) for stream in whole.streams
        )

    def forward(self, noise: Array) -> Array:
        ends = np.cumsum([len(stream) for stream in self.streams])[:-1]
        received = self._comm.alltoall([np.split(part, ends, axis=1) for part in self._cut(noise)])
        mine = np.hstack([piece for stream in zip(*received) for piece in stream])
        return self._hand_out(self._whole.forward, mine, len(noise))

    def transpose(self, rows: Array) -> Array:
        mine, whole = self._collect(rows), self._whole
        with collective_errors(self._comm):
            noise = whole.transpose(mine) if len(mine) else np.empty((0, whole.noise_size))
        streams = np.split(noise, np.cumsum([len(each) for each in whole.streams])[:-1], 1)
        parts = zip(*([part.T for part in self._cut(stream.T)] for stream in streams))
        return np.vstack(self._comm.alltoall([np.hstack(pieces) for pieces in parts]))

    def covariance(self, rows: Array) -> Array:
        return self._hand_out(self._whole.covariance, self._collect(rows), len(rows))

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        mine = self._cut(indices)[self._comm.rank]
        return self._hand_out(lambda part: self._whole.draw(seed, part, stream), mine, len(indices))

    def _cut(self, rows: Any) -> list[Any]:
        shares = (block_range(len(rows), rank, self._comm.size) for rank in range(self._comm.size))
        return [rows[part.start : part.stop] for part in shares]

    def _hand_out(self, action: Callable[..., Array], mine: Array | range, count: int) -> Array:
        """The needed entries of all `count` results, of which this rank makes those of `mine`."""
        sent = [len(mine) * len(needed) for needed in self._needed]
        with collective_errors(self._comm):
            outgoing, results = np.empty(sum(sent)), np.empty((count, self.size))
            blocks = np.split(outgoing, np.cumsum(sent)[:-1])
            # A few rows at a time, so that they are packed while they are in the cache.
            for part in in_batches(range(len(mine)), self._whole.batch):
                made = action(mine[part.start : part.stop])
                for block, needed in zip(blocks, self._needed):
                    place = block.reshape(len(mine), len(needed))[part.start : part.stop]
                    made.take(needed, axis=1, out=place, mode="clip")
        received = [part.size for part in self._cut(results)]
        self._comm.Alltoallv((outgoing, sent), (results, received))
        return results

    def _collect(self, rows: Array) -> Array:
        parts = self._comm.alltoall(self._cut(rows))
        mine = np.zeros((len(parts[0]), self._whole.size))
        for needed, part in zip(self._needed, parts):
            mine[:, needed] += part
        return mine

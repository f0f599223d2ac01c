"""Standard normals addressed by seed, sample index, stream and position.

Any stretch of a stream can be drawn without the rest, so a rank draws only what it owns and the
numbers do not depend on how many ranks there are.
"""

from collections.abc import Sequence

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.random.ziggurat import to_normals

BLOCK = 2**14
# Stored with samples. Whatever changes a seed's normals, such as BLOCK, must change this name.
STREAM_NAME = "philox-sfc64-ziggurat-1"


class NormalStreams:
    """A stream is cut into blocks. Philox, a keyed counter, gives each its own SFC64 state."""

    def __init__(self, seed: int) -> None:
        self._counter = np.random.Philox(seed)
        self._address = self._counter.state
        self._bits = np.random.SFC64(0)
        self._state = self._bits.state
        self._next = (-1, -1, -1)  # the index, stream and position that the generator stands at

    def rows(self, indices: range, streams: Sequence[range], first: int = 0) -> Array:
        """For each sample, the given stretches of streams first, first + 1, … in a row."""
        words = np.empty(len(indices) * sum(map(len, streams)), np.uint64)
        at = 0
        for index in indices:
            for stream, positions in enumerate(streams, first):
                self._fill(words[at : at + len(positions)], index, stream, positions)
                at += len(positions)
        to_normals(words.view(np.int64))
        return words.view(float).reshape(len(indices), sum(map(len, streams)))

    def _fill(self, words: Array, index: int, stream: int, positions: range) -> None:
        blocks, at = range(positions.start // BLOCK, -(-positions.stop // BLOCK)), 0
        self._address["state"]["counter"][:] = blocks.start, stream, index, 0
        self._counter.state = self._address
        for block, state in zip(blocks, self._counter.random_raw((len(blocks), 4))):
            skipped = max(positions.start - block * BLOCK, 0)
            count = min(positions.stop - block * BLOCK, BLOCK) - skipped
            if not skipped or self._next != (index, stream, positions.start):
                self._state["state"]["state"] = state
                self._bits.state = self._state
                if skipped:
                    self._bits.random_raw(skipped, output=False)
            words[at : at + count] = self._bits.random_raw(count)
            at += count
            self._next = index, stream, block * BLOCK + skipped + count

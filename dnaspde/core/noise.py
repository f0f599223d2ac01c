"""Standard normals addressed by seed, sample index, stream and position.

Any stretch of a stream can be drawn without the rest, so a rank draws only what it owns and the
numbers do not depend on how many ranks there are.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from dnaspde.core.arguments import Array

# Part of the stream's definition: another value gives other samples for the same seed.
BLOCK = 8192


class Normals:
    """A stream is cut into blocks. Philox, a keyed counter, gives each its own SFC64 state."""

    def __init__(self, seed: int) -> None:
        self._counter = np.random.Philox(seed)
        self._address = self._counter.state
        self._bits = np.random.SFC64(0)
        self._state = self._bits.state
        self._generator = np.random.Generator(self._bits)
        self._next = (-1, -1, -1)  # the index, stream and position that the generator stands at

    def fill(self, out: Array, index: int, streams: Sequence[range], first: int = 0) -> Array:
        """Write the given stretches of streams first, first + 1, … one after another."""
        at = 0
        for stream, positions in enumerate(streams, first):
            blocks = range(positions.start // BLOCK, -(-positions.stop // BLOCK))
            self._address["state"]["counter"][:] = blocks.start, stream, index, 0
            self._counter.state = self._address
            for block, words in zip(blocks, self._counter.random_raw((len(blocks), 4))):
                skipped = max(positions.start - block * BLOCK, 0)
                count = min(positions.stop - block * BLOCK, BLOCK) - skipped
                if not skipped or self._next != (index, stream, positions.start):
                    self._state["state"]["state"] = words
                    self._bits.state = self._state
                    self._generator.standard_normal(skipped)
                self._generator.standard_normal(out=out[at : at + count])
                at += count
                self._next = index, stream, block * BLOCK + skipped + count
        return out


def stream_name() -> str:
    """It changes if the normals do, as they may with NumPy's version."""
    normals = Normals(0).fill(np.empty(2 * BLOCK), 0, [range(2 * BLOCK)])
    return f"philox-sfc64-{BLOCK}-{zlib.crc32(normals.astype('<f4').tobytes()):08x}"

"""Standard normals addressed by seed, sample index, stream and position.

Any range of a stream can be drawn without the rest, so a rank draws only what it owns and the
numbers do not depend on how many ranks there are.
"""

from collections.abc import Sequence

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import Kernel, load_kernel
from dnaspde.core.random.ziggurat import SLOTS, remainder_normals, slot_factors, to_normals

# The normals in a block. A longer one is seeded less often, but has more to skip for a range that
# starts inside it.
BLOCK = 2**14
# Stored with samples. Whatever changes a seed's normals, such as BLOCK, must change this name.
STREAM_NAME = "philox-sfc64-ziggurat-1"

STATE_WORDS = 4  # in an SFC64 state, and also what Philox gives for one value of its counter


class NormalStreams:
    """The normals of one seed. Each sample has any number of independent, endless streams.

    A stream is cut into blocks. Philox, a counter-based generator (Salmon et al. 2011), turns a
    block's address into a state of the faster SFC64, which gives a 64-bit word for each normal.
    """

    def __init__(self, seed: int) -> None:
        self._philox = np.random.Philox(seed)
        self._sfc64 = np.random.SFC64(0)  # its state is set before it is used
        # NumPy builds a new dict whenever a state is read, so these two are edited and reused.
        self._philox_state = self._philox.state
        self._sfc64_state = self._sfc64.state
        self._next_address = (-1, -1, -1)  # the index, stream and position of SFC64's next word

    def rows(self, indices: range, streams: Sequence[range], first: int = 0) -> Array:
        """Draw the same positions of some consecutive streams for several samples.

        Args:
            indices: The samples' places in the seed's sequence.
            streams: The positions to draw, with step 1, from streams first, first + 1, and so on.
            first: The number of the first stream.

        Returns:
            An array with a row for each sample, which holds one stream's normals after another's.
        """
        kernel = load_kernel("normals", BLOCK=BLOCK, SLOTS=SLOTS)
        if kernel:
            return self._rows_by_kernel(kernel, indices, streams, first)
        return self._rows_by_numpy(indices, streams, first)

    def _rows_by_kernel(
        self, kernel: Kernel, indices: range, streams: Sequence[range], first: int
    ) -> Array:
        normals = np.empty((len(indices), sum(map(len, streams))))
        rare = np.empty(1 + normals.size, np.int64)  # few of its pages are ever touched
        factors = slot_factors()
        stretches = np.array([(positions.start, positions.stop) for positions in streams], np.int64)
        key = self._philox_state["state"]["key"]
        kernel.call(
            "draw",
            key,
            len(indices),
            np.array(indices, np.uint64),
            first,
            len(streams),
            stretches,
            factors,
            int(np.count_nonzero(factors > 0)),
            normals,
            rare,
        )
        flat = normals.reshape(-1)
        places = rare[1 : 1 + rare[0]]
        flat[places] = remainder_normals(flat.view(np.int64)[places])
        return normals

    def _rows_by_numpy(self, indices: range, streams: Sequence[range], first: int) -> Array:
        row_length = sum(map(len, streams))
        words = np.empty(len(indices) * row_length, np.uint64)
        filled = 0
        for index in indices:
            for stream, positions in enumerate(streams, first):
                self._fill(words[filled : filled + len(positions)], index, stream, positions)
                filled += len(positions)
        to_normals(words.view(np.int64))
        return words.view(float).reshape(len(indices), row_length)

    def _fill(self, words: Array, index: int, stream: int, positions: range) -> None:
        """Write the random words at these positions of one sample's stream."""
        blocks = range(positions.start // BLOCK, (positions.stop + BLOCK - 1) // BLOCK)
        # The block is the counter's lowest word, so Philox runs on from one block to the next.
        self._philox_state["state"]["counter"][:] = blocks.start, stream, index, 0
        self._philox.state = self._philox_state
        block_states = self._philox.random_raw((len(blocks), STATE_WORDS))

        filled = 0
        for block, state in zip(blocks, block_states):
            block_start = block * BLOCK
            skipped = max(positions.start - block_start, 0)
            count = min(positions.stop - block_start, BLOCK) - skipped
            continues = skipped > 0 and self._next_address == (index, stream, positions.start)
            if not continues:
                self._sfc64_state["state"]["state"] = state
                self._sfc64.state = self._sfc64_state
                if skipped > 0:
                    self._sfc64.random_raw(skipped, output=False)
            words[filled : filled + count] = self._sfc64.random_raw(count)
            filled += count
            self._next_address = (index, stream, block_start + skipped + count)

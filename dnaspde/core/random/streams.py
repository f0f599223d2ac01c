"""Standard normals addressed by seed, sample index, stream and position.

Any range of a stream can be drawn without the rest, so a rank draws only what it owns and the
numbers do not depend on how many ranks there are.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import Kernel, load_kernel
from dnaspde.core.random.ziggurat import (
    SLOTS,
    rectangle_count,
    remainder_normals,
    slot_factors,
    to_normals,
)

# The normals in a block. A longer one is seeded less often, but has more to skip for a range that
# starts inside it.
BLOCK = 2**14
# Stored with samples. Whatever changes a seed's normals, such as BLOCK, must change this name.
STREAM_NAME = "philox-sfc64-ziggurat-1"

STATE_WORDS = 4  # in an SFC64 state, and also what Philox gives for one value of its counter
LANES = 16  # samples that the kernel can draw side by side


def _kernel() -> Kernel | None:
    return load_kernel("normals", BLOCK=BLOCK, SLOTS=SLOTS, LANES=LANES)


def _fill(kernel: Kernel, function: str, arguments: Sequence[Array | int], normals: Array) -> None:
    """Call a function of normals.c, and finish the few normals that it leaves as words."""
    rare = np.empty(1 + normals.size, np.int64)  # few of its pages are ever touched
    factors = slot_factors()
    kernel.call(function, *arguments, factors, rectangle_count(), normals, rare)
    flat = normals.reshape(-1)
    places = rare[1 : 1 + rare[0]]
    flat[places] = remainder_normals(flat.view(np.int64)[places])


@lru_cache
def _philox_key(seed: int) -> Array:
    return np.random.Philox(seed).state["state"]["key"]


class NormalStreams:
    """The normals of one seed. Each sample has any number of independent, endless streams.

    A stream is cut into blocks. Philox, a counter-based generator (Salmon et al. 2011), turns a
    block's address into a state of the faster SFC64, which gives a 64-bit word for each normal.
    Several threads may draw from one object.
    """

    def __init__(self, seed: int) -> None:
        self._key = _philox_key(seed)

    def rows(self, indices: range, streams: Sequence[range], first: int = 0) -> Array:
        """Draw the same positions of some consecutive streams for several samples.

        Args:
            indices: The samples' places in the seed's sequence.
            streams: The positions to draw, with step 1, from streams first, first + 1, and so on.
            first: The number of the first stream.

        Returns:
            An array with a row for each sample, which holds one stream's normals after another's.
        """
        kernel = _kernel()
        if kernel:
            return self._rows_by_kernel(kernel, indices, streams, first)
        return self._rows_by_numpy(indices, streams, first)

    def one_by_one(self, indices: range, streams: Sequence[range], first: int) -> Iterator[Array]:
        """Yield the `rows` in turn, so that each can be used while it is in the cache."""
        at_once = 1 + BLOCK // (1 + sum(map(len, streams)))  # a rank may own no normals
        for start in range(0, len(indices), at_once):
            yield from self.rows(indices[start : start + at_once], streams, first)

    def interleave(
        self, indices: range, stream: int, positions: Array, out: Array, slots: Array
    ) -> None:
        """Draw scattered positions of one stream, with the samples side by side.

        Args:
            indices: The samples' places in the seed's sequence.
            stream: The number of the stream.
            positions: Ascending, and int64.
            out: A contiguous array with at least a column for each sample. Further columns get
                normals or zeros.
            slots: The row of `out` for each position, as int32.
        """
        kernel = _kernel()
        if kernel and out.shape[1] == LANES:
            padded = np.resize(np.array(indices, np.uint64), LANES)
            arguments = (self._key, padded, stream, len(positions), positions, slots)
            _fill(kernel, "draw_interleaved", arguments, out)
        elif len(positions):
            stretch = range(positions[0], positions[-1] + 1)
            rows = self.rows(indices, [stretch], stream)
            out[slots, len(indices) :] = 0
            out[slots, : len(indices)] = rows.take(positions - stretch.start, axis=1).T

    def _rows_by_kernel(
        self, kernel: Kernel, indices: range, streams: Sequence[range], first: int
    ) -> Array:
        normals = np.empty((len(indices), sum(map(len, streams))))
        stretches = np.array([(positions.start, positions.stop) for positions in streams], np.int64)
        samples = np.array(indices, np.uint64)
        _fill(
            kernel,
            "draw",
            (self._key, len(samples), samples, first, len(streams), stretches),
            normals,
        )
        return normals

    def _rows_by_numpy(self, indices: range, streams: Sequence[range], first: int) -> Array:
        row_length = sum(map(len, streams))
        words = np.empty(len(indices) * row_length, np.uint64)
        source = _NumpyWords(self._key)
        filled = 0
        for index in indices:
            for stream, positions in enumerate(streams, first):
                source.fill(words[filled : filled + len(positions)], index, stream, positions)
                filled += len(positions)
        to_normals(words.view(np.int64))
        return words.view(float).reshape(len(indices), row_length)


class _NumpyWords:
    """The kernel's random words, from NumPy's own Philox and SFC64."""

    def __init__(self, key: Array) -> None:
        self._philox = np.random.Philox(key=key)
        self._sfc64 = np.random.SFC64(0)  # its state is set before it is used
        # NumPy builds a new dict whenever a state is read, so these two are edited and reused.
        self._philox_state = self._philox.state
        self._sfc64_state = self._sfc64.state

    def fill(self, words: Array, index: int, stream: int, positions: range) -> None:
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
            self._sfc64_state["state"]["state"] = state
            self._sfc64.state = self._sfc64_state
            if skipped > 0:
                self._sfc64.random_raw(skipped, output=False)
            words[filled : filled + count] = self._sfc64.random_raw(count)
            filled += count

"""Products F z of a sparse matrix with random normals, without storing z or sending it anywhere."""

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import aligned_empty, load_kernel
from dnaspde.core.random.streams import BLOCK, LANES, NormalStreams

MIN_INTERLEAVED = 4  # fewer samples are drawn one by one; an empirical choice


class NoiseProduct:
    """Some rows of F, for which this rank draws the normals that they need.

    Args:
        rows: Its columns are the positions in a random stream.
    """

    def __init__(self, rows: "scipy.sparse.csr_array") -> None:
        self._positions = _used_columns(rows)
        columns = np.searchsorted(self._positions, rows.indices)
        shape = (rows.shape[0], len(self._positions))
        self._matrix = scipy.sparse.csr_array((rows.data, columns, rows.indptr), shape).tocsc()
        self._starts = self._matrix.indptr.astype(np.int64)
        self._rows = self._matrix.indices.astype(np.int32, copy=False)
        # One of the stream's blocks at a time is drawn, and used while it is in the cache.
        blocks = np.flatnonzero(np.diff(self._positions // BLOCK, prepend=-1, append=-1))
        self._stretches = list(map(slice, blocks[:-1].tolist(), blocks[1:].tolist()))

    def draw(self, seed: int, indices: range, stream: int) -> Array:
        """Return F z for these samples, shape (samples, rows)."""
        normals = NormalStreams(seed)
        size, needed = self._matrix.shape
        products = np.empty((len(indices), size))
        kernel = load_kernel("triangular", WIDTH=LANES)
        slots = np.arange(max(size, needed), dtype=np.int32)
        if kernel is None or len(indices) < MIN_INTERLEAVED:
            z = np.empty((needed, 1))
            for index, product in zip(indices, products):
                for stretch in self._stretches:
                    positions = self._positions[stretch]
                    normals.interleave(
                        range(index, index + 1), stream, positions, z, slots[stretch]
                    )
                product[:] = self._matrix @ z[:, 0]
            return products

        z = aligned_empty(min(needed, BLOCK) * LANES).reshape(-1, LANES)
        sums = aligned_empty(size * LANES)
        for first in range(0, len(indices), LANES):
            part = indices[first : first + LANES]
            sums.fill(0)
            for stretch in self._stretches:
                positions = self._positions[stretch]
                normals.interleave(part, stream, positions, z, slots)
                columns = (self._starts[stretch.start :], self._rows, self._matrix.data)
                kernel.call("add_columns", len(positions), *columns, z, sums)
            kernel.call("take_rows", len(part), size, products[first:], slots, sums)
        return products


def _used_columns(rows: "scipy.sparse.csr_array") -> Array:
    """Those with an entry, ascending. No array has the width, which is that of all ranks."""
    columns = np.sort(rows.indices)
    is_first = np.diff(columns, prepend=-1) > 0
    return columns[is_first].astype(np.int64)

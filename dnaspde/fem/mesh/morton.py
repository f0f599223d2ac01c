"""A numbering of points that depends on where they are, and not on which rank holds them.

DOLFINx's own numbers change with the partition, and after `refine` its input numbers do too.
Here points are sorted along a Morton (Z-order) curve, whose key interleaves the bits of their
coordinates.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.parallel.collectives import Comm, owned_range
from dnaspde.fem.mesh.geometry import Box

KEY_BITS = 60  # fits an int64, and gives each of 1, 2 or 3 axes a whole number of chunks
CHUNK_BITS = 10  # of a coordinate, which one look-up in a table interleaves
# Points are moved by less than this fraction of the box. That keeps the curve's cuts off a regular
# mesh's nodes, where rounding would decide the order. Another value would change the samples.
MAX_SHIFT = 0.25

SAMPLES_PER_RANK = 64  # about how many keys a rank offers as splitters; it affects only the balance


def morton_keys(points: Array, bounds: Box) -> Array:
    """Return each point's position along a Morton curve through a box.

    Args:
        points: Coordinates, shape (..., gdim).
        bounds: A box with gdim axes that holds the points, the same on all ranks.

    Returns:
        Keys of type int64, shape (...).
    """
    dimension = points.shape[-1]
    bits_per_axis = KEY_BITS // dimension
    shift = MAX_SHIFT * TIE_BREAK_DIRECTION[:dimension]
    in_unit_cube = (bounds.local(points) / bounds.sides.max() + shift) / (1 + MAX_SHIFT)
    integer_coordinates = (in_unit_cube * 2.0**bits_per_axis).astype(np.int64)

    spread_bits = _spread_bits_table(dimension)
    chunk_mask = 2**CHUNK_BITS - 1
    keys = np.zeros(points.shape[:-1], np.int64)
    for axis in range(dimension):
        for first_bit in range(0, bits_per_axis, CHUNK_BITS):
            chunks = (integer_coordinates[..., axis] >> first_bit) & chunk_mask
            keys |= np.take(spread_bits, chunks) << (first_bit * dimension + axis)
    return keys


def _spread_bits_table(dimension: int) -> Array:
    """Tabulate, for every chunk, the number that has its bit k at the position k * dimension."""
    chunks = np.arange(2**CHUNK_BITS)
    table = np.zeros_like(chunks)
    for bit in range(CHUNK_BITS):
        table |= ((chunks >> bit) & 1) << (bit * dimension)
    return table


def sorted_positions(comm: Comm, keys: Array, ties: Array) -> Array:
    """Return the position of each entry if all ranks' entries were sorted together. Collective.

    This is a sample sort, so no rank holds much more than its share.

    Args:
        comm: The ranks that hold entries.
        keys: The integers to sort by, shape (n,).
        ties: Integers that order the entries with equal keys, shape (n,).
    """
    order = np.argsort(keys)
    keys = keys[order]
    ties = ties[order]

    # Send each rank the entries in one range of keys.
    cuts = np.searchsorted(keys, _splitters(comm, keys))
    received = comm.alltoall(np.split(np.array([ties, keys]), cuts, axis=1))

    # Number the entries in this rank's range. `lexsort` sorts by the last row first.
    merged = np.hstack(received)
    count = merged.shape[1]
    merged_positions = np.empty(count, np.int64)
    merged_positions[np.lexsort(merged)] = owned_range(comm, count).start + np.arange(count)

    # Return the numbers to the ranks that the entries came from.
    ends = np.cumsum([part.shape[1] for part in received])
    replies = comm.alltoall(np.split(merged_positions, ends[:-1]))
    positions = np.empty_like(keys)
    positions[order] = np.concatenate(replies)
    return positions


def _splitters(comm: Comm, sorted_keys: Array) -> Array:
    """Choose comm.size - 1 keys that cut all ranks' keys into ranges of about equal count."""
    stride = max(1, len(sorted_keys) // SAMPLES_PER_RANK)
    sample = np.sort(np.concatenate(comm.allgather(sorted_keys[::stride])))
    return sample[np.arange(1, comm.size) * len(sample) // comm.size]

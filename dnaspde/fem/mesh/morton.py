"""A numbering of points that depends on where they are, and not on which rank holds them.

DOLFINx's own numbers change with the partition, and after `refine` its input numbers do too.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.parallel.collectives import Comm, owned_range
from dnaspde.fem.mesh.geometry import Box


def morton_keys(points: Array, bounds: Box) -> Array:
    """Each point's place along a Morton curve through the box."""
    dimension = points.shape[-1]
    bits = 60 // dimension
    # The skew keeps the curve's cuts off a regular mesh's nodes, where rounding would decide.
    unit = (bounds.local(points) / bounds.sides.max() + TIE_BREAK_DIRECTION[:dimension] / 4) / 1.25
    cells = (unit * 2.0**bits).astype(np.int64)
    byte = np.arange(1024)
    spread = sum(((byte >> bit) & 1) << (bit * dimension) for bit in range(10))
    keys = np.zeros(points.shape[:-1], np.int64)
    for axis in range(dimension):
        for shift in range(0, bits, 10):
            keys |= np.take(spread, (cells[..., axis] >> shift) & 1023) << (
                shift * dimension + axis
            )
    return keys


def sorted_positions(comm: Comm, keys: Array, ties: Array) -> Array:
    """Each entry's position if all ranks' entries were sorted by key, then by `ties`.

    A sample sort: no rank holds much more than its share.
    """
    order = np.argsort(keys)
    keys, ties = keys[order], ties[order]
    sample = np.sort(np.concatenate(comm.allgather(keys[:: max(1, len(keys) // 64)])))
    cuts = np.searchsorted(keys, sample[np.arange(1, comm.size) * len(sample) // comm.size])
    received = comm.alltoall(np.split(np.array([ties, keys]), cuts, axis=1))
    merged = np.hstack(received)
    places = np.empty(merged.shape[1], np.int64)
    places[np.lexsort(merged)] = owned_range(comm, len(places)).start + np.arange(len(places))
    replies = np.split(places, np.cumsum([part.shape[1] for part in received])[:-1])
    positions = np.empty_like(keys)
    positions[order] = np.concatenate(comm.alltoall(replies))
    return positions

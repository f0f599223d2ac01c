"""A numbering of points that depends on where they are, and not on which rank holds them.

DOLFINx's own numbers change with the partition, and after `refine` its input numbers do too.
Here points are sorted along a Morton curve.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, owned_range
from dnaspde.core.random.morton import keys_in_unit_cube
from dnaspde.fem.mesh.geometry import Box

SAMPLES_PER_RANK = 64  # about how many keys a rank offers as splitters; it affects only the balance


def morton_keys(points: Array, bounds: Box) -> Array:
    """Return each point's position along a Morton curve through a box.

    Args:
        points: Coordinates, shape (..., gdim).
        bounds: A box with gdim axes that holds the points, the same on all ranks.

    Returns:
        Keys of type int64, shape (...).
    """
    return keys_in_unit_cube(bounds.local(points) / bounds.sides.max())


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
    received = messages.alltoall(comm, np.split(np.array([ties, keys]), cuts, axis=1))

    # Number the entries in this rank's range. `lexsort` sorts by the last row first.
    merged = np.hstack(received)
    count = merged.shape[1]
    merged_positions = np.empty(count, np.int64)
    merged_positions[np.lexsort(merged)] = owned_range(comm, count).start + np.arange(count)

    # Return the numbers to the ranks that the entries came from.
    ends = np.cumsum([part.shape[1] for part in received])
    replies = messages.alltoall(comm, np.split(merged_positions, ends[:-1]))
    positions = np.empty_like(keys)
    positions[order] = np.concatenate(replies)
    return positions


def _splitters(comm: Comm, sorted_keys: Array) -> Array:
    """Choose comm.size - 1 keys that cut all ranks' keys into ranges of about equal count."""
    stride = max(1, len(sorted_keys) // SAMPLES_PER_RANK)
    sample = np.sort(np.concatenate(comm.allgather(sorted_keys[::stride])))
    return sample[np.arange(1, comm.size) * len(sample) // comm.size]

"""A numbering of points that depends on where they are, and not on which rank holds them.

DOLFINx's own numbers change with the partition, and after `refine` its input numbers do too.
Here points are sorted along a Morton curve.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.blocks import number_distinct
from dnaspde.core.parallel.collectives import Comm, owned_range
from dnaspde.core.random.morton import keys_in_unit_cube
from dnaspde.fem.mesh.geometry import Box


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

    Args:
        comm: The ranks that hold entries.
        keys: The integers to sort by, shape (n,).
        ties: Integers that order the entries with equal keys, shape (n,).
    """
    owned = owned_range(comm, len(keys))
    places = np.arange(owned.start, owned.stop)  # which keep apart entries that are equal in both
    return number_distinct(comm, [keys, ties, places]).numbers

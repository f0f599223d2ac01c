"""The cells of a regular grid, for the files that list them."""

import numpy as np

from dnaspde.core.arguments import Array

GRID_CELLS = ("interval", "quadrilateral", "hexahedron")


def grid_cells(shape: tuple[int, ...]) -> Array:
    dimension = len(shape)
    corners = [
        [0, 0, 0],
        [1, 0, 0],
        [1, 1, 0],
        [0, 1, 0],
        [0, 0, 1],
        [1, 0, 1],
        [1, 1, 1],
        [0, 1, 1],
    ]
    offsets = np.ravel_multi_index(tuple(np.array(corners)[: 2**dimension, :dimension].T), shape)
    firsts = np.arange(np.prod(shape)).reshape(shape)[(slice(-1),) * dimension]
    return firsts.reshape(-1, 1) + offsets

"""The cells of a regular grid, for the files that list them."""

import numpy as np

from dnaspde.core.arguments import Array

# The cell of a grid with one, two and three axes.
GRID_CELLS = ("interval", "quadrilateral", "hexahedron")

# The unit cube's corners in VTK's order. The first four make the square, the first two the line.
VTK_CUBE_CORNERS = (
    (0, 0, 0),
    (1, 0, 0),
    (1, 1, 0),
    (0, 1, 0),
    (0, 0, 1),
    (1, 0, 1),
    (1, 1, 1),
    (0, 1, 1),
)


def grid_cells(shape: tuple[int, ...]) -> Array:
    """List the corners of every cell of a grid, in VTK's order.

    Args:
        shape: The number of points along each of the grid's d axes, for d from 1 to 3.

    Returns:
        Indices of the grid's points, flattened in C order, shape (cells, 2^d).
    """
    dimension = len(shape)
    corners = np.array(VTK_CUBE_CORNERS)[: 2**dimension, :dimension]
    corner_offsets = np.ravel_multi_index(tuple(corners.T), shape)
    point_indices = np.arange(np.prod(shape)).reshape(shape)
    # A cell starts at every point that is not the last along some axis.
    first_corners = point_indices[(slice(-1),) * dimension]
    return first_corners.reshape(-1, 1) + corner_offsets

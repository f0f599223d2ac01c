"""The points and cells that a field's values are stored and drawn on."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dnaspde.core.arguments import Array
from dnaspde.grid.grid import Grid

MOST_LISTED_POINTS = 2**20  # a larger grid's cells are left implicit: they would fill 8 samples
GRID_CELLS = ("interval", "quadrilateral", "hexahedron")


@dataclass(frozen=True)
class Layout:
    points: Array  # (points, dimension)
    cell: str
    cells: Array | None  # (cells, nodes), in VTK's order; None for a large grid
    node_index: Array | None = None  # each point's position in the mesh file, or -1
    transfer: sparse.csr_array | None = None  # from all ranks' dofs to the stored values
    shape: tuple[int, ...] | None = None  # of a grid
    on_cells: bool = False  # whether the values belong to the cells, and not to the points

    @property
    def size(self) -> int:
        return len(self.points) if self.transfer is None else self.transfer.shape[0]

    def arrange(self, parts: list[Array]) -> Array:
        """One field's stored values, from each rank's owned ones."""
        return parts[0] if self.transfer is None else self.transfer @ np.concatenate(parts)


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


def grid_layout(grid: Grid) -> Layout:
    listed = grid.size <= MOST_LISTED_POINTS or grid.dimension == 1
    cells = grid_cells(grid.shape) if listed else None
    return Layout(grid.points, GRID_CELLS[grid.dimension - 1], cells, shape=grid.shape)

"""The points and cells that a field's values are stored and drawn on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.files.grid_cells import GRID_CELLS, grid_cells
from dnaspde.files.source import MeshSource
from dnaspde.grid.grid import Grid

# The cells of a larger grid are left implicit. In 3D they would take the room of 8 samples.
MAX_LISTED_POINTS = 2**20
BYTES_PER_VALUE = 8  # files hold 64-bit floats and integers
BYTES_PER_POINT = 4 * BYTES_PER_VALUE  # three coordinates, and an entry of `node_index`


class NodeCounts(NamedTuple):
    """How many nodes a Lagrange cell has at degree 1, and at degree 2."""

    linear: int
    quadratic: int


NODES_PER_CELL = {
    "point": NodeCounts(1, 1),
    "interval": NodeCounts(2, 3),
    "triangle": NodeCounts(3, 6),
    "quadrilateral": NodeCounts(4, 9),
    "tetrahedron": NodeCounts(4, 10),
    "hexahedron": NodeCounts(8, 27),
}


@dataclass(frozen=True)
class Layout:
    """A whole mesh or grid as files and pictures show it, and the order of a sample's values on it.

    A sample has a value at each point, or else one in each cell.

    Attributes:
        points: The nodes of the cells, shape (points, dimension).
        cell: The cell type, such as "triangle".
        cells: Each cell's rows of `points` in VTK's order, shape (cells, nodes per cell). None for
            a large grid.
        node_index: Each point's position in the mesh file, or -1. None for a grid.
        transfer: The matrix from all ranks' dofs to the stored values. None for a grid, whose
            values are stored as they are.
        shape: A grid's number of points along each axis. None for a mesh.
        centres: The cells' centres, shape (cells, dimension), if the values belong to the cells.
        source: The file that the mesh or the points were read from, if they were.
        may_overshoot: Whether stored values are interpolated, and may lie beyond the dofs' range.
    """

    points: Array
    cell: str
    cells: Array | None
    node_index: Array | None = None
    transfer: TransferMatrix | None = None
    shape: tuple[int, ...] | None = None
    centres: Array | None = None
    source: MeshSource | None = None
    may_overshoot: bool = False

    @property
    def on_cells(self) -> bool:
        """Whether the values belong to the cells, and not to the points."""
        return self.centres is not None

    @property
    def size(self) -> int:
        """The number of values in a stored sample."""
        return len(self.points) if self.transfer is None else self.transfer.shape[0]

    @property
    def sample_bytes(self) -> int:
        """The bytes that a sample takes in the store."""
        return BYTES_PER_VALUE * self.size

    @property
    def max_mesh_bytes(self) -> int:
        """An upper bound on the bytes that the points and cells take in the store."""
        cell_arrays = (self.cells, self.centres, self.straight_cells)
        cell_bytes = sum(array.nbytes for array in cell_arrays if array is not None)
        return BYTES_PER_POINT * len(self.points) + cell_bytes

    @property
    def straight_cells(self) -> Array | None:
        """The cells' vertices if their degree is above 2, which XDMF cannot show; else None."""
        node_counts = NODES_PER_CELL[self.cell]
        if self.cells is None or self.cells.shape[1] <= node_counts.quadratic:
            return None
        return self.cells[:, : node_counts.linear]

    def arrange(self, parts: list[Array]) -> Array:
        """Turn the samples that were gathered from the ranks into stored values.

        Args:
            parts: For each rank in order, an array of shape (samples, owned dofs).

        Returns:
            An array of shape (samples, size).
        """
        if self.transfer is None:
            return parts[0]
        return self.transfer.apply(np.hstack(parts) if len(parts) > 1 else parts[0])


def point_layout(points: Array, transfer: TransferMatrix | None = None) -> Layout:
    """Return the layout of scattered points, each of which is a cell of its own."""
    indices = np.arange(len(points))
    return Layout(points, "point", indices[:, np.newaxis], indices, transfer)


def grid_layout(grid: Grid) -> Layout:
    """Return the layout of a grid, with the points in C order: x varies slowest."""
    # XDMF has structured topologies in 2D and 3D only, so a line always lists its cells.
    lists_cells = grid.size <= MAX_LISTED_POINTS or grid.dimension == 1
    cells = grid_cells(grid.shape) if lists_cells else None
    return Layout(grid.points, GRID_CELLS[grid.dimension - 1], cells, shape=grid.shape)

"""The points and cells that a field's values are stored and drawn on."""

from dataclasses import dataclass

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.files.grid_cells import GRID_CELLS, grid_cells
from dnaspde.grid.grid import Grid

MAX_LISTED_POINTS = 2**20  # a larger grid's cells are left implicit: they would fill 8 samples
NODES = {  # of degree 1 and 2
    "interval": (2, 3),
    "triangle": (3, 6),
    "quadrilateral": (4, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 27),
}


@dataclass(frozen=True)
class Layout:
    points: Array  # (points, dimension)
    cell: str
    cells: Array | None  # (cells, nodes), in VTK's order; None for a large grid
    node_index: Array | None = None  # each point's position in the mesh file, or -1
    transfer: TransferMatrix | None = None  # from all ranks' dofs to the stored values
    shape: tuple[int, ...] | None = None  # of a grid
    centres: Array | None = None  # of the cells, if the values belong to those

    @property
    def on_cells(self) -> bool:
        return self.centres is not None

    @property
    def size(self) -> int:
        return len(self.points) if self.transfer is None else self.transfer.shape[0]

    @property
    def bytes(self) -> int:
        """At most what it takes in a file."""
        tables = (self.cells, self.centres, self.straight_cells)
        return 32 * len(self.points) + sum(table.nbytes for table in tables if table is not None)

    @property
    def straight_cells(self) -> Array | None:
        """The cells' corners, where their degree is too high for XDMF."""
        corners, quadratic = NODES[self.cell]
        too_high = self.cells is not None and self.cells.shape[1] > quadratic
        return self.cells[:, :corners] if self.cells is not None and too_high else None

    def arrange(self, parts: list[Array]) -> Array:
        """Rows of stored values, from each rank's rows of owned ones."""
        return parts[0] if self.transfer is None else self.transfer.apply(np.hstack(parts))


def grid_layout(grid: Grid) -> Layout:
    listed = grid.size <= MAX_LISTED_POINTS or grid.dimension == 1
    cells = grid_cells(grid.shape) if listed else None
    return Layout(grid.points, GRID_CELLS[grid.dimension - 1], cells, shape=grid.shape)

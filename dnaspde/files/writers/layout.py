"""The points and cells that a field's values are stored and drawn on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.core.parallel.collectives import Comm, SerialComm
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
    """One rank's part of a mesh or grid as files and pictures show it.

    The ranks that share a mesh each have a block of consecutive points, and one of consecutive
    cells. A single rank has all of them. A sample has a value at each point, or else one in each
    cell.

    Attributes:
        points: This rank's nodes of the cells, shape (points, dimension).
        point_blocks: Which of all points those are.
        cell: The cell type, such as "triangle".
        cells: The nodes of this rank's cells in VTK's order, as indices among all points; shape
            (cells, nodes per cell). None for a large grid.
        cell_blocks: Which of all cells those are.
        node_index: Each point's position in the mesh file, or -1. None for a grid.
        arrange: Turns samples of shape (samples, owned dofs) into this rank's block of their
            stored values. Collective. By default they are stored as they are.
        shape: A grid's number of points along each axis. None for a mesh.
        centres: The cells' centres, shape (cells, dimension), if the values belong to the cells.
        source: The file that the mesh or the points were read from, if any.
        may_overshoot: Whether stored values are interpolated, and may lie beyond the dofs' range.
        reordered: If an earlier release may have ordered the cells otherwise, this takes a new
            place for each of this rank's and returns that layout. Collective.
    """

    points: Array
    point_blocks: Blocks
    cell: str
    cells: Array | None
    cell_blocks: Blocks
    node_index: Array | None = None
    arrange: Callable[[Array], Array] = np.asarray
    shape: tuple[int, ...] | None = None
    centres: Array | None = None
    source: MeshSource | None = None
    may_overshoot: bool = False
    reordered: Callable[[Array], "Layout"] | None = None

    @property
    def comm(self) -> Comm:
        """The ranks that have the parts."""
        return self.point_blocks.comm

    @property
    def dimension(self) -> int:
        """The number of a point's coordinates."""
        return self.points.shape[1]

    @property
    def on_cells(self) -> bool:
        """Whether the values belong to the cells, and not to the points."""
        return self.centres is not None

    @property
    def value_blocks(self) -> Blocks:
        """Which of a stored sample's values are this rank's."""
        return self.cell_blocks if self.on_cells else self.point_blocks

    @property
    def size(self) -> int:
        """The number of values in a whole stored sample."""
        return self.value_blocks.total

    @property
    def sample_bytes(self) -> int:
        """The bytes that a sample takes in the store."""
        return BYTES_PER_VALUE * self.size

    @property
    def max_mesh_bytes(self) -> int:
        """An upper bound on the bytes that all points and cells take in the store."""
        cell_arrays = (self.cells, self.centres, self.straight_cells)
        per_cell = sum(array.shape[1] for array in cell_arrays if array is not None)
        cell_bytes = BYTES_PER_VALUE * per_cell * self.cell_blocks.total
        return BYTES_PER_POINT * self.point_blocks.total + cell_bytes

    @property
    def straight_cells(self) -> Array | None:
        """The cells' vertices if their degree is above 2, which XDMF cannot show; else None."""
        node_counts = NODES_PER_CELL[self.cell]
        if self.cells is None or self.cells.shape[1] <= node_counts.quadratic:
            return None
        return self.cells[:, : node_counts.linear]

    @property
    def mesh_arrays(self) -> dict[str, tuple[Array, Blocks]]:
        """This rank's rows of each array that a store has, and which of all rows they are."""
        arrays = {
            "points": (self.points, self.point_blocks),
            "cells": (self.cells, self.cell_blocks),
            "node_index": (self.node_index, self.point_blocks),
            "centres": (self.centres, self.cell_blocks),
            "straight_cells": (self.straight_cells, self.cell_blocks),
        }
        return {name: (rows, blocks) for name, (rows, blocks) in arrays.items() if rows is not None}

    def gathered(self, with_cells: bool = True) -> "Layout | None":
        """Return the whole layout on the first rank, and None on the others. Collective.

        It is for what one rank must put together, and its `arrange` is of no use.
        """
        if self.comm.size == 1:
            return self
        own = (self.points, self.cells if with_cells else None, self.node_index, self.centres)
        points, cells, node_index, centres = (self._joined(rows) for rows in own)
        source = self.source and self.source.gathered(self.comm)
        if points is None:
            return None
        return replace(
            self,
            points=points,
            point_blocks=Blocks(SerialComm(), self.point_blocks.total),
            cells=cells,
            cell_blocks=Blocks(SerialComm(), self.cell_blocks.total),
            node_index=node_index,
            arrange=np.asarray,
            centres=centres,
            source=source,
        )

    def gathered_values(self, owned_rows: Array) -> Array | None:
        """Return whole stored samples on the first rank, given the owned dofs. Collective."""
        return self._joined(self.arrange(owned_rows), axis=1)

    def _joined(self, block: Array | None, axis: int = 0) -> Array | None:
        parts = None if block is None else messages.gather(self.comm, block)
        return None if parts is None else np.concatenate(parts, axis)


def point_layout(points: Array) -> Layout:
    """Return the layout of scattered points, each of which is a cell of its own."""
    indices = np.arange(len(points))
    blocks = Blocks(SerialComm(), len(points))
    return Layout(points, blocks, "point", indices[:, np.newaxis], blocks, indices)


def grid_layout(grid: Grid) -> Layout:
    """Return the layout of a grid, with the points in C order: x varies slowest."""
    # XDMF has structured topologies in 2D and 3D only, so a line always lists its cells.
    lists_cells = grid.size <= MAX_LISTED_POINTS or grid.dimension == 1
    cells = grid_cells(grid.shape) if lists_cells else None
    return Layout(
        points=grid.points,
        point_blocks=Blocks(SerialComm(), grid.size),
        cell=GRID_CELLS[grid.dimension - 1],
        cells=cells,
        cell_blocks=Blocks(SerialComm(), 0 if cells is None else len(cells)),
        shape=grid.shape,
    )

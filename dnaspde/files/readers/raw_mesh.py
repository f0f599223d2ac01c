"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array

GroupName = int | str  # a file knows a group by a number or by a name


class CellShape(NamedTuple):
    """The topological dimension of a cell, and how many corners it has."""

    dimension: int
    corner_count: int


# The keys are Basix's names, which stand for cells throughout the readers.
CELL_SHAPES = {
    "point": CellShape(0, 1),
    "interval": CellShape(1, 2),
    "triangle": CellShape(2, 3),
    "quadrilateral": CellShape(2, 4),
    "tetrahedron": CellShape(3, 4),
    "pyramid": CellShape(3, 5),
    "prism": CellShape(3, 6),
    "hexahedron": CellShape(3, 8),
}


class CellKind(NamedTuple):
    """A cell's name and its number of nodes, which together give the order of its geometry."""

    cell: str
    node_count: int


@dataclass(frozen=True)
class CellBlock:
    """Cells of one kind.

    Attributes:
        cell: A key of `CELL_SHAPES`.
        nodes: Indices into the mesh's points, shape (cells, nodes per cell). Each row is in
            Basix's order, which begins with the corners.
        groups: The numbers and names of the groups that all of these cells are in.
    """

    cell: str
    nodes: Array
    groups: tuple[GroupName, ...] = ()

    @property
    def dimension(self) -> int:
        return CELL_SHAPES[self.cell].dimension

    @property
    def kind(self) -> CellKind:
        return CellKind(self.cell, self.nodes.shape[1])

    @property
    def corners(self) -> Array:
        return self.nodes[:, : CELL_SHAPES[self.cell].corner_count]


@dataclass
class RawMesh:
    """A mesh as its file lists it, not yet checked.

    Attributes:
        points: Coordinates in the file's order, shape (nodes, 1 to 3).
        blocks: Cells of any kind and dimension. A cell may be in several blocks.
        notices: Warnings for the user, each in words that continue "PATH: ".
        node_groups: Groups that the file gives as sets of nodes, as indices into `points`.
    """

    points: Array
    blocks: list[CellBlock]
    notices: list[str] = field(default_factory=list)
    node_groups: dict[GroupName, Array] = field(default_factory=dict)


def concatenate_pieces(pieces: list[RawMesh]) -> RawMesh:
    """Make one mesh of pieces that share no nodes. Their groups are kept, their notices not."""
    whole = RawMesh(np.vstack([piece.points for piece in pieces]), [])
    offsets = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    for piece, offset in zip(pieces, offsets):
        for block in piece.blocks:
            whole.blocks.append(CellBlock(block.cell, offset + block.nodes, block.groups))
        for name, nodes in piece.node_groups.items():
            earlier = whole.node_groups.get(name, np.empty(0, nodes.dtype))
            whole.node_groups[name] = np.concatenate([earlier, offset + nodes])
    return whole


def merge_pieces(pieces: list[RawMesh]) -> RawMesh:
    """Make one mesh of pieces, in which points with exactly equal coordinates are one node.

    The nodes are in the order of their first appearance. Notices and node groups are not kept.
    """
    whole = concatenate_pieces(pieces)
    points = whole.points + 0  # turns -0.0 into 0.0
    _, first_seen, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    order_of_appearance = np.argsort(np.argsort(first_seen))
    new_index = order_of_appearance[inverse.ravel()]
    blocks = [CellBlock(block.cell, new_index[block.nodes], block.groups) for block in whole.blocks]
    return RawMesh(whole.points[np.sort(first_seen)], blocks)


def sorted_corners(corners: Array, width: int) -> Array:
    """Sort each row of corners, and repeat it up to `width`, so that unlike cells stack."""
    return np.resize(np.sort(corners).T, (width, len(corners))).T


def corner_keys(corners: Array, width: int | None = None) -> Array:
    """Make one value of each row of corners, the same in whatever order the row lists them.

    Args:
        corners: Node indices, shape (cells, corners per cell).
        width: To compare cells of several shapes, the most corners that any of them has.

    Returns:
        The sorted rows as raw bytes, shape (cells,), which `np.unique` and `np.isin` can compare.
    """
    rows = np.sort(corners) if width is None else sorted_corners(corners, width)
    rows = np.ascontiguousarray(rows, np.int64)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]

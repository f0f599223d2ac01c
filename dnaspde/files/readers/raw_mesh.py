"""What a mesh file holds, whatever its format."""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm, SerialComm
from dnaspde.core.random.hashing import point_hashes, scrambled

GroupName = int | str  # a file knows a group by a number or by a name

# The names under which programs store their cells' tags.
TAG_ARRAY_NAME = re.compile("ref$|physical|EntityIds|MaterialIDs|cell_tags")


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
        numbers: What the file calls each cell. None stands for its place among all, from 0.
        tags: For each cell, the number of one more group that it is in; or None.
    """

    cell: str
    nodes: Array
    groups: tuple[GroupName, ...] = ()
    numbers: Array | None = None
    tags: Array | None = None

    def take(self, cells: Array) -> "CellBlock":
        """Return the block of these cells alone, given by a mask or by indices."""
        numbers, tags = (
            None if each is None else each[cells] for each in (self.numbers, self.tags)
        )
        return CellBlock(self.cell, self.nodes[cells], self.groups, numbers, tags)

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
        node_numbers: What the file calls each node. None stands for its place, from 0.
        tag_names: For some of the cells' tags, the names of groups that those cells are in.
        as_msh: The .msh file that gmsh made of a file in another format, if it did.
        comm: The ranks that hold it. All have the same blocks and groups, and each has a slice of
            the rows of every array. Indices count the points of all ranks.
    """

    points: Array
    blocks: list[CellBlock]
    notices: list[str] = field(default_factory=list)
    node_groups: dict[GroupName, Array] = field(default_factory=dict)
    node_numbers: Array | None = None
    tag_names: dict[int, list[str]] = field(default_factory=dict)
    as_msh: bytes | None = None
    comm: Comm = field(default_factory=SerialComm)


def face_block(nodes: Array, corners: str, groups: tuple[GroupName, ...] = ()) -> CellBlock:
    """Make a block of one face of some cells, whose corners are digits that count from 1."""
    cell = ("interval", "triangle", "quadrilateral")[len(corners) - 2]
    return CellBlock(cell, nodes[:, [int(digit) - 1 for digit in corners]], groups)


def concatenate_pieces(pieces: list[RawMesh]) -> RawMesh:
    """Make one mesh of pieces that share no nodes. Their groups and notices are kept."""
    whole = RawMesh(np.vstack([piece.points for piece in pieces]), [])
    whole.notices = list(dict.fromkeys(notice for piece in pieces for notice in piece.notices))
    numbers = [piece.node_numbers for piece in pieces if piece.node_numbers is not None]
    if len(numbers) == len(pieces):
        whole.node_numbers = np.concatenate(numbers)
    offsets = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    members = defaultdict(list)
    for piece, offset in zip(pieces, offsets):
        for block in piece.blocks:
            whole.blocks.append(replace(block, nodes=offset + block.nodes))
        for name, nodes in piece.node_groups.items():
            members[name].append(offset + nodes)
    whole.node_groups = {name: np.concatenate(parts) for name, parts in members.items()}
    return whole


def merge_pieces(pieces: list[RawMesh]) -> RawMesh:
    """Make one mesh of pieces, in which points with exactly equal coordinates are one node.

    Each node has the place and any number of its first appearance. Node groups are not kept.
    """
    whole = concatenate_pieces(pieces)
    firsts = first_equal_points(whole.points)
    kept = firsts == np.arange(len(firsts))
    new_index = (np.cumsum(kept) - 1)[firsts]
    blocks = [replace(block, nodes=new_index[block.nodes]) for block in whole.blocks]
    numbers = None if whole.node_numbers is None else whole.node_numbers[kept]
    return RawMesh(whole.points[kept], blocks, whole.notices, node_numbers=numbers)


def first_equal_points(points: Array) -> Array:
    """Return for each point the index of the first that has exactly its coordinates."""
    _, firsts, inverse = np.unique(point_hashes(points), return_index=True, return_inverse=True)
    return firsts[inverse]


def number_in_turn(pieces: list[RawMesh], cell_counts: list[int], first: int = 0) -> None:
    """Let the numbers of the nodes and cells count on from piece to piece.

    Args:
        pieces: In each, the cells' numbers are their places in the piece.
        cell_counts: How many cells the file lists for each, with those that are not kept.
        first: The number of the first piece's first node and cell.
    """
    first_node = first_cell = first
    for piece, cell_count in zip(pieces, cell_counts):
        piece.node_numbers = first_node + np.arange(len(piece.points))
        piece.blocks = [
            replace(block, numbers=first_cell + np.asarray(block.numbers)) for block in piece.blocks
        ]
        first_node += len(piece.points)
        first_cell += cell_count


def corner_hashes(corners: Array) -> Array:
    """Return a random 64-bit word for each row of corners, whatever the order within the row.

    Among 10⁸ cells or facets, two are taken for the same with a probability of 3e-4.
    """
    hashes = np.zeros(len(corners), np.uint64)
    for nodes in corners.T:
        hashes += node_hashes(nodes)
    return hashes


def node_hashes(nodes: Array) -> Array:
    """Return the word of each of these nodes. Their sum over some corners is `corner_hashes`."""
    return scrambled(nodes.astype(np.uint64) + np.uint64(1))


def sorted_corners(corners: Array, width: int) -> Array:
    """Sort each row of corners, and repeat it up to `width`, so that unlike cells stack."""
    return np.resize(np.sort(corners).T, (width, len(corners))).T


def corner_keys(corners: Array) -> Array:
    """Make one value of each row of corners, the same in whatever order the row lists them.

    Returns:
        The sorted rows as raw bytes, shape (cells,), which `np.unique` and `np.isin` can compare.
    """
    rows = np.sort(corners)
    rows = np.ascontiguousarray(rows, np.int64)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]

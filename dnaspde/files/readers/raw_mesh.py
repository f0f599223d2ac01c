"""What a mesh file holds, whatever its format, and how its bytes are first read."""

import codecs
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array

# cell: (dimension, corners)
CELLS = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "prism": (3, 6),
    "hexahedron": (3, 8),
}


@dataclass(frozen=True)
class CellBlock:
    """Cells of one kind, and the numbers and names of the groups that all of them are in."""

    cell: str
    nodes: Array  # (cells, nodes): positions in the file's points, in Basix's order
    groups: tuple[int | str, ...] = ()

    @property
    def dimension(self) -> int:
        return CELLS[self.cell][0]

    @property
    def kind(self) -> tuple[str, int]:
        return self.cell, self.nodes.shape[1]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : CELLS[self.cell][1]]


@dataclass
class RawMesh:
    points: Array  # (nodes, coordinates), in the file's order
    blocks: list[CellBlock]
    notices: list[str] = field(default_factory=list)
    node_groups: dict[int | str, Array] = field(default_factory=dict)

    @classmethod
    def joined(cls, pieces: list["RawMesh"]) -> "RawMesh":
        whole = cls(np.vstack([piece.points for piece in pieces]), [])
        for piece, first in zip(pieces, np.cumsum([0, *(len(each.points) for each in pieces)])):
            whole.blocks += [CellBlock(b.cell, first + b.nodes, b.groups) for b in piece.blocks]
            for name, nodes in piece.node_groups.items():
                whole.node_groups[name] = np.r_[
                    whole.node_groups.get(name, nodes[:0]), first + nodes
                ]
        return whole


def merged(pieces: list[RawMesh]) -> RawMesh:
    """One mesh in which equal points are one node, in the order of their first appearance."""
    whole = RawMesh.joined(pieces)
    _, first, numbers = np.unique(whole.points + 0, axis=0, return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first))[numbers.ravel()]
    blocks = [CellBlock(block.cell, numbers[block.nodes], block.groups) for block in whole.blocks]
    return RawMesh(whole.points[np.sort(first)], blocks)


def positions(numbers: Array) -> Callable[[Array], Array]:
    """From the file's own node numbers, which may have gaps, to the nodes' positions in it."""
    order = np.argsort(numbers, kind="stable")
    known = np.append(numbers[order], np.iinfo(np.int64).max)
    for twice in known[1:][np.diff(known) == 0]:
        raise ValueError(f"two nodes have the number {twice}.")

    def find(wanted: Array) -> Array:
        found = np.searchsorted(known, wanted)
        for missing in wanted[known[found] != wanted]:
            raise ValueError(f"an element uses node {missing}, which the file does not list.")
        return order[found]

    return find


def numbers_in(text: bytes, where: str) -> Array:
    try:
        with warnings.catch_warnings(action="error"):  # an older NumPy only warns
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    except (ValueError, DeprecationWarning):
        raise ValueError(f"{where} holds something that is not a number.") from None


def plain_bytes(path: Path) -> bytes:
    """The file's bytes; text that carries a byte-order mark comes back as plain UTF-8."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def as_text(data: bytes) -> str:
    """A name from a file that does not declare its encoding."""
    try:
        return unicodedata.normalize("NFC", data.decode())
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")

"""What a mesh file holds, whatever its format, and how its bytes are first read."""

import codecs
from dataclasses import dataclass, field
from pathlib import Path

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
class Block:
    """Cells of one kind, and the numbers and names of the groups that all of them are in."""

    cell: str
    nodes: Array  # (cells, nodes): positions in the file's points, in Basix's order
    groups: tuple[int | str, ...] = ()

    @property
    def dimension(self) -> int:
        return CELLS[self.cell][0]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : CELLS[self.cell][1]]


@dataclass
class Contents:
    points: Array  # (nodes, 3), in the file's order
    blocks: list[Block]
    notices: list[str] = field(default_factory=list)


def plain_bytes(path: Path) -> bytes:
    """The file's bytes; text that carries a byte-order mark comes back as plain UTF-8."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def as_text(data: bytes) -> str:
    """A name from a file that does not declare its encoding."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")

"""Gmsh's .msh files: versions 2.2 and 4.1, as text or binary.

They are parsed here because gmsh's library needs OpenGL and runs what it does not recognise as a
script, and meshio refuses files in which only some entities belong to a physical group.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.node_ordering import from_gmsh
from dnaspde.files.readers.raw_mesh import (
    CELLS,
    CellBlock,
    RawMesh,
    as_text,
    numbers_in,
    plain_bytes,
    positions,
)

# For each cell, Gmsh's element type and its number of nodes.
_TYPES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16},
    "tetrahedron": {4: 4, 11: 10, 29: 20},
    "pyramid": {7: 5, 19: 13, 14: 14},
    "prism": {6: 6, 18: 15, 13: 18},
    "hexahedron": {5: 8, 17: 20, 12: 27},
}
ELEMENTS = {code: (cell, size) for cell, codes in _TYPES.items() for code, size in codes.items()}

Elements = Iterator[tuple[int, Array, list[int]]]  # type, node tags, physical tags


class Numbers:
    """The numbers of one section, read in order."""

    def __init__(self, name: str, data: bytes, order: str | None) -> None:
        self._name, self._data, self._order, self._at = name, data, order, 0
        if order is None:
            self._text = numbers_in(data, f"${name}")

    def take(self, kind: str, count: int) -> Array:
        """`kind` is the numbers' NumPy type in a binary file."""
        if self._order is None:
            values, step = self._text[self._at : self._at + count], 1
        else:
            step = np.dtype(kind).itemsize
            there = max(0, min(count, (len(self._data) - self._at) // step))
            values = np.frombuffer(self._data, self._order + kind, there, self._at)
        if len(values) != count:
            raise ValueError(f"${self._name} ends before all that it announces.")
        self._at += count * step
        return values.astype(float if kind == "f8" else np.int64)

    def ints(self, kind: str, count: int = 1) -> list[int]:
        return self.take(kind, count).tolist()

    def rest(self) -> Array:
        size = len(self._text) - self._at if self._order is None else len(self._data) // 4
        return self.take("i4", size)


def read(path: Path) -> RawMesh:
    sections = dict(_sections(plain_bytes(path)))
    if "MeshFormat" not in sections:
        raise ValueError("it is not a Gmsh mesh: it has no $MeshFormat section.")
    line, _, marker = sections["MeshFormat"].partition(b"\n")
    version, binary, _ = line.split()
    order = None if binary == b"0" else "<" if marker[:1] == b"\1" else ">"
    if version != b"4.1" and not version.startswith(b"2"):
        raise ValueError(f"it has format {as_text(version)}. Save it from Gmsh as 4.1 or 2.2.")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name} section: it is cut short, or was never meshed.")
    tags, points, elements = (_version_4 if version == b"4.1" else _version_2)(sections, order)

    pattern = rb'(\d)\s+(-?\d+)\s+"(.*)"'
    names = {
        (int(dimension), int(tag)): as_text(name)
        for dimension, tag, name in re.findall(pattern, sections.get("PhysicalNames", b""))
    }
    find, blocks = positions(tags), []
    for code, nodes, physical in elements:
        cell = ELEMENTS[code][0]
        keys = [(CELLS[cell][0], tag) for tag in physical]
        groups: tuple[int | str, ...]
        groups = (*physical, *(names[key] for key in keys if key in names))
        if cell != "point":
            blocks.append(from_gmsh(cell, find(nodes), groups))
    return RawMesh(points, blocks, _missing_interior(sections, order, blocks, points))


def _missing_interior(
    sections: dict[str, bytes], order: str | None, blocks: list[CellBlock], points: Array
) -> list[str]:
    """Gmsh saves only what is in a physical group, which may be the boundary alone."""
    dimension = max((block.dimension for block in blocks), default=0)
    remedy = "Add a physical group for the interior, or save it with Mesh.SaveAll = 1."
    if "Entities" in sections:
        counts = Numbers("Entities", sections["Entities"], order).ints("u8", 4)
        if dimension == 1 and any(counts[2:]):
            raise ValueError(f"it holds the edges of a surface, but not the surface. {remedy}")
        suspect = dimension == 2 and counts[3] > 0
    else:
        suspect = dimension == 1 and int(np.count_nonzero(np.ptp(points, axis=0))) > 1
    return [f"it holds only a boundary, so the field lives on that. If not meant: {remedy}"] * bool(
        suspect
    )


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    at = 0
    while opening := re.compile(rb"\$(\w+)[ \t\r]*\n").search(data, at):
        name, end = opening[1].decode(), data.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise ValueError(f"it is cut short: ${name} has no end.")
        yield name, data[opening.end() : end]
        at = end + 4


def _node_count(code: int) -> int:
    if code not in ELEMENTS:
        raise ValueError(f"Gmsh's element type {code} is not supported. Mesh with order 1 or 2.")
    return ELEMENTS[code][1]


def _version_4(sections: dict[str, bytes], order: str | None) -> tuple[Array, Array, Elements]:
    physical = {}
    if "Entities" in sections and "PartitionedEntities" not in sections:
        entities = Numbers("Entities", sections["Entities"], order)
        for dimension, count in enumerate(entities.ints("u8", 4)):
            for _ in range(count):
                (tag,) = entities.ints("i4")
                entities.take("f8", 6 if dimension else 3)
                physical[dimension, tag] = [*map(abs, entities.ints("i4", *entities.ints("u8")))]
                if dimension:
                    entities.take("i4", *entities.ints("u8"))

    nodes = Numbers("Nodes", sections["Nodes"], order)
    tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(nodes.ints("u8", 4)[0]):
        dimension, _, parametric, count = *nodes.ints("i4", 3), *nodes.ints("u8")
        width = 3 + dimension * parametric
        tags.append(nodes.take("u8", count))
        points.append(nodes.take("f8", count * width).reshape(count, width)[:, :3])

    def elements() -> Elements:
        numbers = Numbers("Elements", sections["Elements"], order)
        for _ in range(numbers.ints("u8", 4)[0]):
            dimension, tag, code, count = *numbers.ints("i4", 3), *numbers.ints("u8")
            width = 1 + _node_count(code)
            rows = numbers.take("u8", count * width).reshape(count, width)
            yield code, rows[:, 1:], physical.get((dimension, tag), [])

    return np.concatenate(tags), np.concatenate(points), elements()


def _version_2(sections: dict[str, bytes], order: str | None) -> tuple[Array, Array, Elements]:
    line, _, data = sections["Nodes"].lstrip().partition(b"\n")
    if order is None:
        table = Numbers("Nodes", data, order).take("f8", 4 * int(line)).reshape(-1, 4)
        tags, points = table[:, 0].astype(np.int64), table[:, 1:]
    else:
        records = np.frombuffer(data, f"{order}i4, (3,){order}f8", int(line))
        tags, points = records["f0"].astype(np.int64), records["f1"].astype(float)

    def width(head: Array) -> int:
        if order is None:  # number, type, tag count; then the tags and nodes
            return 3 + head[2] + _node_count(head[1])
        return 3 + head[1] * (1 + head[2] + _node_count(head[0]))  # type, count, tag count

    def elements() -> Elements:
        line, _, data = sections["Elements"].lstrip().partition(b"\n")
        seen = 0
        for run in _runs(Numbers("Elements", data, order).rest(), width, int(order is None)):
            code, tag_count = int(run[0, int(order is None)]), int(run[0, 2])
            size = tag_count + _node_count(code)
            rows = run[:, 3:] if order is None else run[:, 3:].reshape(-1, 1 + size)[:, 1:]
            seen += len(rows)
            changes = np.flatnonzero(np.diff(rows[:, 0]) * tag_count) + 1
            for part in np.split(rows, changes):
                yield code, part[:, tag_count:], [int(part[0, 0])] if tag_count else []
        if seen != int(line):
            raise ValueError(f"$Elements announces {int(line)} elements and holds {seen}.")

    return tags, points, elements()


def _runs(numbers: Array, width: Callable[[Array], int], first: int) -> Iterator[Array]:
    """Cut records of varying width into tables whose rows agree in the columns first…2."""
    while len(numbers):
        if len(numbers) < 3 or not 3 < (size := width(numbers[:3])) <= len(numbers):
            raise ValueError("$Elements ends in the middle of an element.")
        table = numbers[: min(len(numbers) // size, 4096) * size].reshape(-1, size)
        alike = (table[:, first:3] == table[0, first:3]).all(axis=1)
        run = table[: np.append(alike, False).argmin()]
        yield run
        numbers = numbers[run.size :]

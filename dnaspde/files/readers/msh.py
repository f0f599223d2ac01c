"""Gmsh's .msh files: versions 2.2 and 4.1, as text or binary. gmsh converts the others.

They are parsed here because gmsh's library needs OpenGL and runs what it does not recognise as a
script, and meshio refuses files in which only some entities belong to a physical group. The layout
and its words (tag, entity, element) are those of "MSH file format" in Gmsh's reference manual.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.node_ordering import from_gmsh
from dnaspde.files.readers.parsing import (
    NodeNumbering,
    decode_text,
    leading_run,
    parse_numbers,
    read_without_bom,
)
from dnaspde.files.readers.raw_mesh import CELL_SHAPES, CellBlock, CellKind, GroupName, RawMesh

# For each cell, Gmsh's element types and their numbers of nodes.
NODE_COUNTS = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16},
    "tetrahedron": {4: 4, 11: 10, 29: 20},
    "pyramid": {7: 5, 19: 13, 14: 14},
    "prism": {6: 6, 18: 15, 13: 18},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64},
}
ELEMENT_TYPES = {
    element_type: CellKind(cell, node_count)
    for cell, node_counts in NODE_COUNTS.items()
    for element_type, node_count in node_counts.items()
}

# The manual's C types, as NumPy names them.
INT = "i4"
SIZE_T = "u8"
DOUBLE = "f8"

V2_HEADER_SIZE = 3  # the integers that begin a record of $Elements in version 2
SECTION_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
PHYSICAL_NAME = re.compile(rb'(\d)\s+(-?\d+)\s+"(.*)"')  # dimension, tag, name


class NeedsGmsh(ValueError):
    """The file is of a kind that is not parsed here, and that gmsh can convert."""


class Nodes(NamedTuple):
    """The nodes' tags, shape (nodes,), and their coordinates, shape (nodes, 3)."""

    tags: Array
    points: Array


class Elements(NamedTuple):
    """Elements of one type that are in the same physical groups."""

    element_type: int
    tags: Array  # (elements,)
    node_tags: Array  # (elements, nodes per element), in Gmsh's order
    physical_tags: list[int]


class NumberStream:
    """The numbers of one section, text or binary, read in order."""

    def __init__(
        self, name: str, data: bytes, byte_order: str | None, size_t: str = SIZE_T
    ) -> None:
        self._size_t = size_t
        self._name = name
        self._data = data
        self._byte_order = byte_order
        self._position = 0  # in numbers for text, and in bytes for binary
        if byte_order is None:
            self._parsed_text = parse_numbers(data, f"${name}")

    def take(self, dtype: str, count: int) -> Array:
        """Read the next `count` numbers, which a binary file stores as `dtype`."""
        dtype = self._size_t if dtype == SIZE_T else dtype
        if self._byte_order is None:
            step = 1
            values = self._parsed_text[self._position : self._position + count]
        else:
            step = np.dtype(dtype).itemsize
            remaining = (len(self._data) - self._position) // step
            available = max(0, min(count, remaining))
            values = np.frombuffer(self._data, self._byte_order + dtype, available, self._position)
        if len(values) != count:
            raise ValueError(f"${self._name} ends before all that it announces.")
        self._position += count * step
        return values.astype(float if dtype == DOUBLE else np.int64)

    def ints(self, dtype: str, count: int) -> list[int]:
        """Read the next `count` numbers as Python's integers."""
        return self.take(dtype, count).tolist()

    def count(self) -> int:
        """Read the next number, which is a count."""
        return self.ints(SIZE_T, 1)[0]

    def all_ints(self) -> Array:
        """Read a whole section that holds nothing but ints."""
        if self._byte_order is None:
            return self.take(INT, len(self._parsed_text))
        return self.take(INT, len(self._data) // np.dtype(INT).itemsize)


@dataclass(frozen=True)
class MshFile:
    """A file cut into its sections."""

    sections: dict[str, list[bytes]]  # what stands between $Name and $EndName, each time
    is_version_4: bool
    byte_order: str | None  # "<" or ">"; None for text
    size_t: str

    def numbers(self, section: str) -> list[NumberStream]:
        """Start to read each section of this name from its beginning."""
        texts = self.sections.get(section, [])
        return [NumberStream(section, text, self.byte_order, self.size_t) for text in texts]


def read(path: Path) -> RawMesh:
    """Read a .msh file. Its physical groups become groups, both by number and by name."""
    file = open_sections(path)
    if file.is_version_4:
        physical_tags = _physical_tags_v4(file)
        node_runs = [run for each in file.numbers("Nodes") for run in _nodes_v4(each)]
        element_runs = [_elements_v4(each, physical_tags) for each in file.numbers("Elements")]
    else:
        node_runs = [_nodes_v2(text, file.byte_order) for text in file.sections["Nodes"]]
        element_runs = [_elements_v2(text, file.byte_order) for text in file.sections["Elements"]]
    no_nodes = Nodes(np.empty(0, np.int64), np.empty((0, 3)))
    nodes = Nodes(*map(np.concatenate, zip(no_nodes, *node_runs)))

    names = _physical_names(file)
    numbering = NodeNumbering(nodes.tags)
    blocks = []
    for elements in itertools.chain(*element_runs):
        cell = ELEMENT_TYPES[elements.element_type].cell
        if cell == "point":
            continue
        keys = [(CELL_SHAPES[cell].dimension, tag) for tag in elements.physical_tags]
        group_names = [names[key] for key in keys if key in names]
        groups: tuple[GroupName, ...] = (*elements.physical_tags, *group_names)
        block = from_gmsh(cell, numbering.indices(elements.node_tags), groups)
        blocks.append(replace(block, numbers=elements.tags))
    notices = _check_interior(file, blocks, nodes.points)
    return RawMesh(nodes.points, blocks, notices, node_numbers=nodes.tags)


def open_sections(path: Path) -> MshFile:
    """Cut a file into its sections. Raise `NeedsGmsh` for a version that is not parsed here."""
    sections = _split_sections(read_without_bom(path))
    if "NOD" in sections:
        raise NeedsGmsh("it has format 1.")
    if "MeshFormat" not in sections:
        raise ValueError("it is not a Gmsh mesh: it has no $MeshFormat section.")
    first_line, _, binary_one = sections["MeshFormat"][0].partition(b"\n")
    if len(first_line.split()) != 3:
        raise ValueError("its $MeshFormat is not a version, a file type and a size.")
    version, file_type, size = first_line.split()
    if (version != b"4.1" and not version.startswith(b"2")) or "ParametricNodes" in sections:
        raise NeedsGmsh(f"it has format {decode_text(version)}.")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name} section: it is cut short, or was never meshed.")
    byte_order = None
    if file_type != b"0":  # a binary file shows its byte order by the integer 1
        byte_order = "<" if binary_one.startswith(b"\1") else ">"
    return MshFile(sections, version == b"4.1", byte_order, "u4" if size == b"4" else SIZE_T)


def _split_sections(data: bytes) -> dict[str, list[bytes]]:
    sections: dict[str, dict[bytes, None]] = {}
    start = SECTION_START.search(data)
    while start:
        name = start[1].decode()
        end = data.find((b"$END" if name in ("NOD", "ELM") else b"$End") + start[1], start.end())
        if end < 0:
            raise ValueError(f"it is cut short: ${name} has no end.")
        # A file of several views or steps may have the whole mesh before each.
        sections.setdefault(name, {}).setdefault(data[start.end() : end])
        start = SECTION_START.search(data, end + len(b"$End"))
    return {name: list(texts) for name, texts in sections.items()}


def _physical_names(file: MshFile) -> dict[tuple[int, int], str]:
    """The name of each physical group that has one, by its dimension and tag."""
    entries = PHYSICAL_NAME.findall(b"".join(file.sections.get("PhysicalNames", [])))
    return {(int(dimension), int(tag)): decode_text(name) for dimension, tag, name in entries}


def _check_interior(file: MshFile, blocks: list[CellBlock], points: Array) -> list[str]:
    """Gmsh saves only what is in a physical group, which may be the boundary alone.

    The edges of a surface are refused. What may well be meant, such as a shell, gets a notice.
    """
    dimension = max((block.dimension for block in blocks), default=0)
    remedy = "Add a physical group for the interior, or save it with Mesh.SaveAll = 1."
    if "Entities" in file.sections:
        _, _, surface_count, volume_count = file.numbers("Entities")[0].ints(SIZE_T, 4)
        if dimension == 1 and (surface_count or volume_count):
            raise ValueError(f"it holds the edges of a surface, but not the surface. {remedy}")
        only_boundary = dimension == 2 and volume_count > 0
    else:  # without the geometry, suspect lines that do not lie along one axis
        only_boundary = dimension == 1 and int(np.count_nonzero(np.ptp(points, axis=0))) > 1
    if only_boundary:
        return [f"it holds only a boundary, so the field lives on that. If not meant: {remedy}"]
    return []


def _node_count(element_type: int) -> int:
    if element_type not in ELEMENT_TYPES:
        raise ValueError(
            f"Gmsh's element type {element_type} is not supported. Mesh with order 1 or 2."
        )
    return ELEMENT_TYPES[element_type].node_count


def _physical_tags_v4(file: MshFile) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and tag."""
    physical_tags: dict[tuple[int, int], list[int]] = {}
    for numbers in file.numbers("Entities"):
        physical_tags |= _entities(numbers, is_partitioned=False)
    for numbers in file.numbers("PartitionedEntities"):
        numbers.count()  # skip the partitions, and the ghost entities
        numbers.take(INT, 2 * numbers.count())
        physical_tags |= _entities(numbers, is_partitioned=True)
    return physical_tags


def _entities(numbers: NumberStream, is_partitioned: bool) -> dict[tuple[int, int], list[int]]:
    physical_tags = {}
    for dimension, entity_count in enumerate(numbers.ints(SIZE_T, 4)):
        for _ in range(entity_count):
            (entity_tag,) = numbers.ints(INT, 1)
            parent_dimension = dimension
            if is_partitioned:
                parent_dimension, _parent_tag = numbers.ints(INT, 2)
                numbers.take(INT, numbers.count())  # skip its partitions
            numbers.take(DOUBLE, 3 if dimension == 0 else 6)  # skip a point or a bounding box
            signed_tags = numbers.ints(INT, numbers.count())  # the sign gives an orientation
            if parent_dimension == dimension:  # a cut between partitions has its parent's groups
                physical_tags[dimension, entity_tag] = [abs(tag) for tag in signed_tags]
            if dimension > 0:
                numbers.take(INT, numbers.count())  # skip the entities that bound it
    return physical_tags


def _nodes_v4(numbers: NumberStream) -> Iterator[Nodes]:
    block_count, _node_total, _min_tag, _max_tag = numbers.ints(SIZE_T, 4)
    for _ in range(block_count):
        dimension, _entity_tag, parametric = numbers.ints(INT, 3)
        count = numbers.count()
        width = 3 + dimension * parametric  # x, y, z, and perhaps u, v, w on the entity
        tags = numbers.take(SIZE_T, count)
        yield Nodes(tags, numbers.take(DOUBLE, count * width).reshape(count, width)[:, :3])


def _elements_v4(
    numbers: NumberStream, physical_tags: dict[tuple[int, int], list[int]]
) -> Iterator[Elements]:
    block_count, _element_total, _min_tag, _max_tag = numbers.ints(SIZE_T, 4)
    for _ in range(block_count):
        dimension, entity_tag, element_type = numbers.ints(INT, 3)
        count = numbers.count()
        width = 1 + _node_count(element_type)  # the element's own tag comes first
        rows = numbers.take(SIZE_T, count * width).reshape(count, width)
        groups = physical_tags.get((dimension, entity_tag), [])
        yield Elements(element_type, rows[:, 0], rows[:, 1:], groups)


def _nodes_v2(text: bytes, byte_order: str | None) -> Nodes:
    """After a line with their count, each node is a tag, x, y and z."""
    count_line, _, data = text.lstrip().partition(b"\n")
    if byte_order is None:
        table = NumberStream("Nodes", data, None).take(DOUBLE, 4 * int(count_line)).reshape(-1, 4)
        return Nodes(table[:, 0].astype(np.int64), table[:, 1:])
    record = np.dtype([("tag", byte_order + INT), ("point", byte_order + DOUBLE, 3)])
    records = np.frombuffer(data, record, int(count_line))
    return Nodes(records["tag"].astype(np.int64), records["point"].astype(float))


def _elements_v2(text: bytes, byte_order: str | None) -> Iterator[Elements]:
    """After a line with their count, the elements. The first of each one's tags is its group."""
    count_line, _, data = text.lstrip().partition(b"\n")
    values = NumberStream("Elements", data, byte_order).all_ints()
    runs = _text_runs_v2(values) if byte_order is None else _binary_runs_v2(values)
    found = 0
    for element_type, tag_count, numbers, rows in runs:
        found += len(rows)
        group_starts = np.flatnonzero(np.diff(rows[:, 0])) + 1 if tag_count else np.empty(0, int)
        for own, group in zip(np.split(numbers, group_starts), np.split(rows, group_starts)):
            physical_tags = group[0, :tag_count][:1].tolist()
            yield Elements(element_type, own, group[:, tag_count:], physical_tags)
    if found != int(count_line):
        raise ValueError(f"$Elements announces {int(count_line)} elements and holds {found}.")


class _RunV2(NamedTuple):
    """Consecutive elements of one type and with equally many tags."""

    element_type: int
    tag_count: int
    numbers: Array
    rows: Array  # for each element its tags, and then its nodes


def _text_runs_v2(values: Array) -> Iterator[_RunV2]:
    """A record is one element: its number, type and tag count, and then its tags and nodes."""
    while len(values):
        _check_record_v2(values)
        _, element_type, tag_count = values[:V2_HEADER_SIZE].tolist()
        width = V2_HEADER_SIZE + tag_count + _node_count(element_type)
        _check_record_v2(values, width)
        run = leading_run(values, width, header=slice(1, V2_HEADER_SIZE))
        yield _RunV2(element_type, tag_count, run[:, 0], run[:, V2_HEADER_SIZE:])
        values = values[run.size :]


def _binary_runs_v2(values: Array) -> Iterator[_RunV2]:
    """A record is a type, an element count and a tag count; then each one's number, tags, nodes."""
    while len(values):
        _check_record_v2(values)
        element_type, element_count, tag_count = values[:V2_HEADER_SIZE].tolist()
        element_width = 1 + tag_count + _node_count(element_type)
        width = V2_HEADER_SIZE + element_count * element_width
        _check_record_v2(values, width)
        run = leading_run(values, width, header=slice(V2_HEADER_SIZE))
        elements = run[:, V2_HEADER_SIZE:].reshape(-1, element_width)
        yield _RunV2(element_type, tag_count, elements[:, 0], elements[:, 1:])
        values = values[run.size :]


def _check_record_v2(values: Array, width: int | None = None) -> None:
    """Require a whole record of this width; or, while that is unknown, a whole header."""
    if width is None:
        complete = len(values) >= V2_HEADER_SIZE
    else:
        complete = V2_HEADER_SIZE < width <= len(values)
    if not complete:
        raise ValueError("$Elements ends in the middle of an element.")

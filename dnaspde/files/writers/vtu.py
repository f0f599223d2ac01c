"""VTK's XML files, with an array for each sample, written and read in pieces."""

import base64
import json
import math
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from html import escape
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.grid_cells import grid_cells
from dnaspde.files.writers.contents import (
    FileContents,
    MeshArrays,
    StoredArray,
    require_known_format,
    sample_names,
)
from dnaspde.files.writers.layout import BYTES_PER_VALUE, NODES_PER_CELL, Layout


class VtkCellTypes(NamedTuple):
    """The numbers in vtkCellType.h for a cell of degree 1, of degree 2, and of any degree."""

    linear: int
    quadratic: int
    lagrange: int


VTK_CELL_TYPES = {
    "point": VtkCellTypes(1, 1, 1),
    "interval": VtkCellTypes(3, 21, 68),
    "triangle": VtkCellTypes(5, 22, 69),
    "quadrilateral": VtkCellTypes(9, 28, 70),
    "tetrahedron": VtkCellTypes(10, 24, 71),
    "hexahedron": VtkCellTypes(12, 29, 72),
}
NUMPY_DTYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
ARRAY_HEADER_BYTES = 8  # each array starts with its length in bytes, as a UInt64
# Base64 writes each group of three bytes as four letters.
GROUP_BYTES = 3
GROUP_LETTERS = 4
TAG_SEARCH_BYTES = 256  # that are read at a time in search of a tag's end
TAG_BYTES = 200  # a generous allowance for an array's tags, with its name


def max_bytes(layout: Layout, count: int) -> int:
    """Estimate from above the size of a file with so many samples."""
    cell_count = layout.cell_blocks.total
    per_cell = BYTES_PER_VALUE + 1  # its offset and its type
    if layout.cells is None:  # a large grid, which has nearly a cell for each point
        cell_count = layout.size
        per_cell += BYTES_PER_VALUE * NODES_PER_CELL[layout.cell].linear
    arrays = layout.max_mesh_bytes + cell_count * per_cell + count * layout.sample_bytes
    return _letters_for(arrays) + count * TAG_BYTES


def write(path: Path, contents: FileContents) -> None:
    """Export a mesh and its finished samples, at least one, to a .vtu file."""
    mesh = contents.mesh
    meta = contents.meta
    cells = StoredArray.of(grid_cells(tuple(meta["shape"]))) if mesh.cells is None else mesh.cells
    cell_type = _vtk_cell_type(meta["cell"], nodes_per_cell=cells.shape[1])
    counts = f'NumberOfPoints="{mesh.nodes.shape[0]}" NumberOfCells="{cells.shape[0]}"'
    with path.open("wb") as file:
        _write_header(file, cell_type)
        _write_field_data(file, mesh, meta)
        file.write(f"<Piece {counts}>\n".encode())
        _write_mesh(file, mesh.nodes, cells, cell_type)
        _write_samples(file, contents, section="PointData" if mesh.centres is None else "CellData")
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _vtk_cell_type(cell: str, nodes_per_cell: int) -> int:
    if nodes_per_cell <= NODES_PER_CELL[cell].linear:
        return VTK_CELL_TYPES[cell].linear
    if nodes_per_cell <= NODES_PER_CELL[cell].quadratic:
        return VTK_CELL_TYPES[cell].quadratic
    return VTK_CELL_TYPES[cell].lagrange


def _write_header(file: BinaryIO, cell_type: int) -> None:
    # The later version fixes the order of a Lagrange hexahedron's edges; meshio refuses it.
    version = "2.2" if cell_type == VTK_CELL_TYPES["hexahedron"].lagrange else "1.0"
    header = (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="UnstructuredGrid" version="{version}" '
        'byte_order="LittleEndian" header_type="UInt64">\n'
        "<UnstructuredGrid>\n"
    )
    file.write(header.encode())


def _write_field_data(file: BinaryIO, mesh: MeshArrays, meta: dict[str, Any]) -> None:
    """Write what `load` needs, and a viewer should not offer as a field."""
    file.write(b"<FieldData>\n")
    text = np.frombuffer(json.dumps(meta).encode(), np.uint8)
    _write_array(file, "meta", "UInt8", StoredArray.of(text))
    if mesh.node_index is not None:
        _write_array(file, "node_index", "Int64", mesh.node_index)
    if mesh.centres is not None:
        _write_array(file, "centres", "Float64", mesh.centres)
    file.write(b"</FieldData>\n")


def _write_mesh(file: BinaryIO, nodes: StoredArray, cells: StoredArray, cell_type: int) -> None:
    cell_count, nodes_per_cell = cells.shape

    def offsets(rows: range) -> Array:
        return nodes_per_cell * np.arange(rows.start + 1, rows.stop + 1)

    file.write(b"<Points>\n")
    _write_array(file, "nodes", "Float64", nodes)
    file.write(b"</Points>\n<Cells>\n")
    _write_array(file, "connectivity", "Int64", cells, is_flattened=True)
    _write_array(file, "offsets", "Int64", StoredArray((cell_count,), np.dtype(int), offsets))
    _write_array(file, "types", "UInt8", StoredArray.of(np.broadcast_to(cell_type, cell_count)))
    file.write(b"</Cells>\n")


def _write_samples(file: BinaryIO, contents: FileContents, section: str) -> None:
    names = sample_names(contents.meta)[: contents.finished]
    file.write(f'<{section} Scalars="{escape(names[0])}">\n'.encode())
    for index, name in enumerate(names):
        _write_array(file, name, "Float64", contents.sample(index))
    file.write(f"</{section}>\n".encode())


def _write_array(
    file: BinaryIO, name: str, vtk_type: str, array: StoredArray, is_flattened: bool = False
) -> None:
    dtype = np.dtype(NUMPY_DTYPES[vtk_type])
    size = math.prod(array.shape)
    shape = (size,) if is_flattened else array.shape
    attributes = f'type="{vtk_type}" Name="{escape(name)}" NumberOfTuples="{shape[0]}"'
    if len(shape) == 2:
        attributes += f' NumberOfComponents="{shape[1]}"'
    file.write(f'<DataArray {attributes} format="binary">'.encode())
    unwritten = (size * dtype.itemsize).to_bytes(ARRAY_HEADER_BYTES, "little")
    for piece in array.pieces():
        content = unwritten + piece.astype(dtype, copy=False).tobytes()
        whole_groups = len(content) - len(content) % GROUP_BYTES
        file.write(base64.b64encode(content[:whole_groups]))
        unwritten = content[whole_groups:]
    file.write(base64.b64encode(unwritten))
    file.write(b"</DataArray>\n")


@contextmanager
def opened(path: Path) -> Iterator[FileContents]:
    """Open a file made by `write`. This is no reader for VTK files in general."""
    with path.open("rb") as file:
        sections = _arrays_by_section(file)
        field_data = dict(sections["FieldData"])
        meta = json.loads(field_data["meta"].whole().tobytes())
        require_known_format(meta)
        of_cells = dict(sections["Cells"])
        mesh = MeshArrays(
            nodes=dict(sections["Points"])["nodes"],
            cells=_in_rows(of_cells["connectivity"], of_cells["types"].shape[0]),
            node_index=field_data.get("node_index"),
            centres=field_data.get("centres"),
        )
        samples = [array for _, array in sections["PointData"] + sections["CellData"]]
        yield FileContents(meta, mesh, len(samples), samples.__getitem__)


def _arrays_by_section(file: BinaryIO) -> dict[str, list[tuple[str, StoredArray]]]:
    """Find the arrays and their names. An XML parser would read all of their text."""
    sections = defaultdict(list)
    section = ""
    while (tag := _next_tag(file)) != b"</VTKFile>":
        if not tag.startswith(b"<DataArray"):
            section = tag.strip(b"<>").partition(b" ")[0].decode()
            continue
        attributes = ElementTree.fromstring(tag + b"</DataArray>").attrib
        shape: tuple[int, ...] = (int(attributes["NumberOfTuples"]),)
        if "NumberOfComponents" in attributes:
            shape += (int(attributes["NumberOfComponents"]),)
        dtype = np.dtype(NUMPY_DTYPES[attributes["type"]])
        decode = partial(_decode, file, file.tell())
        array = StoredArray.at(ARRAY_HEADER_BYTES, shape, dtype, decode)
        sections[section].append((attributes["Name"], array))
        file.seek(_letters_for(ARRAY_HEADER_BYTES + math.prod(shape) * dtype.itemsize), os.SEEK_CUR)
        if _next_tag(file) != b"</DataArray>":
            raise ValueError("An array is not as long as its tag says.")
    return sections


def _next_tag(file: BinaryIO) -> bytes:
    """Read up to the end of the next tag, before which there may only be blanks."""
    start = file.tell()
    text = b""
    while b">" not in text:
        more = file.read(TAG_SEARCH_BYTES)
        text += more
        if not more or text.lstrip()[:1] not in b"<":
            raise ValueError("A tag is missing.")
    length = text.index(b">") + 1
    file.seek(start + length)
    return text[:length].lstrip()


def _decode(file: BinaryIO, text_start: int, offset: int, count: int) -> bytes:
    """Return `count` bytes from `offset` on, of the base64 text that starts at `text_start`."""
    groups_before, skipped = divmod(offset, GROUP_BYTES)
    file.seek(text_start + GROUP_LETTERS * groups_before)
    return base64.b64decode(file.read(_letters_for(skipped + count)))[skipped : skipped + count]


def _letters_for(byte_count: int) -> int:
    return GROUP_LETTERS * ((byte_count + GROUP_BYTES - 1) // GROUP_BYTES)


def _in_rows(flat: StoredArray, count: int) -> StoredArray:
    width = flat.shape[0] // count

    def read(rows: range) -> Array:
        return flat.read(range(width * rows.start, width * rows.stop)).reshape(len(rows), width)

    return StoredArray((count, width), flat.dtype, read)

"""VTK's XML files, with an array for each sample, written one at a time."""

import base64
import json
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
    require_known_format,
    sample_names,
)
from dnaspde.files.writers.hdf5 import Store
from dnaspde.files.writers.layout import NODES_PER_CELL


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


def write(path: Path, store: Store) -> None:
    """Export a store's mesh and finished samples, at least one, to a .vtu file."""
    mesh = store.read_mesh()
    meta = store.meta
    cells = grid_cells(tuple(meta["shape"])) if mesh.cells is None else mesh.cells
    cell_type = _vtk_cell_type(meta["cell"], nodes_per_cell=cells.shape[1])
    with path.open("wb") as file:
        _write_header(file, cell_type)
        _write_field_data(file, mesh, meta)
        file.write(
            f'<Piece NumberOfPoints="{len(mesh.nodes)}" NumberOfCells="{len(cells)}">\n'.encode()
        )
        _write_mesh(file, mesh.nodes, cells, cell_type)
        _write_samples(file, store, section="PointData" if mesh.centres is None else "CellData")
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
    _write_array(file, "meta", "UInt8", np.frombuffer(json.dumps(meta).encode(), np.uint8))
    if mesh.node_index is not None:
        _write_array(file, "node_index", "Int64", mesh.node_index)
    if mesh.centres is not None:
        _write_array(file, "centres", "Float64", mesh.centres)
    file.write(b"</FieldData>\n")


def _write_mesh(file: BinaryIO, nodes: Array, cells: Array, cell_type: int) -> None:
    cell_count, nodes_per_cell = cells.shape
    file.write(b"<Points>\n")
    _write_array(file, "nodes", "Float64", nodes)
    file.write(b"</Points>\n<Cells>\n")
    _write_array(file, "connectivity", "Int64", cells.ravel())
    _write_array(file, "offsets", "Int64", nodes_per_cell * np.arange(1, cell_count + 1))
    _write_array(file, "types", "UInt8", np.full(cell_count, cell_type))
    file.write(b"</Cells>\n")


def _write_samples(file: BinaryIO, store: Store, section: str) -> None:
    names = sample_names(store.meta)[: store.finished]
    file.write(f'<{section} Scalars="{escape(names[0])}">\n'.encode())
    for index, name in enumerate(names):
        _write_array(file, name, "Float64", store.read(index))
    file.write(f"</{section}>\n".encode())


def _write_array(file: BinaryIO, name: str, vtk_type: str, values: Array) -> None:
    attributes = f'type="{vtk_type}" Name="{escape(name)}" NumberOfTuples="{len(values)}"'
    if values.ndim == 2:
        attributes += f' NumberOfComponents="{values.shape[1]}"'
    file.write(f'<DataArray {attributes} format="binary">'.encode())
    data = values.astype(NUMPY_DTYPES[vtk_type]).tobytes()
    header = len(data).to_bytes(ARRAY_HEADER_BYTES, "little")
    file.write(base64.b64encode(header + data))
    file.write(b"</DataArray>\n")


def read(path: Path) -> FileContents:
    """Read a file made by `write`. It is no reader for VTK files in general."""
    arrays: dict[str, Array] = {}
    samples: list[Array] = []
    # The parser gives an element when it ends, so a section comes after its arrays. They wait
    # here, because only the section tells a sample that is named "nodes" from the nodes.
    pending: list[tuple[str, Array]] = []
    for _, element in ElementTree.iterparse(path):
        if element.tag == "DataArray":
            pending.append((element.get("Name", ""), _decode_array(element)))
            element.clear()  # frees the base64 text
            continue
        if element.tag in ("PointData", "CellData"):
            samples = [values[:, 0] for _, values in pending]
        else:
            arrays.update(pending)
        pending = []

    cell_count = len(arrays["types"])
    cells = arrays["connectivity"].reshape(cell_count, -1)
    meta = json.loads(arrays["meta"].tobytes())
    require_known_format(meta)
    mesh = MeshArrays(
        nodes=arrays["nodes"],
        cells=cells,
        node_index=arrays["node_index"].ravel() if "node_index" in arrays else None,
        centres=arrays.get("centres"),
    )
    return FileContents(mesh, np.array(samples), meta)


def _decode_array(element: ElementTree.Element) -> Array:
    """Return a DataArray's values, shape (tuples, components)."""
    data = base64.b64decode(element.text or "")[ARRAY_HEADER_BYTES:]
    values = np.frombuffer(data, NUMPY_DTYPES[element.attrib["type"]])
    return values.reshape(int(element.attrib["NumberOfTuples"]), -1)

"""VTK's XML files, with an array for each sample, written one at a time."""

import base64
import json
from html import escape
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.grid_cells import grid_cells
from dnaspde.files.writers.hdf5 import Store
from dnaspde.files.writers.layout import NODES

TYPES = {  # of degree 1, of degree 2, and of any other
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}
NUMBERS = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def _sample_names(meta: dict[str, Any], count: int) -> list[str]:
    return [meta["name"]] if meta["count"] == 1 else [f"{meta['name']}_{k}" for k in range(count)]


def write(path: Path, store: Store) -> None:
    arrays, meta = store.mesh(), store.meta
    nodes, cells = arrays["nodes"], arrays.get("cells")
    cells = grid_cells(tuple(meta["shape"])) if cells is None else cells
    kind_of_cell = TYPES[meta["cell"]][np.searchsorted(NODES[meta["cell"]], cells.shape[1])]
    place, names = (
        "CellData" if "centres" in arrays else "PointData",
        _sample_names(meta, store.finished),
    )
    with path.open("wb") as file:
        # The later version fixes the order of a Lagrange hexahedron's edges; meshio refuses it.
        version = b"2.2" if kind_of_cell == 72 else b"1.0"
        file.write(
            b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="%s" byte_order='
            b'"LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n<FieldData>\n' % version
        )
        _array(file, "meta", "UInt8", np.frombuffer(json.dumps(meta).encode(), np.uint8))
        for name, kind in (("node_index", "Int64"), ("centres", "Float64")):
            if name in arrays:
                _array(file, name, kind, arrays[name])
        file.write(
            f'</FieldData>\n<Piece NumberOfPoints="{len(nodes)}" NumberOfCells="{len(cells)}">\n'
            "<Points>\n".encode()
        )
        _array(file, "nodes", "Float64", nodes)
        file.write(b"</Points>\n<Cells>\n")
        _array(file, "connectivity", "Int64", cells.ravel())
        _array(file, "offsets", "Int64", cells.shape[1] * np.arange(1, len(cells) + 1))
        _array(file, "types", "UInt8", np.full(len(cells), kind_of_cell))
        file.write(f'</Cells>\n<{place} Scalars="{escape(names[0])}">\n'.encode())
        for index, name in enumerate(names):
            _array(file, name, "Float64", store.read(index))
        file.write(f"</{place}>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n".encode())


def _array(file: BinaryIO, name: str, kind: str, values: Array) -> None:
    width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    file.write(
        f'<DataArray type="{kind}" Name="{escape(name)}" NumberOfTuples="{len(values)}"{width} '
        'format="binary">'.encode()
    )
    data = values.astype(NUMBERS[kind]).tobytes()
    file.write(base64.b64encode(len(data).to_bytes(8, "little") + data) + b"</DataArray>\n")


def read(path: Path) -> dict[str, Any]:
    """A file made by `write`."""
    arrays: dict[str, Any] = {}
    samples, found = [], []
    for _, element in ElementTree.iterparse(path):
        if element.tag == "DataArray":
            data = base64.b64decode(element.text or "")[8:]
            values = np.frombuffer(data, NUMBERS[element.attrib["type"]])
            found.append(
                (element.get("Name", ""), values.reshape(int(element.attrib["NumberOfTuples"]), -1))
            )
            element.clear()
        elif element.tag in ("PointData", "CellData"):
            samples, found = [values[:, 0] for _, values in found], []
        else:
            arrays, found = arrays | dict(found), []
    arrays["cells"] = arrays["connectivity"].reshape(len(arrays["types"]), -1)
    if "node_index" in arrays:
        arrays["node_index"] = arrays["node_index"].ravel()
    return {**arrays, "samples": np.array(samples), "meta": arrays["meta"].tobytes()}

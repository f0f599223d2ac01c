"""VTK's .vtu and .vtk files and Medit's binary ones, through meshio."""

import io
import re
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

import meshio
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.node_ordering import from_vtk, from_vtk_with_tags
from dnaspde.files.readers.parsing import read_without_bom
from dnaspde.files.readers.raw_mesh import RawMesh, merge_pieces

MESHIO_FORMATS = {".vtu": meshio.vtu, ".vtk": meshio.vtk, ".meshb": meshio.medit}

# The cell for each pattern of the stem of meshio's names, such as "tetra" in "tetra10".
CELL_PATTERNS = {
    "line|curve": "interval",
    "triangle": "triangle",
    "quad|pixel": "quadrilateral",
    "tetra": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hexahedron": "hexahedron",
}
PIXEL_TO_QUADRILATERAL = [0, 1, 3, 2]  # a pixel lists its corners row by row, not round the cell

# The names of the cell data that hold tags: "medit:ref", "gmsh:physical" and "CellEntityIds".
TAG_ARRAY_NAME = re.compile("ref$|physical|EntityIds")

# How much of a file is searched for its version and kind of data set: ample for the first lines.
HEADER_BYTES = 1000

# Files before this version list two edges of a Lagrange hexahedron the other way round.
NEW_HEXAHEDRON_ORDER_VERSION = 2.1


def read(path: Path) -> RawMesh:
    """Read a .vtu, .vtk or .meshb file. The cells' tags, if it has any, become groups."""
    data = read_without_bom(path)
    ending = path.suffix.lower()
    if ending == ".vtk" and re.search(rb"DATASET\s+POLYDATA", data[:HEADER_BYTES]):
        raise ValueError("it holds POLYDATA. Save it as .vtu or .stl.")
    return _read_vtu(data) if ending == ".vtu" else _read_piece(data, ending)


def _read_vtu(data: bytes) -> RawMesh:
    """Give meshio one piece at a time, since it would drop the cells of all but the last."""
    xml, marker, appended = data.partition(b"<AppendedData")
    pieces = list(re.finditer(rb"(?s)<Piece\b.*?</Piece>", xml))
    if len(pieces) < 2:
        return _read_piece(data, ".vtu")
    before = xml[: pieces[0].start()]
    after = xml[pieces[-1].end() :] + marker + appended
    return merge_pieces([_read_piece(before + piece[0] + after, ".vtu") for piece in pieces])


def _read_piece(data: bytes, ending: str) -> RawMesh:
    """Read the bytes of a file with a single piece."""
    mesh = _run_meshio(data, ending)
    tag_arrays = (arrays for name, arrays in mesh.cell_data.items() if TAG_ARRAY_NAME.search(name))
    tags_of_blocks = next(tag_arrays, None)
    blocks = []
    for number, block in enumerate(mesh.cells):
        if block.type in ("vertex", "empty"):
            continue
        nodes = np.asarray(block.data, np.int64)
        cell = _cell_name(block.type, nodes)
        if block.type == "pixel":
            nodes = nodes[:, PIXEL_TO_QUADRILATERAL]
        elif block.type == "VTK_LAGRANGE_HEXAHEDRON" and _has_old_hexahedron_order(data):
            nodes = _swap_last_two_edges(nodes)
        if tags_of_blocks:
            tags = np.ravel(tags_of_blocks[number]).astype(int)
            blocks += from_vtk_with_tags(cell, nodes, tags)
        else:
            blocks.append(from_vtk(cell, nodes))
    return RawMesh(np.asarray(mesh.points, float), blocks)


def _run_meshio(data: bytes, ending: str) -> meshio.Mesh:
    """Let meshio parse the bytes. Its failures, and cells that it skips, raise ValueError."""
    # meshio refuses versions 2.x, which differ only in the order of a Lagrange hexahedron's edges.
    header = re.sub(rb"(<VTKFile[^>]*\sversion=.)2\.\d", rb"\g<1>1.0", data[:HEADER_BYTES])
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as stderr:
        copy = Path(folder, "mesh" + ending)
        copy.write_bytes(header + data[HEADER_BYTES:])
        try:
            mesh = MESHIO_FORMATS[ending].read(str(copy))
        except Exception as error:  # meshio lets every kind through
            cause = " ".join(f"{type(error).__name__} {error}".split())
            raise ValueError(
                f"it is cut short, or is no valid {ending} mesh ({cause:.120})."
            ) from None
    skipped = re.search(r"cannot\s+handle\s+\(type\s+(\d+)", stderr.getvalue())
    if skipped:
        raise ValueError(f"its cells of VTK type {skipped[1]} are not supported.")
    return mesh


def _cell_name(meshio_name: str, nodes: Array) -> str:
    if meshio_name == "polygon" and nodes.shape[1] <= 4:
        return "triangle" if nodes.shape[1] == 3 else "quadrilateral"
    for pattern, cell in CELL_PATTERNS.items():
        if re.fullmatch(rf"(?i)(vtk_lagrange_)?({pattern})[a-z]*\d*", meshio_name):
            return cell
    raise ValueError(f"its {meshio_name} cells are not supported.")


def _has_old_hexahedron_order(data: bytes) -> bool:
    version = re.search(rb"<VTKFile[^>]*\sversion=.([\d.]+)", data[:HEADER_BYTES])
    return version is None or float(version[1]) < NEW_HEXAHEDRON_ORDER_VERSION


def _swap_last_two_edges(nodes: Array) -> Array:
    """Of Lagrange hexahedra, which list 8 corners, the inner nodes of 12 edges, and the rest."""
    node_count = nodes.shape[1]
    inner_per_edge = round(node_count ** (1 / 3)) - 2
    last_two_edges = slice(8 + 10 * inner_per_edge, 8 + 12 * inner_per_edge)
    order = np.arange(node_count)
    order[last_two_edges] = np.roll(order[last_two_edges], inner_per_edge)
    return nodes[:, order]

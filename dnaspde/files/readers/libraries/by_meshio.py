"""Meshes through meshio, which every installation has."""

import base64
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import redirect_stderr
from pathlib import Path

import meshio
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.libraries.med import check_med, med_numbers
from dnaspde.files.readers.parsing import read_without_bom
from dnaspde.files.readers.raw_mesh import (
    TAG_ARRAY_NAME,
    CellBlock,
    GroupName,
    RawMesh,
    merge_pieces,
    number_in_turn,
)
from dnaspde.files.readers.surfaces.obj import plain_obj

# For each ending, meshio's module, and the number that the format gives its first node and cell.
FORMATS = {
    ".vtu": ("vtu", 0),
    ".vtk": ("vtk", 0),
    ".meshb": ("medit", 1),
    ".med": ("med", 1),
    ".ply": ("ply", 0),
    ".obj": ("obj", 1),
    ".off": ("off", 0),
    ".xml": ("dolfin", 0),
    ".gz": ("dolfin", 0),
}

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
CELL_COUNT = re.compile(rb"NumberOfCells\s*=\s*.\s*(\d+)")
PIXEL_TO_QUADRILATERAL = [0, 1, 3, 2]  # a pixel lists its corners row by row, not round the cell

# How much of a file is searched for its version: ample for the first lines.
HEADER_BYTES = 1000
# Files before this version list two edges of a Lagrange hexahedron the other way round.
NEW_HEXAHEDRON_ORDER_VERSION = 2.1
NEW_HEXAHEDRON_ORDER_LEGACY_VERSION = 5


def read(path: Path, folder: Path) -> RawMesh:
    """Read a file of one of the `FORMATS`. The cells' tags, if it has any, become groups."""
    ending = path.suffix.lower()
    data = gzip.decompress(path.read_bytes()) if ending == ".gz" else read_without_bom(path)
    if ending == ".vtu":
        return _read_vtu(data, folder)
    notices: list[str] = []
    if ending == ".off":  # whose comments have any encoding
        data = re.sub(rb"[\x80-\xff]", b"?", data)
    elif ending == ".obj":
        data, notices = plain_obj(data)
    elif ending == ".med":
        notices = check_med(path)
    raw = _read_piece(data, ending, folder)
    raw.notices += notices
    return raw


def numbered_pieces(path: Path, folder: Path) -> list[meshio.Mesh]:
    """Read the pieces of a .vtu or .vtk file, through which `read` counts the nodes and cells."""
    ending = path.suffix.lower()
    data = read_without_bom(path)
    pieces = _vtu_pieces(data) if ending == ".vtu" else [data]
    return [_run_meshio(piece, ending, folder)[0] for piece in pieces]


def _read_vtu(data: bytes, folder: Path) -> RawMesh:
    meshes, cell_counts = [], []
    for piece in _vtu_pieces(data):
        meshes.append(_read_piece(piece, ".vtu", folder))
        cell_counts.append(int(next(CELL_COUNT.finditer(piece, piece.find(b"<Piece")))[1]))
    if len(meshes) == 1:
        return meshes[0]
    number_in_turn(meshes, cell_counts)
    return merge_pieces(meshes)


def _vtu_pieces(data: bytes) -> Iterator[bytes]:
    """Give meshio one piece at a time, since it would drop the cells of all but the last."""
    _decode_base64_up_to_padding()
    xml, marker, appended = data.partition(b"<AppendedData")
    pieces = list(re.finditer(rb"(?s)<Piece\b.*?</Piece>", xml)) if xml.count(b"<Piece") > 1 else []
    if len(pieces) < 2:
        return iter([data])
    before = xml[: pieces[0].start()]
    after = xml[pieces[-1].end() :] + marker + appended
    return (before + each[0] + after for each in pieces)


def _decode_base64_up_to_padding() -> None:
    """meshio relies on that, as Python did it before 3.13.5. This process reads one file only."""
    decode = base64.b64decode

    def up_to_padding(text: str | bytes) -> bytes:
        raw = text.encode() if isinstance(text, str) else text
        end = raw.find(b"=")
        return decode(raw if end < 0 else raw[:end] + b"==")

    base64.b64decode = up_to_padding  # type: ignore[assignment]


def _read_piece(data: bytes, ending: str, folder: Path) -> RawMesh:
    mesh, notices = _run_meshio(data, ending, folder)
    _check_complete(mesh, data, ending)
    tag_arrays = (arrays for name, arrays in mesh.cell_data.items() if TAG_ARRAY_NAME.search(name))
    tags = next((each for each in tag_arrays if np.size(each[0]) == len(mesh.cells[0])), None)
    if ending == ".med":
        node_numbers, numbers = med_numbers(folder / f"mesh{ending}")
    else:
        node_numbers = FORMATS[ending][1] + np.arange(len(mesh.points))
        numbers = _cell_numbers(mesh, ending)

    blocks = []
    for index, block in enumerate(mesh.cells):
        if block.type in ("vertex", "empty"):
            continue
        nodes = np.asarray(block.data, np.int64)
        if ending == ".obj" and (nodes < 0).any():  # VTK is asked next
            raise ValueError("its faces count their nodes from the end.")
        if block.type == "pixel":
            nodes = nodes[:, PIXEL_TO_QUADRILATERAL]
        elif block.type == "VTK_LAGRANGE_HEXAHEDRON" and _has_old_hexahedron_order(data):
            nodes = _swap_last_two_edges(nodes)
        own_tags = np.ravel(tags[index]).astype(int) if tags else None
        cell = _cell_name(block.type, nodes)
        blocks.append(CellBlock(cell, nodes, numbers=numbers[index], tags=own_tags))

    raw = RawMesh(np.asarray(mesh.points, float), blocks, notices, node_numbers=node_numbers)
    _name_med_families(mesh, raw)
    return raw


def _cell_numbers(mesh: meshio.Mesh, ending: str) -> list[Array]:
    """For each block, the cells' places among all. Medit counts each dimension on its own."""
    counts: Counter[int] = Counter()
    numbers = []
    for block in mesh.cells:
        series = block.dim if ending == ".meshb" else 0
        numbers.append(FORMATS[ending][1] + counts[series] + np.arange(len(block)))
        counts[series] += len(block)
    return numbers


def _name_med_families(mesh: meshio.Mesh, raw: RawMesh) -> None:
    """In MED each cell or node has one family, which lists the groups that it is in."""
    raw.tag_names = dict(getattr(mesh, "cell_tags", {}))
    families: dict[GroupName, list[int]] = {}
    for family, names in getattr(mesh, "point_tags", {}).items():
        for name in names:
            families.setdefault(name, []).append(family)
    for name, members in families.items():
        raw.node_groups[name] = np.flatnonzero(np.isin(mesh.point_data["point_tags"], members))


def _run_meshio(data: bytes, ending: str, folder: Path) -> tuple[meshio.Mesh, list[str]]:
    """Let meshio parse the bytes, and return notices too. Cells that it skips raise ValueError."""
    # meshio refuses versions 2.x, which differ only in the order of a Lagrange hexahedron's edges.
    header = re.sub(rb"(<VTKFile[^>]*\sversion=.)2\.\d", rb"\g<1>1.0", data[:HEADER_BYTES])
    copy = folder / ("mesh.xml" if ending == ".gz" else f"mesh{ending}")
    copy.write_bytes(header + data[HEADER_BYTES:])
    with redirect_stderr(io.StringIO()) as stderr:
        try:
            mesh = getattr(meshio, FORMATS[ending][0]).read(str(copy))
        except ValueError as error:  # NumPy's, whose message would mean nothing here
            raise meshio.ReadError(str(error)) from None
    skipped = re.search(r"cannot\s+handle\s+\(type\s+(\d+)", stderr.getvalue())
    if skipped:
        raise ValueError(f"its cells of VTK type {skipped[1]} are not supported.")
    skipped = re.search(r"know\s+Gmf([A-Za-z]+[PQ]\d|Pentahedra)\s", stderr.getvalue())
    if skipped:
        raise ValueError(f"its {skipped[1]} are not supported. Save it as .mesh or .msh.")
    if not len(mesh.cells):
        raise ValueError("it holds no cells.")
    has_no_end = "GmfEnd" in stderr.getvalue()
    return mesh, ["it has no End, so it may be cut short."] if has_no_end else []


def _check_complete(mesh: meshio.Mesh, data: bytes, ending: str) -> None:
    """meshio leaves DOLFIN's missing rows unset, and drops a PLY's axis that is out of place."""
    if FORMATS[ending][0] == "dolfin":
        cell_count = len(re.findall(rb"<(?:triangle|tetrahedron)\s", data))
        if len(re.findall(rb"<vertex\s", data)) < len(mesh.points) or cell_count < len(
            mesh.cells[0]
        ):
            raise ValueError("it does not hold the vertices and cells that it announces.")
    if ending == ".ply" and mesh.point_data.keys() & {"x", "y", "z"}:  # VTK is asked next
        raise ValueError("its vertices do not begin with x, y and z.")


def _cell_name(meshio_name: str, nodes: Array) -> str:
    if meshio_name == "polygon" and nodes.shape[1] <= 4:
        return "triangle" if nodes.shape[1] == 3 else "quadrilateral"
    for pattern, cell in CELL_PATTERNS.items():
        if re.fullmatch(rf"(?i)(vtk_lagrange_)?({pattern})[a-z]*\d*", meshio_name):
            return cell
    raise ValueError(f"its {meshio_name} cells are not supported.")


def _has_old_hexahedron_order(data: bytes) -> bool:
    legacy_version = re.match(rb"# vtk DataFile Version (\d+)", data)
    if legacy_version:
        return int(legacy_version[1]) < NEW_HEXAHEDRON_ORDER_LEGACY_VERSION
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

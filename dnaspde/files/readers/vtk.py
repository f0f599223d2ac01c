"""VTK's .vtu and .vtk files and Medit's binary ones, through meshio."""

import io
import re
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

import meshio
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.node_ordering import by_tag, from_vtk
from dnaspde.files.readers.raw_mesh import RawMesh, merged, plain_bytes

NAMES = {
    "line|curve": "interval",
    "triangle": "triangle",
    "quad|pixel": "quadrilateral",
    "tetra": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hexahedron": "hexahedron",
}


def read(path: Path) -> RawMesh:
    data, ending = plain_bytes(path), path.suffix.lower()
    if ending == ".vtk" and re.search(rb"DATASET\s+POLYDATA", data[:1000]):
        raise ValueError("it holds POLYDATA. Save it as .vtu or .stl.")
    head, marker, appended = data.partition(b"<AppendedData")
    pieces = list(re.finditer(rb"(?s)<Piece\b.*?</Piece>", head)) if ending == ".vtu" else []
    if len(pieces) < 2:
        return _through_meshio(data, ending)
    before, after = head[: pieces[0].start()], head[pieces[-1].end() :] + marker + appended
    # meshio would drop the cells of all pieces but the last.
    return merged([_through_meshio(before + piece[0] + after, ending) for piece in pieces])


def _through_meshio(data: bytes, ending: str) -> RawMesh:
    reader = {".vtu": meshio.vtu, ".vtk": meshio.vtk, ".meshb": meshio.medit}[ending]
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as remarks:
        # meshio refuses the later versions, which differ only in that order of edges.
        known = re.sub(rb"(<VTKFile[^>]*\sversion=.)2\.\d", rb"\g<1>1.0", data[:1000])
        Path(folder, "mesh" + ending).write_bytes(known + data[1000:])
        try:
            mesh = reader.read(str(Path(folder, "mesh" + ending)))
        except Exception as error:  # meshio lets every kind through
            cause = " ".join(f"{type(error).__name__} {error}".split())
            raise ValueError(
                f"it is cut short, or is no valid {ending} mesh ({cause:.120})."
            ) from None
    if skipped := re.search(r"cannot\s+handle\s+\(type\s+(\d+)", remarks.getvalue()):
        raise ValueError(f"its cells of VTK type {skipped[1]} are not supported.")
    tags = next(
        (v for k, v in mesh.cell_data.items() if re.search("ref$|physical|EntityIds", k)), None
    )
    version = re.search(rb"<VTKFile[^>]*\sversion=.([\d.]+)", data[:1000])
    blocks = []
    for number, block in enumerate(mesh.cells):
        if block.type in ("vertex", "empty"):
            continue
        cell, nodes = _cell(block.type, np.asarray(block.data, np.int64))
        if block.type == "VTK_LAGRANGE_HEXAHEDRON" and not (version and float(version[1]) >= 2.1):
            nodes = _with_two_edges_swapped(nodes)
        blocks += (
            by_tag(cell, nodes, np.ravel(tags[number]).astype(int))
            if tags
            else [from_vtk(cell, nodes)]
        )
    return RawMesh(np.asarray(mesh.points, float), blocks)


def _cell(name: str, nodes: Array) -> tuple[str, Array]:
    if name == "polygon" and nodes.shape[1] <= 4:
        name = "triangle" if nodes.shape[1] == 3 else "quad"
    for pattern, cell in NAMES.items():
        if re.fullmatch(f"(?i)(vtk_lagrange_)?({pattern})[a-z]*\\d*", name):
            return cell, nodes[:, [0, 1, 3, 2]] if name == "pixel" else nodes
    raise ValueError(f"its {name} cells are not supported.")


def _with_two_edges_swapped(nodes: Array) -> Array:
    """Before version 2.1 of its files, VTK listed a Lagrange hexahedron's last edges otherwise."""
    inner, order = round(nodes.shape[1] ** (1 / 3)) - 2, np.arange(nodes.shape[1])
    order[8 + 10 * inner : 8 + 12 * inner] = np.roll(order[8 + 10 * inner : 8 + 12 * inner], inner)
    return nodes[:, order]

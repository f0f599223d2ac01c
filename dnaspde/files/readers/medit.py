"""Medit's .mesh text. meshio would round coordinates to float32, and stop at unknown keywords.

A section is a keyword, a count, and that many rows. Each row ends in an integer tag, which Medit
calls its reference. Nodes are counted from 1.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.parsing import parse_numbers, read_without_bom
from dnaspde.files.readers.raw_mesh import CellBlock, CellKind, RawMesh

CELL_KEYWORDS = {
    "edges": CellKind("interval", 2),
    "edgesp2": CellKind("interval", 3),
    "triangles": CellKind("triangle", 3),
    "trianglesp2": CellKind("triangle", 6),
    "quadrilaterals": CellKind("quadrilateral", 4),
    "quadrilateralsq2": CellKind("quadrilateral", 9),
    "tetrahedra": CellKind("tetrahedron", 4),
    "tetrahedrap2": CellKind("tetrahedron", 10),
    "pyramids": CellKind("pyramid", 5),
    "prisms": CellKind("prism", 6),
    "pentahedra": CellKind("prism", 6),
    "hexahedra": CellKind("hexahedron", 8),
    "hexaedra": CellKind("hexahedron", 8),
}
HIGHER_ORDER_KEYWORD = re.compile(r"\w+[pq]\d")  # such as trianglesp3
COMMENT_OR_STRING = re.compile(rb'#.*|"[^"]*"')
KEYWORD = re.compile(rb"(?<!\S)(?!(?i:nan|inf))([A-Za-z]\w*)")  # any word that is not a number


def read(path: Path) -> RawMesh:
    """Read a Medit text file. The cells' tags become groups."""
    sections = _sections(read_without_bom(path))
    bodies = dict(sections)
    if "dimension" not in bodies or "vertices" not in bodies:
        raise ValueError("it is no Medit mesh, or is cut short: it needs Dimension and Vertices.")
    gdim = int(bodies["dimension"])
    points = _table("vertices", bodies["vertices"], gdim + 1)[:, :-1]

    blocks: list[CellBlock] = []
    for keyword, body in sections:
        if keyword in CELL_KEYWORDS:
            kind = CELL_KEYWORDS[keyword]
            rows = _table(keyword, body, kind.node_count + 1).astype(np.int64)
            block = from_vtk(kind.cell, rows[:, :-1] - 1)
            first = 1 + sum(len(each.nodes) for each in blocks if each.dimension == block.dimension)
            blocks.append(replace(block, numbers=first + np.arange(len(rows)), tags=rows[:, -1]))
        elif HIGHER_ORDER_KEYWORD.fullmatch(keyword):
            raise ValueError(f"its {keyword} are not supported. Save it from Gmsh as .msh.")
    notices = [] if "end" in bodies else ["it has no End, so it may be cut short."]
    return RawMesh(points, blocks, notices, node_numbers=1 + np.arange(len(points)))


def _sections(data: bytes) -> list[tuple[str, bytes]]:
    """Each keyword, in lower case, with the text up to the next."""
    _, *parts = KEYWORD.split(COMMENT_OR_STRING.sub(b"", data))
    keywords = [word.decode().lower() for word in parts[::2]]
    return list(zip(keywords, parts[1::2]))


def _table(keyword: str, body: bytes, width: int) -> Array:
    """A section's rows, checked against the count that comes before them."""
    values = parse_numbers(body, keyword.title())
    if not len(values) or len(values) != 1 + values[0] * width:
        raise ValueError(f"{keyword.title()} does not hold the entries that it announces.")
    return values[1:].reshape(-1, width)

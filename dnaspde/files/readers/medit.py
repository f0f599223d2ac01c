"""Medit's .mesh text. meshio would round coordinates to float32, and stop at unknown keywords."""

import re
from pathlib import Path

import numpy as np

from dnaspde.files.readers.node_ordering import by_tag
from dnaspde.files.readers.raw_mesh import RawMesh, numbers_in, plain_bytes

KEYWORDS = {
    "edges": ("interval", 2),
    "edgesp2": ("interval", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "pyramids": ("pyramid", 5),
    "prisms": ("prism", 6),
    "pentahedra": ("prism", 6),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
}


def read(path: Path) -> RawMesh:
    text = re.sub(rb'#.*|"[^"]*"', b"", plain_bytes(path))
    _, *parts = re.split(rb"(?<!\S)(?!(?i:nan|inf))([A-Za-z]\w*)", text)
    sections = [(name.decode().lower(), body) for name, body in zip(parts[::2], parts[1::2])]
    named = dict(sections)
    if not {"dimension", "vertices"} <= named.keys():
        raise ValueError("it is no Medit mesh, or is cut short: it needs Dimension and Vertices.")

    def table(name: str, body: bytes, width: int) -> np.ndarray:
        values = numbers_in(body, name.title())
        if not len(values) or len(values) != 1 + values[0] * width:
            raise ValueError(f"{name.title()} does not hold the entries that it announces.")
        return values[1:].reshape(-1, width)

    points = table("vertices", named["vertices"], int(named["dimension"]) + 1)[:, :-1]
    blocks = []
    for name, body in sections:
        if name in KEYWORDS:
            cell, count = KEYWORDS[name]
            rows = table(name, body, count + 1).astype(np.int64)
            blocks += by_tag(cell, rows[:, :-1] - 1, rows[:, -1])
        elif re.fullmatch(r"\w+[pq]\d", name):
            raise ValueError(f"its {name} are not supported. Save it from Gmsh as .msh.")
    notices = [] if "end" in named else ["it has no End, so it may be cut short."]
    return RawMesh(points, blocks, notices)

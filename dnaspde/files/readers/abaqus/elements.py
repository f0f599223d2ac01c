"""Abaqus's element types: their cells, the order of their nodes, and their faces."""

import re

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.abaqus.cards import Card
from dnaspde.files.readers.raw_mesh import CellBlock, CellKind, face_block

# The cell for each number of nodes.
SOLID_CELLS = {
    **dict.fromkeys((4, 10), "tetrahedron"),
    5: "pyramid",
    **dict.fromkeys((6, 15), "prism"),
    **dict.fromkeys((8, 20), "hexahedron"),
}
SURFACE_CELLS = {**dict.fromkeys((3, 6), "triangle"), **dict.fromkeys((4, 8, 9), "quadrilateral")}
LINE_CELLS = {2: "interval", 3: "interval"}

# An element type is a family and then the number of nodes, as in C3D10 or CPS4R.
ELEMENT_FAMILIES = {
    # Solids and continuum shells
    r"(?:D?C|AC|DCC|COH|EC|EMC|Q|F|FC)3D|SC|CSS": SOLID_CELLS,
    # Trusses, heat-transfer links and rigid lines
    r"T[23]D|(?:DC|AC|DCC)1D|R2D|RB[23]D|RAX": LINE_CELLS,
    # Plane and axisymmetric solids, membranes, rigid surfaces and shells
    r"CP[SE]G?|CG?AX|DCAX|ACAX|(?:DC|AC|COH|DCC)2D|(?:S?F?M|R)3D|STRI|D?S": SURFACE_CELLS,
}
# The last digit of a beam or an axisymmetric shell is its interpolation. Only 2 has a middle node.
BEAM_TYPE = re.compile(r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX|MG?AX)([123])")
NON_DOMAIN_TYPE = re.compile(r"A?CIN|MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|DCOUP|JOINT|HEATCAP|D$")

RIGID_TYPE = re.compile(r"R(B?[23]D|AX)")
SHELL_TYPE = re.compile(r"D?S\d|M3D")
SHELL_SIDES = 2  # CalculiX calls them S1 and S2, and a shell's edges S3, …

ENDS_THEN_MIDDLE = [0, 2, 1]  # a line of three nodes lists end, middle, end

# The corners of the faces S1, S2, …, counted from 1 as in the manual. Those of a shell are E1, ….
FACES = {
    "triangle": ("12", "23", "31"),
    "quadrilateral": ("12", "23", "34", "41"),
    "tetrahedron": ("123", "142", "243", "341"),
    "pyramid": ("1234", "152", "253", "354", "451"),
    "prism": ("123", "465", "1254", "2365", "3146"),
    "hexahedron": ("1234", "5876", "1562", "2673", "3784", "4851"),
}


def read_elements(card: Card, notices: list[str]) -> CellBlock | None:
    """Return an *Element card's cells, with node numbers in VTK's order.

    It is None for what is no part of a domain, such as a spring or an infinite element.
    """
    kind = _cell_kind(card.parameters.get("TYPE", "").upper())
    if kind is None:
        return None
    width = 1 + kind.node_count
    # A beam has one line, on which a further node may orient it.
    table = card.table(width) if kind.cell == "interval" else _element_rows(card, width, notices)
    numbers, nodes = np.split(table.astype(np.int64), [1], axis=1)
    if kind == CellKind("interval", 3):
        nodes = nodes[:, ENDS_THEN_MIDDLE]
    return CellBlock(kind.cell, nodes, numbers=numbers[:, 0])


def _element_rows(card: Card, width: int, notices: list[str]) -> Array:
    """An element begins a line, and may go on over more. The rest of its last line is spare."""
    values, counts = card.numbers(), card.counts()
    if "OFFSET" in card.parameters and (counts < width).any():
        raise ValueError("*Element, OFFSET is not supported. Write every node out.")
    if np.count_nonzero(np.cumsum(counts) % width == 0) * width == len(values):
        return values.reshape(-1, width)

    starts = []
    start = end = 0
    for count in counts.tolist():
        if end > start and count >= width:  # a whole element, where the last should go on
            break
        end += count
        if end - start >= width:
            starts.append(start)
            start = end
    if start < len(values):
        raise ValueError(
            f"*Element ends in the middle of an element: number {values[start]:.0f} lacks nodes."
        )
    places = np.array(starts)[:, np.newaxis] + np.arange(width)
    if np.delete(values, places.ravel()).any():
        notices.append(
            f"its {card.parameters['TYPE'].upper()} elements list more than their {width - 1} "
            "nodes. The rest were ignored, as CalculiX does."
        )
    return values[places]


def faces_of(block: CellBlock, are_shells: bool, label: str) -> list[CellBlock]:
    """Return the faces with a label such as "S3", or all for none. A shell's sides give none."""
    faces = FACES.get(block.cell, ())
    if label:
        labels = [f"S{k + SHELL_SIDES * are_shells}" for k in range(1, len(faces) + 1)]
        faces = tuple(
            face for k, face in enumerate(faces) if label.upper() in (labels[k], f"E{k + 1}")
        )
    return [face_block(block.nodes, corners) for corners in faces]


def _cell_kind(element_type: str) -> CellKind | None:
    if NON_DOMAIN_TYPE.match(element_type):
        return None
    beam = BEAM_TYPE.match(element_type)
    if beam:
        return CellKind("interval", 3 if beam[1] == "2" else 2)
    name = element_type.replace("STRI65", "STRI6")  # six nodes, with five unknowns each
    for family, cells in ELEMENT_FAMILIES.items():
        match = re.match(rf"(?:{family})(\d+)", name)
        if match and int(match[1]) in cells:
            node_count = int(match[1])
            return CellKind(cells[node_count], node_count)
    raise ValueError(f"its element type {element_type!r} is not supported.")

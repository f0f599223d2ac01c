"""From the cards to one mesh. The number of an element's property becomes a group."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.nastran.cards import Card, read_cards
from dnaspde.files.readers.nastran.systems import CoordinateSystems
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.parsing import NodeNumbering
from dnaspde.files.readers.raw_mesh import CELL_SHAPES, CellBlock, CellKind, RawMesh


class ElementCard(NamedTuple):
    """A card's cell, and for each node in VTK's order its field. Mid-side nodes are optional."""

    cell: str
    node_fields: tuple[int, ...]


def _cards(names: str, cell: str, *order: int) -> dict[str, ElementCard]:
    """The nodes follow the numbers of the element and of its property."""
    return dict.fromkeys(names.split(), ElementCard(cell, tuple(2 + place for place in order)))


# A solid lists its upright edges before its upper ones, and a ring element goes round its edge.
ELEMENT_CARDS = {
    **_cards("CBAR CBEAM CROD CTUBE CBEND", "interval", 0, 1),
    "CONROD": ElementCard("interval", (1, 2)),
    **_cards("CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3", "triangle", *range(3)),
    **_cards("CTRIA6 CTRIAX CPLSTN6 CPLSTS6 CTRAX6 CTPSTN", "triangle", *range(6)),
    **_cards("CTRIAX6", "triangle", 0, 2, 4, 1, 3, 5),
    **_cards("CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4", "quadrilateral", *range(4)),
    **_cards("CQUAD8 CPLSTN8 CPLSTS8 CQUADX8 CQPSTN", "quadrilateral", *range(8)),
    **_cards("CQUAD CQUADX", "quadrilateral", *range(9)),
    **_cards("CTETRA", "tetrahedron", *range(10)),
    **_cards("CPYRAM CPYRA", "pyramid", *range(13)),
    **_cards("CPENTA", "prism", *range(9), 12, 13, 14, 9, 10, 11),
    **_cards("CHEXA", "hexahedron", *range(12), *range(16, 20), *range(12, 16)),
}
# An element whose property is blank takes the one of these that has the element's own number.
PROPERTY_CARD = re.compile(r"P(SHELL|COMP|SHEAR|BAR|BEAM|BEND|ROD|TUBE)")
NON_DOMAIN_CARD = re.compile(r"C(ELAS|DAMP|MASS|ONM|BUSH|GAP|VISC|WELD|FAST)|R(BE|BAR|ROD)")
# The other elements that would be part of a domain, which must not be passed over.
DOMAIN_CARD = re.compile(r"C(I?HEX|I?PEN|TET|PYR|I?Q|TR|T?AX|PLS|BEAM|IF|WEDGE|PIPE|ELBOW|CONEAX)")


def read(path: Path) -> RawMesh:
    """Read a deck, and the files that it includes."""
    grids = []
    systems = CoordinateSystems()
    default_system = 0
    elements: dict[CellKind, list[list[int]]] = defaultdict(list)
    properties = []
    left_out = set()
    for card in read_cards(path):
        if card.name == "GRID":
            grids.append(card)
        elif card.name == "GRDSET":
            (default_system,) = card.integers(1, 1)
        elif card.name.startswith("CORD"):
            systems.add(card)
        elif card.name in ELEMENT_CARDS:
            cell, row = _element(card)
            elements[CellKind(cell, len(row) - 2)].append(row)
        elif PROPERTY_CARD.match(card.name) and card.fields[0].isdecimal():
            properties += card.integers(0, 1)
        elif NON_DOMAIN_CARD.match(card.name):
            left_out.add(card.name)
        elif DOMAIN_CARD.match(card.name):
            raise ValueError(f"its card {card.name!r} is not supported.")

    numbers, points = _nodes(grids, systems, default_system)
    numbering = NodeNumbering(numbers)
    raw = RawMesh(points, [], node_numbers=numbers)
    for kind, rows in elements.items():
        table = np.array(rows, np.int64)
        nodes = from_vtk(kind.cell, numbering.indices(table[:, 2:])).nodes
        own, named = table[:, :2].T
        tags = np.where((named == 0) & np.isin(own, properties), own, named)
        raw.blocks.append(CellBlock(kind.cell, nodes, numbers=own, tags=tags))
    if left_out:
        raw.notices.append(f"its elements of type {', '.join(sorted(left_out))} were left out.")
    return raw


def _element(card: Card) -> tuple[str, list[int]]:
    """Its cell, and a row with its number, its property's and its nodes'."""
    cell, node_fields = ELEMENT_CARDS[card.name]
    fields = card.integers(0, max(node_fields) + 1)
    nodes = [fields[place] for place in node_fields]
    corner_count = CELL_SHAPES[cell].corner_count
    if len(nodes) == 9 and not nodes[-1]:  # a quadrilateral without its centre
        nodes.pop()
    if not any(nodes[corner_count:]):
        nodes = nodes[:corner_count]
    if not all(nodes):
        raise ValueError(f"its {card.name} {fields[0]} lacks some of its nodes.")
    if cell == "hexahedron" and "".join(card.fields[len(fields) :][:1]).isdecimal():
        raise ValueError(f"its {card.name} {fields[0]} has more than the format's 20 nodes.")
    return cell, [fields[0], 0 if card.name == "CONROD" else fields[1], *nodes]


def _nodes(grids: list[Card], systems: CoordinateSystems, default: int) -> tuple[Array, Array]:
    """The nodes' numbers, and their coordinates in the basic system."""
    numbers, own_systems = np.reshape([card.integers(0, 2) for card in grids], (-1, 2)).T
    own_systems[[not card.fields[1] for card in grids]] = default
    points = np.reshape([card.reals(2, 3) for card in grids], (-1, 3))
    for system in np.unique(own_systems).tolist():
        is_in = own_systems == system
        points[is_in] = systems.to_basic(system, points[is_in])
    return numbers.astype(np.int64), points

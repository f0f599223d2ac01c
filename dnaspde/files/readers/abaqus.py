"""Abaqus's .inp text. meshio would keep only the last *Node, and leave instances unmoved.

A file is a series of cards: a line "*KEYWORD, PARAMETER=value, …" and the data lines below it.
Nodes, elements and their named sets stand on their own or in a *Part, of which each *Instance
places a copy.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dnaspde.core.arguments import Array
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.parsing import (
    NodeNumbering,
    decode_text,
    parse_numbers,
    read_without_bom,
)
from dnaspde.files.readers.raw_mesh import (
    CellBlock,
    CellKind,
    GroupName,
    RawMesh,
    concatenate_pieces,
)

# The cell for each number of nodes.
SOLID_CELLS = {
    4: "tetrahedron",
    10: "tetrahedron",
    5: "pyramid",
    6: "prism",
    15: "prism",
    8: "hexahedron",
    20: "hexahedron",
}
SURFACE_CELLS = {
    3: "triangle",
    6: "triangle",
    4: "quadrilateral",
    8: "quadrilateral",
    9: "quadrilateral",
}
LINE_CELLS = {2: "interval", 3: "interval"}

# An element type is a family and then the number of nodes, as in C3D10 or CPS4R.
ELEMENT_FAMILIES = {
    # Solids and continuum shells
    r"(?:D?C|AC|DCC|COH|EC|EMC|Q)3D|SC|CSS": SOLID_CELLS,
    # Trusses, heat-transfer links and rigid lines
    r"T[23]D|DC1D|R2D|RB[23]D": LINE_CELLS,
    # Plane and axisymmetric solids, membranes, rigid surfaces and shells
    r"CP[SE]G?|CG?AX|DCAX|(?:DC|AC|COH|DCC)2D|(?:S?F?M|R)3D|STRI|D?S": SURFACE_CELLS,
}
# A beam's digits are the dimension and the interpolation, of which only 2 has a middle node.
BEAM_TYPE = re.compile(r"(?:B|PIPE)[23]([123])")
NON_DOMAIN_TYPE = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|DCOUP")

GENERATING_KEYWORDS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
NODE_COLUMNS = 4  # number, x, y, z
MAX_INCLUDE_DEPTH = 8  # ends a file's including itself; the depth is a generous guess

COMMENT_LINE = re.compile(r"(?m)^[ \t]*\*\*.*\n")
INDENTED_STAR = re.compile(r"(?m)^[ \t]*\*")
INCLUDE_LINE = re.compile(r"(?im)^\*INCLUDE\s*,\s*INPUT\s*=(.*)$")
CARD = re.compile(
    r"(?m)^\*"
    r"((?:.*,[ \t]*\n(?=[A-Za-z]\w*\s*=))*.*)\n"  # the keyword line, which a comma may continue
    r"((?:(?!\*).*\n)*)"  # the data lines, up to the next star
)
KEYWORD_LINE_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')  # up to a comma outside quotes


class Card(NamedTuple):
    """A keyword and its parameters, whose names are in upper case, and the data lines."""

    keyword: str
    parameters: dict[str, str]
    data: str


class Elements(NamedTuple):
    """The elements of one *Element card, under the file's own numbers."""

    cell: str
    numbers: Array  # (elements,)
    node_numbers: Array  # (elements, nodes per element)


@dataclass
class Part:
    """The nodes, elements and sets of a part, of an instance, or of what stands outside both.

    Attributes:
        nodes: A table for each *Node card, with rows of number, x, y, z.
        elements: Those of each *Element card.
        sets: For "NSET" or "ELSET" and a name, the members' numbers from each card that adds some.
        placement: An instance's data: nothing, a translation (3 numbers), or a translation, two
            points on an axis, and an angle about it in degrees (10 numbers).
    """

    nodes: list[Array] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    sets: dict[tuple[str, str], list[Array]] = field(default_factory=lambda: defaultdict(list))
    placement: Array = field(default_factory=lambda: np.empty(0))

    def instance(self, placement: Array) -> "Part":
        """Make a placed copy, to which cards can be added without changing this part."""
        sets = defaultdict(list, {key: list(members) for key, members in self.sets.items()})
        return Part(list(self.nodes), list(self.elements), sets, placement)

    def add_card(self, card: Card) -> None:
        """Add a card's nodes, elements or set. Cards that say nothing of the mesh are ignored."""
        if card.keyword == "NODE":
            self._add_nodes(card)
        elif card.keyword == "ELEMENT":
            self._add_elements(card)
        elif card.keyword in ("NSET", "ELSET"):
            if "GENERATE" in card.parameters:
                self._add_generated_set(card)
            else:
                self._add_listed_set(card)
        elif card.keyword in GENERATING_KEYWORDS:
            raise ValueError(f"*{card.keyword} is not supported. Write every node and element out.")

    def _add_nodes(self, card: Card) -> None:
        if not card.data.strip():
            return
        rows = []
        for line in card.data.strip().splitlines():
            fields = line.strip(", \t\r").split(",")[:NODE_COLUMNS]
            if fields[0]:
                omitted_coordinates = ["0"] * (NODE_COLUMNS - len(fields))
                rows.append(" ".join(fields + omitted_coordinates))
        table = parse_numbers(" ".join(rows).encode(), "*Node").reshape(-1, NODE_COLUMNS)
        self.nodes.append(table)
        self._add_to_set("NSET", card, table[:, 0])

    def _add_elements(self, card: Card) -> None:
        kind = _cell_kind(card.parameters.get("TYPE", "").upper())
        if kind is None:
            return
        values = _comma_separated(card.data, "*Element").astype(np.int64)
        width = 1 + kind.node_count
        if len(values) % width:
            raise ValueError("*Element ends in the middle of an element.")
        table = values.reshape(-1, width)
        self.elements.append(Elements(kind.cell, table[:, 0], table[:, 1:]))
        self._add_to_set("ELSET", card, table[:, 0])

    def _add_generated_set(self, card: Card) -> None:
        """Each line gives a first number, a last one, and perhaps a step."""
        for line in card.data.split("\n"):
            numbers = [int(word) for word in re.findall(r"\d+", line)]
            if numbers:
                step = numbers[2] if len(numbers) > 2 else 1
                self._add_to_set(card.keyword, card, np.arange(numbers[0], numbers[1] + 1, step))

    def _add_listed_set(self, card: Card) -> None:
        """The data are numbers, and names of earlier sets."""
        words = [_unquote(word) for word in re.split(r"[,\n]", card.data)]
        numbers = [int(word) for word in words if word.isdigit()]
        subsets = [subset for word in words for subset in self.sets.get((card.keyword, word), [])]
        self._add_to_set(card.keyword, card, np.concatenate([numbers, *subsets]))

    def _add_to_set(self, set_type: str, card: Card, members: Array) -> None:
        """Add to the set that the card names as NSET=name or ELSET=name, if it names one."""
        if set_type in card.parameters:
            self.sets[set_type, card.parameters[set_type]].append(members)

    def _merged_sets(self, set_type: str) -> dict[str, Array]:
        return {
            name: np.concatenate(members)
            for (own_type, name), members in self.sets.items()
            if own_type == set_type
        }

    def to_raw_mesh(self) -> RawMesh:
        """Place the nodes, and turn the sets into groups."""
        table = np.vstack([np.empty((0, NODE_COLUMNS)), *self.nodes])
        node_numbers = table[:, 0]
        points = _place(table[:, 1:], self.placement)
        numbering = NodeNumbering(node_numbers.astype(np.int64))

        element_sets = self._merged_sets("ELSET")
        blocks = []
        for elements in self.elements:
            block = from_vtk(elements.cell, numbering.indices(elements.node_numbers))
            blocks.append(block)
            for name, members in element_sets.items():
                in_set = np.isin(elements.numbers, members)
                if in_set.any():
                    blocks.append(CellBlock(block.cell, block.nodes[in_set], (name,)))

        node_groups: dict[GroupName, Array] = {
            name: np.flatnonzero(np.isin(node_numbers, members))
            for name, members in self._merged_sets("NSET").items()
        }
        return RawMesh(points, blocks, node_groups=node_groups)


def read(path: Path) -> RawMesh:
    """Read an .inp file and those that it includes. Its node and element sets become groups.

    The mesh is all instances, or all parts if there are none, and what stands outside both.
    """
    parts: dict[str, Part] = {}
    instances: dict[str, Part] = {}
    top_level = Part()
    current = top_level
    for card in _cards(path):
        name = card.parameters.get("NAME", "").upper()
        if card.keyword == "PART":
            current = Part()
            parts[name] = current
        elif card.keyword == "INSTANCE":
            part = parts[card.parameters["PART"].upper()]
            current = part.instance(_comma_separated(card.data, "*Instance"))
            instances[name] = current
        elif card.keyword in ("END PART", "END INSTANCE"):
            current = top_level
        elif "INSTANCE" in card.parameters:  # a set of the assembly, in an instance's numbers
            instances.get(card.parameters["INSTANCE"].upper(), current).add_card(card)
        else:
            current.add_card(card)
    placed = instances or parts
    return concatenate_pieces([part.to_raw_mesh() for part in [*placed.values(), top_level]])


def _place(points: Array, placement: Array) -> Array:
    """Translate and then rotate the points, as `Part.placement` says."""
    translation = placement[:3] if len(placement) else 0
    points = points + translation
    if len(placement) <= 3:
        return points
    origin = placement[3:6]
    axis = placement[6:9] - origin
    degrees = placement[9]
    rotation = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
    return origin + rotation.apply(points - origin)


def _cell_kind(element_type: str) -> CellKind | None:
    """The cell of an element type; None for what is no part of a domain, such as a spring."""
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


def _comma_separated(data: str, where: str) -> Array:
    return parse_numbers(data.replace(",", " ").encode(), where)


def _cards(path: Path) -> Iterator[Card]:
    """The cards of a file and of those that it includes, in order."""

    def included_text(include: re.Match[str]) -> str:
        return _read_text(path.parent / _unquote(include[1]))

    text = _read_text(path)
    for _ in range(MAX_INCLUDE_DEPTH):
        text = INCLUDE_LINE.sub(included_text, text)

    for keyword_line, data in CARD.findall(text):
        keyword, *assignments = KEYWORD_LINE_FIELD.findall(keyword_line) or [""]
        keyword = keyword.strip().upper()
        parameters = {}
        for assignment in assignments:
            name, _, value = assignment.partition("=")
            parameters[name.strip().upper()] = _unquote(value)
        if keyword in ("NODE", "ELEMENT") and "INPUT" in parameters:
            data = _read_text(path.parent / parameters["INPUT"])
        yield Card(keyword, parameters, data)


def _unquote(word: str) -> str:
    return word.strip().strip('"')


def _read_text(path: Path) -> str:
    """A file's text without comments, with Unix line ends, and with keywords at the margin."""
    text = decode_text(read_without_bom(path))
    text = text.replace("\r\n", "\n").replace("\r", "\n") + "\n"
    text = COMMENT_LINE.sub("", text)
    return INDENTED_STAR.sub("*", text)

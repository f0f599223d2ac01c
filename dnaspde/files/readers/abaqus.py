"""Abaqus's .inp text. meshio would keep only the last *Node, and leave instances unmoved."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dnaspde.core.arguments import Array
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.raw_mesh import (
    CellBlock,
    RawMesh,
    as_text,
    numbers_in,
    plain_bytes,
    positions,
)

Card = tuple[str, dict[str, str], str]  # keyword, parameters, data lines

SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
SOLIDS |= {8: "hexahedron", 20: "hexahedron"}
AREAS = {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral")
LINES = dict.fromkeys((2, 3), "interval")
FAMILIES = {  # each is followed by the number of nodes
    r"(?:D?C|AC|DCC|COH|EC|EMC|Q)3D|SC|CSS": SOLIDS,
    r"T[23]D|DC1D|R2D|RB[23]D": LINES,
    r"CP[SE]G?|CG?AX|DCAX|(?:DC|AC|COH|DCC)2D|(?:S?F?M|R)3D|STRI|D?S": AREAS,
}


@dataclass
class Part:
    nodes: list[Array] = field(default_factory=list)  # number, x, y, z
    elements: list[tuple[str, Array]] = field(default_factory=list)  # cell; number, nodes
    sets: dict[tuple[str, str], list[Array]] = field(default_factory=lambda: defaultdict(list))

    def take(self, keyword: str, options: dict[str, str], data: str) -> None:
        if keyword == "NODE" and data.strip():
            rows = [line.strip(", \t\r").split(",")[:4] for line in data.strip().splitlines()]
            text = " ".join(" ".join(row + ["0"] * (4 - len(row))) for row in rows if row[0])
            self.nodes.append(numbers_in(text.encode(), "*Node").reshape(-1, 4))
            self._add("NSET", options, self.nodes[-1][:, 0])
        elif keyword == "ELEMENT" and (kind := _element(options.get("TYPE", "").upper())):
            values = numbers_in(data.replace(",", " ").encode(), "*Element").astype(np.int64)
            if len(values) % (kind[1] + 1):
                raise ValueError("*Element ends in the middle of an element.")
            self.elements.append((kind[0], values.reshape(-1, kind[1] + 1)))
            self._add("ELSET", options, self.elements[-1][1][:, 0])
        elif keyword in ("NSET", "ELSET") and "GENERATE" in options:
            for line in data.split("\n"):
                if ends := [int(word) for word in re.findall(r"\d+", line)]:
                    self._add(keyword, options, np.arange(ends[0], ends[1] + 1, (*ends, 1)[2]))
        elif keyword in ("NSET", "ELSET"):
            words = [word.strip().strip('"') for word in re.split(r"[,\n]", data)]
            named = [part for word in words for part in self.sets.get((keyword, word), [])]
            numbered = [int(word) for word in words if word.isdigit()]
            self._add(keyword, options, np.concatenate([numbered, *named]))
        elif keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"):
            raise ValueError(f"*{keyword} is not supported. Write every node and element out.")

    def _add(self, kind: str, options: dict[str, str], members: Array) -> None:
        if kind in options:
            self.sets[kind, options[kind]].append(members)

    def contents(self, motion: Array) -> RawMesh:
        """`motion` is a translation, and then two points on an axis and an angle about it."""
        table = np.vstack([np.empty((0, 4)), *self.nodes])
        points = table[:, 1:] + (motion[:3] if len(motion) else 0)
        if len(motion) > 3:
            first, axis = motion[3:6], motion[6:9] - motion[3:6]
            turn = Rotation.from_rotvec(motion[9] * axis / np.linalg.norm(axis), degrees=True)
            points = first + turn.apply(points - first)
        find, blocks = positions(table[:, 0].astype(np.int64)), []
        node_groups: dict[int | str, Array] = {}
        for cell, rows in self.elements:
            blocks.append(whole := from_vtk(cell, find(rows[:, 1:])))
            for (kind, name), members in self.sets.items():
                if kind == "ELSET" and (kept := np.isin(rows[:, 0], np.concatenate(members))).any():
                    blocks.append(CellBlock(cell, whole.nodes[kept], (name,)))
        for (kind, name), members in self.sets.items():
            if kind == "NSET":
                node_groups[name] = np.flatnonzero(np.isin(table[:, 0], np.concatenate(members)))
        return RawMesh(points, blocks, node_groups=node_groups)


def read(path: Path) -> RawMesh:
    loose = current = Part()
    parts, instances = {}, {}
    for keyword, options, data in _cards(path):
        name = options.get("NAME", "").upper()
        if keyword == "PART":
            current = parts[name] = Part()
        elif keyword == "INSTANCE":
            original, current = parts[options["PART"].upper()], Part()
            current.nodes, current.elements = [*original.nodes], [*original.elements]
            current.sets.update({key: [*members] for key, members in original.sets.items()})
            instances[name] = current, numbers_in(data.replace(",", " ").encode(), "*Instance")
        elif keyword in ("END PART", "END INSTANCE"):
            current = loose
        elif "INSTANCE" in options and options["INSTANCE"].upper() in instances:
            instances[options["INSTANCE"].upper()][0].take(keyword, options, data)
        else:
            current.take(keyword, options, data)
    placed = list(instances.values()) or [(part, np.empty(0)) for part in parts.values()]
    pieces = [part.contents(motion) for part, motion in [*placed, (loose, np.empty(0))]]
    return RawMesh.joined(pieces)


def _cards(path: Path) -> Iterator[Card]:
    def included(match: re.Match[str]) -> str:
        return _text(path.parent / match[1].strip().strip('"'))

    text = _text(path)
    for _ in range(8):
        text = re.sub(r"(?im)^\*INCLUDE\s*,\s*INPUT\s*=(.*)$", included, text)
    for line, data in re.findall(
        r"(?m)^\*((?:.*,[ \t]*\n(?=[A-Za-z]\w*\s*=))*.*)\n((?:(?!\*).*\n)*)", text
    ):
        keyword, *pairs = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        options = {
            k.strip().upper(): v.strip().strip('"') for k, _, v in (p.partition("=") for p in pairs)
        }
        if "INPUT" in options and keyword.strip().upper() in ("NODE", "ELEMENT"):
            data = _text(path.parent / options["INPUT"])
        yield keyword.strip().upper(), options, data


def _text(path: Path) -> str:
    text = as_text(plain_bytes(path)).replace("\r\n", "\n").replace("\r", "\n") + "\n"
    return re.sub(r"(?m)^[ \t]*\*", "*", re.sub(r"(?m)^[ \t]*\*\*.*\n", "", text))


def _element(name: str) -> tuple[str, int] | None:
    """The cell and its number of nodes; None for what is no part of a domain."""
    if re.match(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|DCOUP", name):
        return None
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    for family, cells in FAMILIES.items():
        if (found := re.match(f"(?:{family})(\\d+)", name.replace("STRI65", "STRI6"))) and (
            cell := cells.get(int(found[1]))
        ):
            return cell, int(found[1])
    raise ValueError(f"its element type {name!r} is not supported.")

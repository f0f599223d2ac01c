"""From the cards to one mesh.

Nodes, elements and their named sets stand on their own or in a *Part, of which each *Instance
places a copy. Names ignore case.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.abaqus.cards import Card, read_cards
from dnaspde.files.readers.abaqus.elements import RIGID_TYPE, SHELL_TYPE, faces_of, read_elements
from dnaspde.files.readers.abaqus.keywords import REFUSED_KEYWORDS
from dnaspde.files.readers.abaqus.placement import Motion, cartesian, instance_motion, system_motion
from dnaspde.files.readers.abaqus.sets import (
    ElementIndex,
    Elements,
    MemberList,
    Members,
    NumberIndex,
    SetKey,
)
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.parsing import NodeNumbering
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh, concatenate_pieces


@dataclass
class Scope:
    """What stands in a part, in an instance, or outside both."""

    name: str = ""
    node_numbers: list[Array] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    sets: dict[SetKey, MemberList] = field(default_factory=dict)
    system: Motion = field(default_factory=Motion)
    placement: Motion = field(default_factory=Motion)

    def instance(self, name: str, placement: Motion) -> "Scope":
        """Make a placed copy, to which cards can be added without changing this part."""
        sets = {key: MemberList(members) for key, members in self.sets.items()}
        lists = (list(self.node_numbers), list(self.points), list(self.elements))
        return Scope(name, *lists, sets, Motion(), placement)


def read(path: Path) -> RawMesh:
    """Read an .inp file and those that it includes. Its sets and surfaces become groups.

    The mesh is all instances, or all parts if there are none, and what stands outside both.
    """
    cards = list(read_cards(path))
    types = [_element_type(card) for card in cards if card.keyword == "ELEMENT"]
    deck = _Deck(keeps_rigid=all(map(RIGID_TYPE.match, types)))
    for card in cards:
        deck.add(card)
    return deck.mesh()


def _element_type(card: Card) -> str:
    return card.parameters.get("TYPE", "").upper()


class _Deck:
    def __init__(self, keeps_rigid: bool) -> None:
        self._keeps_rigid = keeps_rigid  # beside other elements they are tools, and not the domain
        self._parts: dict[str, Scope] = {}
        self._instances: dict[str, Scope] = {}
        self._top_level = self._scope = Scope()
        self._spellings: dict[str, str] = {}  # each name as it was first written
        self._left_out: set[str] = set()
        self._unknown_sets: dict[str, None] = {}
        self._notices: list[str] = []

    def add(self, card: Card) -> None:
        """Take a card in. Those that say nothing of the mesh are ignored."""
        name = card.parameters.get("NAME", "")
        if card.keyword in REFUSED_KEYWORDS or {"LIBRARY", "FILE"} & self._sources(card):
            raise ValueError(f"*{card.keyword} is not supported. Write every node and element out.")
        if card.keyword == "PART":
            self._scope = self._parts[name.upper()] = Scope(name)
        elif card.keyword == "INSTANCE":
            part = self._parts.get(card.parameters.get("PART", "").upper())
            if part is None:
                raise ValueError(f"*Instance {name} is of no part that the file defines.")
            self._scope = self._instances[name.upper()] = part.instance(name, instance_motion(card))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            self._scope = self._top_level
        elif card.keyword == "SYSTEM":
            self._scope.system = system_motion(card)
        elif card.keyword == "NODE":
            self._add_nodes(card)
        elif card.keyword == "ELEMENT":
            self._add_elements(card)
        elif card.keyword in ("NSET", "ELSET"):
            self._add_set(card)
        elif card.keyword == "SURFACE":
            self._add_surface(card, name)

    @staticmethod
    def _sources(card: Card) -> set[str]:
        return set(card.parameters) if card.keyword in ("NODE", "ELEMENT", "INSTANCE") else set()

    def _add_nodes(self, card: Card) -> None:
        table = card.table(4)  # number, x, y, z
        numbers = table[:, 0].astype(np.int64)
        self._scope.node_numbers.append(numbers)
        self._scope.points.append(self._scope.system.apply(cartesian(card, table[:, 1:])))
        self._extend("NSET", card.parameters.get("NSET"), [Members("", numbers)])

    def _add_elements(self, card: Card) -> None:
        block = read_elements(card, self._notices)
        if block is None or (RIGID_TYPE.match(_element_type(card)) and not self._keeps_rigid):
            self._left_out.add(_element_type(card))
            self._extend("ELSET", card.parameters.get("ELSET"), [])
            return
        assert block.numbers is not None
        self._scope.elements.append(Elements(block, bool(SHELL_TYPE.match(_element_type(card)))))
        self._extend("ELSET", card.parameters.get("ELSET"), [Members("", block.numbers)])

    def _add_set(self, card: Card) -> None:
        instance = card.parameters.get("INSTANCE", "").upper()
        if "GENERATE" in card.parameters:
            lines = card.table(3).astype(np.int64).tolist()
            members = [Members(instance, range(a, b + 1, max(step, 1))) for a, b, step in lines]
        else:
            words = [word for line in card.fields() for word in line]
            members = self._resolve(card.keyword, words, instance)
        if card.keyword == "NSET" and "ELSET" in card.parameters:
            elements = self._resolve("ELSET", [card.parameters["ELSET"]], instance)
            members += [each._replace(of_elements=True) for each in elements]
        self._extend(card.keyword, card.parameters.get(card.keyword), members)

    def _add_surface(self, card: Card, name: str) -> None:
        kind = card.parameters.get("TYPE", "ELEMENT")
        lines = [line for line in card.fields() if line]
        combination = card.parameters.get("COMBINE", "")
        if combination == "UNION":
            parts = [word for line in lines for word in line]
            for set_kind in ("SURFACE", "NSET"):
                if members := self._resolve(set_kind, parts, "", must_exist=False):
                    self._extend(set_kind, name, members)
        elif combination or "CROP" in card.parameters:
            self._notices.append(f"its surface {name} is cut from others, and gives no group.")
        elif kind == "NODE":
            self._extend("NSET", name, self._resolve("NSET", [line[0] for line in lines], ""))
        elif kind == "ELEMENT":
            words_by_face: dict[str, list[str]] = {}
            for word, *rest in lines:
                words_by_face.setdefault("".join(rest[:1]), []).append(word)
            for face, words in words_by_face.items():
                members = self._resolve("ELSET", words, "")
                self._extend("SURFACE", name, [each._replace(face=face) for each in members])

    def _resolve(
        self, kind: str, words: list[str], instance: str, must_exist: bool = True
    ) -> list[Members]:
        """Each word is a number or an earlier set's name, perhaps after an instance's and a dot."""
        numbers: dict[str, list[int]] = {}
        members = []
        for word in map(str.upper, words):
            prefix, _, rest = word.partition(".")
            place, word = (prefix, rest) if rest and prefix in self._instances else (instance, word)
            if word.isdigit():
                numbers.setdefault(place, []).append(int(word))
                continue
            key = SetKey(kind, word)
            if place in self._instances and key in self._instances[place].sets:
                members += [
                    each._replace(instance=place) for each in self._instances[place].sets[key]
                ]
            elif key in self._scope.sets:
                members += self._scope.sets[key]
            elif word and must_exist:
                self._unknown_sets.setdefault(word)
        return members + [Members(place, np.array(each)) for place, each in numbers.items()]

    def _extend(self, kind: str, name: str | None, members: list[Members]) -> None:
        if name:
            self._spellings.setdefault(name.upper(), name)
            self._scope.sets.setdefault(SetKey(kind, name.upper()), MemberList()).extend(members)

    def mesh(self) -> RawMesh:
        """Place the nodes, and turn the sets into groups."""
        scopes = {**(self._instances or self._parts), "": self._top_level}
        outer_sets = defaultdict(list)
        for set_key, members in self._top_level.sets.items():
            for each in filter(lambda each: each.instance, members):
                outer_sets[each.instance].append((set_key, each))
        pieces = [self._piece(key, scope, outer_sets[key]) for key, scope in scopes.items()]
        if not self._instances and _share_numbers(scopes.values()):
            for piece, scope in zip(pieces, self._parts.values()):
                prefix = f"{scope.name}."
                piece.node_numbers = _labels(prefix, piece.node_numbers)
                piece.blocks = [
                    replace(b, numbers=_labels(prefix, b.numbers)) for b in piece.blocks
                ]
        raw = concatenate_pieces(pieces)
        raw.notices += dict.fromkeys(self._notices)
        if self._unknown_sets:
            raw.notices.append(
                "its groups lack the sets that they name before any card defines them: "
                f"{', '.join(self._unknown_sets):.200}."
            )
        if self._left_out:
            raw.notices.append(
                f"its elements of type {', '.join(sorted(self._left_out))} were left out."
            )
        return raw

    def _piece(self, key: str, scope: Scope, outer_sets: list[tuple[SetKey, Members]]) -> RawMesh:
        """One scope's mesh, with its own sets and those outside that count in it."""
        numbers = np.concatenate([np.empty(0, np.int64), *scope.node_numbers])
        points = scope.placement.apply(np.vstack([np.empty((0, 3)), *scope.points]))
        numbering, nodes = NodeNumbering(numbers), NumberIndex(numbers)
        elements = ElementIndex(scope.elements)
        prefix = f"{scope.name}." if key in self._instances else ""

        def in_mesh(block: CellBlock, *groups: str) -> CellBlock:
            indices = from_vtk(block.cell, numbering.indices(block.nodes)).nodes
            return CellBlock(block.cell, indices, groups, _labels(prefix, block.numbers))

        raw = RawMesh(points, [in_mesh(run.block) for run in elements.runs])
        raw.node_numbers = _labels(prefix, numbers)
        named = [
            (set_key.kind, self._own_names(set_key, prefix), each)
            for set_key, members in scope.sets.items()
            for each in members
            if each.instance in ("", key)
        ]
        named += [(kind, [self._spellings[name]], each) for (kind, name), each in outer_sets]
        node_groups = defaultdict(list)
        for kind, names, members in named:
            chosen = elements.among(members.numbers)
            if kind == "ELSET":
                raw.blocks += [in_mesh(each.block, *names) for each in chosen]
            elif kind == "SURFACE":
                faces = [face for each in chosen for face in faces_of(*each, members.face)]
                raw.blocks += [in_mesh(face, *names) for face in faces]
            else:
                wanted = members.numbers
                if members.of_elements:
                    wanted = np.concatenate([numbers[:0], *(e.block.nodes.ravel() for e in chosen)])
                for name in names:
                    node_groups[name].append(nodes.places(wanted))
        raw.node_groups = {name: np.concatenate(parts) for name, parts in node_groups.items()}
        return raw

    def _own_names(self, key: SetKey, prefix: str) -> list[str]:
        """An instance's set has its plain name too, unless a set of the assembly has that."""
        spelling = self._spellings[key.name]
        if prefix and key not in self._top_level.sets:
            return [spelling, prefix + spelling]
        return [prefix + spelling]


def _share_numbers(scopes: Iterable[Scope]) -> bool:
    """Whether two of these have a node's number in common, so that it needs its part's name."""
    numbers = np.concatenate([[], *(each for scope in scopes for each in scope.node_numbers)])
    return len(np.unique(numbers)) < len(numbers)


def _labels(prefix: str, numbers: Array | None) -> Array | None:
    """In an assembly a number is known by its instance too, as in "Tile-1.12"."""
    return np.char.add(prefix, numbers.astype(str)) if prefix and numbers is not None else numbers

"""From the cards to one mesh.

Nodes, elements and their named sets stand on their own or in a *Part, of which each *Instance
places a copy. Names ignore case.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.abaqus.cards import Card, read_cards
from dnaspde.files.readers.abaqus.elements import RIGID_TYPE, faces_of, read_elements
from dnaspde.files.readers.abaqus.keywords import REFUSED_KEYWORDS
from dnaspde.files.readers.abaqus.placement import Motion, cartesian, instance_motion, system_motion
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.parsing import NodeNumbering
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh, concatenate_pieces


class Members(NamedTuple):
    """Some of a set's numbers, which may be far more than there are.

    Attributes:
        instance: The key of the instance that they count in, or "" for where the set stands.
        numbers: A list or a range.
        face: For a surface, the label of the elements' face.
        of_elements: For a set of nodes, whether these are elements, whose nodes are meant.
    """

    instance: str
    numbers: Array | range
    face: str = ""
    of_elements: bool = False

    def hold(self, numbers: Array) -> Array:
        """Tell which of these numbers are among the members."""
        own = self.numbers
        if isinstance(own, range):
            return (
                (numbers >= own.start)
                & (numbers < own.stop)
                & ((numbers - own.start) % own.step == 0)
            )
        return np.isin(numbers, own)


class SetKey(NamedTuple):
    """A set's kind, "NSET", "ELSET" or "SURFACE", and its name in upper case."""

    kind: str
    name: str


@dataclass
class Scope:
    """What stands in a part, in an instance, or outside both."""

    name: str = ""
    node_numbers: list[Array] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    elements: list[CellBlock] = field(default_factory=list)
    sets: dict[SetKey, list[Members]] = field(default_factory=dict)
    system: Motion = field(default_factory=Motion)
    placement: Motion = field(default_factory=Motion)

    def instance(self, name: str, placement: Motion) -> "Scope":
        """Make a placed copy, to which cards can be added without changing this part."""
        sets = {key: list(members) for key, members in self.sets.items()}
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
            return
        assert block.numbers is not None
        self._scope.elements.append(block)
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
                if members := self._resolve(set_kind, parts, ""):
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

    def _resolve(self, kind: str, words: list[str], instance: str) -> list[Members]:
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
            else:
                members += self._scope.sets.get(key, [])
        return members + [Members(place, np.array(each)) for place, each in numbers.items()]

    def _extend(self, kind: str, name: str | None, members: list[Members]) -> None:
        if name:
            self._spellings.setdefault(name.upper(), name)
            known = self._scope.sets.setdefault(SetKey(kind, name.upper()), [])
            listed = {id(each) for each in known}  # a set may name itself, again and again
            known += [each for each in members if id(each) not in listed]

    def mesh(self) -> RawMesh:
        """Place the nodes, and turn the sets into groups."""
        scopes = {**(self._instances or self._parts), "": self._top_level}
        raw = concatenate_pieces([self._piece(key, scope) for key, scope in scopes.items()])
        raw.notices += dict.fromkeys(self._notices)
        if self._left_out:
            raw.notices.append(
                f"its elements of type {', '.join(sorted(self._left_out))} were left out."
            )
        return raw

    def _piece(self, key: str, scope: Scope) -> RawMesh:
        numbers = np.concatenate([np.empty(0, np.int64), *scope.node_numbers])
        points = scope.placement.apply(np.vstack([np.empty((0, 3)), *scope.points]))
        numbering = NodeNumbering(numbers)
        prefix = f"{scope.name}." if key in self._instances else ""

        def in_mesh(block: CellBlock, *groups: str) -> CellBlock:
            nodes = from_vtk(block.cell, numbering.indices(block.nodes)).nodes
            return replace(
                block, nodes=nodes, groups=groups, numbers=_labels(prefix, block.numbers)
            )

        raw = RawMesh(points, [in_mesh(block) for block in scope.elements])
        raw.node_numbers = _labels(prefix, numbers)
        for (kind, name), members, is_own in self._sets_in(key, scope):
            spelling = self._spellings[name]
            names = [prefix + spelling] if is_own else [spelling]
            if prefix and is_own and SetKey(kind, name) not in self._top_level.sets:
                names.insert(0, spelling)  # which the assembly's own set of that name would take
            blocks = _elements_in(scope, members) if kind != "NSET" or members.of_elements else []
            if kind == "NSET":
                nodes = np.concatenate([[], *(block.nodes.ravel() for block in blocks)])
                is_in = np.isin(numbers, nodes) if members.of_elements else members.hold(numbers)
                for each in names:
                    earlier = raw.node_groups.get(each, np.empty(0, np.int64))
                    raw.node_groups[each] = np.append(earlier, np.flatnonzero(is_in))
                continue
            if kind == "SURFACE":
                blocks = [face for block in blocks for face in faces_of(block, members.face)]
            raw.blocks += [in_mesh(block, *names) for block in blocks]
        return raw

    def _sets_in(self, key: str, scope: Scope) -> list[tuple[SetKey, Members, bool]]:
        """The members that count in this scope, and whether their set stands in it."""
        own = [(name, each, True) for name, sets in scope.sets.items() for each in sets]
        own = [entry for entry in own if entry[1].instance in ("", key)]
        outer = self._top_level.sets.items() if key else ()
        return own + [
            (name, each, False) for name, sets in outer for each in sets if each.instance == key
        ]


def _elements_in(scope: Scope, members: Members) -> list[CellBlock]:
    chosen = (block.take(members.hold(np.asarray(block.numbers))) for block in scope.elements)
    return [block for block in chosen if len(block.nodes)]


def _labels(prefix: str, numbers: Array | None) -> Array | None:
    """In an assembly a number is known by its instance too, as in "Tile-1.12"."""
    return np.char.add(prefix, numbers.astype(str)) if prefix and numbers is not None else numbers

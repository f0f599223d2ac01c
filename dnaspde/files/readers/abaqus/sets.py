"""Named sets of nodes, elements and faces. A deck may have one for each element."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.raw_mesh import CellBlock


class SetKey(NamedTuple):
    """A set's kind, "NSET", "ELSET" or "SURFACE", and its name in upper case."""

    kind: str
    name: str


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


class MemberList:
    """A set's members, each once however often sets name each other."""

    def __init__(self, members: Iterable[Members] = ()) -> None:
        self._members: dict[tuple[str, int, str, bool], Members] = {}
        self.extend(members)

    def extend(self, members: Iterable[Members]) -> None:
        """Add those that it does not have."""
        for each in members:
            self._members[each.instance, id(each.numbers), each.face, each.of_elements] = each

    def __iter__(self) -> Iterator[Members]:
        return iter(self._members.values())


class NumberIndex:
    """The numbers of nodes or elements, sorted so that a small set costs little."""

    def __init__(self, numbers: Array) -> None:
        self._order = np.argsort(numbers)
        self._sorted = numbers[self._order]

    def places(self, wanted: Array | range) -> Array:
        """Return in rising order where those of these numbers stand that there are."""
        if isinstance(wanted, range):
            low, high = np.searchsorted(self._sorted, [wanted.start, wanted.stop])
            is_on_step = (self._sorted[low:high] - wanted.start) % wanted.step == 0
            return np.sort(self._order[low:high][is_on_step])
        wanted = np.unique(wanted)
        ends = np.searchsorted(self._sorted, wanted, side="right")
        counts = ends - np.searchsorted(self._sorted, wanted)
        found = np.arange(counts.sum()) + (ends - np.cumsum(counts)).repeat(counts)
        return np.sort(self._order[found])


class Elements(NamedTuple):
    """A block of elements, and whether they are shells, whose faces have other labels."""

    block: CellBlock
    are_shells: bool


class ElementIndex:
    """The elements of a part or an instance.

    Attributes:
        runs: All of them in the deck's order, with consecutive cards of one kind joined.
    """

    def __init__(self, cards: list[Elements]) -> None:
        self.runs = []
        for (kind, are_shells), run in groupby(cards, lambda c: (c.block.kind, c.are_shells)):
            blocks = [each.block for each in run]
            nodes = np.vstack([block.nodes for block in blocks])
            numbers = np.concatenate([np.asarray(block.numbers) for block in blocks])
            self.runs.append(Elements(CellBlock(kind.cell, nodes, numbers=numbers), are_shells))
        by_run = [np.asarray(run.block.numbers) for run in self.runs]
        self._starts = np.cumsum([0, *map(len, by_run)])
        self._index = NumberIndex(np.concatenate([np.empty(0, np.int64), *by_run]))

    def among(self, numbers: Array | range) -> Iterator[Elements]:
        """Yield those with these numbers, in the deck's order."""
        places = self._index.places(numbers)
        run_of_place = np.searchsorted(self._starts, places, side="right") - 1
        runs, firsts = np.unique(run_of_place, return_index=True)
        for run, own in zip(runs, np.split(places, firsts[1:])):
            block, are_shells = self.runs[run]
            yield Elements(block.take(own - self._starts[run]), are_shells)

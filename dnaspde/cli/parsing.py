"""Reading the arguments that have a syntax of their own: DOMAIN, lists, groups, PETSc options."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeVar

from dnaspde.core.arguments import check_positive
from dnaspde.files.source import TABLE_ENDINGS

Number = TypeVar("Number", int, float)
DomainKind = Literal["file", "box", "grid", "points"]

MAX_AXES = 3


def parse_numbers(flag: str, text: str, number_type: type[Number]) -> tuple[Number, ...]:
    """Read numbers that are joined as in 2x1 or 2,1. An error names the `flag`."""
    try:
        return tuple(number_type(part) for part in re.split(r"[x,×]", text.lower()))
    except ValueError:
        what = "whole numbers" if number_type is int else "numbers"
        raise ValueError(f"{flag} takes {what} joined by x or commas, not {text!r}.") from None


@dataclass(frozen=True)
class DomainArgument:
    """What the argument DOMAIN names.

    Attributes:
        text: The argument as it was typed, which for a file is its path.
        kind: A mesh or .geo "file", a "box" to be meshed, a regular "grid", or a table of "points".
        counts: A box's cells, or a grid's points, along each axis. Empty for a file.
        sides: The extent along each axis. Empty for a file.
    """

    text: str
    kind: DomainKind
    counts: tuple[int, ...] = ()
    sides: tuple[float, ...] = ()

    @classmethod
    def parse(cls, text: str, extent: str | None) -> DomainArgument:
        """Read DOMAIN along with --extent. Whatever is not box:… or grid:… is a file's path."""
        kind: DomainKind
        if text.startswith("box:"):
            kind = "box"
            min_count = 1
        elif text.startswith("grid:"):
            kind = "grid"
            min_count = 2  # a point at each end
        else:
            return cls(text, "points" if text.lower().endswith(TABLE_ENDINGS) else "file")

        prefix = f"{kind}:"
        counts = parse_numbers(prefix, text.removeprefix(prefix), int)
        if len(counts) > MAX_AXES or min(counts) < min_count:
            raise ValueError(f"{text} must have 1 to {MAX_AXES} counts, each {min_count} or more.")

        given_sides = parse_numbers("--extent", extent or "1", float)
        sides = tuple(check_positive("extent", side) for side in given_sides)
        if len(sides) == 1:
            sides *= len(counts)
        if len(sides) != len(counts):
            raise ValueError(f"--extent {extent} must have one side for each axis.")
        return cls(text, kind, counts, sides)


def parse_groups(text: str | None, known: Iterable[int | str]) -> list[list[int | str]] | None:
    """Read --groups: commas part the groups, and + joins several of the mesh file's into one.

    Args:
        text: The flag's value, such as "inlet,3+wall", or None if it was not given.
        known: The numbers and names of the mesh file's boundary groups.

    Returns:
        Each group's members, such as [["inlet"], [3, "wall"]]. An unknown name is passed on, for
        the field to refuse.
    """
    if text is None:
        return None
    known_by_text = {str(name): name for name in known}
    groups = []
    for part in text.split(","):
        # A name in the file may itself hold a +.
        members = [part] if part in known_by_text else part.split("+")
        names = [member.strip() for member in members]
        groups.append([known_by_text.get(name, name) for name in names])
    return groups


def parse_petsc_options(text: str | None) -> dict[str, str | None]:
    """Read PETSc's own `-key value -flag`, or `key=value,key=value`. A flag's value is None."""
    in_petsc_syntax = re.sub(r"(?:^|[\s,]+)-?([A-Za-z]\w*)=", r" -\1 ", text or "")
    options: dict[str, str | None] = {}
    pending_key = None
    for word in in_petsc_syntax.split():
        if re.match(r"-[A-Za-z]", word):  # unlike a negative number
            pending_key = word.removeprefix("-")
            options[pending_key] = None
        elif pending_key is None:
            raise ValueError(f"--petsc-options takes '-key value …', not {text!r}.")
        else:
            options[pending_key] = word
            pending_key = None
    return options

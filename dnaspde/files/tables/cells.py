"""Cutting lines into cells: which separator a table has, and what its quote marks mean."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from dnaspde.files.tables.numbers import is_number

BLANKS = " "  # as a separator, any run of spaces and tabs
SURE_SEPARATORS = ("\t", ";", "|")  # unlike commas and spaces, they are seldom within a cell
SEPARATORS = (*SURE_SEPARATORS, ",", BLANKS)
QUOTE = '"'
COMMENT_MARKS = ("#", "%", "//")
COMMENT = re.compile(r" *(#+|%+|//) ")
SPACED_COMMA = re.compile(r'[\d"], ')  # which is no decimal mark
ROW_VOTES = 4  # of a line with several numbers, against one for what may be a title with a year


class Row(NamedTuple):
    """A row as text.

    Attributes:
        number: That of its first line in the file, from 1.
        cells: Without the blanks and quotes around them.
        line: As it is written.
        is_doubtful: Whether a quoted cell of several lines might as well be rows, or the reverse.
    """

    number: int
    cells: list[str]
    line: str
    is_doubtful: bool = False

    @property
    def is_marked(self) -> bool:
        """Whether it starts as a comment does."""
        return self.line.lstrip(" ").startswith(COMMENT_MARKS)

    @property
    def is_comment(self) -> bool:
        """Whether it surely is one, unlike a row that starts with #12 or #DIV/0!."""
        return COMMENT.match(self.line) is not None


def count_numbers(cells: Sequence[str]) -> int:
    """Count the cells that look like numbers."""
    return sum(map(is_number, cells))


def find_separator(lines: Sequence[str]) -> str:
    """Let each line vote for a separator that cuts numbers out of it."""
    lines = [line for line in lines if line.strip()]
    votes: Counter[str] = Counter()
    for line in itertools.filterfalse(COMMENT.match, lines):
        counts = {each: min(2, _count_cut_numbers(line, each)) for each in SEPARATORS}
        best = BLANKS if counts[BLANKS] > counts[","] or _has_decimal_commas(line) else ","
        best = next((each for each in SURE_SEPARATORS if counts[each]), best)
        votes[best] += (0, 1, ROW_VOTES)[max(counts.values())]
    separator = max(SEPARATORS, key=votes.__getitem__)
    return BLANKS if separator in "\t," and _blanks_fit_better(lines, separator) else separator


def _has_decimal_commas(line: str) -> bool:
    """Cut at its commas, "1,5 2,5 3,5" has a number at each end and none between."""
    by_commas = split(line, ",")
    is_plain = SPACED_COMMA.search(line) or count_numbers(by_commas[1:-1])
    return not is_plain and _count_cut_numbers(line, BLANKS) > count_numbers(by_commas)


def _count_cut_numbers(line: str, separator: str) -> int:
    cells = split(line, separator)
    return count_numbers(cells) if len(cells) > 1 else 0


def _blanks_fit_better(lines: Sequence[str], separator: str) -> bool:
    """Tabs that are mixed with spaces, and decimal commas, leave several numbers in a cell."""
    rows = [
        k
        for k, line in enumerate(lines)
        if max(_count_cut_numbers(line, each) for each in (separator, BLANKS)) > 1
        and not COMMENT.match(line)
    ]
    cut = [split(lines[k], separator) for k in rows]
    crowded = [cells for cells in cut if any(_count_cut_numbers(c, BLANKS) > 1 for c in cells)]
    if not crowded:
        return False
    if len(crowded) < len(cut) and min(map(len, crowded)) == max(map(len, cut)):
        return False  # those rows lack no cell, so their numbers are a note
    if separator == "," and any(SPACED_COMMA.search(lines[k]) for k in rows):
        return False
    above = [split(lines[rows[0] - 1], separator)] if rows[0] else []
    is_even = len(set(map(len, above + cut))) == 1
    return not is_even and len({len(split(lines[k], BLANKS)) for k in rows}) == 1


def split(line: str, separator: str, width: int | None = None) -> list[str]:
    """Cut one line into cells.

    Quote marks count only in pairs around a whole cell. Those that stand alone in their cells
    mean "ditto", unless the row would then have more than `width` cells.
    """
    cells = line.split() if separator == BLANKS else [*map(str.strip, line.split(separator))]
    marks = line.count(QUOTE)
    if not marks or (marks == cells.count(QUOTE) and len(cells) <= (width or len(cells))):
        return cells
    return _quoted_row(line, 0, separator)[0]


def has_plain_quotes(text: str, separator: str) -> bool:
    """Tell whether all quote marks are in pairs around a cell of one line, as any parser has it."""
    if QUOTE not in text:
        return True
    edge = r"\s" if separator == BLANKS else rf"{separator}\n"
    quoted = rf'(?<![^{edge}])"(?![{edge}])(?:[^"\n]++|"")*+"(?![^{edge}])'
    return re.fullmatch(rf'(?:[^"]++|{quoted})*+', text) is not None


def split_rows(text: str, first: int, separator: str, width: int | None = None) -> Iterator[Row]:
    """Yield the rows that are not empty. The text starts with the line of the number `first`.

    A quoted cell goes on over several lines, unless those are whole rows by themselves.
    """
    start = end = 0
    for number, line in enumerate(text.split("\n"), first):
        if start >= end:
            row = Row(number, split(line, separator, width), line)
            if any(cell.startswith(QUOTE) for cell in row.cells if QUOTE in line):
                row, end = _with_further_lines(row, text, start, separator, width)
            if any(row.cells):
                yield row
        start += len(line) + 1


def _with_further_lines(
    row: Row, text: str, start: int, separator: str, width: int | None
) -> tuple[Row, int]:
    """The row whose quote is left open, and where the next row starts at the earliest."""
    cells, end = _quoted_row(text, start, separator)
    whole = text[start:end].removesuffix("\n")
    lines = [split(line, separator) for line in whole.split("\n")]
    if len(lines) == 1:
        return row, start
    full = min(len(cells), width or len(cells))
    are_dittos = QUOTE in lines[0] and QUOTE in lines[-1]
    if are_dittos or sum(len(each) >= full and count_numbers(each) > 0 for each in lines) > 1:
        return row._replace(is_doubtful=not are_dittos), start
    swallowed = [line for cell in cells for line in cell.split("\n")[1:]]
    is_doubtful = any(_count_cut_numbers(line, separator) > 1 for line in swallowed)
    return Row(row.number, cells, whole, is_doubtful), end


def _quoted_row(text: str, start: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row that starts here, and where it ends."""
    cells = []
    goes_on = True
    while goes_on:
        match = _cell_pattern(separator).match(text, start)
        assert match
        quoted, bare, following = match.groups()
        cells.append((bare if quoted is None else quoted.replace(2 * QUOTE, QUOTE)).strip())
        start, goes_on = match.end(), following is not None
    return cells, start


@cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    quoted = r'"((?:[^"]|"")*+)"'
    if separator == BLANKS:
        blank = r"[^\S\n]"
        return re.compile(rf"{blank}*(?:{quoted}|(\S*))(?:{blank}*(?:\n|\Z)|({blank}))")
    return re.compile(rf" *(?:{quoted} *|([^{separator}\n]*))(?:\n|\Z|([{separator}]))")

"""Which of a table's first lines are titles, which one is the header, and where the data start.

The data show which columns hold numbers. A header is a row with words in those columns, so no
word in a column of text can make one. The lines above it are titles.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from dnaspde.files.tables.cells import (
    BLANKS,
    QUOTE,
    SEPARATORS,
    Row,
    count_numbers,
    find_separator,
    split,
    split_rows,
)
from dnaspde.files.tables.names import names_an_axis, stem
from dnaspde.files.tables.notes import Notes
from dnaspde.files.tables.numbers import Gaps, is_number

MAX_NUMERIC_TITLES = 5  # after so many whole rows of numbers, no header is looked for
GEOEAS_COUNT = re.compile(r"\s*([1-9]\d{0,3})(\s+[-+.\deE]+)*\s*")  # a grid's size may follow it
COMMENT_START = re.compile(r"^ *(#+|%+|//) *")
INTRODUCTION = re.compile(r"^\w+: +")  # as in "Columns: x y z"
SPACED_NAME = re.compile(r"\S+(?: +[(\[][^)\]]*[)\]])?")  # with its unit
WIDE_GAP = re.compile(r"\s{2,}|\t")


class Header(NamedTuple):
    """The form of a table.

    Attributes:
        separator: What parts the cells.
        headings: One for each column. Without a header they are the places, from "1".
        first_row: The number of the line at which the data start.
        numeric: The columns in which a usual row has a number.
        usual_width: How many cells such a row has.
        has_names: Whether the file gives the headings.
        is_aligned: Whether it does so in a row like the others.
    """

    separator: str
    headings: list[str]
    first_row: int
    numeric: list[int]
    usual_width: int
    has_names: bool = False
    is_aligned: bool = False


def find_header(
    text: str, separator: str | None, named: Collection[str], gaps: Gaps, notes: Notes
) -> Header:
    """Find the form of a table.

    Args:
        text: Its first lines.
        separator: What parts the cells, if that is known.
        named: Headings that the user has given.
        gaps: What stands for no value.
        notes: Gets the doubts.

    Raises:
        ValueError: It has no numbers.
    """
    lines = text.split("\n")
    if not separator and (header := _geoeas_header(lines)):
        return header
    separator = separator or find_separator(lines)
    return _Search([*split_rows(text, 1, separator)], separator, named, gaps).header(notes)


def _geoeas_header(lines: list[str]) -> Header | None:
    """GeoEAS and GSLIB have a title, the number of columns, and a line for each one's name."""
    match = GEOEAS_COUNT.fullmatch(lines[1]) if len(lines) > 2 else None
    if not match:
        return None
    count = int(match[1])
    names, body = [line.strip() for line in lines[2 : 2 + count]], lines[2 + count :]
    separator = find_separator(body)
    first = split(next(filter(str.strip, body), ""), separator)
    if len(first) != count or not count_numbers(first):
        return None
    for name in names:
        cells = split(name, separator)
        is_row = len(cells) == count and (
            count_numbers(cells) or sum(map(names_an_axis, cells)) > 1
        )
        if is_row or not name:
            return None
    numeric = [k for k, cell in enumerate(first) if is_number(cell)]
    return Header(separator, names, 3 + count, numeric, count, has_names=True)


class _Candidate(NamedTuple):
    """A row that may be the header, with how many known names and words it has over numbers."""

    known: int
    words: int
    row: Row
    headings: list[str]
    is_aligned: bool

    def rank(self) -> tuple[int, ...]:
        """A comment may mention x and y, so a row that names them too comes first."""
        is_plain = bool(self.known) and not self.row.is_marked
        return min(self.known, 2), is_plain, self.known, self.words, self.row.number


class _Search:
    def __init__(self, rows: list[Row], separator: str, named: Collection[str], gaps: Gaps) -> None:
        self._rows = rows
        self._separator = separator
        self._named = {stem(name) for name in named if not name.isdecimal()}
        self._gaps = gaps
        # The usual row. A title with a year weighs little beside a row with several numbers.
        weights: Counter[tuple[bool, ...]] = Counter()
        for row in [row for row in rows if not row.is_comment] or rows:
            pattern = tuple(map(is_number, row.cells))
            weights[pattern] += sum(pattern) ** 2
        if not weights.total():
            raise ValueError("it has no row of numbers.")
        usual = max(reversed(weights), key=weights.__getitem__)
        self._numeric = [k for k, has_number in enumerate(usual) if has_number]
        self._width = len(usual)

    def header(self, notes: Notes) -> Header:
        best = self._best_candidate()
        if best:
            top = best.row.number
            below = [row for row in self._rows if row.number > top]
            if below and self._is_units(below[0]):
                below = below[1:]
        else:
            below = self._rows[next((k for k, r in enumerate(self._rows) if self._is_data(r)), 0) :]
            top = below[0].number
        data = [row for row in below if self._is_data(row)]
        if not any(count_numbers(row.cells) for row in below):
            raise ValueError("it has no row of numbers below its header.")
        titles = [row for row in self._rows if row.number < top and not row.is_comment]
        doubtful = [row.number for row in titles if self._may_be_more_than_title(row, not best)]
        notes.doubt_rows("left out {}, as a title.", doubtful)

        form = (below[0].number, self._numeric, self._width)
        if best:
            headings = self._headings(best, data, notes)
            return Header(self._separator, headings, *form, True, best.is_aligned)
        width = max(k + 1 for row in [below[0], *data] for k, cell in enumerate(row.cells) if cell)
        width = min(width, max(self._width, len(below[0].cells)))
        places = [str(place + 1) for place in range(width)]
        has_fractions = not all(cell.isdecimal() for row in data for cell in row.cells)
        if width > 1 and has_fractions and below[0].cells in (places, ["0", *places[:-1]]):
            notes.doubt_rows("{} is taken for data, though it may number the columns.", [top])
        return Header(self._separator, places, *form)

    def _best_candidate(self) -> _Candidate | None:
        best = None
        whole_rows = 0
        is_below_data = False
        for row in self._rows:
            if candidate := self._candidate(row):
                needed = 1 + bool(count_numbers(candidate.headings)) if is_below_data else 0
                if candidate.known >= needed:
                    best = max(best or candidate, candidate, key=_Candidate.rank)
            elif self._is_data(row):
                is_below_data |= len(row.cells) > self._numeric[-1]
                whole_rows += count_numbers(row.cells) >= len(self._numeric)
                if whole_rows > MAX_NUMERIC_TITLES or (best and best.known and best.words > 1):
                    break
        return best

    def _in_numeric_columns(self, cells: Sequence[str]) -> list[str]:
        return [cells[k] for k in self._numeric if k < len(cells)]

    def _is_data(self, row: Row) -> bool:
        cells = self._in_numeric_columns(row.cells)
        numbers = count_numbers(cells)
        if not numbers or row.is_comment or len(row.cells) == 1 < self._width:
            return False
        return not self._gaps.is_word(cells[0]) or numbers > sum(map(self._gaps.is_word, cells))

    def _is_units(self, row: Row) -> bool:
        words = sum(map(self._gaps.is_word, self._in_numeric_columns(row.cells)))
        has_numbers = count_numbers(row.cells) or self._is_data_if_cut_otherwise(row)
        return 0 < words == sum(map(self._gaps.is_word, row.cells)) and not has_numbers

    def _is_data_if_cut_otherwise(self, row: Row) -> bool:
        return any(
            len(cells) == self._width and all(map(is_number, self._in_numeric_columns(cells)))
            for cells in (split(row.line, separator) for separator in SEPARATORS)
        )

    def _may_be_more_than_title(self, row: Row, may_be_header: bool) -> bool:
        words = sum(map(self._gaps.is_word, row.cells))
        if count_numbers(row.cells) > words:
            return True
        is_cut = words > 1 and self._separator != BLANKS
        return may_be_header and (is_cut or self._is_data_if_cut_otherwise(row))

    def _candidate(self, row: Row) -> _Candidate | None:
        if not any(map(self._gaps.is_word, row.cells)):
            return None
        headings, is_aligned = self._as_headings(row)
        cells = self._in_numeric_columns(headings)
        words = [cell for cell in cells if self._gaps.is_word(cell)]
        known = sum(names_an_axis(word) or stem(word) in self._named for word in words)
        are_years = all(cell.isdecimal() for cell in cells if is_number(cell))
        if not words or (is_number(cells[0]) and known + are_years < 2):
            return None
        # Without a known name, only its shape tells a header from a title.
        is_full = len(headings) >= self._numeric[-1] and sum(map(bool, headings)) > (
            self._width > 1
        )
        if row.is_marked:
            is_full = len(headings) == self._width
        if known or (is_aligned and is_full and len(words) > count_numbers(cells)):
            return _Candidate(known, len(words), row, headings, is_aligned)
        return None

    def _as_headings(self, row: Row) -> tuple[list[str], bool]:
        """Cut a row so that it has a name for each column. People and NumPy have their own ways."""
        line = COMMENT_START.sub("", row.line)
        own = split(line, self._separator) if row.is_marked else row.cells
        if self._separator != BLANKS and len(own) > 1:
            return own, True
        spaced = SPACED_NAME.findall(line)
        if self._separator == BLANKS:
            own = own if QUOTE in line else spaced
            own = [name.rstrip(",;") for name in own if name not in (",", ";")]
            for cells in (own, [] if row.cells[0].strip("#") else row.cells):
                if len(cells) == self._width:
                    return cells, True
        line = INTRODUCTION.sub("", line).strip()
        others = [split(line, each) for each in SEPARATORS] + [spaced, WIDE_GAP.split(line)]
        fitting = next((cells for cells in others if len(cells) == self._width > 1), None)
        return (fitting, False) if fitting else (own, True)

    def _headings(self, header: _Candidate, data: list[Row], notes: Notes) -> list[str]:
        """The names, with one more for the row names that R writes without a heading."""
        headings = header.headings
        if self._separator == "," and not header.is_aligned and data:
            line = data[0].line
            if ", " not in line and len(split(line, BLANKS)) == len(headings):
                raise ValueError(
                    f"the commas in row {data[0].number} may be separators or decimal marks. Save "
                    "the table with decimal points."
                )
        widths = {len(row.cells) for row in data}
        if widths == {len(headings) + 1} and any(row.cells[-1] for row in data):
            names = [row.cells[0] for row in data]
            are_quoted = all(row.line.startswith(QUOTE) for row in data)
            # Between commas, the cell too many may come from a decimal comma.
            count_up = names == [str(k + 1) for k in range(len(names))] and self._separator != ","
            if len(set(names)) == len(names) and (are_quoted or count_up):
                if not (are_quoted and all(map(str.isdecimal, names))):
                    notes.doubts.append(
                        "the header is one name short, so the first column is taken for row names."
                    )
                return ["", *headings]
        if self._separator == BLANKS and len(headings) > max(widths, default=len(headings)):
            notes.doubts.append(
                f"the header has {len(headings)} names for {max(widths)} columns, so the last are "
                "taken to be empty. If a name has spaces, put it in quotes."
            )
        return headings

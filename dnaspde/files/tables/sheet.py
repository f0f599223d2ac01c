"""A table's rows as text, in blocks, so that a large one is never in memory cell by cell."""

import re
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.tables.cells import (
    BLANKS,
    COMMENT_MARKS,
    QUOTE,
    Row,
    count_numbers,
    has_plain_quotes,
    split_rows,
)
from dnaspde.files.tables.header import find_header
from dnaspde.files.tables.notes import Notes
from dnaspde.files.tables.numbers import Gaps, is_measurement, is_number
from dnaspde.files.tables.text import as_lines
from dnaspde.files.tables.workbook import WORKBOOK_STARTS, sheet_as_lines

FIRST_LINES = re.compile(rb"(?:.*+\n?){500}")  # in which the header is looked for
BLOCK_BYTES = 2**18  # small enough for a processor's cache
REST_OF_QUOTED_CELL = re.compile(rb'(?:[^"]++|"")*+"(?=[\s;|,]|\Z)')
MAX_CELL_BYTES = 2**17  # a spreadsheet's cell holds no more
MAX_EXTENSIONS = 100  # of a block, since each of a column of ditto marks seems to close a cell
MARKED_LINE = re.compile(rf"\n *({'|'.join(COMMENT_MARKS)})")

# What may be said of a row.
COMMENTED = "commented out"
SHORT = "too few cells in {}. Those that lack are taken to be the last."
QUOTED = "a quote in {} closes only on a later line. Check which of those lines are rows."
MARKED = "kept {} as data. To make a comment of a row, put a space after the mark."


class Block(NamedTuple):
    """Rows that follow each other.

    Attributes:
        rows: The number of each in the file.
        cells: Strings, of shape (rows, columns). They may have blanks around them.
        findings: What is to be said of a row, and its number.
        is_last: Whether the table ends with it.
    """

    rows: Array
    cells: Array
    findings: list[tuple[str, int]]
    is_last: bool


class Sheet:
    """A table whose header has been found.

    Args:
        data: The file's bytes.
        named: Headings that the user has given.
        gaps: What stands for no value.
        notes: Gets the doubts about the header.

    Raises:
        ValueError: It is no table. The message continues "Cannot read PATH: ".
    """

    def __init__(self, data: bytes, named: Collection[str], gaps: Gaps, notes: Notes) -> None:
        is_workbook = data.startswith(WORKBOOK_STARTS)
        self._data = sheet_as_lines(data, notes) if is_workbook else as_lines(data)
        self.gaps = gaps
        self.max_rows = self._data.count(b"\n") + 1
        first_lines = FIRST_LINES.match(self._data)
        assert first_lines
        separator = "\t" if is_workbook else None
        self.header = find_header(first_lines[0].decode(), separator, named, gaps, notes)
        self.headings = self.header.headings

    @cached_property
    def _first_block(self) -> Block:
        return next(self.blocks())

    def sample(self, column: int) -> list[str]:
        """Return a column's cells in the first rows, which for most tables are all."""
        return [*map(str.strip, self._first_block.cells[:, column])]

    def blocks(self) -> Iterator[Block]:
        """Yield all rows of data.

        Raises:
            ValueError: A row's cells cannot be assigned to the columns.
        """
        data, number = self._data, self.header.first_row
        start = 0
        for _ in range(number - 1):
            start = self._line_end(start)
        while start < len(data):
            # The last block is never small, so that it has all the totals below the data.
            is_last = start + 2 * BLOCK_BYTES > len(data)
            end = len(data) if is_last else self._block_end(start)
            text = data[start:end].decode()
            rows, cells, findings = self._cut_evenly(text, number) or self._cut(text, number)
            if len(rows) or end == len(data):
                yield Block(rows, cells, findings, end == len(data))
            start, number = end, number + text.count("\n")

    def _line_end(self, start: int) -> int:
        return self._data.find(b"\n", start) + 1 or len(self._data)

    def _block_end(self, start: int) -> int:
        """The end of a line after which no quoted cell closes."""
        end = self._line_end(start + BLOCK_BYTES)
        for _ in range(MAX_EXTENSIONS):
            if not (rest := REST_OF_QUOTED_CELL.match(self._data, end, end + MAX_CELL_BYTES)):
                break
            end = self._line_end(rest.end())
        return end

    def _cut_evenly(
        self, text: str, first: int
    ) -> tuple[Array, Array, list[tuple[str, int]]] | None:
        """Cut lines with NumPy's parser, if they are all alike and leave no doubt."""
        separator, width = self.header.separator, len(self.headings)
        has_marks = any(mark in text for mark in COMMENT_MARKS) and MARKED_LINE.search("\n" + text)
        if has_marks or not has_plain_quotes(text, separator) or not text.strip():
            return None
        lines = text.split("\n")
        rows = first + np.flatnonzero(np.fromiter(map(bool, lines), bool, len(lines)))
        delimiter = None if separator == BLANKS else separator
        try:
            cells = np.loadtxt(lines, object, None, delimiter, quotechar=QUOTE, ndmin=2)
        except ValueError:
            return None
        if len(cells) != len(rows) or cells.shape[1] < width or (cells[:, width:] != "").any():
            return None
        is_filled = np.fromiter(map(bool, map(str.strip, cells[:, 0])), bool, len(rows))
        is_filled[~is_filled] = [bool("".join(row).strip()) for row in cells[~is_filled].tolist()]
        return (rows, cells, []) if is_filled.all() else (rows[is_filled], cells[is_filled], [])

    def _cut(self, text: str, first: int) -> tuple[Array, Array, list[tuple[str, int]]]:
        """Cut lines one by one."""
        width = len(self.headings)
        numbers, cells, findings = [], [], []
        for row in split_rows(text, first, self.header.separator, width):
            if row.is_marked and row.cells[0] not in self.gaps:
                if self._is_comment(row):
                    findings += [(COMMENTED, row.number)] * (count_numbers(row.cells) > 1)
                    continue
                findings.append((MARKED, row.number))
            if row.is_doubtful:
                findings.append((QUOTED, row.number))
            if len(row.cells) > width:
                self._require_nothing_beyond(row, width)
            elif len(row.cells) <= self.header.numeric[-1] and count_numbers(row.cells):
                self._require_visible_gaps(row)
                findings.append((SHORT, row.number))
            elif len(row.cells) < width and count_numbers(row.cells):
                self._require_no_shifted_word(row)
            numbers.append(row.number)
            cells += (row.cells + [""] * width)[:width]
        return np.array(numbers, int), np.array(cells, object).reshape(-1, width), findings

    def _is_comment(self, row: Row) -> bool:
        """Without a space after it, a mark makes a comment of words, or of a number."""
        hides_number = self.header.numeric[0] == 0 and is_number(row.cells[0].lstrip("#%/"))
        return row.is_comment or hides_number or not count_numbers(row.cells)

    def _require_nothing_beyond(self, row: Row, width: int) -> None:
        beyond = row.cells[width:]
        if any(beyond) and not beyond[0].startswith("#") and count_numbers(row.cells):
            cause = {
                ",": "Are commas both its separators and its decimal marks?",
                BLANKS: "If a cell has spaces, put it in quotes.",
            }.get(self.header.separator, "Does the header lack a name?")
            raise ValueError(
                f"row {row.number} has {len(row.cells)} cells for {width} columns. {cause}"
            )

    def _require_visible_gaps(self, row: Row) -> None:
        """Spaces do not show which cell of a row is empty, and those after it would shift."""
        if self.header.separator == BLANKS and count_numbers(row.cells) < len(self.header.numeric):
            raise ValueError(
                f"row {row.number} lacks a cell, and spaces do not show which. Write NA there."
            )

    def _require_no_shifted_word(self, row: Row) -> None:
        """In a short row, a word in a column of numbers has most likely come from the next."""
        cells = [row.cells[column] for column in self.header.numeric]
        if not all(is_measurement(cell) or cell in self.gaps for cell in cells):
            self._require_visible_gaps(row)

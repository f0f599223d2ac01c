"""From a file's bytes to a header and rows of text, whatever its encoding and separator."""

import csv
import io
import statistics
from pathlib import Path
from typing import NamedTuple

from dnaspde.files.readers.parsing import decode_text, read_without_bom
from dnaspde.files.tables.numbers import is_number

SEPARATORS = ("\t", ";", ",", " ")  # the earlier wins a tie, since a comma may be a decimal mark
TRIAL_CHARACTERS = 2**16
SPREADSHEET_STARTS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # of .xlsx or .ods, and of .xls


class Row(NamedTuple):
    """The cells of a row without the blanks around them, and its number in the file, from 1."""

    number: int
    cells: list[str]


class Sheet(NamedTuple):
    """A table as text.

    Attributes:
        headers: The rows above the numbers that are not empty, of which one may name the columns.
        rows: The others that are not empty.
        separator: What parts the cells.
    """

    headers: list[Row]
    rows: list[Row]
    separator: str


def read_sheet(path: Path) -> Sheet:
    """Read a text table.

    Raises:
        ValueError: It is none, or has no numbers. The message continues "Cannot read PATH: ".
    """
    text = _decode(read_without_bom(path))
    trial = text[:TRIAL_CHARACTERS]
    separator = max(SEPARATORS, key=lambda each: _fitness(_split(trial, each)))
    rows = _split(text, separator)
    first = next((k for k, row in enumerate(rows) if _holds_data(row, rows[k + 1 : k + 2])), None)
    if first is None:
        raise ValueError("it has no row of numbers.")
    headers, rows = rows[:first], rows[first:]
    if separator == " ":
        headers = [_without_comment_mark(header, rows[0]) for header in headers]
        _require_no_gaps(rows)
    return Sheet(headers, rows, separator)


def _without_comment_mark(header: Row, first_row: Row) -> Row:
    """NumPy writes "# x y value", where the mark names no column."""
    is_mark = header.cells[0] == "#" and _count_cells(header) > _count_cells(first_row)
    return Row(header.number, header.cells[is_mark:])


def _require_no_gaps(rows: list[Row]) -> None:
    """Spaces do not show which cell of a row is empty, and those after it would shift."""
    usual_cells = statistics.median_high(map(_count_cells, rows))
    usual_numbers = statistics.median_high(map(_count_numbers, rows))
    for row in rows:
        if _count_cells(row) < usual_cells and 0 < _count_numbers(row) < usual_numbers:
            raise ValueError(
                f"row {row.number} lacks a cell, and spaces do not show which. Write NA there."
            )


def _decode(data: bytes) -> str:
    if data.startswith(SPREADSHEET_STARTS):
        raise ValueError("it is a workbook. Save its sheet as CSV.")
    if b"\0" not in data:
        return decode_text(data)
    try:  # UTF-16 without a mark, in which every other byte of a digit is zero
        is_little_endian = data[1::2].count(0) > data[::2].count(0)
        text = data.decode("utf-16-le" if is_little_endian else "utf-16-be")
    except UnicodeDecodeError:
        text = ""
    if "\0" in text or not any(end in text for end in "\r\n"):
        row = data.count(b"\n", 0, data.index(0)) + 1
        raise ValueError(f"row {row} has a zero byte, so the file is damaged or is not text.")
    return text


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(number, [*map(str.strip, cells)]) for number, cells in enumerate(reader, 1)]
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num} is no row of a table ({error}).") from None
    rows = [row for row in rows if any(row.cells)]
    # Below the header, a row that starts with # is a comment.
    return [row for row in rows if not (row.cells[0].startswith("# ") and _count_numbers(row))]


def _count_cells(row: Row) -> int:
    return sum(map(bool, row.cells))


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _fitness(rows: list[Row]) -> int:
    """How many rows a separator cuts into several cells, with a number among them."""
    return sum(len(row.cells) > 1 and _count_numbers(row) > 0 for row in rows)


def _holds_data(row: Row, following: list[Row]) -> bool:
    """A title may hold a year or a count, but fewer numbers than a row that comes after it."""
    count = _count_numbers(row)
    return count > 1 or (count == 1 and all(map(_count_numbers, following)))

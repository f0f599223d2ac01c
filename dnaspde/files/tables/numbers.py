"""What a cell holds: a number with either decimal mark, a gap, a bound or a word."""

import itertools
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.tables.notes import Notes

NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eEdD][-+−]?\d+)?")
AS_PYTHON = str.maketrans(",−dD", ".-ee")
PYTHON_NUMBER = re.compile(r" *-?\d+\.?\d*([eE][-+]?\d+)? *")
PYTHON_CHARACTERS = b"0123456789+-.eE \0"  # with these alone, `float` takes only what NUMBER does
GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # its mark may as well part the thousands
BOUND = re.compile(r"[<>≤≥].*|n\.?d\.?|b\.?d\.?l\.?|lo[dq]", re.IGNORECASE)
# What spreadsheets and programs write for no value, in lower case.
MISSING = frozenset(
    ("", "-", "--", "–", "?", ".", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#nv")
)

# Numbers that often stand for no value: nines, and the ends of 16-bit integers.
USUAL_CODES = (
    *(-99, -99.9, -99.99, -999.25, -9999.25, -32767, -32768, 32767, 65535),
    *(
        sign * float("9" * digits + decimals)
        for sign in (-1, 1)
        for digits in range(3, 10)
        for decimals in ("", ".9", ".99", ".999")
    ),
)
HUGE = 1e20  # GSLIB, Surfer, netCDF and GIS programs have codes from here on
HUGE_RATIO = 1e6  # by which such a code exceeds all measurements
MAX_NAMED_CODES = 3


class Cell(NamedTuple):
    """A cell's text, with the number of its row and the name of its column."""

    text: str
    row: int
    column: str

    def __str__(self) -> str:
        return f"row {self.row} has {self.text!r:.40} in column {self.column}"


def is_number(text: str) -> bool:
    """Tell whether a cell looks like a number in any convention."""
    return NUMBER.fullmatch(text) is not None


def is_measurement(text: str) -> bool:
    """Tell whether a cell is a number, or says that one lay beyond an instrument's range."""
    return is_number(text) or BOUND.fullmatch(text) is not None


def _value(text: str) -> float:
    """A cell's number, or infinity if it has none."""
    if is_number(text):
        with suppress(ValueError):  # it has several marks
            return float(text.translate(AS_PYTHON))
    return math.inf


class Gaps:
    """The cells that stand for no value: the usual words, and the user's own codes.

    Raises:
        ValueError: A code is a bound.
    """

    def __init__(self, codes: Sequence[str]) -> None:
        codes = [code.strip() for code in codes]
        for code in codes:
            if code.startswith(tuple("<>≤≥")):
                raise ValueError(f"--missing {code} names a bound, which is no missing value.")
        self.numbers = [value for value in map(_value, codes) if math.isfinite(value)]
        self._words = MISSING.union(code.lower() for code in codes)

    def __contains__(self, text: str) -> bool:
        return text.lower() in self._words or bool(self.numbers and _value(text) in self.numbers)

    def is_word(self, text: str) -> bool:
        """Tell whether a cell could not stand in a column of measurements."""
        return not (is_measurement(text) or text in self)


def parse_cells(texts: Array, gaps: Gaps) -> Array:
    """Read cells as numbers. A gap becomes NaN, and whatever else is no number infinite."""
    cells = texts.tolist()
    joined = "\0".join(cells)
    if "," in joined:
        joined = joined.replace(",", ".")
        cells = joined.split("\0")
    values = None
    if not joined.encode().translate(None, PYTHON_CHARACTERS):
        with suppress(ValueError):
            values = np.fromiter(map(float, cells), float, len(cells))
    if values is None:
        others = set(itertools.filterfalse(PYTHON_NUMBER.fullmatch, cells))
        meanings = {c: math.nan if c.strip() in gaps else _value(c.strip()) for c in others}
        known = [meanings.get(cell, cell) for cell in cells]
        values = np.fromiter(map(float, known), float, len(cells))
    values[np.isin(values, gaps.numbers)] = np.nan
    return values


def refusal(cell: Cell) -> ValueError:
    """Say why a cell is no number, and what to do about it."""
    text = cell.text
    if BOUND.fullmatch(text):
        return ValueError(
            f"{cell}, which is a bound, and only numbers can be used. Such rows are measurements "
            "too, so write a number for each, such as half the limit of detection."
        )
    if text == '"':
        return ValueError(f"{cell}. Write out what the ditto mark repeats.")
    if re.fullmatch(r"[-+−]?\d{1,3}([.,'’\s]\d{3})+([.,]\d*)?", text):
        return ValueError(f"{cell}. Save the table without separators between thousands.")
    if is_number(text) and text.count(".") + text.count(",") < 2:
        return ValueError(f"{cell}, which is too large.")
    code = (
        ""
        if re.search(r"^\W*\d", text)
        else f" If it stands for none, pass --missing {text!r:.40}."
    )
    return ValueError(f"{cell}, which is no number.{code or ' Correct it.'}")


class Marks:
    """The points and commas in a column's numbers, which are seen block by block.

    Attributes:
        first: For each mark, the first cell with it.
        is_decimal: Whether a cell shows that its mark does not part thousands.
        padded: A cell such as 1.180, whose last zero would be needless in a decimal fraction.
    """

    def __init__(self, heading: str) -> None:
        self._heading = heading
        self.first: dict[str, Cell] = {}
        self.is_decimal = False
        self.padded: Cell | None = None
        self._largest_whole = 0.0
        self._least, self._largest = math.inf, 0.0  # of those with a mark

    def see(self, texts: Array, values: Array, rows: Array) -> None:
        """Take note of cells that are all numbers."""

        def cell(index: int) -> Cell:
            return Cell(texts[index].strip(), rows[index], self._heading)

        joined = "".join(texts.tolist())
        marks = [mark for mark in ".," if mark in joined]
        for mark in marks:
            if mark not in self.first:
                self.first[mark] = cell(next(k for k, text in enumerate(texts) if mark in text))
        if self.is_decimal:
            return
        marked = [k for k, text in enumerate(texts) if "." in text or "," in text] if marks else []
        self.is_decimal = not all(map(GROUPED.fullmatch, map(str.strip, texts[marked])))
        self.padded = self.padded or next((cell(k) for k in marked if texts[k][-1] == "0"), None)
        sizes = np.abs(values)
        self._largest_whole = np.delete(sizes, marked).max(initial=self._largest_whole)
        self._least = sizes[marked].min(initial=self._least)
        self._largest = sizes[marked].max(initial=self._largest)

    @property
    def suggests_thousands(self) -> bool:
        """Whether its numbers with a mark join its whole numbers better as thousands."""
        whole = self._largest_whole
        if self.is_decimal or not self.first or not 0 < whole < 1000:
            return False
        return 1000 * self._least / whole < whole / self._largest


def check_marks(columns: Sequence[Marks], separator: str, notes: Notes) -> None:
    """Require one decimal mark in all columns, which is not one between thousands.

    Raises:
        ValueError: There are two, or the one is likely to part thousands.
    """
    comma, point = (next((c.first[m] for c in columns if m in c.first), None) for m in ",.")
    if comma and point:
        raise ValueError(f"{comma}, and {point}. Use one decimal mark, and none between thousands.")
    is_decimal = any(column.is_decimal for column in columns)
    odd = next((column for column in columns if column.suggests_thousands), None)
    cell = (odd.padded or next(iter(odd.first.values()))) if odd else comma or point
    advice = (
        f"{cell}, whose {'comma' if comma else 'point'} may be a decimal mark or part the "
        "thousands. Save the table with decimal points, and without separators between thousands."
    )
    # Semicolons are written where the decimal mark is a comma, and seldom elsewhere.
    is_expected = (separator == ";") == bool(comma)
    if not is_decimal and ((comma and not is_expected) or (odd and odd.padded)):
        raise ValueError(advice)
    if odd or (point and not is_decimal and not is_expected):
        notes.doubts.append(f"{advice} It is taken for a decimal mark.")


def doubt_codes(values: Array, rows: Array, heading: str, notes: Notes) -> None:
    """Warn of the usual codes for no value, where they lie far from the column's other numbers."""
    is_code = np.isin(values, USUAL_CODES) | (values >= HUGE) | (values <= -HUGE)
    if not is_code.any():
        return
    low, high = (extreme(values, where=~is_code, initial=0) for extreme in (np.min, np.max))
    codes = values[is_code]
    is_apart = (codes < 2 * low) | (codes > 2 * high)
    is_huge = np.abs(codes) >= HUGE
    is_apart[is_huge] = np.abs(codes[is_huge]) > HUGE_RATIO * max(high, -low)
    found = np.unique(codes[is_apart])
    if is_code.all() and len(found) > 1:  # they are measurements of that size
        return
    for code in found[:MAX_NAMED_CODES].tolist():
        text = repr(code).removesuffix(".0")
        message = f"{text} in {{}} is taken for a value of {heading}. If it stands for none, pass"
        notes.doubt_rows(f"{message} --missing {text}.", rows[values == code])

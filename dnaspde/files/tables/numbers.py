"""The numbers in a table's cells, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array

NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eEdD][-+−]?\d+)?")
GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # its mark may as well part the thousands
CENSORED = re.compile(r"[<>≤≥].*|n\.?d\.?|b\.?d\.?l\.?|lo[dq]", re.IGNORECASE)
AS_PYTHON = str.maketrans(",−dD", ".-ee")
# What spreadsheets and programs write for no value, in lower case.
MISSING = frozenset(
    ("", "-", "--", "–", "?", ".", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#nv")
)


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
    return is_number(text) or CENSORED.fullmatch(text) is not None


def is_missing(text: str) -> bool:
    """Tell whether a cell stands for no value."""
    return text.lower() in MISSING


def parse_cells(cells: Sequence[Cell], separator: str) -> Array:
    """Read cells that share one decimal mark. A missing value becomes NaN.

    Raises:
        ValueError: A cell is no number, or could be two. The message names its row.
    """
    present = [cell for cell in cells if not is_missing(cell.text)]
    for cell in present:
        if not is_number(cell.text):
            raise ValueError(f"{cell}, which is no number. Correct it, or leave it empty.")
        if cell.text.count(".") + cell.text.count(",") > 1:
            raise ValueError(f"{cell}. Save the table without separators between thousands.")
    _require_one_decimal_mark(present, separator)
    values = [math.nan if is_missing(c.text) else float(c.text.translate(AS_PYTHON)) for c in cells]
    if math.inf in map(abs, values):
        raise ValueError(f"{cells[int(np.isinf(values).argmax())]}, which is too large.")
    return np.array(values)


def _require_one_decimal_mark(cells: Sequence[Cell], separator: str) -> None:
    with_comma = [cell for cell in cells if "," in cell.text]
    with_point = next((cell for cell in cells if "." in cell.text), None)
    if with_comma and with_point:
        raise ValueError(
            f"{with_comma[0]}, and {with_point}. Use one decimal mark, and none between thousands."
        )
    # Semicolons are written only where the decimal mark is a comma.
    if with_comma and separator != ";" and all(GROUPED.fullmatch(c.text) for c in with_comma):
        raise ValueError(
            f"{with_comma[0]}, whose comma may be a decimal mark or part the thousands. Save the "
            "table with decimal points, and without separators between thousands."
        )

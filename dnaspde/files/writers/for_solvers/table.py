"""A .csv file: a row for each node or cell with its number and place, and a column a sample."""

import csv
from pathlib import Path

import numpy as np

from dnaspde.core.operators.base import in_batches
from dnaspde.files.writers.for_solvers.values import HEADING_BYTES, TEXT_BYTES, FileValues
from dnaspde.files.writers.hdf5 import Store

AXIS_NAMES = ("x", "y", "z", "t")
BLOCK_VALUES = 2**20  # that are in memory at once
MIN_BLOCK_ROWS = 64  # with fewer, the reads of many samples would take longer than their text


def check(values: FileValues) -> None:
    """Refuse a sample's name that another column has."""
    if set(_leading_columns(values)).intersection(values.names):
        raise ValueError(f"{values.names[0]!r} is the name of another column. Choose another.")


def max_bytes(values: FileValues, count: int) -> int:
    """The coordinates are columns too."""
    values = values.with_repeated_cells()
    row_bytes = values.number_bytes + TEXT_BYTES * (values.points.shape[1] + count)
    return HEADING_BYTES * count + len(values.rows) * row_bytes


def write(path: Path, values: FileValues, store: Store) -> None:
    """Write the table, with all digits."""
    values = values.with_repeated_cells()
    header = [*_leading_columns(values), *map(as_text, values.names[: store.finished])]
    # Without the mark, Excel would take UTF-8 for a local encoding.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    block_size = max(MIN_BLOCK_ROWS, BLOCK_VALUES // len(header))
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        for block in in_batches(range(len(values.rows)), block_size):
            rows = values.rows[block]
            part = range(rows.min(), rows.max() + 1)
            columns = [store.read(k, part)[rows - part.start] for k in range(store.finished)]
            table = np.column_stack([values.points[block], *columns])
            for number, row in zip(values.numbers[block].tolist(), table):
                writer.writerow([_as_label(number), *row.tolist()])


def as_text(name: str) -> str:
    """Put an apostrophe before what a spreadsheet might take for a formula, number or date."""
    return name if name[:1].isalpha() or name.startswith("_") else f"'{name}"


def _as_label(number: int | str) -> int | str:
    return number if isinstance(number, int) or number.isdecimal() else as_text(number)


def _leading_columns(values: FileValues) -> list[str]:
    return ["cell" if values.on_cells else "node", *AXIS_NAMES[: values.points.shape[1]]]

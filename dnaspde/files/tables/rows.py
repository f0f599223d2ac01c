"""Reading the chosen columns of all rows, and telling measurements from notes and totals."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.tables.cells import count_numbers
from dnaspde.files.tables.notes import Notes
from dnaspde.files.tables.numbers import (
    Cell,
    Marks,
    check_marks,
    is_measurement,
    parse_cells,
    refusal,
)
from dnaspde.files.tables.sheet import COMMENTED, MARKED, Block, Sheet

SUMMARY_LABEL = re.compile(
    r"((grand |sub)?totals?|sum|count|mean|average|avg|median|min(imum)?|max(imum)?|variance"
    r"|std?\.? ?dev|std|standard deviation)[.:]?",
    re.IGNORECASE,
)
MIN_SUMMED_ROWS = 4  # among fewer, small whole numbers may add up by chance
SUM_RTOL = 1e-3  # a sum is shown with fewer digits than it has
MEAN_SPREADS = 0.01  # standard deviations, by which a mean is rounded
STARTS_AS_NUMBER = re.compile(r"\W*\d")
WHOLE_NUMBERS = re.compile(r"(?:(?:0|[1-9][0-9]{0,17})\0)*+")  # that an integer gives back as is

SUMMARY = "left out {}, as a summary of the rows above."
MEANS = "kept {} as data, though it has the means of the rows above. If it is none, delete it."
TEXT = "left out {}, as text amid the data."


class Rows(NamedTuple):
    """The rows of data.

    Attributes:
        rows: The number of each in the file.
        numbers: Shape (rows, columns of numbers), with NaN for a gap.
        labels: An array for each column of labels: of integers if they all are, and else of text.
    """

    rows: Array
    numbers: Array
    labels: list[Array]


def read_rows(sheet: Sheet, columns: Sequence[int], labels: Sequence[int], notes: Notes) -> Rows:
    """Read some columns as numbers, and some as labels.

    Raises:
        ValueError: A cell is no number, or could be two. The message names its row.
    """
    rows = np.empty(sheet.max_rows, int)
    numbers = np.empty((sheet.max_rows, len(columns)))
    label_parts: list[list[Array]] = [[] for _ in labels]
    marks = [Marks(sheet.headings[column]) for column in columns]
    findings: dict[str, list[int]] = defaultdict(list)
    count = 0
    for block in sheet.blocks():
        values = np.column_stack([parse_cells(block.cells[:, k], sheet.gaps) for k in columns])
        is_data = np.ones(len(values), bool)
        for index, finding in _other_rows(sheet, block, columns, values).items():
            is_data[index] = False
            findings[finding].append(block.rows[index])
        for finding, row in block.findings:
            findings[finding].append(row)
        for column, its_marks, its_values in zip(columns, marks, values.T):
            seen = is_data & ~np.isnan(its_values)
            its_marks.see(block.cells[seen, column], its_values[seen], block.rows[seen])
        for column, parts in zip(labels, label_parts):
            parts.append(_as_labels(block.cells[is_data, column]))
        part = slice(count, count + is_data.sum())
        rows[part], numbers[part], count = block.rows[is_data], values[is_data], part.stop
    check_marks(marks, sheet.header.separator, notes)

    if commented := findings.pop(COMMENTED, None):
        notes.remarks.append(f"{len(commented)} {COMMENTED}")
    if len(findings[MARKED]) == count:  # so the mark is a part of every label
        del findings[MARKED]
    for finding, found in findings.items():
        notes.doubt_rows(finding, found)
    if _ends_with_sums(numbers[:count]):
        count -= 1
        notes.doubt_rows(SUMMARY, [rows[count]])
    elif _ends_with_means(numbers[:count]):  # as the middle of a design may, so it is kept
        notes.doubt_rows(MEANS, [rows[count - 1]])
    return Rows(rows[:count], numbers[:count], [_joined(parts)[:count] for parts in label_parts])


def _other_rows(
    sheet: Sheet, block: Block, columns: Sequence[int], values: Array
) -> dict[int, str]:
    """The places of a block's rows that are no data, and what they are."""
    others = dict.fromkeys(_labelled_summaries(block.cells) if block.is_last else (), SUMMARY)
    for index in np.flatnonzero(np.isinf(values).any(axis=1)).tolist():
        if index in others:
            continue
        cells = [block.cells[index, column].strip() for column in columns]
        is_text = not any(is_measurement(cell) or STARTS_AS_NUMBER.match(cell) for cell in cells)
        if not is_text or len(columns) == 1 or '"' in cells:
            place = int(np.isinf(values[index]).argmax())
            raise refusal(Cell(cells[place], block.rows[index], sheet.headings[columns[place]]))
        names = [sheet.headings[column] for column in columns]
        if cells != names and all(cells) and set(cells) <= set(sheet.headings):
            raise ValueError(
                f"row {block.rows[index]} is a second header, with {', '.join(cells)} in the place "
                f"of {', '.join(names)}. Give all rows one order of the columns."
            )
        others[index] = TEXT
    return others


def _labelled_summaries(cells: Array) -> list[int]:
    """The last rows with numbers that start with a word such as "Total", if others come before."""
    found: list[int] = []
    for index in reversed(range(len(cells))):
        row = [*filter(None, map(str.strip, cells[index]))]
        if row and SUMMARY_LABEL.fullmatch(row[0]):
            found.append(index)
        elif count_numbers(row):
            return found[::-1]
    return []


def _ends_with_sums(numbers: Array) -> bool:
    """Whether the last row has the sums of several columns, whatever its label."""
    if len(numbers) <= MIN_SUMMED_ROWS or numbers.shape[1] < 2 or not numbers[-1].all():
        return False
    sums = [column.sum(where=~np.isnan(column)) for column in numbers[:-1].T]
    return bool(np.allclose(sums, numbers[-1], rtol=SUM_RTOL, atol=0))


def _ends_with_means(numbers: Array) -> bool:
    """Beside a column's spread, since map coordinates are all near their mean."""
    above = numbers[:-1]
    if len(above) <= MIN_SUMMED_ROWS or numbers.shape[1] < 2 or np.isnan(above).all(axis=0).any():
        return False
    return all(
        abs(last - np.nanmean(column)) < MEAN_SPREADS * np.nanstd(column)
        for last, column in zip(numbers[-1], above.T)
    )


def _as_labels(cells: Array) -> Array:
    texts = [*map(str.strip, cells)]
    if WHOLE_NUMBERS.fullmatch("\0".join([*texts, ""])):
        return np.fromiter(map(int, texts), int, len(texts))
    return np.array(texts)


def _joined(parts: list[Array]) -> Array:
    if any(part.dtype.kind == "U" for part in parts):
        parts = [
            np.array([*map(str, p.tolist())], str) if p.dtype.kind == "i" else p for p in parts
        ]
    return np.concatenate(parts)

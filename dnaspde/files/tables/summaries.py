"""The rows that a spreadsheet adds below its data, such as totals, which are no measurements."""

import re

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.tables.sheet import Row

SUMMARY_LABEL = re.compile(
    r"((grand |sub)?totals?|sum|count|mean|average|avg|median|min(imum)?|max(imum)?|variance"
    r"|std?\.? ?dev|std|standard deviation)[.:]?",
    re.IGNORECASE,
)
MIN_SUMMED_ROWS = 4  # among fewer, small whole numbers may add up by chance
SUM_RTOL = 1e-3  # a sum is shown with fewer digits than it has


def count_labelled_summaries(rows: list[Row]) -> int:
    """Count the last rows that start with a word such as "Total", if other rows come before."""
    for count, row in enumerate(reversed(rows)):
        if not SUMMARY_LABEL.fullmatch(next(filter(None, row.cells))):
            return count
    return 0


def ends_with_sums(numbers: Array) -> bool:
    """Tell whether the last row has the sums of several columns, whatever its label."""
    above, last = numbers[:-1], numbers[-1]
    if len(above) < MIN_SUMMED_ROWS or len(last) < 2 or not last.all():
        return False
    return bool(np.allclose(np.nansum(above, axis=0), last, rtol=SUM_RTOL, atol=0))

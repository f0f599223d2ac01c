"""Bisection for the smallest value that passes a test."""

import math
from collections.abc import Callable

# The searches choose periods and grid steps, so a change to this changes samples.
RELATIVE_PRECISION = 1e-4


def bisect_smallest(
    is_enough: Callable[[float], bool], start: float, limit: float = math.inf
) -> float:
    """Find the smallest x ≥ 0 that passes a test, to within RELATIVE_PRECISION above it.

    Args:
        is_enough: The test. If a value passes, all larger ones must pass too.
        start: A first guess, which is doubled until it passes.
        limit: The largest value to try.

    Returns:
        A value that passes, or `limit` if not even that does.
    """
    if is_enough(0):
        return 0

    low = 0.0
    high = min(start, limit)
    while not is_enough(high):
        if high == limit:
            return limit
        low = high
        high = min(2 * high, limit)

    while high - low > RELATIVE_PRECISION * high:
        middle = (low + high) / 2
        if is_enough(middle):
            high = middle
        else:
            low = middle
    return high

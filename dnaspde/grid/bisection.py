"""The least value that passes a test."""

import math
from collections.abc import Callable


def bisect_smallest(
    is_enough: Callable[[float], bool], start: float, limit: float = math.inf
) -> float:
    """The least x ≥ 0 that is enough, given that all larger ones are; `limit` if none below is."""
    if is_enough(0):
        return 0
    low, high = 0.0, min(start, limit)
    while not is_enough(high):
        if high == limit:
            return limit
        low, high = high, min(2 * high, limit)
    while high - low > 1e-4 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high

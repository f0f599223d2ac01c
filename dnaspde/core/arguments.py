"""Checks of what users pass in, and the warning for a result that misses its tolerance."""

import math
import sys
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class AccuracyWarning(UserWarning):
    """The field's covariance misses its tolerance, or is likely to."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dnaspde."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if check_finite(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, not {value}.")
    return float(value)


def check_non_negative(name: str, value: Any) -> float:
    if check_finite(name, value) < 0:
        raise ValueError(f"{name} must be 0 or more, not {value}.")
    return float(value)


def check_int(name: str, value: Any, least: int = 0, most: float = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, not {value}.")
    return int(value)


def check_tol(value: Any) -> float:
    if not check_finite("tol", value) >= 1e-12:
        raise ValueError(f"tol must be at least 1e-12, not {value}.")
    return float(value)


def check_bool(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_per_axis(name: str, value: Any, check: Callable[[str, Any], Any]) -> Any:
    """One checked number, or a tuple of two or three."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        return check(name, value)
    if not 1 <= len(value) <= 3:
        raise ValueError(f"{name} must have 1 to 3 entries, one for each axis, not {len(value)}.")
    return check(name, value[0]) if len(value) == 1 else tuple(check(name, x) for x in value)


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> Any:
    if isinstance(value, np.ndarray) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")
    return value


def check_finite_array(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must be an array of real numbers, not {value!r:.60}.")
    if getattr(value, "mask", None) is not None and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Leave them out.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}.")
    return array.astype(float, copy=False)

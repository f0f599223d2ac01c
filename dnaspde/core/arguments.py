"""Checks of what users pass in, and the warning for a result that misses its tolerance.

Each check returns the value in a standard form, or raises a ValueError that calls it `name`.
"""

import difflib
import functools
import inspect
import logging
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")
Call = TypeVar("Call", bound=Callable[..., Any])

FLOAT_BYTES = 8.0  # of a float64; itself a float, so that a product of huge counts cannot overflow
REAL_KINDS = "fiub"  # NumPy's codes for floats, signed and unsigned integers, and booleans
MAX_INT64 = 2**63 - 1
MIN_TOL = 1e-12  # below it, rounding errors would decide whether a tolerance is met
MAX_AXES = 3
MATRIX_ROUNDING = 1e-12  # that a correlation matrix may be off by
MIN_LIKENESS = 0.5  # of a word to one that it may be a misspelling of, as difflib measures it


class AccuracyWarning(UserWarning):
    """The field's covariance misses its tolerance, or is likely to.

    To make it an error, call `warnings.simplefilter("error", AccuracyWarning)`.
    """


def restore_warnings() -> None:
    """Undo FFCx 0.9's sending all warnings to `logging`, unless a handler there shows them."""
    handlers = [*logging.getLogger("py.warnings").handlers, *logging.root.handlers]
    is_unseen = all(isinstance(handler, logging.NullHandler) for handler in handlers)
    if is_unseen and getattr(warnings.showwarning, "__module__", None) == "logging":
        logging.captureWarnings(False)


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if "dnaspde.fenics" not in sys.modules:  # which does that as it loads
        restore_warnings()
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dnaspde."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word nearest a misspelt one, or else nothing."""
    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=MIN_LIKENESS)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def names_nearest_keyword(target: Call) -> Call:
    """Decorate a function or class, so that its error for an unknown keyword offers a known one."""
    function = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: object, **keywords: object) -> object:
        for name in keywords:
            if name not in known:
                raise TypeError(
                    f"{target.__name__}() got an unexpected keyword argument {name!r}."
                    f"{suggestion(name, known)}"
                )
        return function(*arguments, **keywords)

    if isinstance(target, type):
        target.__init__ = checked  # type: ignore[misc]
        return target
    return cast(Call, checked)


def check_finite(name: str, value: object) -> float:
    """Return a finite real number as a float. A bool does not count as a number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_positive(name: str, value: object) -> float:
    """Return a finite number above 0 as a float."""
    number = check_finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be above 0, not {value}.")
    return number


def check_non_negative(name: str, value: object) -> float:
    """Return a finite number that is 0 or more as a float."""
    number = check_finite(name, value)
    if number < 0:
        raise ValueError(f"{name} must be 0 or more, not {value}.")
    return number


def check_int(name: str, value: object, least: int = 0, most: float = MAX_INT64) -> int:
    """Return an integer from `least` to `most`, both included. Floats and bools are refused."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, not {value}.")
    return int(value)


def check_tol(value: object) -> float:
    """Return a tolerance for the covariance error as a float."""
    tol = check_finite("tol", value)
    if tol < MIN_TOL:
        raise ValueError(f"tol must be at least {MIN_TOL}, not {value}.")
    return tol


def check_bool(name: str, value: object) -> bool:
    """Return Python's or NumPy's True or False as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_per_axis(
    name: str, value: object, check: Callable[[str, object], T], max_axes: int = MAX_AXES
) -> T | tuple[T, ...]:
    """Check an argument that is one number, or a number for each axis.

    Args:
        name: The argument's name, for messages.
        value: A number, or a list, tuple or array of them.
        check: The check for each number, such as `check_positive`.
        max_axes: The most numbers that it may have.

    Returns:
        One checked number, even if it came in a list, or else a tuple of them.
    """
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return check(name, value)
    if not 1 <= len(value) <= max_axes:
        raise ValueError(
            f"{name} must have 1 to {max_axes} entries, one for each axis, not {len(value)}."
        )
    if len(value) == 1:
        return check(name, value[0])
    return tuple(check(name, entry) for entry in value)


def check_choice(name: str, value: object, choices: Sequence[T]) -> T:
    """Return a value that is one of the choices."""
    # `in` would compare an array entry by entry.
    if isinstance(value, np.ndarray) or value not in choices:
        names = list(map(str, choices))
        hint = suggestion(str(value), names)
        raise ValueError(f"{name} must be one of {', '.join(names)}, not {value!r}.{hint}")
    return cast(T, value)


def check_finite_array(name: str, value: object) -> Array:
    """Return finite real numbers as an array of floats, which may share the value's memory."""
    try:
        array = np.asarray(value)
    except ValueError:  # rows of unequal lengths
        array = None
    if array is None or array.dtype.kind not in REAL_KINDS:
        raise ValueError(f"{name} must be an array of real numbers, not {value!r:.60}.")
    # The first test saves loading numpy.ma for ordinary arrays.
    if getattr(value, "mask", None) is not None and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Leave them out.")
    if not np.isfinite(array).all():
        first = array[~np.isfinite(array)][0]
        raise ValueError(f"{name} must be finite, but holds {first}.")
    return array.astype(float, copy=False)


def check_covariance_matrix(name: str, value: object, size: int) -> Array:
    """Return a symmetric, positive semidefinite matrix whose diagonal is above 0."""
    matrix = check_finite_array(name, value)
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must have shape ({size}, {size}), with a row and a column for each "
            f"component, not {matrix.shape}."
        )
    if (matrix.diagonal() <= 0).any():
        raise ValueError(f"{name} must have variances above 0 on its diagonal.")
    deviations = np.sqrt(matrix.diagonal())
    correlations = matrix / np.outer(deviations, deviations)
    if np.abs(correlations - correlations.T).max() > MATRIX_ROUNDING:
        raise ValueError(f"{name} must be symmetric.")
    least = np.linalg.eigvalsh(correlations)[0]
    if least < -MATRIX_ROUNDING:
        raise ValueError(
            f"{name} must be positive semidefinite, but its correlations have the eigenvalue "
            f"{least:.3g}. No field has such components."
        )
    return (matrix + matrix.T) / 2

"""Fields that are a function of a Gaussian one, value by value."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
    REAL_KINDS,
    Array,
    check_finite,
    check_positive,
    names_nearest_keyword,
    warn,
)
from dnaspde.core.dofs import Values
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.sampler import Sampler
from dnaspde.fields.field import Field


class Transformed(Sampler[Values]):
    """The field function(u), as `transform` and `lognormal` return it.

    It has the `sample`, `samples` and `batches` of a field. A seed and an index give the function
    of the sample that they give for u. Drawing raises ValueError if the function's result has the
    wrong shape, or is not real and finite.

    Attributes:
        field: The field u.
        function: What is applied to the owned values of each sample.
    """

    def __init__(self, field: Sampler[Values], function: Callable[[Array], ArrayLike]) -> None:
        super().__init__(field.dofs)
        self.field = field
        self.function = function

    @property
    def batch(self) -> int:
        """The number of samples that are drawn at once."""
        return self.field.batch

    @property
    def space(self) -> Any:  # noqa: ANN401  (this folder must not import DOLFINx, even for a type)
        """The samples' `dolfinx.fem.FunctionSpace`. A field on a grid has none."""
        return self.field.space  # type: ignore[attr-defined]

    @property
    def parameters(self) -> tuple[float | Array, ...] | None:
        """The numbers that determine `function`, or None if it is the user's own."""
        function = self.function
        return (function.shift, function.scale) if isinstance(function, _Lognormal) else None

    def summary(self) -> dict[str, str]:
        lines = self.field.summary()
        name = getattr(self.function, "__name__", type(self.function).__name__.lower())
        earlier = lines.get("values", "u")
        return lines | {"values": f"{name.lstrip('_')}({earlier})"}

    def draw(self, seed: int, indices: range) -> Array:
        return self.apply_to_rows(self.field.draw(seed, indices))

    def _draw_one(self, seed: int, index: int) -> Array:
        # Only the Gaussian field is drawn ahead. The function may depend on what the caller does.
        return self.apply_to_rows(self.field._draw_one(seed, index)[np.newaxis])[0]

    def apply_to_rows(self, rows: Array) -> Array:
        """Transform samples of u in place. Collective."""
        # An overflow is reported as a value that is not finite, so NumPy need not warn of it.
        with collective_errors(self.comm), np.errstate(over="ignore"):
            for row in rows:
                row[:] = self._apply_function(row)
        return rows

    def _apply_function(self, row: Array) -> Array:
        values = np.asarray(self.function(row.reshape(self.dofs.shape)))
        if values.shape != self.dofs.shape or values.dtype.kind not in REAL_KINDS:
            raise ValueError("function must return a real number for each that it gets.")
        if not np.isfinite(values).all():
            raise ValueError("The transformed field has a value that is not finite.")
        return values.ravel()


def transform(
    field: Sampler[Values], function: Callable[[Array], ArrayLike]
) -> Transformed[Values]:
    """Apply a function to every value of a field's samples.

    A threshold is `lambda u: u > 0`. If u has mean 0 and variance 1, `scipy.special.ndtr` gives a
    field that is uniform on (0, 1). Collective.

    Args:
        field: The field u, which may be conditioned, or transformed already.
        function: Takes one sample as an array, and returns finite numbers or booleans in the same
            shape. The array has the grid's shape on a grid, and holds this rank's owned values on
            a mesh. The function must not communicate.

    Returns:
        A sampler of function(u), with `sample`, `samples` and `batches`.

    Raises:
        ValueError: `field` is not a field, or `function` is not callable.
    """
    if not isinstance(field, Sampler):
        raise ValueError(f"field must be a MeshField, GridField or PointField, not {field!r:.60}.")
    with collective_errors(field.comm):
        if not callable(function):
            raise ValueError(f"function must be callable, not {function!r:.60}.")
    return Transformed(field, function)


def log_moments(mean: float, std: float) -> tuple[float, float]:
    """Convert a log-normal variable's mean and standard deviation to those of its logarithm.

    The logarithm has the variance s² = log(1 + std²/mean²), and the mean log(mean) - s²/2.
    """
    std = check_positive("std", std)
    mean = check_positive("mean", mean)
    log_variance = math.log1p((std / mean) ** 2)
    return math.log(mean) - log_variance / 2, math.sqrt(log_variance)


@names_nearest_keyword
def lognormal(
    field: Field[Values],
    mean: float | None = None,
    std: float | None = None,
    *,
    log_mean: float | None = None,
    log_std: float | None = None,
) -> Transformed[Values]:
    """Make a log-normal field from a Gaussian one.

    The result is exp(log_mean + log_std (u - m)/σ), where m is the field's mean and σ its model's
    standard deviation.

    Give the `mean` and `std` of the result, or the statistics of its logarithm. With none of
    them it is exp(u). For a conditioned field, m, σ and the statistics are all the prior's.

    Collective: every rank passes the same numbers.

    Args:
        field: The Gaussian field u.
        mean: The mean of the result, above 0. It needs `std`.
        std: The standard deviation of the result, above 0. It needs `mean`.
        log_mean: The mean of the result's logarithm. By default it is m.
        log_std: The standard deviation of the result's logarithm, above 0. By default it is σ.

    Returns:
        A sampler with `sample`, `samples` and `batches`.

    Raises:
        ValueError: `field` is not a Gaussian field, only one of `mean` and `std` is given, they
            come with `log_mean` or `log_std`, or a number is invalid or differs between ranks.

    Warns:
        AccuracyWarning: The field is conditioned, and the statistics move its observed values. To
            honour measurements, give the Gaussian field the logarithm's mean and `sigma`, condition
            it on their logarithms, and pass no statistics here.
    """
    if not isinstance(field, Field):
        raise ValueError(f"field must be a MeshField, GridField or PointField, not {field!r:.60}.")
    function = lognormal_function(field, mean, std, log_mean, log_std)
    prior = field.prior
    is_conditioned = bool(field.observations) or bool(np.any(prior.centre != prior.mean))
    sigma, centre = (_in_sample_shape(each, field.dofs.shape) for each in (prior.sigma, prior.mean))
    stretch = function.scale - 1
    moves = np.abs(function.shift + stretch * centre) / sigma + np.abs(stretch)
    if field.comm.allreduce(is_conditioned and bool(np.any(moves > field.tol))):
        warn(
            "lognormal shifts and scales the observed values along with the field, so its samples "
            "do not pass through exp of them. If those are logarithms of measurements, give the "
            "field the logarithm's mean and sigma before conditioning, and call lognormal(field)."
        )
    return Transformed(field, function)


def lognormal_function(
    field: Field[Values],
    mean: float | None = None,
    std: float | None = None,
    log_mean: float | None = None,
    log_std: float | None = None,
) -> "_Lognormal":
    """Return what `lognormal` applies to each sample. Collective."""
    prior_mean = _in_sample_shape(field.prior.mean, field.dofs.shape)
    prior_sigma = _in_sample_shape(field.prior.sigma, field.dofs.shape)

    with collective_errors(field.comm):
        if mean is not None or std is not None:
            if mean is None or std is None or log_mean is not None or log_std is not None:
                raise ValueError("Give both mean and std, or log_mean and log_std.")
            log_mean, log_std = log_moments(mean, std)
        scale = 1.0 if log_std is None else check_positive("log_std", log_std) / prior_sigma
        new_mean = prior_mean if log_mean is None else check_finite("log_mean", log_mean)
        shift = new_mean - scale * prior_mean
    require_same_on_ranks(field.comm, log_mean=log_mean, log_std=log_std)
    return _Lognormal(shift, scale)


@dataclass
class _Lognormal:
    """A function that can be pickled."""

    shift: float | Array
    scale: float | Array

    def __call__(self, u: Array) -> Array:
        return np.exp(self.shift + self.scale * u)


def _in_sample_shape(values: float | Array, shape: tuple[int, ...]) -> Array:
    """Make a number, or flat owned values, broadcast against a sample of this shape."""
    if np.ndim(values) == 0:
        return np.asarray(values)
    return np.reshape(values, shape)

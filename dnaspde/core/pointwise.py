"""Fields that are a function of a Gaussian one, value by value."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array, check_finite, check_positive
from dnaspde.core.dofs import Values
from dnaspde.core.field import Field
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.sampler import Sampler


class Transformed(Sampler[Values]):
    """function(u), with the `sample`, `samples` and `batches` of a field.

    Attributes:
        field: the field u.
    """

    def __init__(self, field: Sampler, function: Callable[[Array], Array]) -> None:
        super().__init__(field.dofs)
        self.field, self.function = field, function

    @property
    def batch(self) -> int:
        return self.field.batch

    @property
    def space(self) -> Any:
        return self.field.space  # type: ignore[attr-defined]

    def draw(self, seed: int, indices: range) -> Array:
        rows = self.field.draw(seed, indices)
        with collective_errors(self.comm), np.errstate(over="ignore"):
            for row in rows:
                values = np.asarray(self.function(row.reshape(self.dofs.shape)))
                if values.shape != self.dofs.shape or values.dtype.kind not in "fiub":
                    raise ValueError("function must return a real number for each that it gets.")
                if not np.isfinite(values).all():
                    raise ValueError("The transformed field has a value that is not finite.")
                row[:] = values.ravel()
        return rows


def transform(field: Sampler, function: Callable[[Array], Array]) -> Transformed:
    """The field function(u), where `function` acts on each entry of an array.

    A threshold is `lambda u: u > 0`. If u has variance 1, `scipy.special.ndtr` gives a field
    that is uniform on (0, 1).
    """
    if not isinstance(field, Sampler):
        raise ValueError(f"field must be a MeshField or a GridField, not {field!r:.60}.")
    with collective_errors(field.comm):
        if not callable(function):
            raise ValueError(f"function must be callable, not {function!r:.60}.")
    return Transformed(field, function)


def log_moments(mean: float, std: float) -> tuple[float, float]:
    """The mean and standard deviation of the logarithm, for those of a log-normal variable."""
    variance = math.log1p((check_positive("std", std) / check_positive("mean", mean)) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def lognormal(
    field: Field,
    mean: float | None = None,
    std: float | None = None,
    *,
    log_mean: float | None = None,
    log_std: float | None = None,
) -> Transformed:
    """exp(log_mean + log_std · (u - m)/σ), where m and σ are the field's mean and sigma.

    Give the `mean` and `std` of the result, or those of its logarithm. They take the place of m and
    σ, so with neither it is exp(u). For a conditioned field they are the prior's.
    """
    if not isinstance(field, Field):
        raise ValueError(f"field must be a MeshField or a GridField, not {field!r:.60}.")
    centre, sigma = (
        np.reshape(each, field.dofs.shape if np.ndim(each) else ()) for each in field.prior
    )
    with collective_errors(field.comm):
        if (mean, std) != (None, None):
            if mean is None or std is None or (log_mean, log_std) != (None, None):
                raise ValueError("Give both mean and std, or log_mean and log_std.")
            log_mean, log_std = log_moments(mean, std)
        scale = 1.0 if log_std is None else check_positive("log_std", log_std) / sigma
        shift = (
            centre if log_mean is None else check_finite("log_mean", log_mean)
        ) - scale * centre
    require_same_on_ranks(field.comm, log_mean=log_mean, log_std=log_std)
    return Transformed(field, lambda u: np.exp(shift + scale * u))

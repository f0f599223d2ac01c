"""`transform` and `lognormal`: functions of a Gaussian field, value by value."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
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
from dnaspde.fields.marginals import Rising, WithMarginal, standardisation
from dnaspde.fields.transformed import Transformed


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
) -> WithMarginal[Values]:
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
        A sampler that has all that `with_marginal` gives.

    Raises:
        ValueError: `field` is not a Gaussian field, only one of `mean` and `std` is given, they
            come with `log_mean` or `log_std`, or a number is invalid or differs between ranks.

    Warns:
        AccuracyWarning: The field is conditioned, and the statistics move its observed values. To
            honour measurements, condition the result instead.
    """
    centre, sigma = standardisation(field)
    function = lognormal_function(field, mean, std, log_mean, log_std)
    prior = field.prior
    is_conditioned = bool(field.observations) or bool(np.any(prior.centre != prior.mean))
    stretch = function.scale - 1
    moves = np.abs(function.shift + stretch * centre) / sigma + np.abs(stretch)
    if field.comm.allreduce(is_conditioned and bool(np.any(moves > field.tol))):
        warn(
            "lognormal shifts and scales the observed values along with the field, so its samples "
            "do not pass through exp of them. To honour measurements, call lognormal first, and "
            "condition its result on them."
        )
    return WithMarginal(field, function)


def lognormal_function(
    field: Field[Values],
    mean: float | None = None,
    std: float | None = None,
    log_mean: float | None = None,
    log_std: float | None = None,
) -> "_Lognormal":
    """Return what `lognormal` applies to each sample. Collective."""
    prior_mean, prior_sigma = standardisation(field)
    with collective_errors(field.comm):
        if mean is not None or std is not None:
            if mean is None or std is None or log_mean is not None or log_std is not None:
                raise ValueError("Give both mean and std, or log_mean and log_std.")
            log_mean, log_std = log_moments(mean, std)
        scale = 1.0 if log_std is None else check_positive("log_std", log_std) / prior_sigma
        new_mean = prior_mean if log_mean is None else check_finite("log_mean", log_mean)
        shift = new_mean - scale * prior_mean
    require_same_on_ranks(field.comm, log_mean=log_mean, log_std=log_std)
    return _Lognormal(shift, scale, log_mean, log_std)


@dataclass
class _Lognormal(Rising):
    """exp(shift + scale u). The logarithm has the field's own mean or σ, unless one is given."""

    shift: float | Array
    scale: float | Array
    log_mean: float | None = None
    log_std: float | None = None

    @property
    def parameters(self) -> tuple[float | Array, ...]:
        return self.shift, self.scale

    def __call__(self, u: Array) -> Array:
        return np.exp(self.shift + self.scale * u)

    def inverse(self, values: Array, mean: Array, sigma: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            logarithms = np.log(np.maximum(values, 0))
        offsets = logarithms - (mean if self.log_mean is None else self.log_mean)
        u = mean + offsets * (sigma / self.log_std if self.log_std else 1)
        return u, u

    def has_density(self) -> bool:
        return True

    def moments(self, means: Array, deviations: Array, order: int) -> Array:
        variances = (self.scale * deviations) ** 2
        mean = self(means) * np.exp(variances / 2)
        return np.asarray(mean if order == 1 else mean**2 * np.expm1(variances))

"""Fields whose values have a distribution of their own: a rising function of a Gaussian field."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array, check_finite
from dnaspde.core.dofs import Values
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.fields.bounds import check_bounds
from dnaspde.fields.field import Field
from dnaspde.fields.kriging.observations import Data, check_data, unvalued_data
from dnaspde.fields.kriging.placement import prior_at
from dnaspde.fields.transformed import Transformed
from dnaspde.models.marginal import Marginal, check_marginal


class Rising(ABC):
    """A rising function of a Gaussian field's values, which takes arrays in a sample's shape."""

    @property
    def parameters(self) -> tuple[float | Array, ...] | None:
        """The numbers that determine it, or None if they are not known."""
        return None

    @abstractmethod
    def __call__(self, u: Array) -> Array: ...

    @abstractmethod
    def inverse(self, values: Array, mean: Array, sigma: Array) -> tuple[Array, Array]:
        """Return the least u that gives each value or more, and the greatest that gives no more.

        `mean` and `sigma` are the field's before conditioning, where the values lie.
        """

    @abstractmethod
    def has_density(self) -> bool:
        """Whether the result takes all values within its range."""

    @abstractmethod
    def moments(self, means: Array, deviations: Array, order: int) -> Array:
        """Return the result's mean, or with `order` 2 its variance, where u has these."""


class WithMarginal(Transformed[Values]):
    """A rising function of a Gaussian field, as `with_marginal` and `lognormal` return it.

    Besides drawing samples it can be conditioned, and knows each value's distribution. All its
    calls are collective.
    """

    field: Field[Values]
    function: Rising

    @property
    def parameters(self) -> tuple[float | Array, ...] | None:
        return self.function.parameters

    @property
    def noise_size(self) -> int:
        """As for the Gaussian field."""
        return self.field.noise_size

    def noise(self, seed: int, index: int = 0) -> Array:
        """Return the normals z behind a sample, which is `from_noise(z)`."""
        return self.field.noise(seed, index)

    def from_noise(self, z: ArrayLike, *, out: Values | None = None) -> Array | Values:
        """Compute the sample that has these normals. Unlike a Gaussian field's, it has the mean.

        The arguments and the result are as for `Field.from_noise`.
        """
        with collective_errors(self.comm):
            self.dofs.check_out(out)
        row = np.ravel(self.field.from_noise(z)) + self._gaussian_mean().ravel()
        (values,) = self.apply_to_rows(row[np.newaxis])
        return values.reshape(self.dofs.shape) if out is None else self.dofs.wrap(values, out)

    def mean(self) -> Values:
        """Return each value's mean. It takes the Gaussian field's `variance`, and warns as that."""
        return self._moments(1)

    def variance(self) -> Values:
        """Return each value's variance. It takes the Gaussian field's, and warns as that does."""
        return self._moments(2)

    def quantile(self, share: float) -> Values:
        """Return for each value the one that it stays below with this probability, such as 0.95."""
        with collective_errors(self.comm):
            if not 0 < check_finite("share", share) < 1:
                raise ValueError(f"share must lie between 0 and 1, not {share}.")
        require_same_on_ranks(self.comm, share=share)
        row = self._gaussian_mean() + scipy.special.ndtri(share) * self._gaussian_deviation()
        return self.dofs.wrap(self.apply_to_rows(row.reshape(1, -1))[0])

    def condition(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike = 0.0,
        *,
        component: int | None = None,
        outside: str = "refuse",
        between_nodes: str = "model",
        **options: Any,  # noqa: ANN401  (those of `Field.condition`)
    ) -> Self:
        """Condition on measurements in the result's own unit.

        The arguments are those of `Field.condition`. But for `values`, they refer to the Gaussian
        field: so `noise` is that of the logarithm, if the result is exp(u).

        Raises:
            ValueError: As for `Field.condition`; or the distribution cannot give a value, or gives
                it for a whole range of u.
        """
        data = check_data(self.dofs, points, values, noise, component)
        gaussian, greatest = self._bounds(data, data.values, data.values, outside)
        for first in np.flatnonzero(gaussian < greatest)[:1]:
            raise ValueError(
                f"The value {data.values[first]:g}, at {data.describe(first)}, stands for a whole "
                "range of the Gaussian field. Use condition_between(points, values, values)."
            )
        options |= {"component": component, "outside": outside, "between_nodes": between_nodes}
        field = self.field.condition(points, gaussian.reshape(np.shape(values)), noise, **options)
        return type(self)(field, self.function)

    def condition_between(
        self,
        points: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        noise: ArrayLike = 0.0,
        *,
        component: int | None = None,
        outside: str = "refuse",
        **options: Any,  # noqa: ANN401  (those of `Field.condition`)
    ) -> Transformed[Values]:
        """Do as `Field.condition_between`, with bounds in the result's own unit.

        Equal bounds also serve for a value that a whole range of u gives, such as a facies.
        """
        data, shape = unvalued_data(self.dofs, points, component)
        bounds = self._bounds(data, *check_bounds(self.dofs, lower, upper, shape), outside)
        low, high = (each.reshape(shape) for each in bounds)
        options |= {"component": component, "outside": outside}
        return Transformed(
            self.field.condition_between(points, low, high, noise, **options), self.function
        )

    def _bounds(self, data: Data, lower: Array, upper: Array, outside: str) -> tuple[Array, Array]:
        """Those of u, from the result's."""
        standard = prior_at(self.field.prior, data, outside)
        low, high = (
            self.function.inverse(lower, *standard)[0],
            self.function.inverse(upper, *standard)[1],
        )
        is_possible = (low < high) | (np.isfinite(low) & self.function.has_density())
        for first in np.flatnonzero(~is_possible)[:1]:
            span = dict.fromkeys(f"{each[first]:g}" for each in (lower, upper))
            raise ValueError(
                f"{' to '.join(span)}, at {data.describe(first)}, is nothing that the field's "
                "distribution gives."
            )
        return low, high

    def _gaussian_mean(self) -> Array:
        return self.dofs.unwrap("mean", self.field.mean()).reshape(self.dofs.shape)

    def _gaussian_deviation(self) -> Array:
        return np.sqrt(self.dofs.unwrap("variance", self.field.variance())).reshape(self.dofs.shape)

    def _moments(self, order: int) -> Values:
        gaussian = self._gaussian_mean(), self._gaussian_deviation()
        with collective_errors(self.comm), np.errstate(over="ignore", invalid="ignore"):
            moments = self.function.moments(*gaussian, order)
            if not np.isfinite(moments).all():
                raise ValueError("The transformed field has a moment that is not finite.")
        return self.dofs.wrap(moments.ravel())


@dataclass
class _Quantiles(Rising):
    """F⁻¹(Φ((u - mean)/σ))."""

    marginal: Marginal
    mean: Array
    sigma: Array

    @property
    def __name__(self) -> str:
        return str(self.marginal)

    def __call__(self, u: Array) -> Array:
        return self.marginal.values((u - self.mean) / self.sigma)

    def inverse(self, values: Array, mean: Array, sigma: Array) -> tuple[Array, Array]:
        least, greatest = self.marginal.scores(values)
        return mean + sigma * least, mean + sigma * greatest

    def has_density(self) -> bool:
        return not self.marginal.is_discrete

    def moments(self, means: Array, deviations: Array, order: int) -> Array:
        self.marginal.require_moments(order)
        self.marginal.warn_of_lost_tail(order)
        scores = ((means - self.mean) / self.sigma).ravel(), (deviations / self.sigma).ravel()
        return self.marginal.moments(*scores)[order - 1]


def standardisation(field: object) -> tuple[Array, Array]:
    """Return a Gaussian field's mean and σ before conditioning, to broadcast against a sample."""
    if not isinstance(field, Field):
        raise ValueError(f"field must be a MeshField, GridField or PointField, not {field!r:.60}.")
    mean, sigma = (
        np.reshape(each, field.dofs.shape if np.ndim(each) else ())
        for each in (field.prior.mean, field.prior.sigma)
    )
    return mean, sigma


def with_marginal(field: Field[Values], distribution: object) -> WithMarginal[Values]:
    """Give a Gaussian field's values any distribution.

    The result is F⁻¹(Φ((u - m)/σ)), where m is the field's mean and σ its model's standard
    deviation, both before any conditioning. Its correlation is lower than the model's;
    `Model.for_marginal` makes up for that. Collective.

    Args:
        field: The Gaussian field u.
        distribution: One of SciPy's, continuous or discrete, such as `scipy.stats.weibull_min(8)`.
            Or an array of values, for their own histogram: the result is interpolated between
            them, and never leaves their range. For codes, use `scipy.stats.rv_discrete`.

    Returns:
        A sampler that also has `condition`, `mean`, `variance`, `quantile` and `from_noise`.

    Raises:
        ValueError: An argument is invalid, or differs between ranks.
    """
    mean, sigma = standardisation(field)
    with collective_errors(field.comm):
        marginal = check_marginal(distribution)
    quartiles = marginal.values(np.array([-0.7, 0, 0.7]))
    require_same_on_ranks(field.comm, distribution=(str(marginal), *quartiles.astype(np.float32)))
    return WithMarginal(field, _Quantiles(marginal, mean, sigma))

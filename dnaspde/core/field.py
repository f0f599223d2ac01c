"""Everything that can be done with a Gaussian field, written once over its linear map."""

import copy
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np

from dnaspde.core.arguments import Array, check_bool, check_finite, check_finite_array, check_int
from dnaspde.core.conditioning import Observations
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.parallel.collectives import collective_errors, global_min, require_same_on_ranks
from dnaspde.core.sampler import Sampler
from dnaspde.core.variance import variance_of

Step = Callable[[LinearOperator], LinearOperator]


class Field(Sampler[Values]):
    """A Gaussian random field u = mean + H z. Arrays hold this rank's owned entries.

    Attributes:
        map: H. It is `source` passed through `steps`.
        prior: the model's mean and σ, before any conditioning: numbers, or one for each value.
    """

    def __init__(self, dofs: Dofs, source: LinearOperator, mean: Any, sigma: Any) -> None:
        super().__init__(dofs)
        self.source = self.operator = source
        self.steps: tuple[Step, ...] = ()
        self._mean: Any = self._as_mean(mean)
        self.prior = self._mean, sigma

    @property
    def batch(self) -> int:
        return self.operator.batch

    @property
    def noise_size(self) -> int:
        """How many of the independent normals z this rank owns."""
        return self.operator.noise_size

    def draw(self, seed: int, indices: range) -> Array:
        rows = self.operator.draw(seed, indices)
        if np.any(self._mean):
            rows += self._mean
        return rows

    def noise(self, seed: int, index: int = 0) -> Array:
        """The z of that sample: it is mean() + from_noise(z)."""
        with collective_errors(self.comm):
            seed, index = check_int("seed", seed, most=np.inf), check_int("index", index)
        require_same_on_ranks(self.comm, seed=seed, index=index)
        return next(self.operator.noise(seed, range(index, index + 1)))

    def from_noise(self, z: Any, *, out: Any = None) -> Any:
        """H z, without the mean: an array, or `out` if that is given."""
        with collective_errors(self.comm):
            self.dofs.check_out(out)
            z = check_finite_array("z", z)
            if z.shape != (self.noise_size,):
                raise ValueError(f"z must have shape ({self.noise_size},), not {z.shape}.")
        return self._result(self.operator.forward(z[np.newaxis]), out)

    def adjoint(self, r: Any) -> Array:
        """Hᵀ r."""
        return self.operator.transpose(self._row(r))[0]

    def apply_covariance(self, r: Any, *, out: Any = None) -> Any:
        """H Hᵀ r: an array, or `out` if that is given."""
        return self._result(self.operator.covariance(self._row(r, out)), out)

    def mean(self) -> Any:
        """The mean of every value; after `condition`, the kriging mean."""
        return self.dofs.wrap(np.full(self.operator.size, self._mean))

    def covariance(self, point: Any) -> Any:
        """The exact covariance of every value with the one nearest `point`: a column of H Hᵀ.

        In a vector space each component holds its covariance with the same component there.
        """
        with collective_errors(self.comm):
            point = self.dofs.as_points("point", point, 1)
        require_same_on_ranks(self.comm, point=point.tolist())
        unit = np.zeros((self.operator.size // self.dofs.components, self.dofs.components))
        if (index := self.dofs.nearest(point)) is not None:
            unit[index] = 1.0
        return self.dofs.wrap(self.operator.covariance(unit.reshape(1, -1))[0])

    def variance(self, *, samples: int | None = None, return_error: bool = False) -> Any:
        """The variance of every value: exact where that is affordable, else an estimate.

        Args:
            samples: estimate it from this many samples; 0 insists on the exact values.
            return_error: return the pair (variance, standard error); the latter is 0 if exact.
                Without it, an estimate that was not asked for comes with an AccuracyWarning.
        """
        with collective_errors(self.comm):
            samples = None if samples is None else check_int("samples", samples)
            check_bool("return_error", return_error)
        require_same_on_ranks(self.comm, samples=samples)
        quiet = return_error or samples is not None
        values, error = variance_of(self.operator, self.comm, samples, np.inf if quiet else 0)
        if return_error:
            return self.dofs.wrap(values), self.dofs.wrap(error * values)
        return self.dofs.wrap(values)

    def condition(self, points: Any, values: Any, noise: Any = 0.0) -> Self:
        """The field, given that it has these values at these points.

        `noise` is the standard deviation of the observations' errors: one for all, or one each.
        Every rank passes all the observations.
        """
        mean = np.full(self.operator.size, self._mean)
        sigma = global_min(self.comm, np.ravel(self.prior[1]))
        observations = Observations(self.dofs, self.operator, mean, sigma, points, values, noise)
        field = self.with_source(self.source, observations.condition)
        field._mean = observations.mean
        return field

    def with_source(self, source: LinearOperator, *more: Step) -> Self:
        """A copy that passes another source through the same steps, and then through more."""
        field = copy.copy(self)
        field._forget()
        field.source = field.operator = source
        field.steps = ()
        for step in (*self.steps, *more):
            field._add(step)
        return field

    def _add(self, step: Step) -> None:
        self.steps, self.operator = (*self.steps, step), step(self.operator)

    def _pass_through(self, transfer: Any) -> None:
        self._add(lambda inner: Composed(transfer, inner))

    def _as_mean(self, mean: Any) -> Any:
        with collective_errors(self.comm):
            if isinstance(mean, Real):
                return check_finite("mean", mean)
            return self.dofs.unwrap("mean", mean).copy()

    def _row(self, r: Any, out: Any = None) -> Array:
        with collective_errors(self.comm):
            self.dofs.check_out(out)
            return self.dofs.unwrap("r", r)[np.newaxis]

    def _result(self, rows: Array, out: Any) -> Any:
        return rows.reshape(self.dofs.shape) if out is None else self.dofs.wrap(rows[0], out)

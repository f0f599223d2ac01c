"""Everything that can be done with a Gaussian field, written once over its linear map."""

import copy
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np

from dnaspde.core.arguments import Array, finite, finite_array, flag, whole
from dnaspde.core.conditioning import Observations
from dnaspde.core.dofs import Nodes
from dnaspde.core.operators.base import Composed, LinearMap
from dnaspde.core.parallel.collectives import agree, lowest, together
from dnaspde.core.sampler import Sampler
from dnaspde.core.variance import variance_of

Step = Callable[[LinearMap], LinearMap]


class Field(Sampler):
    """A Gaussian random field u = mean + H z. Arrays hold this rank's owned entries.

    Attributes:
        map: H. It is `source` passed through `steps`.
        prior: the model's mean and σ, before any conditioning: numbers, or one for each value.
    """

    def __init__(self, nodes: Nodes, source: LinearMap, mean: Any, sigma: Any) -> None:
        super().__init__(nodes)
        self.source = self.map = source
        self.steps: tuple[Step, ...] = ()
        self._mean: Any = self._as_mean(mean)
        self.prior = self._mean, sigma

    @property
    def batch(self) -> int:
        return self.map.batch

    @property
    def noise_size(self) -> int:
        """How many of the independent normals z this rank owns."""
        return self.map.noise_size

    def draw(self, seed: int, indices: range) -> Array:
        rows = self.map.draw(seed, indices)
        if np.any(self._mean):
            rows += self._mean
        return rows

    def noise(self, seed: int, index: int = 0) -> Array:
        """The z of that sample: it is mean() + from_noise(z)."""
        with together(self.comm):
            seed, index = whole("seed", seed, most=np.inf), whole("index", index)
        agree(self.comm, seed=seed, index=index)
        return next(self.map.noise(seed, range(index, index + 1)))

    def from_noise(self, z: Any, *, out: Any = None) -> Any:
        """H z, without the mean: an array, or `out` if that is given."""
        with together(self.comm):
            self.nodes.check_out(out)
            z = finite_array("z", z)
            if z.shape != (self.noise_size,):
                raise ValueError(f"z must have shape ({self.noise_size},), not {z.shape}.")
        return self._result(self.map.forward(z[np.newaxis]), out)

    def adjoint(self, r: Any) -> Array:
        """Hᵀ r."""
        return self.map.transpose(self._row(r))[0]

    def apply_covariance(self, r: Any, *, out: Any = None) -> Any:
        """H Hᵀ r: an array, or `out` if that is given."""
        return self._result(self.map.covariance(self._row(r, out)), out)

    def mean(self) -> Any:
        """The mean of every value; after `condition`, the kriging mean."""
        return self.nodes.wrap(np.full(self.map.size, self._mean))

    def covariance(self, point: Any) -> Any:
        """The exact covariance of every value with the one nearest `point`: a column of H Hᵀ.

        In a vector space each component holds its covariance with the same component there.
        """
        with together(self.comm):
            point = self.nodes.as_points("point", point, 1)
        agree(self.comm, point=point.tolist())
        unit = np.zeros((self.map.size // self.nodes.components, self.nodes.components))
        if (index := self.nodes.nearest(point)) is not None:
            unit[index] = 1.0
        return self.nodes.wrap(self.map.covariance(unit.reshape(1, -1))[0])

    def variance(self, *, samples: int | None = None, return_error: bool = False) -> Any:
        """The variance of every value: exact where that is affordable, else an estimate.

        Args:
            samples: estimate it from this many samples; 0 insists on the exact values.
            return_error: return the pair (variance, standard error); the latter is 0 if exact.
                Without it, an estimate that was not asked for comes with an AccuracyWarning.
        """
        with together(self.comm):
            samples = None if samples is None else whole("samples", samples)
            flag("return_error", return_error)
        agree(self.comm, samples=samples)
        quiet = return_error or samples is not None
        values, error = variance_of(self.map, self.comm, samples, np.inf if quiet else 0)
        if return_error:
            return self.nodes.wrap(values), self.nodes.wrap(error * values)
        return self.nodes.wrap(values)

    def condition(self, points: Any, values: Any, noise: Any = 0.0) -> Self:
        """The field, given that it has these values at these points.

        `noise` is the standard deviation of the observations' errors: one for all, or one each.
        Every rank passes all the observations.
        """
        mean = np.full(self.map.size, self._mean)
        sigma = lowest(self.comm, np.ravel(self.prior[1]))
        observations = Observations(self.nodes, self.map, mean, sigma, points, values, noise)
        field = self.driven_by(self.source, observations.condition)
        field._mean = observations.mean
        return field

    def driven_by(self, source: LinearMap, *more: Step) -> Self:
        """A copy that passes another source through the same steps, and then through more."""
        field = copy.copy(self)
        field._forget()
        field.source = field.map = source
        field.steps = ()
        for step in (*self.steps, *more):
            field._add(step)
        return field

    def _add(self, step: Step) -> None:
        self.steps, self.map = (*self.steps, step), step(self.map)

    def _pass_through(self, transfer: Any) -> None:
        self._add(lambda inner: Composed(transfer, inner))

    def _as_mean(self, mean: Any) -> Any:
        with together(self.comm):
            if isinstance(mean, Real):
                return finite("mean", mean)
            return self.nodes.unwrap("mean", mean).copy()

    def _row(self, r: Any, out: Any = None) -> Array:
        with together(self.comm):
            self.nodes.check_out(out)
            return self.nodes.unwrap("r", r)[np.newaxis]

    def _result(self, rows: Array, out: Any) -> Any:
        return rows.reshape(self.nodes.shape) if out is None else self.nodes.wrap(rows[0], out)

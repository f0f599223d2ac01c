"""Everything that can be done with a Gaussian field, written once over its linear operator."""

import copy
from collections.abc import Callable
from numbers import Real
from typing import Literal, NamedTuple, Protocol, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array, check_bool, check_finite, check_finite_array, check_int
from dnaspde.core.conditioning import Observations
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.core.parallel.collectives import collective_errors, global_min, require_same_on_ranks
from dnaspde.core.sampler import Sampler
from dnaspde.core.variance import variance_of

# Builds one operator on another: it interpolates, scales, adds components or conditions.
Step = Callable[[LinearOperator], LinearOperator]


class PetscVector(Protocol):
    """What is used of a `PETSc.Vec`, which this folder must not import."""

    @property
    def array_r(self) -> Array: ...


class Prior(NamedTuple):
    """A field's mean and σ before any conditioning: numbers, or one for each owned value."""

    mean: float | Array
    sigma: float | Array


class Field(Sampler[Values]):
    """A Gaussian random field u = mean + H z, where z holds independent standard normals.

    Its covariance matrix is H Hᵀ. `Values` is a DOLFINx Function on a mesh, and an array in the
    grid's shape on a grid. Under MPI a plain array holds the entries that this rank owns, without
    ghosts. On a mesh, any call that applies H raises RuntimeError if a linear solve fails.

    Attributes:
        operator: H. It is `source` passed through `steps`.
        source: The operator that the sampling method starts from, such as an FFT or a solve.
        steps: What is done to the source's result, in order.
        prior: The mean and σ before any conditioning.
    """

    def __init__(
        self,
        dofs: Dofs[Values],
        source: LinearOperator,
        mean: ArrayLike | Values,
        sigma: float | Array,
    ) -> None:
        """Make a field without steps. Collective.

        Args:
            dofs: Where the values lie.
            source: H, until steps are added.
            mean: A number, or one for each owned value.
            sigma: The model's standard deviation: a number, or one for each owned value. It is
                only recorded, and does not scale H.
        """
        super().__init__(dofs)
        self.source = source
        self.operator = source
        self.steps: tuple[Step, ...] = ()
        self._mean = self._check_mean(mean)
        self.prior = Prior(self._mean, sigma)

    @property
    def map(self) -> LinearOperator:
        """H: another name for `operator`, which cannot be assigned to."""
        return self.operator

    @property
    def batch(self) -> int:
        """The number of samples that are drawn at once."""
        return self.operator.batch

    @property
    def noise_size(self) -> int:
        """The number of entries of z that this rank owns."""
        return self.operator.noise_size

    def draw(self, seed: int, indices: range) -> Array:
        rows = self.operator.draw(seed, indices)
        if np.any(self._mean):
            rows += self._mean
        return rows

    def noise(self, seed: int, index: int = 0) -> Array:
        """Return the normals z behind a sample, which is the mean plus `from_noise(z)`.

        Collective: every rank passes the same seed and index.

        Args:
            seed: An integer, 0 or more.
            index: The sample's place in the seed's sequence, from 0.

        Returns:
            This rank's entries of z, shape (noise_size,).

        Raises:
            ValueError: The seed or the index is invalid, or differs between ranks.
        """
        with collective_errors(self.comm):
            seed = check_int("seed", seed, most=np.inf)
            index = check_int("index", index)
        require_same_on_ranks(self.comm, seed=seed, index=index)
        return next(self.operator.noise(seed, range(index, index + 1)))

    @overload
    def from_noise(self, z: ArrayLike, *, out: None = None) -> Array: ...

    @overload
    def from_noise(self, z: ArrayLike, *, out: Values) -> Values: ...

    def from_noise(self, z: ArrayLike, *, out: Values | None = None) -> Array | Values:
        """Compute H z. The mean is not added.

        Collective: each rank passes its own entries of z.

        Args:
            z: Shape (noise_size,). Independent standard normals give the field's covariance.
            out: Where to write the result: a Function in the field's space, or an array of floats
                in the grid's shape.

        Returns:
            `out` if that is given. Otherwise an array, also on a mesh: of the owned values there,
            and in the grid's shape on a grid.

        Raises:
            ValueError: `z` has the wrong shape or is not finite, or `out` does not fit the field.
        """
        with collective_errors(self.comm):
            self.dofs.check_out(out)
            z = check_finite_array("z", z)
            if z.shape != (self.noise_size,):
                raise ValueError(f"z must have shape ({self.noise_size},), not {z.shape}.")
        return self._array_or_out(self.operator.forward(z[np.newaxis]), out)

    def adjoint(self, r: ArrayLike | Values | PetscVector) -> Array:
        """Compute Hᵀ r, which turns a gradient with respect to u into one with respect to z.

        Collective: each rank passes its own entries of r.

        Args:
            r: An array of the owned values, flat or in the grid's shape. On a mesh it may also be
                a Function in the field's space, or a PETSc vector. No mass matrix is applied.

        Returns:
            This rank's entries of Hᵀ r, shape (noise_size,).

        Raises:
            ValueError: `r` does not fit the field, or is not finite.
        """
        return self.operator.transpose(self._as_row(r))[0]

    @overload
    def apply_covariance(
        self, r: ArrayLike | Values | PetscVector, *, out: None = None
    ) -> Array: ...

    @overload
    def apply_covariance(self, r: ArrayLike | Values | PetscVector, *, out: Values) -> Values: ...

    def apply_covariance(
        self, r: ArrayLike | Values | PetscVector, *, out: Values | None = None
    ) -> Array | Values:
        """Compute H Hᵀ r, the product of the covariance matrix with a vector.

        Collective: each rank passes its own entries of r.

        Args:
            r: An array of the owned values, flat or in the grid's shape. On a mesh it may also be
                a Function in the field's space, or a PETSc vector. No mass matrix is applied.
            out: Where to write the result: a Function in the field's space, or an array of floats
                in the grid's shape.

        Returns:
            `out` if that is given. Otherwise an array, also on a mesh: of the owned values there,
            and in the grid's shape on a grid.

        Raises:
            ValueError: `r` or `out` does not fit the field, or `r` is not finite.
        """
        row = self._as_row(r, out)
        return self._array_or_out(self.operator.covariance(row), out)

    def mean(self) -> Values:
        """Return the mean of every value; after `condition`, the kriging mean. Collective.

        Returns:
            A new Function on a mesh, or a new array on a grid.
        """
        return self.dofs.wrap(self._mean_array())

    def covariance(self, point: ArrayLike) -> Values:
        """Compute the exact covariance of every value with the one nearest a point.

        This is a column of H Hᵀ, so it is the sampler's covariance, which approximates the
        model's. Collective: every rank passes the same point.

        Args:
            point: Coordinates, shape (gdim,), which may be padded to three with zeros. The point
                need not be a dof, nor lie in the domain.

        Returns:
            A new Function on a mesh, or a new array on a grid. In a vector space, each component
            holds its covariance with the same component at the point.

        Raises:
            ValueError: The point has the wrong shape, is not finite, or differs between ranks.
        """
        with collective_errors(self.comm):
            point = self.dofs.as_points("point", point, 1)
        require_same_on_ranks(self.comm, point=point.tolist())
        components = self.dofs.components
        unit_vector = np.zeros((self.operator.size // components, components))
        nearest = self.dofs.nearest(point)
        if nearest is not None:  # this rank owns it
            unit_vector[nearest] = 1.0
        column = self.operator.covariance(unit_vector.reshape(1, -1))[0]
        return self.dofs.wrap(column)

    @overload
    def variance(
        self, *, samples: int | None = None, return_error: Literal[False] = False
    ) -> Values: ...

    @overload
    def variance(
        self, *, samples: int | None = None, return_error: Literal[True]
    ) -> tuple[Values, Values]: ...

    @overload
    def variance(
        self, *, samples: int | None = None, return_error: bool
    ) -> Values | tuple[Values, Values]: ...

    def variance(
        self, *, samples: int | None = None, return_error: bool = False
    ) -> Values | tuple[Values, Values]:
        """Compute the variance of every value; after `condition`, the kriging variance.

        By default it is exact if it is known or takes under about half a minute. Otherwise it is
        estimated from samples with a fixed seed; an unconditioned "vecchia" field gives the
        model's, with the error that its probes found.

        Collective: every rank passes the same arguments.

        Args:
            samples: Estimate it from this many samples. 0 insists on the exact values, which can
                cost as much as one sample for each value.
            return_error: Whether to return the standard error too.

        Returns:
            The variance, as a new Function on a mesh or a new array on a grid. With
            `return_error`, the pair of it and its standard error, which is 0 if it is exact.

        Raises:
            ValueError: An argument is invalid, or `samples` differs between ranks.

        Warns:
            AccuracyWarning: The result is an estimate, and neither argument was given.
        """
        with collective_errors(self.comm):
            if samples is not None:
                samples = check_int("samples", samples)
            check_bool("return_error", return_error)
        require_same_on_ranks(self.comm, samples=samples)
        expects_estimate = return_error or samples is not None
        tol = np.inf if expects_estimate else 0
        values, relative_error = variance_of(self.operator, self.comm, samples, tol)
        if return_error:
            return self.dofs.wrap(values), self.dofs.wrap(relative_error * values)
        return self.dofs.wrap(values)

    def condition(self, points: ArrayLike, values: ArrayLike, noise: ArrayLike = 0.0) -> Self:
        """Condition the field on point observations (simple kriging, by Matheron's rule).

        The kriging uses the sampler's own covariance H Hᵀ, and keeps one vector for each observed
        value. Collective: every rank passes all observations.

        Args:
            points: Locations, shape (m, gdim). Between dofs the field is interpolated.
            values: Observed values, shape (m,), or (m, components) for a vector field.
            noise: The standard deviation of the observations' independent errors: a number, or an
                array in the shape of `values`. 0 makes an observation exact.

        Returns:
            A new field, whose `mean()` and `variance()` are the kriging ones. This one is not
            changed.

        Raises:
            ValueError: A point lies outside the domain, exact observations contradict each other,
                an argument is invalid or differs between ranks, or the vectors would not fit in
                memory.

        Warns:
            AccuracyWarning: An observation is over 20 standard deviations from what the model and
                the observations before it predict.
        """
        mean = self._mean_array()
        min_sigma = float(global_min(self.comm, np.ravel(self.prior.sigma)))
        observations = Observations(
            self.dofs, self.operator, mean, min_sigma, points, values, noise
        )
        field = self.with_source(self.source, observations.condition)
        field._mean = observations.mean
        return field

    def with_source(self, source: LinearOperator, *more: Step) -> Self:
        """Return a copy that passes another source through the same steps, and then `more`."""
        field = copy.copy(self)
        field._discard_prefetched()
        field.source = source
        field.operator = source
        field.steps = ()
        for step in (*self.steps, *more):
            field._add(step)
        return field

    def _add(self, step: Step) -> None:
        """Append a step, and apply it to the operator."""
        self.operator = step(self.operator)
        self.steps = (*self.steps, step)

    def _pass_through(self, transfer: TransferMatrix) -> None:
        """Append the step that multiplies the values by a matrix."""
        self._add(lambda inner: Composed(transfer, inner))

    def _check_mean(self, mean: object) -> float | Array:
        with collective_errors(self.comm):
            if isinstance(mean, Real):
                return check_finite("mean", mean)
            return self.dofs.unwrap("mean", mean).copy()

    def _mean_array(self) -> Array:
        return np.full(self.operator.size, self._mean)

    def _as_row(self, r: object, out: object = None) -> Array:
        """Check both arguments, and return r as a batch of one, shape (1, owned values)."""
        with collective_errors(self.comm):
            self.dofs.check_out(out)
            return self.dofs.unwrap("r", r)[np.newaxis]

    def _array_or_out(self, rows: Array, out: Values | None) -> Array | Values:
        """Hand a batch of one to the user."""
        if out is None:
            return rows.reshape(self.dofs.shape)
        return self.dofs.wrap(rows[0], out)

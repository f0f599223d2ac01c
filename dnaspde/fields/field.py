"""Everything that can be done with a Gaussian field, written once over its linear operator."""

import copy
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Literal, NamedTuple, Protocol, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
    Array,
    check_bool,
    check_choice,
    check_finite,
    check_finite_array,
    check_int,
    names_nearest_keyword,
    warn,
)
from dnaspde.core.dofs import Dofs, Values, format_point
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.core.operators.threaded import draw_threaded, threaded_batch
from dnaspde.core.parallel.collectives import collective_errors, global_min, require_same_on_ranks
from dnaspde.core.parallel.threads import stack_rows
from dnaspde.core.reporting import note_stage
from dnaspde.core.sampler import Sampler
from dnaspde.core.terms import Term
from dnaspde.core.variance import variance_of
from dnaspde.core.varying import Varying
from dnaspde.fields.kriging import observations
from dnaspde.fields.kriging.between_nodes import continuous_equations
from dnaspde.fields.kriging.conditioning import Observations
from dnaspde.fields.kriging.global_mean import global_mean, needs_global_mean
from dnaspde.fields.kriging.sites import ContinuousField
from dnaspde.fields.kriging.trends import TRENDS, trend_functions

BETWEEN_NODES = ("model", "interpolate")
FAR_OUTSIDE = 0.1  # of the diagonal of the dofs' bounding box, by which a point lies outside it

# What a summary shows of the attributes that a subclass may have, by their labels.
SUMMARY_ATTRIBUTES = {"model": "model", "method": "method", "how": "description", "why": "reason"}

# Builds one operator on another: it interpolates, scales, adds components or conditions.
Step = Callable[[LinearOperator], LinearOperator]


class PetscVector(Protocol):
    """What is used of a `PETSc.Vec`, which this folder must not import."""

    @property
    def array_r(self) -> Array: ...


class Prior(NamedTuple):
    """A field's mean and σ before any conditioning: numbers, or one for each owned value.

    A mean that was given as a function is also kept as that.
    """

    mean: float | Array
    sigma: float | Array
    varying_mean: Varying | None


class _Conditioning(NamedTuple):
    """What a field was conditioned on, by how many of its last steps, and how."""

    data: observations.Data
    step_count: int
    between_nodes: str
    asked_between_nodes: str | None
    trend: str | None
    earlier_mean: float | Array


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
        terms: The models whose sum the field should follow.
        component_covariance: That of a vector field's components, over σ².
    """

    _follows_model = True  # False where another covariance was asked for, such as a periodic one

    def __init__(
        self,
        dofs: Dofs[Values],
        source: LinearOperator,
        mean: ArrayLike | Values | Varying,
        sigma: float | Array,
        terms: Sequence[Term],
    ) -> None:
        """Make a field without steps. Collective.

        Args:
            dofs: Where the values lie.
            source: H, until steps are added.
            mean: A number, one for each owned value, or a function.
            sigma: The model's standard deviation: a number, or one for each owned value. It is
                only recorded, and does not scale H.
            terms: The model, for observations between the dofs.
        """
        super().__init__(dofs)
        self.source = source
        self.operator = source
        self.steps: tuple[Step, ...] = ()
        varying_mean = mean if isinstance(mean, Varying) else None
        self._mean = self._check_mean(varying_mean.values if varying_mean else mean)
        self.prior = Prior(self._mean, sigma, varying_mean)
        self.terms = terms
        self.component_covariance = np.eye(dofs.components)
        self._conditioning: _Conditioning | None = None
        self._checked_step_count = 0

    @property
    def map(self) -> LinearOperator:
        """H: another name for `operator`, which cannot be assigned to."""
        return self.operator

    @property
    def batch(self) -> int:
        """The number of samples that are drawn at once."""
        return threaded_batch(self.operator)

    @property
    def noise_size(self) -> int:
        """The number of entries of z that this rank owns."""
        return self.operator.noise_size

    def draw(self, seed: int, indices: range) -> Array:
        parts = self._draw_parts(seed, indices)
        if len(parts) == 1:
            return parts[0]
        rows = np.empty((len(indices), self.operator.size))
        stack_rows(parts, rows)
        return rows

    def _draw_parts(self, seed: int, indices: range) -> list[Array]:
        parts = draw_threaded(self.operator, seed, indices)
        if np.any(self._mean):
            for rows in parts:
                rows += self._mean
        return parts

    def summary(self) -> dict[str, str]:
        lines = super().summary()
        for label, attribute in SUMMARY_ATTRIBUTES.items():
            if value := getattr(self, attribute, None):
                lines[label] = str(value)
        if np.any(self.prior.mean):
            is_number = np.ndim(self.prior.mean) == 0
            lines["mean"] = f"{self.prior.mean:g}" if is_number else "one for each value"
        if given := self._conditioning:
            trend = f", with a {given.trend} trend" if given.trend else ""
            lines["data"] = f"conditioned on {len(given.data.values)} values{trend}"
        return lines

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
            self.dofs.require_unmoved()
            self.dofs.check_out(out)
        return self._array_or_out(self.operator.forward(self._own_noise(z)[np.newaxis]), out)

    def _own_noise(self, z: ArrayLike) -> Array:
        size = self.noise_size
        with collective_errors(self.comm):
            z = check_finite_array("z", z)
            if z.shape != (size,):
                raise ValueError(f"z must have shape ({size},), not {z.shape}.")
        return z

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

        Warns:
            AccuracyWarning: The point lies far outside the domain.
        """
        with collective_errors(self.comm):
            self.dofs.require_unmoved()
            point = self.dofs.as_points("point", point, 1)
        require_same_on_ranks(self.comm, point=point.tolist())
        self._warn_if_far_outside(point)
        components = self.dofs.components
        unit_vectors = np.zeros((components, self.operator.size // components, components))
        nearest = self.dofs.nearest(point)
        if nearest is not None:  # this rank owns it
            unit_vectors[:, nearest] = np.eye(components)
        columns = self.operator.covariance(unit_vectors.reshape(components, self.operator.size))
        return self.dofs.wrap(np.einsum("kik->ik", columns.reshape(unit_vectors.shape)).flatten())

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
            self.dofs.require_unmoved()
        require_same_on_ranks(self.comm, samples=samples)
        expects_estimate = return_error or samples is not None
        tol = np.inf if expects_estimate else 0
        values, relative_error = variance_of(self.operator, self.comm, samples, tol)
        if return_error:
            return self.dofs.wrap(values), self.dofs.wrap(relative_error * values)
        return self.dofs.wrap(values)

    @names_nearest_keyword
    def condition(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike = 0.0,
        *,
        trend: str | None = None,
        between_nodes: str | None = None,
        component: int | None = None,
    ) -> Self:
        """Condition the field on point observations (kriging, by Matheron's rule).

        The kriging uses the sampler's own covariance H Hᵀ; only the mean of a rough model that is
        no Matérn comes from the model itself, if `between_nodes` is "model". It takes about two
        samples for each observed value, and a dense matrix with a row for each. Collective: every
        rank passes all observations.

        Args:
            points: Locations, shape (m, gdim). They need not be dofs.
            values: Observed values, shape (m,), or (m, components) for a vector field.
            noise: The standard deviation of the observations' independent errors: a number, or an
                array in the shape of `values`. 0 makes an observation exact.
            trend: None if the mean is known (simple kriging). "constant" adds an unknown constant
                to it (ordinary kriging), and "linear" an unknown linear function (universal
                kriging). Samples and variances then include the trend's uncertainty.
            between_nodes: What an observation off the dofs is. "model" takes it for a value of the
                continuous field, which varies within a cell as the model says. "interpolate" takes
                it for the interpolant of the values at the dofs. By default it is "interpolate",
                unless two such observations lean on a common dof, one is just beside an observed
                dof, or the model has a nugget.
            component: For a vector field, the only component that was observed. `values` then has
                the shape (m,). A trend belongs to the components that were observed.

        Returns:
            A new field, whose `mean()` and `variance()` are the kriging ones. This one is not
            changed. Conditioning that field again adds to these observations, and keeps their
            `between_nodes` and the richer of the two trends.

        Raises:
            ValueError: A point lies outside the domain, exact observations contradict each other
                or do not determine the trend, an argument is invalid or differs between ranks, or
                the matrix would not fit in memory.

        Warns:
            AccuracyWarning: An observation is over 20 standard deviations from what the model and
                the observations before it predict, or all are far from a `PointField`'s points.
                Or a term such as `Spherical` needs the model's covariance between all
                observations, and there is none.
        """
        with collective_errors(self.comm):
            self.dofs.require_unmoved()
            check_choice("trend", trend, (None, *TRENDS))
            check_choice("between_nodes", between_nodes, (None, *BETWEEN_NODES))
        require_same_on_ranks(self.comm, trend=trend, between_nodes=between_nodes)
        note_stage("conditioning on the observations")
        new_data = observations.check_data(self.dofs, points, values, noise, component)
        new_placement = observations.place(self.dofs, new_data)
        if not self.dofs.has_cells:  # so nothing lies outside the domain
            observations.warn_if_all_far(self.dofs, new_data, self.terms)

        earlier = self._conditioning
        data = earlier.data.followed_by(new_data) if earlier else new_data
        placement = observations.place(self.dofs, data) if earlier else new_placement
        asked = between_nodes
        if earlier:
            trend = max(trend, earlier.trend, key=(None, *TRENDS).index)
            asked = earlier.asked_between_nodes or between_nodes
            if between_nodes not in (None, asked):
                raise ValueError(
                    f'The earlier observations have between_nodes="{asked}", and all need the same.'
                )
        between_nodes = self._choose_between_nodes(asked, data, placement)

        if earlier and between_nodes == earlier.between_nodes == "interpolate" and trend is None:
            # Independent observations can be taken in one after another.
            base = self
            equations = observations.interpolated(self.dofs, new_data, new_placement)
            step_count = earlier.step_count + 1
        else:
            base = self._unconditioned()
            equations = base._equations(between_nodes, data, placement)
            step_count = 1

        min_sigma = float(global_min(self.comm, np.ravel(self.prior.sigma)))
        functions = trend_functions(trend, self.dofs, data) if trend else None
        mean = base._mean_array()
        kriging = Observations(self.comm, base.operator, mean, min_sigma, equations, functions)
        field = base.with_source(self.source, kriging.condition)
        field._mean = kriging.mean
        uses_neighbours = between_nodes == "model" and not placement.on_node.all()
        if uses_neighbours and self._follows_model and needs_global_mean(self.terms):
            exact_mean = global_mean(base._continuous(), mean, equations, placement, functions)
            field._mean = kriging.mean if exact_mean is None else exact_mean
        first_mean = earlier.earlier_mean if earlier else self._mean
        field._conditioning = _Conditioning(
            data, step_count, between_nodes, asked, trend, first_mean
        )
        return field

    def _choose_between_nodes(
        self, asked: str | None, data: observations.Data, placement: observations.Placement
    ) -> str:
        if not self.dofs.has_cells and not placement.on_node.all():
            if asked == "interpolate":
                raise ValueError(
                    f"{data.describe(int(np.argmin(placement.on_node)))} is not one of the field's "
                    'points, and there are no cells to interpolate in. Use between_nodes="model".'
                )
            return "model"
        if asked:
            return asked
        has_nugget = any(term.is_nugget for term in self.terms)
        if has_nugget or (self._conditioning and self._conditioning.between_nodes == "model"):
            return "model"
        return "model" if observations.are_crowded(self.dofs, data, placement) else "interpolate"

    def _equations(
        self, between_nodes: str, data: observations.Data, placement: observations.Placement
    ) -> observations.Equations:
        if between_nodes == "interpolate":
            return observations.interpolated(self.dofs, data, placement)
        return continuous_equations(self._continuous(), data, placement)

    def _continuous(self) -> ContinuousField:
        return ContinuousField(
            self.dofs, self.operator, self.terms, self.prior.varying_mean, self.component_covariance
        )

    def _unconditioned(self) -> Self:
        if self._conditioning is None:
            return self
        field = copy.copy(self)
        field.steps = self.steps[: -self._conditioning.step_count]
        field._mean = self._conditioning.earlier_mean
        field._conditioning = None
        return field.with_source(self.source)

    def _warn_if_far_outside(self, point: Array) -> None:
        low, high = self.dofs.bounds
        outside = np.linalg.norm(point - np.clip(point, low, high))
        if outside > FAR_OUTSIDE * self.dofs.diameter and not self._lies_in_domain(point):
            warn(
                f"{format_point(point)} lies far outside the domain, which runs from "
                f"{format_point(low)} to {format_point(high)}. The covariance is that of the "
                "nearest value."
            )

    def _lies_in_domain(self, point: Array) -> bool:
        return self.dofs.has_cells and bool(self.dofs.observation_operator(point[np.newaxis])[1][0])

    def checked_operator(self) -> LinearOperator:
        """Return H as far as it should have the model's covariance: what `check` compares."""
        operator = self.source
        for step in self.steps[: self._checked_step_count]:
            operator = step(operator)
        return operator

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

    def _as_row(self, r: object, out: object = None, name: str = "r") -> Array:
        """Check both arguments, and return r as a batch of one, shape (1, owned values)."""
        with collective_errors(self.comm):
            self.dofs.require_unmoved()
            self.dofs.check_out(out)
            return self.dofs.unwrap(name, r)[np.newaxis]

    def _array_or_out(self, rows: Array, out: Values | None) -> Array | Values:
        """Hand a batch of one to the user."""
        if out is None:
            return rows.reshape(self.dofs.shape)
        return self.dofs.wrap(rows[0], out)

"""A field: its prior, its observations, and the other fields that are made from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import (
    Array,
    check_choice,
    check_int,
    check_positive,
    names_nearest_keyword,
    warn,
)
from dnaspde.core.dofs import Values
from dnaspde.core.eigenpairs import Eigenpairs, leading_eigenpairs
from dnaspde.core.operators.base import Expansion
from dnaspde.core.operators.matrices import DiagonalMatrix, TransferMatrix
from dnaspde.core.operators.precision import Precision
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.reporting import note_stage
from dnaspde.fields.bounds import Bounded, check_bounds, require_distinct, trial_values
from dnaspde.fields.gaussian import GaussianSampler, PetscVector
from dnaspde.fields.kriging.observations import check_data, unvalued_data
from dnaspde.fields.kriging.placement import OUTSIDE, prior_at
from dnaspde.fields.kriging.posterior import BETWEEN_NODES, METHODS, Observations, Request, observe
from dnaspde.fields.kriging.trends import TRENDS, check_covariates
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import Term, structured
from dnaspde.models.model import Model

MAX_UNIT_RATIO = 10  # beyond, components' standard deviations are taken to be in other units


class TermFlags(tuple[bool, ...]):
    """A flag for each term of a sum that has a length. It is true if they all are."""

    def __bool__(self) -> bool:
        return all(self)


class Field(GaussianSampler[Values]):
    """A Gaussian random field: the base of `MeshField`, `GridField` and `PointField`.

    It is made of dofs, a mean, terms and observations, and does not change. What would change one
    of those returns a new field.
    """

    def __init__(self, prior: Prior, observations: Observations | None = None) -> None:
        self._prior = prior
        self._observations = observations
        if observations:
            super().__init__(prior.dofs, observations.operator(prior), observations.mean)
        else:
            super().__init__(prior.dofs, prior.operator, prior.centre)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "steps" in state and "_prior" not in state:
            from dnaspde.former_pickles import rebuilt_state

            state = rebuilt_state(state)
        vars(self).update(state)

    def rebuilt(self, prior: Prior, observations: Observations | None) -> Self:
        """Construct a field of this kind from other parts. It keeps what a subclass has added."""
        field = object.__new__(type(self))
        vars(field).update(vars(self))
        Field.__init__(field, prior, observations)
        return field

    @property
    def prior(self) -> Prior:
        """The field before any conditioning."""
        return self._prior

    @property
    def observations(self) -> Observations | None:
        """What it is conditioned on, if anything."""
        return self._observations

    @property
    def between_nodes(self) -> str | None:
        """What `condition` took observations off the dofs for; None if there are none at all."""
        return self.observations.between_nodes if self.observations else None

    @property
    def conditioning_method(self) -> str | None:
        """The `method` that `condition` took, "dense" or "sparse"; None without observations."""
        return self.observations.method if self.observations else None

    @property
    def terms(self) -> tuple[Term, ...]:
        """Each of the model's terms with its plan. Nuggets are merged into one, which is last."""
        return self.prior.terms

    @property
    def model(self) -> Model:
        """The covariance model, as given."""
        return self.prior.model

    @property
    def tol(self) -> float:
        """The tolerance that was asked for."""
        return self.terms[0].config.tol

    @property
    def method(self) -> str:
        """The method in use, which is never "auto". If a sum has several, "+" joins them."""
        methods = [term.plan.method for term in structured(self.terms)]
        return methods[0] if len(set(methods)) == 1 else "+".join(methods)

    @property
    def is_automatic(self) -> bool:
        """Whether "auto" chose the method."""
        return all(term.is_automatic for term in self.terms)

    @property
    def is_normalised(self) -> bool | TermFlags:
        """Whether each value is scaled to the model's variance; for each term, if they differ."""
        flags = TermFlags(term.is_normalised for term in structured(self.terms))
        return flags[0] if len(set(flags)) == 1 else flags

    @property
    def reason(self) -> str:
        """Why the method was taken."""
        return _joined([term.reason for term in structured(self.terms)])

    @property
    def description(self) -> str:
        """A line on the grid, the factor or the solves that a sample takes."""
        return _joined([term.plan.description for term in structured(self.terms)])

    @property
    def solver(self) -> str | None:
        """The linear solver, "direct" or "iterative", or None if the method solves nothing."""
        return next((term.plan.solver for term in self.terms if term.plan.solver), None)

    @property
    def space(self) -> Any:  # noqa: ANN401  (this folder must not import DOLFINx, even for a type)
        """The samples' `dolfinx.fem.FunctionSpace`. A field on a grid or on points has none."""
        return self.dofs.space  # type: ignore[attr-defined]

    def summary(self) -> dict[str, str]:
        lines = super().summary() | {"model": str(self.model), "method": self.method}
        lines |= {"how": self.description, "why": self.reason}
        if np.any(self.prior.mean):
            is_number = np.ndim(self.prior.mean) == 0
            lines["mean"] = f"{self.prior.mean:g}" if is_number else "one for each value"
        if given := self.observations:
            route = ", by the sparse method" if given.sparse else ""
            lines["data"] = f"conditioned on {given.request}{route}"
            lines["between"] = f'between_nodes="{given.between_nodes}"'
        return lines

    def check(self, probes: int | None = None) -> Check:
        """Measure the covariance error, from exact columns of H Hᵀ where it is likely to be worst.

        Unless every dof is probed, the result is no upper bound. It describes one component of
        the field before any conditioning, with a varying `sigma` at its root mean square.
        Collective.

        Args:
            probes: How many columns to compute; each costs about two samples. By default, as
                many as take a few seconds, from 64 to 1024. An FFT on a grid needs only a few,
                which cover all pairs, and takes those whatever is given.

        Returns:
            The largest error that was found, divided by σ², with its place, its likely cause and
            advice. It is the same on all ranks, and prints as a short report.

        Raises:
            ValueError: `probes` is not a positive whole number, or differs between ranks.
        """
        with collective_errors(self.comm):
            if probes is not None:
                probes = check_int("probes", probes, 1)
            self.dofs.require_unmoved()
        require_same_on_ranks(self.comm, probes=probes)
        return self.prior.check(probes)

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
        covariates: Sequence[tuple[ArrayLike, Any]] | None = None,
        outside: str = "refuse",
        method: str = "auto",
    ) -> Self:
        """Condition the field on point observations (kriging, by Matheron's rule).

        Collective: every rank passes all observations.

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
                unless two such observations lie in cells that share a dof, one is just beside an
                observed dof, or the model has a nugget. The result's `between_nodes` says which.
            component: For a vector field, the only component that was observed. `values` then has
                the shape (m,). A trend belongs to the components that were observed.
            covariates: Quantities that the mean depends on linearly, with unknown coefficients
                and an unknown constant (kriging with an external drift). Each is a pair: its values
                at the points, shape (m,); and on the field, as a scalar `mean` may be given.
            outside: "refuse", or "use" to take observations beyond the domain as well.
            method: "dense" corrects the field's own samples. It takes about two samples for each
                observed value, and a dense matrix with a row for each. "sparse" draws the
                observations and then the dofs by one Vecchia factor, and needs neither. "auto"
                takes "sparse" above 2,000 values where it can, for a `PointField` or a field whose
                own method was "auto". The result's `conditioning_method` says which.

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
                observations, and there is none. Or the default is "interpolate", and ignores more
                than `tol` of the variance.
        """
        with collective_errors(self.comm):
            self.dofs.require_unmoved()
            check_choice("trend", trend, (None, *TRENDS))
            check_choice("between_nodes", between_nodes, (None, *BETWEEN_NODES))
            check_choice("outside", outside, OUTSIDE)
            check_choice("method", method, METHODS)
        require_same_on_ranks(
            self.comm, trend=trend, between_nodes=between_nodes, outside=outside, method=method
        )
        note_stage("conditioning on the observations")
        data = check_data(self.dofs, points, values, noise, component)
        drift = check_covariates(self.prior, covariates, data)
        if drift.at_data.size:
            trend = trend or "constant"
        request = Request(data, drift, trend, between_nodes, outside, method)
        return self.rebuilt(self.prior, observe(self.prior, self.observations, request))

    def condition_between(
        self,
        points: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        noise: ArrayLike = 0.0,
        *,
        component: int | None = None,
        outside: str = "refuse",
        **options: Any,  # noqa: ANN401  (those of `condition`)
    ) -> Bounded[Values]:
        """Condition the field on intervals, such as those below a detection limit. Collective.

        Args:
            points: As for `condition`.
            lower: The least that each value may be: a number, or one for each. It may be -inf.
            upper: The greatest, which may be inf. Equal bounds are a value.
            noise: As for `condition`. The bounds hold for a value together with its error.
            component: As for `condition`.
            outside: As for `condition`.
            **options: Its other arguments. `between_nodes` is "model", unless earlier
                observations have settled it.

        Returns:
            A sampler with `sample`, `samples` and `batches`. It is not Gaussian, so give it all
            intervals at once, and any further values before or with those.

        Raises:
            ValueError: As for `condition`; or an interval is empty, or shares its place with
                another exact observation.

        Warns:
            AccuracyWarning: The chain that draws the values within their bounds does not mix.
        """
        data, shape = unvalued_data(self.dofs, points, component)
        lower, upper = check_bounds(self.dofs, lower, upper, shape)
        mean, sigma = prior_at(self.prior, data, outside)
        earlier = self.observations.request if self.observations else None
        has_trend = options.get("trend") or options.get("covariates") or (earlier and earlier.trend)
        values = trial_values(lower, upper, mean, sigma, bool(has_trend)).reshape(shape)
        settled = earlier and earlier.between_nodes
        data = check_data(self.dofs, points, values, noise, component)
        require_distinct(earlier.data if earlier else None, data, lower < upper)
        options = {"between_nodes": settled or "model"} | options
        trial = self.condition(
            points, values, noise, component=component, outside=outside, **options
        )
        assert trial.observations
        return Bounded(trial, trial.observations, lower, upper, sigma)

    @names_nearest_keyword
    def karhunen_loeve(
        self,
        modes: int | None = None,
        variance: float | None = None,
        *,
        weights: ArrayLike | None = None,
    ) -> ReducedField[Values]:
        """Truncate the field to the leading modes of its Karhunen-Loève expansion.

        They are the eigenpairs of the covariance operator, C M φ = λ φ with φᵀ M φ = 1, and so do
        not depend on the mesh's grading. M is the mass matrix on a mesh, the trapezoidal rule on a
        grid, and 1/n for each of n points. Collective: every rank passes the same number.

        Args:
            modes: How many to keep.
            variance: In place of `modes`, the share of the variance to keep, above 0 and up to 1.
            weights: In place of M, the volume that each owned value stands for.

        Returns:
            The field mean + Σ √λₖ zₖ φₖ. The modes' signs, and their choice among equal
            eigenvalues, do not depend on the ranks.

        Raises:
            ValueError: Not exactly one of `modes` and `variance` is given, or an argument is
                invalid or differs between ranks, or the modes would not fit in memory.

        Warns:
            AccuracyWarning: The field has fewer modes than were asked for, or they leave out a
                component whose unit is small.
        """
        size_global = self.comm.allreduce(self.operator.size)
        mass: TransferMatrix | None = None
        with collective_errors(self.comm):
            self.dofs.require_unmoved()
            if (modes is None) == (variance is None):
                raise ValueError("Give either modes, or the share of the variance.")
            if modes is not None:
                modes = check_int("modes", modes, 1, size_global)
            elif check_positive("variance", variance) > 1:
                raise ValueError(f"variance must be a share, up to 1, not {variance}.")
            if weights is not None:
                volumes = self.dofs.unwrap("weights", weights)
                if (volumes <= 0).any():
                    raise ValueError("weights must be above 0.")
                mass = DiagonalMatrix(volumes)
        require_same_on_ranks(self.comm, modes=modes, variance=variance, weights=mass is not None)

        mass = mass or self.dofs.mass_matrix()
        pairs = leading_eigenpairs(self.comm, self.operator, mass, modes, variance or 0.0)
        found = len(pairs.eigenvalues)
        if modes and found < modes:
            warn(f"The field has only {found} modes whose eigenvalues are not 0 but for rounding.")
        if weights is None:
            _warn_of_lost_components(self.prior, pairs)
        return ReducedField(self, pairs)

    def _warn_of_density(self) -> None:
        for term in self.terms:
            if term.plan.is_interpolated:
                warn(
                    f'This is the density of what "{term.plan.method}" interpolates from a grid. '
                    "It is far from the model's, and jumps as the parameters change that grid. To "
                    'compare models, use method="vecchia".'
                )
                return

    def _find_precision(self) -> Precision:
        precision = self.prior.precision()
        if not self.observations:
            return precision
        if self.observations.sparse:
            warn(
                'This is the precision after conditioning by method="dense", whose covariance is '
                "within tol of this field's. Pass that method if it must be the exact inverse."
            )
        for operator in self.observations.dense(self.prior).operators(self.prior.operator):
            precision = operator.precision_given(precision, self.prior.sigma)
        return precision


def _warn_of_lost_components(prior: Prior, pairs: Eigenpairs) -> None:
    """Modes are ranked by their variance, which depends on each component's unit. Collective."""
    units = prior.units
    if units.max() < MAX_UNIT_RATIO * units.min():
        return
    modes = pairs.modes.reshape(len(pairs.modes), prior.operator.size // len(units), len(units))
    variances = np.einsum("m,mik,mik->k", pairs.eigenvalues, modes, modes)
    kept = prior.dofs.comm.allreduce(variances) / units**2
    if kept.min() < (1 - prior.terms[0].config.tol) * kept.max():
        warn(
            f"The components' units are far apart, so the modes keep {kept.min() / kept.max():.2g} "
            f"as much of component {kept.argmin()}'s variance as of component {kept.argmax()}'s. "
            "Pass as weights each value's volume over its variance."
        )


def _joined(lines: list[str]) -> str:
    if len(set(lines)) == 1:
        return lines[0]
    return "; ".join(f"term {number}: {line}" for number, line in enumerate(lines, 1))


class ReducedField(Field[Values]):
    """The field mean + Σ √λₖ zₖ φₖ, as `karhunen_loeve` returns it.

    Its z is not divided among the ranks: `noise_size` is the number of modes on every rank, all
    pass the same z to `from_noise`, and all get the whole of it from `noise` and `adjoint`.

    It cannot be checked, and on a mesh has no PETSc matrices. `model` and `method` are the whole
    field's. Conditioning it leaves the attributes as they are: `karhunen_loeve` of the result has
    the new ones.

    Attributes:
        eigenvalues: The λₖ in descending order, in σ² times the unit of volume.
        modes: The φₖ, laid out like the array of `samples`.
        variance_share: The share of the variance, integrated over the domain, that they keep. On a
            large field the rest is estimated from samples, to a few per cent of itself.
    """

    def __init__(self, whole: Field[Values], pairs: Eigenpairs) -> None:
        operator = Expansion(whole.comm, np.sqrt(pairs.eigenvalues), pairs.modes)
        super().__init__(whole.prior.truncated(operator, whole._mean))
        self.eigenvalues = pairs.eigenvalues.copy()
        self.modes = pairs.modes.reshape(len(pairs.modes), *self.dofs.shape)
        self.modes.flags.writeable = False
        self.variance_share = min(1.0, float(pairs.eigenvalues.sum() / pairs.trace))

    @property
    def noise_size(self) -> int:
        """The number of entries of z, on every rank. Noisy observations add one each."""
        if self.observations:
            return self.comm.bcast(self.operator.noise_size)
        return len(self.eigenvalues)

    def summary(self) -> dict[str, str]:
        kept = f"{len(self.eigenvalues)} modes, with {self.variance_share:.1%} of the variance"
        lines = {label: text for label, text in super().summary().items() if label != "how"}
        return lines | {"kept": kept}

    def mode(self, index: int) -> Values:
        """Return the mode with this index, from 0, as a sample is returned. Collective."""
        index = check_int("index", index, 0, len(self.modes) - 1)
        return self.dofs.wrap(self.modes[index].flatten())

    def noise(self, seed: int, index: int = 0) -> Array:
        """As for any field, with the whole of z on every rank."""
        return self.comm.bcast(super().noise(seed, index))

    def adjoint(self, r: ArrayLike | Values | PetscVector) -> Array:
        """As for any field, with the whole of Hᵀ r on every rank."""
        return self.comm.bcast(super().adjoint(r))

    def _own_noise(self, z: ArrayLike) -> Array:
        whole = super()._own_noise(z)
        require_same_on_ranks(self.comm, z=whole.tolist())
        return whole[: self.operator.noise_size]

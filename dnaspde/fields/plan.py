"""What a method must give. docs/architecture.md shows how to add one."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from dnaspde.core.accuracy import Check, CovarianceProbe
from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.core.increments import Pair, nearest_pairs
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.operators.precision import Product
from dnaspde.fields.config import Config

VARYING_LENGTH_REFUSAL = (
    "A varying length or direction needs a MeshField with a Matern or Exponential model, a solve "
    'such as "collar", and no extension.'
)

# These are empirical choices.
QUICK_PROBES = 40  # at every set-up
FINEST_PAIRS = 12  # of neighbours, where they are closest
OTHER_PAIRS = 4  # and at each other kind of place


class Diagnosis(NamedTuple):
    """The `cause` and the `advice` of a Check."""

    cause: str
    advice: str


class Coupling(NamedTuple):
    """Two plans on the same noise, and whether each keeps the distribution that it had alone."""

    fine: Plan
    coarse: Plan
    is_exact: bool


class Plan:
    """A method that is set up to draw one component of one term. Its calls are collective.

    A subclass names its `method`, and sets `operator` and `description` as it is made. All else has
    a default. Where a call takes an `operator`, that is this one after any normalisation.

    Attributes:
        method: The name that users give.
        options: The names of the field's options that it honours, beyond `tol`.
        goes_around: Whether distance is measured within the domain, and not in a straight line.
        follows_model: False where another covariance was asked for, such as a periodic one.
        is_interpolated: Whether its values come from a grid that changes with the model.
        couples_with_any: Whether `couple` also takes a level that "auto" gave another method.
        config: The problem.
        operator: H, from the normals to the owned dofs.
        description: A line for the user on what a sample takes.
        solver: "direct" or "iterative", or None if it solves nothing.
        period: After which the field repeats along each axis, if it does.
    """

    method: str
    options: tuple[str, ...] = ()
    goes_around = False
    follows_model = True
    is_interpolated = False
    couples_with_any = False

    operator: LinearOperator
    description: str
    solver: str | None = None
    period: tuple[float, ...] | None = None

    def __init__(self, config: Config) -> None:
        self.config = config

    @classmethod
    def set_up(cls, config: Config) -> Self:
        """Make the plan, or raise its `refusal` as a ValueError."""
        if refusal := cls.refusal(config):
            raise ValueError(refusal)
        return cls(config)

    @classmethod
    def refusal(cls, config: Config) -> str | None:
        """Say why the method cannot take this problem, or return None if it can."""
        for option in config.given_options:
            if option not in cls.options:
                return f'"{cls.method}" takes no {option}. Drop that, or leave the method to auto.'
        return None if config.is_stationary or cls.goes_around else VARYING_LENGTH_REFUSAL

    @property
    def unknowns(self) -> int:
        """The number of unknowns of each solve, or else of the points that are drawn."""
        return self.config.dofs.size_global

    def with_operator(self, operator: LinearOperator) -> Self:
        """Return a plan that draws the same distribution from other noise."""
        plan = copy.copy(self)
        plan.operator = operator
        return plan

    @classmethod
    def couple(cls, fine: Self, coarse: Self) -> Coupling:
        """Drive two plans for one model by the same noise."""
        raise ValueError(f'"{cls.method}" cannot be coupled. Use method="embed" or "vecchia".')

    def preconditioner(self, operator: LinearOperator) -> Product | None:
        """Return about the inverse of the covariance, or None to leave that to a Vecchia factor."""
        return None

    def series(self) -> dict[tuple[int, ...], LinearOperator]:
        """Return the Dirichlet and Neumann fields of `GridField.components`, or none."""
        return {}

    @property
    def compares_covariance(self) -> bool:
        """Whether the model says what the covariance of any pair should be."""
        return True

    def correlation_bounds(self, dof: int, point: Array) -> Array:
        """Return the `Bounds` of `core/accuracy.py`. By default both are the model's value."""
        return np.tile(self.config.correlation(self.config.dofs.owned_points - point), (2, 1))

    def known_error(self) -> float | None:
        """Return the covariance error over σ², if that is known more cheaply than by a check."""
        return None

    def probe(self, operator: LinearOperator) -> CovarianceProbe:
        """Prepare to compare the covariance with the model's."""
        config = self.config
        dofs = config.dofs
        transform = config.anisotropy_transform if self.compares_covariance else None
        model = (config.model.variance, config.correlation, transform)
        return CovarianceProbe(
            operator,
            dofs.comm,
            dofs.owned_points,
            *model,
            config.max_coincident,
            self.correlation_bounds,
        )

    def probe_scores(self, operator: LinearOperator) -> list[Array]:
        """Score the dofs for each kind of place where errors gather. Each gets as many probes."""
        return self.config.geometric_scores()

    def covering_columns(self) -> list[int] | None:
        """Return dofs whose columns show every error, as by stationarity; None if it takes all."""
        return None

    def neighbour_pairs(self) -> list[Pair]:
        """Choose the pairs whose differences `check` compares with the semivariogram."""
        config = self.config
        dofs = config.dofs
        probe = self.probe(self.operator)
        centres = probe.select(config.closeness_scores(), FINEST_PAIRS)
        for scores in config.geometric_scores():
            centres += probe.select(scores, OTHER_PAIRS)
        transform = config.anisotropy_transform
        return nearest_pairs(dofs.comm, dofs.owned_points, transform, centres, config.dof_metrics())

    def diagnose(self, checked: Check) -> Diagnosis:
        """Name the likeliest cause of the largest error that a check found."""
        return Diagnosis("the method", 'Use method="vecchia", which follows tol.')

    def complaint(self, operator: LinearOperator, is_normalised: bool) -> str | None:
        """Return the warning for a new field that misses `tol`, as far as a quick look shows."""
        return self._probed_complaint(operator, QUICK_PROBES, lambda: self.probe_scores(operator))

    def _probed_complaint(
        self, operator: LinearOperator, probes: int, hints: Callable[[], list[Array]]
    ) -> str | None:
        probe = self.probe(operator)
        probe.search(hints, probes)
        checked = probe.result()
        tol = self.config.tol
        if checked.max_error <= tol:
            return None
        first, second = map(format_point, checked.where)
        return (
            f'"{self.method}" misses tol={tol:g}: between {first} and {second} its covariance is '
            f"off by {checked.max_error:.2g} of the variance. {self.diagnose(checked).advice}"
        )


class GivenPlan(Plan):
    """An operator that was made elsewhere, and is not meant to have the model's covariance."""

    follows_model = False
    description = ""

    def __init__(self, config: Config, operator: LinearOperator, method: str) -> None:
        super().__init__(config)
        self.operator = operator
        self.method = method

    def complaint(self, operator: LinearOperator, is_normalised: bool) -> None:
        return None

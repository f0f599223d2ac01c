"""What a field is conditioned on, and how further observations are added to that."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.parallel.collectives import global_min
from dnaspde.fields.kriging.between_nodes import continuous_equations, warn_if_interpolation_ignores
from dnaspde.fields.kriging.conditioning import (
    Conditioned,
    Kriging,
    require_room,
    smooth_kriging,
    warn_if_implausible,
)
from dnaspde.fields.kriging.global_mean import best_mean, best_sparse_mean
from dnaspde.fields.kriging.iteration import NoConvergence
from dnaspde.fields.kriging.observations import Data, Equations
from dnaspde.fields.kriging.placement import (
    OUTSIDE,
    Placement,
    are_crowded,
    interpolated,
    mean_offsets,
    place,
    warn_of_strays,
)
from dnaspde.fields.kriging.sparse import SparseKriging, refusal
from dnaspde.fields.kriging.trends import (
    TRENDS,
    Covariates,
    Trend,
    trend_functions,
    warn_if_far_beyond,
    warn_if_sides_differ,
)
from dnaspde.fields.prior import Prior

BETWEEN_NODES = ("model", "interpolate")
METHODS = ("auto", "dense", "sparse")
MAX_DENSE = 2000  # observed values, beyond which "auto" takes "sparse"
USELESS_ERROR = 0.25  # of the covariance over σ², beyond which a warning is not enough
MAX_FALLBACK = 20_000  # up to which it goes back to "dense" if that errs; it then takes 10 GB


class Request(NamedTuple):
    """The checked arguments of `Field.condition`, of one call or of several."""

    data: Data
    covariates: Covariates
    trend: str | None
    between_nodes: str | None
    outside: str
    method: str

    def __str__(self) -> str:
        count = self.covariates.at_data.shape[1]
        trend = f", with a {self.trend} trend" if self.trend else ""
        covariates = f" and {count} covariate{'s' * (count > 1)}" if count else ""
        return f"{len(self.data.values)} values{trend}{covariates}"

    def functions(self, prior: Prior) -> Trend | None:
        """Evaluate those of the trend, if there is one. Collective."""
        return (
            trend_functions(self.trend, self.covariates, prior, self.data) if self.trend else None
        )

    def followed_by(self, later: "Request", prior: Prior) -> "Request":
        """Join two calls. Collective."""
        settled = self.between_nodes or later.between_nodes
        if later.between_nodes not in (None, settled):
            raise ValueError(
                f'The earlier observations have between_nodes="{settled}", and all need the same.'
            )
        return Request(
            self.data.followed_by(later.data),
            self.covariates.followed_by(later.covariates, prior.dofs),
            max(self.trend, later.trend, key=(None, *TRENDS).index),
            settled,
            max(self.outside, later.outside, key=OUTSIDE.index),
            self.method if later.method == "auto" else later.method,
        )


@dataclass(frozen=True, eq=False)
class Observations:
    """All that a field is conditioned on.

    Attributes:
        request: What every call of `condition` together has asked for.
        between_nodes: What an observation off the dofs is taken for.
        mean: The kriging mean of the owned values.
        corrections: For the dense method, what turns the prior's samples into conditioned ones.
        sparse: For the sparse method, H.
    """

    request: Request
    between_nodes: str
    mean: Array
    corrections: tuple[Kriging, ...] = ()
    sparse: SparseKriging | None = None

    @property
    def method(self) -> str:
        """The one in use."""
        return "sparse" if self.sparse else "dense"

    def operator(self, prior: Prior) -> LinearOperator:
        """Return H."""
        return self.sparse or self.operators(prior.operator)[-1]

    def operators(self, operator: LinearOperator) -> list[Conditioned]:
        """Return a prior's H after each of the `corrections` in turn."""
        operators: list[Conditioned] = []
        for kriging in self.corrections:
            operators.append(Conditioned(operators[-1] if operators else operator, kriging))
        return operators

    def dense(self, prior: Prior) -> "Observations":
        """Return them as `corrections` of the prior's own samples. Collective."""
        if not self.sparse:
            return self
        placement = place(prior, self.request.data, self.request.outside)
        return _dense(prior, self.request, self.between_nodes, placement)


def observe(prior: Prior, earlier: Observations | None, new: Request) -> Observations:
    """Add data to the earlier observations, as `Field.condition` says. Collective."""
    dofs = prior.dofs
    new_data = new.data
    new_placement = place(prior, new_data, new.outside)
    warn_of_strays(prior, new_data, new_placement)
    warn_if_sides_differ(dofs, new.covariates, new_data, new_placement)

    request, placement = new, new_placement
    if earlier:
        request = earlier.request.followed_by(new, prior)
        placement = place(prior, request.data, request.outside)
    warn_if_far_beyond(dofs, request.covariates)
    asked = request.between_nodes or ("model" if request.method == "sparse" else None)
    between_nodes = _choose_between_nodes(prior, earlier, asked, request.data, placement)
    if _takes_sparse(prior, request, between_nodes, placement) and (
        found := _sparse(prior, request, between_nodes, placement)
    ):
        return found

    if between_nodes == "interpolate" and not request.between_nodes:
        warn_if_interpolation_ignores(prior, new.data, new_placement)
    is_interpolated = earlier and earlier.between_nodes == between_nodes == "interpolate"
    if earlier and is_interpolated and earlier.corrections and request.trend is None:
        # Independent observations can be taken in one after another.
        latest = (earlier, interpolated(dofs, new.data, new_placement))
        return _dense(prior, request, between_nodes, placement, latest)
    return _dense(prior, request, between_nodes, placement)


def _takes_sparse(prior: Prior, request: Request, between_nodes: str, placement: Placement) -> bool:
    is_free = not prior.dofs.has_cells or all(term.is_automatic for term in prior.terms)
    is_default = is_free and len(request.data.values) > MAX_DENSE
    if request.method == "dense" or (request.method == "auto" and not is_default):
        return False
    cause = refusal(prior)
    if between_nodes == "interpolate" and not placement.on_node.all():
        cause = cause or 'it takes observations as between_nodes="model" does'
    if cause and request.method == "sparse":
        raise ValueError(f'method="sparse" cannot be used: {cause}.')
    return not cause


def _sparse(
    prior: Prior, request: Request, between_nodes: str, placement: Placement
) -> Observations | None:
    """None if it is seen to err, and the dense method is to take over."""
    data = request.data
    may_give_way = request.method == "auto" and len(data.values) <= MAX_FALLBACK
    functions = request.functions(prior)
    equations = interpolated(prior.dofs, data, placement)
    equations = equations._replace(mean_offset=mean_offsets(prior, data, placement))
    try:
        kriging = SparseKriging(prior, equations, placement, functions)
    except NoConvergence:
        if may_give_way:
            return None
        raise
    tol = prior.terms[0].config.tol
    if not kriging.joint.meets_tol:
        if may_give_way:
            return None
        error = kriging.joint.error
        complaint = (
            f"Sparse conditioning is not sure to meet tol={tol:g}: its probed error is "
            f'{error:.2g}. Raise tol, or use method="dense".'
        )
        if not error <= max(tol, USELESS_ERROR):
            raise ValueError(complaint)
        warn(complaint)
    worst = kriging.surprises.max()  # an outlier makes its neighbours surprising too
    warn_if_implausible(worst * (kriging.surprises == worst), data)
    mean = best_sparse_mean(prior, kriging.mean, equations, placement, functions)
    return Observations(request, between_nodes, mean, sparse=kriging)


def _dense(
    prior: Prior,
    request: Request,
    between_nodes: str,
    placement: Placement,
    latest: tuple[Observations, Equations] | None = None,
) -> Observations:
    """With `latest`, only its equations are new to its observations."""
    dofs = prior.dofs
    data = request.data
    functions = request.functions(prior)
    operator = prior.operator
    mean = np.full(operator.size, prior.centre)
    corrections: tuple[Kriging, ...] = ()
    if latest:
        earlier, equations = latest
        operator, mean, corrections = earlier.operator(prior), earlier.mean, earlier.corrections
    elif between_nodes == "interpolate":
        equations = interpolated(dofs, data, placement)
    else:
        require_room(dofs.comm, len(data.values))
        equations = continuous_equations(prior, data, placement)

    min_sigma = float(global_min(dofs.comm, np.ravel(prior.scalar_sigma)))
    equations = equations.divided_by(prior.units[equations.data.components])
    factorise = partial(Kriging, dofs.comm, operator, mean, min_sigma, trend=functions)
    if all(term.is_smooth for term in prior.terms):
        kriging = smooth_kriging(factorise, equations, min_sigma, prior.terms[0].config.tol)
    else:
        kriging = factorise(equations)
    warn_if_implausible(kriging.surprises, equations.data)
    mean = kriging.mean
    if prior.follows_model and (between_nodes == "model" or placement.on_node.all()):
        of_all = interpolated(dofs, data, placement) if latest else equations
        mean = best_mean(prior, mean, of_all, placement, functions)
    return Observations(request, between_nodes, mean, (*corrections, kriging))


def _choose_between_nodes(
    prior: Prior, earlier: Observations | None, asked: str | None, data: Data, placement: Placement
) -> str:
    is_in_no_cell = ~placement.is_inside if prior.dofs.has_cells else ~placement.on_node
    if is_in_no_cell.any():
        if asked == "interpolate":
            where = "lies outside" if prior.dofs.has_cells else "is not one of the field's points"
            raise ValueError(
                f"{data.describe(int(np.argmax(is_in_no_cell)))} {where}, and there are no cells "
                'to interpolate in. Use between_nodes="model".'
            )
        return "model"
    if asked:
        return asked
    has_nugget = any(term.is_nugget for term in prior.terms)
    if has_nugget or (earlier and earlier.between_nodes == "model"):
        return "model"
    return "model" if are_crowded(prior.dofs, data, placement) else "interpolate"

"""What a field is conditioned on, and how further observations are added to that."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.parallel.collectives import global_min
from dnaspde.fields.kriging.between_nodes import continuous_equations, warn_if_interpolation_ignores
from dnaspde.fields.kriging.conditioning import (
    Conditioned,
    Kriging,
    smooth_kriging,
    warn_if_implausible,
)
from dnaspde.fields.kriging.global_mean import best_mean
from dnaspde.fields.kriging.observations import Data
from dnaspde.fields.kriging.placement import (
    OUTSIDE,
    Placement,
    are_crowded,
    interpolated,
    place,
    warn_of_strays,
)
from dnaspde.fields.kriging.trends import TRENDS, Covariates, trend_functions, warn_if_sides_differ
from dnaspde.fields.prior import Prior

BETWEEN_NODES = ("model", "interpolate")


class Request(NamedTuple):
    """The checked arguments of `Field.condition`, of one call or of several."""

    data: Data
    covariates: Covariates
    trend: str | None
    between_nodes: str | None
    outside: str

    def __str__(self) -> str:
        count = self.covariates.at_data.shape[1]
        trend = f", with a {self.trend} trend" if self.trend else ""
        covariates = f" and {count} covariate{'s' * (count > 1)}" if count else ""
        return f"{len(self.data.values)} values{trend}{covariates}"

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
        )


@dataclass(frozen=True, eq=False)
class Observations:
    """All that a field is conditioned on.

    Attributes:
        request: What every call of `condition` together has asked for.
        between_nodes: What an observation off the dofs is taken for.
        corrections: What turns the prior's samples into conditioned ones, in order.
        mean: The kriging mean of the owned values.
    """

    request: Request
    between_nodes: str
    corrections: tuple[Kriging, ...]
    mean: Array

    def operators(self, operator: LinearOperator) -> list[Conditioned]:
        """Return a prior's H after each correction in turn. The last is the field's."""
        operators: list[Conditioned] = []
        for kriging in self.corrections:
            operators.append(Conditioned(operators[-1] if operators else operator, kriging))
        return operators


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
    data, trend = request.data, request.trend
    between_nodes = _choose_between_nodes(prior, earlier, request.between_nodes, data, placement)
    if between_nodes == "interpolate" and not request.between_nodes:
        warn_if_interpolation_ignores(prior, new_data, new_placement)

    operator = prior.operator
    mean = np.full(operator.size, prior.centre)
    corrections: tuple[Kriging, ...] = ()
    if earlier and between_nodes == earlier.between_nodes == "interpolate" and trend is None:
        # Independent observations can be taken in one after another.
        operator = earlier.operators(operator)[-1]
        mean = earlier.mean
        corrections = earlier.corrections
        equations = interpolated(dofs, new_data, new_placement)
    elif between_nodes == "interpolate":
        equations = interpolated(dofs, data, placement)
    else:
        equations = continuous_equations(prior, data, placement)

    min_sigma = float(global_min(dofs.comm, np.ravel(prior.scalar_sigma)))
    equations = equations.divided_by(prior.units[equations.data.components])
    functions = trend_functions(trend, request.covariates, prior, data) if trend else None
    factorise = partial(Kriging, dofs.comm, operator, mean, min_sigma, trend=functions)
    if all(term.is_smooth for term in prior.terms):
        kriging = smooth_kriging(factorise, equations, min_sigma, prior.terms[0].config.tol)
    else:
        kriging = factorise(equations)
    warn_if_implausible(kriging.surprises, equations.data)
    mean = kriging.mean
    if prior.follows_model and (between_nodes == "model" or placement.on_node.all()):
        of_all = equations if equations.data is data else interpolated(dofs, data, placement)
        mean = best_mean(prior, mean, of_all, placement, functions)
    return Observations(request, between_nodes, (*corrections, kriging), mean)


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

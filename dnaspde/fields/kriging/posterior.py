"""What a field is conditioned on, and how further observations are added to that."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.parallel.collectives import global_min
from dnaspde.fields.kriging.between_nodes import continuous_equations
from dnaspde.fields.kriging.conditioning import (
    Conditioned,
    Kriging,
    smooth_kriging,
    warn_if_implausible,
)
from dnaspde.fields.kriging.global_mean import best_mean
from dnaspde.fields.kriging.observations import (
    Data,
    Placement,
    are_crowded,
    interpolated,
    place,
    warn_if_all_far,
    warn_if_interpolation_ignores,
    warn_if_mean_is_unknown,
)
from dnaspde.fields.kriging.trends import TRENDS, trend_functions
from dnaspde.fields.prior import Prior

BETWEEN_NODES = ("model", "interpolate")


@dataclass(frozen=True, eq=False)
class Observations:
    """All that a field is conditioned on.

    Attributes:
        data: The values, from every call of `condition`.
        between_nodes: What an observation off the dofs is taken for.
        asked_between_nodes: The same, or None if the user left the choice open.
        trend: The form of the unknown part of the mean, if there is one.
        corrections: What turns the prior's samples into conditioned ones, in order.
        mean: The kriging mean of the owned values.
    """

    data: Data
    between_nodes: str
    asked_between_nodes: str | None
    trend: str | None
    corrections: tuple[Kriging, ...]
    mean: Array

    def operators(self, operator: LinearOperator) -> list[Conditioned]:
        """Return a prior's H after each correction in turn. The last is the field's."""
        operators: list[Conditioned] = []
        for kriging in self.corrections:
            operators.append(Conditioned(operators[-1] if operators else operator, kriging))
        return operators


def observe(
    prior: Prior, earlier: Observations | None, new_data: Data, trend: str | None, asked: str | None
) -> Observations:
    """Add data to the earlier observations, as `Field.condition` says. Collective."""
    dofs = prior.dofs
    new_placement = place(dofs, new_data)
    if not dofs.has_cells:  # so nothing lies outside the domain
        warn_if_all_far(dofs, new_data, prior.terms)
        warn_if_mean_is_unknown(prior, new_data)

    data, placement = new_data, new_placement
    if earlier:
        data = earlier.data.followed_by(new_data)
        placement = place(dofs, data)
        trend = max(trend, earlier.trend, key=(None, *TRENDS).index)
        settled = earlier.asked_between_nodes or asked
        if asked not in (None, settled):
            raise ValueError(
                f'The earlier observations have between_nodes="{settled}", and all need the same.'
            )
        asked = settled
    between_nodes = _choose_between_nodes(prior, earlier, asked, data, placement)

    if between_nodes == "interpolate" and not asked:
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
    functions = trend_functions(trend, prior, data) if trend else None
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
    return Observations(data, between_nodes, asked, trend, (*corrections, kriging), mean)


def _choose_between_nodes(
    prior: Prior, earlier: Observations | None, asked: str | None, data: Data, placement: Placement
) -> str:
    if not prior.dofs.has_cells and not placement.on_node.all():
        if asked == "interpolate":
            raise ValueError(
                f"{data.describe(int(np.argmin(placement.on_node)))} is not one of the field's "
                'points, and there are no cells to interpolate in. Use between_nodes="model".'
            )
        return "model"
    if asked:
        return asked
    has_nugget = any(term.is_nugget for term in prior.terms)
    if has_nugget or (earlier and earlier.between_nodes == "model"):
        return "model"
    return "model" if are_crowded(prior.dofs, data, placement) else "interpolate"

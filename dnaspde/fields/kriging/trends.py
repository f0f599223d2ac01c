"""The functions that a trend with unknown coefficients is made of: of position, and covariates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array, check_finite_array, warn
from dnaspde.core.dofs import Dofs, Values, format_point
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors, global_top, require_same_on_ranks
from dnaspde.core.varying import UNCHANGED_RTOL
from dnaspde.fields.kriging.observations import Data
from dnaspde.fields.kriging.placement import Placement
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import dominant_term

TRENDS = ("constant", "linear")  # each includes those before it
MIN_SPREAD = 1e-6  # of the greatest; a domain that is thinner along some direction is flat
MIN_TREND_CONDITION = 1e-8  # the least singular value of a trend's design over the greatest
COVARIATE_ROUNDING = 1e-12  # of its greatest value
MAX_EXTRAPOLATION = 4  # times a covariate's observed range
MIN_COMPARED = 5  # observations, at which a covariate's two sides are compared


class Trend(NamedTuple):
    """The functions whose coefficients are unknown, at the owned values and at the observations."""

    at_values: Array  # F, shape (owned values, functions)
    at_data: Array  # shape (observations, functions)


class Covariates(NamedTuple):
    """Known quantities that the mean depends on linearly, with a column for each."""

    at_dofs: Array  # the owned ones
    at_data: Array

    def followed_by(self, later: Covariates, dofs: Dofs[Values]) -> Covariates:
        """Join those of two sets of observations. Collective."""
        allowed = UNCHANGED_RTOL * np.abs(self.at_data).max(axis=0)
        with collective_errors(dofs.comm):
            is_alike = self.at_dofs.shape == later.at_dofs.shape
            if not is_alike or (np.abs(self.at_dofs - later.at_dofs) > allowed).any():
                raise ValueError(
                    f"The earlier observations have {self.at_dofs.shape[1]} covariates. All need "
                    "the same ones, with the same values on the field."
                )
        return Covariates(self.at_dofs, np.vstack([self.at_data, later.at_data]))


def check_covariates(prior: Prior, pairs: object, data: Data) -> Covariates:
    """Check the `covariates` of `Field.condition`, and evaluate them at the dofs. Collective."""
    dofs = prior.dofs
    count = data.labels[-1] + 1
    with collective_errors(dofs.comm):
        pairs = [] if pairs is None else pairs
        if not isinstance(pairs, list | tuple) or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
        ):
            raise ValueError("covariates must be a list of pairs: [(at_points, on_field), …].")
        at_points = np.empty((count, len(pairs)))
        for number, (given, _) in enumerate(pairs):
            values = check_finite_array(f"covariates[{number}][0]", given)
            if values.shape != (count,):
                raise ValueError(
                    f"covariates[{number}][0] must have one value for each of the {count} points, "
                    f"and not the shape {values.shape}."
                )
            at_points[:, number] = values
    kinds = [callable(on_field) for _, on_field in pairs]
    require_same_on_ranks(dofs.comm, covariates=(kinds, hash(tuple(at_points.ravel()))))

    at_dofs = np.empty((prior.operator.size // dofs.components, len(pairs)))
    for number, (_, on_field) in enumerate(pairs):
        name = f"covariates[{number}][1]"
        scalar = dofs.scalar
        if callable(on_field):
            on_field = prior.varying(scalar, name, on_field, False).values
        with collective_errors(dofs.comm):
            at_dofs[:, number] = scalar.unwrap(name, on_field)
    return Covariates(at_dofs, at_points[data.labels])


def warn_if_sides_differ(
    dofs: Dofs[Values], covariates: Covariates, data: Data, placement: Placement
) -> None:
    """Warn if a covariate's two sides disagree, as they do in different units. Collective."""
    if not covariates.at_data.size:
        return
    is_compared = placement.is_inside
    if not dofs.has_cells:  # the nearest point stands for an observation only if it is near
        low, high = dofs.bounds
        is_among = ((low <= data.points) & (data.points <= high)).all(axis=1)
        is_compared = placement.on_node | (is_among & (dofs.size_global >= len(data.values)))
    if is_compared.sum() < MIN_COMPARED:
        return
    on_field = messages.allreduce(dofs.comm, placement.weights @ covariates.at_dofs)
    gaps = np.sqrt(np.mean((on_field - covariates.at_data)[is_compared] ** 2, axis=0))
    spreads = covariates.at_data.std(axis=0)
    for number in np.flatnonzero((gaps > spreads) & (spreads > 0)):
        warn(
            f"covariates[{number}] differs by about {gaps[number]:.3g} between the observations "
            f"and the field at the same places, and varies by only {spreads[number]:.3g} among the "
            "observations. Are both the same quantity, in the same unit?"
        )


def warn_if_far_beyond(dofs: Dofs[Values], covariates: Covariates) -> None:
    """Warn of a covariate's value on the field that is far from all observed ones. Collective."""
    for number, (at_dofs, at_data) in enumerate(zip(*(each.T for each in covariates))):
        low, high = at_data.min(), at_data.max()
        gaps = np.maximum(low - at_dofs, at_dofs - high)
        table = np.column_stack([gaps, at_dofs, dofs.owned_points])
        gap, value, *point = global_top(dofs.comm, gaps, table)[0]
        if gap > MAX_EXTRAPOLATION * (high - low) > 0:
            warn(
                f"covariates[{number}] is {value:g} at {format_point(point)}, and from {low:.4g} "
                f"to {high:.4g} at the observations. Does that value stand for none? The mean "
                "there is a wild guess."
            )


def trend_functions(name: str, covariates: Covariates, prior: Prior, data: Data) -> Trend:
    """Evaluate a trend's functions. Collective.

    Each component that was observed has coefficients of its own, in its own unit. The
    others keep their mean.

    Raises:
        ValueError: The observations do not determine the coefficients.
    """
    dofs = prior.dofs
    at_dofs, at_data = (np.ones((len(each), 1)) for each in covariates)
    if name == "linear":
        centre, axes = spanning_axes(dofs, dominant_term(prior.terms).transform)
        at_dofs = np.hstack([at_dofs, (dofs.owned_points - centre) @ axes])
        at_data = np.hstack([at_data, (data.points - centre) @ axes])
    middles, spreads = covariates.at_data.mean(axis=0), covariates.at_data.std(axis=0)
    spreads[spreads <= COVARIATE_ROUNDING * np.abs(middles)] = np.inf  # which is then refused
    at_dofs = np.hstack([at_dofs, (covariates.at_dofs - middles) / spreads])
    at_data = np.hstack([at_data, (covariates.at_data - middles) / spreads])

    observed = np.unique(data.components)
    for component in observed:
        require_determined(at_data[data.components == component], bool(covariates.at_data.size))
    selection = np.diag(prior.units)[:, observed]
    by_component = at_data[:, :, np.newaxis] * selection[data.components, np.newaxis]
    return Trend(np.kron(at_dofs, selection), by_component.reshape(len(at_data), -1))


def require_determined(design: Array, has_covariates: bool = False) -> None:
    """Raise ValueError unless a trend's functions are independent at the observations."""
    sizes = np.linalg.svd(design, compute_uv=False)
    if (sizes > MIN_TREND_CONDITION * sizes.max(initial=0)).sum() == design.shape[1]:
        return
    cause = 'lie on one line or plane. Use trend="constant", or none'
    if has_covariates:
        cause = "a covariate is constant at them, or follows from the others and the trend"
    raise ValueError(f"The observations do not determine the trend: they are too few, or {cause}.")


def spanning_axes(dofs: Dofs[Values], transform: Array | None = None) -> tuple[Array, Array]:
    """The dofs' centre, and columns that give coordinates of unit spread where they have any.

    Axes may have units of their own, so the spread also counts in the lengths of `transform`.
    """
    centre = dofs.comm.allreduce(dofs.owned_points.sum(axis=0)) / dofs.size_global

    def columns(transform: Array) -> Array:
        offsets = (dofs.owned_points - centre) @ transform.T
        squares, axes = np.linalg.eigh(dofs.comm.allreduce(offsets.T @ offsets) / dofs.size_global)
        is_spanned = squares > MIN_SPREAD**2 * squares.max()
        return np.asarray(transform.T @ axes[:, is_spanned] / np.sqrt(squares[is_spanned]))

    transforms = [np.eye(dofs.dimension), *([] if transform is None else [transform])]
    return centre, max(map(columns, transforms), key=lambda each: each.shape[1])

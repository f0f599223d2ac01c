"""Where observations lie among the dofs, and what the mean is there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array, check_choice, warn
from dnaspde.core.dofs import TIE_BREAK_DIRECTION, Dofs, Values
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors, global_max, global_min
from dnaspde.fields.kriging.observations import MAX_NAMED_POINTS, Data, Equations, on_values
from dnaspde.fields.kriging.sites import sites_at
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import dominant_term

OUTSIDE = ("refuse", "use")

MAX_WEIGHT_ON_OBSERVED = 0.8  # an observation that leans more on an observed dof is too close to it
FAR_LENGTHS = 10  # at which the usual models have next to no correlation
QUICK_LOOK = 256  # dofs, of which one is mostly near some observation
TIE_BREAK = 1e-7  # of the domain's size, by which a search is moved so that no distances tie
MAX_OFF_PLANE = 1e-6  # of the domain's size


class Placement(NamedTuple):
    """Where observations lie among the dofs.

    Attributes:
        weights: This rank's columns of the matrix that interpolates one component to them. One
            outside the domain takes the nearest dof.
        on_node: Whether each lies on a dof.
        is_inside: Whether each lies in the domain.
    """

    weights: scipy.sparse.csr_array
    on_node: Array
    is_inside: Array


def place(prior: Prior, data: Data, outside: str) -> Placement:
    """Find the observations among the dofs. Collective.

    Raises:
        ValueError: One lies outside the domain, and may not.
    """
    dofs = prior.dofs
    weights, inside = dofs.observation_operator(data.points)
    entries = scipy.sparse.coo_array(weights)
    rows, columns, shares = (
        each[inside[entries.row]] for each in (entries.row, entries.col, entries.data)
    )
    if not inside.all():
        _require_outside_to_serve(prior, data, inside, outside)
        beyond, nearest = _nearest_dofs(prior, data.points[~inside])
        rows = np.append(rows, np.flatnonzero(~inside)[beyond])
        columns = np.append(columns, nearest)
        shares = np.append(shares, np.ones(len(nearest)))

    offsets = dofs.points_of(columns) - data.points[rows]
    is_there = np.linalg.norm(offsets / dofs.resolution, axis=1) <= 1
    hits = messages.allreduce(dofs.comm, np.bincount(rows[is_there], minlength=len(inside)))
    # In a thin cell, rounding would leave other dofs a share.
    shares = np.where(hits[rows] == 1, is_there, shares)
    weights = scipy.sparse.csr_array((shares, (rows, columns)), entries.shape)
    weights.eliminate_zeros()
    return Placement(weights, hits > 0, inside)


def _require_outside_to_serve(prior: Prior, data: Data, inside: Array, outside: str) -> None:
    if outside == "refuse":
        advice = 'Pass outside="use" if that is meant.'
    elif not all(term.config.is_stationary for term in prior.terms):
        advice = "The model's lengths vary, and are not known there."
    else:
        inside = inside | _is_in_plane(prior, data.points)
        advice = "It is off the mesh's plane, beyond which the model has no lengths."
    if inside.all():
        return
    first, *others = np.unique(data.labels[~inside])
    more = ", ".join(f"points[{label}]" for label in others[:MAX_NAMED_POINTS])
    if len(others) > MAX_NAMED_POINTS:
        more += f" and {len(others) - MAX_NAMED_POINTS} more"
    also = f" The same holds for {more}." if others else ""
    point = data.describe(int(np.argmax(data.labels == first)))
    raise ValueError(f"{point} lies outside the domain.{also} {advice}")


def _is_in_plane(prior: Prior, points: Array) -> Array:
    """Whether each lies in the space that the model's lengths span. Collective."""
    dofs = prior.dofs
    transform = dominant_term(prior.terms).transform
    normals = np.linalg.svd(transform)[2][len(transform) :]
    low, high = dofs.extremes_along(normals)
    heights = points @ normals.T
    allowed = MAX_OFF_PLANE * dofs.diameter
    return ((low - allowed <= heights) & (heights <= high + allowed)).all(axis=1)


def _nearest_dofs(prior: Prior, points: Array) -> tuple[Array, Array]:
    """Which of some points are nearest to a dof of this rank, and those dofs. Collective."""
    dofs = prior.dofs
    comm = dofs.comm
    transform = dominant_term(prior.terms).transform
    places = points + TIE_BREAK * dofs.spans * TIE_BREAK_DIRECTION[: dofs.dimension]
    candidates = dofs.candidates_near(points, transform)
    tree = scipy.spatial.KDTree(dofs.points_of(candidates) @ transform.T, balanced_tree=False)
    distances, nearest = tree.query(places @ transform.T)
    is_best = distances == global_min(comm, distances[np.newaxis])
    owners = global_min(comm, np.where(is_best, comm.rank, comm.size)[np.newaxis])
    own = np.flatnonzero(owners == comm.rank)
    return own, candidates[nearest[own]]


def interpolated(dofs: Dofs[Values], data: Data, placement: Placement) -> Equations:
    """Take each observation for the interpolant of the values at the dofs."""
    matrix = on_values(placement.weights, data.components, dofs.components)
    identity = scipy.sparse.csr_array(scipy.sparse.identity(len(data.values)))
    return Equations(data, matrix, identity, data.noise, matrix)


def mean_offsets(prior: Prior, data: Data, placement: Placement) -> Array:
    """Return what the mean at each observation differs by from its interpolant. Collective."""
    offsets = np.zeros(len(data.values))
    between = np.flatnonzero(~placement.on_node)
    if prior.varying_mean and len(between):
        dofs = prior.dofs
        table = prior.varying_mean.departure(
            dofs.comm, data.points[between], placement.weights[between]
        )
        table = np.broadcast_to(table, (len(between), dofs.components))
        offsets[between] = table[np.arange(len(between)), data.components[between]]
    return offsets


def prior_at(prior: Prior, data: Data, outside: str) -> tuple[Array, Array]:
    """Return the mean and the model's σ at each observation, before conditioning. Collective."""
    with collective_errors(prior.dofs.comm):
        check_choice("outside", outside, OUTSIDE)
    placement = place(prior, data, outside)
    at_dofs = np.full(prior.operator.size, prior.mean)
    matrix = on_values(placement.weights, data.components, prior.dofs.components)
    mean = messages.allreduce(prior.dofs.comm, matrix @ at_dofs)
    sites = sites_at(prior, data.points, placement.weights, placement.on_node)
    sigma = np.linalg.norm(sites.sigma, axis=1) * prior.units[data.components]
    return mean + mean_offsets(prior, data, placement), sigma


def are_crowded(dofs: Dofs[Values], data: Data, placement: Placement) -> bool:
    """Tell whether interpolation would miss what happens between observations. Collective.

    It would where two places off the nodes lean on a common dof, or one lies just beside an
    observed dof.
    """
    _, distinct = np.unique(data.points, axis=0, return_index=True)
    is_on_node = placement.on_node[distinct]
    between = abs(placement.weights[distinct[~is_on_node]])
    observed = abs(placement.weights[distinct[is_on_node]])
    between.eliminate_zeros()
    leaning = np.unique(between.indices, return_counts=True)[1]
    close = between.indices[between.data > MAX_WEIGHT_ON_OBSERVED]
    is_crowded = (leaning > 1).any() or np.isin(close, observed.indices[observed.data > 0.5]).any()
    return any(dofs.comm.allgather(bool(is_crowded)))


def warn_of_strays(prior: Prior, data: Data, placement: Placement) -> None:
    """Warn of what is amiss with observations that lie in no cell. Collective."""
    if not prior.dofs.has_cells:
        _warn_if_all_far(prior, data)
        _warn_if_mean_is_unknown_between(prior, data)
    elif not placement.is_inside.all():
        _warn_if_all_far(prior, data)
        _warn_if_mean_is_unknown_outside(prior, data, np.flatnonzero(~placement.is_inside))


def _warn_if_all_far(prior: Prior, data: Data) -> None:
    """As if x and y were swapped."""
    dofs = prior.dofs
    gaps = []
    for term in prior.terms:
        if not term.is_nugget:
            tree = scipy.spatial.KDTree(data.points @ term.transform.T)
            places = dofs.owned_points @ term.transform.T
            distances = tree.query(places[:QUICK_LOOK])[0]
            if distances.min(initial=np.inf) > FAR_LENGTHS:
                distances = tree.query(places)[0]
            gaps.append(global_min(dofs.comm, distances))
    if min(gaps, default=0) > FAR_LENGTHS:
        warn(
            f"The nearest observation is {min(gaps):.3g} lengths from the field's points. Do both "
            "have the same coordinates, in the same order?"
        )


def _warn_if_mean_is_unknown_between(prior: Prior, data: Data) -> None:
    """Warn if a mean that is an array on bare points may differ between them by over `tol` σ."""
    points = prior.dofs.owned_points
    if prior.varying_mean or np.ndim(prior.mean) == 0 or len(points) == 1:
        return
    count = min(len(points), 2 * prior.dofs.dimension + 1)
    distances, near = scipy.spatial.KDTree(points).query(data.points, count)
    entries = prior.dofs.components * near + data.components[:, np.newaxis]
    means = np.take(prior.mean, entries)
    runs = np.linalg.norm(points[near] - points[near[:, :1]], axis=2)
    slopes = np.abs(means - means[:, :1]) / np.where(runs > 0, runs, np.inf)
    deviations = np.broadcast_to(prior.sigma, np.shape(prior.mean))[entries[:, 0]]
    errors = slopes.max(axis=1) * distances[:, 0] / deviations
    if errors.max() > prior.terms[0].config.tol:
        warn(
            f"{data.describe(int(errors.argmax()))} takes the mean of the nearest point, which may "
            f"be off by {errors.max():.2g} standard deviations. Give mean as a function of x."
        )


def _warn_if_mean_is_unknown_outside(prior: Prior, data: Data, beyond: Array) -> None:
    """Only a function of x has values there."""
    comm = prior.dofs.comm
    if np.ndim(prior.mean) == 0:
        return
    known = prior.varying_mean and prior.varying_mean.at_points(comm, data.points[beyond])
    by_dof = np.reshape(prior.mean, (-1, prior.dofs.components))
    spreads = (global_max(comm, by_dof) - global_min(comm, by_dof)) / prior.units
    allowed = prior.terms[0].config.tol * global_min(comm, np.ravel(prior.scalar_sigma))
    if (known is None or not np.isfinite(known).all()) and spreads.max() > allowed:
        warn(
            f"{data.describe(beyond[0])} lies outside the domain, where the mean is not known, "
            "and takes that of the nearest dof. Give mean as a function of x."
        )

"""The user's observations, and the linear equations that they put on a field's values."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array, check_finite_array, check_int, warn
from dnaspde.core.dofs import Dofs, Values, format_point
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.core.parallel.routing import grouped
from dnaspde.fields.kriging.sites import LocalModel, Sites, sites_at, sites_of_dofs
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import Term

MAX_WEIGHT_ON_OBSERVED = 0.8  # an observation that leans more on an observed dof is too close to it
MAX_NAMED_POINTS = 5
FAR_LENGTHS = 10  # at which the usual models have next to no correlation


class Data(NamedTuple):
    """Checked observations, the same on all ranks. Each array has a row for each observed value.

    Attributes:
        points: Shape (values, dimension).
        components: Which component was observed.
        values: What was observed.
        noise: The standard deviation of its error.
        labels: The index of its point in the user's `points`.
    """

    points: Array
    components: Array
    values: Array
    noise: Array
    labels: Array

    def describe(self, observation: int) -> str:
        """Name an observation's point, for a message."""
        return f"points[{self.labels[observation]}] = {format_point(self.points[observation])}"

    def followed_by(self, later: Data) -> Data:
        """Join two sets. The later one's points are numbered on from these."""
        later = later._replace(labels=later.labels + self.labels.max() + 1)
        return Data(*map(np.concatenate, zip(self, later)))


class Equations(NamedTuple):
    """A y = B (u - m) + A M + e, for the data y, the prior mean m at the dofs and M at the data.

    Attributes:
        data: The observations. Equation k belongs to observation k.
        on_field: This rank's columns of B.
        on_data: A.
        noise: The standard deviations of the independent errors e.
        interpolation: This rank's columns of the matrix that interpolates m.
        mean_offset: What M differs by from that interpolant.
        is_in_doubt: Whether they leave out values that some observation clearly depends on.
    """

    data: Data
    on_field: scipy.sparse.csr_array
    on_data: scipy.sparse.csr_array
    noise: Array
    interpolation: scipy.sparse.csr_array
    mean_offset: float | Array = 0.0
    is_in_doubt: bool = False

    def divided_by(self, units: Array) -> Equations:
        """Return the same equations, each over its own number."""
        rows = scipy.sparse.diags_array(1 / units)
        on_field, on_data = map(scipy.sparse.csr_array, (rows @ self.on_field, rows @ self.on_data))
        return self._replace(on_field=on_field, on_data=on_data, noise=self.noise / units)

    def misfit(self, comm: Comm, mean: Array) -> Array:
        """Return y - M, given the owned part of m. Collective."""
        interpolant = messages.allreduce(comm, self.interpolation @ mean)
        return self.data.values - interpolant - self.mean_offset


class Placement(NamedTuple):
    """Where observations lie among the dofs.

    Attributes:
        weights: This rank's columns of the matrix that interpolates one component to them.
        on_node: Whether each lies on a dof.
    """

    weights: scipy.sparse.csr_array
    on_node: Array


def check_data(
    dofs: Dofs[Values], points: ArrayLike, values: ArrayLike, noise: ArrayLike, component: object
) -> Data:
    """Check the arguments of `Field.condition`. Collective."""
    with collective_errors(dofs.comm):
        points = dofs.as_points("points", points, 2)
        values = check_finite_array("values", values)
        components = np.arange(dofs.components)
        if component is not None:
            components = np.array([check_int("component", component, 0, dofs.components - 1)])
        shape = (len(points), len(components)) if len(components) > 1 else (len(points),)
        if values.shape != shape or len(points) == 0:
            raise ValueError(f"values must have shape {shape}, one for each of at least one point.")
        noise = check_finite_array("noise", noise)
        if noise.shape not in ((), shape) or (noise < 0).any():
            raise ValueError(
                "noise must be a standard deviation, 0 or more, or one for each value."
            )

    labels = np.repeat(np.arange(len(points)), len(components))
    noise = np.broadcast_to(noise, shape).flatten()
    data = Data(points[labels], np.tile(components, len(points)), values.flatten(), noise, labels)
    checksum = zlib.crc32(np.concatenate([each.ravel() for each in data]).data)
    if len(set(dofs.comm.allgather(checksum))) > 1:
        raise ValueError("The observations must be the same on all ranks: pass all on each.")
    return data


def place(dofs: Dofs[Values], data: Data) -> Placement:
    """Find the observations among the dofs. Collective.

    Raises:
        ValueError: One lies outside the domain.
    """
    weights, inside = dofs.observation_operator(data.points)
    if not inside.all():
        first, *others = np.unique(data.labels[~inside])
        more = ", ".join(f"points[{label}]" for label in others[:MAX_NAMED_POINTS])
        if len(others) > MAX_NAMED_POINTS:
            more += f" and {len(others) - MAX_NAMED_POINTS} more"
        also = f" The same holds for {more}." if others else ""
        place = data.describe(int(np.argmax(data.labels == first)))
        raise ValueError(f"{place} lies outside the domain.{also}")
    entries = scipy.sparse.coo_array(weights)
    offsets = dofs.points_of(entries.col) - data.points[entries.row]
    is_there = np.linalg.norm(offsets / dofs.resolution, axis=1) <= 1
    hits = np.bincount(entries.row[is_there], minlength=len(data.values))
    hits = messages.allreduce(dofs.comm, hits)
    # In a thin cell, rounding would leave other dofs a share.
    shares = np.where(hits[entries.row] == 1, is_there, entries.data)
    weights = scipy.sparse.csr_array((shares, (entries.row, entries.col)), entries.shape)
    weights.eliminate_zeros()
    return Placement(weights, hits > 0)


def warn_if_all_far(dofs: Dofs[Values], data: Data, terms: Sequence[Term]) -> None:
    """Warn if no observation is near any of one process's points, as if x and y were swapped."""
    gaps = []
    for term in terms:
        if not term.is_nugget:
            tree = scipy.spatial.KDTree(data.points @ term.transform.T)
            gaps.append(tree.query(dofs.owned_points @ term.transform.T)[0].min())
    if min(gaps, default=0) > FAR_LENGTHS:
        warn(
            f"The nearest observation is {min(gaps):.3g} lengths from the field's points. Do both "
            "have the same coordinates, in the same order?"
        )


def warn_if_mean_is_unknown(prior: Prior, data: Data) -> None:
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


def warn_if_interpolation_ignores(prior: Prior, data: Data, placement: Placement) -> None:
    """Warn if the model's field may differ from its interpolant by a variance above `tol`."""
    between = np.flatnonzero(~placement.on_node)
    if not len(between):
        return
    points, weights = data.points[between], placement.weights[between]
    model = LocalModel(prior, points)
    sites = sites_at(prior, points, weights, on_node=np.zeros(len(points), bool))
    entries = scipy.sparse.coo_array(weights)
    own = (entries.row, entries.data, *sites_of_dofs(prior, entries.col))
    rows, shares, *columns = map(np.concatenate, zip(*messages.allgather(prior.dofs.comm, own)))
    noise = data.noise[between] / prior.units[data.components[between]]
    ignored = np.zeros(len(between))
    for number, used in grouped(rows, np.arange(len(rows))):
        parts = (Sites(*columns).take(used), sites.take(np.array([number])))
        covariance = model.among(number, Sites(*map(np.concatenate, zip(*parts))))
        difference = np.append(shares[used], -1)
        # An observation's own error hides a part of it.
        ignored[number] = (
            difference @ covariance @ difference / (covariance[-1, -1] + noise[number] ** 2)
        )
    if ignored.max() > prior.terms[0].config.tol:
        warn(
            f"{data.describe(between[ignored.argmax()])} is taken for the interpolant of the "
            f"values at the dofs, which ignores {ignored.max():.2g} of the variance. Pass "
            'between_nodes="model" to count that, or "interpolate" if it is meant.'
        )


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


def interpolated(dofs: Dofs[Values], data: Data, placement: Placement) -> Equations:
    """Take each observation for the interpolant of the values at the dofs."""
    matrix = on_values(placement.weights, data.components, dofs.components)
    identity = scipy.sparse.csr_array(scipy.sparse.identity(len(data.values)))
    return Equations(data, matrix, identity, data.noise, matrix)


def on_values(
    weights: scipy.sparse.csr_array, components: Array, count: int
) -> scipy.sparse.csr_array:
    """Turn each row of weights on the dofs into one on a component of `count` at each dof."""
    columns = count * weights.indices.astype(np.int64)
    columns += np.repeat(components, np.diff(weights.indptr))
    shape = (len(components), count * weights.shape[1])
    return scipy.sparse.csr_array((weights.data, columns, weights.indptr), shape)

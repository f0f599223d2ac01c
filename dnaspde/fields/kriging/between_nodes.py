"""Observations as values of the continuous field, which also varies between the dofs.

Under the model, each observation is kriged from the dofs around it and from the earlier
observations near it, as in the Vecchia approximation:

    y_k = Σ w_kj u_j + Σ v_kl y_l + e_k.

The errors e_k are independent of each other and of the dofs' values. So y_k - Σ v_kl y_l is an
ordinary noisy observation of the field.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array, warn
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import (
    block_range,
    collective_errors,
    global_max,
    owned_range,
)
from dnaspde.core.parallel.routing import grouped
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.fields.kriging.barriers import find_hidden
from dnaspde.fields.kriging.neighbours import find_neighbours
from dnaspde.fields.kriging.observations import Data, Equations
from dnaspde.fields.kriging.placement import Placement, interpolated, mean_offsets
from dnaspde.fields.kriging.sites import LocalModel, Sites, sites_at, sites_of_dofs
from dnaspde.fields.prior import Prior

# These are empirical choices, and each enters a conditioned field's samples.
DOF_NUGGET = 1e-5  # over σ²; keeps a smooth model from trusting the sampler's last digits
DATA_NUGGET = 1e-10  # over σ²; keeps dense exact observations of a smooth model apart
# Over σ: what one observation may tell of a spare neighbour. Such shifts add up, so beyond the
# first the mean is in doubt. If one is beyond the second, all observations take their spares.
DOUBTFUL_SHIFT, MAX_MISSED_SHIFT = 0.005, 0.03
MAX_TRIED = 128  # observations whose shift is computed; they are spread over all


def continuous_equations(prior: Prior, data: Data, placement: Placement) -> Equations:
    """Write the observations as equations in the values at the dofs. Collective."""
    dofs = prior.dofs
    comm = dofs.comm
    plain = interpolated(dofs, data, placement)
    between = np.flatnonzero(~placement.on_node)
    if not len(between):
        return plain
    neighbourhoods = _Neighbourhoods(prior, data, placement, between)

    share = block_range(len(between), comm.rank, comm.size)
    tried = np.argsort(uniform_hash(np.arange(len(between))))[:MAX_TRIED]
    with collective_errors(comm):
        shifts = [neighbourhoods.missed_shift(number) for number in tried[comm.rank :: comm.size]]
    missed_shift = float(global_max(comm, shifts))
    with collective_errors(comm):
        own_rows = [neighbourhoods.krige(k, missed_shift > MAX_MISSED_SHIFT) for k in share]
    rows = [row for part in messages.allgather(comm, own_rows) for row in part]

    count = len(data.values)
    owned = owned_range(comm, prior.operator.size)
    kriged = _matrix(between, [row.on_field for row in rows], (count, comm.allreduce(len(owned))))
    on_nodes = scipy.sparse.diags_array(placement.on_node.astype(float)) @ plain.on_field
    on_field = scipy.sparse.csr_array(kriged[:, owned.start : owned.stop] + on_nodes)
    on_data = plain.on_data - _matrix(between, [row.on_data for row in rows], (count, count))
    noise = data.noise.copy()
    noise[between] = [row.deviation for row in rows]
    mean_offset = mean_offsets(prior, data, placement)
    on_data = scipy.sparse.csr_array(on_data)
    is_in_doubt = missed_shift > DOUBTFUL_SHIFT
    return Equations(data, on_field, on_data, noise, plain.interpolation, mean_offset, is_in_doubt)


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


class _Weights(NamedTuple):
    indices: Array
    values: Array


class _Row(NamedTuple):
    """One observation's w, on the global values; its v; and the standard deviation of its e."""

    on_field: _Weights
    on_data: _Weights
    deviation: float


def _matrix(rows: Array, weights: list[_Weights], shape: tuple[int, int]) -> scipy.sparse.csr_array:
    row_indices = np.repeat(rows, [len(each.indices) for each in weights])
    columns, values = map(np.concatenate, zip(*weights))
    return scipy.sparse.csr_array((values, (row_indices, columns)), shape)


class _Group(NamedTuple):
    """Some values at dofs, and then some observations.

    Attributes:
        values: The global indices of the former.
        observations: The indices of the latter.
        sites: Of both.
        components: Of both.
        is_hidden: For both, whether a barrier parts it from the observation that is kriged.
    """

    values: Array
    observations: Array
    sites: Sites
    components: Array
    is_hidden: Array


class _Neighbourhoods:
    """Kriges each of the observations `between` from its neighbours. Making it is collective."""

    def __init__(self, prior: Prior, data: Data, placement: Placement, between: Array) -> None:
        self._data = data
        self._between = between
        self._components = data.components[between]
        self._units = prior.units
        self._coupling = prior.component_covariance / np.outer(prior.units, prior.units)
        self._first_exact = data.first_exact()

        points, weights = data.points[between], placement.weights[between]
        self._model = LocalModel(prior, points)
        self._sites = sites_at(prior, points, weights, on_node=np.zeros(len(points), bool))
        self._neighbours = find_neighbours(prior, points, self._first_exact[between] != between)
        self._hidden = find_hidden(
            prior, self._model, self._neighbours, self._sites, weights, self._components
        )

    def krige(self, number: int, with_spares: bool) -> _Row:
        """Find the weights of observation `between[number]`."""
        own = self._between[number]
        repeated = self._first_exact[own]
        if repeated != own:
            nothing = _Weights(np.empty(0, int), np.empty(0))
            return _Row(nothing, _Weights(np.array([repeated]), np.ones(1)), 0.0)

        group, _ = self._groups(number, with_spares)
        covariance, weights = self._solve(number, group)
        variance = covariance[-1, -1] - weights @ covariance[:-1, -1]
        units = self._units[group.components]
        on_field, on_data = np.split(weights * units[-1] / units[:-1], [len(group.values)])
        return _Row(
            _Weights(group.values, on_field),
            _Weights(group.observations[:-1], on_data),
            float(units[-1] * np.sqrt(max(variance, DATA_NUGGET * covariance[-1, -1]))),
        )

    def missed_shift(self, number: int) -> float:
        """By how many σ a usual surprise in an observation would wrongly move a spare's mean."""
        group, spares = self._groups(number, with_spares=False)
        covariance, weights = self._solve(number, group)
        if not len(spares.components):
            return 0.0
        rows = spares.sites.take(np.arange(len(spares.components))[:, np.newaxis])
        is_parted = spares.is_hidden[:, np.newaxis] != group.is_hidden
        cross = self._model.between(number, rows, group.sites, is_parted)
        cross *= self._coupling[np.ix_(spares.components, group.components)]
        missed = (cross[:, -1] - cross[:, :-1] @ weights) / np.linalg.norm(
            spares.sites.sigma, axis=1
        )
        of_data = covariance[len(group.values) :, len(group.values) :]
        surprise = 1 / np.linalg.solve(of_data, np.eye(len(of_data))[-1])[-1]
        return float(np.abs(missed).max() / np.sqrt(abs(surprise)))

    def _groups(self, number: int, with_spares: bool) -> tuple[_Group, _Group]:
        """The neighbours that are used, followed by the observation itself; and the others."""
        is_left_dof = self._neighbours.is_spare_dof & (not with_spares)
        is_left = self._neighbours.is_spare_observation[number] & (not with_spares)
        return (
            self._group(number, ~is_left_dof, np.append(~is_left, True)),
            self._group(number, is_left_dof, np.append(is_left, False)),
        )

    def _group(self, number: int, has_point: Array, has_observation: Array) -> _Group:
        """Of some neighbours, and then the observation, the values that are correlated with it."""
        neighbours = self._neighbours
        observed = self._components
        coupling = self._coupling[observed[number]]
        near = np.append(neighbours.observations[number], number)
        has_observation = has_observation & (near >= 0) & (coupling[observed[near]] != 0)
        near = near[has_observation]
        has_dof = has_point[:, np.newaxis] & (neighbours.dofs[number] >= 0)
        related = np.flatnonzero(coupling)
        dofs = np.repeat(neighbours.dofs[number][has_dof], len(related))
        components = np.resize(related, len(dofs))
        parts = (neighbours.dof_sites.take(dofs), self._sites.take(near))
        is_hidden = (
            np.repeat(self._hidden.dofs[number][has_dof], len(related)),
            np.append(self._hidden.observations[number], False)[has_observation],
        )
        return _Group(
            len(coupling) * neighbours.dof_indices[dofs] + components,
            self._between[near],
            Sites(*map(np.concatenate, zip(*parts))),
            np.concatenate([components, observed[near]]),
            np.concatenate(is_hidden),
        )

    def _solve(self, number: int, group: _Group) -> tuple[Array, Array]:
        """The group's covariance, and the weights of its last; in each component's own unit."""
        covariance = self._model.among(number, group.sites, group.is_hidden)
        covariance *= self._coupling[np.ix_(group.components, group.components)]
        nuggets = np.repeat([DOF_NUGGET, DATA_NUGGET], [len(group.values), len(group.observations)])
        errors = np.concatenate([np.zeros(len(group.values)), self._data.noise[group.observations]])
        errors /= self._units[group.components]
        covariance += np.diag(nuggets * covariance.diagonal() + errors**2)
        return covariance, np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])

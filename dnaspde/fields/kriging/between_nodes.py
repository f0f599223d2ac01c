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

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION, in_lengths
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import block_range, collective_errors, owned_range
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.fields.kriging.observations import Data, Equations, Placement, interpolated
from dnaspde.fields.kriging.sites import Sites, sites_at, sites_of_dofs
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import dominant_term

# These are empirical choices, and each enters a conditioned field's samples.
NEAR_DOFS = (8, 32, 72, 96)  # by the dimension
SMOOTH_DOFS_FACTOR = 3  # a smooth field's values screen each other less, so it needs more
NEAR_OBSERVATIONS = 64
OBSERVATION_REACH = 2  # times the distance of the furthest of those dofs, which screen the rest
DOF_NUGGET = 1e-5  # over σ²; keeps a smooth model from trusting the sampler's last digits
DATA_NUGGET = 1e-10  # over σ²; keeps dense exact observations of a smooth model apart
MIN_CORRELATION_SHARE = 0.4  # of the model's; a neighbour with less lies behind a barrier

TIE_BREAK = 1e-7  # of the domain's size, by which a search is moved so that no distances tie
PLACE_DECIMALS = 11  # dofs whose positions, over the domain's size, agree this far share a point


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
    with collective_errors(comm):
        own_rows = [neighbourhoods.krige(number) for number in share]
    rows = [row for part in messages.allgather(comm, own_rows) for row in part]

    count = len(data.values)
    owned = owned_range(comm, prior.operator.size)
    kriged = _matrix(between, [row.on_field for row in rows], (count, comm.allreduce(len(owned))))
    on_nodes = scipy.sparse.diags_array(placement.on_node.astype(float)) @ plain.on_field
    on_field = scipy.sparse.csr_array(kriged[:, owned.start : owned.stop] + on_nodes)
    on_data = plain.on_data - _matrix(between, [row.on_data for row in rows], (count, count))
    noise = data.noise.copy()
    noise[between] = [row.deviation for row in rows]
    mean_offset = np.zeros(count)
    if prior.varying_mean:
        offsets = prior.varying_mean.departure(
            comm, data.points[between], placement.weights[between]
        )
        offsets = np.broadcast_to(offsets, (len(between), dofs.components))
        mean_offset[between] = offsets[np.arange(len(between)), data.components[between]]
    on_data = scipy.sparse.csr_array(on_data)
    return Equations(data, on_field, on_data, noise, plain.interpolation, mean_offset)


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


class _Neighbourhoods:
    """The dofs and the earlier observations around each of the observations `between`."""

    def __init__(self, prior: Prior, data: Data, placement: Placement, between: Array) -> None:
        self._prior = prior
        self._data = data
        self._between = between
        self._transform = dominant_term(prior.terms).transform
        self._local_transforms = [
            term.config.transforms_at(data.points[between]) for term in prior.terms
        ]

        self._first_exact = _first_exact_observations(data)

        self._near_dofs, self._dof_indices, self._dof_sites, self._sites = _find_dofs(
            prior, data.points[between], placement.weights[between]
        )
        self._near_observations = self._find_earlier_observations()
        if any(term.plan.goes_around for term in prior.terms):
            self._drop_those_behind_barriers(interpolated(prior.dofs, data, placement).on_field)

    def krige(self, number: int) -> _Row:
        """Find the weights of observation `between[number]`."""
        data = self._data
        own = self._between[number]
        earlier = self._near_observations[number]
        earlier = earlier[earlier >= 0]
        repeated = self._first_exact[own]
        if repeated != own:
            nothing = _Weights(np.empty(0, int), np.empty(0))
            return _Row(nothing, _Weights(np.array([repeated]), np.ones(1)), 0.0)

        coupling = self._prior.component_covariance
        related = np.flatnonzero(coupling[data.components[own]])
        earlier = earlier[np.isin(data.components[self._between[earlier]], related)]
        near = self._near_dofs[number]
        near = np.repeat(near[near >= 0], len(related))
        dof_components = np.resize(related, len(near))

        observed = np.append(earlier, number)
        observations = self._between[observed]
        parts = (self._dof_sites.take(near), self._sites.take(observed))
        sites = Sites(*map(np.concatenate, zip(*parts)))
        components = np.concatenate([dof_components, data.components[observations]])
        units = self._prior.units[components]
        correlation = coupling[np.ix_(components, components)] / np.outer(units, units)
        covariance = self._covariance(number, sites) * correlation

        nuggets = np.repeat([DOF_NUGGET, DATA_NUGGET], [len(near), len(observed)])
        errors = np.concatenate([np.zeros(len(near)), data.noise[observations]]) / units
        covariance += np.diag(nuggets * covariance.diagonal() + errors**2)
        weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
        variance = covariance[-1, -1] - weights @ covariance[:-1, -1]
        weights *= units[-1] / units[:-1]

        values = len(coupling) * self._dof_indices[near] + dof_components
        return _Row(
            _Weights(values, weights[: len(near)]),
            _Weights(observations[:-1], weights[len(near) :]),
            float(units[-1] * np.sqrt(max(variance, DATA_NUGGET * covariance[-1, -1]))),
        )

    def _covariance(self, number: int, sites: Sites) -> Array:
        """The model's, with the lengths at one observation throughout, which keeps it valid."""
        first, second = np.triu_indices(len(sites.points), 1)
        upper = self._pair_covariances(number, sites.take(first), sites.take(second))
        covariance = np.diag(np.sum(sites.sigma**2, axis=1))
        covariance[first, second] = covariance[second, first] = upper
        return covariance

    def _pair_covariances(self, number: int, first: Sites, second: Sites) -> Array:
        offsets = first.points - second.points
        scales = first.sigma * second.sigma
        covariances = np.zeros(len(offsets))
        for term, transforms, scale in zip(self._prior.terms, self._local_transforms, scales.T):
            covariances += scale * term.model.correlation(in_lengths(transforms[number], offsets))
        return covariances

    def _find_earlier_observations(self) -> Array:
        """Places in `between`, nearest first; -1 stands for none.

        The order is scrambled, so that those before an observation lie on all sides of it. Each
        prefix of it gets a search tree, of which at least half the points are earlier.
        """
        count = len(self._between)
        is_repeat = self._first_exact[self._between] != self._between
        order = np.argsort(uniform_hash(np.arange(count)) + is_repeat)
        scaled = self._sites.points[order] @ self._transform.T
        offsets = self._dof_sites.points[self._near_dofs] - self._sites.points[:, np.newaxis]
        distances = np.where(self._near_dofs >= 0, in_lengths(self._transform, offsets), np.inf)
        reach = OBSERVATION_REACH * distances.max(axis=1)[order]

        found = np.full((count, NEAR_OBSERVATIONS), -1)
        for start in (2**power for power in range((count - 1).bit_length())):
            block = np.arange(start, min(2 * start, count))
            wanted = list(range(1, 2 * NEAR_OBSERVATIONS + 1))
            apart, near = scipy.spatial.KDTree(scaled[: 2 * start]).query(scaled[block], wanted)
            is_used = (near < block[:, np.newaxis]) & (apart <= reach[block, np.newaxis])
            firsts = np.argsort(~is_used, axis=1, kind="stable")[:, :NEAR_OBSERVATIONS]
            candidates = np.where(is_used, order[np.minimum(near, count - 1)], -1)
            found[order[block]] = np.take_along_axis(candidates, firsts, axis=1)
        return found

    def _drop_those_behind_barriers(self, interpolation: scipy.sparse.csr_array) -> None:
        """Leave out the neighbours that the field hardly correlates with an observation."""
        prior = self._prior
        comm = prior.dofs.comm
        interpolation = interpolation[self._between]
        owned = owned_range(comm, prior.operator.size)
        components = self._data.components[self._between]
        for batch in in_batches(range(len(self._between)), prior.operator.batch):
            columns = prior.operator.covariance(interpolation[batch.start : batch.stop].toarray())
            at_observations = messages.allreduce(comm, interpolation @ columns.T).T
            values = prior.dofs.components * self._dof_indices[self._near_dofs[batch]]
            values += components[batch, np.newaxis] - owned.start
            is_owned = (values >= 0) & (values < len(owned))
            at_dofs = np.zeros(values.shape)
            at_dofs[is_owned] = columns[np.nonzero(is_owned)[0], values[is_owned]]
            at_dofs = messages.allreduce(comm, at_dofs)

            for number, of_dofs, of_observations in zip(batch, at_dofs, at_observations):
                variance = of_observations[number]
                near = self._near_dofs[number]
                near[
                    of_dofs < variance * self._least_share(number, self._dof_sites.take(near))
                ] = -1
                near = self._near_observations[number]
                least = variance * self._least_share(number, self._sites.take(near))
                near[
                    (of_observations[near] < least) & (components[near] == components[number])
                ] = -1

    def _least_share(self, number: int, others: Sites) -> Array:
        """Of an observation's variance, that its covariance with each of these must reach."""
        own = self._sites.take(np.array([number]))
        covariances = self._pair_covariances(number, others, own)
        return MIN_CORRELATION_SHARE * covariances / np.sum(own.sigma**2)


def _first_exact_observations(data: Data) -> Array:
    """For each exact observation, the first exact one of the same thing. Others get themselves."""
    indices = np.arange(len(data.values))
    keys = np.column_stack([data.points, data.components, np.where(data.noise == 0, -1, indices)])
    _, firsts, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return firsts[inverse.ravel()]


def _find_dofs(
    prior: Prior, points: Array, weights: scipy.sparse.csr_array
) -> tuple[Array, Array, Sites, Sites]:
    """Find the dofs nearest each point, on any rank.

    Returns:
        For each point the places of its dofs in a list, where -1 stands for none; the list's
        global indices; its sites; and the points' own sites.
    """
    dofs = prior.dofs
    comm = dofs.comm
    dominant = dominant_term(prior.terms)
    transform = dominant.transform
    # A smooth first term gets them too, since a seed must keep its samples.
    is_smooth = dominant.is_smooth or prior.terms[0].is_smooth
    count = NEAR_DOFS[len(transform) - 1] * (SMOOTH_DOFS_FACTOR if is_smooth else 1)
    shift = TIE_BREAK * dofs.diameter * TIE_BREAK_DIRECTION[: dofs.dimension]
    queries = (points + shift) @ transform.T

    def nearest(candidates: Array) -> tuple[Array, Array]:
        """Distances and indices; inf and -1 where there are too few distinct candidates."""
        places = candidates @ TIE_BREAK_DIRECTION[: dofs.dimension] / dofs.diameter
        _, distinct = np.unique(places.round(PLACE_DECIMALS), return_index=True)
        tree = scipy.spatial.KDTree(candidates[distinct] @ transform.T, balanced_tree=False)
        distances, near = tree.query(queries, count)
        return distances, np.append(distinct, -1)[near]

    candidates = dofs.candidates_near(points)
    distances, near = nearest(dofs.points_of(candidates))
    bound = np.min(comm.allgather(distances[:, -1]), axis=0)
    offered = candidates[np.unique(near[(distances <= bound[:, np.newaxis]) & (near >= 0)])]

    owned_count = prior.operator.size // dofs.components
    own = (owned_range(comm, owned_count).start + offered, *sites_of_dofs(prior, offered))
    indices, *columns = map(np.concatenate, zip(*messages.allgather(comm, own)))
    dof_sites = Sites(*columns)
    sites = sites_at(prior, points, weights, on_node=np.zeros(len(points), bool))
    return nearest(dof_sites.points)[1], indices, dof_sites, sites

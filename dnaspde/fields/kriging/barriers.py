"""Neighbours that are near in a straight line, and that the field reaches only around a barrier.

A crack, a bay or a gap between pieces shows in the field's own covariance, which falls short of
the model's.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, owned_range
from dnaspde.fields.kriging.neighbours import Neighbours
from dnaspde.fields.kriging.observations import on_values
from dnaspde.fields.kriging.sites import LocalModel, Sites
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import variance_shares

# These are empirical choices, and each enters a conditioned field's samples.
MIN_CORRELATION_SHARE = 0.4  # of the model's
HARMLESS_SHORTFALL = 2  # times tol


class Hidden(NamedTuple):
    """Which of the `dofs` and `observations` of some `Neighbours` lie behind a barrier.

    They still count through the terms that cross it, such as a nugget that twins share.
    """

    dofs: Array
    observations: Array


def find_hidden(
    prior: Prior,
    model: LocalModel,
    neighbours: Neighbours,
    sites: Sites,
    weights: scipy.sparse.csr_array,
    components: Array,
) -> Hidden:
    """Find those, and replace by -1 any other that the field is hardly correlated with. Collective.

    Args:
        prior: The field.
        model: At the observations.
        neighbours: Theirs.
        sites: Their own.
        weights: This rank's columns of the matrix that interpolates one component to them.
        components: Which each has observed.
    """
    comm = prior.dofs.comm

    def near_sites(number: int) -> tuple[Sites, Sites]:
        return (
            neighbours.dof_sites.take(neighbours.dofs[number].ravel()),
            sites.take(neighbours.observations[number]),
        )

    hidden = Hidden(
        np.zeros(neighbours.dofs.shape, bool), np.zeros(neighbours.observations.shape, bool)
    )
    # One term makes their differences from the observation twice what the model says.
    for index, (term, share) in enumerate(zip(prior.terms, variance_shares(prior.terms))):
        if not (term.plan.goes_around and term.config.may_have_barriers):
            continue
        harmless = HARMLESS_SHORTFALL * term.config.tol / share
        first = np.zeros(len(components), int)
        for number, *found in _shares(comm, term.plain_operator, neighbours, weights, first):
            is_behind = []
            for each, shares in zip(near_sites(number), found):
                rho = model.correlation(index, number, each.points - sites.points[number])
                allowed = np.minimum(1 - rho, (1 - MIN_CORRELATION_SHARE) * rho)
                is_behind.append(rho - shares > np.maximum(allowed, harmless))
            is_behind[0] |= _is_further_twin(neighbours.dofs[number], found[0], harmless)
            hidden.dofs[number] |= is_behind[0].reshape(hidden.dofs.shape[1:])
            hidden.observations[number] |= is_behind[1]

    if any(term.plan.goes_around for term in prior.terms):
        for number, *found in _shares(comm, prior.operator, neighbours, weights, components):
            own = sites.take(np.array([number]))
            least = [
                MIN_CORRELATION_SHARE * model.between(number, each, own) / np.sum(own.sigma**2)
                for each in near_sites(number)
            ]
            is_alike = components[neighbours.observations[number]] == components[number]
            neighbours.dofs[number].ravel()[
                (found[0] < least[0]) & ~hidden.dofs[number].ravel()
            ] = -1
            is_dropped = (found[1] < least[1]) & is_alike & ~hidden.observations[number]
            neighbours.observations[number][is_dropped] = -1
    return hidden


def _is_further_twin(dofs: Array, shares: Array, harmless: float) -> Array:
    shares = np.where(dofs >= 0, shares.reshape(dofs.shape), -np.inf)
    return (shares < shares.max(axis=1, keepdims=True) - harmless / HARMLESS_SHORTFALL).ravel()


def _shares(
    comm: Comm,
    operator: LinearOperator,
    neighbours: Neighbours,
    weights: scipy.sparse.csr_array,
    components: Array,
) -> Iterator[tuple[int, Array, Array]]:
    """For each observation, its covariances with its dofs and observations, over its variance."""
    count = comm.allreduce(operator.size) // comm.allreduce(weights.shape[1])  # of components
    rows = on_values(weights, components, count)
    owned = owned_range(comm, operator.size)
    for batch in in_batches(range(len(components)), operator.batch):
        columns = operator.covariance(rows[batch.start : batch.stop].toarray())
        at_observations = messages.allreduce(comm, rows @ columns.T).T
        values = count * neighbours.dof_indices[neighbours.dofs[batch].reshape(len(batch), -1)]
        values += components[batch, np.newaxis] - owned.start
        is_owned = (values >= 0) & (values < len(owned))
        at_dofs = np.zeros(values.shape)
        at_dofs[is_owned] = columns[np.nonzero(is_owned)[0], values[is_owned]]
        at_dofs = messages.allreduce(comm, at_dofs)
        for number, of_dofs, of_all in zip(batch, at_dofs, at_observations):
            variance = of_all[number] or np.nan  # so that nothing is dropped
            yield number, of_dofs / variance, of_all[neighbours.observations[number]] / variance

"""The model where it is needed: at dofs, and at observations between them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import Dofs
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.terms import Term
from dnaspde.core.varying import Varying


class Sites(NamedTuple):
    """Dofs or observations, with the model there. Each array has a row for each.

    Attributes:
        points: Their coordinates.
        sigma: Each term's standard deviation, before any `components`; shape (sites, terms).
    """

    points: Array
    sigma: Array

    def take(self, rows: Array) -> Sites:
        return Sites(*(each[rows] for each in self))


class ContinuousField(NamedTuple):
    """What is needed of a field, before any conditioning.

    Attributes:
        dofs: Where its values lie.
        operator: H.
        terms: Its model.
        mean: Its mean, if that was given as a function.
        component_covariance: That of its components, over σ².
    """

    dofs: Dofs[Any]
    operator: LinearOperator
    terms: Sequence[Term]
    mean: Varying | None
    component_covariance: Array

    def sites_of_dofs(self, indices: Array) -> Sites:
        """Return the sites of some owned dofs."""
        deviations = [_deviation_at_dofs(term, indices) for term in self.terms]
        return Sites(self.dofs.points_of(indices), np.column_stack(deviations))

    def sites_at(self, points: Array, weights: scipy.sparse.csr_array, on_node: Array) -> Sites:
        """Return the sites of observations. Collective.

        Args:
            points: The same on all ranks.
            weights: This rank's columns of the matrix that interpolates one component to them.
            on_node: Whether each lies on a dof, whose `sigma` it then takes.
        """
        comm = self.dofs.comm
        deviations = [_deviation_at(comm, term, points, weights, on_node) for term in self.terms]
        return Sites(points, np.column_stack(deviations))


def _deviation_at_dofs(term: Term, indices: Array) -> Array:
    factors = term.sigma.values[indices] if term.sigma else np.ones(len(indices))
    return math.sqrt(term.model.variance) * factors


def _deviation_at(
    comm: Comm, term: Term, points: Array, weights: scipy.sparse.csr_array, on_node: Array
) -> Array:
    factors = np.ones(len(points))
    if term.sigma:
        # Higher degrees have negative weights, which could make it negative.
        table = np.column_stack([term.sigma.values, np.ones(len(term.sigma.values))])
        sums, totals = messages.allreduce(comm, abs(weights) @ table).T
        factors = sums / totals
        exact = term.sigma.at_points(comm, points)
        if exact is not None:
            is_valid = np.isfinite(exact[:, 0]) & (exact[:, 0] > 0) & ~on_node
            factors[is_valid] = exact[is_valid, 0]
    return math.sqrt(term.model.variance) * factors

"""The model where it is needed: at dofs, and at observations between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.fields.prior import Prior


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


def sites_of_dofs(prior: Prior, indices: Array) -> Sites:
    """Return the sites of some owned dofs."""
    deviations = [term.deviation_of(indices) for term in prior.terms]
    return Sites(prior.dofs.points_of(indices), np.column_stack(deviations))


def sites_at(prior: Prior, points: Array, weights: scipy.sparse.csr_array, on_node: Array) -> Sites:
    """Return the sites of observations. Collective, with the arguments of `Term.deviation_at`."""
    deviations = [term.deviation_at(points, weights, on_node) for term in prior.terms]
    return Sites(points, np.column_stack(deviations))

"""The model where it is needed: at dofs, and at observations between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import in_lengths
from dnaspde.core.operators.base import sum_in_place
from dnaspde.fields.prior import Prior
from dnaspde.vecchia.table import SemivariogramTable

TABLE_RANGE = 1e-13  # the shortest distance that is told from 0, over the longest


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


class LocalModel:
    """The model around each of some points, with the lengths there throughout.

    That keeps it a valid covariance where they vary. Making it is collective.
    """

    def __init__(self, prior: Prior, points: Array) -> None:
        self._terms = prior.terms
        self._transforms = [term.config.transforms_at(points) for term in prior.terms]

    def correlation(self, term: int, number: int, offsets: Array) -> Array:
        """Return that of `terms[term]` around point `number`, for offsets along the last axis."""
        distances = in_lengths(self._transforms[term][number], offsets)
        return self._terms[term].model.correlation(distances)

    def between(
        self, number: int, first: Sites, second: Sites, is_parted: Array | bool = False
    ) -> Array:
        """Return the covariance of each pair of sites near point `number`. They may broadcast.

        For a pair that `is_parted` by a barrier, only the terms that cross it count.
        """
        offsets = first.points - second.points
        covariance = np.zeros(offsets.shape[:-1])
        for index, scale in enumerate(np.moveaxis(first.sigma * second.sigma, -1, 0)):
            part = scale * self.correlation(index, number, offsets)
            covariance += (
                np.where(is_parted, 0, part) if self._terms[index].plan.goes_around else part
            )
        return covariance

    def among(self, number: int, sites: Sites, is_hidden: Array | None = None) -> Array:
        """Return the covariance matrix of sites near point `number`, some behind a barrier."""
        first, second = np.triu_indices(len(sites.points), 1)
        is_parted = False if is_hidden is None else is_hidden[first] != is_hidden[second]
        upper = self.between(number, sites.take(first), sites.take(second), is_parted)
        covariance = np.diag(np.sum(sites.sigma**2, axis=1))
        covariance[first, second] = covariance[second, first] = upper
        return covariance


class StraightCovariance:
    """A stationary model's covariance along straight lines, before any `components`.

    Args:
        prior: The field.
        tabulated_for: Some points beside the dofs. If they are given, the correlations come from
            tables, which are quicker and err by about 1e-12.
    """

    def __init__(self, prior: Prior, tabulated_for: Array | None = None) -> None:
        dofs = prior.dofs
        self._terms = prior.terms
        self._origin = dofs.bounds[0]
        self._transforms = [
            np.diag(1 / dofs.resolution) if term.is_nugget else term.transform
            for term in prior.terms
        ]
        self._tables: dict[int, SemivariogramTable] = {}
        for number, term in enumerate(prior.terms):
            if tabulated_for is not None and not term.is_nugget:
                sides = np.ptp(np.vstack([dofs.bounds, tabulated_for]), axis=0)
                longest = float(np.linalg.norm(np.abs(term.transform) @ sides)) or 1.0
                semivariogram = term.model.semivariogram
                self._tables[number] = SemivariogramTable(
                    semivariogram, TABLE_RANGE * longest, longest
                )

    def __call__(self, rows: Sites, columns: Sites) -> Array:
        """Return the matrix between two sets of sites, or a stack of such."""
        return sum_in_place(self._of_term(k, rows, columns) for k in range(len(self._terms)))

    def _of_term(self, number: int, rows: Sites, columns: Sites) -> Array:
        term = self._terms[number]
        first, second = (
            (each.points - self._origin) @ self._transforms[number].T for each in (rows, columns)
        )
        if first.ndim == 2:
            squares = scipy.spatial.distance.cdist(first, second, "sqeuclidean")
        else:
            squares = sum_in_place(
                np.square(first[..., :, axis, np.newaxis] - second[..., np.newaxis, :, axis])
                for axis in range(first.shape[-1])
            )
        if term.is_nugget:  # an observation on a dof shares its nugget, despite rounding
            correlation = 1.0 * (squares <= 1)
        elif number in self._tables:
            correlation = 1 - self._tables[number](squares)
        else:
            correlation = term.model.correlation(np.sqrt(squares))
        scales = rows.sigma[..., :, np.newaxis, number] * columns.sigma[..., np.newaxis, :, number]
        return np.multiply(scales, correlation, out=scales)


def sites_of_dofs(prior: Prior, indices: Array) -> Sites:
    """Return the sites of some owned dofs."""
    deviations = [term.deviation_of(indices) for term in prior.terms]
    return Sites(prior.dofs.points_of(indices), np.column_stack(deviations))


def sites_at(prior: Prior, points: Array, weights: scipy.sparse.csr_array, on_node: Array) -> Sites:
    """Return the sites of observations. Collective, with the arguments of `Term.deviation_at`."""
    deviations = [term.deviation_at(points, weights, on_node) for term in prior.terms]
    return Sites(points, np.column_stack(deviations))

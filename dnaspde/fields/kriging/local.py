"""Kriging under the model itself, from the observations around a place and a few further off."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator, Variance, in_batches
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import (
    SerialComm,
    collective_errors,
    global_max,
    global_top,
    owned_range,
)
from dnaspde.core.parallel.routing import grouped
from dnaspde.core.random.hashing import point_hashes
from dnaspde.fields.kriging.observations import Data
from dnaspde.fields.kriging.sites import Sites, StraightCovariance, sites_of_dofs
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import dominant_term
from dnaspde.vecchia.earlier import prefix_lengths
from dnaspde.vecchia.ordering import coarse_to_fine

# These are empirical choices.
TILE_SHARE = 0.6  # a tile's radius, over that of its nearest observations
COARSE_SHARE = 3  # each prefix of the observations gives this many times fewer than they all do
MIN_TILE = 1e-9  # of the domain's size
CUT = 0.5 + 1e-4 * np.euler_gamma  # so that no row of a regular mesh lies on it
DOFS_AT_ONCE = 256
NEIGHBOUR_COUNTS = (96, 192, 384, 768, 1536)  # of which the least that serves is taken
PROBES = 64
AIMED_SHARE, ALLOWED_SHARE = 0.1, 0.5  # of tol, by which the deviation at a probe differs, over σ
MIN_PROGRESS = 0.9
MAX_COST = 1e11  # nanoseconds
SOLVE_COST = 0.2  # nanoseconds for one value, over the square of the neighbours' count
JITTERS = (1e-11, 1e-8, 1e-5)  # of the variance; the first that leaves the covariance definite


class LocalKriging:
    """Making it is collective, and its calls are not.

    Attributes:
        data: The observations.
        scaled: Their coordinates in lengths.
        by_component: For each component that was observed, its observations from coarse to fine.
    """

    def __init__(self, prior: Prior, data: Data, sites: Sites) -> None:
        self.data = data
        self._prior = prior
        self._sites = sites
        self._covariance = StraightCovariance(prior, tabulated_for=data.points)
        self._transform = dominant_term(prior.terms).transform
        self.scaled = data.points @ self._transform.T
        self._box = prior.dofs.extremes_along(self._transform)
        self.by_component = []
        for _, members in grouped(data.components, np.arange(len(data.values))):
            ordering, positions = coarse_to_fine(SerialComm(), self.scaled[members])
            order = np.argsort(ordering.own.indices[positions], kind="stable")
            self.by_component.append(members[order])

    def among(self, observations: Array, jitter: float) -> Array:
        """Return the covariance of those along the last axis, with their errors."""
        sites, components = self._sites.take(observations), self.data.components[observations]
        covariance = self._covariance(sites, sites)
        coupling = self._prior.component_covariance
        covariance *= coupling[components[..., np.newaxis], components[..., np.newaxis, :]]
        diagonal = np.einsum("...ii->...i", covariance)
        diagonal += jitter * diagonal + self.data.noise[observations] ** 2
        return covariance

    def variances(self, dofs: Array, count: int) -> Array:
        """Return the variance of simple kriging at some owned dofs; a column a component.

        Args:
            dofs: Their indices.
            count: How many of the nearest observations of each component are used.
        """
        prior = self._prior
        coupling = prior.component_covariance
        sites = sites_of_dofs(prior, dofs)
        variances = np.outer(np.sum(sites.sigma**2, axis=1), coupling.diagonal())
        for rows, near in self._neighbourhoods(sites.points, count):
            factor = self._cholesky(near)
            for batch in in_batches(range(len(rows)), DOFS_AT_ONCE):
                cross = self._covariance(sites.take(rows[batch]), self._sites.take(near))
                for component, scales in enumerate(coupling[:, self.data.components[near]]):
                    explained = scipy.linalg.solve_triangular(
                        factor, (cross * scales).T, lower=True, check_finite=False
                    )
                    variances[rows[batch], component] -= np.einsum("ij,ij->j", explained, explained)
        return np.maximum(variances, 0)

    def _cholesky(self, observations: Array) -> Array:
        for jitter in JITTERS:
            factor, failure = scipy.linalg.lapack.dpotrf(
                self.among(observations, jitter), lower=True
            )
            if not failure:
                return factor
        raise ValueError("The model is not positive definite at the observations.")

    def _neighbourhoods(self, points: Array, count: int) -> Iterator[tuple[Array, Array]]:
        """The rows of the points in each tile, and the observations that those are kriged from.

        The domain's box is halved until a tile lies well within its nearest observations. So the
        tiles do not depend on the ranks.
        """
        prefixes = [
            (members, scipy.spatial.KDTree(self.scaled[members[:stop]]), stop == len(members))
            for members in self.by_component
            for stop in prefix_lengths(len(members), count // COARSE_SHARE)
        ]
        wholes = [tree for _, tree, is_whole in prefixes if is_whole]
        scaled = points @ self._transform.T
        least_radius = MIN_TILE * np.linalg.norm(self._box[1] - self._box[0])
        tiles = [(np.arange(len(points)), self._box)] if len(points) else []
        while tiles:
            rows, box = tiles.pop()
            centre, sides = box.mean(axis=0), box[1] - box[0]
            reach = min(tree.query(centre, [count])[0][0] for tree in wholes)
            if np.linalg.norm(sides) / 2 > max(TILE_SHARE * reach, least_radius):
                axis = sides.argmax()
                cut = box[0, axis] + CUT * sides[axis]
                is_above = scaled[rows, axis] > cut
                for side, own in enumerate([rows[is_above], rows[~is_above]]):
                    half = box.copy()
                    half[side, axis] = cut
                    tiles += [(own, half)] * (len(own) > 0)
                continue
            near = [
                members[
                    tree.query(centre, min(count if is_whole else count // COARSE_SHARE, tree.n))[1]
                ]
                for members, tree, is_whole in prefixes
            ]
            yield rows, np.unique(np.concatenate(near, axis=None))


def probed_variance(
    prior: Prior, local: LocalKriging, conditioned: LinearOperator, of_trend: Array
) -> Variance:
    """Return the kriging variance from as many neighbours as exact probes call for. Collective.

    Args:
        prior: The field before conditioning.
        local: Its observations.
        conditioned: H after conditioning, which gives the probes.
        of_trend: What the trend's uncertainty adds to each owned value's variance.
    """
    dofs = prior.dofs
    comm = dofs.comm
    tol = prior.terms[0].config.tol
    probed, exact = _probes(prior, conditioned)
    of_trend, sigma = (
        np.full(conditioned.size, each).reshape(-1, dofs.components)
        for each in (of_trend, prior.sigma)
    )
    size = dofs.size_global * dofs.components * len(local.by_component) ** 2
    gap = np.inf
    for count in NEIGHBOUR_COUNTS:
        with collective_errors(comm):
            found = local.variances(probed, count) + of_trend[probed]
        gaps = np.abs(np.sqrt(found) - np.sqrt(exact)) / sigma[probed]
        last_gap, gap = gap, float(global_max(comm, gaps.ravel()))
        is_stuck = gap > MIN_PROGRESS * last_gap  # at the error of the probes themselves
        if gap <= AIMED_SHARE * tol or is_stuck or SOLVE_COST * size * (2 * count) ** 2 > MAX_COST:
            break
    relative_errors = np.abs(found - exact) / np.maximum(exact, (tol * sigma[probed]) ** 2)
    with collective_errors(comm):
        variances = local.variances(np.arange(len(sigma)), count) + of_trend
    relative_error = float(global_max(comm, relative_errors.ravel()))
    return Variance(variances.ravel(), relative_error, meets_tol=gap <= ALLOWED_SHARE * tol)


def _probes(prior: Prior, operator: LinearOperator) -> tuple[Array, Array]:
    """The owned ones of some scattered dofs, and their exact variances. Collective."""
    dofs = prior.dofs
    comm = dofs.comm
    keys = point_hashes(dofs.scalar.exact_points())
    owned = owned_range(comm, len(keys))
    chosen = np.sort(global_top(comm, keys.astype(float), np.array(owned, int), PROBES)).astype(int)
    values = (dofs.components * chosen[:, np.newaxis] + np.arange(dofs.components)).ravel()
    own_values = dofs.components * owned.start + np.arange(operator.size)
    terms = [
        operator.quadratic_form(1.0 * (values[batch, np.newaxis] == own_values))
        for batch in in_batches(range(len(values)), operator.batch)
    ]
    exact = messages.allreduce(comm, np.concatenate(terms)).reshape(-1, dofs.components)
    is_own = (owned.start <= chosen) & (chosen < owned.stop)
    return chosen[is_own] - owned.start, exact[is_own]

"""A field at the places of its observations and at its dofs, drawn in that order.

Each term has one Vecchia factor over both sets. The dofs are then drawn given the values at the
places, so nothing special is needed between the nodes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import Composed, IndependentSum, LinearOperator, WhiteNoise
from dnaspde.core.operators.matrices import DiagonalMatrix, SelectionMatrix
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import SerialComm
from dnaspde.fields.kriging.sites import Sites
from dnaspde.fields.prior import Prior
from dnaspde.fields.terms import Term
from dnaspde.vecchia.approximation import REFERENCE_TOL, PointSet, Vecchia, approximate_sets

PLACES_TOL_SHARE = 0.5  # since the dofs inherit the error at the places
# Over σ². Without it, the rows of a very smooth model may magnify each other's errors.
STEADYING_NUGGET = 1e-5


class Joint(NamedTuple):
    """H at both sets.

    Attributes:
        at_places: Every rank has the whole of it. The components of a place are adjacent.
        at_dofs: Its z holds that of `at_places` on every rank, among this rank's own normals.
        is_shared: For each of its streams, whether it is one of those.
        error: The largest covariance error over σ² that the probes of any factor found.
        meets_tol: Whether that is far enough below `tol` for all pairs to be within it.
        is_ill_conditioned: Whether some point's neighbours determine it up to rounding.
    """

    at_places: LinearOperator
    at_dofs: LinearOperator
    is_shared: list[bool]
    error: float
    meets_tol: bool
    is_ill_conditioned: bool


def joint_field(prior: Prior, places: Sites) -> Joint:
    """Set it up for distinct places, which are the same on all ranks. Collective."""
    dofs = prior.dofs
    points = dofs.scalar.exact_points().copy()
    low, resolution = dofs.bounds[0], dofs.resolution
    tree = scipy.spatial.KDTree((places.points - low) / resolution)
    gaps, nearest = tree.query((points - low) / resolution, distance_upper_bound=1)
    observed = np.flatnonzero(np.isfinite(gaps))
    points[observed] = places.points[nearest[observed]]

    tol = prior.terms[0].config.tol
    at_places: list[LinearOperator] = []
    at_dofs: list[LinearOperator] = []
    factors: list[Vecchia] = []
    for term, deviations in zip(prior.terms, places.sigma.T):
        if term.is_nugget:
            first: LinearOperator = WhiteNoise(len(deviations))
            at_dofs.append(_SharedNugget(term, len(deviations), observed, nearest[observed]))
        else:
            factors += _factors(term, places.points, points)
            first, second = (each.operator for each in factors[-2:])
            at_dofs.append(Composed(DiagonalMatrix(np.full(len(points), term.deviation)), second))
        at_places.append(Composed(DiagonalMatrix(deviations), first))
    is_shared = [number == 0 for each in at_dofs for number in range(len(each.streams))]
    first, last = (prior.with_components(IndependentSum(each)) for each in (at_places, at_dofs))
    error = max((factor.error for factor in factors), default=0.0)
    meets_tol = error <= tol and all(factor.meets_tol for factor in factors[1::2])
    is_ill_conditioned = any(factor.is_ill_conditioned for factor in factors)
    return Joint(first, last, is_shared * dofs.components, error, meets_tol, is_ill_conditioned)


def _factors(term: Term, places: Array, points: Array) -> list[Vecchia]:
    """One term's, at the places and at this rank's points."""
    tol = term.config.tol
    first_tol = math.sqrt(tol * max(tol, REFERENCE_TOL))  # which mostly meets a grid's small tol
    sets = [
        PointSet(SerialComm(), places, PLACES_TOL_SHARE * tol, PLACES_TOL_SHARE * first_tol),
        PointSet(term.config.dofs.comm, points, tol, first_tol),
    ]

    def steadied(distances: Array) -> Array:
        return STEADYING_NUGGET + (1 - STEADYING_NUGGET) * term.model.semivariogram(distances)

    factors = approximate_sets(sets, term.transform, term.model.semivariogram, 1.0)
    if factors[1].meets_tol or not any(each.is_ill_conditioned for each in factors):
        return factors
    del factors
    return approximate_sets(sets, term.transform, steadied, 1.0)


class _SharedNugget(LinearOperator):
    """A nugget, whose dofs that are `observed` take the normals of their `places`."""

    def __init__(self, term: Term, place_count: int, observed: Array, places: Array) -> None:
        self._comm = term.config.dofs.comm
        self._own = own = term.operator
        self._observed = observed
        self._from_places = SelectionMatrix(places, place_count, term.deviation_of(observed))
        self.size = own.size
        self.streams = (range(place_count), *own.streams)
        self.batch = own.batch
        self.cost = own.cost
        self.is_thread_safe = own.is_thread_safe and self._comm.size == 1

    def forward(self, noise: Array) -> Array:
        at_places, own = np.split(noise, [len(self.streams[0])], axis=1)
        rows = self._own.forward(own)
        rows[:, self._observed] = self._from_places.apply(at_places)
        return rows

    def transpose(self, rows: Array) -> Array:
        at_places = self._from_places.transpose(rows[:, self._observed])
        rows = rows.copy()
        rows[:, self._observed] = 0
        return np.hstack([messages.allreduce(self._comm, at_places), self._own.transpose(rows)])

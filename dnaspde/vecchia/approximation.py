"""The Vecchia approximation (Vecchia 1988), with as many neighbours as a tolerance needs.

Each value is kriged from a few earlier ones, and gets a normal for the variance that is left:

    u_i = Σ b_ij u_j + d_i z_i,    so    H = (I - B)⁻¹ D.

The cost of a point does not depend on the domain's shape, its grading or the field's roughness.
A rank holds its share of the points and a halo around them, so its memory and its work do not
grow with the whole problem.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dnaspde.core.accuracy import Check, CovarianceProbe
from dnaspde.core.arguments import Array
from dnaspde.core.machine import require_memory
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.operators.precision import Product
from dnaspde.core.parallel.collectives import (
    Comm,
    collective_errors,
    global_max,
    global_min,
    owned_range,
)
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.core.reporting import note_stage
from dnaspde.vecchia.chain import Chain, Link, Shift
from dnaspde.vecchia.factor import ENTRY_COST, SITE_COST, VecchiaFactor
from dnaspde.vecchia.neighbours import Rows, kriging_rows
from dnaspde.vecchia.ordering import Ordering, coarse_to_fine
from dnaspde.vecchia.replicated import ReplicatedFactor, make_factor
from dnaspde.vecchia.table import Semivariogram, SemivariogramTable

# The first attempt for a tol of REFERENCE_TOL, which it met on nearly every mesh that was tried.
REFERENCE_TOL = 0.02
FIRST_NEIGHBOURS = (8, 22, 34, 48)  # of the finest points, by dimension
FIRST_LEAST_GAIN = 1e-5
LATER_NEIGHBOUR_RATIOS = (1, 1, 1.25, 1.25)  # to those, in a set that follows others
ERROR_RATE = 2.0  # the error falls about as this power of the neighbours
GROWTH = 1.6  # of the neighbours, from one attempt to the next
MAX_FINEST_NEIGHBOURS = 160  # a row's cost grows as their cube
ANY_ERROR = 10.0  # as a tolerance, it takes the first attempt's neighbours
MIN_PROGRESS = 0.9  # an ill-conditioned attempt must lower the error to this share to go on

# Probes may miss the worst pair, so unless they cover all, their error must be this share of tol.
PROBED_SHARE = 0.7
MIN_PROBES = 96
PROBED_VALUES = 10**6  # a small problem gets more probes, up to this many entries in all

BYTES_PER_POINT = 500  # of a rank's share, mostly for the probes
BYTES_PER_ENTRY = 24  # of a rank's own rows, which are copied once
TRANSFORM_BITS = 36  # of the anisotropy transform; beyond, it may depend on the partition
SAME_SITE = 1e-13  # of the size of all sets; two of them round a common point less differently


@dataclass(frozen=True)
class Vecchia:
    """A factor, and what probing it showed.

    Attributes:
        operator: H, at this rank's points.
        error: The largest covariance error over σ² that the probes found.
        meets_tol: Whether that is far enough below `tol` for all pairs to be within it.
        is_ill_conditioned: Whether some point's neighbours determine it up to rounding.
        probe_scores: For this rank's points, where to probe, as `CovarianceProbe.search` takes it.
    """

    operator: VecchiaFactor | ReplicatedFactor | Chain
    error: float
    meets_tol: bool
    is_ill_conditioned: bool
    probe_scores: list[Array]

    def restricted(self, indices: Array) -> "Vecchia":
        """The same field, at only these of this rank's points."""
        scattered = uniform_hash(np.arange(len(indices)))
        scores = [*(each[indices] for each in self.probe_scores), scattered]
        return replace(
            self, operator=self.operator.at(self.operator.positions[indices]), probe_scores=scores
        )


class PointSet(NamedTuple):
    """One of the sets of a factor, with the arguments of `approximate`.

    Its ranks are those of the later sets, or else every rank has the whole of it. The first
    attempt has the neighbours for `first_tol`, if that is given.
    """

    comm: Comm
    points: Array
    tol: float
    first_tol: float | None = None


def estimated_cost(count: int, dimension: int, tol: float) -> float:
    """About the nanoseconds of one sample on `count` points, before anything is set up."""
    return count * (SITE_COST + ENTRY_COST * _first_neighbours(dimension, tol))


def could_meet(count: int, dimension: int, tol: float) -> bool:
    """Whether `tol` looks within reach, before anything is set up."""
    return min(count / 2, _first_neighbours(dimension, tol)) <= MAX_FINEST_NEIGHBOURS


def _first_neighbours(dimension: int, tol: float) -> float:
    return FIRST_NEIGHBOURS[dimension - 1] * max(1, REFERENCE_TOL / tol) ** (1 / ERROR_RATE)


def approximate(
    comm: Comm,
    points: Array,
    transform: Array,
    semivariogram: Semivariogram,
    variance: float,
    tol: float,
) -> Vecchia:
    """Add neighbours until the probed error meets `tol`, or more would not help. Collective.

    Args:
        comm: The ranks that share the points.
        points: This rank's, of shape (n, coordinates). The factor is the same on any partition
            that gives each point the same coordinates, to the last bit.
        transform: From an offset to lengths, of shape (dimension, coordinates).
        semivariogram: The model's.
        variance: The model's.
        tol: The covariance error over σ² to aim for.
    """
    return approximate_sets([PointSet(comm, points, tol)], transform, semivariogram, variance)[0]


def approximate_sets(
    sets: Sequence[PointSet], transform: Array, semivariogram: Semivariogram, variance: float
) -> list[Vecchia]:
    """Make one factor over several sets, of which each sees those before it. Collective.

    The arguments are those of `approximate`. A point that an earlier set has keeps its value.

    Returns:
        The field at each set. Its z begins with that of the set before.
    """
    orderings: list[Ordering] = []
    links: list[Link] = []
    factors = []
    for comm, points, tol, first_tol in sets:
        neighbours = _first_neighbours(len(transform), first_tol or tol)
        neighbours *= LATER_NEIGHBOUR_RATIOS[len(transform) - 1] if links else 1
        _require_room(comm, len(points), neighbours)
        note_stage("ordering the points")
        ordering, wanted = coarse_to_fine(comm, _in_lengths(points, transform))
        problem = _Problem([*orderings, ordering], links, wanted, semivariogram, variance)
        found, link = problem.solve(neighbours, tol)
        orderings.append(ordering)
        links.append(link)
        factors.append(found)
    return factors


def approximate_inverse(
    comm: Comm, points: Array, transform: Array, semivariogram: Semivariogram
) -> Product:
    """Return a quick product with about the inverse of a correlation matrix. Collective.

    The arguments are those of `approximate`. Points that coincide raise ValueError.
    """
    factor = approximate(comm, points, transform, semivariogram, 1.0, ANY_ERROR).operator
    precision = factor.precision()
    assert precision
    return precision.apply


def _require_room(comm: Comm, own_count: int, neighbours: float) -> None:
    count = comm.allreduce(own_count)
    per_point = BYTES_PER_POINT + BYTES_PER_ENTRY * min(neighbours, MAX_FINEST_NEIGHBOURS)
    with collective_errors(comm):
        require_memory(
            per_point * count / comm.size,
            f"A Vecchia factor of {count:.3g} points",
            "Take fewer points, a larger tol, or more ranks with more memory between them.",
        )


def _in_lengths(points: Array, transform: Array) -> Array:
    """By plain products and sums, since BLAS may round a row according to where it stands."""
    mantissas, exponents = np.frexp(np.abs(transform).max(axis=1, keepdims=True))
    quantum = np.ldexp(np.ones_like(mantissas), exponents - TRANSFORM_BITS)
    scaled = np.zeros((len(points), len(transform)))
    for coordinates, column in zip(points.T, (np.rint(transform / quantum) * quantum).T):
        scaled += coordinates[:, np.newaxis] * column
    return scaled


class _Problem:
    """What all attempts at the last of some sets share: the order, and the model's table.

    Args:
        orderings: Of all sets so far.
        links: The rows of the earlier ones.
        wanted: The position of each of this rank's points.
        semivariogram: The model's.
        variance: The model's.
    """

    def __init__(
        self,
        orderings: Sequence[Ordering],
        links: Sequence[Link],
        wanted: Array,
        semivariogram: Semivariogram,
        variance: float,
    ) -> None:
        *self._earlier, self._ordering = orderings
        self._links = links
        self._wanted = wanted
        self._comm = comm = self._ordering.blocks.comm
        self._sigma = math.sqrt(variance)
        sites = np.vstack(
            [each.own.points + self._ordering.offset_from(each) for each in orderings]
        )
        diameter = float(np.linalg.norm(global_max(comm, sites) - global_min(comm, sites)))
        shortest = float(self._ordering.radii[-1])
        if self._earlier:
            shortest = SAME_SITE * max(diameter, *(each.side for each in orderings))
        with collective_errors(comm):
            self._table = SemivariogramTable(semivariogram, shortest, max(diameter, shortest))

    def solve(self, neighbours: float, tol: float) -> tuple[Vecchia, Link]:
        """Make attempts, from so many neighbours on."""
        least_gain = FIRST_LEAST_GAIN * min(1, tol / REFERENCE_TOL) ** 2
        last_error = math.inf
        while True:
            note_stage("choosing each point's neighbours")
            found, link = self._attempt(
                min(round(neighbours), MAX_FINEST_NEIGHBOURS), least_gain, tol
            )
            is_stuck = found.is_ill_conditioned and not found.error < MIN_PROGRESS * last_error
            if found.meets_tol or is_stuck or neighbours >= MAX_FINEST_NEIGHBOURS:
                return found, link
            last_error = found.error
            del found, link  # so that two factors are never held at once
            neighbours *= GROWTH
            least_gain /= GROWTH ** (2 * ERROR_RATE)
            _require_room(self._comm, len(self._wanted), neighbours)

    def _attempt(self, neighbours: int, least_gain: float, tol: float) -> tuple[Vecchia, Link]:
        rows = kriging_rows(self._ordering, self._table, neighbours, least_gain, self._earlier)
        is_ill_conditioned = self._comm.allreduce(rows.degenerate_count) > 0
        by_position = np.argsort(rows.positions[rows.numbers])
        scores = self._probe_scores(rows.shortfalls[by_position])
        shifts = self._shifts(rows, by_position)
        link = Link(make_factor(self._ordering, rows, self._sigma), shifts)
        del rows
        factor = Chain([*self._links, link]) if shifts else link.factor
        found = self._probe(factor, scores)
        link.factor.variance_error = max(abs(bound - 1) for bound in found.variance_range)
        meets_tol = found.max_error <= (tol if found.exhaustive else PROBED_SHARE * tol)
        operator = factor.at(self._wanted)
        at_points = self._at_points(scores)
        return Vecchia(operator, found.max_error, meets_tol, is_ill_conditioned, at_points), link

    def _shifts(self, rows: Rows, by_position: Array) -> list[Shift]:
        shifts = []
        for weights, earlier in zip(rows.on_earlier, self._earlier):
            weights.data /= np.repeat(self._sigma * rows.deviations, np.diff(weights.indptr))
            shifts.append(Shift(self._comm, weights[by_position], earlier.blocks))
        return shifts

    def _probe_scores(self, shortfalls: Array) -> list[Array]:
        """For the own sites: the worst rows, as many from each scale, and any."""
        indices = self._ordering.own.indices
        scattered = uniform_hash(indices)
        by_scale = -scattered * (indices + 1.0)
        return [shortfalls, by_scale, scattered]

    def _at_points(self, scores: list[Array]) -> list[Array]:
        """Of the points that share a site, one gets its scores and the others are ruled out."""
        blocks = self._ordering.blocks
        points = np.array(owned_range(self._comm, len(self._wanted)), np.int64)
        (chosen,) = blocks.put(self._wanted, points)
        chosen, *scores = blocks.take(self._wanted, chosen, *scores)
        return [np.where(chosen == points, each, -np.inf).astype(np.float32) for each in scores]

    def _probe(self, factor: LinearOperator, scores: list[Array]) -> Check:
        sites = self._ordering.own.points

        def correlation(offsets: Array) -> Array:  # the table is quicker than a Bessel function
            return 1 - self._table(np.einsum("ij,ij->i", offsets, offsets))

        model = (self._sigma**2, correlation, np.eye(sites.shape[1]))
        probe = CovarianceProbe(factor, self._comm, sites, *model)
        probe.search(lambda: scores, max(MIN_PROBES, PROBED_VALUES // len(self._ordering)))
        return probe.result()

"""Methods that draw one value for each distinct point, of which the nugget is the simplest."""

import itertools
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import Array
from dnaspde.core.increments import Pair
from dnaspde.core.operators.base import Composed, LinearOperator, WhiteNoise
from dnaspde.core.operators.matrices import FetchMatrix, SelectionMatrix
from dnaspde.core.operators.sample_parallel import SampleParallel
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.blocks import Blocks, number_distinct
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.core.parallel.routing import Route
from dnaspde.core.random.hashing import scrambled
from dnaspde.fields.config import Config
from dnaspde.fields.plan import Coupling, Diagnosis, Plan

SAME_POINT = 10  # times the dofs' rounding, or else their resolution: two levels then share it
MEETING_CELL = 1000  # times that distance, so that few points lie near a cell's border


class SitePlan(Plan):
    """A method that draws at the distinct points of all ranks, and so can be coupled.

    Attributes:
        is_exact: Whether its field has the model's correlation, whatever the points.
    """

    is_exact = False

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        (self.operator,) = self._operators_at([config.dofs.exact_points()])

    def shared_operator(self, blocks: Blocks, sites: Array) -> LinearOperator:
        """Return H for the variance 1, given this rank's block of the sorted sites. Collective."""
        raise NotImplementedError

    def delivered(self, shared: LinearOperator, blocks: Blocks, needed: Array) -> LinearOperator:
        """Return that field at some distinct sites, on several ranks. Collective."""
        return Composed(FetchMatrix(blocks, needed), shared)

    @classmethod
    def couple(cls, fine: Self, coarse: Self) -> Coupling:
        """Draw one field at the points of both."""
        dofs = fine.config.dofs
        on_fine = dofs.exact_points()
        allowed = np.maximum(dofs.resolution, SAME_POINT * dofs.rounding)
        # Two meshes round a common node differently.
        on_coarse = _snapped(dofs.comm, coarse.config.dofs.exact_points(), on_fine, allowed)
        first, second = fine._operators_at([on_fine, on_coarse])
        return Coupling(fine.with_operator(first), coarse.with_operator(second), cls.is_exact)

    def _operators_at(self, point_sets: Sequence[Array]) -> list[LinearOperator]:
        """One field, as an operator for each set of this rank's points."""
        comm = self.config.dofs.comm
        points = np.vstack(point_sets) + 0.0  # which turns -0.0 into 0.0
        numbers, blocks = number_distinct(comm, list(points.T))
        shared = self.shared_operator(blocks, *blocks.put(numbers, points))
        model = self.config.model
        variance = model.variance if self.is_exact else None
        operators: list[LinearOperator] = []
        for wanted in np.split(numbers, np.cumsum(list(map(len, point_sets)))[:-1]):
            source = shared
            if comm.size > 1:
                needed, wanted = np.unique(wanted, return_inverse=True)
                source = self.delivered(shared, blocks, needed)
            selection = SelectionMatrix(wanted, source.size, np.full(len(wanted), model.deviation))
            operators.append(Composed(selection, source, variance))
        return operators


class SerialPlan(SitePlan):
    """A method that is written for one process. Every rank holds it, and draws some samples."""

    def serial_operator(self, points: Array) -> LinearOperator:
        """Return H for the variance 1. It must not communicate.

        Args:
            points: Those of all ranks, distinct and sorted, shape (n, coordinates).
        """
        raise NotImplementedError

    def shared_operator(self, blocks: Blocks, sites: Array) -> LinearOperator:
        points = np.vstack(messages.allgather(blocks.comm, sites))
        with collective_errors(blocks.comm):
            return self.serial_operator(points)

    def delivered(self, shared: LinearOperator, blocks: Blocks, needed: Array) -> LinearOperator:
        return SampleParallel(shared, needed, blocks.comm)


class NuggetPlan(SitePlan):
    """One normal for each distinct point. It has no error, so it asks nothing of a check."""

    method = "nugget"
    description = "a nugget has one normal for each point"
    is_exact = True

    def shared_operator(self, blocks: Blocks, sites: Array) -> LinearOperator:
        return WhiteNoise(blocks.total, blocks.comm)

    def probe_scores(self, operator: LinearOperator) -> list[Array]:
        return []

    def covering_columns(self) -> list[int]:
        return []

    def neighbour_pairs(self) -> list[Pair]:
        return []

    def diagnose(self, checked: Check) -> Diagnosis:
        return Diagnosis("rounding", "")


def _snapped(comm: Comm, points: Array, targets: Array, allowed: Array) -> Array:
    """The points, each moved onto the nearest of any rank's targets if that is near enough.

    They meet on a rank that their cell of a fine grid decides. A target goes to each cell near it.
    """

    def ranks_of(places: Array) -> Array:
        keys = np.zeros(len(places), np.uint64)
        for along in np.floor(places / (MEETING_CELL * allowed)).T.astype(np.int64):
            keys = scrambled(keys ^ along.view(np.uint64))
        return (keys % np.uint64(comm.size)).astype(np.int64)

    shifts = itertools.product(*zip(-allowed, allowed))
    places = comm.size * np.arange(len(targets))
    visits = np.unique([places + ranks_of(targets + shift) for shift in shifts])
    met = Route(comm, visits % comm.size).send(targets[visits // comm.size])
    route = Route(comm, ranks_of(points))
    moved = route.send(points).copy()
    gaps, nearest = scipy.spatial.KDTree(met / allowed).query(moved / allowed)
    moved[gaps <= 1] = met[nearest[gaps <= 1]]
    return route.reply(moved)

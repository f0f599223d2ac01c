"""Methods that need all points in one place, of which the nugget is the simplest."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import Array
from dnaspde.core.increments import Pair
from dnaspde.core.operators.base import Composed, LinearOperator, WhiteNoise
from dnaspde.core.operators.matrices import SelectionMatrix
from dnaspde.core.operators.sample_parallel import SampleParallel
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors, owned_range
from dnaspde.fields.config import Config
from dnaspde.fields.plan import Coupling, Diagnosis, Plan

# Two levels have a point in common if they differ by less than the larger of these.
SAME_POINT_SHARE = 1e-9  # of the domain's size
ROUNDING_SHARE = 1e-14  # of the largest coordinate


class SerialPlan(Plan):
    """A method that is written for one process. It runs on any ranks, and can be coupled.

    Every rank holds the operator for all points, and draws its share of the samples.

    Attributes:
        is_exact: Whether `serial_operator` has the model's correlation, whatever the points.
    """

    is_exact = False

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        (self.operator,) = self._operators_at([config.dofs.exact_points()])

    def serial_operator(self, points: Array) -> LinearOperator:
        """Return H for the variance 1. It must not communicate.

        Args:
            points: Those of all ranks, distinct and sorted, shape (n, coordinates).
        """
        raise NotImplementedError

    @classmethod
    def couple(cls, fine: Self, coarse: Self) -> Coupling:
        """Draw one field at the points of both."""
        dofs = fine.config.dofs
        on_fine = dofs.exact_points()
        on_coarse = coarse.config.dofs.exact_points()
        # Two meshes round a common node differently.
        targets = np.vstack(messages.allgather(dofs.comm, on_fine))
        gaps, nearest = scipy.spatial.KDTree(targets).query(on_coarse)
        allowed = max(SAME_POINT_SHARE * dofs.diameter, ROUNDING_SHARE * np.abs(targets).max())
        on_coarse = np.where(gaps[:, np.newaxis] <= allowed, targets[nearest], on_coarse)
        first, second = fine._operators_at([on_fine, on_coarse])
        return Coupling(fine.with_operator(first), coarse.with_operator(second), cls.is_exact)

    def _operators_at(self, point_sets: Sequence[Array]) -> list[LinearOperator]:
        """One field, as an operator for each set of this rank's points."""
        comm = self.config.dofs.comm
        own = np.vstack(point_sets)
        everywhere = np.vstack(messages.allgather(comm, own)) + 0.0  # which turns -0.0 into 0.0
        order = np.lexsort(everywhere.T[::-1])
        is_new = np.append(True, np.diff(everywhere[order], axis=0).any(axis=1))
        sites = np.empty(len(order), np.int64)
        sites[order] = np.cumsum(is_new) - 1
        with collective_errors(comm):
            serial = self.serial_operator(everywhere[order[is_new]])

        model = self.config.model
        variance = model.variance if self.is_exact else None
        owned = owned_range(comm, len(own))
        ends = np.cumsum([len(points) for points in point_sets])
        operators: list[LinearOperator] = []
        for wanted in np.split(sites[owned.start : owned.stop], ends[:-1]):
            source = serial
            if comm.size > 1:
                needed, wanted = np.unique(wanted, return_inverse=True)
                source = SampleParallel(serial, needed, comm)
            selection = SelectionMatrix(wanted, source.size, np.full(len(wanted), model.deviation))
            operators.append(Composed(selection, source, variance))
        return operators


class NuggetPlan(SerialPlan):
    """One normal for each distinct point. It has no error, so it asks nothing of a check."""

    method = "nugget"
    description = "a nugget has one normal for each point"
    is_exact = True

    def serial_operator(self, points: Array) -> LinearOperator:
        return WhiteNoise(len(points))

    def probe_scores(self, operator: LinearOperator) -> list[Array]:
        return []

    def covering_columns(self) -> list[int]:
        return []

    def neighbour_pairs(self) -> list[Pair]:
        return []

    def diagnose(self, checked: Check) -> Diagnosis:
        return Diagnosis("rounding", "")

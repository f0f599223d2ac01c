"""The covariance error, from exact columns of H Hᵀ. To probe a dof is to compute its column."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION, format_point, in_lengths
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel.collectives import Comm, global_top, owned_range
from dnaspde.core.reporting import html_table

# The default number of probes, and how they are spent. These are empirical choices.
TIME_BUDGET = 3e9  # nanoseconds, as in LinearOperator.cost: a few seconds
COMPARISON_COST = 200  # rough nanoseconds to compare one entry of a column with the model
MIN_PROBES = 64
MAX_PROBES = 1024
HINTED_SHARE = 0.75  # of the probes go where the hints point
FOLLOW_UP_ROUNDS = 3  # in which the others go where the largest errors have shown

MAX_INCREMENT_RATIO = 3  # either way; cells that suit the model stay within 2

TIE_BREAK_SIZE = 1e-9  # relative to a score; below float32's spacing, so it only orders equal ones
PLACE_DECIMALS = 10  # dofs whose tie breakers agree this far are taken to share a point

# What is kept for a plot of the covariance against distance.
MAX_CURVES = 6
MAX_CURVE_POINTS = 600

Point = tuple[float, ...]
# From a dof's global index and its point to the least and the greatest correlation that each owned
# dof may have with it, shape (2, owned dofs). Collective.
Bounds = Callable[[int, Array], Array]


@dataclass(frozen=True)
class Check:
    """What a field's `check()` found. It prints as a short report, and is the same on all ranks.

    Errors, variances and covariances are divided by σ². Unless `exhaustive`, only the pairs with
    a probed dof were looked at, so `max_error` is no upper bound.

    Attributes:
        max_error: The largest difference found between the field's covariance and the model's.
        where: The coordinates of the two dofs that have it; the same point twice for a variance.
        variance_range: The least and the greatest variance at the probes.
        probes: The number of columns of the covariance matrix that were computed.
        exhaustive: Whether those columns cover every pair of dofs.
        variance_only: Whether the model gives no covariance for distant pairs, as on a curved
            surface or with a varying length. Only the variance and near pairs were then compared.
        curves: For the points of a few probes with large errors, worst first, some distances from
            the point in correlation lengths, and the field's covariances at them.
        tol: The field's tolerance.
        cause: The likely cause of the error: "boundary", "cell size", "period", "curvature",
            "varying length", "neighbours", "ill-conditioning", or else "the method".
        advice: What to change.
        increment_range: The least and the greatest Var(u_i - u_j) over the model's, for some pairs
            of neighbouring dofs, the closest among them. It shows a field that is too smooth or
            too rough on its finest cells, which `max_error` does not.
    """

    max_error: float
    where: tuple[Point, Point]
    variance_range: tuple[float, float]
    probes: int
    exhaustive: bool
    variance_only: bool
    curves: dict[Point, tuple[Array, Array]] = dataclasses.field(repr=False)
    tol: float = 0.0
    cause: str = ""
    advice: str = ""
    increment_range: tuple[float, float] = (math.nan, math.nan)  # unknown in older pickles

    @property
    def meets_tol(self) -> bool:
        """Whether `max_error` is within `tol`, and `increment_range` shows nothing worse."""
        return self.max_error <= self.tol and not self._has_wrong_detail

    @property
    def _has_wrong_detail(self) -> bool:
        """Where few pairs can be compared, neighbours' differences must count too."""
        least, greatest = self.increment_range
        return self.variance_only and (
            least < 1 / MAX_INCREMENT_RATIO or greatest > MAX_INCREMENT_RATIO
        )

    def explained(self, tol: float, cause: str, advice: str) -> "Check":
        """Return a copy with a tolerance, a cause, and the advice if it does not meet that."""
        if dataclasses.replace(self, tol=tol).meets_tol:
            advice = "Nothing needs to change."
        return dataclasses.replace(self, tol=tol, cause=cause, advice=advice)

    def record(self) -> dict[str, Any]:
        """Return for JSON all attributes but `curves`, and the report's sentence on its scope."""
        values = {name: value for name, value in vars(self).items() if name != "curves"}
        return {**values, "meets_tol": self.meets_tol, "scope": self._scope()}

    def lines(self) -> dict[str, str]:
        """Return the lines of the printed report, by their labels."""
        first, second = map(format_point, self.where)
        least, greatest = self.variance_range
        smoothest, roughest = self.increment_range
        verdict = "within" if self.max_error <= self.tol else "above"
        return {
            "error": f"{self.max_error:.3g} of the variance, {verdict} tol={self.tol:g}",
            "where": f"at {first}" if first == second else f"between {first} and {second}",
            "variance": f"{least:.4g} to {greatest:.4g} times the model's",
            "detail": f"neighbours' differences have {smoothest:.3g} to {roughest:.3g} times the "
            f"model's variance{', which is too far from 1' * self._has_wrong_detail}",
            "cause": f"{self.cause}, most likely",
            "advice": self.advice,
            "scope": self._scope(),
        }

    def _scope(self) -> str:
        if self.exhaustive:
            scope = "The probes cover every pair of nodes, so nothing was missed."
        else:
            scope = f"{self.probes} nodes were probed, so the error is no upper bound."
        if self.variance_only:
            scope += (
                " Only the variance and near pairs are compared: on a curved surface, or with a "
                "varying length, the model gives no covariance for distant ones."
            )
        return scope

    def __str__(self) -> str:
        return "\n".join(f"{label:<9}{text}" for label, text in self.lines().items())

    def _repr_html_(self) -> str:
        return html_table("Check", self.lines())


class _Finding(NamedTuple):
    """The largest error in one column, and the column's variance, both over σ²."""

    error: float
    point: Array  # of the probed dof
    other_point: Array  # of the dof at which the column has that error
    variance: float
    dof: int  # its global index


class CovarianceProbe:
    """Compares columns of a scalar field's covariance matrix with the model.

    All methods are collective. A dof's global index is its place when the ranks' owned dofs are
    listed in rank order.

    Args:
        operator: H.
        comm: The ranks that share it.
        points: The coordinates of the owned dofs, shape (owned dofs, dimension).
        variance: The model's.
        correlation: Gives the model's at some offsets, shape (n, dimension).
        anisotropy_transform: The matrix that turns offsets into correlation lengths, or None if
            the model gives no covariance for distant pairs.
        max_coincident: The most dofs that may share a point. Only one of those is probed.
        bounds: What the model gives in that case. By default it is only the variance.

    Attributes:
        size_global: The number of dofs on all ranks.
    """

    def __init__(
        self,
        operator: LinearOperator,
        comm: Comm,
        points: Array,
        variance: float,
        correlation: Callable[[Array], Array],
        anisotropy_transform: Array | None,
        max_coincident: int = 1,
        bounds: Bounds | None = None,
    ) -> None:
        self._bounds = bounds
        self._max_coincident = max_coincident
        self._operator = operator
        self._comm = comm
        self._points = np.asfortranarray(points)  # in which offsets are several times as quick
        self._variance = variance
        self._correlation = correlation
        self._anisotropy_transform = anisotropy_transform
        self._owned = owned_range(comm, len(points))
        self.size_global = comm.allreduce(len(points))

        self._selected = np.zeros(len(points), bool)
        self._worst_errors = np.zeros(len(points))  # at each owned dof, over all columns so far
        self._findings: list[_Finding] = []
        self._columns: dict[float, tuple[Array, Array]] = {}  # a few with their points, by error

        positions = points @ TIE_BREAK_DIRECTION[: points.shape[1]]
        farthest = max(comm.allgather(np.abs(positions).max(initial=0)))
        self._tie_breakers = positions / (farthest or 1)  # from -1 to 1

    def search(self, hints: Callable[[], Sequence[Array]], probes: int | None = None) -> None:
        """Probe the dofs that score highest in each hint, then follow the errors that show.

        Args:
            hints: Returns arrays of scores, as `select` takes them. It is not called if there are
                enough probes for every dof.
            probes: The number of columns to compute. By default, what takes a few seconds.
        """
        probes = probes or self._affordable_probes()
        if probes >= self.size_global:
            self.probe(range(self.size_global))
            return

        # The hints share their probes evenly. What one cannot use goes to those after it.
        all_scores = hints()
        hinted_probes = int(HINTED_SHARE * probes)
        chosen: list[int] = []
        for number, scores in enumerate(all_scores):
            hints_left = len(all_scores) - number
            chosen += self.select(scores, (hinted_probes - len(chosen)) // hints_left)
        self.probe(chosen)

        for rounds_left in range(FOLLOW_UP_ROUNDS, 0, -1):
            probes_left = probes - len(self._findings)
            self.probe(self.select(self._worst_errors, probes_left // rounds_left))

    def select(self, scores: Array, count: int) -> list[int]:
        """Choose the dofs with the highest scores, among those that were not chosen before.

        Args:
            scores: One for each owned dof. A score of -inf rules a dof out.
            count: The most to choose, on all ranks together.

        Returns:
            Their global indices, best first, and the same on all ranks.
        """
        candidates = np.flatnonzero(~self._selected & (scores > -np.inf))
        # The last digits of a score depend on the partition, so they must not decide.
        rounded = scores[candidates].astype(np.float32).astype(float)
        nudge = TIE_BREAK_SIZE * (np.abs(rounded) + TIE_BREAK_SIZE) * self._tie_breakers[candidates]
        offset = self._owned.start
        rows = np.column_stack([offset + candidates, self._tie_breakers[candidates]])
        best = global_top(self._comm, rounded + nudge, rows, count * self._max_coincident)
        indices = best[:, 0].astype(int)
        places = np.round(best[:, 1], PLACE_DECIMALS) if self._max_coincident > 1 else indices
        firsts = np.sort(np.unique(places, return_index=True)[1])[:count]
        covered = indices[np.isin(places, places[firsts])].tolist()
        self._selected[[index - offset for index in covered if index in self._owned]] = True
        return indices[firsts].tolist()

    def probe(self, global_indices: Sequence[int]) -> None:
        """Compute these dofs' columns and compare them with the model. All ranks pass the same."""
        for batch in in_batches(range(len(global_indices)), self._operator.batch):
            self._probe_together(global_indices[batch.start : batch.stop])

    @property
    def worst(self) -> _Finding:
        """The column with the largest error. In float32, so that the earliest of equals wins."""
        return max(self._findings, key=lambda finding: np.float32(finding.error))

    def result(
        self, increment_range: tuple[float, float] = (math.nan, math.nan), exhaustive: bool = False
    ) -> Check:
        """Summarise the probes so far, of which there must be one. `Check.explained` adds a cause.

        Args:
            increment_range: As in `Check`, if it was measured.
            exhaustive: Whether the caller knows that they cover every pair, as by stationarity.
        """
        worst = self.worst
        variances = [float(finding.variance) for finding in self._findings]
        return Check(
            max_error=float(worst.error),
            where=(tuple(worst.point.tolist()), tuple(worst.other_point.tolist())),
            variance_range=(min(variances), max(variances)),
            probes=len(self._findings),
            exhaustive=exhaustive or len(self._findings) == self.size_global,
            variance_only=self._anisotropy_transform is None,
            curves=self._gather_curves(),
            increment_range=increment_range,
        )

    def _affordable_probes(self) -> int:
        # A column takes a product with Hᵀ, one with H, and the comparison.
        column_cost = 2 * self._operator.cost + COMPARISON_COST * self.size_global
        return max(MIN_PROBES, min(int(TIME_BUDGET / column_cost), MAX_PROBES))

    def _probe_together(self, dofs: Sequence[int]) -> None:
        local = np.array(dofs) - self._owned.start
        rows = np.flatnonzero((local >= 0) & (local < len(self._points)))  # of the owned dofs
        unit_vectors = np.zeros((len(dofs), len(self._points)))
        unit_vectors[rows, local[rows]] = 1.0
        columns = self._operator.covariance(unit_vectors)
        columns /= self._variance
        facts = np.zeros((len(dofs), 1 + self._points.shape[1]))
        facts[rows] = np.column_stack([columns[rows, local[rows]], self._points[local[rows]]])
        for dof, column, fact in zip(dofs, columns, self._comm.allreduce(facts)):
            self._compare(dof, fact[1:], column, fact[0])

    def _compare(self, dof: int, point: Array, column: Array, variance: float) -> None:
        """Record the errors in the column of the dof at `point`."""
        if self._anisotropy_transform is None:
            least, greatest = self._bounds(dof, point) if self._bounds else (column, column)
            errors = np.maximum(np.maximum(least - column, column - greatest), 0)
            if dof in self._owned:
                errors[dof - self._owned.start] = abs(variance - 1)
        else:
            errors = np.abs(column - self._correlation(self._points - point))
        errors[np.isnan(errors)] = np.inf
        np.maximum(self._worst_errors, errors, out=self._worst_errors)

        local_worst = [errors.argmax()] if len(errors) else []
        error_and_point = np.column_stack([errors[local_worst], self._points[local_worst]])
        worst = global_top(self._comm, errors[local_worst], error_and_point, 1)[0]
        finding = _Finding(worst[0], point, worst[1:], variance, dof)
        self._findings.append(finding)
        if self._anisotropy_transform is None:
            return
        if len(self._columns) < MAX_CURVES or finding.error > min(self._columns):
            self._columns[finding.error] = point, column.copy()
        if len(self._columns) > MAX_CURVES:
            del self._columns[min(self._columns)]

    def _gather_curves(self) -> dict[Point, tuple[Array, Array]]:
        """Some entries of the columns with the largest errors, and their distances in lengths."""
        curves = {}
        for _, (point, column) in sorted(self._columns.items(), reverse=True):
            assert self._anisotropy_transform is not None
            distances = in_lengths(self._anisotropy_transform, self._points - point)
            # Squaring takes more of the near dofs, where the curve is steep.
            count = min(len(column), max(MAX_CURVE_POINTS // self._comm.size, 2))
            places = np.unique((np.linspace(0, 1, count) ** 2 * (len(column) - 1)).astype(int))
            shown = np.argsort(distances)[places]
            parts = self._comm.allgather([distances[shown], column[shown]])
            distances, covariances = np.hstack(parts)
            curves[tuple(point.tolist())] = (distances, covariances)
        return curves

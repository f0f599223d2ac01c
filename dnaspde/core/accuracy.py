"""The covariance error, from exact columns of H Hᵀ."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION, format_point
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel.collectives import Comm, global_top, owned_range

BUDGET = 3e9  # in the unit of LinearOperator.cost: a few seconds
MIN_PROBES = 64
CURVES, CURVE_POINTS = 6, 600  # what is kept for a picture


@dataclass(frozen=True)
class Check:
    """What `check()` found. Errors and variances are divided by σ².

    Unless `exhaustive`, only pairs with one of the probed nodes were looked at, so `max_error` is
    no upper bound.

    Attributes:
        max_error: the largest difference between the field's covariance and the model's.
        where: the two points that have it; the same point twice for a variance.
        variance_range: the least and the greatest variance at the probes.
        cause: "boundary", "cell size", "period", "curvature" or "varying length".
        advice: what to change.
        variance_only: whether nothing but the variance could be compared.
        curves: for a few probes, distances in lengths and the covariances there.
    """

    max_error: float
    where: tuple[tuple[float, ...], tuple[float, ...]]
    variance_range: tuple[float, float]
    probes: int
    exhaustive: bool
    variance_only: bool
    curves: dict[tuple[float, ...], tuple[Array, Array]] = dataclasses.field(repr=False)
    tol: float = 0.0
    cause: str = ""
    advice: str = ""

    @property
    def meets_tol(self) -> bool:
        return self.max_error <= self.tol

    def explained(self, tol: float, cause: str, advice: str) -> "Check":
        advice = advice if self.max_error > tol else "Nothing needs to change."
        return dataclasses.replace(self, tol=tol, cause=cause, advice=advice)

    def record(self) -> dict[str, Any]:
        """All but the curves, as JSON can hold it."""
        values = {name: value for name, value in vars(self).items() if name != "curves"}
        return {**values, "meets_tol": self.meets_tol, "scope": self.lines()["scope"]}

    def lines(self) -> dict[str, str]:
        first, second = map(format_point, self.where)
        scope = f"{self.probes} nodes were probed, so the error is no upper bound."
        if self.exhaustive:
            scope = "The probes cover every pair of nodes, so nothing was missed."
        if self.variance_only:
            scope += (
                " Only the variance is compared: on a curved surface, or with a varying length, "
                "the model gives no covariance."
            )
        verdict = "within" if self.meets_tol else "above"
        return {
            "error": f"{self.max_error:.3g} of the variance, {verdict} tol={self.tol:g}",
            "where": f"at {first}" if first == second else f"between {first} and {second}",
            "variance": "{:.4g} to {:.4g} times the model's".format(*self.variance_range),
            "cause": f"{self.cause}, most likely",
            "advice": self.advice,
            "scope": scope,
        }

    def __str__(self) -> str:
        return "\n".join(f"{name:<9}{text}" for name, text in self.lines().items())


class CovarianceProbe:
    """Compares columns with the model, and keeps the worst that it has seen at each node.

    `whitening` is None where the model gives only the variance.
    """

    def __init__(
        self,
        operator: LinearOperator,
        comm: Comm,
        points: Array,
        model: Any,
        anisotropy_transform: Array | None,
    ) -> None:
        self._map, self._comm, self._points = operator, comm, points
        self._model, self._anisotropy_transform = model, anisotropy_transform
        self._owned = owned_range(comm, len(points))
        self.count = comm.allreduce(len(points))
        self._tried = np.zeros(len(points), bool)
        self._worst = np.zeros(len(points))
        self._found: list[tuple[float, Array, Array, float]] = []  # error, pair, variance
        self._curves: dict[float, Any] = {}
        along = points @ TIE_BREAK_DIRECTION[: points.shape[1]]
        self._ties = along / (max(comm.allgather(np.abs(along).max(initial=0))) or 1)

    def search(self, hints: Callable[[], Sequence[Array]], probes: int | None = None) -> None:
        """Probe the nodes that score highest in each hint, then follow the errors that show."""
        affordable = int(BUDGET / (2 * self._map.cost + 200 * self.count))
        probes = probes or max(MIN_PROBES, min(affordable, 1024))
        if probes >= self.count:
            self.probe(range(self.count))
            return
        scores, chosen = hints(), list[int]()
        for number, score in enumerate(scores):
            chosen += self.select(score, (3 * probes // 4 - len(chosen)) // (len(scores) - number))
        self.probe(chosen)
        for rounds in (3, 2, 1):
            self.probe(self.select(self._worst, (probes - len(self._found)) // rounds))

    def select(self, scores: Array, count: int) -> list[int]:
        """The global numbers of the best nodes that were not chosen before."""
        fresh = np.flatnonzero(~self._tried & (scores > -np.inf))
        rounded = scores[fresh].astype(np.float32).astype(float)
        ranked = rounded + 1e-9 * (np.abs(rounded) + 1e-9) * self._ties[fresh]
        numbers = global_top(self._comm, ranked, self._owned.start + fresh, count).tolist()
        self._tried[[n - self._owned.start for n in numbers if n in self._owned]] = True
        return numbers

    def probe(self, numbers: Sequence[int]) -> None:
        for part in in_batches(range(len(numbers)), self._map.batch):
            places = np.array(numbers[part.start : part.stop]) - self._owned.start
            mine = np.flatnonzero((places >= 0) & (places < len(self._points)))
            units = np.zeros((len(part), len(self._points)))
            units[mine, places[mine]] = 1.0
            centres = self._comm.allreduce(units @ self._points)
            columns = self._map.covariance(units) / self._model.variance
            variances = self._comm.allreduce(np.einsum("ij,ij->i", units, columns))
            for found in zip(centres, columns, variances):
                self._compare(*found)

    def _compare(self, centre: Array, column: Array, variance: float) -> None:
        if self._anisotropy_transform is None:
            self._found.append((abs(variance - 1), centre, centre, variance))
            return
        distances = np.linalg.norm((self._points - centre) @ self._anisotropy_transform.T, axis=1)
        errors = np.abs(column - self._model.correlation(distances))
        np.maximum(self._worst, errors, out=self._worst)
        error, *partner = global_top(self._comm, errors, np.c_[errors, self._points], 1)[0]
        self._found.append((error, centre, np.array(partner), variance))
        if len(self._curves) < CURVES or error > min(self._curves):
            # More of the near ones, where the curve is steep.
            picks = np.linspace(0, 1, min(len(column), CURVE_POINTS)) ** 2 * (len(column) - 1)
            shown = np.argsort(distances)[np.unique(picks.astype(int))]
            self._curves[error] = tuple(centre.tolist()), np.array([distances, column])[:, shown]
            if len(self._curves) > CURVES:
                del self._curves[min(self._curves)]

    def result(self, exhaustive: bool = False) -> Check:
        error, first, second, _ = max(self._found, key=lambda found: np.float32(found[0]))
        variances = [float(found[3]) for found in self._found]
        curves = {
            centre: tuple(np.hstack(self._comm.allgather(curve)))
            for _, (centre, curve) in sorted(self._curves.items(), reverse=True)
        }
        return Check(
            max_error=float(error),
            where=(tuple(first.tolist()), tuple(second.tolist())),
            variance_range=(min(variances), max(variances)),
            probes=len(variances),
            exhaustive=exhaustive or len(variances) == self.count,
            variance_only=self._anisotropy_transform is None,
            curves=curves,
        )

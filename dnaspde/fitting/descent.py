"""The negative log-likelihood of a vector, and the way down from one vector to a minimum.

It is BFGS within bounds. Unlike SciPy's, it starts from a given Hessian and can hold an entry, so
that a step along a profile, or from one likelihood to a finer one, takes an evaluation or two.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fitting.likelihood import Likelihood, Score
from dnaspde.fitting.parameters import Parameters

# These are empirical choices. Steps are in the units of `Parameters.units`.
MAX_STEP = 1.5
CURVATURE_STEPS = (2e-6, 3e-3)  # the least and the greatest, for a difference of gradients
MAX_SPARING_ROUNDING = 1e-10  # beyond it, a row of the Hessian does not follow from the others
OVERSHOOT = 1.001  # so that a step ends on a bound in spite of rounding
MIN_CURVATURE = 1e-3
MAX_ITERATIONS = 60
MAX_BACKTRACKS = 6
MAX_ROUNDS = 6
SUFFICIENT_DECREASE = 1e-3  # of what the gradient promises (Armijo's rule)
MIN_CURVATURE_SHARE = 0.2  # of the expected one, that an update keeps (Powell's damping)


class Point(NamedTuple):
    """A vector, its cost and gradient, a Hessian that holds near it, and `Score.rounding`."""

    vector: Array
    cost: float
    gradient: Array
    hessian: Array
    rounding: float = 0.0


class Cost:
    """The negative log-likelihood. It is infinite where the covariance is not definite.

    Attributes:
        is_scalable: Whether the free σ can multiply the whole covariance by a factor.
    """

    def __init__(self, parameters: Parameters, likelihood: Likelihood) -> None:
        self.parameters = parameters
        self.likelihood = likelihood
        self.is_scalable = parameters.frees_every_sigma and not likelihood.data.noise.any()
        self._last: tuple[bytes, Score] | None = None

    def score(self, vector: Array) -> Score:
        """Return a vector's score. The last one is kept."""
        if self._last is None or self._last[0] != vector.tobytes():
            self._last = None  # which frees its factors
            model = self.parameters.model(vector)
            self._last = vector.tobytes(), Score(self.likelihood, model, self.parameters.free)
        return self._last[1]

    def _brief_score(self, vector: Array) -> Score | None:
        model = self.parameters.model(vector)
        try:
            return Score(self.likelihood, model, self.parameters.free, is_brief=True)
        except np.linalg.LinAlgError:
            return None

    def value(self, vector: Array) -> float:
        """Return the cost alone."""
        score = self._brief_score(vector)
        return -score.log_likelihood if score else math.inf

    def at_best_scale(self, vector: Array) -> tuple[float, Array]:
        """Multiply the free σ by the factor that suits the values. Return the cost and vector."""
        vector = np.clip(vector, *self.parameters.bounds)
        is_sigma = self.parameters.mask("sigma")
        score = self._brief_score(vector)
        if not score:
            return math.inf, vector
        log_factor = math.log(score.mean_square) / 2
        scaled = np.clip(vector + is_sigma * log_factor, *self.parameters.bounds)
        if self.is_scalable:
            change = self.likelihood.freedom * (log_factor + (1 - score.mean_square) / 2)
            return change - score.log_likelihood, scaled
        both = (-score.log_likelihood, vector), (self.value(scaled), scaled)
        return min(both, key=lambda each: each[0])

    def point(self, vector: Array, hessian: Array | None = None) -> Point:
        """Evaluate a vector within the bounds. The Hessian is measured unless it is given."""
        vector = np.clip(vector, *self.parameters.bounds)
        try:
            score = self.score(vector)
        except np.linalg.LinAlgError:
            return Point(vector, math.inf, np.zeros(len(vector)), np.eye(len(vector)))
        gradient = -score.gradient()
        point = Point(vector, -score.log_likelihood, gradient, np.eye(len(vector)), score.rounding)
        del score  # whose factors the next one would otherwise join
        return self.measured(point) if hessian is None else point._replace(hessian=hessian)

    def measured(self, point: Point) -> Point:
        """Give a point its own Hessian, by differences of the gradient."""
        size = np.clip(math.sqrt(point.rounding), *CURVATURE_STEPS)  # where both errors are alike
        steps = size * self.parameters.units(point.vector)
        steps[point.vector + steps > self.parameters.bounds[1]] *= -1
        is_sigma = self.parameters.mask("sigma")
        can_spare = self.is_scalable and point.rounding < MAX_SPARING_ROUNDING
        spared = np.where(is_sigma, point.vector, -np.inf).argmax() if can_spare else None
        rows = np.zeros((len(steps), len(steps)))
        for index, step in enumerate(np.diag(steps)):
            if index != spared:
                beside = self.point(point.vector + step, point.hessian)
                if math.isfinite(beside.cost):
                    rows[index] = (beside.gradient - point.gradient) / steps[index]
        if spared is not None:
            # The curvature where all σ grow together has a formula, which gives the largest's row.
            together = 2 * (self.likelihood.freedom - point.gradient @ is_sigma)
            rows[spared] = rows[:, spared]
            rows[spared, spared] = together - is_sigma @ rows @ is_sigma
        # A difference errs in proportion to its parameter's curvature, so the flatter one counts.
        sizes = np.abs(rows.diagonal() * steps**2)
        is_flatter = np.sign(sizes - sizes[:, np.newaxis]) / 2 + 0.5
        return point._replace(hessian=rows * is_flatter + (rows * is_flatter).T)


def definite(hessian: Array, units: Array) -> Array:
    """Return the nearest Hessian that curves upwards in every direction."""
    curvatures, axes = np.linalg.eigh(hessian * np.outer(units, units))
    axes = axes / units[:, np.newaxis]
    return (axes * np.maximum(np.abs(curvatures), MIN_CURVATURE)) @ axes.T


def newton_step(
    cost: Cost, point: Point, held: int | list[int] | None = None
) -> tuple[Array, float]:
    """Return a step within the bounds and of a safe size, and the gain that it promises."""
    low, high = cost.parameters.bounds
    units = cost.parameters.units(point.vector)
    is_free = np.where(point.gradient > 0, point.vector > low, point.vector < high)
    if held is not None:
        is_free[held] = False
    step = np.zeros(len(units))
    while is_free.any():
        own = units[is_free]
        hessian = point.hessian[np.ix_(is_free, is_free)] * np.outer(own, own)
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.maximum(np.abs(curvatures), MIN_CURVATURE)
        slopes = (point.gradient[is_free] * own) @ axes
        moves = np.clip(-slopes / curvatures, -MAX_STEP, MAX_STEP)
        step[is_free] = own * (axes @ moves)
        is_blocked = np.where(step < 0, point.vector <= low, point.vector >= high) & is_free
        if not is_blocked.any():
            room = np.where(step < 0, low, high) - point.vector
            share = (room[step != 0] / step[step != 0]).min(initial=1.0)
            gain = -moves @ (slopes + curvatures * moves / 2)
            return step * min(share * OVERSHOOT, 1.0), float(gain)
        is_free &= ~is_blocked
        step[:] = 0
    return step, 0.0


def descend(
    cost: Cost, point: Point, tolerance: float, held: int | list[int] | None = None
) -> Point:
    """Go down until a further step promises less than `tolerance`. Entries may be held."""
    for _ in range(MAX_ITERATIONS):
        step, gain = newton_step(cost, point, held)
        if gain < tolerance:
            break
        for _ in range(MAX_BACKTRACKS):
            trial = cost.point(point.vector + step, point.hessian)
            slope = point.gradient @ step
            if trial.cost < point.cost + SUFFICIENT_DECREASE * slope:
                break
            step = step * np.clip(-slope / (2 * (trial.cost - point.cost - slope)), 0.1, 0.5)
        else:
            break
        hessian = definite(point.hessian, cost.parameters.units(point.vector))
        move, change = trial.vector - point.vector, trial.gradient - point.gradient
        point = trial._replace(hessian=_updated(hessian, move, change))
    return point


def last_step(cost: Cost, point: Point, tolerance: float) -> Point:
    """Take a step that promises over `tolerance`, if it gains, without a gradient at its end."""
    step, gain = newton_step(cost, point)
    if gain > tolerance:
        vector = np.clip(point.vector + step, *cost.parameters.bounds)
        with suppress(np.linalg.LinAlgError):
            value = -cost.score(vector).log_likelihood
            if value < point.cost:
                gradient = point.gradient + point.hessian @ step
                return point._replace(vector=vector, cost=value, gradient=gradient)
    return point


def settle(cost: Cost, point: Point, tolerance: float) -> Point:
    """Descend until the Hessian that is measured at the end agrees, and return it with that."""
    for _ in range(MAX_ROUNDS):
        before = point.cost
        point = cost.measured(descend(cost, point, tolerance))
        if newton_step(cost, point)[1] < tolerance:
            break
        if before - point.cost < tolerance:  # it may be stuck, or have had a poor Hessian
            moved = descend(cost, point, tolerance)
            if point.cost - moved.cost < tolerance:
                break
            point = moved
    return point


def _updated(hessian: Array, move: Array, change: Array) -> Array:
    """The damped BFGS update (Nocedal and Wright 2006, procedure 18.2)."""
    expected = hessian @ move
    curvature = move @ expected
    if move @ change < MIN_CURVATURE_SHARE * curvature:
        share = (1 - MIN_CURVATURE_SHARE) * curvature / (curvature - move @ change)
        change = share * change + (1 - share) * expected
    added = np.outer(change, change) / (move @ change)
    return hessian + added - np.outer(expected, expected) / curvature

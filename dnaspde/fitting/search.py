"""Finding the vector of parameters with the greatest likelihood, and the curvature there.

A quick likelihood is searched widely. Its curvature then makes the accurate one nearly round, so
that a few steps finish the search.
"""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.fitting.likelihood import Likelihood, Score
from dnaspde.fitting.parameters import ANGLE, Parameters, Scales

# All of these are empirical choices.
TRIAL_LENGTHS = 7  # from the points' spacing to the site's diameter
TRIAL_NUGGETS = (0.03, 0.3, 1.0)  # over the other terms' σ
TRIAL_ANGLES = 6
TRIAL_STEPS = (-2, -1, 1, 2, 4, 7)  # in a logarithm, which is flat where a term has vanished
MAX_RESTARTS = 4
MIN_GAIN = 0.01  # in the log-likelihood
GRADIENT_STEP = 1e-5
QUICK_CURVATURE_STEP = 0.005
# These are in standard errors.
FINAL_GRADIENT_STEP = 1e-3
FINAL_GRADIENT = 0.02
CURVATURE_STEP = 0.03
MIN_CURVATURE = 0.1  # so that a step along a flat direction is about 3 at most
SAME_DECIMALS = 12  # vectors that agree to so many are the same but for rounding
UNLIKELY = 1e12  # stands for the cost of a model whose covariance is not definite


class Optimum(NamedTuple):
    """A vector, and the Hessian of the negative log-likelihood there."""

    vector: Array
    hessian: Array


def quick_optimum(parameters: Parameters, likelihood: Likelihood, scales: Scales) -> Optimum:
    """Search from the model's own parameters, and from a scan of lengths and nuggets."""
    cost = _Cost(parameters, likelihood)
    vector = min(_starts(parameters, cost, scales), key=cost)
    for _ in range(MAX_RESTARTS):
        found = scipy.optimize.minimize(
            cost,
            vector,
            method="L-BFGS-B",
            bounds=parameters.bounds.T,
            options={"eps": GRADIENT_STEP, "gtol": MIN_GAIN, "ftol": 1e-8},
        )
        vector = min([found.x, *_neighbours(parameters, found.x)], key=cost)
        if cost(vector) > found.fun - MIN_GAIN:
            break
    vector = parameters.standard_form(vector)
    return Optimum(vector, _hessian(cost, vector, QUICK_CURVATURE_STEP * np.eye(len(vector))))


def refined_optimum(parameters: Parameters, likelihood: Likelihood, near: Optimum) -> Optimum:
    """Search close to the optimum of a similar likelihood."""
    cost = _Cost(parameters, likelihood)
    curvatures, axes = np.linalg.eigh(near.hessian)
    steps = (axes / np.sqrt(np.maximum(curvatures, MIN_CURVATURE))).T  # a standard error each
    steps = _turned_onto(steps, cost.scaling)
    found = scipy.optimize.minimize(
        lambda place: cost(near.vector + place @ steps),
        np.zeros(len(steps)),
        method="BFGS",
        options={"eps": FINAL_GRADIENT_STEP, "gtol": FINAL_GRADIENT, "maxiter": 50},
    )
    vector = near.vector + found.x @ steps
    standard = parameters.standard_form(vector)
    if not np.allclose(standard, np.clip(vector, *parameters.bounds)):  # the axes changed places
        steps = QUICK_CURVATURE_STEP / CURVATURE_STEP * np.eye(len(vector))
    return Optimum(standard, _hessian(cost, standard, CURVATURE_STEP * steps))


class _Cost:
    """The negative log-likelihood of a vector.

    Attributes:
        scaling: The step that multiplies the whole covariance by a factor, and so needs no new
            factorisation. It is zero if there is none, since a σ is held or the values have noise.
    """

    def __init__(self, parameters: Parameters, likelihood: Likelihood) -> None:
        self._parameters = parameters
        self._likelihood = likelihood
        self._known: dict[tuple[float, ...], tuple[float, Score | None]] = {}
        is_sigma = parameters.mask("sigma")
        all_are_free = is_sigma.sum() == len(parameters.model(parameters.start).terms)
        self.scaling = is_sigma * float(all_are_free and not likelihood.data.noise.any())

    def __call__(self, vector: Array) -> float:
        score = self.score(vector)
        return -score.log_likelihood if score else UNLIKELY

    def score(self, vector: Array) -> Score | None:
        """Return the vector's score, or None if its covariance is not definite."""
        vector = np.clip(vector, *self._parameters.bounds)
        log_scale = float(vector @ self.scaling / max(self.scaling.sum(), 1))
        shape = tuple(np.round(vector - log_scale * self.scaling, SAME_DECIMALS))
        if shape not in self._known:
            score = None
            with suppress(np.linalg.LinAlgError):
                score = self._likelihood.score(self._parameters.model(vector))
            self._known[shape] = log_scale, score
        known_scale, score = self._known[shape]
        return score and self._likelihood.rescaled(score, log_scale - known_scale)


def _turned_onto(steps: Array, direction: Array) -> Array:
    """Reflect a basis, so that its row that is nearest to a direction lies along it."""
    if not direction.any():
        return steps
    normal = np.linalg.solve(steps.T, direction)
    nearest = np.abs(normal).argmax()
    normal[nearest] += math.copysign(float(np.linalg.norm(normal)), normal[nearest])
    return steps - 2 * np.outer(normal, normal @ steps) / (normal @ normal)


def _starts(parameters: Parameters, cost: _Cost, scales: Scales) -> list[Array]:
    """Each keeps the ratios of the model's lengths, and is scaled to the values' variance."""
    given = parameters.start
    is_length = parameters.mask("length")
    is_nugget = np.array([each.name == "nugget" for each in parameters.free], bool)
    is_sigma = parameters.mask("sigma")
    log_lengths = np.linspace(math.log(scales.spacing), math.log(scales.diameter), TRIAL_LENGTHS)
    # At a limit the likelihood is flat in the entry, so the middle of the range is tried as well.
    is_bounded = np.array([np.isfinite(each.limits).all() for each in parameters.free], bool)
    is_at_limit = (given == parameters.bounds).any(axis=0) & ~(is_length | is_sigma)
    middle = np.where(
        is_bounded | is_at_limit, np.nan_to_num(parameters.bounds).mean(axis=0), given
    )
    starts = [given]
    for shape, log_length, nugget in itertools.product(
        [given] if (middle == given).all() else [given, middle],
        log_lengths if is_length.any() else [0],
        TRIAL_NUGGETS if is_nugget.any() else [1],
    ):
        vector = shape.copy()
        vector[is_length] += log_length - given[is_length].max(initial=-np.inf)
        vector[is_sigma] = math.log(scales.deviation)
        vector[is_nugget] += math.log(nugget)
        if score := cost.score(vector):
            vector += is_sigma * math.log(score.mean_square) / 2
            starts.append(np.clip(vector, *parameters.bounds))
    return starts


def _neighbours(parameters: Parameters, vector: Array) -> list[Array]:
    """Long steps along each axis, which leave a plateau or a second peak."""
    turns = np.arange(1, TRIAL_ANGLES) * math.pi / TRIAL_ANGLES
    return [
        np.clip(vector + step * axis, *parameters.bounds)
        for parameter, axis in zip(parameters.free, np.eye(len(vector)))
        for step in (turns if parameter.attribute == ANGLE else TRIAL_STEPS)
    ]


def _hessian(cost: Callable[[Array], float], vector: Array, steps: Array) -> Array:
    """By central differences along the rows of `steps`, and along their sums."""

    def second_difference(step: Array) -> float:
        return cost(vector + step) + cost(vector - step) - 2 * cost(vector)

    differences = np.diag(list(map(second_difference, steps)))
    for i, j in itertools.combinations(range(len(steps)), 2):
        both = second_difference(steps[i] + steps[j])
        differences[i, j] = differences[j, i] = (both - differences[i, i] - differences[j, j]) / 2
    inverse = np.linalg.inv(steps)
    return inverse @ differences @ inverse.T

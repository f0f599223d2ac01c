"""Seeded data, and their likelihood and kriging by dense algebra."""

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist


def exponential(points, length, angle=0):
    turn, radians = np.eye(points.shape[1]), np.radians(angle)
    turn[:2, :2] = [[np.cos(radians), -np.sin(radians)], [np.sin(radians), np.cos(radians)]]
    scaled = points @ turn / length
    return np.exp(-cdist(scaled, scaled))


def spherical(points, length):
    r = np.minimum(cdist(points, points) / length, 1)
    return 1 - 1.5 * r + 0.5 * r**3


def draw(rng, covariance):
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))


def scattered(seed, count=100, correlation=exponential, length=0.2, nugget=0.3):
    rng = np.random.default_rng(seed)
    points = rng.random((count, 2))
    return points, draw(rng, correlation(points, length) + nugget**2 * np.eye(count))


def soundings(seed, length=(20, 20, 0.4), angle=0, holes=8):
    """Holes of 20 readings on a site of 40 m: the points, the values and their covariance."""
    rng = np.random.default_rng(seed)
    places = 40 * rng.random((holes, len(length) - 1))
    points = np.array([[*place, -0.1 * k] for place in places for k in range(20)])
    covariance = exponential(points, length, angle) + 0.01 * np.eye(len(points))
    return points, draw(rng, covariance), covariance


def restricted(covariance, values, design=None, rescale=False):
    """The log-likelihood of the contrasts; with `rescale`, for the covariance's best multiple."""
    design = np.ones((len(values), 1)) if design is None else design
    solved = np.linalg.solve(covariance, np.column_stack([design, values]))
    normal, right = np.hsplit(design.T @ solved, [-1])
    square = values @ solved[:, -1] - (right.T @ np.linalg.solve(normal, right)).item()
    freedom = len(values) - design.shape[1]
    scale = square / freedom if rescale else 1
    first, second, third = (
        np.linalg.slogdet(m)[1] for m in (covariance, normal, design.T @ design)
    )
    return -(freedom * np.log(2 * np.pi * scale) + first + second - third + square / scale) / 2


def best_over_nuggets(correlation, values):
    """The greatest restricted log-likelihood over σ and the nugget."""

    def cost(log_ratio):
        matrix = correlation + np.exp(2 * log_ratio) * np.eye(len(values))
        return -restricted(matrix, values, rescale=True)

    return -optimize.minimize_scalar(cost, bounds=(-8, 2), options={"xatol": 0.01}).fun


def kriging_errors(covariance, values, design, is_left_out):
    """Some values less their universal kriging from the others, and the errors' deviations."""
    given, count = ~is_left_out, design.shape[1]
    system = np.block(
        [[covariance[given][:, given], design[given]], [design[given].T, np.zeros((count, count))]]
    )
    right = np.vstack([covariance[given][:, is_left_out], design[is_left_out].T])
    weights = np.linalg.solve(system, right)
    variances = covariance.diagonal()[is_left_out] - (weights * right).sum(axis=0)
    return values[is_left_out] - values[given] @ weights[: given.sum()], np.sqrt(variances)

"""Multilinear interpolation from a grid, and what it does to the covariance."""

import itertools
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.grid.bisection import bisect_smallest
from dnaspde.models.model import Model

# The interpolation error is measured between all pairs of some trial points. These are their
# coordinates along each axis, in steps, by dimension: an empirical choice, sparser where the
# pairs would be too many.
TRIAL_COORDINATES = {
    1: np.arange(13) / 8,
    2: np.arange(7) / 4,
    3: np.array([0, 0.25, 0.5, 1]),
}
TRIAL_CELLS = 4  # in a row along the first axis, whose centres are trial points too
FAR_DISTANCES = 40  # at which further pairs are tried, up to where the correlation has fallen to
FAR_CORRELATION = 0.02
MEASURED_LAGS = 24  # along each axis evenly spaced, and as many again evenly in their logarithm

# The search for the longest step halves a first step, by a number of times that need not be whole.
LONGEST_STEP_CORRELATION = 0.8  # neighbours are at least this correlated, whatever tol; empirical
FIRST_HALVINGS = 2  # the bisection's first guess
MAX_HALVINGS = 40  # ends the search for a tol that no grid meets


class InterpolationWeights(NamedTuple):
    """The value at point i is Σ_j weights[i, j] · (the flattened grid field)[indices[i, j]]."""

    indices: Array
    weights: Array


def corners(dimension: int) -> Array:
    """Return the unit cell's corners, shape (2^d, d). Row i holds the binary digits of i."""
    return np.array(list(itertools.product((0, 1), repeat=dimension)))


def _corner_weights(fractions: Array) -> Array:
    """The weights (points, 2^d) of a cell's corners, at local coordinates (points, d) in [0, 1]."""
    count, dimension = fractions.shape
    weights = np.ones((count, 2**dimension))
    for fraction, is_upper in zip(fractions.T, corners(dimension).T):
        weights *= np.stack([1 - fraction, fraction], axis=1)[:, is_upper]
    return weights


def multilinear(axes: Sequence[Array], points: Array) -> InterpolationWeights:
    """Find the corners of each point's cell, and their weights in multilinear interpolation.

    Args:
        axes: The grid's increasing coordinates along each axis. They need not be evenly spaced.
        points: Shape (n, d). A point outside the grid counts as the nearest one on its boundary.

    Returns:
        Indices and weights of shape (n, 2^d), in the order of `corners`.
    """
    cells = np.empty(points.shape, np.int64)
    fractions = np.empty(points.shape)
    for k, (axis, x) in enumerate(zip(axes, points.T)):
        cell = np.clip(np.searchsorted(axis, x) - 1, 0, len(axis) - 2)
        cells[:, k] = cell
        fractions[:, k] = np.clip((x - axis[cell]) / np.diff(axis)[cell], 0, 1)
    shape = [len(axis) for axis in axes]
    flat_strides = np.cumprod([1, *reversed(shape[1:])])[::-1]
    indices = (cells @ flat_strides)[:, np.newaxis] + corners(len(axes)) @ flat_strides
    return InterpolationWeights(indices, _corner_weights(fractions))


def _interpolated_variance(weights: Array, by_corner: Array) -> Array:
    """wᵀ C w for each row w of the weights, where C is the covariance of a cell's corners."""
    corner = np.arange(len(by_corner))
    # Corners i and j lie as far apart as corners 0 and i XOR j.
    corner_covariance = by_corner[corner[:, np.newaxis] ^ corner]
    return ((weights @ corner_covariance) * weights).sum(axis=1)


def interpolation_weights(
    axes: Sequence[Array], points: Array, by_corner: Array | None, strides: Array | None = None
) -> InterpolationWeights:
    """Find multilinear weights, scaled to make up for the variance that interpolation loses.

    Args:
        axes: The grid's increasing coordinates along each axis.
        points: Shape (n, d).
        by_corner: The correlation of a cell's first corner with each of its `corners`, shape
            (2^d,). None says that the points are grid points, so that each takes its own value.
        strides: Interpolate from only every strides[i]-th point along axis i, shape (d,).

    Returns:
        Indices into the whole grid, and weights. Both have shape (n, 2^d), or (n, 1) if
        `by_corner` is None.
    """
    if strides is None:
        strides = np.ones(len(axes))
    strided_axes = [axis[:: int(stride)] for axis, stride in zip(axes, strides)]
    indices, weights = multilinear(strided_axes, points)
    if (strides > 1).any():
        multi_index = np.unravel_index(indices, [len(axis) for axis in strided_axes])
        indices = np.ravel_multi_index(
            tuple(index * int(stride) for index, stride in zip(multi_index, strides)),
            [len(axis) for axis in axes],
        )
    if by_corner is None:
        nearest = weights.argmax(axis=1)[:, np.newaxis]
        own_indices = np.take_along_axis(indices, nearest, axis=1)
        return InterpolationWeights(own_indices, np.ones(nearest.shape))
    deviations = np.sqrt(_interpolated_variance(weights, by_corner))
    return InterpolationWeights(indices, weights / deviations[:, np.newaxis])


class _TrialProblem(NamedTuple):
    """Interpolation from a small grid with unit steps to the trial points."""

    matrix: Array  # (trial points, grid points)
    trial_distances: Array  # (trial points, trial points)
    grid_distances: Array  # (grid points, grid points)


@cache
def _trial_problem(dimension: int) -> _TrialProblem:
    near_points = np.array(list(itertools.product(TRIAL_COORDINATES[dimension], repeat=dimension)))
    cell_centres = 0.5 + np.outer(range(1, TRIAL_CELLS), np.eye(dimension)[0])
    trial_points = np.vstack([near_points, cell_centres])

    # Two cells along each other axis hold all of TRIAL_COORDINATES.
    axes = [np.arange(TRIAL_CELLS + 1.0)] + [np.arange(3.0)] * (dimension - 1)
    grid_points = np.array(list(itertools.product(*axes)))

    indices, weights = multilinear(axes, trial_points)
    matrix = np.zeros((len(trial_points), len(grid_points)))
    np.put_along_axis(matrix, indices, weights, axis=1)
    return _TrialProblem(matrix, _distance_matrix(trial_points), _distance_matrix(grid_points))


def _distance_matrix(points: Array) -> Array:
    return np.linalg.norm(points[:, np.newaxis] - points, axis=2)


def interpolation_error(model: Model, dimension: int, step: float) -> float:
    """Estimate the covariance error, over σ², of interpolating and then restoring the variance.

    The grid has the same `step` along every axis, in correlation lengths.
    """
    return max(_near_error(model, dimension, step), _far_error(model, dimension, step))


def _far_error(model: Model, dimension: int, step: float) -> float:
    """Between cells' centres at any distance. For a smooth model it peaks near one length."""
    reach = max(1.0, model.effective_range(FAR_CORRELATION) / step)
    counts = np.unique(np.geomspace(1, reach, FAR_DISTANCES).round())
    directions = np.tril(np.ones((dimension, dimension)))  # along an edge and along the diagonals
    lags = np.concatenate([np.zeros((1, dimension)), *np.multiply.outer(counts, directions)])
    between_corners = (corners(dimension)[:, np.newaxis] - corners(dimension)).reshape(
        -1, dimension
    )
    distances = np.linalg.norm(lags[:, np.newaxis] + between_corners, axis=2)
    covariances = model.correlation(step * distances).mean(axis=1)
    expected = model.correlation(step * np.linalg.norm(lags, axis=1))
    return float(np.abs(covariances / covariances[0] - expected).max())


def _near_error(model: Model, dimension: int, step: float) -> float:
    """The part of `interpolation_error` between points that are a few steps apart."""
    trial = _trial_problem(dimension)

    def correlation(distances: Array) -> Array:
        distinct, inverse = np.unique(distances, return_inverse=True)
        return model.correlation(step * distinct)[inverse].reshape(distances.shape)

    covariance = trial.matrix @ correlation(trial.grid_distances) @ trial.matrix.T
    deviations = np.sqrt(covariance.diagonal())
    rescaled = covariance / np.outer(deviations, deviations)
    return float(np.abs(rescaled - correlation(trial.trial_distances)).max())


def longest_step(model: Model, dimension: int, tol: float, all_pairs: bool = False) -> float:
    """Find the longest step, in correlation lengths, with an interpolation error within `tol`.

    Unless `all_pairs` is set that is the error between near points, which for a rough model or a
    large `tol` is about the whole. The step decides a seed's samples, so the default must stay.
    """
    first_step = model.effective_range(LONGEST_STEP_CORRELATION)
    error = interpolation_error if all_pairs else _near_error

    def is_enough(halvings: float) -> bool:
        return error(model, dimension, first_step / 2**halvings) <= tol

    return first_step / 2 ** bisect_smallest(is_enough, FIRST_HALVINGS, limit=MAX_HALVINGS)


def error_between_centres(
    model: Model, steps: Array, shape: Sequence[int], covariance_at: Callable[[list[Array]], Array]
) -> float:
    """Measure a sampler's error, from its period too, once it is interpolated to cells' centres.

    Args:
        model: The covariance that it should have.
        steps: The grid's, in correlation lengths.
        shape: The grid's.
        covariance_at: Takes some lags in steps along each axis, which ascend from 0, and gives the
            sampler's covariance at every combination of them.
    """
    offsets = []
    neighbours = []  # along each axis: the lags before, at and after the measured ones
    for step, count in zip(steps, shape):
        spread = [
            np.linspace(1, count - 1, MEASURED_LAGS),
            np.geomspace(1, count - 1, MEASURED_LAGS),
        ]
        lags = np.unique(np.rint(spread)).astype(int) - 1
        neighbours.append(abs(lags + np.array([[-1], [0], [1]])))
        offsets.append(step * lags)
    needed = [np.unique(lags) for lags in neighbours]
    covariances = covariance_at(needed)
    for axis, (known, wanted) in enumerate(zip(needed, neighbours)):
        before, at, after = (covariances.take(row, axis) for row in np.searchsorted(known, wanted))
        covariances = (before + 2 * at + after) / 4
    distances = np.linalg.norm(np.meshgrid(*offsets, indexing="ij"), axis=0)
    return float(np.abs(covariances / covariances.flat[0] - model.correlation(distances)).max())

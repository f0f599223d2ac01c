"""Multilinear interpolation from a grid, and what it does to the covariance."""

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.grid.bisection import bisect_smallest
from dnaspde.models.model import Model


def corners(dimension: int) -> Array:
    return np.array(list(itertools.product((0, 1), repeat=dimension)))


def corner_weights(fractions: Array) -> Array:
    """(points, 2^d) for points at these fractions of their cells."""
    weights = np.ones((len(fractions), 2 ** fractions.shape[1]))
    for fraction, is_upper in zip(fractions.T, corners(fractions.shape[1]).T):
        weights *= np.stack([1 - fraction, fraction], axis=1)[:, is_upper]
    return weights


def multilinear(axes: Sequence[Array], points: Array) -> tuple[Array, Array]:
    """For each point, the flat indices of its cell's corners and their weights."""
    cells, fractions = np.empty(points.shape, np.int64), np.empty(points.shape)
    for k, (axis, x) in enumerate(zip(axes, points.T)):
        cells[:, k] = cell = np.clip(np.searchsorted(axis, x) - 1, 0, len(axis) - 2)
        fractions[:, k] = np.clip((x - axis[cell]) / np.diff(axis)[cell], 0, 1)
    strides = np.cumprod([1, *map(len, axes[:0:-1])])[::-1]
    indices = (cells @ strides)[:, np.newaxis] + corners(len(axes)) @ strides
    return indices, corner_weights(fractions)


def kept_variance(weights: Array, by_corner: Array) -> Array:
    """The variance after interpolation, from the covariance of a cell's first corner with all.

    Corners i and j lie as far apart as corners 0 and i XOR j.
    """
    numbers = np.arange(len(by_corner))
    return ((weights @ by_corner[numbers[:, np.newaxis] ^ numbers]) * weights).sum(axis=1)


def interpolation_weights(
    axes: Sequence[Array], points: Array, by_corner: Array | None, strides: Array | None = None
) -> tuple[Array, Array]:
    """Flat lattice indices and weights, from every `strides`-th point of the axes.

    `by_corner` is the correlation across a cell, from which the weights make up for the variance
    that is lost. Without it the points are those of the lattice.
    """
    shape = [len(axis) for axis in axes]
    strides = np.ones(len(axes)) if strides is None else strides
    axes = [axis[:: int(stride)] for axis, stride in zip(axes, strides)]
    indices, weights = multilinear(axes, points)
    if (strides > 1).any():
        places = np.unravel_index(indices, [len(axis) for axis in axes])
        indices = np.ravel_multi_index(tuple(p * int(s) for p, s in zip(places, strides)), shape)
    if by_corner is None:
        nearest = weights.argmax(axis=1)[:, np.newaxis]
        return np.take_along_axis(indices, nearest, axis=1), np.ones(nearest.shape)
    return indices, weights / np.sqrt(kept_variance(weights, by_corner))[:, np.newaxis]


@cache
def _trial_points(dimension: int) -> tuple[Array, Array, Array]:
    """Distances between points in two cells, their weights, and distances between the nodes."""
    along = (np.arange(0, 13) / 8, np.arange(0, 7) / 4, np.array([0, 0.25, 0.5, 1]))[dimension - 1]
    points = np.array(list(itertools.product(along, repeat=dimension)))
    points = np.vstack([points, 0.5 + np.outer([1, 2, 3], np.eye(dimension)[0])])
    axes = [np.arange(5.0), *[np.arange(3.0)] * (dimension - 1)]
    nodes = np.array(list(itertools.product(*axes)))
    matrix = np.zeros((len(points), len(nodes)))
    np.put_along_axis(matrix, *multilinear(axes, points), axis=1)
    between, apart = (np.linalg.norm(x[:, np.newaxis] - x, axis=2) for x in (points, nodes))
    return between, matrix, apart


def interpolation_error(model: Model, dimension: int, step: float) -> float:
    """The covariance error after scaling to the right variance, for a step given in lengths."""
    distances, matrix, node_distances = _trial_points(dimension)

    def correlation(table: Array) -> Array:
        distinct, places = np.unique(table, return_inverse=True)
        return model.correlation(step * distinct)[places].reshape(table.shape)

    covariance = matrix @ correlation(node_distances) @ matrix.T
    scale = np.sqrt(covariance.diagonal())
    return float(np.abs(covariance / np.outer(scale, scale) - correlation(distances)).max())


def longest_step(model: Model, dimension: int, tol: float) -> float:
    """In lengths: the coarsest grid from which interpolation stays within `tol`."""
    most = model.effective_range(0.8)

    def is_enough(refinement_levels: float) -> bool:
        return interpolation_error(model, dimension, most / 2**refinement_levels) <= tol

    return most / 2 ** bisect_smallest(is_enough, 2, limit=40)

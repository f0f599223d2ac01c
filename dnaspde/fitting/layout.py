"""How the points lie: how far apart, and whether in holes or in a thin layer."""

from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.random.hashing import uniform_hash

# These are empirical choices.
SPACING_POINTS = 2000  # whose nearest neighbours are found
HOLE_POINTS = (100, 5000)  # from which the nearest in another hole is sought, and among which
MIN_ALIGNMENT = 0.75  # the mean squared cosine between the steps to the nearest points, and a hole
MIN_HOLE_GAP = 2.5  # the distance between holes, over the spacing along them
MIN_FLATNESS = 5  # a layer's greatest extent, over its least
MIN_THICKNESS = 1e-13  # of the greatest extent; less is rounding


class Layout(NamedTuple):
    """The sizes of a set of points.

    Attributes:
        spacing: The usual distance from a point to its nearest.
        diameter: That of the box around them.
        evening: The matrix that maps them to where they are about 1 apart in every direction.
        normal: If they are layered, the direction of their holes, or that across their layer.
    """

    spacing: float
    diameter: float
    evening: Array
    normal: Array | None

    def spacings(self, axes: Array) -> Array:
        """Return the usual distance between the points along each of these unit rows."""
        return 1 / np.linalg.norm(axes @ self.evening.T, axis=1)


def layout_of(points: Array) -> Layout:
    """Measure two or more distinct points."""
    count, dimension = points.shape
    steps = _steps_to_nearest(points)
    distances = np.linalg.norm(steps, axis=1)
    spacing = float(np.median(distances))
    diameter = float(np.linalg.norm(np.ptp(points, axis=0)))
    even = Layout(spacing, diameter, np.eye(dimension) / spacing, None)
    if dimension == 1 or count <= dimension:
        return even

    directions = steps / distances[:, np.newaxis]
    alignments, axes = np.linalg.eigh(directions.T @ directions / len(steps))
    if alignments[-1] > MIN_ALIGNMENT:
        hole = axes[:, -1]
        gap = _gap_between_holes(points, hole)
        if MIN_HOLE_GAP * spacing < gap < np.inf:
            evening = np.eye(dimension) / gap + np.outer(hole, hole) * (1 / spacing - 1 / gap)
            return Layout(spacing, diameter, evening, hole)

    _, extents, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if not MIN_THICKNESS < extents[-1] / extents[0] < 1 / MIN_FLATNESS:
        return even
    whitening = axes / extents[:, np.newaxis]
    step = np.median(np.linalg.norm(_steps_to_nearest(points @ whitening.T), axis=1))
    return Layout(spacing, diameter, whitening / step, axes[-1])


def scattered(points: Array, count: int) -> Array:
    """Return the indices of up to `count` points, as if at random, whatever their order."""
    return np.lexsort(points.T)[np.argsort(uniform_hash(np.arange(len(points))))[:count]]


def _steps_to_nearest(points: Array) -> Array:
    some = points[scattered(points, SPACING_POINTS)]
    return points[scipy.spatial.KDTree(points).query(some, 2)[1][:, 1]] - some


def _gap_between_holes(points: Array, hole: Array) -> float:
    """The usual distance to the nearest point that lies more across a hole than along it."""
    some, others = (points[scattered(points, count)] for count in HOLE_POINTS)
    distances = scipy.spatial.distance.cdist(some, others)
    along = np.abs(np.subtract.outer(some @ hole, others @ hole))
    return float(np.median(np.where(2 * along**2 < distances**2, distances, np.inf).min(axis=1)))

"""What directional variograms tell of a model before any likelihood: its lengths and its dip."""

import math

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.fitting.layout import Layout, scattered
from dnaspde.models.axes import axes_along

# These are empirical choices.
PAIRED_POINTS = (200, 1500)  # each of the first so many is paired with each of the second
SECTOR_DEGREES = 25  # around an axis, where the points are evenly spaced
PAIRS_PER_BIN = 30
MAX_BINS = 40
LENGTH_LEVEL = 1 - 1 / math.e  # of the sill, which an exponential model reaches at its length
LAYER_PAIRS = 40  # for each of the first points, the shortest between holes
MAX_NORMALS = 2000
MAX_DIP_DEGREES = 40  # in 3D, from the layout's own normal
NORMAL_BATCH = 16
NORMAL_SEPARATION = 3  # in the angle by which a layer's thickness is seen from the next hole
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class Pairs:
    """Some pairs of values: their offsets, and half their squared differences over the variance."""

    def __init__(self, points: Array, values: Array, layout: Layout) -> None:
        first, second = (scattered(points, count) for count in PAIRED_POINTS)
        offsets = (points[first, np.newaxis] - points[second]).reshape(-1, points.shape[1])
        differences = np.subtract.outer(values[first], values[second]).ravel()
        is_apart = offsets.any(axis=1)
        self._offsets = offsets[is_apart]
        self._semivariances = differences[is_apart] ** 2 / (2 * np.mean(values**2))
        self._evened = self._offsets @ layout.evening.T
        self._evened /= np.linalg.norm(self._evened, axis=1, keepdims=True)
        self._layout = layout
        self._near_count = LAYER_PAIRS * len(first)

    def lengths(self, axes: Array) -> Array:
        """Return the distance along each unit row at which the variogram nears its sill."""
        return np.array([self._length(axis) for axis in axes])

    def _length(self, axis: Array) -> float:
        evened = self._layout.evening @ axis
        least = scipy.special.cosdg(SECTOR_DEGREES) * np.linalg.norm(evened)
        chosen = np.flatnonzero(np.abs(self._evened @ evened) > least)
        if len(chosen) < PAIRS_PER_BIN:
            return float(self._layout.spacings(axis[np.newaxis])[0])
        lags = np.abs(self._offsets[chosen] @ axis)
        order = np.argsort(lags)
        # Bins widen with the lag, since most pairs are far apart.
        ends = np.geomspace(PAIRS_PER_BIN, len(chosen), MAX_BINS).round() // PAIRS_PER_BIN
        for members in np.split(order, PAIRS_PER_BIN * np.unique(ends.astype(int))[:-1]):
            if self._semivariances[chosen[members]].mean() > LENGTH_LEVEL:
                break
        return float(max(lags[members].mean(), np.finfo(float).tiny))

    def layer_normals(self, thickness: float, count: int) -> list[Array]:
        """Return the normals of the thin layers within which near values differ least, best first.

        Layers that dip by a few degrees miss each other from one hole to the next. So the
        likelihood has a narrow peak in that angle, which no coarse scan would find.
        """
        hole = self._layout.normal
        distances = np.linalg.norm(self._offsets, axis=1)
        near = np.argsort(distances)
        if hole is not None:
            near = near[2 * (self._offsets[near] @ hole) ** 2 < distances[near] ** 2]
        near = near[: self._near_count]
        if not len(near):
            return []
        offsets = self._offsets[near] / thickness
        closeness = distances[near[0]] / distances[near] if hole is None else 1.0
        likeness = 1 - self._semivariances[near]
        resolution = min(thickness / np.median(distances[near]), 1.0)
        normals = _trial_normals(offsets.shape[1], hole, resolution / 2)
        scores = np.empty(len(normals))
        for batch in in_batches(range(len(normals)), NORMAL_BATCH):
            weights = np.maximum(1 - np.abs(normals[batch] @ offsets.T), 0) * closeness
            scores[batch] = weights @ likeness / np.sqrt((weights**2).sum(axis=1) + 1)
        best: list[Array] = []
        while len(best) < count and len(normals):
            best.append(normals[scores.argmax()])
            is_other = np.abs(normals @ best[-1]) < math.cos(NORMAL_SEPARATION * resolution / 2)
            is_other[scores.argmax()] = False
            normals, scores = normals[is_other], scores[is_other]
        return best


def _trial_normals(dimension: int, pole: Array | None, step: float) -> Array:
    """Unit rows about `step` radians apart. In 3D they lie around the pole, if there is one."""
    if dimension == 2:
        count = min(math.ceil(math.pi / step), MAX_NORMALS)
        angles = np.arange(count) * math.pi / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    cap = 1.0 if pole is None else 1 - scipy.special.cosdg(MAX_DIP_DEGREES)
    count = min(math.ceil(2 * math.pi * cap / step**2), MAX_NORMALS)
    heights = 1 - cap * np.arange(count) / count
    turns = GOLDEN_ANGLE * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    normals = np.column_stack([heights, radii * np.cos(turns), radii * np.sin(turns)])
    return normals if pole is None else normals @ axes_along(pole)

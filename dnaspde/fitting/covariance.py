"""A model's covariance matrices at some of the measurements, and their derivatives."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.fitting.correlations import shape_of
from dnaspde.fitting.measurements import Measurements
from dnaspde.fitting.parameters import ANGLE, Parameter, stretches
from dnaspde.models.classical import Nugget
from dnaspde.models.model import SHARED_PARAMETERS, Model

JITTER = 1e-11  # over σ²; added to the diagonal, so that rounding keeps a smooth model definite
STRIP_ENTRIES = 2**14  # of a large matrix that are worked on at once, and so stay in the cache


class _Term:
    """A term with a length, and the points in its lengths."""

    def __init__(self, model: Model, free: Sequence[Parameter], points: Array) -> None:
        self.variance = model.variance
        self.is_round = model.axis_count == 1
        self.points = points @ model.anisotropy_transform(points.shape[1]).T
        own = [each for each in free if each.attribute not in SHARED_PARAMETERS]
        self.shape = shape_of(model, own)


class Covariance:
    """That of a model and the noise. Every value has a nugget of its own.

    Matrices are in Fortran's order, and only their lower triangles count, as in LAPACK.
    """

    def __init__(self, model: Model, free: Sequence[Parameter], data: Measurements) -> None:
        self._model = model
        self._free = free
        self._dimension = data.points.shape[1]
        self._terms = {
            number: _Term(term, [each for each in free if each.term == number], data.points)
            for number, term in enumerate(model.terms)
            if not isinstance(term, Nugget)
        }
        self._noise_variances = data.noise**2
        self._diagonal = (1 + JITTER) * model.variance + self._noise_variances

    def matrix(self, members: Array) -> Array:
        """Return the covariance of these measurements."""
        sill = sum(term.variance for term in self._terms.values())
        matrix = np.full((len(members), len(members)), sill, float)
        for term in self._terms.values():
            for rows, squares in _strips(term.points.take(members, axis=0)):
                strip = term.shape.semivariogram(squares)
                strip *= term.variance
                matrix[rows, rows.start :] -= strip
        matrix.ravel()[:: len(members) + 1] = self._diagonal[members]
        return matrix.T

    def gradient(self, weights: Iterable[tuple[Array, Array]], total: float) -> Array:
        """Return the derivatives of Σ Wᵢⱼ Cᵢⱼ by the free entries, for weights that are held.

        Args:
            weights: Members, and their symmetric W, with zeros above the diagonal.
            total: The sum itself, which gives the derivative by one σ at no cost.
        """
        first = next(iter(self._terms), None)
        moments = {number: np.zeros((self._dimension,) * 2) for number in self._terms}
        changes = {(each.term, each.attribute): 0.0 for each in self._free}
        shares = np.zeros(len(self._model.terms))  # of the total, over the terms' variances
        diagonal = np.zeros(len(self._diagonal))
        for members, lower in weights:
            upper = lower.T
            diagonal[members] += upper.diagonal()
            upper.ravel()[:: len(members) + 1] /= 2  # each entry then counts twice
            for number, term in self._terms.items():
                points = term.points.take(members, axis=0)
                for rows, squares in _strips(points):
                    strip = upper[rows, rows.start :]
                    slopes = term.shape.slope(squares)
                    slopes *= strip
                    if term.is_round:  # so that only the trace counts
                        moments[number][0, 0] += np.vdot(slopes, squares)
                    else:
                        own, others = points[rows] - points[-1], points[rows.start :] - points[-1]
                        moments[number] += _moment(slopes, own, others)
                    for name, change in term.shape.changes.items():
                        changes[number, name] += 2 * np.vdot(strip, change(squares))
                    if number != first:
                        shares[number] += 2 * np.vdot(strip, 1 - term.shape.semivariogram(squares))

        variances = np.array([term.variance for term in self._model.terms])
        is_nugget = [isinstance(term, Nugget) for term in self._model.terms]
        shares[is_nugget] = diagonal.sum()
        shares += JITTER * diagonal.sum()
        shares *= variances
        if first is not None:
            shares[first] += total - shares.sum() - diagonal @ self._noise_variances
        stretch = stretches(self._model, self._free, self._dimension)
        gradient = np.empty(len(self._free))
        for index, each in enumerate(self._free):
            if each.attribute == "sigma":
                gradient[index] = 2 * shares[each.term]
            elif each.attribute in ("length", ANGLE):
                moment = np.vdot(stretch[index], moments[each.term])
                gradient[index] = -4 * variances[each.term] * moment
            else:
                gradient[index] = variances[each.term] * changes[each.term, each.attribute]
        return gradient


def _strips(points: Array) -> Iterator[tuple[slice, Array]]:
    """Rows that cover the upper triangle, and their squared distances from the diagonal on."""
    first = 0
    while first < len(points):
        rows = slice(first, first + 1 + STRIP_ENTRIES // (len(points) - first))
        yield rows, scipy.spatial.distance.cdist(points[rows], points[first:], "sqeuclidean")
        first = rows.stop


def _moment(weights: Array, left: Array, right: Array) -> Array:
    """Σ wᵢⱼ δ δᵀ over the offsets δ from each of the left points to each of the right."""
    mixed = left.T @ (weights @ right)
    of_left = (left.T * (weights @ np.ones(len(right)))) @ left
    of_right = (right.T * (np.ones(len(left)) @ weights)) @ right
    return of_left + of_right - mixed - mixed.T

"""The Gaussian likelihood of measurements, restricted to their contrasts if there is a trend.

With the covariance C, a trend's design X of p columns, and the residual r of its generalised least
squares fit, that is (Harville 1974)

    -2 log L = (n - p) log 2π + log|C| + log|Xᵀ C⁻¹ X| - log|Xᵀ X| + rᵀ C⁻¹ r.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.fitting.blocks import Block
from dnaspde.models.classical import split_off_nugget
from dnaspde.models.matern import POLYNOMIALS, Matern
from dnaspde.models.model import Model
from dnaspde.vecchia.table import SemivariogramTable

JITTER = 1e-11  # over σ²; added to the diagonal, so that rounding keeps a smooth model definite
STRIP = 64  # rows of a large covariance matrix, whose distances then stay in the cache
TABLE_RANGE = (1e-9, 1e3)  # in lengths; a Matérn correlation is 1 below it, and 0 beyond


class Measurements(NamedTuple):
    """The data.

    Attributes:
        points: Shape (n, dimension).
        values: Without any known mean.
        noise: The standard deviation of each value's error.
        design: X, shape (n, p), with orthonormal columns. Without a trend it has none.
    """

    points: Array
    values: Array
    noise: Array
    design: Array


class Score(NamedTuple):
    """A model's log-likelihood, the mean square of its whitened residuals, and the trend's β."""

    log_likelihood: float
    mean_square: float
    coefficients: Array


class Likelihood:
    """Scores models on some blocks of the data."""

    def __init__(self, data: Measurements, blocks: Sequence[Block]) -> None:
        self.data = data
        self.blocks = blocks
        self.count = sum(block.size for block in blocks)
        self.freedom = self.count - data.design.shape[1]
        self._columns = np.column_stack([data.design, data.values])

    def score(self, model: Model) -> Score:
        """Evaluate it. Raises `np.linalg.LinAlgError` if the covariance is not definite."""
        whitened = []
        log_determinant = 0.0
        for block, factor in self._factors(model):
            solved, _ = scipy.linalg.lapack.dtrtrs(factor, self._columns[block.members], lower=True)
            whitened.append(solved[-block.size :])
            log_determinant += 2 * np.log(factor.diagonal()[-block.size :]).sum()
        # The last entry of this triangle is the residual's norm.
        triangle = np.linalg.qr(np.vstack(whitened), mode="r")
        *of_design, residual = np.abs(triangle.diagonal())
        log_determinant += 2 * np.log(of_design).sum()
        value = -(self.freedom * math.log(2 * math.pi) + log_determinant + residual**2) / 2
        coefficients = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
        return Score(float(value), float(residual**2 / self.freedom), coefficients)

    def rescaled(self, score: Score, log_factor: float) -> Score:
        """Return the score after every σ is multiplied by one factor. The noise must be 0."""
        mean_square = score.mean_square * math.exp(-2 * log_factor)
        loss = self.freedom * (log_factor + (mean_square - score.mean_square) / 2)
        return Score(score.log_likelihood - loss, mean_square, score.coefficients)

    def leave_one_out(self, model: Model) -> tuple[Array, Array]:
        """Return each value less its kriging from all others, and that error's deviation.

        With P = C⁻¹ - C⁻¹X (XᵀC⁻¹X)⁻¹ XᵀC⁻¹, they are (Py)ᵢ/Pᵢᵢ and 1/√Pᵢᵢ (Dubrule 1983).
        """
        diagonal = np.zeros(len(self._columns))
        products = np.zeros(self._columns.shape)
        for block, factor in self._factors(model):
            rows = scipy.linalg.lapack.dtrtri(factor, lower=True)[0][-block.size :]
            diagonal[block.members] += np.einsum("ij,ij->j", rows, rows)
            products[block.members] += rows.T @ (rows @ self._columns[block.members])
        of_design, of_values = products[:, :-1], products[:, -1]
        gain = np.linalg.solve(self.data.design.T @ of_design, of_design.T).T
        diagonal -= np.einsum("ij,ij->i", gain, of_design)
        return (of_values - gain @ (self.data.design.T @ of_values)) / diagonal, diagonal**-0.5

    def _factors(self, model: Model) -> Iterator[tuple[Block, Array]]:
        """The Cholesky factor of each block's covariance. Every value has a nugget of its own."""
        points = self.data.points
        terms = split_off_nugget(model)[0]
        scaled = [points @ term.anisotropy_transform(points.shape[1]).T for term in terms]
        correlations = list(map(_correlation_of, terms))
        diagonal = (1 + JITTER) * model.variance + self.data.noise**2
        for block in self.blocks:
            count = len(block.members)
            matrix = np.zeros((count, count))
            # LAPACK reads only the upper triangle, which is the lower one of the transpose.
            for term, all_points, correlation in zip(terms, scaled, correlations):
                own = all_points[block.members]
                for rows in in_batches(range(count), STRIP):
                    first, stop = rows.start, rows.stop
                    distances = scipy.spatial.distance.cdist(own[first:stop], own[first:])
                    matrix[first:stop, first:] += term.variance * correlation(distances)
            np.fill_diagonal(matrix, diagonal[block.members])
            factor, failure = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if failure:
                raise np.linalg.LinAlgError(f"{model} is not positive definite at these points.")
            yield block, factor


def _correlation_of(term: Model) -> Callable[[Array], Array]:
    if not isinstance(term, Matern) or term.nu in POLYNOMIALS:
        return term.correlation
    table = _matern_table(term.nu)  # ten times as fast as the Bessel function
    return lambda r: 1 - table(np.minimum(r, TABLE_RANGE[1]) ** 2)


@lru_cache(maxsize=8)
def _matern_table(nu: float) -> SemivariogramTable:
    return SemivariogramTable(Matern(nu=nu, length=1.0).semivariogram, *TABLE_RANGE)

"""How a marginal changes a Gaussian field's correlation, and the correlation that undoes that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

import dnaspde  # whose models import this module
from dnaspde.core.arguments import MAX_AXES, Array, check_int
from dnaspde.models.marginal import NEAR_SCORES, TABLE_SCORES, Marginal, check_marginal

# The Gaussian field's 1 - ρ at which the result's is computed. Below, it follows a power law.
SEMIVARIANCES = np.concatenate([np.geomspace(2e-4, 0.1, 20), np.linspace(0.15, 1.95, 37), [1.99]])
HALF_LAGS = np.arange(0.5, 40) / 5  # of two scores' difference, in its standard deviations

MAX_ERROR = 0.02  # of a correlation; the fields' usual tol
LATTICE_POINTS = (2048, 192, 64)  # along each axis, by the dimension
LATTICE_REACH = 1e-3  # the correlation at the lattice's faces


def gaussian_model_for(
    model: dnaspde.Model, distribution: object, dimension: int | None
) -> dnaspde.Model:
    """Do what `Model.for_marginal` says."""
    terms = [term for term in model.terms if not isinstance(term, dnaspde.Nugget)]
    if len(terms) != 1 or model.varies_with_position:
        raise ValueError(
            f"for_marginal takes one term with a length and any nugget, and nothing that varies "
            f"with position, unlike {model}."
        )
    (term,) = terms
    if dimension is None:
        dimension = (
            min(term.axis_count, MAX_AXES)
            if term.axis_count > 1 and not term.direction
            else MAX_AXES
        )
    dimension = check_int("dimension", dimension, 1, MAX_AXES)
    marginal = check_marginal(distribution)
    distortion = Distortion(marginal)
    share = term.variance / model.variance
    correlation = Undistorted(distortion, term.semivariogram, 1 - share)

    none = f"No Gaussian field gives {marginal} the correlation of {model}"
    reach = term.effective_range(LATTICE_REACH)
    least = share * term.correlation(np.linspace(0, reach, LATTICE_POINTS[0])).min()
    if least < distortion.least_correlation - MAX_ERROR:
        raise ValueError(f"{none}: it cannot fall below {distortion.least_correlation:.2g}.")
    error = negative_share(correlation, reach, dimension)
    if error > MAX_ERROR:
        raise ValueError(
            f"{none} in {dimension}D: what that needs is off from any covariance by {error:.2g}. "
            "Take a rougher model or a less skewed marginal, or name a lower dimension."
        )
    axes = {name: getattr(term, name) for name in ("length", "angle_degrees", "direction")}
    gaussian = dnaspde.CovarianceFunction(function=correlation, **axes)
    nugget = 1 - gaussian.variance
    return gaussian + dnaspde.Nugget(sigma=nugget**0.5) if nugget else gaussian


class Distortion:
    """From the semivariance 1 - ρ of the result to that of the Gaussian field behind it.

    Attributes:
        least_correlation: That the result can have, which is -1 only for a symmetric marginal.
    """

    def __init__(self, marginal: Marginal) -> None:
        marginal.require_moments(2)
        halves = np.array([_half_square(marginal.table, each) for each in SEMIVARIANCES])
        self._of_result = np.log(halves / _half_square(marginal.table, 1.0))
        self.least_correlation = 1 - float(np.exp(self._of_result[-1]))

    @cached_property
    def _curve(self) -> scipy.interpolate.CubicSpline:
        rises = np.diff(self._of_result, prepend=-np.inf) > 1e-6  # a rare event's is flat beyond 1
        return scipy.interpolate.CubicSpline(self._of_result[rises], np.log(SEMIVARIANCES[rises]))

    def __call__(self, semivariances: Array) -> Array:
        logarithms = np.log(np.maximum(semivariances, np.finfo(float).tiny))
        within = np.clip(logarithms, *self._curve.x[[0, -1]])
        below = np.minimum(logarithms - within, 0) * self._curve(self._curve.x[0], 1)
        return np.where(semivariances > 0, np.exp(self._curve(within) + below), 0)


def _half_square(table: Array, semivariance: float) -> float:
    """Half the mean square of two values' difference, up to a factor.

    Their scores are x ± y, where x and y are independent, with the variances 1 - γ/2 and γ/2.
    """
    lags = np.sqrt(semivariance / 2) * HALF_LAGS[:, np.newaxis]
    above, below = (np.interp(NEAR_SCORES + each, TABLE_SCORES, table) for each in (lags, -lags))
    weights = np.exp(-(NEAR_SCORES**2) / (2 - semivariance))
    squares = ((above - below) / np.ptp(np.interp([-8, 8], TABLE_SCORES, table))) ** 2
    return float(np.exp(-(HALF_LAGS**2) / 2) @ squares @ weights / weights.sum())


@dataclass(frozen=True, eq=False)
class Undistorted:
    """A Gaussian field's correlation as a function of distance, without its nugget.

    Attributes:
        distortion: The marginal's.
        semivariogram: The one that is wanted, without its nugget.
        nugget: The share of the variance that is wanted as one.
    """

    distortion: Distortion
    semivariogram: Callable[[Array], Array]
    nugget: float

    def __call__(self, r: Array) -> Array:
        return 1 - self.distortion(self.nugget + (1 - self.nugget) * self.semivariogram(r))


def negative_share(correlation: Callable[[Array], Array], reach: float, dimension: int) -> float:
    """Return the share of the variance that a lattice's spectrum has below 0.

    The lattice ends at the distance `reach`. What is left of the correlation there is taken off.
    """
    count = LATTICE_POINTS[dimension - 1]
    along = (2 * reach * np.fft.fftfreq(count)) ** 2
    distances = np.sqrt(sum(np.meshgrid(*[along] * dimension, sparse=True)))
    distinct, places = np.unique(np.minimum(distances, reach), return_inverse=True)
    values = correlation(distinct)
    spectrum = np.fft.fftn((values - values[-1])[places].reshape(distances.shape)).real
    return float(-spectrum[spectrum < 0].sum() / spectrum.sum())

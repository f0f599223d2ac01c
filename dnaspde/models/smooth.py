"""Covariances of infinitely smooth fields."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dnaspde.core.arguments import Array, names_nearest_keyword
from dnaspde.models.model import Mixture, Model

# The quadrature behind `Cauchy.mixture`, in log s.
MAX_LOG_RATE = 4  # above it the weight exp(-s) is below 1e-23
MIN_LOG_RATE = -76  # far below 1/r² even at r = 1e15, where `effective_range` ends
LOG_RATE_STEP = 0.25  # fine enough for the rule to be exact to rounding


@names_nearest_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class Gaussian(Model):
    """The Gaussian or squared-exponential covariance, C(r) = σ² exp(-r²/(2ℓ²)).

    It is the Matérn covariance's limit for large ν. On a mesh it needs the method "embed" or
    "vecchia".

    Args:
        length: The correlation length ℓ, above 0, in the unit of the coordinates: one number, or
            one for each of the model's axes.
        sigma: The standard deviation σ, above 0. It may vary, as for `Matern`.
        angle_degrees: Turns the model's axes, as for `Matern`.
        direction: In place of angles, a vector along the first length, as for `Matern`.

    Raises:
        ValueError: A parameter is out of its range, or the angles do not fit the lengths.
    """

    def correlation(self, r: Array) -> Array:
        return np.exp(-(r**2) / 2)

    def density(self, k: Array, dimension: int) -> Array:
        return (2 * math.pi) ** (dimension / 2) * np.exp(-(k**2) / 2)

    @property
    def mixture(self) -> Mixture:
        """ρ as a single Gaussian, of weight 1 and width 1."""
        return np.ones(1), np.ones(1)


@names_nearest_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class Cauchy(Model):
    """The Cauchy covariance, C(r) = σ²/(1 + r²/ℓ²).

    It is integrable in one dimension only, so in more it cannot be periodised. On a mesh it needs
    the method "embed" or "vecchia".

    Args:
        length: The correlation length ℓ, above 0, in the unit of the coordinates: one number, or
            one for each of the model's axes.
        sigma: The standard deviation σ, above 0. It may vary, as for `Matern`.
        angle_degrees: Turns the model's axes, as for `Matern`.
        direction: In place of angles, a vector along the first length, as for `Matern`.

    Raises:
        ValueError: A parameter is out of its range, or the angles do not fit the lengths.
    """

    def correlation(self, r: Array) -> Array:
        return 1 / (1 + r**2)

    def density(self, k: Array, dimension: int) -> Array:
        if dimension == 1:
            return math.pi * np.exp(-k)
        return super().density(k, dimension)  # raises

    @cached_property
    def mixture(self) -> Mixture:
        """ρ as a sum of Gaussians.

        It is 1/(1 + r²) = ∫ exp(-s) exp(-s r²) ds over s > 0, by the trapezoidal rule in log s.
        """
        rates = np.exp(np.arange(MAX_LOG_RATE, MIN_LOG_RATE, -LOG_RATE_STEP))
        weights = LOG_RATE_STEP * rates * np.exp(-rates)
        widths = 1 / np.sqrt(2 * rates)
        return weights, widths

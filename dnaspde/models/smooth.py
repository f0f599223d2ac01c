"""Covariances of infinitely smooth fields."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.models.model import Mixture, Model


@dataclass(frozen=True, kw_only=True, repr=False)
class Gaussian(Model):
    """C(r) = σ² exp(-r²/2ℓ²), the Matérn covariance's limit for large ν."""

    def correlation(self, r: Array) -> Array:
        return np.exp(-(r**2) / 2)

    def density(self, k: Array, dimension: int) -> Array:
        return (2 * math.pi) ** (dimension / 2) * np.exp(-(k**2) / 2)

    @property
    def mixture(self) -> Mixture:
        return np.ones(1), np.ones(1)


@dataclass(frozen=True, kw_only=True, repr=False)
class Cauchy(Model):
    """C(r) = σ² / (1 + r²/ℓ²). It can be periodised in one dimension only."""

    def correlation(self, r: Array) -> Array:
        return 1 / (1 + r**2)

    def density(self, k: Array, dimension: int) -> Array:
        return math.pi * np.exp(-k) if dimension == 1 else super().density(k, dimension)

    @cached_property
    def mixture(self) -> Mixture:
        """1/(1 + r²) = ∫ exp(-s) exp(-s r²) ds, by the trapezoidal rule in log s."""
        s = np.exp(np.arange(4, -76, -0.25))
        return 0.25 * s * np.exp(-s), 1 / np.sqrt(2 * s)

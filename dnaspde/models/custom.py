"""A user's own covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from dnaspde.core.arguments import Array, check_finite_array, check_int
from dnaspde.models.model import Model


@dataclass(frozen=True, repr=False)
class Custom(Model):
    function: Callable[[Array], Array]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise ValueError(f"function must be callable, not {self.function!r:.60}.")
        if not 0 < self._peak < math.inf:
            raise ValueError(f"function must give a variance above 0, not {self._peak}.")

    @property
    def _peak(self) -> float:
        """The variance for σ = 1."""
        raise NotImplementedError

    @property
    def variance(self) -> float:
        return super().variance * self._peak

    def _evaluate(self, x: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = self.function(np.ravel(x))
        except TypeError as error:
            raise ValueError(f"function must take an array of numbers: {error}") from error
        if np.shape(values) != (np.size(x),):
            raise ValueError("function must return one value for each entry of its argument.")
        return check_finite_array("The function's result", values).reshape(np.shape(x))


@dataclass(frozen=True, kw_only=True, repr=False)
class CovarianceFunction(Custom):
    """C(r) = σ² function(r/length), for a positive definite function of an array of distances."""

    length: Any = 1.0

    @cached_property
    def _peak(self) -> float:
        return float(self._evaluate(np.zeros(2))[0])

    def correlation(self, r: Array) -> Array:
        return self._evaluate(r) / self._peak


@dataclass(frozen=True, kw_only=True, repr=False)
class SpectralDensity(Custom):
    """C(δ) = σ² ∫ function(|s|) exp(2πi s·δ/length) ds, over s in this many dimensions."""

    dimension: int
    length: Any = 1.0

    def __post_init__(self) -> None:
        self._keep("dimension", check_int("dimension", self.dimension, 1, 3))
        super().__post_init__()

    def anisotropy_transform(self, dimension: int) -> Array:
        if dimension != self.dimension:
            raise ValueError(f"The density is for dimension {self.dimension}, not {dimension}.")
        return super().anisotropy_transform(dimension)

    def density(self, k: Array, dimension: int) -> Array:
        return self._evaluate(k / (2 * math.pi)) / self._peak

    def correlation(self, r: Array) -> Array:
        spline = self._spline
        with np.errstate(divide="ignore"):
            logs = np.log(r)
        return np.where(
            r == 0, 1, spline(np.clip(logs, *spline.x[[0, -1]])) * (logs < spline.x[-1])
        )

    @cached_property
    def _radial(self) -> tuple[Array, Array]:
        """Wavenumbers k, evenly spaced in their logarithm, and the density there."""
        k = np.geomspace(1e-25, 1e25, 2**18)
        values = self._evaluate(k / (2 * math.pi))
        if values.min() < 0:
            raise ValueError(f"A spectral density cannot be negative, as {values.min():.3g} is.")
        mass = values * k**self.dimension
        if max(mass[0], mass[-1]) > 1e-6 * mass.max():
            raise ValueError("The density's integral, which is the variance, does not converge.")
        return k, values

    @cached_property
    def _peak(self) -> float:
        k, values = self._radial
        sphere = (2, 2 * math.pi, 4 * math.pi)[self.dimension - 1]
        integral = float(values @ (k / (2 * math.pi)) ** self.dimension)
        return sphere * math.log(k[1] / k[0]) * integral

    @cached_property
    def _spline(self) -> Any:
        """ρ against log r, by a fast Hankel transform."""
        (k, values), half = self._radial, self.dimension / 2
        step = math.log(k[-1] / k[0]) / (len(k) - 1)
        r = 1 / k[::-1]
        found = (
            scipy.fft.fht(values * k**half, step, half - 1) / (2 * math.pi * r) ** half / self._peak
        )
        # The transform's rounding error grows as r^(-d/2), so the smallest r are left out.
        mass = np.cumsum(values * k**self.dimension)
        scaled = r * k[np.searchsorted(mass, mass[-1] / 2)]
        kept = (scaled > 1e-5) & (scaled < 1e8)
        return scipy.interpolate.CubicSpline(np.log(r[kept]), found[kept])

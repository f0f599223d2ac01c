"""A user's own covariance, given as a function of distance or as a spectral density."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
    MAX_AXES,
    Array,
    check_finite_array,
    check_int,
    names_nearest_keyword,
)
from dnaspde.models.model import Length, Model

# A spectral density is tabulated at wavenumbers that are evenly spaced in their logarithm. The
# numbers here are empirical choices, wide enough for densities with heavy tails.
MIN_WAVENUMBER = 1e-25
MAX_WAVENUMBER = 1e25
WAVENUMBER_COUNT = 2**18
MAX_END_SHARE = 1e-6  # of its peak, that the variance's integrand may have at the table's ends

# The correlation is kept between these distances, times the median wavenumber. The Hankel
# transform's rounding error grows as r^(-d/2), so the smallest distances must be left out.
MIN_SCALED_DISTANCE = 1e-5
MAX_SCALED_DISTANCE = 1e8

UNIT_SPHERE_AREAS = {1: 2, 2: 2 * math.pi, 3: 4 * math.pi}  # by the dimension of the space


@dataclass(frozen=True, repr=False)
class Custom(Model):
    """A model that is defined by a user's function, which need not give the variance 1."""

    function: Callable[[Array], ArrayLike]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise ValueError(f"function must be callable, not {self.function!r:.60}.")
        if not 0 < self._peak < math.inf:
            raise ValueError(f"function must give a variance above 0, not {self._peak}.")

    @property
    def _peak(self) -> float:
        """C(0) for σ = 1."""
        raise NotImplementedError

    @property
    def variance(self) -> float:
        """C(0): σ² times the variance that the function gives."""
        return super().variance * self._peak

    def _evaluate(self, x: Array) -> Array:
        """Call the user's function with x as a flat array, and check its result."""
        try:
            with np.errstate(all="ignore"):
                values = self.function(np.ravel(x))
        except TypeError as error:
            raise ValueError(f"function must take an array of numbers: {error}") from error
        if np.shape(values) != (np.size(x),):
            raise ValueError("function must return one value for each entry of its argument.")
        return check_finite_array("The function's result", values).reshape(np.shape(x))


@names_nearest_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class CovarianceFunction(Custom):
    """A covariance that is given as a function of distance: C(r) = σ² function(r/ℓ).

    On a mesh it needs the method "embed" or "vecchia".

    Args:
        function: Takes a flat array of distances, 0 or more, and returns a finite value for each.
            It must be above 0 at 0, though not necessarily 1. It must also be positive definite in
            the field's dimension, which is not checked here.
        length: The correlation length ℓ, above 0, in the unit of the coordinates: one number, or
            one for each of the model's axes.
        sigma: The factor σ, above 0. It may vary, as for `Matern`.
        angle_degrees: Turns the model's axes, as for `Matern`.
        direction: In place of angles, a vector along the first length, as for `Matern`.

    Raises:
        ValueError: The function does not take and return such arrays, a parameter is out of its
            range, or the angles do not fit the lengths.
    """

    length: Length = 1.0

    @cached_property
    def _peak(self) -> float:
        # Two distances, since a function of single numbers might accept an array of one.
        return float(self._evaluate(np.zeros(2))[0])

    def correlation(self, r: Array) -> Array:
        return self._evaluate(r) / self._peak


@names_nearest_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class SpectralDensity(Custom):
    """A covariance that is given by its spectrum: C(δ) = σ² ∫ function(|s|) exp(2πi s·δ/ℓ) ds.

    On a mesh it needs the method "embed" or "vecchia".

    Args:
        function: Takes a flat array of frequencies |s|, in cycles per correlation length, and
            returns a finite value, 0 or more, for each. It is called with frequencies from about
            1e-26 to 1e24. Its integral must be finite, though not necessarily 1.
        dimension: The number of coordinates of s, from 1 to 3. A field must have as many.
        length: The correlation length ℓ, above 0, in the unit of the coordinates: one number, or
            one for each of the model's axes.
        sigma: The factor σ, above 0. It may vary, as for `Matern`.
        angle_degrees: Turns the model's axes, as for `Matern`.
        direction: In place of angles, a vector along the first length, as for `Matern`.

    Raises:
        ValueError: The function does not take and return such arrays, its integral does not
            converge, a parameter is out of its range, or the angles do not fit the lengths.
    """

    dimension: int
    length: Length = 1.0

    def __post_init__(self) -> None:
        self._set_frozen("dimension", check_int("dimension", self.dimension, 1, MAX_AXES))
        super().__post_init__()

    def anisotropy_transform(self, dimension: int) -> Array:
        if dimension != self.dimension:
            raise ValueError(f"The density is for dimension {self.dimension}, not {dimension}.")
        return super().anisotropy_transform(dimension)

    def density(self, k: Array, dimension: int) -> Array:
        return self._evaluate(k / (2 * math.pi)) / self._peak

    def correlation(self, r: Array) -> Array:
        spline = self._spline
        first_knot = spline.x[0]
        last_knot = spline.x[-1]
        with np.errstate(divide="ignore"):
            log_r = np.log(r)
        # ρ is constant below the spline's knots, and 0 beyond them.
        values = spline(np.clip(log_r, first_knot, last_knot))
        values = np.where(log_r < last_knot, values, 0.0)
        return np.where(r == 0, 1, values)

    @cached_property
    def _radial(self) -> tuple[Array, Array]:
        """Wavenumbers k = 2π|s|, evenly spaced in their logarithm, and the function's values."""
        k = np.geomspace(MIN_WAVENUMBER, MAX_WAVENUMBER, WAVENUMBER_COUNT)
        values = self._evaluate(k / (2 * math.pi))
        if values.min() < 0:
            raise ValueError(f"A spectral density cannot be negative, as {values.min():.3g} is.")
        integrand = values * k**self.dimension  # of the variance, as an integral over log k
        if max(integrand[0], integrand[-1]) > MAX_END_SHARE * integrand.max():
            raise ValueError("The density's integral, which is the variance, does not converge.")
        return k, values

    @cached_property
    def _peak(self) -> float:
        # In polar coordinates: the unit sphere's area, times ∫ function(s) s^d d(log s).
        k, values = self._radial
        log_step = math.log(k[1] / k[0])
        total = float(values @ (k / (2 * math.pi)) ** self.dimension)
        return UNIT_SPHERE_AREAS[self.dimension] * log_step * total

    @cached_property
    def _spline(self) -> "scipy.interpolate.CubicSpline":
        """ρ against log r. The Fourier transform of a radial function is a Hankel transform."""
        k, values = self._radial
        half_dimension = self.dimension / 2
        log_step = math.log(k[-1] / k[0]) / (len(k) - 1)
        r = 1 / k[::-1]
        transformed = scipy.fft.fht(values * k**half_dimension, log_step, mu=half_dimension - 1)
        correlation = transformed / (2 * math.pi * r) ** half_dimension / self._peak

        cumulative_variance = np.cumsum(values * k**self.dimension)
        median_wavenumber = k[np.searchsorted(cumulative_variance, cumulative_variance[-1] / 2)]
        scaled = r * median_wavenumber
        kept = (scaled > MIN_SCALED_DISTANCE) & (scaled < MAX_SCALED_DISTANCE)
        return scipy.interpolate.CubicSpline(np.log(r[kept]), correlation[kept])

"""The Matérn covariance."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from dnaspde.core.arguments import Array, check_positive, names_nearest_keyword
from dnaspde.models.model import Mixture, Model, mixed

MAX_BESSEL_ORDER = 15  # beyond it K_ν overflows where ρ still differs from 1

# At these ν, ρ is a polynomial in x = κr, given from the highest power down, times exp(-x).
POLYNOMIALS = {0.5: (1,), 1.5: (1, 1), 2.5: (1 / 3, 1, 1)}
MAX_EXPONENT = 800  # exp(-x) is 0 from here on

# The quadrature behind `Matern.mixture`, in the logarithm t of a Gaussian's squared width.
LOG_WEIGHT_CUTOFF = 45  # it ends where the weights are below exp(-45) of their peak
MIN_LOG_SQUARED_WIDTH = -200  # or here, which limits the number of terms for a tiny ν


@names_nearest_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class Matern(Model):
    """The Matérn covariance, C(r) = σ² 2^(1-ν)/Γ(ν) (κr)^ν K_ν(κr), with κ = √(2ν)/ℓ.

    K_ν is the modified Bessel function of the second kind. The length is that of Rasmussen and
    Williams (2006), "Gaussian Processes for Machine Learning", section 4.2: at 2ℓ the correlation
    is about 0.14.

    On a mesh, each length, each angle, `direction` and `sigma` may vary with position. Give a
    function from x, shape (3, n), to n values (for `direction`, to shape (gdim, n)), a DOLFINx
    Function, or a UFL expression. On a grid or on points, `sigma` may be such a function of x.

    Args:
        nu: The smoothness ν, above 0. At 0.5 the covariance is exponential, and as ν grows it
            tends to the Gaussian.
        length: The correlation length ℓ, above 0, in the unit of the coordinates: one number, or
            one for each of the model's axes.
        sigma: The standard deviation σ, above 0.
        angle_degrees: Turns the model's first axis anticlockwise from x, about z. In 3D, three
            angles turn the axes about z, then about the new y, then about the new x. It needs a
            length for each axis.
        direction: In place of angles, a vector along which the first of `length=(along, across)`
            holds. The second holds for all directions across it. On a surface the vector is
            projected onto it.

    Raises:
        ValueError: A parameter is out of its range, or the axes do not fit the lengths.
    """

    nu: float
    parameter_bounds = {"nu": (0.0, math.inf)}

    def __post_init__(self) -> None:
        self._set_frozen("nu", check_positive("nu", self.nu))
        super().__post_init__()

    @property
    def kappa(self) -> float:
        """κ = √(2ν)/ℓ. It raises ValueError unless the length is a single number."""
        if not isinstance(self.length, float):
            raise ValueError(f"{self} has more than one length, so it has no single kappa.")
        return math.sqrt(2 * self.nu) / self.length

    def correlation(self, r: Array) -> Array:
        if self.nu > MAX_BESSEL_ORDER:
            return mixed(self.mixture, r)
        x = math.sqrt(2 * self.nu) * r
        if self.nu in POLYNOMIALS:
            x = np.minimum(x, MAX_EXPONENT)
            return np.polyval(POLYNOMIALS[self.nu], x) * np.exp(-x)
        with np.errstate(all="ignore"):
            # kve(ν, x) is K_ν(x) exp(x), so the factor in front of it takes exp(-x).
            log_factor = self.nu * np.log(x / 2) - x - scipy.special.gammaln(self.nu)
            value = 2 * np.exp(log_factor) * scipy.special.kve(self.nu, x)
        # The formula fails only for tiny and for huge x, where ρ is 1 and 0.
        limit = np.where(x < 1, 1.0, 0.0)
        return np.where(np.isfinite(value), value, limit)

    def density(self, k: Array, dimension: int) -> Array:
        # (2π/ν)^(d/2) Γ(ν + d/2)/Γ(ν) (1 + k²/(2ν))^-(ν + d/2)
        gamma_ratio = scipy.special.poch(self.nu, dimension / 2)
        peak = (2 * math.pi / self.nu) ** (dimension / 2) * gamma_ratio
        power = self.nu + dimension / 2
        return peak * np.exp(-power * np.log1p(k**2 / (2 * self.nu)))

    @property
    def screens(self) -> bool:
        return True

    @cached_property
    def mixture(self) -> Mixture:
        """ρ as a sum of Gaussians.

        ρ is the mean of Gaussians whose squared width has a gamma distribution with shape ν and
        mean 1. The trapezoidal rule in its logarithm t is exact to rounding.
        """
        nu = self.nu
        # An empirical fit: 1/4 for a small ν, and in proportion to the peak's width for a large.
        step = 1 / math.sqrt(16 + 2.5 * nu)

        # The logarithm of the weight is ν (t + 1 - exp(t)). That is about -ν t²/2 near the peak at
        # t = 0, ν t far below it, and -ν exp(t) far above it.
        peak_extent = math.sqrt(2 * LOG_WEIGHT_CUTOFF / nu)
        first = max(-(peak_extent + LOG_WEIGHT_CUTOFF / nu), MIN_LOG_SQUARED_WIDTH)
        last = min(peak_extent, math.log(4 + 2 * LOG_WEIGHT_CUTOFF / nu))
        t = np.arange(first, last + step, step)

        weights = np.exp(nu * (t - np.expm1(t)))
        # The first term stands for all narrower ones too, whose weights are a geometric series.
        weights[0] /= -math.expm1(-nu * step)
        return weights / weights.sum(), np.exp(t / 2)

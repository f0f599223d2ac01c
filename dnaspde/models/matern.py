"""The Matérn covariance."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from dnaspde.core.arguments import Array, check_positive
from dnaspde.models.model import Mixture, Model, mixed

LARGEST_BESSEL_ORDER = 15  # beyond it K_ν overflows where ρ still differs from 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Matern(Model):
    """C(r) = σ² 2^(1-ν)/Γ(ν) (κr)^ν K_ν(κr), with κ = √(2ν)/length."""

    nu: float

    def __post_init__(self) -> None:
        self._keep("nu", check_positive("nu", self.nu))
        super().__post_init__()

    @property
    def kappa(self) -> float:
        if not isinstance(self.length, float):
            raise ValueError(f"{self} has more than one length, so it has no single kappa.")
        return math.sqrt(2 * self.nu) / self.length

    def correlation(self, r: Array) -> Array:
        if self.nu > LARGEST_BESSEL_ORDER:
            return mixed(self.mixture, r)
        x = math.sqrt(2 * self.nu) * r
        with np.errstate(all="ignore"):
            logarithm = self.nu * np.log(x / 2) - x - scipy.special.gammaln(self.nu)
            value = 2 * np.exp(logarithm) * scipy.special.kve(self.nu, x)
        return np.where(np.isfinite(value), value, x < 1)

    def density(self, k: Array, dimension: int) -> Array:
        peak = (2 * math.pi / self.nu) ** (dimension / 2) * scipy.special.poch(
            self.nu, dimension / 2
        )
        return peak * np.exp(-(self.nu + dimension / 2) * np.log1p(k**2 / (2 * self.nu)))

    @cached_property
    def mixture(self) -> Mixture:
        """The squared width has a gamma distribution with shape ν and mean 1.

        The trapezoidal rule in its logarithm t is exact to rounding.
        """
        nu, step = self.nu, 1 / math.sqrt(16 + 2.5 * self.nu)
        spread = math.sqrt(90 / nu)
        t = np.arange(-min(spread + 45 / nu, 200), min(spread, math.log(4 + 90 / nu)) + step, step)
        weights = np.exp(nu * (t - np.expm1(t)))
        weights[0] /= -math.expm1(-nu * step)  # stands for all the narrower ones
        return weights / weights.sum(), np.exp(t / 2)

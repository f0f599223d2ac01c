"""The Matérn covariance."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dnaspde.core.arguments import Array, positive


@dataclass(frozen=True, kw_only=True)
class Matern:
    """C(r) = σ² 2^(1-ν)/Γ(ν) (κr)^ν K_ν(κr), with κ = √(2ν)/length."""

    nu: float
    length: float
    sigma: float = 1.0

    def __post_init__(self) -> None:
        for name in ("nu", "length", "sigma"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))

    @property
    def kappa(self) -> float:
        return math.sqrt(2 * self.nu) / self.length

    def covariance(self, distance: ArrayLike) -> Array:
        x = self.kappa * np.abs(distance)
        with np.errstate(all="ignore"):
            logarithm = self.nu * np.log(x / 2) - x - special.gammaln(self.nu)
            value = 2 * np.exp(logarithm + np.log(special.kve(self.nu, x)))
        return self.sigma**2 * np.where(np.isfinite(value), value, x < 1)

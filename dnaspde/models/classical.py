"""The rough models of classical geostatistics (Chilès and Delfiner 2012, section 2.5)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array, check_positive, names_nearest_keyword
from dnaspde.models.matern import Matern
from dnaspde.models.model import Angles, Direction, Length, Model

MAX_SPHERICAL_DIMENSION = 3  # beyond, the function is not positive definite


@names_nearest_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class Exponential(Matern):
    """The exponential covariance, C(r) = σ² exp(-r/ℓ). It is the `Matern` with ν = 0.5.

    Args:
        length: The correlation length ℓ, above 0, in the unit of the coordinates: one number, or
            one for each of the model's axes. At 3ℓ the correlation is 0.05.
        sigma: The standard deviation σ, above 0.
        angle_degrees: Turns the model's axes, as for `Matern`.
        direction: In place of angles, a vector along the first length, as for `Matern`.

    Raises:
        ValueError: A parameter is out of its range, or the axes do not fit the lengths.
    """

    nu: float = field(default=0.5, init=False)


@names_nearest_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class Spherical(Model):
    """The spherical covariance, C(r) = σ² (1 - 1.5 r/ℓ + 0.5 (r/ℓ)³), and 0 from r = ℓ on.

    It holds in up to three dimensions. On a mesh it needs the method "embed" or "vecchia".

    Args:
        length: The range ℓ, above 0, in the unit of the coordinates: one number, or one for each
            of the model's axes.
        sigma: The standard deviation σ, above 0. It may vary, as for `Matern`.
        angle_degrees: Turns the model's axes, as for `Matern`.
        direction: In place of angles, a vector along the first length, as for `Matern`.

    Raises:
        ValueError: A parameter is out of its range, or the axes do not fit the lengths.
    """

    def correlation(self, r: Array) -> Array:
        within = np.minimum(r, 1.0)
        return (1 - within) ** 2 * (1 + within / 2)

    def semivariogram(self, r: Array) -> Array:
        within = np.minimum(r, 1.0)
        return within * (3 - within**2) / 2

    def anisotropy_transform(self, dimension: int) -> Array:
        if dimension > MAX_SPHERICAL_DIMENSION:
            raise ValueError(f"{self} is no covariance in {dimension} dimensions.")
        return super().anisotropy_transform(dimension)


@names_nearest_keyword
@dataclass(frozen=True, kw_only=True, repr=False)
class Nugget(Model):
    """Variation that is independent from point to point: C(0) = σ², and 0 at any distance.

    It is part of the field, and so of every sample. An error of measurement is not, and is given
    to `condition` as `noise`. Values that share a point share their nugget.

    Args:
        sigma: The standard deviation σ, a number above 0. Other packages take the variance σ².

    Raises:
        ValueError: `sigma` is not such a number.
    """

    length: Length = field(default=1.0, init=False)
    sigma: float = 1.0
    angle_degrees: Angles = field(default=0.0, init=False)
    direction: Direction = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._set_frozen("sigma", check_positive("sigma", self.sigma))

    def correlation(self, r: Array) -> Array:
        return np.where(np.asarray(r) == 0, 1.0, 0.0)

    @property
    def screens(self) -> bool:
        return True

    def record(self) -> dict[str, Any]:
        return {"name": "Nugget", "sigma": self.sigma}


def split_off_nugget(model: Model) -> tuple[list[Model], Nugget | None]:
    """Return the terms that have a length, and all others as one nugget."""
    structured = [term for term in model.terms if not isinstance(term, Nugget)]
    variance = sum(term.variance for term in model.terms if isinstance(term, Nugget))
    return structured, Nugget(sigma=variance**0.5) if variance else None

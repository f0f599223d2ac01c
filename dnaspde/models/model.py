"""What all covariance models share: lengths, their axes, and the standard deviation."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array, check_finite, check_per_axis, check_positive

Mixture = tuple[Array, Array]  # ρ(r) = Σ weight · exp(-r²/2 width²)


def mixed(mixture: Mixture, r: Array) -> Array:
    exponent = -(np.asarray(r) ** 2) / 2
    return np.asarray(sum(w * np.exp(np.maximum(exponent / s**2, -150)) for w, s in zip(*mixture)))


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(ABC):
    """C(δ) = σ² ρ(r), where r is the offset δ measured in lengths.

    Attributes:
        length: one number, or one for each of the model's axes. On a mesh it may also be a
            function of position.
        sigma: the standard deviation. On a mesh it may also be a function of position.
        angle_degrees: turns the model's first axis anticlockwise from x, about z. In 3D, three
            angles turn the axes about z, then about the new y, then about the new x.
    """

    length: Any
    sigma: Any = 1.0
    angle_degrees: Any = 0.0

    def __post_init__(self) -> None:
        if not callable(self.length):
            self._keep("length", check_per_axis("length", self.length, check_positive))
        if not callable(self.sigma):
            self._keep("sigma", check_positive("sigma", self.sigma))
        self._keep(
            "angle_degrees", check_per_axis("angle_degrees", self.angle_degrees, check_finite)
        )
        axes, angles = self.axis_count, np.size(self.angle_degrees)
        if np.any(self.angle_degrees) and axes == 1:
            raise ValueError("angle_degrees needs a length for each axis, as in length=(0.3, 0.1).")
        if angles > 1 and (angles, axes) != (3, 3):
            raise ValueError("angle_degrees must be one angle, or three along with three lengths.")

    def _keep(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @abstractmethod
    def correlation(self, r: Array) -> Array:
        """ρ at distances of r lengths, with ρ(0) = 1."""

    def density(self, k: Array, dimension: int) -> Array:
        """∫ ρ(|x|) exp(-i k·x) dx."""
        raise ValueError(f"truncate=True needs a spectral density, and {self} has none.")

    @property
    def mixture(self) -> Mixture | None:
        """ρ as a sum of Gaussians. They are products over the axes, which makes set-up fast."""
        return None

    @property
    def variance(self) -> float:
        """C(0); 1 if sigma varies, which then scales the field point by point."""
        return 1.0 if callable(self.sigma) else self.sigma**2

    def covariance(self, distance: ArrayLike) -> Array:
        """C at these distances; with a length for each axis, at offsets of shape (…, axes)."""
        if callable(self.length) or callable(self.sigma):
            raise ValueError(f"{self} varies with position, so it has no covariance function.")
        if isinstance(self.length, float):
            return self.variance * self.correlation(np.abs(distance) / self.length)
        scaled = np.asarray(distance) @ self.anisotropy_transform(np.shape(distance)[-1]).T
        return self.variance * self.correlation(np.linalg.norm(scaled, axis=-1))

    def anisotropy_transform(self, dimension: int) -> Array:
        """The matrix W with r = |W δ|."""
        if isinstance(self._lengths, float):
            return np.eye(dimension) / self._lengths
        if len(self.length) != dimension:
            raise ValueError(
                f"length={self.length} has {len(self.length)} entries, and the domain has "
                f"{dimension} dimension{'s' * (dimension > 1)}. Give one length, or one for each."
            )
        axes = np.eye(3)
        for angle, pair in zip(np.radians(np.ravel(self.angle_degrees)), ([0, 1], [2, 0], [1, 2])):
            cos, sin = np.cos(angle).round(15), np.sin(angle).round(15)
            axes[pair] = [[cos, sin], [-sin, cos]] @ axes[pair]
        return axes[:dimension, :dimension] / np.array(self.length)[:, np.newaxis]

    @property
    def axis_count(self) -> int:
        """How many lengths were given."""
        return int(np.size(self._lengths))

    @property
    def _lengths(self) -> Any:
        return 1.0 if callable(self.length) else self.length

    @cached_property
    def _envelope(self) -> tuple[Array, Array]:
        r = np.geomspace(1e-15, 1e15, 6001)
        values = self.correlation(r) if self.mixture is None else mixed(self.mixture, r)
        return r, np.maximum.accumulate(np.abs(values)[::-1])[::-1]

    def effective_range(self, level: float) -> float:
        """The distance, in lengths, beyond which |ρ| stays below `level`."""
        r, envelope = self._envelope
        return float(r[int(np.count_nonzero(envelope[:-1] > level))])

    def is_integrable(self, dimension: int) -> bool:
        """Whether ρ falls faster than r^-d, so that its sum over a lattice converges."""
        return (
            self.effective_range(1e-8)
            < 0.9 * 100 ** (1 / dimension) * self.effective_range(1e-6)
            < 1e14
        )

    def record(self) -> dict[str, Any]:
        """The name and parameters, as JSON can hold them."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if not np.any(self.angle_degrees):
            del values["angle_degrees"]
        names = sorted(values, key=lambda name: name in ("length", "sigma", "angle_degrees"))
        return {
            "name": type(self).__name__,
            **{name: "function" if callable(values[name]) else values[name] for name in names},
        }

    def __repr__(self) -> str:
        values = self.record()
        return f"{values.pop('name')}({', '.join(f'{k}={v}' for k, v in values.items())})"


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(
            "model must be a Matern, Gaussian, Cauchy, CovarianceFunction or SpectralDensity, "
            f"not {model!r:.60}."
        )

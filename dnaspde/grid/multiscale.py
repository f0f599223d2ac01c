"""A stationary field on a grid at a cost that does not grow with the length.

A long length needs a long period, but only its smooth part does. So a sum of Gaussians is split
by width: the narrow ones get a short period, and each band of wide ones a few long waves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import IndependentSum, LinearOperator
from dnaspde.grid.covariance import GridCovariance, SeparableGridCovariance, grid_covariance
from dnaspde.grid.fft import SLAB, FFTSampler
from dnaspde.grid.grid import Grid
from dnaspde.grid.padding import circulant_embedding, fast_lengths, require_room, shortest_periods
from dnaspde.models.model import Mixture, Model, mixed

BAND = 4  # the ratio of a band's widest Gaussian to its narrowest


@dataclass(frozen=True, kw_only=True, repr=False)
class Gaussians(Model):
    """Some of another model's terms."""

    weights: tuple[float, ...]
    widths: tuple[float, ...]

    def correlation(self, r: Array) -> Array:
        return mixed(self.mixture, r)

    @property
    def mixture(self) -> Mixture:
        return np.array(self.weights) / sum(self.weights), np.array(self.widths)


class FourierSeries(LinearOperator):
    """u(x) = Σ a_k z_k Π (cos + sin)(2π k_i x_i/period_i), summed one axis at a time."""

    def __init__(self, amplitudes: Array, bases: Sequence[Array]) -> None:
        self._amplitudes, self._bases = amplitudes, bases  # each basis is (points, waves)
        self.size, self.streams = math.prod(map(len, bases)), (range(amplitudes.size),)
        self.batch = max(1, 2 * SLAB // max(self.size, amplitudes.size))
        self.cost = 15.0 * amplitudes.size + (2 + 0.05 * len(amplitudes)) * self.size

    def forward(self, noise: Array) -> Array:
        return self._multiply(noise * self._amplitudes.ravel(), self._bases)

    def transpose(self, rows: Array) -> Array:
        return self._multiply(rows, [basis.T for basis in self._bases]) * self._amplitudes.ravel()

    @staticmethod
    def _multiply(rows: Array, matrices: Sequence[Array]) -> Array:
        values, done = rows.reshape(-1, matrices[-1].shape[1]) @ matrices[-1].T, len(matrices[-1])
        for matrix in matrices[-2::-1]:
            values, done = matrix @ values.reshape(-1, matrix.shape[1], done), done * len(matrix)
        return values.reshape(len(rows), -1)


class MultiscaleSplit:
    """The periods and bands that meet `tol` on a grid, and on every refinement of it.

    Fields on nested refinements then have one law at the points that they share.
    """

    def __init__(
        self, coarse_grid: Grid, model: Model, anisotropy_transform: Array, tol: float
    ) -> None:
        self.coarse_grid, self._variance, self._anisotropy_transform = (
            coarse_grid,
            model.variance,
            anisotropy_transform,
        )
        self._narrow: Model | None = model
        self._narrow_weight, self._tol = 1.0, tol
        self._bands: list[Mixture] = []
        self._widths = math.sqrt(2 * math.log(60 / min(tol, 0.01)))  # until a Gaussian is gone
        lattice = grid_covariance(coarse_grid, model, anisotropy_transform)
        if isinstance(lattice, SeparableGridCovariance) and model.mixture:
            sides = (np.array(coarse_grid.shape) - 1) / lattice.spans  # in lengths
            split = 2.0 ** round(math.log2(sides.max() / 16) + 0.01)
            periodic = np.prod(sides + model.effective_range(tol / 2))
            if periodic > 2 * np.prod(sides + 3.5 * split) or not model.is_integrable(len(sides)):
                self._split(*model.mixture, split)
        self._periods: tuple[int, ...] | None = None
        if self._narrow and self._narrow.is_integrable(coarse_grid.dimension):
            self._periods = shortest_periods(self._lattice(coarse_grid), 0.9 * tol)

    def _split(self, weights: Array, widths: Array, split: float) -> None:
        order = np.argsort(widths)[::-1]
        kept = order[np.cumsum(weights[order]) > self._tol / 100]
        weights, widths = weights[kept], widths[kept]
        bands = np.maximum(np.ceil(np.log(widths / split) / math.log(BAND) - 1e-6), 0)
        self._bands = [(weights[bands == k], widths[bands == k]) for k in np.unique(bands) if k]
        narrow = {"weights": tuple(weights[bands == 0]), "widths": tuple(widths[bands == 0])}
        self._narrow_weight = float(sum(narrow["weights"]))
        self._narrow = Gaussians(length=1, **narrow) if self._narrow_weight > 0 else None

    def periods(self, grid: Grid) -> tuple[int, ...]:
        """In steps of `grid`, whose steps are the outline's over powers of 2."""
        if self._periods is None:
            return fast_lengths(np.multiply(grid.shape, 2 if self._narrow else 1))
        return tuple(round(n) for n in self._periods * self.coarse_grid.steps / grid.steps)

    def describe(self, grid: Grid) -> str:
        bands = f" and {len(self._bands)} band(s) of long waves" * bool(self._bands)
        return f"a transform of {' x '.join(map(str, self.periods(grid)))} points{bands}"

    def field(self, grid: Grid) -> LinearOperator:
        parts: list[LinearOperator] = []
        if self._narrow:
            lattice, periods = self._lattice(grid), self.periods(grid)
            require_room(
                lattice, periods, tables=0 if isinstance(lattice, SeparableGridCovariance) else 4
            )
            if self._periods is None:
                periods, spectrum = circulant_embedding(lattice, self._tol)
            else:
                spectrum = lattice.aliased_spectrum(periods)
            variance = self._variance * self._narrow_weight
            parts.append(FFTSampler(spectrum, periods, grid.shape, variance))
        parts += [self._waves(grid, *band) for band in self._bands]
        return parts[0] if len(parts) == 1 else IndependentSum(parts)

    def _lattice(self, grid: Grid) -> GridCovariance:
        assert self._narrow
        return grid_covariance(grid, self._narrow, self._anisotropy_transform)

    def _waves(self, grid: Grid, weights: Array, widths: Array) -> FourierSeries:
        lengths = np.linalg.norm(np.linalg.inv(self._anisotropy_transform), axis=1)
        spectrum, bases = self._variance * weights, []
        for x, side, length in zip(grid.axes, self.coarse_grid.extent, lengths):
            period = side / length + self._widths * widths.max()
            most = math.ceil(self._widths / widths.min() * period / (2 * math.pi) - 1e-6)
            k = 2 * math.pi / period * np.arange(-most, most + 1)
            phases = np.outer((x - x[0]) / length, k)
            bases.append(np.cos(phases) + np.sin(phases))
            density = math.sqrt(2 * math.pi) * widths * np.exp(-(np.outer(k, widths) ** 2) / 2)
            spectrum = spectrum[..., np.newaxis, :] * density / period
        return FourierSeries(np.sqrt(spectrum.sum(axis=-1)), bases)

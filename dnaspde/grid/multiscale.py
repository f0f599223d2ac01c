"""A stationary field on a grid, at a cost that does not grow with the correlation length.

A long length needs a long period, but only the smooth part of the covariance does. So a sum of
Gaussians is split by width: the narrow ones get an FFT with a short period, and each band of wide
ones a Fourier series of a few long waves. Widths are in correlation lengths.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import IndependentSum, LinearOperator
from dnaspde.grid.covariance import GridCovariance, SeparableGridCovariance, grid_covariance
from dnaspde.grid.fft import SLAB_SIZE, FFTSampler
from dnaspde.grid.grid import Grid
from dnaspde.grid.padding import (
    SETUP_TABLES,
    Periods,
    circulant_embedding,
    fast_lengths,
    format_shape,
    require_fft_memory,
    shortest_periods,
)
from dnaspde.models.model import Mixture, Model, mixed

# Where to split, and whether to. These are empirical choices.
SIDE_PER_SPLIT_WIDTH = 16  # the grid's longest side, over the widest of the narrow Gaussians
NARROW_RANGE = 3.5  # about how many of those widths of padding the narrow Gaussians need
MIN_SAVING = 2  # the factor by which a split must shrink the FFT
BAND_RATIO = 4  # of a band's widest Gaussian to its narrowest

# How tol is shared out. These are empirical too.
NARROW_TOL_SHARE = 0.9  # for the periodisation of the narrow Gaussians
DROPPED_TOL_DIVISOR = 100  # the widest Gaussians are dropped, up to a weight of tol over this
TAIL_TOL_DIVISOR = 60  # a band's Gaussians and their spectra are cut off at tol over this
MAX_TAIL_TOL = 0.01  # a looser tol does not cut them off any earlier

# Offsets that keep rounding errors from deciding a result, where a value lands on a threshold.
SPLIT_TIE_OFFSET = 0.01
CEIL_TOL = 1e-6

# Rough nanoseconds for a sample of a FourierSeries.
COST_PER_WAVE = 15.0
COST_PER_POINT = 2
COST_PER_MULTIPLY_ADD = 0.05


@dataclass(frozen=True, kw_only=True, repr=False)
class Gaussians(Model):
    """Some of the terms of another model's mixture, scaled so that their weights add up to 1."""

    weights: tuple[float, ...]
    widths: tuple[float, ...]

    def correlation(self, r: Array) -> Array:
        return mixed(self.mixture, r)

    @property
    def mixture(self) -> Mixture:
        return np.array(self.weights) / sum(self.weights), np.array(self.widths)


class FourierSeries(LinearOperator):
    """The field u(x) = Σ a_k z_k Π (cos + sin)(2π k_i x_i/period_i), summed one axis at a time.

    Args:
        amplitudes: The a_k, with one axis for each of the grid's.
        bases: For each axis, the values of cos + sin, shape (points, waves).
    """

    is_thread_safe = True

    def __init__(self, amplitudes: Array, bases: Sequence[Array]) -> None:
        self._amplitudes = amplitudes
        self._bases = bases
        self.size = math.prod(len(basis) for basis in bases)
        self.streams = (range(amplitudes.size),)
        self.batch = max(1, 2 * SLAB_SIZE // max(self.size, amplitudes.size))
        point_cost = COST_PER_POINT + COST_PER_MULTIPLY_ADD * len(amplitudes)
        self.cost = COST_PER_WAVE * amplitudes.size + point_cost * self.size

    def forward(self, noise: Array) -> Array:
        return _apply_kronecker(self._bases, noise * self._amplitudes.ravel())

    def transpose(self, rows: Array) -> Array:
        transposed_bases = [basis.T for basis in self._bases]
        return _apply_kronecker(transposed_bases, rows) * self._amplitudes.ravel()


def _apply_kronecker(matrices: Sequence[Array], rows: Array) -> Array:
    """(matrices[0] ⊗ matrices[1] ⊗ …) times each row, from the last axis to the first."""
    *earlier, last = matrices
    values = rows.reshape(-1, last.shape[1]) @ last.T
    finished_size = len(last)  # of the trailing axes, which have been multiplied
    for matrix in reversed(earlier):
        values = matrix @ values.reshape(-1, matrix.shape[1], finished_size)
        finished_size *= len(matrix)
    return values.reshape(len(rows), -1)


class MultiscaleSplit:
    """The periods and bands that meet `tol` on a grid, and on every refinement of it.

    Fields on nested refinements then have the same distribution at the points that they share.
    A model that is no sum of Gaussians along the grid's axes, or that would gain little from a
    split, stays whole: all of it counts as narrow.

    Args:
        coarse_grid: The grid whose refinements the fields are drawn on.
        model: The covariance model.
        anisotropy_transform: The matrix that takes an offset on the grid to one in lengths.
        tol: The covariance error to stay within, over σ².
    """

    def __init__(
        self, coarse_grid: Grid, model: Model, anisotropy_transform: Array, tol: float
    ) -> None:
        self.coarse_grid = coarse_grid
        self._variance = model.variance
        self._anisotropy_transform = anisotropy_transform
        self._tol = tol

        self._narrow: Model | None = model
        self._narrow_weight = 1.0
        self._bands: list[Mixture] = []
        split_width = self._choose_split_width(model)
        if split_width is not None:
            assert model.mixture is not None
            self._split(model.mixture, split_width)

        # None if there is no narrow part, or if it needs a circulant embedding.
        self._coarse_periods: Periods | None = None
        if self._narrow is not None and self._narrow.is_integrable(coarse_grid.dimension):
            covariance = self._narrow_covariance(coarse_grid)
            self._coarse_periods = shortest_periods(covariance, NARROW_TOL_SHARE * tol)

    def _choose_split_width(self, model: Model) -> float | None:
        """The width up to which a Gaussian is narrow: a power of 2, or None for no split."""
        covariance = grid_covariance(self.coarse_grid, model, self._anisotropy_transform)
        if not isinstance(covariance, SeparableGridCovariance):
            return None
        sides = (np.array(self.coarse_grid.shape) - 1) / covariance.steps_per_length  # in lengths
        split_width = 2.0 ** round(math.log2(sides.max() / SIDE_PER_SPLIT_WIDTH) + SPLIT_TIE_OFFSET)
        whole_volume = np.prod(sides + model.effective_range(self._tol / 2))
        narrow_volume = np.prod(sides + NARROW_RANGE * split_width)
        if whole_volume > MIN_SAVING * narrow_volume or not model.is_integrable(len(sides)):
            return split_width
        return None

    def _split(self, mixture: Mixture, split_width: float) -> None:
        """Sort the Gaussians into the narrow part and the bands."""
        weights, widths = mixture
        widest_first = np.argsort(widths)[::-1]
        kept = widest_first[np.cumsum(weights[widest_first]) > self._tol / DROPPED_TOL_DIVISOR]
        weights = weights[kept]
        widths = widths[kept]

        # Band k ≥ 1 holds the widths up to split_width · BAND_RATIO^k.
        band_of = np.ceil(np.log(widths / split_width) / math.log(BAND_RATIO) - CEIL_TOL)
        is_narrow = band_of <= 0
        self._bands = [
            (weights[band_of == band], widths[band_of == band])
            for band in np.unique(band_of[~is_narrow])
        ]

        narrow_weights = tuple(weights[is_narrow])
        narrow_widths = tuple(widths[is_narrow])
        self._narrow_weight = float(sum(narrow_weights))
        if self._narrow_weight > 0:
            self._narrow = Gaussians(length=1, weights=narrow_weights, widths=narrow_widths)
        else:
            self._narrow = None

    def periods(self, grid: Grid) -> Periods:
        """Return the FFT's periods in steps of `grid`, which is a refinement of the coarse grid.

        Without a narrow part, or for a circulant embedding, they only estimate the work.
        """
        if self._narrow is None:
            return fast_lengths(grid.shape)
        if self._coarse_periods is None:
            return fast_lengths(np.multiply(grid.shape, 2))
        in_steps = self._coarse_periods * self.coarse_grid.steps / grid.steps
        return tuple(round(period) for period in in_steps)

    def describe(self, grid: Grid) -> str:
        """Say how a sample on `grid` is drawn, as part of a field's description."""
        description = f"a transform of {format_shape(self.periods(grid))} points"
        if self._bands:
            description += f" and {len(self._bands)} band(s) of long waves"
        return description

    def sampler(self, grid: Grid) -> LinearOperator:
        """Build the field on a refinement of the coarse grid, as the sum of its parts."""
        parts: list[LinearOperator] = []
        if self._narrow is not None:
            parts.append(self._narrow_sampler(grid))
        parts += [self._band_sampler(grid.axes, band) for band in self._bands]
        return parts[0] if len(parts) == 1 else IndependentSum(parts)

    @property
    def is_circulant(self) -> bool:
        """Whether the narrow part cannot be periodised, and gets a circulant embedding."""
        return self._narrow is not None and self._coarse_periods is None

    def covariance_at(self, grid: Grid, lags: Sequence[Array]) -> Array:
        """Return the covariance of `sampler(grid)` over σ², without setting that up.

        Args:
            grid: A refinement of the coarse grid. The split must not be circulant.
            lags: Some for each axis, in steps, from 0. The result has every combination of them.
        """
        table = np.zeros([len(each) for each in lags])
        if self._narrow is not None:
            periodised = self._narrow_covariance(grid).periodised(lags, self.periods(grid))
            table += self._narrow_weight * periodised
        axes = [step * each for step, each in zip(grid.steps, lags)]
        first_point = np.eye(1, table.size) / self._variance
        for band in self._bands:
            table += self._band_sampler(axes, band).covariance(first_point).reshape(table.shape)
        return table

    def _narrow_covariance(self, grid: Grid) -> GridCovariance:
        assert self._narrow is not None
        return grid_covariance(grid, self._narrow, self._anisotropy_transform)

    def _narrow_sampler(self, grid: Grid) -> FFTSampler:
        covariance = self._narrow_covariance(grid)
        periods = self.periods(grid)
        tables = 0 if isinstance(covariance, SeparableGridCovariance) else SETUP_TABLES
        require_fft_memory(grid.shape, periods, tables)
        if self._coarse_periods is None:
            periods, spectrum = circulant_embedding(covariance, self._tol)
        else:
            spectrum = covariance.aliased_spectrum(periods)
        return FFTSampler(spectrum, periods, grid.shape, self._variance * self._narrow_weight)

    def _band_sampler(self, axes: Sequence[Array], band: Mixture) -> FourierSeries:
        """The widest Gaussian sets the period, and the narrowest the highest wavenumber."""
        weights, widths = band
        # A Gaussian is negligible beyond cutoff · width, and its spectrum beyond cutoff / width.
        cutoff = math.sqrt(2 * math.log(TAIL_TOL_DIVISOR / min(self._tol, MAX_TAIL_TOL)))
        lengths = np.linalg.norm(np.linalg.inv(self._anisotropy_transform), axis=1)

        spectra = self._variance * weights  # gains an axis in each round: (*waves, Gaussians)
        bases = []
        for x, side, length in zip(axes, self.coarse_grid.extent, lengths):
            period = side / length + cutoff * widths.max()
            last_order = math.ceil(cutoff / widths.min() * period / (2 * math.pi) - CEIL_TOL)
            wavenumbers = 2 * math.pi / period * np.arange(-last_order, last_order + 1)
            phases = np.outer((x - x[0]) / length, wavenumbers)
            bases.append(np.cos(phases) + np.sin(phases))
            decay = np.exp(-(np.outer(wavenumbers, widths) ** 2) / 2)
            densities = math.sqrt(2 * math.pi) * widths * decay
            spectra = spectra[..., np.newaxis, :] * densities / period
        return FourierSeries(np.sqrt(spectra.sum(axis=-1)), bases)

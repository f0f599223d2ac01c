"""A model's correlation between the points of a grid, and its sum over a lattice of periods.

Lags and periods are counted in grid steps. A table has one axis for each axis of the grid.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.grid.grid import Grid
from dnaspde.models.model import Mixture, Model

Lags = Sequence[Array]
Periods = Sequence[int]

NEGLIGIBLE = 1e-12  # images of a smaller correlation are left out of a sum
MAX_TERMS = 4e7  # where the images within that reach would take more, the reach shrinks


def signed(period: int) -> Array:
    """0, 1, …, -2, -1: each residue at its least distance from 0."""
    return np.roll(np.arange(period) - period // 2, -(period // 2))


def halved(periods: Periods) -> list[Array]:
    """The frequencies that a spectrum holds: of a real field, half along the first axis."""
    return [np.arange(periods[0] // 2 + 1), *map(signed, periods[1:])]


def spectrum_of(table: Array) -> Array:
    """The eigenvalues of the circulant matrix with this first column, scaled to add up to C(0)."""
    return np.fft.rfftn(table, axes=range(table.ndim)[::-1], norm="forward").real.copy()


def norms(matrix: Array, lags: Lags) -> Array:
    """|matrix @ lag| for every combination of the lags."""
    spread = np.ix_(*lags)
    squares = sum(sum(w * lag for w, lag in zip(row, spread) if w) ** 2 for row in matrix)
    return np.sqrt(squares)


def follows_axes(anisotropy_transform: Array) -> bool:
    """Whether the model looks the same in a mirror along each axis."""
    columns = anisotropy_transform / np.linalg.norm(anisotropy_transform, axis=0)
    return np.allclose(
        columns.T @ columns, np.eye(anisotropy_transform.shape[1]), rtol=0, atol=1e-9
    )


class GridCovariance:
    """Serves any model, by adding up its images one by one."""

    def __init__(self, grid: Grid, model: Model, anisotropy_transform: Array) -> None:
        self.grid, self.model = grid, model
        self.anisotropy_transform, self.is_aligned = (
            anisotropy_transform * grid.steps,
            follows_axes(anisotropy_transform),
        )
        # The half-widths of the box around all lags of one length.
        self.spans = np.linalg.norm(np.linalg.inv(self.anisotropy_transform), axis=1)

    def correlation(self, lags: Lags) -> Array:
        return self.model.correlation(norms(self.anisotropy_transform, lags))

    def periodised(self, lags: Lags, periods: Periods) -> Array:
        """Σ ρ(lag + m·period) over all whole m."""
        lags = [(lag + period // 2) % period - period // 2 for lag, period in zip(lags, periods)]
        table = np.zeros([len(lag) for lag in lags])
        images = max(MAX_TERMS / (table.size + 2000), 5**table.ndim)
        reach = min(
            self.model.effective_range(NEGLIGIBLE),
            (images / np.prod(2 * self.spans / periods)) ** (1 / table.ndim),
        )
        counts = np.ceil(reach * self.spans / periods - 0.5).astype(int)
        for image in itertools.product(*(range(-count, count + 1) for count in counts)):
            moved = [lag + m * period for lag, m, period in zip(lags, image, periods)]
            near = [np.abs(lag) <= reach * span for lag, span in zip(moved, self.spans)]
            r = norms(self.anisotropy_transform, [lag[kept] for lag, kept in zip(moved, near)])
            values = np.zeros_like(r)
            values[r <= reach] = self.model.correlation(r[r <= reach])
            table[np.ix_(*near)] += values
        return table

    def wrapped_table(self, periods: Periods, images: bool) -> Array:
        """One whole period of the correlation, with or without its images."""
        lags = list(map(signed, periods))
        distinct = [np.arange(period // 2 + 1) for period in periods] if self.is_aligned else lags
        table = self.periodised(distinct, periods) if images else self.correlation(distinct)
        return table[np.ix_(*map(np.abs, lags))] if self.is_aligned else table

    def aliased_spectrum(self, periods: Periods) -> Array:
        """The spectrum whose field has the periodised correlation at every lag."""
        return spectrum_of(self.wrapped_table(periods, images=True))

    def truncated_spectrum(self, periods: Periods) -> Array:
        """The spectral density at the frequencies that the grid resolves, and none beyond."""
        dual = 2 * math.pi * np.linalg.inv(self.anisotropy_transform).T / periods
        orders = [np.arange(-(period // 2), period // 2 + 1) for period in periods]
        table = self.model.density(norms(dual, orders), self.grid.dimension)
        table *= abs(np.linalg.det(dual / (2 * math.pi)))
        for axis, period in enumerate(periods):
            if period % 2 == 0:  # on the grid the two highest frequencies are one
                ends = np.moveaxis(table, axis, 0)
                ends[0] = ends[-1] = ends[0] + ends[-1]
        return table[np.ix_(*(k + period // 2 for k, period in zip(halved(periods), periods)))]

    def periodisation_error(self, periods: Periods, probes: int = 17) -> float:
        """The most that the images add, over this many lags along each axis of the grid."""
        lags = [np.linspace(0, n - 1, min(n, probes)).round() for n in self.grid.shape]
        if not self.is_aligned:
            lags[1:] = [np.concatenate([-lag[1:], lag]) for lag in lags[1:]]
        return float(np.abs(self.periodised(lags, periods) - self.correlation(lags)).max())


def wrapped_gaussians(x: Array, widths: Array, period: float) -> Array:
    """Σ exp(-(x + m·period)²/2 width²) over all whole m: (widths, x)."""
    x = (x + period / 2) % period - period / 2
    rows = np.zeros((len(widths), len(x)))
    for row, width in zip(rows, widths):
        if width < 0.4 * period:
            count = math.ceil(9.5 * width / period - 0.5)
            for image in range(-count, count + 1):
                row += _gaussian((x + image * period) / width)
        else:  # few terms of the Fourier series, where the sum itself would need many
            phase, count = 2 * math.pi / period, int(9.5 * period / (2 * math.pi * width))
            for order in range(-count, count + 1):
                row += _gaussian(np.array(order * phase * width)) * np.cos(order * phase * x)
            row *= math.sqrt(2 * math.pi) * width / period
    return rows


def _gaussian(x: Array) -> Array:
    # Never so small that a product of three is subnormal, which would slow the arithmetic.
    return np.exp(np.maximum(-x * x / 2, -150))


class SeparableGridCovariance(GridCovariance):
    """Serves a sum of Gaussians whose axes are the grid's: each is a product over the axes."""

    def __init__(
        self, grid: Grid, model: Model, anisotropy_transform: Array, mixture: Mixture
    ) -> None:
        super().__init__(grid, model, anisotropy_transform)
        weights, widths = mixture
        # All that are far narrower than a step are the same white noise on the grid.
        least = 0.1 / self.spans.max()
        wide = widths > least
        self.weights = np.append(weights[wide], weights[~wide].sum())
        self.widths = np.outer(self.spans, np.append(widths[wide], least))  # (axes, terms)

    def correlation(self, lags: Lags) -> Array:
        return self._combine([_gaussian(x / w[:, np.newaxis]) for x, w in zip(lags, self.widths)])

    def periodised(self, lags: Lags, periods: Periods) -> Array:
        return self._combine(list(map(wrapped_gaussians, lags, self.widths, periods)))

    def aliased_spectrum(self, periods: Periods) -> Array:
        def factor(k: Array, widths: Array, period: int) -> Array:
            folded = wrapped_gaussians(2 * math.pi * k / period, 1 / widths, 2 * math.pi)
            return folded * (math.sqrt(2 * math.pi) / period * widths[:, np.newaxis])

        first, *others = halved(periods)
        factors = list(map(factor, others, self.widths[1:], periods[1:]))
        parts = [
            self._combine([factor(k, self.widths[0], periods[0]), *factors])
            for k in np.array_split(first, 1 + len(first) // 2**15)  # a long line, bit by bit
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _combine(self, factors: list[Array]) -> Array:
        """Σ weight · the outer product of a term's factors."""
        rest = self.weights[:, np.newaxis]
        for factor in factors[1:]:
            rest = (rest[:, :, np.newaxis] * factor[:, np.newaxis]).reshape(len(rest), -1)
        return (factors[0].T @ rest).reshape([factor.shape[1] for factor in factors])


def grid_covariance(
    grid: Grid, model: Model, anisotropy_transform: Array | None = None
) -> GridCovariance:
    """`whitening` replaces the model's own, for a grid in other coordinates."""
    if anisotropy_transform is None:
        if callable(model.length) or callable(model.sigma):
            raise ValueError(f"{model} varies with position, which needs a MeshField.")
        anisotropy_transform = model.anisotropy_transform(grid.dimension)
    if model.mixture is None or not follows_axes(anisotropy_transform):
        return GridCovariance(grid, model, anisotropy_transform)
    return SeparableGridCovariance(grid, model, anisotropy_transform, model.mixture)

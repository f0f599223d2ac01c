"""A model's correlation between the points of a grid, its periodisation, and their spectra.

Lags and periods are counted in grid steps, and a distance r in correlation lengths. `lags` holds
one array for each axis of the grid, and a table holds a value for every combination of them. The
images of a lag are its shifts by whole periods.

A field is real, so its spectrum is stored for half of the frequencies: see `stored_frequencies`.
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

ORTHOGONALITY_TOL = 1e-9  # a cosine below this is taken for the rounding of a right angle

# The sum over the images is cut off by accuracy, and by work. The limits on work are empirical.
NEGLIGIBLE_CORRELATION = 1e-12  # the smallest tol that a user may ask for
MAX_TERMS = 4e7  # evaluations of the correlation for one table
IMAGE_OVERHEAD = 2000  # the fixed cost of one image, counted in such evaluations
MIN_IMAGES_PER_AXIS = 5  # that MAX_TERMS must leave, however large the table is

# Lags along each axis at which the periodisation error is evaluated. Both counts are empirical.
SEARCH_PROBES = 17  # while periods are tried out
REPORT_PROBES = 65  # for a value that the user gets

GAUSSIAN_CUTOFF = 9.5  # widths, beyond which a Gaussian is below 1e-19
# A Gaussian wider than about 1/√(2π) of the period has fewer Fourier terms than images.
FOURIER_SERIES_WIDTH = 0.4
MIN_EXPONENT = -150  # keeps a product of three Gaussians from being subnormal, which is slow
WHITE_NOISE_WIDTH = 0.1  # steps; a Gaussian this narrow is exp(-50) at the next grid point
FREQUENCIES_PER_CHUNK = 2**15  # of the first axis; bounds the (terms, frequencies) work arrays


def signed_indices(period: int) -> Array:
    """Return 0, 1, …, -2, -1: the lags or frequencies of one period, in the FFT's order."""
    return np.roll(np.arange(period) - period // 2, -(period // 2))


def stored_frequencies(periods: Periods) -> list[Array]:
    """Return a spectrum's frequencies: 0 … period/2 along the first axis, all along the others."""
    return [np.arange(periods[0] // 2 + 1), *map(signed_indices, periods[1:])]


def circulant_spectrum(table: Array) -> Array:
    """Return the eigenvalues of the circulant matrix with this first column, over its size.

    With that scaling, the sum over all frequencies is the table's value at lag 0.
    """
    axes = range(table.ndim)[::-1]  # NumPy halves the axis that is listed last
    return np.fft.rfftn(table, axes=axes, norm="forward").real.copy()


def transformed_norms(matrix: Array, lags: Lags) -> Array:
    """Return the table of |matrix @ lag|."""
    open_mesh = np.ix_(*lags)

    def component(row: Array) -> Array | int:
        # Without its zero terms, a component is broadcast only over the axes that it depends on.
        return sum(entry * lag for entry, lag in zip(row, open_mesh) if entry)

    return np.sqrt(sum(component(row) ** 2 for row in matrix))


def follows_axes(anisotropy_transform: Array) -> bool:
    """Tell whether the model's principal axes are the coordinate axes.

    The correlation is then unchanged by a reflection along any one axis.
    """
    columns = anisotropy_transform / np.linalg.norm(anisotropy_transform, axis=0)
    identity = np.eye(anisotropy_transform.shape[1])
    return np.allclose(columns.T @ columns, identity, rtol=0, atol=ORTHOGONALITY_TOL)


def _wrap(lags: Array, period: int) -> Array:
    """Shift each lag by whole periods to where it is nearest 0."""
    return (lags + period // 2) % period - period // 2


class GridCovariance:
    """Tables of any model's correlation ρ on a grid. It periodises by adding up the images.

    Attributes:
        lag_transform: The matrix W with r = |W lag|, shape (d, d).
        is_aligned: Whether the model's principal axes are the grid's.
        steps_per_length: How many steps the ellipsoid r = 1 reaches along each axis, shape (d,).
    """

    def __init__(self, grid: Grid, model: Model, anisotropy_transform: Array) -> None:
        self.grid = grid
        self.model = model
        self.lag_transform = anisotropy_transform * grid.steps
        self.is_aligned = follows_axes(anisotropy_transform)
        self.steps_per_length = np.linalg.norm(np.linalg.inv(self.lag_transform), axis=1)

    def correlation(self, lags: Lags) -> Array:
        """Return the table of ρ(lag)."""
        return self.model.correlation(transformed_norms(self.lag_transform, lags))

    def periodised(self, lags: Lags, periods: Periods) -> Array:
        """Return the table of Σ ρ(lag + m·period), summed over all integer vectors m."""
        lags = [_wrap(lag, period) for lag, period in zip(lags, periods)]
        table = np.zeros([len(lag) for lag in lags])
        cutoff = self._cutoff_distance(table.size, periods)
        cutoff_steps = cutoff * self.steps_per_length
        counts = np.ceil(cutoff_steps / periods - 0.5).astype(int)
        for image in itertools.product(*(range(-count, count + 1) for count in counts)):
            shifted = [lag + m * period for lag, m, period in zip(lags, image, periods)]
            is_near = [np.abs(lag) <= limit for lag, limit in zip(shifted, cutoff_steps)]
            near_lags = [lag[mask] for lag, mask in zip(shifted, is_near)]
            r = transformed_norms(self.lag_transform, near_lags)
            values = np.zeros_like(r)
            values[r <= cutoff] = self.model.correlation(r[r <= cutoff])
            table[np.ix_(*is_near)] += values
        return table

    def _cutoff_distance(self, table_size: int, periods: Periods) -> float:
        """The r beyond which images are left out, as negligible or as too many."""
        dimension = len(periods)
        max_images = max(MAX_TERMS / (table_size + IMAGE_OVERHEAD), MIN_IMAGES_PER_AXIS**dimension)
        images_within_one_length = np.prod(2 * self.steps_per_length / periods)
        affordable = (max_images / images_within_one_length) ** (1 / dimension)
        return min(self.model.effective_range(NEGLIGIBLE_CORRELATION), affordable)

    def circulant_column(self, periods: Periods, *, with_images: bool) -> Array:
        """Return the correlation over one whole period, in the FFT's order: shape `periods`."""
        lags = [signed_indices(period) for period in periods]
        # An aligned model is even along each axis, so the lags from 0 upwards are enough.
        distinct = [np.arange(period // 2 + 1) for period in periods] if self.is_aligned else lags
        table = self.periodised(distinct, periods) if with_images else self.correlation(distinct)
        if self.is_aligned:
            return table[np.ix_(*map(np.abs, lags))]
        return table

    def aliased_spectrum(self, periods: Periods) -> Array:
        """Return the spectrum whose field has exactly the periodised correlation on the grid.

        By Poisson's summation formula it is the spectral density summed over the frequencies that
        the grid cannot tell apart, and so it is not negative.
        """
        return circulant_spectrum(self.circulant_column(periods, with_images=True))

    def truncated_spectrum(self, periods: Periods) -> Array:
        """Return the spectral density at the frequencies that the grid resolves, and no others."""
        to_wavenumber = 2 * math.pi * np.linalg.inv(self.lag_transform).T / periods
        frequencies = [np.arange(-(period // 2), period // 2 + 1) for period in periods]
        table = self.model.density(
            transformed_norms(to_wavenumber, frequencies), self.grid.dimension
        )
        table *= abs(np.linalg.det(to_wavenumber / (2 * math.pi)))
        for axis, period in enumerate(periods):
            if period % 2 == 0:  # on the grid, the frequencies ±period/2 are the same wave
                along_axis = np.moveaxis(table, axis, 0)
                along_axis[0] += along_axis[-1]
                along_axis[-1] = along_axis[0]
        positions = [k + period // 2 for k, period in zip(stored_frequencies(periods), periods)]
        return table[np.ix_(*positions)]

    def periodisation_error(self, periods: Periods, probes: int = SEARCH_PROBES) -> float:
        """Return the most that the images add to ρ, at up to `probes` lags along each axis."""
        lags = [np.linspace(0, n - 1, min(n, probes)).round() for n in self.grid.shape]
        if not self.is_aligned:  # ρ(-lag) = ρ(lag) spares the negative lags of one axis only
            lags[1:] = [np.concatenate([-lag[1:], lag]) for lag in lags[1:]]
        return float(np.abs(self.periodised(lags, periods) - self.correlation(lags)).max())


def periodised_gaussians(x: Array, widths: Array, period: float) -> Array:
    """Return Σ exp(-(x + m·period)² / (2 width²)) over all integers m, shape (widths, x)."""
    x = (x + period / 2) % period - period / 2
    rows = np.zeros((len(widths), len(x)))
    for row, width in zip(rows, widths):
        if width < FOURIER_SERIES_WIDTH * period:
            last_image = math.ceil(GAUSSIAN_CUTOFF * width / period - 0.5)
            for image in range(-last_image, last_image + 1):
                row += _gaussian((x + image * period) / width)
        else:  # the same sum as a Fourier series, by Poisson's summation formula
            fundamental = 2 * math.pi / period
            last_order = int(GAUSSIAN_CUTOFF * period / (2 * math.pi * width))
            for order in range(-last_order, last_order + 1):
                wavenumber = order * fundamental
                row += _gaussian(np.array(wavenumber * width)) * np.cos(wavenumber * x)
            row *= math.sqrt(2 * math.pi) * width / period
    return rows


def _gaussian(x: Array) -> Array:
    return np.exp(np.maximum(-x * x / 2, MIN_EXPONENT))


def _aliased_gaussian_spectra(frequencies: Array, widths: Array, period: int) -> Array:
    """The aliased spectra of Gaussians along one axis, shape (widths, frequencies)."""
    aliased = periodised_gaussians(2 * math.pi * frequencies / period, 1 / widths, 2 * math.pi)
    return aliased * (math.sqrt(2 * math.pi) / period * widths[:, np.newaxis])


class SeparableGridCovariance(GridCovariance):
    """The same tables, faster, for a sum of Gaussians whose principal axes are the grid's.

    Each Gaussian is a product over the axes, so its images are summed along one axis at a time.

    Attributes:
        weights: Each Gaussian's share of the variance, shape (terms,).
        widths: Each Gaussian's width along each axis, in steps, shape (d, terms).
    """

    def __init__(
        self, grid: Grid, model: Model, anisotropy_transform: Array, mixture: Mixture
    ) -> None:
        super().__init__(grid, model, anisotropy_transform)
        weights, widths = mixture
        # All terms that are far narrower than a step are white noise on the grid: merge them.
        noise_width = WHITE_NOISE_WIDTH / self.steps_per_length.max()
        is_wide = widths > noise_width
        self.weights = np.append(weights[is_wide], weights[~is_wide].sum())
        self.widths = np.outer(self.steps_per_length, np.append(widths[is_wide], noise_width))

    def correlation(self, lags: Lags) -> Array:
        factors = [_gaussian(lag / widths[:, np.newaxis]) for lag, widths in zip(lags, self.widths)]
        return self._sum_of_products(factors)

    def periodised(self, lags: Lags, periods: Periods) -> Array:
        factors = [
            periodised_gaussians(lag, widths, period)
            for lag, widths, period in zip(lags, self.widths, periods)
        ]
        return self._sum_of_products(factors)

    def aliased_spectrum(self, periods: Periods) -> Array:
        first_axis, *other_axes = stored_frequencies(periods)
        other_factors = [
            _aliased_gaussian_spectra(frequencies, widths, period)
            for frequencies, widths, period in zip(other_axes, self.widths[1:], periods[1:])
        ]

        def spectrum_at(frequencies: Array) -> Array:
            first_factor = _aliased_gaussian_spectra(frequencies, self.widths[0], periods[0])
            return self._sum_of_products([first_factor, *other_factors])

        chunk_count = 1 + len(first_axis) // FREQUENCIES_PER_CHUNK
        if chunk_count == 1:
            return spectrum_at(first_axis)
        chunks = np.array_split(first_axis, chunk_count)
        return np.concatenate([spectrum_at(chunk) for chunk in chunks])

    def _sum_of_products(self, factors: list[Array]) -> Array:
        """Σ_t weights[t] factors[0][t] ⊗ factors[1][t] ⊗ …, for factors of shape (terms, lags)."""
        terms = len(self.weights)
        product = self.weights[:, np.newaxis]
        for factor in factors[1:]:
            product = (product[:, :, np.newaxis] * factor[:, np.newaxis]).reshape(terms, -1)
        return (factors[0].T @ product).reshape([factor.shape[1] for factor in factors])


def grid_covariance(
    grid: Grid, model: Model, anisotropy_transform: Array | None = None
) -> GridCovariance:
    """Return the fastest kind of `GridCovariance` that serves the model.

    Args:
        grid: The points.
        model: The covariance model.
        anisotropy_transform: The matrix that takes an offset on the grid to one in lengths, shape
            (d, d). It replaces the model's own, for a grid in other coordinates.

    Raises:
        ValueError: No transform is given, and the model varies with position or has the wrong
            number of lengths.
    """
    if anisotropy_transform is None:
        if model.varies_with_position:
            raise ValueError(f"{model} varies with position, which needs a MeshField.")
        anisotropy_transform = model.anisotropy_transform(grid.dimension)
    if model.mixture is None or not follows_axes(anisotropy_transform):
        return GridCovariance(grid, model, anisotropy_transform)
    return SeparableGridCovariance(grid, model, anisotropy_transform, model.mixture)

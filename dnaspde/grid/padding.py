"""How long a period must be: for a tolerance, or for a valid circulant embedding."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.machine import require_memory
from dnaspde.grid.bisection import bisect_smallest
from dnaspde.grid.covariance import GridCovariance, spectrum_of
from dnaspde.grid.fft import work_bytes

Periods = tuple[int, ...]

MAX_PADDING = 256  # times the smallest circulant embedding, along an axis
MAX_PADDED_POINTS = 2**24  # or twice the smallest embedding along each axis, if that is more


@cache
def _smooth_numbers(*primes: int) -> Array:
    """Up to 2^32. SciPy has these too, but loading it would double a short run's time."""
    numbers = np.ones(1)
    for prime in primes:
        numbers = np.outer(numbers, float(prime) ** np.arange(33)).ravel()
        numbers = numbers[numbers <= 2**32]
    return np.sort(numbers)


def fast_lengths(least: Sequence[float] | Array) -> Periods:
    """Lengths that transform fast. The first axis has the real transform."""
    tables = [_smooth_numbers(2, 3, 5), *[_smooth_numbers(2, 3, 5, 7, 11)] * (len(least) - 1)]
    return tuple(
        int(table[np.searchsorted(table, n)]) if n <= table[-1] else math.ceil(n)
        for table, n in zip(tables, least)
    )


def require_periodisable(lattice: GridCovariance) -> None:
    if not lattice.model.is_integrable(dimension := lattice.grid.dimension):
        raise ValueError(
            f"{lattice.model} falls too slowly to be periodised in {dimension}D: the sum over its "
            'images diverges. Use method="circulant", or a Matern or Gaussian model.'
        )


def require_room(lattice: GridCovariance, periods: Sequence[float], tables: int = 0) -> None:
    """`tables` is how many arrays of the period's size the set-up needs."""
    shape = lattice.grid.shape
    require_memory(
        max(work_bytes(shape, periods), 8 * tables * math.prod(periods)),
        f"A grid of {' x '.join(map(str, shape))} points with a period of "
        f"{' x '.join(f'{period:.6g}' for period in periods)}",
        "Take fewer points, a shorter length or a larger tol. Is the length in the grid's unit?",
    )


def shortest_periods(lattice: GridCovariance, tol: float) -> Periods:
    """Fast periods whose error is within `tol`, and of which none can be shortened."""
    shape = np.array(lattice.grid.shape, float)
    meets = cache(lambda periods: lattice.periodisation_error(periods) <= tol)

    def padded(reach: float) -> Periods:
        return fast_lengths(np.maximum(shape, shape - 1 + reach * lattice.spans))

    # The nearest image alone rules out anything shorter, where long sums would be slow.
    least = 0.98 * lattice.model.effective_range(tol)
    periods = padded(least + bisect_smallest(lambda more: meets(padded(least + more)), least / 8))
    for axis in range(len(shape)):

        def with_length(extra: float, axis: int = axis, periods: Periods = periods) -> Periods:
            shortest = padded(least)[axis]
            return fast_lengths([*periods[:axis], shortest + extra, *periods[axis + 1 :]])

        spare = periods[axis] - padded(least)[axis]
        periods = with_length(
            bisect_smallest(lambda extra: meets(with_length(extra)), spare, spare)
        )
    return periods


def circulant_embedding(lattice: GridCovariance, tol: float) -> tuple[Periods, Array]:
    """The smallest fast embedding without a negative eigenvalue, and its spectrum."""
    # Lags n and -n share a place in a period of 2n, so they must have one correlation.
    minimal = 2 * (np.array(lattice.grid.shape, float) - 1) + (not lattice.is_aligned)
    require_room(lattice, minimal.tolist(), tables=4)
    most = max(MAX_PADDED_POINTS, minimal.prod() * 2 ** len(minimal))

    def padded(reach: float) -> Periods:
        return fast_lengths(np.clip(2 * reach * lattice.spans, minimal, MAX_PADDING * minimal))

    @cache
    def negative_part(periods: Periods) -> float:
        """The error of setting the eigenvalues to 0 that are negative by more than rounding."""
        require_room(lattice, periods, tables=4)
        spectrum = spectrum_of(lattice.wrapped_table(periods, images=False))
        if spectrum.min() >= -1e-14 * spectrum.max():
            return 0.0
        negative = np.minimum(spectrum, 0)
        return -float(negative.sum() + negative[1 : (periods[0] + 1) // 2].sum())

    start = (minimal / lattice.spans).min()
    limit = MAX_PADDING * (minimal / lattice.spans).max() / 2
    limit = bisect_smallest(lambda reach: math.prod(padded(reach)) >= most, start, limit)
    periods = padded(bisect_smallest(lambda reach: not negative_part(padded(reach)), start, limit))
    if negative_part(periods):
        failure = (
            f"No circulant embedding of {lattice.model} is valid up to the limit, a period of "
            f"{' x '.join(map(str, periods))} points."
        )
        periods = padded(
            bisect_smallest(lambda reach: negative_part(padded(reach)) <= tol, start, limit)
        )
        if (error := negative_part(periods)) > tol:
            raise ValueError(
                f"{failure} Without its negative eigenvalues the error would be {error:.2g}. "
                f'Raise tol={tol:g} above that, or use method="auto".'
            )
        warn(f"{failure} Negative eigenvalues were set to 0, for an error of {error:.2g}.")
    return periods, spectrum_of(lattice.wrapped_table(periods, images=False))

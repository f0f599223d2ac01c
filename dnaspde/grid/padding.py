"""How long a period must be: to meet a tolerance, or to give a valid circulant embedding."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.machine import require_memory
from dnaspde.grid.bisection import bisect_smallest
from dnaspde.grid.covariance import GridCovariance, circulant_spectrum
from dnaspde.grid.fft import BYTES_PER_FLOAT, work_bytes

Periods = tuple[int, ...]  # in steps, along each axis

# The prime factors for which NumPy's FFT has special routines.
REAL_FFT_PRIMES = (2, 3, 5)
COMPLEX_FFT_PRIMES = (2, 3, 5, 7, 11)
MAX_FAST_LENGTH = 2**32  # longer periods are not rounded up to a fast length

SETUP_TABLES = 4  # about how many arrays of the period's size a spectrum by FFT holds at once

# `Model.effective_range` is read from a table whose distances grow by about 1% at a time, and may
# be that much too long. This factor makes a lower bound of it.
RANGE_SAFETY = 0.98
FIRST_EXTRA_PADDING = 1 / 8  # of that lower bound: the bisection's first guess

# Where the search for a circulant embedding gives up.
MAX_PADDING = 256  # times the smallest embedding, along an axis
MAX_PADDED_POINTS = 2**24  # or twice the smallest embedding along each axis, if that is more

EIGENVALUE_ROUNDING = 1e-14  # of the largest eigenvalue: what the FFT's rounding may amount to


@cache
def _smooth_numbers(primes: tuple[int, ...]) -> Array:
    """All products of powers of these primes up to MAX_FAST_LENGTH, in order.

    `scipy.fft.next_fast_len` would serve, but importing it would double a short run's time.
    """
    exponents = np.arange(MAX_FAST_LENGTH.bit_length())
    numbers = np.ones(1)
    for prime in primes:
        numbers = np.outer(numbers, float(prime) ** exponents).ravel()
        numbers = numbers[numbers <= MAX_FAST_LENGTH]
    return np.sort(numbers)


def fast_lengths(minimum: Sequence[float] | Array) -> Periods:
    """Round up each axis's length to one with a fast FFT. The first axis has the real transform."""
    lengths = []
    for axis, length in enumerate(minimum):
        candidates = _smooth_numbers(REAL_FFT_PRIMES if axis == 0 else COMPLEX_FFT_PRIMES)
        if length <= candidates[-1]:
            lengths.append(int(candidates[np.searchsorted(candidates, length)]))
        else:
            lengths.append(math.ceil(length))
    return tuple(lengths)


def format_shape(counts: Sequence[int]) -> str:
    """Write a shape or periods for a message, as in "64 x 32"."""
    return " x ".join(map(str, counts))


def require_periodisable(covariance: GridCovariance) -> None:
    """Raise ValueError if the sum over the model's images diverges."""
    dimension = covariance.grid.dimension
    if not covariance.model.is_integrable(dimension):
        raise ValueError(
            f"{covariance.model} falls too slowly to be periodised in {dimension}D: the sum over "
            'its images diverges. Use method="circulant", or a Matern or Gaussian model.'
        )


def require_fft_memory(shape: Sequence[int], periods: Sequence[float], tables: int = 0) -> None:
    """Raise `TooLarge` unless there is the memory to set up an `FFTSampler` and to draw from it.

    Args:
        shape: The grid's shape.
        periods: The period along each axis, in steps.
        tables: How many arrays of the period's size the set-up holds at once.
    """
    setup_bytes = BYTES_PER_FLOAT * tables * math.prod(periods)
    shown_periods = " x ".join(f"{period:.6g}" for period in periods)
    require_memory(
        max(work_bytes(shape, periods), setup_bytes),
        f"A grid of {format_shape(shape)} points with a period of {shown_periods}",
        "Take fewer points, a shorter length or a larger tol. Is the length in the grid's unit?",
    )


def least_period_size(covariance: GridCovariance, tol: float) -> float:
    """Return a lower bound of the points in a period that meets `tol`; infinite if none does."""
    if not covariance.model.is_integrable(covariance.grid.dimension):
        return math.inf
    padding = covariance.model.effective_range(tol) * covariance.steps_per_length
    return math.prod((covariance.grid.shape + RANGE_SAFETY * padding).tolist())


def shortest_periods(covariance: GridCovariance, tol: float) -> Periods:
    """Find fast periods whose periodisation error is within `tol`.

    All axes are first padded by one distance in correlation lengths. Rounding up to fast lengths
    leaves some slack, so each axis in turn is then shortened as far as the others allow.
    """
    shape = np.array(covariance.grid.shape, float)

    @cache
    def meets_tol(periods: Periods) -> bool:
        return covariance.periodisation_error(periods) <= tol

    def padded_by(distance: float) -> Periods:
        return fast_lengths(np.maximum(shape, shape - 1 + distance * covariance.steps_per_length))

    def shortened(periods: Periods, axis: int, lower_bound: int) -> Periods:
        def candidate(extra: float) -> Periods:
            return fast_lengths([*periods[:axis], lower_bound + extra, *periods[axis + 1 :]])

        slack = periods[axis] - lower_bound
        needed = bisect_smallest(lambda extra: meets_tol(candidate(extra)), slack, limit=slack)
        return candidate(needed)

    # The nearest image alone rules out any less padding, where the sums would be long and slow.
    min_padding = RANGE_SAFETY * covariance.model.effective_range(tol)
    extra_padding = bisect_smallest(
        lambda extra: meets_tol(padded_by(min_padding + extra)), FIRST_EXTRA_PADDING * min_padding
    )
    periods = padded_by(min_padding + extra_padding)
    for axis, lower_bound in enumerate(padded_by(min_padding)):
        periods = shortened(periods, axis, lower_bound)
    return periods


def circulant_embedding(covariance: GridCovariance, tol: float) -> tuple[Periods, Array]:
    """Find the smallest fast circulant embedding that has no negative eigenvalue.

    The method is that of Wood and Chan (1994), and Dietrich and Newsam (1997). If no embedding
    within the size limit is valid, this takes the smallest whose negative eigenvalues can be set
    to 0 for an error within `tol`.

    Returns:
        The periods, and the spectrum for an `FFTSampler`.

    Raises:
        ValueError: No embedding within the limit meets `tol`, or one would not fit in memory.

    Warns:
        AccuracyWarning: The spectrum has negative entries, which the sampler will drop.
    """
    minimal = _minimal_embedding(covariance)
    require_fft_memory(covariance.grid.shape, minimal.tolist(), SETUP_TABLES)
    max_points = max(MAX_PADDED_POINTS, minimal.prod() * 2 ** len(minimal))

    def periods_for(radius: float) -> Periods:
        """The embedding that holds all lags up to `radius` correlation lengths."""
        wanted = 2 * radius * covariance.steps_per_length
        return fast_lengths(np.clip(wanted, minimal, MAX_PADDING * minimal))

    @cache
    def error_of(periods: Periods) -> float:
        return _negative_eigenvalue_error(covariance, periods)

    minimal_in_lengths = minimal / covariance.steps_per_length
    first_radius = minimal_in_lengths.min()
    max_radius = bisect_smallest(
        lambda radius: math.prod(periods_for(radius)) >= max_points,
        first_radius,
        limit=MAX_PADDING * minimal_in_lengths.max() / 2,
    )

    def smallest_within(allowed_error: float) -> Periods:
        def is_enough(radius: float) -> bool:
            return error_of(periods_for(radius)) <= allowed_error

        return periods_for(bisect_smallest(is_enough, first_radius, limit=max_radius))

    periods = smallest_within(0.0)
    if error_of(periods):
        failure = (
            f"No circulant embedding of {covariance.model} is valid up to the limit, a period of "
            f"{format_shape(periods)} points."
        )
        periods = smallest_within(tol)
        error = error_of(periods)
        if error > tol:
            raise ValueError(
                f"{failure} Without its negative eigenvalues the error would be {error:.2g}. "
                f'Raise tol={tol:g} above that, or use method="auto".'
            )
        warn(f"{failure} Negative eigenvalues were set to 0, for an error of {error:.2g}.")
    return periods, circulant_spectrum(covariance.circulant_column(periods, with_images=False))


def _minimal_embedding(covariance: GridCovariance) -> Array:
    """The shortest periods that hold every lag of the grid."""
    periods = 2 * (np.array(covariance.grid.shape, float) - 1)
    if not covariance.is_aligned:
        # Lags n and -n share a place in a period of 2n, but here their correlations differ.
        periods += 1
    return periods


def _negative_eigenvalue_error(covariance: GridCovariance, periods: Periods) -> float:
    """The error, over σ², of setting the negative eigenvalues to 0; 0 if they are only rounding."""
    require_fft_memory(covariance.grid.shape, periods, SETUP_TABLES)
    spectrum = circulant_spectrum(covariance.circulant_column(periods, with_images=False))
    if spectrum.min() >= -EIGENVALUE_ROUNDING * spectrum.max():
        return 0.0
    negative = np.minimum(spectrum, 0)
    paired = negative[1 : (periods[0] + 1) // 2]  # these stand for both k and -k
    return -float(negative.sum() + paired.sum())

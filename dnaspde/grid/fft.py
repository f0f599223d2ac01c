"""A stationary field as one periodic field, cropped axis by axis as it is transformed.

Along an axis, a cosine series plus a sine series is one Fourier series of twice the period. So
with a period of twice the box, this is Kutri and Scheichl's average of the 2^d Dirichlet and
Neumann fields.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import load_kernel
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel.threads import WorkArray, in_threads
from dnaspde.core.random.streams import NormalStreams

BYTES_PER_FLOAT = 8
POINT_COST = 22.0  # rough nanoseconds to draw and transform one point of the period
CAN_TRANSFORM_IN_PLACE = np.lib.NumpyVersion(np.__version__) >= "2.0.0"

# Empirical sizes, which affect only the speed.
SLAB_SIZE = 2**16  # numbers that are worked on at a time, so that they stay in the cache
MIN_LINES_PER_FFT = 16  # along the first axis, however long the lines are

# Takes a range of positions in z, and returns a fresh array of shape (samples, positions).
NoiseSource = Callable[[range], Array]


def work_bytes(shape: Sequence[int], periods: Sequence[float]) -> float:
    """Estimate the memory that an `FFTSampler` needs to draw one sample, in bytes."""
    amplitudes = math.prod(periods) / 2
    half_transformed = periods[0] * math.prod(shape[1:])
    samples = 2 * math.prod(shape)
    line_buffers = 4 * max(periods)  # these dominate in one dimension
    return BYTES_PER_FLOAT * (amplitudes + half_transformed + samples + line_buffers)


class FFTSampler(LinearOperator):
    """The periodic field u(x) = Re Σ a_k (z_k + i z'_k) exp(2πi k·x/periods), cropped to a grid.

    Args:
        spectrum: The correlation's spectrum, shape (periods[0] // 2 + 1, *periods[1:]). It is
            overwritten with the amplitudes a_k, and negative entries count as 0.
        periods: The period along each axis, in steps.
        shape: How many points to keep along each axis, from the first on.
        variance: The factor σ² of the spectrum.

    Attributes:
        variance: The variance that the field has at every point.
        negative_share: What dropping the negative entries has added to that, over σ².
    """

    is_thread_safe = True

    def __init__(
        self, spectrum: Array, periods: Sequence[int], shape: Sequence[int], variance: float
    ) -> None:
        self.periods = tuple(periods)
        self.shape = tuple(shape)
        self.size = math.prod(shape)
        self.streams = (range(2 * spectrum.size),)  # z and z' alternate
        self.batch = max(1, 2 * SLAB_SIZE // self.noise_size)
        self.cost = POINT_COST * self.noise_size

        # The real transform counts each frequency twice, as k and -k, but for 0 and period/2.
        self._paired = slice(1, (periods[0] + 1) // 2)
        self.negative_share = 0.0
        if spectrum.min() < 0:
            self.negative_share = -sum(
                part[part < 0].sum() for part in (spectrum, spectrum[self._paired])
            )
        np.maximum(spectrum, 0, out=spectrum)
        spectrum *= variance
        self.variance = float(spectrum.sum() + spectrum[self._paired].sum())
        spectrum[self._paired] /= 2
        self._amplitudes = np.ascontiguousarray(np.sqrt(spectrum, out=spectrum))

        self._work = WorkArray(partial(np.empty, dtype=complex))  # the half-transformed field

    def diagonal(self) -> Array:
        return np.full(self.size, self.variance)

    def forward(self, noise: Array) -> Array:
        def copied_noise(positions: range) -> Array:
            return np.array(noise[:, positions.start : positions.stop])

        return self._synthesise(len(noise), copied_noise)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        if len(indices) > self.batch:  # whole samples in turn are faster than a slab of each
            batches = in_batches(indices, self.batch)
            return np.vstack([self.draw(seed, batch, stream) for batch in batches])
        normals = NormalStreams(seed)

        def drawn_noise(positions: range) -> Array:
            return normals.rows(indices, [positions], stream)

        return self._synthesise(len(indices), drawn_noise)

    def transpose(self, rows: Array) -> Array:
        # Axis 0 numbers the rows, so the grid's axes start at 1.
        modes = np.fft.rfft(rows.reshape(-1, *self.shape), self.periods[0], axis=1)
        modes[:, self._paired] *= 2
        for axis, period in enumerate(self.periods[1:], start=2):
            modes = np.fft.fft(modes, period, axis=axis)
        modes *= self._amplitudes
        return np.ascontiguousarray(modes).view(float).reshape(len(rows), -1)

    def _synthesise(self, count: int, noise: NoiseSource) -> Array:
        """H z for `count` samples. The noise is asked for slab by slab, and overwritten."""
        work = self._work.of_shape((count, len(self._amplitudes), *self.shape[1:]))
        self._transform_other_axes(noise, work)
        return self._transform_first_axis(work)

    def _transform_other_axes(self, noise: NoiseSource, work: Array) -> None:
        """Fill the work array, of shape (samples, frequencies of the first axis, *shape[1:])."""
        count = len(work)
        frequencies, *other_periods = self._amplitudes.shape
        normals_per_frequency = 2 * math.prod(other_periods)

        def transform(part: range) -> None:
            start, stop = part.start, part.stop
            positions = range(start * normals_per_frequency, stop * normals_per_frequency)
            slab = noise(positions).view(complex).reshape(count, -1, *other_periods)
            _scale(slab, self._amplitudes[start:stop])
            for axis in range(len(self.shape), 1, -1):
                slab = _inverse_fft(slab, axis)
                crop = (slice(None),) * axis + (slice(self.shape[axis - 1]),)
                slab = slab[crop]
            work[:, start:stop] = slab

        # Several samples come at once only if they are small, and then they make one slab.
        thickness = frequencies if count > 1 else max(1, SLAB_SIZE // normals_per_frequency)
        in_threads(transform, list(in_batches(range(frequencies), thickness)))

    def _transform_first_axis(self, work: Array) -> Array:
        """The samples from the work array, shape (samples, size)."""
        count, frequencies = work.shape[:2]
        lines = work.reshape(count, frequencies, -1)
        line_count = lines.shape[2]
        samples = np.empty((count, self.shape[0], line_count))
        lines_per_fft = max(MIN_LINES_PER_FFT, SLAB_SIZE // (count * frequencies))

        def transform(start: int) -> None:
            chunk = slice(start, start + lines_per_fft)
            values = np.fft.irfft(lines[..., chunk], self.periods[0], axis=1, norm="forward")
            samples[..., chunk] = values[:, : self.shape[0]]

        in_threads(transform, range(0, line_count, lines_per_fft))
        return samples.reshape(count, self.size)


def _scale(slab: Array, amplitudes: Array) -> None:
    """Multiply each sample's complex numbers by real ones, which NumPy would first make complex."""
    if kernel := load_kernel("scaling"):
        kernel.call("scale_pairs", len(slab), amplitudes.size, amplitudes, slab)
    else:
        slab *= amplitudes


def _inverse_fft(values: Array, axis: int) -> Array:
    """Transform along an axis, in the array's own memory if NumPy can."""
    if CAN_TRANSFORM_IN_PLACE:
        return np.fft.ifft(values, axis=axis, norm="forward", out=values)
    return np.fft.ifft(values, axis=axis, norm="forward")

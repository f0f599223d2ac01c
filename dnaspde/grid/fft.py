"""A stationary field as one periodic field, cropped axis by axis as it is transformed.

Along an axis, a cosine series plus a sine series is one Fourier series of twice the period. So
with a period of twice the box this is the average of the 2^d Dirichlet and Neumann fields.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.random.streams import NormalStreams

POINT_COST = 22.0  # nanoseconds to draw and transform one point of the period
SLAB = 2**16  # numbers that are worked on at a time, so that they stay in the processor's cache


def work_bytes(shape: Sequence[int], periods: Sequence[float]) -> float:
    """The amplitudes, the half-transformed field and one sample; or a line's whole transform."""
    cropped = periods[0] * math.prod(shape[1:])
    return 8 * (math.prod(periods) / 2 + cropped + 2 * math.prod(shape) + 4 * max(periods))


class FFTSampler(LinearOperator):
    """u(x) = Re Σ a_k (z_k + i z'_k) exp(2πi k·x/periods), at the first `shape` points.

    It takes over `spectrum`, which holds the frequencies 0 … period/2 of the first axis.
    """

    def __init__(
        self, spectrum: Array, periods: Sequence[int], shape: Sequence[int], variance: float
    ) -> None:
        self.periods, self.shape = tuple(periods), tuple(shape)
        self.size, self.streams = math.prod(shape), (range(2 * spectrum.size),)
        self.batch = max(1, 2 * SLAB // self.noise_size)
        self.cost = POINT_COST * self.noise_size
        # The real transform counts each frequency twice, but for 0 and period/2.
        self._twice = slice(1, (periods[0] + 1) // 2)
        np.maximum(spectrum, 0, out=spectrum)
        spectrum *= variance
        self.variance = float(spectrum.sum() + spectrum[self._twice].sum())
        spectrum[self._twice] /= 2
        self._amplitudes = np.sqrt(spectrum, out=spectrum)
        self._work = np.empty(0, complex)

    def diagonal(self) -> Array:
        return np.full(self.size, self.variance)

    def forward(self, noise: Array) -> Array:
        return self._synthesise(len(noise), lambda part: np.array(noise[:, part.start : part.stop]))

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        if len(indices) > self.batch:  # one at a time is faster than a slab of each
            parts = in_batches(indices, self.batch)
            return np.vstack([self.draw(seed, part, stream) for part in parts])
        normals = NormalStreams(seed)
        return self._synthesise(len(indices), lambda part: normals.rows(indices, [part], stream))

    def transpose(self, rows: Array) -> Array:
        modes = np.fft.rfft(rows.reshape(-1, *self.shape), self.periods[0], axis=1)
        modes[:, self._twice] *= 2
        for axis, period in enumerate(self.periods[1:], 2):
            modes = np.fft.fft(modes, period, axis=axis)
        modes *= self._amplitudes
        return np.ascontiguousarray(modes).view(float).reshape(len(rows), -1)

    def _synthesise(self, count: int, noise: Callable[[range], Array]) -> Array:
        height, *others = self._amplitudes.shape
        width = 2 * math.prod(others)
        if self._work.shape[:2] != (count, height):  # kept, since fresh pages cost as much again
            self._work = np.empty((count, height, *self.shape[1:]), complex)
        step = height if count > 1 else max(1, SLAB // width)
        for first in range(0, height, step):
            last = min(first + step, height)
            slab = noise(range(first * width, last * width)).view(complex)
            slab = slab.reshape(count, -1, *others)
            slab *= self._amplitudes[first:last]
            for axis in range(len(self.shape), 1, -1):
                slab = np.fft.ifft(slab, axis=axis, norm="forward")
                slab = slab[(slice(None),) * axis + (slice(self.shape[axis - 1]),)]
            self._work[:, first:last] = slab
        lines = self._work.reshape(count, height, -1)
        fields = np.empty((count, self.shape[0], lines.shape[2]))
        step = max(16, SLAB // (count * height))
        for first in range(0, lines.shape[2], step):
            part = np.fft.irfft(
                lines[..., first : first + step], self.periods[0], 1, norm="forward"
            )
            fields[..., first : first + step] = part[:, : self.shape[0]]
        return fields.reshape(count, self.size)

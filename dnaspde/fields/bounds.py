"""Observations that are intervals.

The field is first conditioned on a trial value within each. A sample then draws other values from
their truncated normal distribution, by a Gibbs sampler of its own, and adds their kriging.

Two chains that use the same normals draw together as they forget their starts. That tells how
many sweeps a chain needs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import REAL_KINDS, Array, warn
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.random.streams import NormalStreams
from dnaspde.core.sampler import Sampler
from dnaspde.fields.gaussian import GaussianSampler
from dnaspde.fields.kriging.observations import Data
from dnaspde.fields.kriging.posterior import Observations

# These are empirical choices, and each enters the samples.
TRIAL_MARGIN = 0.5  # in σ, by which a trial value lies within its bounds
PILOT_SEED = 2**64 + 7  # no user picks it
PILOT_PAIRS = 4
PILOT_SPREAD = 2.0  # in σ, of the pilot chains' starts about the trial values
FORGOTTEN = 2e-3  # in σ: the gap between two chains that counts as none
MAX_SWEEPS = 5000
MAX_UPDATES = 3 * 10**5  # of single values, in one chain


class Bounded(Sampler[Values]):
    """A field whose values at some points lie within bounds, as `condition_between` returns it.

    It has the `sample`, `samples` and `batches` of a field. Making it is collective.

    Args:
        trial: The field, conditioned on the trial values.
        observations: Its observations, of which those come last.
        lower: The least value of each.
        upper: The greatest.
        sigma: The model's standard deviation at each.

    Attributes:
        sweeps: Of the Gibbs sampler, for each sample.
    """

    def __init__(
        self,
        trial: GaussianSampler[Values],
        observations: Observations,
        lower: Array,
        upper: Array,
        sigma: Array,
    ) -> None:
        super().__init__(trial.dofs)
        self._trial = trial
        self._kriging = observations.sparse or observations.corrections[-1]
        data = observations.request.data
        is_free = lower < upper
        self._free = np.flatnonzero(is_free) - len(lower)  # counted from the end
        self._sigma = sigma[is_free]
        values = data.values[self._free]
        # From here on, a value is its change from the trial one, over σ.
        self._lower, self._upper = (
            (each[is_free] - values) / self._sigma for each in (lower, upper)
        )
        precision, slopes = self._kriging.information(self._free)
        self._precision = precision * np.outer(self._sigma, self._sigma)
        self._slopes = slopes * self._sigma
        with collective_errors(self.comm):
            if not (self._precision.diagonal() > 0).all():
                raise ValueError("The bounds do not determine the trend. Give more, or no trend.")
        self.sweeps = self._needed_sweeps() if is_free.any() else 0

    @property
    def batch(self) -> int:
        """The number of samples that are drawn at once."""
        return self._trial.batch

    @property
    def space(self) -> object:
        """The samples' `dolfinx.fem.FunctionSpace`. A field on a grid or on points has none."""
        return self.dofs.space  # type: ignore[attr-defined]

    def summary(self) -> dict[str, str]:
        bounds = f"{len(self._free)} of those are intervals, drawn by {self.sweeps} Gibbs sweeps"
        return self._trial.summary() | {"bounds": bounds}

    def draw(self, seed: int, indices: range) -> Array:
        changes = np.zeros((len(indices), len(self._free)))
        for normals in self._normals(seed, indices, self.sweeps):
            self._sweep(changes, normals)
        changes = messages.bcast(self.comm, changes) * self._sigma
        return self._trial.draw(seed, indices) + self._kriging.response(self._free, changes)

    def _normals(self, seed: int, indices: range, sweeps: int) -> Iterator[Array]:
        """Each sweep has a stream of its own, after those of the field."""
        first = len(self._trial.operator.streams)
        for stream in range(first, first + sweeps):
            yield NormalStreams(seed).rows(indices, [range(len(self._free))], stream)

    def _sweep(self, changes: Array, normals: Array) -> None:
        """Draw each column anew, given the others."""
        for k, row in enumerate(self._precision):
            deviation = 1 / math.sqrt(row[k])
            means = changes[:, k] - (changes @ row + self._slopes[k]) / row[k]
            low, high = ((each[k] - means) / deviation for each in (self._lower, self._upper))
            changes[:, k] = means + deviation * _truncated(normals[:, k], low, high)

    def _needed_sweeps(self) -> int:
        most = min(MAX_SWEEPS, max(1, MAX_UPDATES // len(self._free)))
        starts = np.repeat([[-PILOT_SPREAD], [PILOT_SPREAD]], PILOT_PAIRS, axis=0)
        changes = np.clip(starts, self._lower, self._upper)
        for sweeps, normals in enumerate(self._normals(PILOT_SEED, range(PILOT_PAIRS), most), 1):  # noqa: B007
            self._sweep(changes, np.vstack([normals, normals]))
            gap = float(np.abs(changes[:PILOT_PAIRS] - changes[PILOT_PAIRS:]).max())
            gap *= max(1, np.abs(changes).max() / (2 * PILOT_SPREAD))  # as of a start so far off
            if gap < FORGOTTEN:
                break
        sweeps, gap = self.comm.bcast((sweeps, gap))
        if not gap < FORGOTTEN:
            warn(
                f"The values within the bounds do not mix: after {sweeps} sweeps, the most for "
                f"{len(self._free)} of them, they still depend on their start by {gap:.2g} "
                "standard deviations. The bounds are too dense for the model, or leave a trend "
                "free. Take fewer, or give them more noise."
            )
        return int(sweeps)


def _truncated(normals: Array, low: Array, high: Array) -> Array:
    """The same quantiles of the normal distribution between bounds, in the tail that has digits."""
    log_ndtr = scipy.special.log_ndtr
    is_mirrored = low > -high
    signs = np.where(is_mirrored, -1, 1)
    near, far = np.where(is_mirrored, (-high, -low), (low, high))
    shares = log_ndtr(near) + log_ndtr(-signs * normals), log_ndtr(far) + log_ndtr(signs * normals)
    return np.clip(signs * scipy.special.ndtri_exp(np.logaddexp(*shares)), low, high)


def require_distinct(earlier: Data | None, data: Data, is_free: Array) -> None:
    """Raise ValueError if an exact interval shares its place with another exact observation."""
    joined = earlier.followed_by(data) if earlier else data
    firsts = joined.first_exact()
    is_shared = (np.bincount(firsts)[firsts] > 1)[-len(is_free) :]
    for number in np.flatnonzero(is_free & is_shared)[:1]:
        raise ValueError(
            f"{data.describe(number)} has an interval, and another exact observation lies there. "
            "Make them one."
        )


def check_bounds(
    dofs: Dofs[Values], lower: ArrayLike, upper: ArrayLike, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return both as flat arrays, for values of this shape. Collective."""
    bounds = []
    with collective_errors(dofs.comm):
        for name, given in (("lower", lower), ("upper", upper)):
            array = np.asarray(given)
            if (
                array.dtype.kind not in REAL_KINDS
                or array.shape not in ((), shape)
                or np.isnan(array).any()
            ):
                raise ValueError(
                    f"{name} must be a number, or have the shape {shape}. Use inf for an open end."
                )
            bounds.append(np.full(shape, array, float).ravel())
        low, high = bounds
        for first in np.flatnonzero((low > high) | (np.isinf(low) & (low == high)))[:1]:
            index = first // math.prod(shape[1:])
            raise ValueError(
                f"No value lies from {low[first]:g} to {high[first]:g}, at points[{index}]."
            )
    require_same_on_ranks(dofs.comm, checksum_of_bounds=hash((*low, *high)))
    return low, high


def trial_values(lower: Array, upper: Array, mean: Array, sigma: Array, has_trend: bool) -> Array:
    """Return values well within the bounds, and otherwise near the mean.

    Where a trend leaves the mean unknown, they are near a bound instead.
    """
    if has_trend:
        mean = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, mean))
    margins = np.minimum(TRIAL_MARGIN * sigma, (upper - lower) / 2)
    return np.clip(mean, lower + margins, upper - margins)

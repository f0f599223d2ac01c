"""A field that changes in time, by the state-space form of a Matérn process.

For ν = p - 1/2 the process and its first p - 1 derivatives are a Markov state x (Hartikainen and
Särkkä 2010). With time measured in 1/κ, it follows (d/dt + 1)^p x₀ = white noise. So a step is

    x ← A x + R w,

exactly and for any length of it, where the p entries of w are independent samples of the field.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Generic

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array, check_finite_array, check_int, names_nearest_keyword
from dnaspde.core.dofs import Values
from dnaspde.core.operators.base import in_batches
from dnaspde.core.operators.threaded import draw_threaded
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.sampler import Sampler
from dnaspde.fields.field import Field
from dnaspde.fields.transformed import Transformed
from dnaspde.models.matern import Matern
from dnaspde.models.model import Model

STATE_SIZES = {0.5: 1, 1.5: 2, 2.5: 3}  # by ν
FORGOTTEN = 50.0  # a step, times κ, after which nothing is left of the state
NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)
SEED_TAG = 0x5EE1E5  # ends the seed of a series' samples, so that it is none that users pick


class Series(Generic[Values]):
    """A field at several times, as `in_time` returns it.

    Attributes:
        field: The field at any one time.
        model: The correlation in time.
        times: A read-only array.
    """

    def __init__(self, field: Sampler[Values], model: Matern, times: Array) -> None:
        self.field = field
        self.model = model
        self.times = times

    @property
    def last_seed(self) -> int | None:
        """The seed of the latest draw, whether it was given or drawn. None before the first."""
        return self.field.last_seed

    @property
    def space(self) -> Any:  # noqa: ANN401  (this folder must not import DOLFINx, even for a type)
        """The steps' `dolfinx.fem.FunctionSpace`. A field on a grid or on points has none."""
        return self.field.space  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return f"<Series: {len(self.times)} times under {self.model}, of {self.field!r}>"

    @names_nearest_keyword
    def steps(
        self, seed: int | None = None, index: int = 0, *, out: Values | None = None
    ) -> Iterator[Values]:
        """Draw one history, a time after another.

        Collective, and so is each step of the iterator. A step does not depend on later times.

        Args:
            seed: An integer, 0 or more. By default a new one is drawn, and kept in `last_seed`.
            index: The history's place in the seed's sequence, from 0.
            out: Where to write each step, as for a field's `sample`.

        Returns:
            An iterator over the field's values at each time: `out`, or else new ones.

        Raises:
            ValueError: The seed or the index is invalid or differs between ranks, or `out` does
                not fit the field.
        """
        dofs = self.field.dofs
        with collective_errors(dofs.comm):
            index = check_int("index", index)
            dofs.check_out(out)
        rows = self.rows(self.field.resolve_seed(seed, index=index), index)
        return (dofs.wrap(row, out) for row in rows)

    def rows(self, seed: int, index: int) -> Iterator[Array]:
        """Yield the owned values of `steps`, without checking the arguments. Collective."""
        return self._rows_of(self.field, (((seed << 64) + index) << 64) + SEED_TAG)

    def _rows_of(self, field: Sampler[Values], seed: int) -> Iterator[Array]:
        if isinstance(field, Transformed):
            for row in self._rows_of(field.field, seed):
                yield field.apply_to_rows(row[np.newaxis])[0]
            return
        assert isinstance(field, Field)
        size = STATE_SIZES[self.model.nu]
        batches = in_batches(range(size * len(self.times)), field.batch)
        parts = (part for batch in batches for part in draw_threaded(field.operator, seed, batch))
        samples = itertools.chain.from_iterable(parts)
        mean = field.dofs.unwrap("mean", field.mean())
        both = np.zeros((2 * size, field.operator.size))  # x, and then w
        for step in self.model.kappa * np.diff(self.times, prepend=-np.inf):
            for row in both[size:]:
                row[:] = next(samples)
            both[:size] = _transition(size, min(step, FORGOTTEN)) @ both
            yield both[0] + mean


class History(Sampler[Values]):
    """A seed's first history, whose steps stand in for samples. It is quick in their order."""

    def __init__(self, series: Series[Values]) -> None:
        super().__init__(series.field.dofs)
        self._series = series
        self._rows: Iterator[Array] = iter(())
        self._place = (-1, 0)  # the seed and the step that `_rows` is at

    @property
    def batch(self) -> int:
        return self._series.field.batch

    def draw(self, seed: int, indices: range) -> Array:
        at_seed, at_step = self._place
        if seed != at_seed or indices.start < at_step:
            self._rows, at_step = self._series.rows(seed, 0), 0
        self._place = (seed, indices.stop)
        wanted = itertools.islice(self._rows, indices.start - at_step, indices.stop - at_step)
        return np.array(list(wanted))


@names_nearest_keyword
def in_time(field: Sampler[Values], model: Model, times: ArrayLike) -> Series[Values]:
    """Give a field a Matérn correlation in time.

    The covariance of two values is the field's, times the model's correlation between their times.
    The series is stationary from its first step. Collective: every rank passes the same times.

    Args:
        field: The field at any one time. Its observations, if it has any, hold at all times. If it
            is transformed, the correlation is that of the Gaussian field behind it.
        model: A `Matern` with ν = 0.5, 1.5 or 2.5 and one length, in the unit of the times.
        times: Ascending numbers, which need not be evenly spaced.

    Returns:
        A series, whose `steps` yields the values at each time, and which `save` can write.

    Raises:
        ValueError: An argument is invalid, or differs between ranks.
    """
    gaussian = field
    while isinstance(gaussian, Transformed):
        gaussian = gaussian.field
    if not isinstance(gaussian, Field):
        raise ValueError(
            f"field must be a Gaussian field, or a function of one, without bounds: {field!r:.60}."
        )
    with collective_errors(field.comm):
        if not isinstance(model, Matern) or model.nu not in STATE_SIZES:
            raise ValueError(
                f"A model in time must be a Matern with nu=0.5, 1.5 or 2.5, not {model!r:.60}."
            )
        if not isinstance(model.length, float) or model.sigma != 1:
            raise ValueError(
                f"A model in time has one length, and the field has the sigma: {model}."
            )
        times = check_finite_array("times", times).copy()
        if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
            raise ValueError("times must be one or more numbers, each above the one before.")
    require_same_on_ranks(field.comm, model=repr(model), checksum_of_times=hash(tuple(times)))
    times.flags.writeable = False
    return Series(field, model, times)


@lru_cache(maxsize=64)
def _transition(size: int, step: float) -> Array:
    """A and R side by side, for a state whose first entry has the variance 1."""
    stationary = _noise_root(size, FORGOTTEN)[0, 0]
    return np.hstack([_evolution(size, np.array([step]))[0], _noise_root(size, step) / stationary])


def _evolution(size: int, times: Array) -> Array:
    """exp(F t) for each time. F is the companion matrix of (s + 1)^p, so F + I is nilpotent."""
    shifted = np.eye(size) + np.eye(size, k=1)
    shifted[-1] -= [math.comb(size, k) for k in range(size)]
    factors = [np.exp(-times) * times**k / math.factorial(k) for k in range(size)]
    return np.einsum(
        "kt,kij->tij", factors, [np.linalg.matrix_power(shifted, k) for k in range(size)]
    )


def _noise_root(size: int, step: float) -> Array:
    """The Cholesky factor of what a step's noise adds. A difference would lose a short step's."""
    responses = _evolution(size, step * (NODES + 1) / 2)[:, :, -1]
    triangle = np.linalg.qr(np.sqrt(step * WEIGHTS / 2)[:, np.newaxis] * responses, mode="r")
    return np.asarray(triangle.T * np.sign(triangle.diagonal()))

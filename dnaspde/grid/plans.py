"""The methods that draw on a regular grid by one FFT. They differ in its period."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy

from dnaspde.core.accuracy import Check
from dnaspde.core.increments import Pair
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import CsrMatrix
from dnaspde.fields.config import Config
from dnaspde.fields.plan import Diagnosis, Plan
from dnaspde.grid.covariance import (
    REPORT_PROBES,
    GridCovariance,
    SeparableGridCovariance,
    grid_covariance,
)
from dnaspde.grid.fft import FFTSampler
from dnaspde.grid.grid import Grid, GridDofs
from dnaspde.grid.padding import (
    SETUP_TABLES,
    Periods,
    circulant_embedding,
    format_shape,
    require_fft_memory,
    require_periodisable,
    shortest_periods,
)

# The search for a period looks at only a few lags, and the error may peak between them. So "auto"
# aims for these shares of tol in turn, until the field's error is within tol. They are empirical.
AUTO_TOL_SHARES = (1, 0.7, 0.3)

CEIL_TOL = 1e-9  # steps; keeps rounding from adding a step to an extension of whole steps

LONGER_PERIOD_ADVICE = 'Use method="auto", or a larger extension.'


def extended_cells(grid: Grid, extension: float) -> Periods:
    """Count the cells along each axis, with `extension` added at both ends in whole steps."""
    return tuple(
        count - 1 + 2 * math.ceil(extension / step - CEIL_TOL)
        for count, step in zip(grid.shape, grid.steps)
    )


def dna_periods(grid: Grid, extension: float) -> Periods:
    """Return the periods of method "dna" in steps: twice the sides of the extended box."""
    return tuple(2 * cells for cells in extended_cells(grid, extension))


@dataclass
class GridConfig(Config):
    """The checked arguments of a GridField."""

    dofs: GridDofs
    extension: float = 0.0
    truncate: bool = False

    @property
    def given_options(self) -> list[str]:
        return [name for name in ("extension", "truncate") if getattr(self, name)]

    @cached_property
    def covariance(self) -> GridCovariance:
        """The model on the grid. A huge grid is refused here, before any search for a period."""
        grid = self.dofs.grid
        covariance = grid_covariance(grid, self.model)
        require_fft_memory(grid.shape, periods=grid.shape)
        return covariance

    @property
    def has_separable_spectrum(self) -> bool:
        """Whether the periodised field's spectrum is built axis by axis, with no large table."""
        return isinstance(self.covariance, SeparableGridCovariance) and not self.truncate

    def periodised(self, periods: Periods, shape: tuple[int, ...]) -> FFTSampler:
        """Return the field with these periods, in steps, at the first `shape` points."""
        require_periodisable(self.covariance)
        tables = 0 if self.has_separable_spectrum else SETUP_TABLES
        require_fft_memory(self.dofs.grid.shape, periods, tables)
        if self.truncate:
            spectrum = self.covariance.truncated_spectrum(periods)
        else:
            spectrum = self.covariance.aliased_spectrum(periods)
        return FFTSampler(spectrum, periods, shape, self.model.variance)


class FFTPlan(Plan):
    """A stationary field, so a few columns and one step along each axis stand for all."""

    config: GridConfig

    def __init__(self, config: GridConfig, sampler: FFTSampler) -> None:
        super().__init__(config)
        grid = config.dofs.grid
        self.sampler = self.operator = sampler
        self.follows_model = self.follows_model and not config.truncate
        if sampler.shape != grid.shape:  # the grid's last point is a period from its first
            factors = [
                scipy.sparse.eye(period, format="csr")[np.arange(count) % period]
                for count, period in zip(grid.shape, sampler.shape)
            ]
            self.operator = Composed(_kronecker_product(factors), sampler, sampler.variance)
        self.period = tuple((grid.steps * sampler.periods).tolist())
        self.description = (
            f"one transform of {format_shape(sampler.periods)} points a sample "
            f"(padding factor {padding_of(self.period, grid):.3g})"
        )

    def known_error(self) -> float:
        return _stationary_error(self.operator, self.config.covariance)

    def covering_columns(self) -> list[int]:
        corners = _probe_corners(self.config.covariance)
        return [int(np.ravel_multi_index(each, self.config.dofs.shape)) for each in corners]

    def neighbour_pairs(self) -> list[Pair]:
        grid = self.config.dofs.grid
        distances = np.linalg.norm(self.config.anisotropy_transform * grid.steps, axis=0)
        strides = [math.prod(grid.shape[axis + 1 :]) for axis in range(grid.dimension)]
        return [Pair(0, stride, distance) for stride, distance in zip(strides, distances)]

    def diagnose(self, checked: Check) -> Diagnosis:
        # Truncation takes variance away, whereas the images add to it.
        if self.config.truncate and checked.variance_range[0] < 1 - checked.max_error / 2:
            return Diagnosis("cell size", "Drop truncate, or take more points.")
        return Diagnosis("period", LONGER_PERIOD_ADVICE)


class DnaPlan(FFTPlan):
    """The period is twice the extended box, unless one is given."""

    method = "dna"
    options: tuple[str, ...] = ("extension", "truncate")

    def __init__(self, config: GridConfig, periods: Periods | None = None) -> None:
        grid = config.dofs.grid
        self._advice = "Is the model positive definite?" if periods else LONGER_PERIOD_ADVICE
        periods = periods or dna_periods(grid, config.extension)
        super().__init__(config, config.periodised(periods, grid.shape))
        if config.has_separable_spectrum:
            # The images are the only error, and summing them is cheaper than an FFT.
            self._error = config.covariance.periodisation_error(periods, probes=REPORT_PROBES)
        else:
            self._error = super().known_error()

    def known_error(self) -> float:
        return self._error

    def complaint(self, operator: LinearOperator, is_normalised: bool) -> str | None:
        config = self.config
        error = _stationary_error(operator, config.covariance) if is_normalised else self._error
        if error <= config.tol:
            return None
        return (
            f"The covariance is off by {error:.2g} of the variance, above tol={config.tol:g}. "
            f"{self._advice}"
        )

    def series(self) -> dict[tuple[int, ...], LinearOperator]:
        if not self.config.covariance.is_aligned:
            return {}
        shape = self.config.dofs.shape
        periods = self.sampler.periods
        whole_period = self.config.periodised(periods, shape=periods)
        return {
            key: Composed(
                _kronecker_product(map(_reflection_sum, shape, periods, key)), whole_period
            )
            for key in itertools.product((0, 1), repeat=len(shape))
        }


class PeriodicPlan(FFTPlan):
    """The period is the extended box."""

    method = "periodic"
    options = ("extension", "truncate")
    follows_model = False

    def __init__(self, config: GridConfig) -> None:
        periods = extended_cells(config.dofs.grid, config.extension)
        super().__init__(
            config, config.periodised(periods, tuple(map(min, periods, config.dofs.shape)))
        )

    def complaint(self, operator: LinearOperator, is_normalised: bool) -> str | None:
        """That opposite faces are alike is what was asked for. A wrong variance is not."""
        ratio = self.sampler.variance / self.config.model.variance
        if is_normalised or abs(ratio - 1) <= self.config.tol:
            return None
        return (
            f"The variance is {ratio:.4g} times the model's, which misses tol={self.config.tol:g}. "
            "The period is short beside the length, or the spectrum is truncated."
        )


class CirculantPlan(FFTPlan):
    """The smallest valid circulant embedding."""

    method = "circulant"

    def __init__(self, config: GridConfig) -> None:
        periods, spectrum = circulant_embedding(config.covariance, config.tol)
        super().__init__(
            config, FFTSampler(spectrum, periods, config.dofs.shape, config.model.variance)
        )

    def complaint(self, operator: LinearOperator, is_normalised: bool) -> None:
        """The search has warned of any negative eigenvalues, and refused what misses tol."""


class PaddedPlan(DnaPlan):
    """The shortest FFT-friendly period whose error is within `tol`. Its plans are "dna" ones."""

    method = "padded"
    options = ()

    @classmethod
    def set_up(cls, config: Config) -> DnaPlan:  # type: ignore[override]
        assert isinstance(config, GridConfig)
        if refusal := cls.refusal(config):
            raise ValueError(refusal)
        require_periodisable(config.covariance)
        for share in AUTO_TOL_SHARES:
            plan = DnaPlan(config, shortest_periods(config.covariance, share * config.tol))
            if plan.known_error() <= config.tol:
                break
        return plan


def padding_of(period: Sequence[float], grid: Grid) -> float:
    """Return the period over twice the extent, along the axis where that is largest."""
    return max(along / (2 * side) for along, side in zip(period, grid.extent))


def _kronecker_product(factors: Iterable[scipy.sparse.csr_matrix]) -> CsrMatrix:
    """The matrix that applies one factor along each axis of a flattened field."""
    return CsrMatrix(reduce(scipy.sparse.kron, factors))


def _reflection_sum(count: int, period: int, is_odd: int) -> scipy.sparse.csr_matrix:
    """The matrix (count, period) of (u(x) ± u(-x))/√2, with x measured from the box's face.

    The even part of a Fourier series is its cosine series, and the odd part its sine series.
    """
    margin = max(0, (period // 2 - count + 1) // 2)  # steps from the box's face to the grid
    rows = np.arange(count)
    identity = scipy.sparse.eye(period, format="csr")
    reflected = identity[(-rows - 2 * margin) % period]
    sign = -1 if is_odd else 1
    return (identity[rows] + sign * reflected) / math.sqrt(2)


def _probe_corners(covariance: GridCovariance) -> list[tuple[int, ...]]:
    """The indices of corners of the grid whose covariance columns, together, hold every lag."""
    if covariance.is_aligned:
        return [(0,) * covariance.grid.dimension]
    ends = [(0, count - 1) for count in covariance.grid.shape[1:]]
    return list(itertools.product((0,), *ends))


def _stationary_error(operator: LinearOperator, covariance: GridCovariance) -> float:
    """The error over all pairs. Unlike `check`, it needs no array of the points' coordinates."""
    shape = covariance.grid.shape
    error = 0.0
    for corner in _probe_corners(covariance):
        unit_vector = np.zeros(shape)
        unit_vector[corner] = 1 / covariance.model.variance
        column = operator.covariance(unit_vector.reshape(1, -1)).reshape(shape)
        lags = [np.arange(count) - index for count, index in zip(shape, corner)]
        column -= covariance.correlation(lags)
        error = max(error, float(np.abs(column).max()))
    return error

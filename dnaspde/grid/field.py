"""The Gaussian random field on a regular grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.accuracy import Check, CovarianceProbe
from dnaspde.core.arguments import (
    Array,
    check_bool,
    check_choice,
    check_non_negative,
    check_tol,
    names_nearest_keyword,
    warn,
)
from dnaspde.core.increments import Pair, range_over_pairs
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import CsrMatrix
from dnaspde.core.operators.precision import Product
from dnaspde.core.terms import Term, correlation_of_sum
from dnaspde.fields.field import Field
from dnaspde.fields.prior import PriorField
from dnaspde.fields.sums import Summands
from dnaspde.grid.covariance import (
    REPORT_PROBES,
    GridCovariance,
    SeparableGridCovariance,
    grid_covariance,
)
from dnaspde.grid.fft import FFTSampler
from dnaspde.grid.grid import Grid, GridDofs, check_grid
from dnaspde.grid.padding import (
    SETUP_TABLES,
    Periods,
    circulant_embedding,
    format_shape,
    require_fft_memory,
    require_periodisable,
    shortest_periods,
)
from dnaspde.models.classical import Nugget, split_off_nugget
from dnaspde.models.model import Model, Sum, check_model
from dnaspde.vecchia.preconditioner import vecchia_preconditioner

METHODS = ("auto", "dna", "periodic", "circulant")

# The search for a period looks at only a few lags, and the error may peak between them. So "auto"
# aims for these shares of tol in turn, until the field's error is within tol. They are empirical.
AUTO_TOL_SHARES = (1, 0.7, 0.3)

CEIL_TOL = 1e-9  # steps; keeps rounding from adding a step to an extension of whole steps

LONGER_PERIOD_ADVICE = 'Use method="auto", or a larger extension.'

SUM_PROBES = 32


def extended_cells(grid: Grid, extension: float) -> Periods:
    """Count the cells along each axis, with `extension` added at both ends in whole steps."""
    return tuple(
        count - 1 + 2 * math.ceil(extension / step - CEIL_TOL)
        for count, step in zip(grid.shape, grid.steps)
    )


def dna_periods(grid: Grid, extension: float) -> Periods:
    """Return the periods of method "dna" in steps: twice the sides of the extended box."""
    return tuple(2 * cells for cells in extended_cells(grid, extension))


@names_nearest_keyword
class GridField(PriorField[Array]):
    """A stationary Gaussian random field on a regular grid, drawn by FFT.

    Samples are arrays in the grid's shape. The field lives in one process and does not use MPI,
    so none of its calls is collective.

    Args:
        grid: The points.
        model: The covariance model. Its parameters must not vary with position. Each term of a
            sum is drawn by itself with these options.
        method: How the period of the FFT is chosen.

            - "auto": the shortest FFT-friendly period whose error is within `tol`. With an
              extension or truncation it is the same as "dna".
            - "dna": twice the extended box. This is Kutri and Scheichl's average of the cosine
              and sine series on that box.
            - "periodic": the extended box itself, whose opposite faces then have equal values.
            - "circulant": the smallest valid circulant embedding, which is exact if one exists.
        extension: A distance that is added on every side of the box, in the grid's unit. It is
            rounded up to whole steps. Not for "circulant".
        tol: The covariance error, over σ², that "auto" meets and above which the others warn.
        truncate: Whether to cut the spectrum off at the grid's resolution. By default the higher
            frequencies are folded onto the resolved ones, which loses no variance. Not for
            "circulant".
        mean: A number, or an array in the grid's shape.

    Attributes:
        grid: The grid, as given.
        model: The model, as given.
        tol: The tolerance, as given.
        method: The method in use. "auto" is reported as "dna".
        reason: Why that method is used.
        description: The size of the FFT, in words.
        period: The period along each axis, in the grid's unit. For a sum, the longest.
        padding: The period over twice the extent, along the axis where that is largest.

    Raises:
        ValueError: An argument is invalid or does not suit the method, the model decays too
            slowly to be periodised, no circulant embedding within the size limit meets `tol`, or
            the field would not fit in memory.

    Warns:
        AccuracyWarning: The error is above `tol`, or a circulant embedding had negative
            eigenvalues that were set to 0. "periodic" warns only of its variance.
    """

    period: tuple[float, ...]
    padding: float
    summands: Summands | None = None  # the terms' fields, if the model is a sum

    def __init__(
        self,
        grid: Grid,
        model: Model,
        *,
        method: str = "auto",
        extension: float = 0.0,
        tol: float = 1e-3,
        truncate: bool = False,
        mean: ArrayLike = 0.0,
    ) -> None:
        check_grid(grid)
        check_model(model)
        check_choice("method", method, METHODS)
        extension = check_non_negative("extension", extension)
        self.tol = check_tol(tol)
        self._truncate = check_bool("truncate", truncate)
        if method == "circulant" and (extension or truncate):
            raise ValueError('"circulant" finds its own padding: drop extension and truncate.')

        self.grid = grid
        self.model = model
        self._follows_model = method != "periodic" and not truncate
        if isinstance(model, Sum | Nugget):
            options = {"method": method, "extension": extension, "truncate": truncate}
            self._build_sum(mean, options)
            return

        if method != "auto":
            self.reason = "it was asked for"
        elif extension or truncate:
            method = "dna"
            self.reason = "an extension or truncation was asked for"
        else:
            self.reason = f"this is the shortest fast period within tol={self.tol:g}"
        self.method = "dna" if method == "auto" else method

        self._grid_covariance = grid_covariance(grid, model)
        require_fft_memory(grid.shape, periods=grid.shape)  # refuse a huge grid before any search
        if method == "circulant":
            self._build_circulant()
        elif method == "auto":
            self._build_with_shortest_periods()
        else:
            self._build_on_extended_box(extension)
        terms = [Term(model, model.anisotropy_transform(grid.dimension), screens=model.screens)]
        super().__init__(GridDofs(grid), self._prior_operator, mean, model.deviation, terms)

    def _build_sum(self, mean: ArrayLike, options: dict[str, Any]) -> None:
        terms, nugget = split_off_nugget(self.model)
        fields = [GridField(self.grid, term, tol=self.tol, **options) for term in terms]
        dofs = GridDofs(self.grid)
        self.summands = summands = Summands(dofs.comm, self.grid.points, fields, nugget)
        self.method = summands.method
        self.reason = summands.joined("reason")
        self.description = summands.joined("description")
        self.period = max((field.period for field in fields), default=self.grid.extent)
        self.padding = max((field.padding for field in fields), default=0.5)
        super().__init__(dofs, summands.operator, mean, summands.sigma, summands.terms)

    @cached_property
    def error(self) -> float:
        """The largest difference between the field's covariance and the model's, over σ².

        It is that of the field before any conditioning.
        """
        if self.summands:
            return self.check().max_error
        if self._has_separable_spectrum and self.method != "circulant":
            # The images are the only error, and summing them is cheaper than an FFT.
            return self._grid_covariance.periodisation_error(self._periods, probes=REPORT_PROBES)
        return _stationary_error(self._prior_operator, self._grid_covariance)

    def check(self) -> Check:
        """Compare the field's exact covariance with the model's, over all pairs of points.

        A conditioned field is checked as it was before the conditioning.

        Returns:
            The largest error over σ², the points that have it, its likely cause, and advice.
        """
        if self.summands:
            checks = [field.check() for field in self.summands.fields]
            return self.summands.check(checks, self.tol, SUM_PROBES)
        model = self._grid_covariance.model
        anisotropy_transform = model.anisotropy_transform(self.grid.dimension)
        probe = CovarianceProbe(
            self._prior_operator,
            self.comm,
            self.grid.points,
            model.variance,
            partial(correlation_of_sum, self.terms),
            anisotropy_transform,
        )
        corners = _probe_corners(self._grid_covariance)
        probe.probe([int(np.ravel_multi_index(corner, self.grid.shape)) for corner in corners])
        result = probe.result(self._increment_range(anisotropy_transform), exhaustive=True)

        # Truncation takes variance away, whereas the images add to it.
        if self._truncate and result.variance_range[0] < 1 - result.max_error / 2:
            return result.explained(self.tol, "cell size", "Drop truncate, or take more points.")
        return result.explained(self.tol, "period", LONGER_PERIOD_ADVICE)

    def _increment_range(self, anisotropy_transform: Array) -> tuple[float, float]:
        """Over one step along each axis, which stands for all since the field is stationary."""
        distances = np.linalg.norm(anisotropy_transform * self.grid.steps, axis=0)
        strides = [math.prod(self.grid.shape[axis + 1 :]) for axis in range(self.grid.dimension)]
        pairs = [Pair(0, stride, distance) for stride, distance in zip(strides, distances)]
        return range_over_pairs(self._prior_operator, self.comm, self._grid_covariance.model, pairs)

    def components(self) -> dict[tuple[int, ...], Field[Array]]:
        """Split the field into its 2^d independent Dirichlet and Neumann fields.

        For the same seed and index, their samples add up to 2^(d/2) times this field's sample,
        without its mean and before any conditioning.

        Returns:
            The fields, by their boundary conditions. A key has an entry for each axis: 0 for a
            cosine series (Neumann), and 1 for a sine series (Dirichlet).

        Raises:
            ValueError: The method is not "dna", or the model's principal axes are not the grid's.
        """
        if self.summands or self.method != "dna" or not self._grid_covariance.is_aligned:
            raise ValueError('Only method "dna" has components, for one model along the axes.')
        whole_period = self._fft_sampler(self._periods, shape=self._periods)
        fields = {}
        for key in itertools.product((0, 1), repeat=self.grid.dimension):
            factors = [
                _reflection_sum(count, period, is_odd=bool(is_sine))
                for is_sine, count, period in zip(key, self.grid.shape, self._periods)
            ]
            operator = Composed(_kronecker_product(factors), whole_period)
            fields[key] = Field(self.dofs, operator, 0.0, self.model.deviation, self.terms)
        return fields

    def _preconditioner(self) -> Product:
        return vecchia_preconditioner(self.comm, self.dofs.owned_points, self.terms)

    def _build_circulant(self) -> None:
        periods, spectrum = circulant_embedding(self._grid_covariance, self.tol)
        self._use_sampler(FFTSampler(spectrum, periods, self.grid.shape, self.model.variance))

    def _build_with_shortest_periods(self) -> None:
        require_periodisable(self._grid_covariance)
        for share in AUTO_TOL_SHARES:
            periods = shortest_periods(self._grid_covariance, share * self.tol)
            self._use_sampler(self._fft_sampler(periods, self.grid.shape))
            if self.error <= self.tol:
                break
        self._warn_if_above_tol("Is the model positive definite?")

    def _build_on_extended_box(self, extension: float) -> None:
        require_periodisable(self._grid_covariance)
        if self.method == "dna":
            periods = dna_periods(self.grid, extension)
        else:
            periods = extended_cells(self.grid, extension)
        shape = tuple(min(period, count) for period, count in zip(periods, self.grid.shape))
        sampler = self._fft_sampler(periods, shape)
        self._use_sampler(sampler)
        if self.method == "dna":
            self._warn_if_above_tol(LONGER_PERIOD_ADVICE)
            return
        # That opposite faces are alike is what "periodic" asks for. A wrong variance is not.
        ratio = sampler.variance / self.model.variance
        if abs(ratio - 1) > self.tol:
            warn(
                f"The variance is {ratio:.4g} times the model's, which misses tol={self.tol:g}. "
                "The period is short beside the length, or the spectrum is truncated."
            )

    def _warn_if_above_tol(self, advice: str) -> None:
        if self.error > self.tol:
            warn(
                f"The covariance is off by {self.error:.2g} of the variance, "
                f"above tol={self.tol:g}. {advice}"
            )

    @property
    def _has_separable_spectrum(self) -> bool:
        """Whether the periodised field's spectrum is built axis by axis, with no large table."""
        return isinstance(self._grid_covariance, SeparableGridCovariance) and not self._truncate

    def _fft_sampler(self, periods: Periods, shape: tuple[int, ...]) -> FFTSampler:
        """The periodised field, at the first `shape` points."""
        tables = 0 if self._has_separable_spectrum else SETUP_TABLES
        require_fft_memory(self.grid.shape, periods, tables)
        if self._truncate:
            spectrum = self._grid_covariance.truncated_spectrum(periods)
        else:
            spectrum = self._grid_covariance.aliased_spectrum(periods)
        return FFTSampler(spectrum, periods, shape, self.model.variance)

    def _use_sampler(self, sampler: FFTSampler) -> None:
        """Make this the field's sampler, and set the attributes that describe it."""
        self._prior_operator: LinearOperator = sampler
        if sampler.shape != self.grid.shape:  # the grid's last point is a period from its first
            factors = [
                scipy.sparse.eye(period, format="csr")[np.arange(count) % period]
                for count, period in zip(self.grid.shape, sampler.shape)
            ]
            self._prior_operator = Composed(_kronecker_product(factors), sampler, sampler.variance)
        self.__dict__.pop("error", None)  # the cached error of an earlier sampler

        self._periods = sampler.periods
        self.period = tuple((self.grid.steps * self._periods).tolist())
        self.padding = max(
            period / (2 * side) for period, side in zip(self.period, self.grid.extent)
        )
        self.description = (
            f"one transform of {format_shape(self._periods)} points a sample "
            f"(padding factor {self.padding:.3g})"
        )


def _kronecker_product(factors: Sequence[scipy.sparse.csr_matrix]) -> CsrMatrix:
    """The matrix that applies one factor along each axis of a flattened field."""
    return CsrMatrix(reduce(scipy.sparse.kron, factors))


def _reflection_sum(count: int, period: int, is_odd: bool) -> scipy.sparse.csr_matrix:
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

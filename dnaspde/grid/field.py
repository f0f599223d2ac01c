"""The field on a regular grid."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy

from dnaspde.core.accuracy import Check, CovarianceProbe
from dnaspde.core.arguments import (
    Array,
    check_bool,
    check_choice,
    check_non_negative,
    check_tol,
    warn,
)
from dnaspde.core.field import Field
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import CsrMatrix
from dnaspde.grid.covariance import GridCovariance, SeparableGridCovariance, grid_covariance
from dnaspde.grid.fft import FFTSampler
from dnaspde.grid.grid import Grid, GridDofs, check_grid
from dnaspde.grid.padding import (
    Periods,
    circulant_embedding,
    require_periodisable,
    require_room,
    shortest_periods,
)
from dnaspde.models.model import Model, check_model

METHODS = ("auto", "dna", "periodic", "circulant")


def extended_cells(grid: Grid, extension: float) -> list[int]:
    """The steps across the box with `extension` added on every side, rounded up to whole steps."""
    return [n - 1 + 2 * math.ceil(extension / h - 1e-9) for n, h in zip(grid.shape, grid.steps)]


class GridField(Field[Array]):
    """A stationary field on a grid. Samples are arrays in the grid's shape.

    Args:
        grid: the points.
        model: the covariance.
        method: "dna" averages the cosine and sine series on the extended box, and so has twice
            its period. "auto" does that on the smallest box that meets `tol`. "periodic" has the
            period of the extended box itself. "circulant" is exact, where it succeeds.
        extension: for "dna" and "periodic", a distance that is added on every side.
        tol: the covariance error, over σ², above which there is an AccuracyWarning.
        truncate: cut the spectrum off at the grid's resolution, rather than fold it.
        mean: a number, or an array in the grid's shape.

    Attributes:
        period: along each axis, as a distance.
        padding: the period over twice the extent, along the axis where that is largest.
    """

    def __init__(
        self,
        grid: Grid,
        model: Model,
        *,
        method: str = "auto",
        extension: float = 0.0,
        tol: float = 1e-3,
        truncate: bool = False,
        mean: Any = 0.0,
    ) -> None:
        check_grid(grid)
        check_model(model)
        check_choice("method", method, METHODS)
        extension, tol = check_non_negative("extension", extension), check_tol(tol)
        self._truncate = check_bool("truncate", truncate)
        if method == "circulant" and (extension or truncate):
            raise ValueError('"circulant" finds its own padding: drop extension and truncate.')
        self.reason = "it was asked for"
        if method == "auto" and (extension or truncate):
            method, self.reason = "dna", "an extension or truncation was asked for"
        elif method == "auto":
            self.reason = f"this is the shortest fast period within tol={tol:g}"
        self.grid, self.method = grid, "dna" if method == "auto" else method
        self._lattice = lattice = grid_covariance(grid, model)
        require_room(lattice, grid.shape)
        self.model, self.tol = model, tol
        self._build(method, extension)
        super().__init__(GridDofs(grid), self._plain, mean, model.sigma)

    def _build(self, method: str, extension: float) -> None:
        grid, lattice, tol = self.grid, self._lattice, self.tol
        if method == "circulant":
            periods, spectrum = circulant_embedding(lattice, tol)
            self._use(FFTSampler(spectrum, periods, grid.shape, self.model.variance))
            return
        require_periodisable(lattice)
        if method == "auto":
            # A model that is summed image by image may peak between the lags that were probed.
            for share in (1, 0.7, 0.3):
                self._use(self._periodic(shortest_periods(lattice, share * tol), grid.shape))
                if self.error <= tol:
                    break
        else:
            periods = tuple(n * (1 + (method == "dna")) for n in extended_cells(grid, extension))
            self._use(self._periodic(periods, tuple(map(min, periods, grid.shape))))
        if self.error > tol:
            remedy = 'Use method="auto", or a larger extension.'
            warn(
                f"The covariance is off by {self.error:.2g} of the variance, above tol={tol:g}. "
                + ("Is the model positive definite?" if method == "auto" else remedy)
            )

    @cached_property
    def error(self) -> float:
        """The largest difference between this covariance and the model's, over σ²."""
        if isinstance(self._lattice, SeparableGridCovariance) and not (
            self._truncate or self.method == "circulant"
        ):
            return self._lattice.periodisation_error(self._periods, probes=65)
        return stationary_error(self._plain, self._lattice)

    def check(self) -> Check:
        """The covariance error over all pairs, before any conditioning, and its likely cause."""
        anisotropy_transform = self.model.anisotropy_transform(self.grid.dimension)
        prober = CovarianceProbe(
            self._plain, self.comm, self.grid.points, self.model, anisotropy_transform
        )
        corners = np.transpose(list(_ends(self._lattice)))
        prober.probe(np.ravel_multi_index(tuple(corners), self.grid.shape).tolist())
        found = prober.result(exhaustive=True)
        if self._truncate and found.variance_range[0] < 1 - found.max_error / 2:
            return found.explained(self.tol, "cell size", "Drop truncate, or take more points.")
        return found.explained(self.tol, "period", 'Use method="auto", or a larger extension.')

    def components(self) -> dict[tuple[int, ...], Field]:
        """The 2^d independent fields whose sum, over 2^(d/2), is this one, sample by sample.

        A key has 0 for an axis with a cosine series (Neumann), and 1 for a sine series (Dirichlet).
        """
        if self.method != "dna" or not self._lattice.is_aligned:
            raise ValueError('Only method "dna" has components, if the model follows the axes.')
        whole = self._periodic(self._periods, self._periods)
        fields = {}
        for key in itertools.product((0, 1), repeat=self.grid.dimension):
            parts = []
            for sine, count, period in zip(key, self.grid.shape, self._periods):
                margin = max(0, (period // 2 - count + 1) // 2)  # from the box's face to the grid
                rows, identity = np.arange(count), scipy.sparse.eye(period, format="csr")
                mirrored = identity[(-rows - 2 * margin) % period]
                parts.append((identity[rows] + (-1) ** sine * mirrored) / math.sqrt(2))
            component = Composed(CsrMatrix(reduce(scipy.sparse.kron, parts)), whole)
            fields[key] = Field(self.dofs, component, 0.0, self.model.sigma)
        return fields

    def _periodic(self, periods: Periods, shape: tuple[int, ...]) -> FFTSampler:
        lattice = self._lattice
        fast = isinstance(lattice, SeparableGridCovariance) and not self._truncate
        require_room(lattice, periods, tables=0 if fast else 4)
        spectrum = lattice.truncated_spectrum if self._truncate else lattice.aliased_spectrum
        return FFTSampler(spectrum(periods), periods, shape, self.model.variance)

    def _use(self, periodic: FFTSampler) -> None:
        self._plain: LinearOperator = periodic
        self._periods = periodic.periods
        if periodic.shape != self.grid.shape:  # the last point is the first again
            parts = [
                scipy.sparse.eye(period, format="csr")[np.arange(count) % period]
                for count, period in zip(self.grid.shape, periodic.shape)
            ]
            self._plain = Composed(
                CsrMatrix(reduce(scipy.sparse.kron, parts)), periodic, periodic.variance
            )
        self.__dict__.pop("error", None)
        self.period = tuple((self.grid.steps * self._periods).tolist())
        self.padding = max(
            period / (2 * side) for period, side in zip(self.period, self.grid.extent)
        )
        self.description = (
            f"one transform of {' x '.join(map(str, self._periods))} points a sample "
            f"(padding factor {self.padding:.3g})"
        )


def _ends(lattice: GridCovariance) -> Iterator[tuple[int, ...]]:
    """The corners whose covariances, between them, hold every lag."""
    others = ((0,) if lattice.is_aligned else (0, n - 1) for n in lattice.grid.shape[1:])
    return itertools.product((0,), *others)


def stationary_error(operator: LinearOperator, lattice: GridCovariance) -> float:
    """The error over all pairs. Unlike a check, it needs no table of the points."""
    shape, worst = lattice.grid.shape, 0.0
    for corner in _ends(lattice):
        unit = np.zeros(shape)
        unit[corner] = 1 / lattice.model.variance
        column = operator.covariance(unit.reshape(1, -1)).reshape(shape)
        column -= lattice.correlation([np.arange(n) - at for n, at in zip(shape, corner)])
        worst = max(worst, float(np.abs(column).max()))
    return worst

"""A field on a box around the mesh, interpolated to the dofs and scaled to the right variance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.machine import require_memory
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import interpolation_matrix
from dnaspde.core.operators.sample_parallel import SampleParallel
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fields.config import Config
from dnaspde.grid.embedding.background_grid import (
    BackgroundGrid,
    fitted_background_grid,
    uniform_background_grid,
)
from dnaspde.grid.embedding.smoothing import Smoothing, smoothing_of
from dnaspde.grid.fft import FFTSampler, work_bytes
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import corners, error_between_centres, interpolation_weights
from dnaspde.grid.multiscale import MultiscaleSplit
from dnaspde.grid.padding import format_shape

# How tol is shared out between the sources of error. The shares are empirical.
PERIOD_SHARE = 0.3
GRID_INTERPOLATION_SHARE = 0.65

# The limit on a sample's size grows with the mesh, from a base that any mesh is allowed.
POINTS_PER_DOF = 16
MAX_POINTS = 2**29  # of an FFT for the largest meshes; each rank must hold a whole one
BASE_POINTS_SHARE = 1 / 8  # of MAX_POINTS


class Embedding(ABC):
    """A background grid around a mesh, and a field on it that can be interpolated to any dofs.

    Construction is collective. It only chooses the grid, which is quick: the field on the grid is
    set up when it is first needed.

    Args:
        config: The problem.
        background: The grid to use. By default one is fitted to the meshes.
        parts: The problems whose dofs it is to hold. By default that is `config` alone.

    Attributes:
        max_size: The limit on `size` for a grid that is chosen here.
        interpolation_share: The share of the tolerance that interpolation may use up.
        has_subgrids: Whether the field at the points of a coarser grid has that grid's own law.
    """

    max_size: float
    interpolation_share: float
    has_subgrids: bool

    def __init__(
        self,
        config: Config,
        background: BackgroundGrid | None = None,
        parts: Sequence[Config] = (),
    ) -> None:
        self.config = config
        self._parts = parts or [config]
        self.background = background or self._fitted_grid(all_pairs=False)

    def _fitted_grid(self, all_pairs: bool) -> BackgroundGrid:
        tol = self.interpolation_share * self.config.tol
        return fitted_background_grid(self._parts, tol, self.size, self.max_size, all_pairs)

    def verified(self) -> Self:
        """Return this, or an embedding with a finer grid if distant pairs miss tol. Collective."""
        background = self.background
        tol = self.config.tol
        is_in_doubt = background.fits and background.error + self.period_error > tol
        if not is_in_doubt or self._far_error() <= tol:
            return self
        return type(self)(self.config, self._fitted_grid(all_pairs=True), self._parts)

    def _far_error(self) -> float:
        return self.background.error

    @property
    def period_error(self) -> float:
        """A bound on the periodisation error, over σ²: the part of tol that it is allowed."""
        return self._period_tol(self.background)

    @property
    def negative_share(self) -> float:
        """How much of the model's spectrum is negative, as it is for no valid covariance."""
        return 0.0

    @cached_property
    def smoothing(self) -> Smoothing:
        """What interpolation does to the finest cells. The first use is collective."""
        return smoothing_of(self.background, self.config)

    @abstractmethod
    def size(self, background: BackgroundGrid) -> float:
        """Count the points that one sample on this grid would take, with any padding."""

    @abstractmethod
    def describe(self) -> str:
        """Say how a sample is drawn, for the field's `description`."""

    @abstractmethod
    def onto(self, dofs: Dofs[Values], refinement_levels: Array | None = None) -> LinearOperator:
        """Build the operator that draws the field at these dofs. Collective.

        Args:
            dofs: The dofs of a mesh that lies within the background grid.
            refinement_levels: Interpolate from only the points of the coarser grid with these
                levels, shape (d,). They need `has_subgrids`.
        """

    def _period_tol(self, background: BackgroundGrid) -> float:
        if background.interpolates:
            return PERIOD_SHARE * self.config.tol
        return self.config.tol


class GridEmbedding(Embedding):
    """Method "embed": the field on the background grid is drawn by FFT.

    The FFT is not distributed. Each rank draws whole grids, for its share of a batch of samples.
    """

    interpolation_share = GRID_INTERPOLATION_SHARE
    has_subgrids = True

    def __init__(
        self,
        config: Config,
        background: BackgroundGrid | None = None,
        parts: Sequence[Config] = (),
    ) -> None:
        self.config = config  # `size` needs it already
        self._splits: dict[Grid, MultiscaleSplit] = {}  # by coarse grid
        self.max_size = np.clip(
            POINTS_PER_DOF * config.dofs.size_global, BASE_POINTS_SHARE * MAX_POINTS, MAX_POINTS
        )
        if background is None and not parts:
            uniform = uniform_background_grid(config)
            if uniform is not None and self.size(uniform) <= self.max_size:
                background = uniform
        super().__init__(config, background, parts)

    @property
    def negative_share(self) -> float:
        # A model that is split by scales is a sum of Gaussians, and so is valid.
        sampler = self._grid_sampler
        return sampler.negative_share if isinstance(sampler, FFTSampler) else 0.0

    def size(self, background: BackgroundGrid) -> float:
        return math.prod(self._split_for(background).periods(background.grid))

    def describe(self) -> str:
        grid = self.background.grid
        relation = (
            "interpolated from" if self.background.interpolates else "the nodes are points of"
        )
        transform = self._split_for(self.background).describe(grid)
        return f"{relation} a {format_shape(grid.shape)} grid, by {transform}"

    def onto(self, dofs: Dofs[Values], refinement_levels: Array | None = None) -> LinearOperator:
        background = self.background
        if refinement_levels is None:
            refinement_levels = background.refinement_levels
        strides = 2 ** (background.refinement_levels - refinement_levels)

        # The weights are scaled by the sampler's own covariance, so the variance is exactly σ².
        corner_lags = (corners(background.grid.dimension) * strides).astype(int)
        by_corner = self._first_column[tuple(corner_lags.T)]
        axes = background.grid.axes
        points = dofs.owned_points @ background.transform.T
        if background.interpolates:
            indices, weights = interpolation_weights(axes, points, by_corner, strides)
        else:
            indices, weights = interpolation_weights(axes, points, None, strides)
            weights /= math.sqrt(by_corner[0])

        sampler = self._grid_sampler
        if dofs.comm.size > 1:  # each rank receives only the grid values that it needs
            needed, positions = np.unique(indices, return_inverse=True)
            sampler = SampleParallel(sampler, needed, dofs.comm)
            indices = positions.reshape(indices.shape)
        interpolation = interpolation_matrix(indices, sampler.size, weights)
        return Composed(interpolation, sampler, self.config.model.variance)

    def _far_error(self) -> float:
        grid = self.background.grid
        return error_between_centres(self.config.model, grid.steps, grid.shape, self._covariance_at)

    def _covariance_at(self, lags: list[Array]) -> Array:
        split = self._split_for(self.background)
        if split.is_circulant:  # only its whole spectrum tells what such an embedding drops
            return self._first_column[np.ix_(*lags)]
        return split.covariance_at(self.background.grid, lags)

    def _split_for(self, background: BackgroundGrid) -> MultiscaleSplit:
        coarse_grid = background.coarse_grid
        if coarse_grid not in self._splits:
            tol = self._period_tol(background)
            self._splits[coarse_grid] = MultiscaleSplit(
                coarse_grid, self.config.model, background.anisotropy_transform, tol
            )
        return self._splits[coarse_grid]

    @cached_property
    def _grid_sampler(self) -> LinearOperator:
        """The field on the whole background grid. The first use is collective."""
        grid = self.background.grid
        split = self._split_for(self.background)
        with collective_errors(self.config.dofs.comm):
            require_memory(
                work_bytes(grid.shape, split.periods(grid)),
                f'The grid of {format_shape(grid.shape)} points that "embed" draws on',
                'Every rank holds all of it. Use method="vecchia", or "embed-fe" on a mesh, which '
                "share the work; or give each rank more memory.",
            )
            return split.sampler(grid)

    @cached_property
    def _first_column(self) -> Array:
        """The covariance of the first grid point with all, over σ², in the grid's shape."""
        unit_vector = np.zeros((1, self._grid_sampler.size))
        unit_vector[0, 0] = 1 / self.config.model.variance
        return self._grid_sampler.covariance(unit_vector).reshape(self.background.grid.shape)

"""A field on a box around the mesh, interpolated to the dofs and scaled to the right variance."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import interpolation_matrix
from dnaspde.core.operators.sample_parallel import SampleParallel
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.embedding.background_grid import (
    BackgroundGrid,
    fitted_background_grid,
    uniform_background_grid,
)
from dnaspde.fem.embedding.smoothing import Smoothing, smoothing_of
from dnaspde.fem.linalg.solvers import require_room
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.structured import CellPattern, StructuredDofs, padded_axis
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.grid.covariance import grid_covariance
from dnaspde.grid.fft import FFTSampler
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import (
    corners,
    error_between_centres,
    interpolation_weights,
    longest_step,
)
from dnaspde.grid.multiscale import MultiscaleSplit
from dnaspde.grid.padding import format_shape, shortest_periods

# How tol is shared out between the sources of error. The shares are empirical.
PERIOD_SHARE = 0.3
GRID_INTERPOLATION_SHARE = 0.65
BOX_INTERPOLATION_SHARE = 0.45  # less, as the elements' own error is up to half as much again

# The limit on a sample's size grows with the mesh, from a base that any mesh is allowed.
POINTS_PER_DOF = 16
MAX_POINTS = 2**29  # of an FFT for the largest meshes; each rank must hold a whole one
BASE_POINTS_SHARE = 1 / 8  # of MAX_POINTS
BASE_BOX_DOFS = 2**20  # of the finite-element box

MARGIN_GROWTH = 1.2  # from one cell to the next in the finite-element box's margin; empirical


class Embedding(ABC):
    """A background grid around a mesh, and a field on it that can be interpolated to any dofs.

    Construction is collective. It only chooses the grid, which is quick: the field on the grid is
    set up when it is first needed.

    Args:
        config: The problem.
        background: The grid to use. By default one is fitted to the meshes.
        parts: The dofs of each mesh to fit it to. By default they are those of `config`.

    Attributes:
        max_size: The limit on `size` for a grid that is chosen here.
        interpolation_share: The share of the tolerance that interpolation may use up.
    """

    max_size: float
    interpolation_share: float

    def __init__(
        self,
        config: FieldConfig,
        background: BackgroundGrid | None = None,
        parts: list[MeshDofs] | None = None,
    ) -> None:
        self.config = config
        self._parts = parts or [config.dofs]
        self.background = background or self._fitted_grid(all_pairs=False)

    def _fitted_grid(self, all_pairs: bool) -> BackgroundGrid:
        tol = self.interpolation_share * self.config.tol
        arguments = (self._parts, tol, self.size, self.max_size, all_pairs)
        return fitted_background_grid(self.config, *arguments)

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
        return smoothing_of(self.background, self.config.dofs, self.config.model)

    @abstractmethod
    def size(self, background: BackgroundGrid) -> float:
        """Count the points that one sample on this grid would take, with any padding."""

    @abstractmethod
    def describe(self) -> str:
        """Say how a sample is drawn, for the field's `description`."""

    @abstractmethod
    def onto(self, dofs: MeshDofs, refinement_levels: Array | None = None) -> LinearOperator:
        """Build the operator that draws the field at these dofs. Collective.

        Args:
            dofs: The dofs of a mesh that lies within the background grid.
            refinement_levels: Interpolate from only the points of the coarser grid with these
                levels, shape (d,). Only `GridEmbedding` does so; `BoxEmbedding` ignores them.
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

    def __init__(
        self,
        config: FieldConfig,
        background: BackgroundGrid | None = None,
        parts: list[MeshDofs] | None = None,
    ) -> None:
        self.config = config  # `size` needs it already
        self._splits: dict[Grid, MultiscaleSplit] = {}  # by coarse grid
        self.max_size = np.clip(
            POINTS_PER_DOF * config.dofs.size_global, BASE_POINTS_SHARE * MAX_POINTS, MAX_POINTS
        )
        if background is None and parts is None:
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

    def onto(self, dofs: MeshDofs, refinement_levels: Array | None = None) -> LinearOperator:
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
        steps = self.background.grid.steps
        return error_between_centres(self.config.model, steps, self._first_column)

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
        with collective_errors(self.config.dofs.comm):
            return self._split_for(self.background).sampler(self.background.grid)

    @cached_property
    def _first_column(self) -> Array:
        """The covariance of the first grid point with all, over σ², in the grid's shape."""
        unit_vector = np.zeros((1, self._grid_sampler.size))
        unit_vector[0, 0] = 1 / self.config.model.variance
        return self._grid_sampler.covariance(unit_vector).reshape(self.background.grid.shape)


class BoxEmbedding(Embedding):
    """Method "embed-fe": the field is drawn by finite-element DNA on a distributed box mesh.

    The box is the background grid, with a margin of growing cells if the period needs one.
    """

    interpolation_share = BOX_INTERPOLATION_SHARE

    def __init__(
        self,
        config: FieldConfig,
        background: BackgroundGrid | None = None,
        parts: list[MeshDofs] | None = None,
    ) -> None:
        self.max_size = max(BASE_BOX_DOFS, POINTS_PER_DOF * config.dofs.size_global)
        tol = self.interpolation_share * config.tol
        self._longest_step = longest_step(config.matern, len(config.anisotropy_transform), tol)
        super().__init__(config, background, parts)

    def size(self, background: BackgroundGrid) -> float:
        if background.grid.size > self.max_size:  # too large even without a margin
            return background.grid.size
        return math.prod(len(axis) for axis in self._box_axes(background))

    def describe(self) -> str:
        shape = format_shape([len(axis) for axis in self._box_axes(self.background)])
        return f"interpolated from a box of {shape} nodes, with {self.spde.description}"

    def onto(self, dofs: MeshDofs, refinement_levels: Array | None = None) -> LinearOperator:
        box_dofs = self.spde.dofs
        assert isinstance(box_dofs, StructuredDofs)
        grid = self.background.grid
        corner_distances = np.linalg.norm(corners(grid.dimension) * grid.steps, axis=1)
        by_corner = self.config.model.correlation(corner_distances)
        points = dofs.owned_points @ self.background.transform.T
        indices, weights = interpolation_weights(box_dofs.axes, points, by_corner)
        return Composed(box_dofs.restriction(indices, weights), self.spde)

    @cached_property
    def spde(self) -> SpdeSampler:
        """The field on the box, with elements of degree 1. The first use is collective."""
        comm = self.config.dofs.comm
        axes = self._box_axes(self.background)
        dimension = len(axes)
        require_room(comm, math.prod(len(axis) for axis in axes), dimension)
        pattern = CellPattern.uncut(dimension)
        box_dofs = StructuredDofs(comm, axes, pattern, degree=1, start=[0] * dimension)
        return SpdeSampler(box_dofs, self.config, "dna", self.background.anisotropy_transform)

    def _box_axes(self, background: BackgroundGrid) -> list[Array]:
        """The coordinates of the box's vertices along each axis, with the margins."""
        coarse_grid = background.coarse_grid
        covariance = grid_covariance(
            coarse_grid, self.config.model, background.anisotropy_transform
        )
        periods = coarse_grid.steps * shortest_periods(covariance, PERIOD_SHARE * self.config.tol)
        # DNA's period is twice the box's side, and the two ends share what the grid lacks of that.
        margins = np.maximum(periods / 2 - coarse_grid.extent, 0) / 2
        max_step = max(self._longest_step, background.grid.steps.max())
        return [
            padded_axis(axis, margin, MARGIN_GROWTH, max_step)
            for axis, margin in zip(background.grid.axes, margins)
        ]

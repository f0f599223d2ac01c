"""A field on a box around the mesh, interpolated to the nodes and scaled to the right variance."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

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
from dnaspde.fem.linalg.solvers import require_room
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.structured import CellPattern, StructuredDofs, padded_axis
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.grid.covariance import grid_covariance
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import (
    corners,
    interpolation_weights,
    longest_step,
)
from dnaspde.grid.multiscale import MultiscaleSplit
from dnaspde.grid.padding import shortest_periods

PERIOD_SHARE = 0.3  # of tol, where interpolation takes the rest
MAX_POINTS = 2**29  # that a sample's transform may have; one rank must hold it


class Embedding(ABC):
    """Choosing the cover is quick. The field on it is set up when it is first needed."""

    most: float  # points for a sample
    interpolation_share: float  # of tol

    def __init__(
        self,
        config: FieldConfig,
        background: BackgroundGrid | None = None,
        parts: list[MeshDofs] | None = None,
    ) -> None:
        """Without a `cover`, one is fitted to the meshes of `parts`, or else to the setting's."""
        self.config, tol = config, self.interpolation_share * config.tol
        parts = parts or [config.dofs]
        self.background = background or fitted_background_grid(
            config, parts, tol, self.size, self.most
        )

    @property
    def period_error(self) -> float:
        """A bound."""
        return self.config.tol * (PERIOD_SHARE if self.background.interpolates else 1)

    @abstractmethod
    def size(self, background: BackgroundGrid) -> float: ...

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def onto(self, dofs: MeshDofs, refinement_levels: Array | None = None) -> LinearOperator:
        """The field at these nodes, interpolated from the coarser grid with these halvings."""

    def _strides(self, refinement_levels: Array | None) -> Array:
        return 2 ** (
            self.background.refinement_levels
            - (
                self.background.refinement_levels
                if refinement_levels is None
                else refinement_levels
            )
        )


class GridEmbedding(Embedding):
    """By transforms. Each rank draws whole grids, for its share of a batch."""

    interpolation_share = 0.65

    def __init__(
        self,
        config: FieldConfig,
        background: BackgroundGrid | None = None,
        parts: list[MeshDofs] | None = None,
    ) -> None:
        self.config = config
        self._scales: dict[Grid, MultiscaleSplit] = {}
        self.most = np.clip(16 * config.dofs.size_global, MAX_POINTS / 8, MAX_POINTS)
        if background is None and parts is None:
            background = uniform_background_grid(config)
            background = background if background and self.size(background) <= self.most else None
        super().__init__(config, background, parts)

    def size(self, background: BackgroundGrid) -> float:
        return math.prod(self._scales_for(background).periods(background.grid))

    def describe(self) -> str:
        shape = " x ".join(map(str, self.background.grid.shape))
        how = "interpolated from" if self.background.interpolates else "the nodes are points of"
        transform = self._scales_for(self.background).describe(self.background.grid)
        return f"{how} a {shape} grid, by {transform}"

    def _scales_for(self, background: BackgroundGrid) -> MultiscaleSplit:
        if background.coarse_grid not in self._scales:
            tol = self.config.tol * (PERIOD_SHARE if background.interpolates else 1)
            scales = MultiscaleSplit(
                background.coarse_grid, self.config.model, background.anisotropy_transform, tol
            )
            self._scales[background.coarse_grid] = scales
        return self._scales[background.coarse_grid]

    @cached_property
    def on_grid(self) -> LinearOperator:
        with collective_errors(self.config.dofs.comm):
            return self._scales_for(self.background).field(self.background.grid)

    @cached_property
    def _column(self) -> Array:
        """The first point's covariance with all, over σ²."""
        unit = np.zeros((1, self.on_grid.size))
        unit[0, 0] = 1 / self.config.model.variance
        return self.on_grid.covariance(unit).reshape(self.background.grid.shape)

    def onto(self, dofs: MeshDofs, refinement_levels: Array | None = None) -> LinearOperator:
        grid, strides = self.background.grid, self._strides(refinement_levels)
        points = dofs.owned_points @ self.background.transform.T
        by_corner = self._column[tuple((corners(grid.dimension) * strides).astype(int).T)]
        indices, weights = interpolation_weights(
            grid.axes, points, by_corner if self.background.interpolates else None, strides
        )
        if not self.background.interpolates:
            weights /= math.sqrt(by_corner[0])
        inner, variance = self.on_grid, self.config.model.variance
        if dofs.comm.size > 1:
            needed, places = np.unique(indices, return_inverse=True)
            inner, indices = SampleParallel(inner, needed, dofs.comm), places.reshape(indices.shape)
        return Composed(interpolation_matrix(indices, inner.size, weights), inner, variance)


class BoxEmbedding(Embedding):
    """By finite-element DNA on a distributed box, whose cells grow in any margin that it needs."""

    interpolation_share = 0.45  # the elements' own error is up to half as much again

    def __init__(
        self,
        config: FieldConfig,
        background: BackgroundGrid | None = None,
        parts: list[MeshDofs] | None = None,
    ) -> None:
        self.config, self.most = config, max(2**20, 16 * config.dofs.size_global)
        tol = self.interpolation_share * config.tol
        self._largest = longest_step(config.matern, len(config.anisotropy_transform), tol)
        super().__init__(config, background, parts)

    def size(self, background: BackgroundGrid) -> float:
        if background.grid.size > self.most:
            return background.grid.size
        return math.prod(map(len, self._axes(background)))

    def describe(self) -> str:
        shape = " x ".join(str(len(axis)) for axis in self._axes(self.background))
        return f"interpolated from a box of {shape} nodes, with {self.spde.description}"

    def _axes(self, background: BackgroundGrid) -> list[Array]:
        lattice = grid_covariance(
            background.coarse_grid, self.config.model, background.anisotropy_transform
        )
        periods = background.coarse_grid.steps * shortest_periods(
            lattice, PERIOD_SHARE * self.config.tol
        )
        margins = np.maximum(periods / 2 - background.coarse_grid.extent, 0) / 2
        largest = max(self._largest, background.grid.steps.max())
        return [
            padded_axis(axis, more, 1.2, largest)
            for axis, more in zip(background.grid.axes, margins)
        ]

    @cached_property
    def spde(self) -> SpdeSampler:
        axes, config = self._axes(self.background), self.config
        require_room(config.dofs.comm, math.prod(map(len, axes)), len(axes))
        dofs = StructuredDofs(
            config.dofs.comm, axes, CellPattern.uncut(len(axes)), 1, [0] * len(axes)
        )
        return SpdeSampler(dofs, config, "dna", self.background.anisotropy_transform)

    def onto(self, dofs: MeshDofs, refinement_levels: Array | None = None) -> LinearOperator:
        lattice, steps = self.spde.dofs, self.background.grid.steps
        assert isinstance(lattice, StructuredDofs)
        across = np.linalg.norm(corners(len(steps)) * steps, axis=1)
        points = dofs.owned_points @ self.background.transform.T
        found = interpolation_weights(lattice.axes, points, self.config.model.correlation(across))
        return Composed(lattice.restriction(*found), self.spde)

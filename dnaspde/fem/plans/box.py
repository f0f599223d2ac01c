"""Method "embed-fe": finite-element DNA on a box around the mesh, interpolated to the dofs."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.linalg.solvers import require_room
from dnaspde.fem.mesh.structured import CellPattern, StructuredDofs, padded_axis
from dnaspde.fem.plans.variance_check import correlation_probes
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.fields.config import Config
from dnaspde.grid.covariance import grid_covariance
from dnaspde.grid.embedding.background_grid import BackgroundGrid
from dnaspde.grid.embedding.samplers import PERIOD_SHARE, POINTS_PER_DOF, Embedding
from dnaspde.grid.interpolation import corners, interpolation_weights, longest_step
from dnaspde.grid.padding import format_shape, shortest_periods
from dnaspde.points.embed_plan import EmbedPlan

# These are empirical choices.
BOX_INTERPOLATION_SHARE = 0.45  # of tol; the elements' own error is up to half as much again
BASE_BOX_DOFS = 2**20  # that any mesh is allowed
MARGIN_GROWTH = 1.2  # from one cell to the next in the box's margin


class BoxEmbedding(Embedding):
    """Method "embed-fe": the field is drawn by finite-element DNA on a distributed box mesh.

    The box is the background grid, with a margin of growing cells if the period needs one.
    """

    config: MeshConfig
    interpolation_share = BOX_INTERPOLATION_SHARE
    has_subgrids = False  # a finite-element field changes its law with the cell size

    def __init__(
        self,
        config: MeshConfig,
        background: BackgroundGrid | None = None,
        parts: Sequence[Config] = (),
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

    def onto(self, dofs: Dofs[Values], refinement_levels: Array | None = None) -> LinearOperator:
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


class BoxPlan(EmbedPlan):
    """As "embed", but the elements have an error of their own, which is probed."""

    config: MeshConfig
    embedding: BoxEmbedding
    method = "embed-fe"
    options = ("solver", "petsc_options")
    embedding_class = BoxEmbedding

    def __init__(self, config: MeshConfig, embedding: BoxEmbedding | None = None) -> None:
        super().__init__(config, embedding)
        self.sampler = self.embedding.spde
        self.solver = self.sampler.solver

    @property
    def unknowns(self) -> int:
        return self.sampler.system.size_global

    def complaint(self, operator: LinearOperator, is_normalised: bool) -> str | None:
        if of_grid := super().complaint(operator, is_normalised):
            return of_grid
        probes = correlation_probes(self.config, self.sampler)
        with suppress(RuntimeError):  # a solver that fails says so at the first sample
            return self._probed_complaint(operator, probes, lambda: self.probe_scores(operator))
        return None

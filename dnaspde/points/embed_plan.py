"""Method "embed": a field on a grid around the dofs, interpolated to them."""

from __future__ import annotations

from typing import Self

import numpy as np

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import MAX_AXES, Array
from dnaspde.core.dofs import format_point
from dnaspde.core.operators.base import LinearOperator
from dnaspde.fields.config import Config
from dnaspde.fields.plan import Coupling, Diagnosis, Plan
from dnaspde.grid.embedding.background_grid import BackgroundGrid
from dnaspde.grid.embedding.samplers import Embedding, GridEmbedding

# In grid steps. Interpolation is not blamed for a pair that is further apart. An empirical choice.
INTERPOLATION_RANGE = 16


class EmbedPlan(Plan):
    """It makes its `embedding`, unless one is given."""

    method = "embed"
    embedding_class: type[Embedding] = GridEmbedding

    def __init__(self, config: Config, embedding: Embedding | None = None) -> None:
        super().__init__(config)
        self.embedding = embedding or self.embedding_class(config).verified()
        self.operator = self.embedding.onto(config.dofs)
        self.description = self.embedding.describe()
        self.is_interpolated = self.embedding.background.interpolates

    @classmethod
    def refusal(cls, config: Config) -> str | None:
        if refusal := super().refusal(config):
            return refusal
        dimension = config.dofs.dimension
        if dimension > MAX_AXES:
            return f'"{cls.method}" works in up to {MAX_AXES} dimensions. Use method="vecchia".'
        if not np.ptp(config.dofs.extremes_along(np.eye(dimension)), axis=0).any():
            return f'"{cls.method}" needs more than one place. Use method="vecchia".'
        return None

    @property
    def unknowns(self) -> int:
        return self.embedding.background.grid.size

    @classmethod
    def couple(cls, fine: Self, coarse: Self) -> Coupling:
        """Embed both in one grid. That is exact if the grid contains each one's own."""
        if fine.embedding.background.shares_coarse_grid(coarse.embedding.background):
            return cls._couple_nested_grids(fine, coarse)
        background = _common_shifted_grid(fine, coarse)
        common = cls.embedding_class(fine.config, background, [fine.config, coarse.config])
        if background is None:
            common = common.verified()
        return Coupling(cls(fine.config, common), cls(coarse.config, common), bool(background))

    @classmethod
    def _couple_nested_grids(cls, fine: Self, coarse: Self) -> Coupling:
        """Both grids refine one coarse grid, so take the finer of the two along each axis."""
        common = fine.embedding
        fine_levels = common.background.refinement_levels
        coarse_levels = coarse.embedding.background.refinement_levels
        if (coarse_levels > fine_levels).any():
            finer = common.background.halved(np.maximum(fine_levels, coarse_levels))
            common = cls.embedding_class(fine.config, finer)
        if not common.has_subgrids:
            is_exact = np.array_equal(fine_levels, coarse_levels)
            return Coupling(cls(fine.config, common), cls(coarse.config, common), is_exact)
        # Each reads only those points of the common grid that its own grid has.
        on_fine = fine.with_operator(common.onto(fine.config.dofs, fine_levels))
        on_coarse = coarse.with_operator(common.onto(coarse.config.dofs, coarse_levels))
        return Coupling(on_fine, on_coarse, is_exact=True)

    def probe_scores(self, operator: LinearOperator) -> list[Array]:
        mid_cell = self.embedding.background.mid_cell_scores(self.config.dofs)
        return [*self.config.geometric_scores(), mid_cell, mid_cell]  # the likeliest kind, twice

    def diagnose(self, checked: Check) -> Diagnosis:
        background = self.embedding.background
        first, second = np.array(checked.where)
        steps_apart = np.abs(background.transform @ (first - second)) / background.grid.steps
        advice = 'The grid is at its size limit: use method="vecchia", or a longer length.'
        if background.error > checked.max_error / 2 and steps_apart.max() < INTERPOLATION_RANGE:
            return Diagnosis("cell size", advice)
        return Diagnosis("period", advice)

    def complaint(self, operator: LinearOperator, is_normalised: bool) -> str | None:
        config = self.config
        embedding = self.embedding
        error = embedding.background.error + embedding.period_error
        if embedding.negative_share > embedding.period_error:
            dimension = len(config.anisotropy_transform)
            return (
                f"{config.model} is not positive definite in {dimension}D, so no field has it as "
                f"its covariance. Expect an error of about {embedding.negative_share:.2g}."
            )
        if not embedding.background.fits and error > config.tol:
            return (
                f"tol={config.tol:g} would need a grid above the size limit. Expect an error of up "
                f'to {error:.2g}; check() measures it. Use method="vecchia", a longer length or a '
                "larger nu."
            )
        smoothing = embedding.smoothing
        if smoothing.is_severe:
            place = format_point(smoothing.place)
            return (
                f"The grid is too coarse for the finest cells: near {place}, neighbours' "
                f"differences have {smoothing.share:.2g} of the model's variance. "
                'Use method="vecchia".'
            )
        return None


def _common_shifted_grid(fine: EmbedPlan, coarse: EmbedPlan) -> BackgroundGrid | None:
    """A grid that holds the dofs of two grids that are nested but for a shift, if there is one.

    The grids of cell centres are such a pair. The field is stationary, so the shift does not
    change its distribution.
    """
    backgrounds = [plan.embedding.background for plan in (fine, coarse)]
    origin = np.min([each.coarse_grid.origin for each in backgrounds], axis=0).tolist()
    fine_grid, coarse_grid = (each.moved(origin) for each in backgrounds)
    if fine_grid.interpolates or not fine_grid.shares_coarse_grid(coarse_grid):
        return None
    levels = np.maximum(fine_grid.refinement_levels, coarse_grid.refinement_levels)
    # The coarse cells' centres may lie midway between the fine ones, which takes one more level.
    for extra_levels in (0, 1):
        candidate = fine_grid.halved(levels + extra_levels)
        if candidate.holds(fine.config.dofs) and candidate.holds(coarse.config.dofs):
            return candidate
    return None

"""Method "dna" on a mesh: the average of solves under Dirichlet and Neumann conditions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.core.operators.base import LinearOperator
from dnaspde.fem.mesh.scores import corner_scores
from dnaspde.fem.plans.solves import EMBED_ADVICE, SolvePlan
from dnaspde.fem.plans.variance_check import variance_outlier_scores
from dnaspde.fields.plan import Diagnosis
from dnaspde.grid.covariance import follows_axes, grid_covariance
from dnaspde.grid.grid import Grid

# These are empirical choices.
CORNER_PROBES = 16  # few, since "dna" on a domain with corners pays for them at every set-up
OUTLIER_PROBES = 4
MIN_CORNER_ERROR = 0.1  # over σ²; a smaller error at a corner is not worth a warning
PERIOD_GRID_POINTS = 9  # along each axis; the periodisation error is smooth, so few will do
MIN_INNER_SHARE = 1e-3  # of a box's side; keeps it positive when the extension is taken off


class _AveragedBox(NamedTuple):
    """A box over whose faces "dna" averages."""

    sides: Array  # with any extension
    anisotropy_transform: Array  # from offsets along the box's axes to correlation lengths


class AveragingPlan(SolvePlan):
    """On a box the boundary's effect cancels, and what is left is that of a period."""

    method = "dna"
    options = (*SolvePlan.options, "groups")

    def diagnose(self, checked: Check) -> Diagnosis:
        if self._period_error() > checked.max_error / 2:
            advice = "Opposite faces see each other: add an extension of one length."
            return Diagnosis("period", f"{advice} {EMBED_ADVICE}")
        return super().diagnose(checked)

    def _boundary_errs(self) -> bool:
        return super()._boundary_errs() and not self._mirror_symmetric_box()

    def _own_complaint(self, operator: LinearOperator, is_normalised: bool) -> str | None:
        error = self._period_error()
        if error > self.config.tol:
            return (
                f'"dna" is off by {error:.2g} of the variance, since at this length opposite faces '
                f"see each other. Add an extension. Or: {EMBED_ADVICE}"
            )
        cancels = self.config.extension or self._mirror_symmetric_box()
        of_corners = None if cancels else self._complaint_of_corners(operator)
        return of_corners or super()._own_complaint(operator, is_normalised)

    def _mirror_symmetric_box(self) -> _AveragedBox | None:
        """The box that it averages over, if its faces are mirror planes of the model."""
        box_faces = self.sampler.dofs.domain.box_faces if self.config.groups is None else None
        if box_faces is None:
            return None
        transform = self.sampler.anisotropy_transform @ box_faces.box.axes.T
        return _AveragedBox(box_faces.box.sides, transform) if follows_axes(transform) else None

    def _period_error(self) -> float:
        """The error, over σ², that a box has because opposite faces see each other.

        The averaged covariance is the model's, summed over the lattice of twice the box's sides.
        Where that does not hold, as for a varying length, the result is 0.
        """
        config = self.config
        box = self._mirror_symmetric_box()
        if box is None or not config.is_stationary:
            return 0.0
        inner_sides = np.maximum(box.sides - 2 * config.extension, MIN_INNER_SHARE * box.sides)
        grid = Grid([PERIOD_GRID_POINTS] * len(box.sides), inner_sides)
        covariance = grid_covariance(grid, config.model, box.anisotropy_transform)
        periods = np.rint(2 * box.sides / grid.steps).astype(int).tolist()
        return covariance.periodisation_error(periods)

    def _complaint_of_corners(self, operator: LinearOperator) -> str | None:
        """Probe the sharpest corners and any inlets, where the boundary does not cancel."""
        config = self.config
        probe = self.probe(operator)
        corners = probe.select(config.on_own_dofs(corner_scores(config.solve_space)), CORNER_PROBES)
        if not corners:
            return None
        outliers = probe.select(variance_outlier_scores(config, operator), OUTLIER_PROBES)
        probe.probe(corners + outliers)
        checked = probe.result()
        if checked.max_error <= max(config.tol, MIN_CORNER_ERROR):
            return None
        collar_advice = 'Use method="collar" with normalise=True.'
        advice = collar_advice if checked.variance_only else EMBED_ADVICE
        return (
            '"dna" cannot cancel the boundary\'s effect at corners or in inlets: it is off by '
            f"{checked.max_error:.2g} of the variance at {format_point(checked.where[0])}. "
            f"{advice}"
        )

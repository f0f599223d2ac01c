"""method="auto": the cheapest method that meets tol, by costs that the problem alone decides.

Nothing here may depend on timings, the machine or the number of ranks, since the choice decides
which sample a seed gives.
"""

from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import warn
from dnaspde.core.parallel.collectives import global_max
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.diagnostics.probes import corner_scores
from dnaspde.fem.diagnostics.report import check
from dnaspde.fem.embedding.samplers import MAX_POINTS, GridEmbedding
from dnaspde.fem.methods import (
    embedding_refusal,
    mesh_solve_refusal,
    plan_grid_embedding,
    plan_method,
)
from dnaspde.fem.plan import SamplerPlan
from dnaspde.fem.spde.sampler import MAX_NU, estimate_dna_cost
from dnaspde.grid.fft import POINT_COST
from dnaspde.models.matern import Matern

# An empirical allowance for the size of a grid's transform, before the grid is chosen.
GRID_POINTS_PER_DOF = 4
# How many times cheaper than the grid a solve must look to be worth setting up and checking.
# It is an empirical choice: both costs are rough.
REQUIRED_SPEEDUP = 2
# The share of the true error that the tests require `check` to find, if it cannot probe every dof.
PROBED_ERROR_SHARE = 0.8


class Choice(NamedTuple):
    """A method that is set up, and the reason for it that the user is given."""

    plan: SamplerPlan
    reason: str


def choose_method(config: FieldConfig) -> Choice:
    """Choose a method by the rules in docs/choosing.md, and set it up. Collective."""
    if config.groups is not None or config.extension or config.growth != 1:
        return Choice(plan_method(config, "dna"), "groups or an extension were given")
    if not config.is_stationary:
        return _required_mesh_solve(config, "the length varies")
    solvable = _is_solvable(config)
    if solvable and config.domain.plane is None:
        return _required_mesh_solve(config, "the mesh is curved")

    grid_allowed = embedding_refusal(config, "embed") is None
    grid_may_fit = GRID_POINTS_PER_DOF * config.dofs.size_global < MAX_POINTS
    embedding = None
    grid_cost = np.inf
    grid_error = 0.0  # stays 0 unless the size limit makes the grid too coarse
    if grid_allowed and (grid_may_fit or not solvable):
        embedding = GridEmbedding(config)
        grid_cost = POINT_COST * embedding.size(embedding.background)
        if not embedding.background.fits:
            grid_error = embedding.background.error + embedding.period_error

    if solvable and _mesh_solve_could_win(config, grid_cost, grid_error):
        choice = _try_mesh_solve(config, grid_error)
        if choice is not None:
            return choice

    if embedding is None:
        why = "no rank could hold a grid" if grid_allowed else "a solver was asked for"
        reason = f"{why}, and a solve on the mesh would miss tol"
        return Choice(plan_method(config, "embed-fe"), reason)
    if grid_error > config.tol:
        reason = "it comes closest to tol"
    else:
        reason = f"it is the cheapest within tol={config.tol:g}"
    return Choice(plan_grid_embedding(config, "embed", embedding), reason)


def _is_solvable(config: FieldConfig) -> bool:
    """Whether a solve on the mesh takes this model and these options."""
    model = config.model
    return isinstance(model, Matern) and model.nu <= MAX_NU and mesh_solve_refusal(config) is None


def _required_mesh_solve(config: FieldConfig, why: str) -> Choice:
    if _averaging_cancels(config):
        return Choice(plan_method(config, "dna"), f"{why}, which needs a solve on the mesh")
    reason = f"{why}, and averaging would not cancel at its corners"
    return Choice(plan_method(config, "robin"), reason)


def _mesh_solve_could_win(config: FieldConfig, grid_cost: float, grid_error: float) -> bool:
    """Whether the grid misses tol or "dna" is far cheaper, and every cell is below a length."""
    if grid_error <= config.tol:
        far_cheaper = REQUIRED_SPEEDUP * estimate_dna_cost(config) < grid_cost
        if not (far_cheaper and _averaging_cancels(config)):
            return False
    return bool(global_max(config.domain.comm, config.cell_sizes) < 1)


def _try_mesh_solve(config: FieldConfig, grid_error: float) -> Choice | None:
    """A solve on the mesh, if it meets tol or beats the grid. It has no bound, so it is checked."""
    plan = plan_method(config, "dna" if _averaging_cancels(config) else "robin")
    checked = check(config, plan, plan.operator)
    error = checked.max_error
    allowed_error = config.tol if checked.exhaustive else PROBED_ERROR_SHARE * config.tol
    if error <= allowed_error:
        return Choice(plan, f"it is the cheapest, and its checked error is {error:.2g}")
    if error < grid_error:
        warn(
            f"No method within the size limit is sure to meet tol={config.tol:g}. Expect an error "
            f"of {error:.2g}."
        )
        return Choice(plan, "it comes closest to tol")
    return None


def _averaging_cancels(config: FieldConfig) -> bool:
    """Whether the domain is a box or has no corners, so that "dna" suits it."""
    if config.domain.box_faces:
        return True
    sharpest = global_max(config.domain.comm, corner_scores(config.solve_space))
    return bool(sharpest == -np.inf)

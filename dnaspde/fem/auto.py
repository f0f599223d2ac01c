"""method="auto": the cheapest method that meets tol, by costs that the problem alone decides."""

import numpy as np

from dnaspde.core.arguments import warn
from dnaspde.core.parallel.collectives import global_max
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.diagnostics.probes import corner_scores
from dnaspde.fem.diagnostics.report import check
from dnaspde.fem.embedding.samplers import MAX_POINTS, GridEmbedding
from dnaspde.fem.methods import plan_embedding, plan_method, unsupported_reason
from dnaspde.fem.plan import SamplerPlan
from dnaspde.fem.spde.sampler import MAX_NU, rough_cost
from dnaspde.grid.fft import POINT_COST
from dnaspde.models.matern import Matern


def choose_method(config: FieldConfig) -> tuple[SamplerPlan, str]:
    """The recipe, and the reason for it."""
    model, domain, tol = config.model, config.domain, config.tol
    if config.groups is not None or config.extension or config.growth != 1:
        return plan_method(config, "dna"), "groups or an extension were given"
    solvable = (
        isinstance(model, Matern) and model.nu <= MAX_NU and not unsupported_reason(config, "dna")
    )
    if not config.is_stationary or (solvable and domain.plane is None):
        why = "the mesh is curved" if config.is_stationary else "the length varies"
        if _cancels(config):
            return plan_method(config, "dna"), f"{why}, which needs a solve on the mesh"
        return plan_method(config, "robin"), f"{why}, and averaging would not cancel at its corners"

    embedding, error, cost = None, 0.0, np.inf
    if not unsupported_reason(config, "embed") and (
        4 * config.dofs.size_global < MAX_POINTS or not solvable
    ):
        embedding = GridEmbedding(config)
        cost = POINT_COST * embedding.size(embedding.background)
        error = (
            0 if embedding.background.fits else embedding.background.error + embedding.period_error
        )
    # A solve on the mesh has no error bound, so it is tried and checked where it could win.
    if (
        solvable
        and (error > tol or (2 * rough_cost(config) < cost and _cancels(config)))
        and global_max(domain.comm, config.cell_sizes) < 1
    ):
        plan = plan_method(config, "dna" if _cancels(config) else "robin")
        found = check(config, plan, plan.operator)
        if found.max_error <= (1 if found.exhaustive else 0.8) * tol:
            return plan, f"it is the cheapest, and its checked error is {found.max_error:.2g}"
        if found.max_error < error:
            warn(
                f"No method within the size limit is sure to meet tol={tol:g}. Expect an error "
                f"of {found.max_error:.2g}."
            )
            return plan, "it comes closest to tol"
    if embedding is None:
        why = (
            "no rank could hold a grid"
            if not unsupported_reason(config, "embed")
            else "a solver was asked for"
        )
        return plan_method(config, "embed-fe"), f"{why}, and a solve on the mesh would miss tol"
    why = "it comes closest to tol" if error > tol else f"it is the cheapest within tol={tol:g}"
    return plan_embedding("embed", embedding), why


def _cancels(config: FieldConfig) -> bool:
    """Whether the domain is a box or has no corners, so that averaging suits it."""
    if config.domain.box_faces:
        return True
    return global_max(config.domain.comm, corner_scores(config.solve_space)) == -np.inf

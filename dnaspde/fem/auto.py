"""method="auto": the cheapest method that meets tol, by costs that the problem alone decides."""

import numpy as np

from dnaspde.core.arguments import warn
from dnaspde.core.parallel.collectives import highest
from dnaspde.fem.config import Setting
from dnaspde.fem.diagnostics.probes import corner_scores
from dnaspde.fem.diagnostics.report import check
from dnaspde.fem.embedding.samplers import MOST_POINTS, GridEmbedding
from dnaspde.fem.methods import Recipe, build, embedded, obstacle
from dnaspde.fem.spde.sampler import MOST_NU, rough_cost
from dnaspde.grid.fft import POINT_COST
from dnaspde.models.matern import Matern


def choose(setting: Setting) -> tuple[Recipe, str]:
    """The recipe, and the reason for it."""
    model, domain, tol = setting.model, setting.domain, setting.tol
    if setting.groups is not None or setting.extension or setting.growth != 1:
        return build(setting, "dna"), "groups or an extension were given"
    solvable = isinstance(model, Matern) and model.nu <= MOST_NU and not obstacle(setting, "dna")
    if not setting.is_stationary or (solvable and domain.plane is None):
        why = "the mesh is curved" if setting.is_stationary else "the length varies"
        if _cancels(setting):
            return build(setting, "dna"), f"{why}, which needs a solve on the mesh"
        return build(setting, "robin"), f"{why}, and averaging would not cancel at its corners"

    embedding, error, cost = None, 0.0, np.inf
    if not obstacle(setting, "embed") and (4 * setting.nodes.count < MOST_POINTS or not solvable):
        embedding = GridEmbedding(setting)
        cost = POINT_COST * embedding.size(embedding.cover)
        error = 0 if embedding.cover.fits else embedding.cover.error + embedding.period_error
    # A solve on the mesh has no error bound, so it is tried and checked where it could win.
    if (
        solvable
        and (error > tol or (2 * rough_cost(setting) < cost and _cancels(setting)))
        and highest(domain.comm, setting.cell_sizes) < 1
    ):
        recipe = build(setting, "dna" if _cancels(setting) else "robin")
        found = check(setting, recipe, recipe.map)
        if found.max_error <= (1 if found.exhaustive else 0.8) * tol:
            return recipe, f"it is the cheapest, and its checked error is {found.max_error:.2g}"
        if found.max_error < error:
            warn(
                f"No method within the size limit is sure to meet tol={tol:g}. Expect an error "
                f"of {found.max_error:.2g}."
            )
            return recipe, "it comes closest to tol"
    if embedding is None:
        why = (
            "no rank could hold a grid"
            if not obstacle(setting, "embed")
            else "a solver was asked for"
        )
        return build(setting, "embed-fe"), f"{why}, and a solve on the mesh would miss tol"
    why = "it comes closest to tol" if error > tol else f"it is the cheapest within tol={tol:g}"
    return embedded("embed", embedding), why


def _cancels(setting: Setting) -> bool:
    """Whether the domain is a box or has no corners, so that averaging suits it."""
    if setting.domain.box_faces:
        return True
    return highest(setting.domain.comm, corner_scores(setting.carrier)) == -np.inf

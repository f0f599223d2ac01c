"""Where to probe."""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.variance import variance_of
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.plan import SamplerPlan

# By chance, the mean square of this many samples exceeds 3σ² at one dof in 20,000.
PILOT_SAMPLES = 16
OUTLIER_VARIANCE = 3  # in σ²


def probe_scores(config: MeshConfig, plan: SamplerPlan, operator: LinearOperator) -> list[Array]:
    """Score the field's dofs, with one array for each kind of place where errors gather.

    Each array gets an equal share of the probes, so the likeliest kind is listed twice.
    """
    if plan.vecchia:
        return plan.vecchia.probe_scores
    scores = config.geometric_scores()
    if plan.embedding:
        mid_cell = plan.embedding.background.mid_cell_scores(config.dofs)
        return [*scores, mid_cell, mid_cell]
    outliers = variance_outlier_scores(config, operator)
    return [outliers, outliers, *scores]


def quick_scores(config: MeshConfig, plan: SamplerPlan) -> list[Array]:
    """Like `probe_scores`, without drawing any samples."""
    scores = config.geometric_scores()
    if plan.embedding:
        scores.append(plan.embedding.background.mid_cell_scores(config.dofs))
    return scores


def variance_outlier_scores(config: MeshConfig, operator: LinearOperator) -> Array:
    """Score the dofs at which a few samples are far too large, as they are in a narrow inlet."""
    estimate, _ = variance_of(operator, config.dofs.comm, PILOT_SAMPLES, tol=np.inf)
    relative = estimate / config.model.variance
    # Rounded, so that the solver's last digits do not decide between dofs.
    return np.where(relative > OUTLIER_VARIANCE, np.round(relative, 2), -np.inf)

"""A quick look at the variance of a solve on the mesh, so that a field that misses `tol` warns."""

from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel.collectives import global_top, owned_range
from dnaspde.core.variance import variance_of
from dnaspde.fem.collar.cells import Collar
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.spde.sampler import SpdeSampler

# These are empirical, and keep the look to a small share of the set-up or a tenth of a second.
MAX_EXACT_WORK = 8000  # unknowns times solves, up to which every variance is computed
PROBING_BUDGET = 5e8  # nanoseconds, as in LinearOperator.cost
MIN_PROBES = 3
MAX_PROBES = 40
MAX_EXHAUSTIVE_DOFS = 200  # up to which all pairs are compared
CONVEXITY_SAMPLES = 500
MAX_CONVEX_DEPTH = 0.005  # of the diameter, by which a facet may lie inside the convex hull

# By chance, the mean square of this many samples exceeds 3σ² at one dof in 20,000.
PILOT_SAMPLES = 16
OUTLIER_VARIANCE = 3  # in σ²


class WorstVariance(NamedTuple):
    """The variance over the model's that is furthest from 1, among those that were looked at."""

    ratio: float
    place: Array


def affordable_probes(sampler: SpdeSampler) -> int | None:
    """Return how many variances to compute at a field's set-up, or None for all."""
    if sampler.solves * sampler.system.size_global <= MAX_EXACT_WORK:
        return None
    return int(np.clip(PROBING_BUDGET / sampler.cost, MIN_PROBES, MAX_PROBES))


def correlation_probes(config: MeshConfig, sampler: SpdeSampler) -> int:
    """Return how many columns to compare with the model at a field's set-up."""
    count = config.dofs.size_global
    return affordable_probes(sampler) or (count if count <= MAX_EXHAUSTIVE_DOFS else MAX_PROBES)


def worst_variance(
    config: MeshConfig, operator: LinearOperator, probes: int | None
) -> WorstVariance:
    """Compute this many variances where errors are likely, or all of them for None. Collective."""
    dofs = config.dofs
    if probes is None:
        variances = variance_of(operator, dofs.comm, samples=0).values
    else:
        variances = _probed_variances(config, operator, probes)
    ratios = variances / config.model.variance
    rows = np.column_stack([ratios, dofs.owned_points])
    worst = global_top(dofs.comm, np.abs(ratios - 1), rows)[0]
    return WorstVariance(float(worst[0]), worst[1:])


def variance_outlier_scores(config: MeshConfig, operator: LinearOperator) -> Array:
    """Score the dofs at which a few samples are far too large, as they are in a narrow inlet."""
    estimate = variance_of(operator, config.dofs.comm, PILOT_SAMPLES, tol=np.inf).values
    relative = estimate / config.model.variance
    # Rounded, so that the solver's last digits do not decide between dofs.
    return np.where(relative > OUTLIER_VARIANCE, np.round(relative, 2), -np.inf)


def is_convex(domain: Domain, collar: Collar) -> bool:
    """Tell whether a flat domain is convex, from a sample of its boundary facets."""
    assert domain.plane is not None
    corners = collar.facets.dof_points[:, : domain.dimension] @ domain.plane.T
    if domain.dimension == 1:
        return len(corners) == 2
    planes = scipy.spatial.ConvexHull(corners.reshape(-1, domain.dimension)).equations
    centres = corners[:: 1 + len(corners) // CONVEXITY_SAMPLES].mean(axis=1)
    depths = -(centres @ planes[:, :-1].T + planes[:, -1]).max(axis=1)
    return bool(depths.max() < MAX_CONVEX_DEPTH * domain.diameter)


def _probed_variances(config: MeshConfig, operator: LinearOperator, count: int) -> Array:
    """Exact at the dofs that score highest, and the model's at the others."""
    comm = config.dofs.comm
    all_scores = config.geometric_scores()
    if count > PILOT_SAMPLES:
        all_scores.insert(0, variance_outlier_scores(config, operator))

    owned = owned_range(comm, operator.size)
    indices = np.arange(owned.start, owned.stop)
    share = -(-count // len(all_scores))
    best = [global_top(comm, s[s > -np.inf], indices[s > -np.inf], share) for s in all_scores]
    probes = np.array(list(dict.fromkeys(np.concatenate(best).tolist()))[:count])

    variances = np.full(operator.size, config.model.variance)
    for batch in in_batches(range(len(probes)), operator.batch):
        is_probe = probes[batch, np.newaxis] == indices
        found = comm.allreduce(operator.quadratic_form(is_probe.astype(float)))
        rows, columns = np.nonzero(is_probe)
        variances[columns] = found[rows]
    return variances

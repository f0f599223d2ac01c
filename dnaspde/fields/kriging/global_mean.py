"""The kriging mean from all observations at once, for models whose near values do not screen.

`between_nodes` ties each observation to its neighbours alone. Under a spherical model it also
depends on values a whole range away. Leaving those out hardly changes the covariance, but it moves
the mean by a tenth of σ and more. The same holds for a slender model that lies across the mesh's
rows. So the mean is taken from the model's own kriging system,

    m + F β + C_uy (C_yy + E)⁻¹ (y - M - X β),

where β is the trend's generalised least-squares estimate (Chilès and Delfiner 2012).
"""

from __future__ import annotations

import numpy as np
import scipy

from dnaspde.core.arguments import Array, warn
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel.collectives import global_max
from dnaspde.fields.kriging.conditioning import PLAUSIBLE_INNOVATION, REDUNDANT_VARIANCE
from dnaspde.fields.kriging.observations import Data, Equations
from dnaspde.fields.kriging.placement import Placement
from dnaspde.fields.kriging.sites import Sites, StraightCovariance, sites_at, sites_of_dofs
from dnaspde.fields.kriging.trends import Trend
from dnaspde.fields.prior import Prior

BLOCK_ENTRIES = 2**16  # of a covariance matrix that are computed together, within the cache
# The two means may differ by twice tol σ, as the sampler errs too, and in any case by this many σ.
MIN_ALLOWED_GAP = 0.02
MAX_BESIDE_SPARSE = 10_000  # observations, whose one dense matrix then takes 800 MB

NOT_DEFINITE = (
    "The model is not positive definite at the observations, so the kriging mean may be off. Give "
    "them some noise, or check the model."
)


def best_mean(
    prior: Prior,
    local_mean: Array,
    equations: Equations,
    placement: Placement,
    trend: Trend | None,
) -> Array:
    """Return the mean that the `equations` gave, or the global one if need be. Collective."""
    # A smooth term's system is ill-conditioned, so it is taken only where the other is seen to err.
    unscreened = [term for term in prior.terms if not term.model.screens]
    is_needed = not placement.on_node.all() and not all(term.is_smooth for term in unscreened)
    magnifies_errors = bool(unscreened) and all(term.is_smooth for term in prior.terms)
    if any(term.plan.goes_around for term in prior.terms):
        if is_needed:
            warn(
                "One term of the model is solved on the mesh, and another needs all observations "
                "at once, so the kriging mean may be off by a few tenths of that term's sigma. Use "
                'Matérn terms alone, or method="vecchia" if no length varies.'
            )
        return local_mean
    if not (is_needed or magnifies_errors or equations.is_in_doubt):
        return local_mean
    mean, surprise = _global_mean(prior, equations, placement, trend)
    if is_needed and surprise == np.inf:
        warn(NOT_DEFINITE)
    if surprise == np.inf or (surprise > PLAUSIBLE_INNOVATION and not is_needed):
        return local_mean
    gap = global_max(prior.dofs.comm, np.abs(mean - local_mean) / prior.sigma)
    if not is_needed and gap <= max(2 * prior.terms[0].config.tol, MIN_ALLOWED_GAP):
        return local_mean
    if placement.on_node.all():  # where the result is promised to be the sampler's own kriging
        warn(
            f"These values of so smooth a model magnify the sampler's error: the kriging mean is "
            f"off by {gap:.2g} standard deviations. Lower tol, or give them some noise."
        )
        return local_mean
    return mean


def best_sparse_mean(
    prior: Prior,
    local_mean: Array,
    equations: Equations,
    placement: Placement,
    trend: Trend | None,
) -> Array:
    """Return the mean that sparse conditioning gave, or the global one if need be. Collective."""
    if all(term.model.screens or term.is_smooth for term in prior.terms):
        return local_mean
    if len(equations.noise) > MAX_BESIDE_SPARSE:
        warn(
            f"Under this model, near observations do not screen far ones. With over "
            f"{MAX_BESIDE_SPARSE} of them the kriging mean may be off by a few hundredths of "
            "sigma, and by 0.2 sigma in places. A Matérn model has no such error."
        )
        return local_mean
    mean, surprise = _global_mean(prior, equations, placement, trend)
    if surprise == np.inf:
        warn(NOT_DEFINITE)
        return local_mean
    return mean


def _global_mean(
    prior: Prior,
    equations: Equations,
    placement: Placement,
    trend: Trend | None,
) -> tuple[Array, float]:
    """That, and the largest of `Kriging.surprises`; infinite if the model gives no covariance."""
    data = equations.data
    prior_mean = np.full(prior.operator.size, prior.centre)
    observed = sites_at(prior, data.points, placement.weights, placement.on_node)
    misfit = equations.misfit(prior.dofs.comm, prior_mean)
    factor = _factorise(prior, observed, data)
    if any(prior.dofs.comm.allgather(factor is None)):
        return prior_mean, np.inf

    mean = prior_mean.copy()
    innovations = scipy.linalg.solve_triangular(factor, misfit, lower=True)
    if trend is not None:
        design = scipy.linalg.solve_triangular(factor, trend.at_data, lower=True)
        coefficients = np.linalg.lstsq(design, innovations, rcond=None)[0]
        innovations -= design @ coefficients
        mean += trend.at_values @ coefficients
    weights = scipy.linalg.solve_triangular(factor, innovations, lower=True, trans="T")

    by_component = weights[:, np.newaxis] * prior.component_covariance[data.components]
    by_dof = mean.reshape(-1, prior.dofs.components)
    between = StraightCovariance(prior)
    for block in in_batches(range(len(by_dof)), _block_rows(observed)):
        dofs = sites_of_dofs(prior, np.array(block))
        by_dof[block] += between(dofs, observed) @ by_component
    return mean, prior.dofs.comm.bcast(float(np.abs(innovations).max()))


def _factorise(prior: Prior, observed: Sites, data: Data) -> Array | None:
    """The lower Cholesky factor of C_yy + E, or None if there is none."""
    count = len(data.values)
    covariance = np.empty((count, count))
    between = StraightCovariance(prior)
    for block in in_batches(range(count), _block_rows(observed)):
        coupling = prior.component_covariance[np.ix_(data.components[block], data.components)]
        covariance[block] = coupling * between(observed.take(np.array(block)), observed)
    variances = covariance.diagonal()
    scales = np.where(variances > 0, variances, 1.0)  # a component may have no variance
    covariance[np.diag_indices(count)] += data.noise**2 + REDUNDANT_VARIANCE * scales
    try:
        # The transpose is the same matrix, in the order that LAPACK can overwrite.
        return scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True)
    except np.linalg.LinAlgError:
        return None


def _block_rows(columns: Sites) -> int:
    return max(1, BLOCK_ENTRIES // len(columns.points))

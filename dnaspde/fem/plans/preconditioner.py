"""Preconditioners for the covariance of a solve on the mesh."""

from contextlib import suppress

import numpy as np

from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.operators.precision import SINGULAR, Product, quickest
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.vecchia.approximation import approximate_inverse

SEED = 2**64 + 3  # of the trial's sample; far from seeds that users pick


def solve_preconditioner(config: MeshConfig, operator: LinearOperator) -> Product:
    """Return a quick product with about the inverse of the operator's covariance. Collective.

    A Vecchia precision keeps the iterations flat under refinement, but knows nothing of a length
    that jumps, or of the way around a barrier. A Robin solve's follows those, but differs at the
    boundary, so that the iterations grow. Where the lengths vary, a trial decides.

    Raises:
        ValueError: The covariance is singular.
    """
    dofs = config.dofs
    if dofs.size_global > config.solve_space.size_global:
        raise ValueError(
            f'{SINGULAR}: the space has more values than the solve. Use method="vecchia".'
        )
    if not dofs.is_continuous:
        return _vecchia(config)
    candidates = []
    with suppress(ValueError):  # the two shores of a slit may share their points
        candidates.append(_vecchia(config))
    if candidates and config.is_stationary:
        return candidates[0]
    if robin := SpdeSampler(dofs, config, "robin", config.anisotropy_transform).precision():
        candidates.append(robin.apply)
    if len(candidates) < 2:
        return candidates[0] if candidates else _vecchia(config)
    return quickest(dofs.comm, operator.covariance, candidates, operator.draw(SEED, range(1))[0])


def _vecchia(config: MeshConfig) -> Product:
    """For varying lengths it takes their mean, and makes up for the rest at each dof.

    At short distances a Matérn precision goes as ℓ^2ν, whatever the cell size.
    """
    dofs = config.dofs
    model = (config.mean_transform, config.model.semivariogram)
    stationary = approximate_inverse(dofs.comm, dofs.exact_points(), *model)
    if config.is_stationary:
        return stationary
    log_lengths = config.log_lengths()
    mean_log_length = dofs.comm.allreduce(float(log_lengths.sum())) / dofs.size_global
    factors = np.exp(config.matern.nu * (log_lengths - mean_log_length))
    return lambda rows: factors * stationary(factors * rows)

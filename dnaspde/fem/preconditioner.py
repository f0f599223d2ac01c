"""Preconditioners for the covariance of a solve on the mesh."""

import dataclasses
from contextlib import suppress

import numpy as np

from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.operators.precision import SINGULAR, Product, quickest
from dnaspde.core.terms import Term
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.methods import plan_method
from dnaspde.vecchia.preconditioner import vecchia_preconditioner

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
    plain = dataclasses.replace(config, extension=0.0, groups=None, growth=1.0)
    if robin := plan_method(plain, "robin").source.precision():
        candidates.append(robin.apply)
    if len(candidates) < 2:
        return candidates[0] if candidates else _vecchia(config)
    return quickest(dofs.comm, operator.covariance, candidates, operator.draw(SEED, range(1))[0])


def _vecchia(config: MeshConfig) -> Product:
    """For varying lengths it takes their mean, and makes up for the rest at each dof.

    At short distances a Matérn precision goes as ℓ^2ν, whatever the cell size.
    """
    dofs = config.dofs
    comm = dofs.comm
    points = dofs.exact_points()
    if config.is_stationary:
        return vecchia_preconditioner(
            comm, points, [Term(config.model, config.anisotropy_transform)]
        )
    inverse_squares = np.trace(config.dof_metrics(), axis1=1, axis2=2) / dofs.dimension
    log_lengths = -np.log(inverse_squares) / 2
    mean_log_length = comm.allreduce(float(log_lengths.sum())) / dofs.size_global
    transform = config.anisotropy_transform / np.exp(mean_log_length)
    stationary = vecchia_preconditioner(comm, points, [Term(config.model, transform)])
    factors = np.exp(config.matern.nu * (log_lengths - mean_log_length))
    return lambda rows: factors * stationary(factors * rows)

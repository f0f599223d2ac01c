"""The pointwise variance of a field: the diagonal of H Hᵀ."""

import math

import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.operators.base import LinearOperator, Variance, in_batches, sum_in_place
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, owned_range

AFFORDABLE = 3e10  # nanoseconds, as in LinearOperator.cost: about half a minute
MIN_SAMPLES = 1000  # allowed whatever they cost; an estimate's standard error is then 4.5%
SEED = 2**64 + 1  # fixed, so that a normalised field repeats; far from seeds that users pick


def variance_of(
    operator: LinearOperator, comm: Comm, samples: int | None = None, tol: float = 0
) -> Variance:
    """Compute or estimate the diagonal of H Hᵀ. Collective.

    Args:
        operator: H.
        comm: The ranks that share it.
        samples: The number of samples to estimate it from. 0 insists on the exact values, and
            None takes them if they are known or affordable.
        tol: The relative standard error above which an estimate warns.
    """
    if samples is None or samples == 0:
        known = operator.diagonal()
        if known is not None:
            return Variance(known, 0.0)

    size_global = comm.allreduce(operator.size)
    close = None
    if samples is None and size_global > MIN_SAMPLES:
        close = operator.approximate_diagonal()
        if close and close.meets_tol:
            return close

    affordable_samples = max(MIN_SAMPLES, int(AFFORDABLE / operator.cost))
    if samples == 0 or (samples is None and size_global <= affordable_samples):
        return Variance(_exact_variance(operator, comm, size_global), 0.0)

    too_costly = f"The exact variance would cost as much as {size_global} samples."
    if samples is None:
        if close is not None:
            if close.relative_error > tol:
                warn(
                    f"{too_costly} The model's is given. Probes found the field's to be within "
                    f"{close.relative_error:.1%} of it."
                )
            return close
        samples = affordable_samples
    relative_error = math.sqrt(2 / samples)  # the square of a standard normal has variance 2
    if relative_error > tol:
        warn(
            f"{too_costly} It was estimated from {samples}, with a standard error of "
            f"{relative_error:.1%}."
        )
    return Variance(_mean_square(operator, samples), relative_error)


def _exact_variance(operator: LinearOperator, comm: Comm, size_global: int) -> Array:
    """Compute |Hᵀ eᵢ|² for every unit vector eᵢ, and return those of the owned values."""
    owned = np.array(owned_range(comm, operator.size), int)
    partial_sums = []
    for indices in in_batches(range(size_global), operator.batch):
        unit_vectors = (np.array(indices)[:, np.newaxis] == owned).astype(float)
        partial_sums.append(operator.quadratic_form(unit_vectors))
    return messages.allreduce(comm, np.concatenate(partial_sums))[owned]


def _mean_square(operator: LinearOperator, samples: int) -> Array:
    """Average the squares of samples of H z, whose mean is known to be 0."""
    batches = (
        operator.draw(SEED, indices) for indices in in_batches(range(samples), operator.batch)
    )
    sums_of_squares = (np.einsum("ij,ij->j", rows, rows) for rows in batches)
    return sum_in_place(sums_of_squares) / samples

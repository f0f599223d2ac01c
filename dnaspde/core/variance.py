"""The diagonal of H Hᵀ."""

import math

import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.operators.base import LinearOperator, in_batches, sum_in_place
from dnaspde.core.parallel.collectives import Comm, owned_range

AFFORDABLE = 3e10  # in the unit of LinearOperator.cost: about half a minute
MIN_SAMPLES = 1000
SEED = 2**64 + 1  # fixed, so that a normalised field repeats; far from seeds that users pick


def variance_of(
    operator: LinearOperator, comm: Comm, samples: int | None = None, tol: float = 0
) -> tuple[Array, float]:
    """The owned variances, and their relative standard error. One above `tol` warns."""
    if not samples and (known := operator.diagonal()) is not None:
        return known, 0.0
    count = comm.allreduce(operator.size)
    affordable = max(MIN_SAMPLES, int(AFFORDABLE / operator.cost))
    if samples == 0 or (samples is None and count <= affordable):
        mine = np.array(owned_range(comm, operator.size), int)
        parts = [
            operator.quadratic_form((np.array(indices)[:, np.newaxis] == mine).astype(float))
            for indices in in_batches(range(count), operator.batch)
        ]
        return comm.allreduce(np.concatenate(parts))[mine], 0.0
    samples = samples or affordable
    if (error := math.sqrt(2 / samples)) > tol:
        warn(
            f"The exact variance would cost as much as {count} samples. It was estimated from "
            f"{samples}, with a standard error of {error:.1%}."
        )
    draws = (operator.draw(SEED, part) for part in in_batches(range(samples), operator.batch))
    return sum_in_place(np.einsum("ij,ij->j", rows, rows) for rows in draws) / samples, error

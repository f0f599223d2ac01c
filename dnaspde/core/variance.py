"""The diagonal of H Hᵀ."""

import math

import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.operators.base import LinearMap, in_batches, total
from dnaspde.core.parallel.collectives import Comm, owned_range

AFFORDABLE = 3e10  # in the unit of LinearMap.cost: about half a minute
FEWEST_SAMPLES = 1000
SEED = 2**64 + 1  # fixed, so that a normalised field repeats; far from seeds that users pick


def variance_of(
    linear_map: LinearMap, comm: Comm, samples: int | None = None, tol: float = 0
) -> tuple[Array, float]:
    """The owned variances, and their relative standard error. One above `tol` warns."""
    if not samples and (known := linear_map.diagonal()) is not None:
        return known, 0.0
    count = comm.allreduce(linear_map.size)
    affordable = max(FEWEST_SAMPLES, int(AFFORDABLE / linear_map.cost))
    if samples == 0 or (samples is None and count <= affordable):
        mine = np.array(owned_range(comm, linear_map.size), int)
        parts = [
            linear_map.energy((np.array(indices)[:, np.newaxis] == mine).astype(float))
            for indices in in_batches(range(count), linear_map.batch)
        ]
        return comm.allreduce(np.concatenate(parts))[mine], 0.0
    samples = samples or affordable
    if (error := math.sqrt(2 / samples)) > tol:
        warn(
            f"The exact variance would cost as much as {count} samples. It was estimated from "
            f"{samples}, with a standard error of {error:.1%}."
        )
    draws = (linear_map.draw(SEED, part) for part in in_batches(range(samples), linear_map.batch))
    return total(np.einsum("ij,ij->j", rows, rows) for rows in draws) / samples, error

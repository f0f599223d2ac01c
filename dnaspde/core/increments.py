"""How much neighbouring values differ, beside the model's semivariogram.

A field that is too smooth on its finest cells can still have a small covariance error, since at
that distance the covariance hardly differs from the variance. Var(u_i - u_j) shows it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel.collectives import Comm, global_max, global_top, owned_range

COINCIDENT = 1e-13  # of the largest coordinate: points nearer than this differ by rounding alone
TIE_SHARE = 1e-6  # of a distance, by which the direction decides between equally near points


@dataclass(frozen=True)
class Pair:
    """Two dofs, by their global indices, and their distance in lengths."""

    first: int
    second: int
    distance: float


def nearest_pairs(
    comm: Comm, points: Array, transform: Array, centres: Sequence[int], metrics: Array | None
) -> list[Pair]:
    """Pair each centre with one of its nearest neighbours. Collective.

    The centres take turns at the nearest, the second nearest and so on, up to the dimension, so
    that on a regular mesh the pairs lie along every axis.

    Args:
        comm: The ranks that share the dofs.
        points: The coordinates of the owned dofs, shape (n, coordinates).
        transform: From an offset to lengths, shape (dimension, coordinates).
        centres: Global indices of dofs, the same on all ranks.
        metrics: For a model that is not stationary, WᵀW at each of `points`, where |W δ| is the
            offset δ in lengths. They then give the pairs' distances.
    """
    owned = owned_range(comm, len(points))
    rounding = COINCIDENT * float(global_max(comm, np.abs(points)).max())
    direction = TIE_BREAK_DIRECTION[: len(transform)]
    pairs = []
    for turn, centre in enumerate(centres):
        is_mine = centre in owned
        here = [centre - owned.start] if is_mine else []
        offsets = points - comm.allreduce(points[here].sum(axis=0))
        apart = np.flatnonzero(np.einsum("ij,ij->i", offsets, offsets) > rounding**2)
        scaled = offsets[apart] @ transform.T
        distances = np.sqrt(np.einsum("ij,ij->i", scaled, scaled))
        scores = -distances + TIE_SHARE * (scaled @ direction)
        if metrics is not None:
            between = (comm.allreduce(metrics[here].sum(axis=0)) + metrics[apart]) / 2
            distances = np.sqrt(np.einsum("ni,nij,nj->n", offsets[apart], between, offsets[apart]))
        rows = np.column_stack([owned.start + apart, distances])
        nearest = global_top(comm, scores, rows, 1 + turn % len(transform))
        if len(nearest):
            pairs.append(Pair(centre, int(nearest[-1, 0]), float(nearest[-1, 1])))
    return pairs


def increment_variances(operator: LinearOperator, comm: Comm, pairs: Sequence[Pair]) -> Array:
    """Compute Var(u_i - u_j) for each pair, as |Hᵀ (e_i - e_j)|². Collective."""
    owned = owned_range(comm, operator.size)
    variances = np.zeros(len(pairs))
    for part in in_batches(range(len(pairs)), operator.batch):
        differences = np.zeros((len(part), operator.size))
        for row, pair in zip(differences, pairs[part.start : part.stop]):
            for index, sign in ((pair.first, 1), (pair.second, -1)):
                if index in owned:
                    row[index - owned.start] = sign
        variances[part] = operator.quadratic_form(differences)
    return comm.allreduce(variances)

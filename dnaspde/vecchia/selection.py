"""Greedy conditional selection (Huan, Guinness, Katzfuss, Owhadi and Schäfer 2023).

A site i first takes its nearest earlier site. Then it takes, again and again, the candidate j with
the largest cov(i, j | chosen)² / var(j | chosen), which is the variance that j explains. A partial
Cholesky factor keeps those covariances up to date, and gives the kriging weights at the end.

core/kernels/greedy.c does the work. The same steps in NumPy stand in where it cannot be compiled.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import Kernel, aligned_empty
from dnaspde.core.parallel.threads import WorkArray
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.vecchia.ordering import Sites
from dnaspde.vecchia.table import SemivariogramTable, greedy_kernel

# A conditional variance below this share of the variance given the nearest site is too near the
# table's own error to be divided by.
VARIANCE_FLOOR = 1e-9
# Each site's score is raised by up to this share, so that rounding does not choose between equals.
PREFERENCE = 1e-3
CANDIDATE_PADDING = 32  # the kernel pads a list of candidates by up to this many
NUMPY_ENTRIES = 2**21  # of the factors that the stand-in works on at once


@dataclass(frozen=True)
class Selected:
    """An entry, or a row, for each target.

    Attributes:
        sizes: How many of its row of `neighbours` and of `weights` are in use.
        variances: What the neighbours leave unexplained.
        shortfalls: The largest covariance with a candidate that they leave unexplained.
        is_degenerate: Whether the variance has reached VARIANCE_FLOOR.
    """

    sizes: Array
    neighbours: Array
    weights: Array
    variances: Array
    shortfalls: Array
    is_degenerate: Array

    @classmethod
    def empty(cls, count: int, most: int) -> "Selected":
        return cls(
            sizes=np.ones(count, np.int32),
            neighbours=np.zeros((count, most), np.int32),
            weights=np.zeros((count, most)),
            variances=np.zeros(count),
            shortfalls=np.zeros(count),
            is_degenerate=np.zeros(count, bool),
        )


class GreedySelection:
    """Chooses neighbours among `sites`, whose coordinates are in lengths. Threads may share it."""

    def __init__(self, sites: Sites, table: SemivariogramTable) -> None:
        self._sites = np.ascontiguousarray(sites.points)
        self._table = table
        self._preferences = 1 + PREFERENCE * uniform_hash(sites.indices)
        self._seen_by = WorkArray(partial(np.full, fill_value=-1, dtype=np.int32))

    def select(self, targets: Array, candidates: Array, most: int, least_gain: float) -> Selected:
        """Up to `most` neighbours for each target, which must not have been one before.

        Args:
            targets: Their places among the sites.
            candidates: A row of int32 indices for each target, with the nearest site first.
                An index may repeat, and -1 stands for none.
            most: At least 1.
            least_gain: A target stops once no candidate explains this share of what it has left.
        """
        found = Selected.empty(len(targets), most)
        if kernel := greedy_kernel():
            self._select_in_c(kernel, targets, candidates, least_gain, found)
            return found
        step = max(1, NUMPY_ENTRIES // (most * candidates.shape[1]))
        for first in range(0, len(targets), step):
            part = slice(first, first + step)
            views = Selected(*(array[part] for array in vars(found).values()))
            self._select_in_numpy(targets[part], candidates[part], least_gain, views)
        return found

    def _select_in_c(
        self, kernel: Kernel, targets: Array, candidates: Array, least_gain: float, found: Selected
    ) -> None:
        dimension = self._sites.shape[1]
        most = found.weights.shape[1]
        padded = candidates.shape[1] + CANDIDATE_PADDING
        kernel.call(
            "select_neighbours",
            *(dimension, self._sites, self._preferences),
            *(self._table.coefficients, self._table.first_piece),
            *(least_gain, VARIANCE_FLOOR),
            *(len(targets), targets.astype(np.int32), candidates.shape[1], candidates, most),
            *(found.sizes, found.neighbours, found.weights),
            *(found.variances, found.shortfalls, found.is_degenerate),
            self._seen_by.of_shape((len(self._sites),)),
            aligned_empty((most + dimension + 7) * padded + 2 * most),
            np.empty(padded + most, np.int32),
        )

    def _select_in_numpy(
        self, targets: Array, candidates: Array, least_gain: float, found: Selected
    ) -> None:
        """All targets step together. One that has stopped goes on with steps that do nothing."""
        count, most = found.weights.shape
        rows = np.arange(count)
        nearest = candidates[:, :1]
        candidates = np.where(candidates < 0, nearest, candidates)
        points = self._sites[candidates]

        def semivariograms(sites: Array) -> Array:
            return self._table(((points - self._sites[sites, np.newaxis]) ** 2).sum(axis=2))

        to_nearest = semivariograms(nearest[:, 0])

        def given_nearest(to_site: Array, site_to_nearest: Array) -> Array:
            """A site's covariances with the candidates, given the nearest."""
            return (to_nearest - to_site) + site_to_nearest[:, np.newaxis] * (1 - to_nearest)

        to_target = semivariograms(targets)
        own = to_target[:, 0]
        covariance = given_nearest(to_target, own)
        variance = to_nearest * (2 - to_nearest)
        floor = np.where(candidates == nearest, np.inf, VARIANCE_FLOOR * variance)
        left = own * (2 - own)
        least_left = VARIANCE_FLOOR * left

        factor = np.zeros((count, most - 1, candidates.shape[1]))
        explained = np.zeros((count, most - 1))
        pivots = np.zeros((count, most - 1), int)
        is_going = np.ones(count, bool)
        for rank in range(most - 1):
            gains = covariance**2 / np.where(variance > floor, variance, np.inf)
            pivot = (self._preferences[candidates] * gains).argmax(axis=1)
            gain = gains[rows, pivot]
            is_going &= (left > least_left) & (gain > 0) & (gain >= least_gain * left)
            if not is_going.any():
                break
            scale = 1 / np.sqrt(np.where(is_going, variance[rows, pivot], np.inf))
            share = covariance[rows, pivot] * scale
            chosen = candidates[rows, pivot]
            column = given_nearest(semivariograms(chosen), to_nearest[rows, pivot])
            column -= (factor[rows, :rank, pivot][:, np.newaxis] @ factor[:, :rank])[:, 0]
            column[rows, pivot] = variance[rows, pivot]
            column *= scale[:, np.newaxis]
            variance -= column**2
            covariance -= share[:, np.newaxis] * column
            floor[candidates == chosen[:, np.newaxis]] = np.inf
            left -= share**2
            factor[:, rank] = column
            explained[:, rank] = share
            pivots[:, rank] = pivot
            found.sizes[is_going] += 1

        weights = found.weights[:, 1:]
        for k in reversed(range(found.sizes.max() - 1)):
            row = np.take_along_axis(factor[:, k], pivots, axis=1)
            diagonal = np.where(k + 1 < found.sizes, row[:, k], np.inf)
            weights[:, k] = (explained[:, k] - (row * weights).sum(axis=1)) / diagonal
        correlations = 1 - np.take_along_axis(to_nearest, pivots, axis=1)
        found.weights[:, 0] = 1 - own - (weights * correlations).sum(axis=1)
        found.neighbours[:] = np.hstack([nearest, np.take_along_axis(candidates, pivots, axis=1)])
        found.shortfalls[:] = np.abs(covariance).max(axis=1)
        found.is_degenerate[:] = left <= least_left
        found.variances[:] = np.maximum(np.maximum(left, least_left), 0)

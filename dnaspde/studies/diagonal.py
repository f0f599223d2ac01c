"""The covariance error among the dofs on a domain's diagonal: exact, and by Monte Carlo."""

import math
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel.collectives import block_range
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.fem.field import MeshField
from dnaspde.fields.terms import correlation_of_sum


class MonteCarloEstimate(NamedTuple):
    """An estimate of the covariance error from samples. All three numbers are over σ².

    Attributes:
        error: The largest difference between the sample covariance and the model's.
        std: The jackknife standard error of `error`, from leaving out each batch in turn.
        noise: The standard error of one entry of the sample covariance. `error` is a maximum over
            many, so it does not fall below about three times this, however good the method is.
    """

    error: float
    std: float
    noise: float


class DiagonalCovariance:
    """Compares a field's covariance with its model's along the diagonal of the bounding box.

    It looks at all pairs of the dofs that are nearest to `count` evenly spaced points there, as the
    study of Kutri and Scheichl does on the unit square. Making it and calling its methods are
    collective, and the ensembles share the work.
    """

    def __init__(self, field: MeshField, count: int, job: Ensembles) -> None:
        self._field = field
        self._count = count
        self._job = job

        # The points whose nearest dof this rank owns, and the local indices of those dofs.
        self._owned_positions: list[int] = []
        self._owned_dofs: list[int] = []
        box = field.dofs.domain.bounds
        for position, point in enumerate(np.linspace(box.low, box.high, count)):
            dof = field.dofs.nearest(point)
            if dof is not None:
                self._owned_positions.append(position)
                self._owned_dofs.append(dof)

        points = self._restrict(field.dofs.owned_points.T).T
        offsets = points[:, np.newaxis] - points
        self._model_correlation = correlation_of_sum(field.terms, offsets)  # (count, count)

    def exact_error(self) -> float:
        """Return the largest error over σ², from the columns of H Hᵀ at the diagonal's dofs."""
        operator = self._field.operator
        covariance = np.zeros_like(self._model_correlation)
        ensemble_positions = block_range(self._count, self._job.number, self._job.count)
        for positions in in_batches(ensemble_positions, operator.batch):
            unit_vectors = np.zeros((len(positions), operator.size))
            for position, dof in zip(self._owned_positions, self._owned_dofs):
                if position in positions:
                    unit_vectors[position - positions.start, dof] = 1.0
            covariance[positions] = self._restrict(operator.covariance(unit_vectors))
        return self._max_error(self._sum_over_ensembles(covariance) / self._field.model.variance)

    def monte_carlo_error(self, samples: int, batches: int, seed: int) -> MonteCarloEstimate:
        """Estimate `exact_error` as the paper does, from `samples` samples in `batches` batches."""
        batch_indices = [block_range(samples, number, batches) for number in range(batches)]
        batch_sums = self._outer_product_sums(batch_indices, samples, seed)
        total = batch_sums.sum(axis=0)
        errors_without_batch = [
            self._max_error((total - batch_sum) / (samples - len(indices)))
            for batch_sum, indices in zip(batch_sums, batch_indices)
        ]
        largest_variance = float(total.max() / samples)
        return MonteCarloEstimate(
            error=self._max_error(total / samples),
            # The jackknife's variance is (B - 1)/B Σ (e_b - ē)², for B batches.
            std=math.sqrt(batches - 1) * float(np.std(errors_without_batch)),
            # The mean of N squares of a normal with variance v has the standard error v √(2/N).
            noise=math.sqrt(2 / samples) * largest_variance,
        )

    def _outer_product_sums(self, batch_indices: list[range], samples: int, seed: int) -> Array:
        """Σ u uᵀ / σ² over each batch's samples, shape (batches, count, count)."""
        sums = np.zeros((len(batch_indices), self._count, self._count))
        ensemble_indices = block_range(samples, self._job.number, self._job.count)
        for batch_sum, indices in zip(sums, batch_indices):
            start = max(indices.start, ensemble_indices.start)
            stop = min(indices.stop, ensemble_indices.stop)
            for owned_rows in self._field.batches(max(stop - start, 0), seed, start):
                rows = self._restrict(owned_rows)
                batch_sum += rows.T @ rows
        return self._sum_over_ensembles(sums) / self._field.model.variance

    def _restrict(self, owned_rows: Array) -> Array:
        """From (rows, owned dofs) to (rows, count), which all ranks of the ensemble get."""
        on_diagonal = np.zeros((len(owned_rows), self._count))
        on_diagonal[:, self._owned_positions] = owned_rows[:, self._owned_dofs]
        return self._field.comm.allreduce(on_diagonal)

    def _sum_over_ensembles(self, values: Array) -> Array:
        # All ranks of an ensemble hold the same values, so only the first one adds them.
        contribution = values if self._job.comm.rank == 0 else np.zeros_like(values)
        return self._job.world.allreduce(contribution)

    def _max_error(self, correlation: Array) -> float:
        return float(np.abs(correlation - self._model_correlation).max())

"""The covariance among the nodes on a domain's diagonal: exact, and by Monte Carlo."""

import math

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel.collectives import block_range
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.fem.field import MeshField


class Diagonal:
    """The nodes nearest `count` points across the bounding box. The ensembles share the work."""

    def __init__(self, field: MeshField, count: int, job: Ensembles) -> None:
        self._field, self._job, dofs = field, job, field.dofs
        box = dofs.domain.bounds
        found = [dofs.nearest(point) for point in np.linspace(box.low, box.high, count)]
        self._rows = [row for row, index in enumerate(found) if index is not None]
        self._dofs, self._count = [index for index in found if index is not None], count
        points = self._pick(dofs.owned_points.T).T @ field.config.anisotropy_transform.T
        distances = np.linalg.norm(points[:, np.newaxis] - points, axis=2)
        self._model = field.model.correlation(distances)

    def _pick(self, rows: Array) -> Array:
        picked = np.zeros((len(rows), self._count))
        picked[:, self._rows] = rows[:, self._dofs]
        return self._field.comm.allreduce(picked)

    def _merged(self, part: Array) -> Array:
        """The sum over the ensembles, divided by σ²."""
        own = part if self._job.comm.rank == 0 else np.zeros_like(part)
        return self._job.world.allreduce(own) / self._field.model.variance

    def exact_error(self) -> float:
        operator, covariance = self._field.operator, np.zeros_like(self._model)
        mine = block_range(self._count, self._job.number, self._job.count)
        for part in in_batches(mine, operator.batch):
            units = np.zeros((len(part), operator.size))
            for row, node in zip(self._rows, self._dofs):
                if row in part:
                    units[row - part.start, node] = 1.0
            covariance[part] = self._pick(operator.covariance(units))
        return float(np.abs(self._merged(covariance) - self._model).max())

    def monte_carlo(self, samples: int, batches: int, seed: int) -> dict[str, float]:
        """The paper's estimate of `exact_error`, with the spread from leaving out each batch.

        The noise is the standard error of one entry. The estimate is a maximum over many, so it
        does not fall below about three times that, however good the method is.
        """
        sums = np.zeros((batches, *self._model.shape))
        mine = block_range(samples, self._job.number, self._job.count)
        for number, total in enumerate(sums):
            batch = block_range(samples, number, batches)
            own = range(max(batch.start, mine.start), min(batch.stop, mine.stop))
            for rows in map(self._pick, self._field.batches(len(own), seed, own.start)):
                total += rows.T @ rows
        sums = self._merged(sums)
        everything = sums.sum(axis=0)
        left = [
            np.abs(
                (everything - part) / (samples - len(block_range(samples, k, batches)))
                - self._model
            ).max()
            for k, part in enumerate(sums)
        ]
        return {
            "monte_carlo_error": float(np.abs(everything / samples - self._model).max()),
            "monte_carlo_std": math.sqrt(batches - 1) * float(np.std(left)),
            "monte_carlo_noise": math.sqrt(2 / samples) * float(everything.max() / samples),
        }

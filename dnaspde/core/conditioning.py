"""Conditioning on point observations y = B u + e, by correcting each sample.

With the gain K = C Bᵀ (B C Bᵀ + E)⁻¹, the field u + K (y - B u - e) has the conditional law.
"""

import math
import zlib
from typing import Any

import numpy as np
import scipy

from dnaspde.core.arguments import Array, check_finite_array, warn
from dnaspde.core.dofs import Dofs, format_point
from dnaspde.core.machine import require_memory
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.random.streams import NormalStreams

DETERMINED = 1e-12  # an observation that has this share of its variance left is known already
IMPLAUSIBLE = 20  # standard deviations


class Observations:
    """Checked, and whitened: with L Lᵀ = B C Bᵀ + E, `gain` holds the rows of L⁻¹ B C."""

    def __init__(
        self,
        dofs: Dofs,
        prior: LinearOperator,
        mean: Array,
        sigma: float,
        points: Any,
        values: Any,
        noise: Any,
    ) -> None:
        self.comm = comm = dofs.comm
        with collective_errors(comm):
            points, values, noise = _checked(dofs, points, values, noise)
            needed = 8.0 * len(values) * (2 * prior.size + 3 * len(values))
            require_memory(needed, f"{len(values)} observations", "Use fewer, or more ranks.")
        checksum = zlib.crc32(np.concatenate([points.ravel(), values, noise]))
        if len(set(comm.allgather(checksum))) > 1:
            raise ValueError("The observations must be the same on all ranks: pass all on each.")
        weights, inside = dofs.observation_operator(points)
        for k in np.flatnonzero(~inside):
            raise ValueError(f"points[{k}] = {format_point(points[k])} lies outside the domain.")
        observation_operator = scipy.sparse.csr_array(
            scipy.sparse.kron(weights, scipy.sparse.eye(dofs.components))
        )

        columns = np.empty((len(values), prior.size))
        for part in in_batches(range(len(values)), prior.batch):
            columns[part] = prior.covariance(observation_operator[part.start : part.stop].toarray())
        covariance = comm.allreduce(observation_operator @ columns.T) + np.diag(noise**2)
        misfit = values - comm.allreduce(observation_operator @ mean)
        kept, self._factor = _independent(covariance, misfit, points, values, sigma)
        self._observation_operator, self.noise = observation_operator[kept], noise[kept]
        self.gain = self._whiten(columns[kept])
        innovations = self._whiten(misfit[kept])
        self.mean = mean + innovations @ self.gain
        for at in np.flatnonzero(np.abs(innovations) > IMPLAUSIBLE)[:1]:
            k = kept[at] // dofs.components
            warn(
                f"The observation at points[{k}] = {format_point(points[k])} is "
                f"{abs(innovations[at]):.0f} standard deviations from what the model and those "
                "before it predict, so the field may swing wildly. Check the mean and sigma, or "
                "give the observations some noise."
            )

    def condition(self, prior: LinearOperator) -> LinearOperator:
        return Conditioned(prior, self)

    def correct(self, rows: Array, errors: Array) -> Array:
        """u - K (B u + e), in place; the first rank alone has the errors' normals."""
        seen = self._observation_operator @ rows.T
        if errors.size:
            seen += (errors * self.noise).T
        rows -= self._whiten(self.comm.allreduce(seen)).T @ self.gain
        return rows

    def correct_transposed(self, rows: Array) -> tuple[Array, Array]:
        weights = self._whiten(self.comm.allreduce(self.gain @ rows.T), trans="T").T
        return rows - weights @ self._observation_operator, -weights * self.noise

    def _whiten(self, values: Array, trans: str = "N") -> Array:
        if not values.size:
            return values
        return scipy.linalg.solve_triangular(self._factor, values, lower=True, trans=trans)


class Conditioned(LinearOperator):
    """Its noise is the prior's, and then that of the observations if they have any."""

    def __init__(self, prior: LinearOperator, observations: Observations) -> None:
        self._prior, self._observations = prior, observations
        noise = observations.noise
        self._errors = len(noise) if noise.any() and observations.comm.rank == 0 else 0
        self.size, self.batch, self.cost = prior.size, prior.batch, prior.cost
        self.streams = (*prior.streams, range(self._errors))

    def forward(self, noise: Array) -> Array:
        own, errors = np.split(noise, [self._prior.noise_size], axis=1)
        return self._observations.correct(self._prior.forward(own), errors)

    def transpose(self, rows: Array) -> Array:
        rows, errors = self._observations.correct_transposed(rows)
        return np.hstack([self._prior.transpose(rows), errors[:, : self._errors]])

    def diagonal(self) -> Array | None:
        if (prior := self._prior.diagonal()) is None:
            return None
        gain = self._observations.gain
        return np.maximum(prior - np.einsum("ij,ij->j", gain, gain), 0)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        errors = NormalStreams(seed).rows(
            indices, self.streams[-1:], stream + len(self._prior.streams)
        )
        return self._observations.correct(self._prior.draw(seed, indices, stream), errors)


def _checked(dofs: Dofs, points: Any, values: Any, noise: Any) -> tuple[Array, Array, Array]:
    points, values = dofs.as_points("points", points, 2), check_finite_array("values", values)
    shape = (len(points), dofs.components)[: 1 + (dofs.components > 1)]
    if values.shape != shape or not len(points):
        raise ValueError(f"values must have shape {shape}, one for each of at least one point.")
    noise = check_finite_array("noise", noise)
    if noise.shape not in ((), shape) or (noise < 0).any():
        raise ValueError("noise must be a standard deviation, 0 or more, or one for each value.")
    return points, values.ravel(), np.broadcast_to(noise, shape).ravel()


def _independent(
    covariance: Array, misfit: Array, points: Array, values: Array, sigma: float
) -> tuple[Array, Array]:
    """The observations that the others do not determine, and their Cholesky factor.

    The rest must agree with what those determine.
    """
    scale = np.sqrt(np.maximum(covariance.diagonal(), sigma**2))
    # Of equals the earliest is kept, whatever rounding the partition brings.
    scale *= 1 + 1e-7 * np.arange(len(scale))
    unit = covariance / np.outer(scale, scale)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(unit, tol=DETERMINED, lower=True)
    order = order - 1
    rank *= unit.diagonal().max() > DETERMINED  # LAPACK keeps the first, however small
    factor = np.tril(factor)[:, :rank] * scale[order, np.newaxis]
    kept, known, width = order[:rank], order[rank:], len(values) // len(points)
    for k, row in zip(known, factor[rank:]):
        weights = (
            scipy.linalg.solve_triangular(factor[:rank], row, lower=True, trans="T")
            if rank
            else row
        )
        gap = misfit[k] - weights @ misfit[kept]
        if abs(gap) > 30 * math.sqrt(DETERMINED) * scale.max():
            causes = sorted(set(kept[np.abs(weights) > 0.01] // width))[:5]
            cause = ", ".join(f"points[{j}]" for j in causes) or "the field itself"
            raise ValueError(
                f"The observation at points[{k // width}] = {format_point(points[k // width])} "
                f"contradicts {cause}: it is {values[k]:.6g}, and must be {values[k] - gap:.6g}. "
                "Drop it, refine the mesh, or give the observations some noise."
            )
    ascending = np.sort(kept)
    return ascending, np.linalg.cholesky(covariance[np.ix_(ascending, ascending)])

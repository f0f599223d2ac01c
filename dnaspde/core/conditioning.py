"""Conditioning on point observations y = B u + e, by correcting each sample (Matheron's rule).

B is the observation operator, C = H Hᵀ the prior's covariance, and E the diagonal covariance of
the errors e. With the Kalman gain K = C Bᵀ (B C Bᵀ + E)⁻¹, the field u + K (y - B u - e) has the
conditional law. With the Cholesky factor L Lᵀ = B C Bᵀ + E and G = L⁻¹ B C, the gain is Gᵀ L⁻¹.
"""

from __future__ import annotations

import math
import zlib
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import FLOAT_BYTES, Array, check_finite_array, warn
from dnaspde.core.dofs import Dofs, Values, format_point
from dnaspde.core.machine import require_memory
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.core.random.streams import NormalStreams

# An observation is redundant if the others leave no more than this share of its variance.
REDUNDANT_VARIANCE = 1e-12
# Favours earlier observations as pivots, by more than the rounding that a partition brings.
PIVOT_BIAS = 1e-7

# In standard deviations. Both are generous choices, far beyond what chance gives.
IMPLAUSIBLE_INNOVATION = 20  # from its prediction, an observation gets a warning
CONTRADICTION_MARGIN = 30  # from the value that others determine, a redundant one is an error

# The message for a contradiction names a few observations, which have some weight in it.
MAX_NAMED_POINTS = 5
MIN_NAMED_WEIGHT = 0.01


class _Data(NamedTuple):
    """Checked observations. Each component at each point is one observation."""

    points: Array  # (points, dimension)
    values: Array  # (points * components,)
    noise: Array  # the errors' standard deviations, in the shape of `values`
    components: int

    def describe(self, observation: int) -> str:
        """Name an observation's point, for a message."""
        k = observation // self.components
        return f"points[{k}] = {format_point(self.points[k])}"


class Observations:
    """Point observations of a field, factorised so that they can correct its samples.

    Redundant observations are dropped, and everything here refers to those that are kept.

    Attributes:
        comm: The ranks that share the field.
        noise: The standard deviations of the errors, shape (observations,).
        gain_factor: G = L⁻¹ B C, shape (observations, owned values).
        mean: The kriging mean of the owned values.
    """

    def __init__(
        self,
        dofs: Dofs[Values],
        prior: LinearOperator,
        mean: Array,
        sigma: float,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike,
    ) -> None:
        """Check and factorise the observations. Collective.

        Args:
            dofs: Where the field's values lie.
            prior: H, before these observations.
            mean: The mean of the owned values, before these observations.
            sigma: The model's least standard deviation, beside which a variance counts as 0.
            points: The user's argument to `Field.condition`, not yet checked.
            values: Likewise.
            noise: Likewise.
        """
        comm = dofs.comm
        self.comm = comm
        with collective_errors(comm):
            data = _check_observations(dofs, points, values, noise)
            _require_room(len(data.values), prior.size)
        _require_same_observations(comm, data)

        observation_operator = _observation_operator(dofs, data.points)  # B
        cross_covariance = _cross_covariance(prior, observation_operator)  # B C
        covariance = messages.allreduce(comm, observation_operator @ cross_covariance.T)
        covariance = covariance + np.diag(data.noise**2)  # B C Bᵀ + E
        misfit = data.values - comm.allreduce(observation_operator @ mean)

        kept = _independent_observations(covariance, misfit, data, sigma)
        self._cholesky = np.linalg.cholesky(covariance[np.ix_(kept, kept)])
        self._observation_operator = observation_operator[kept]
        self.noise = data.noise[kept]
        self.gain_factor = self._solve_cholesky(cross_covariance[kept])

        innovations = self._solve_cholesky(misfit[kept])
        self.mean = mean + innovations @ self.gain_factor
        _warn_if_implausible(innovations, kept, data)

    def condition(self, prior: LinearOperator) -> LinearOperator:
        """Return the conditioned field's operator. The prior must have the covariance C."""
        return Conditioned(prior, self)

    def correct(self, rows: Array, error_normals: Array) -> Array:
        """Turn samples u without their mean into u - K (B u + e), in place. Collective.

        Args:
            rows: The samples, shape (count, owned values).
            error_normals: The standard normals behind e, shape (count, observations), on the first
                rank. On the others, and if all observations are exact, shape (count, 0).
        """
        observed = self._observation_operator @ rows.T
        if error_normals.size:
            observed += (error_normals * self.noise).T
        innovations = self._solve_cholesky(messages.allreduce(self.comm, observed))
        rows -= innovations.T @ self.gain_factor
        return rows

    def correct_transposed(self, rows: Array) -> tuple[Array, Array]:
        """Apply the transpose of `correct`. Collective.

        Returns:
            The part for u, r - Bᵀ Kᵀ r, and the part for the errors' normals, -√E Kᵀ r.
        """
        projected = messages.allreduce(self.comm, self.gain_factor @ rows.T)
        weights = self._solve_cholesky(projected, transposed=True).T  # Kᵀ r
        return rows - weights @ self._observation_operator, -weights * self.noise

    def _solve_cholesky(self, right_sides: Array, transposed: bool = False) -> Array:
        """Multiply by L⁻¹, or by L⁻ᵀ."""
        if not right_sides.size:
            return right_sides
        return scipy.linalg.solve_triangular(
            self._cholesky, right_sides, lower=True, trans="T" if transposed else "N"
        )


class Conditioned(LinearOperator):
    """A conditioned field without its mean.

    Its z is the prior's, followed by a normal for each observation unless all are exact. The first
    rank owns those.
    """

    def __init__(self, prior: LinearOperator, observations: Observations) -> None:
        self._prior = prior
        self._observations = observations
        owns_errors = observations.noise.any() and observations.comm.rank == 0
        self._error_count = len(observations.noise) if owns_errors else 0
        self.size = prior.size
        self.streams = (*prior.streams, range(self._error_count))
        self.batch = prior.batch
        self.cost = prior.cost

    def forward(self, noise: Array) -> Array:
        prior_normals, error_normals = np.split(noise, [self._prior.noise_size], axis=1)
        return self._observations.correct(self._prior.forward(prior_normals), error_normals)

    def transpose(self, rows: Array) -> Array:
        prior_part, error_part = self._observations.correct_transposed(rows)
        return np.hstack([self._prior.transpose(prior_part), error_part[:, : self._error_count]])

    def diagonal(self) -> Array | None:
        prior_variance = self._prior.diagonal()
        if prior_variance is None:
            return None
        factor = self._observations.gain_factor
        explained = np.einsum("ij,ij->j", factor, factor)  # the diagonal of Gᵀ G
        return np.maximum(prior_variance - explained, 0)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        error_stream = stream + len(self._prior.streams)
        error_normals = NormalStreams(seed).rows(indices, self.streams[-1:], error_stream)
        return self._observations.correct(self._prior.draw(seed, indices, stream), error_normals)


def _check_observations(
    dofs: Dofs[Values], points: ArrayLike, values: ArrayLike, noise: ArrayLike
) -> _Data:
    points = dofs.as_points("points", points, 2)
    values = check_finite_array("values", values)
    shape = (len(points), dofs.components) if dofs.components > 1 else (len(points),)
    if values.shape != shape or len(points) == 0:
        raise ValueError(f"values must have shape {shape}, one for each of at least one point.")
    noise = check_finite_array("noise", noise)
    if noise.shape not in ((), shape) or (noise < 0).any():
        raise ValueError("noise must be a standard deviation, 0 or more, or one for each value.")
    return _Data(points, values.ravel(), np.broadcast_to(noise, shape).ravel(), dofs.components)


def _require_room(observations: int, owned_values: int) -> None:
    # B C and G, and about three square matrices while B C Bᵀ + E is factorised.
    needed = FLOAT_BYTES * observations * (2 * owned_values + 3 * observations)
    require_memory(needed, f"{observations} observations", "Use fewer, or more ranks.")


def _require_same_observations(comm: Comm, data: _Data) -> None:
    numbers = np.concatenate([data.points.ravel(), data.values, data.noise])
    checksums = comm.allgather(zlib.crc32(numbers.data))
    if len(set(checksums)) > 1:
        raise ValueError("The observations must be the same on all ranks: pass all on each.")


def _observation_operator(dofs: Dofs[Values], points: Array) -> scipy.sparse.csr_array:
    """Build this rank's columns of B, with a row for each component at each point."""
    scalar_operator, inside = dofs.observation_operator(points)
    if not inside.all():
        first = int(np.argmin(inside))
        raise ValueError(
            f"points[{first}] = {format_point(points[first])} lies outside the domain."
        )
    identity = scipy.sparse.eye(dofs.components)
    return scipy.sparse.csr_array(scipy.sparse.kron(scalar_operator, identity))


def _cross_covariance(prior: LinearOperator, observation_operator: scipy.sparse.csr_array) -> Array:
    """Compute B C, shape (observations, owned values)."""
    count = observation_operator.shape[0]
    result = np.empty((count, prior.size))
    for batch in in_batches(range(count), prior.batch):
        result[batch] = prior.covariance(observation_operator[batch.start : batch.stop].toarray())
    return result


def _independent_observations(covariance: Array, misfit: Array, data: _Data, sigma: float) -> Array:
    """Return the indices, ascending, of observations that determine all the others.

    Raises:
        ValueError: A redundant observation differs from the value that these determine.
    """
    scale = np.sqrt(np.maximum(covariance.diagonal(), sigma**2))
    scale *= 1 + PIVOT_BIAS * np.arange(len(scale))
    factor, order = _pivoted_cholesky(covariance, scale)
    rank = factor.shape[1]
    kept = order[:rank]
    redundant = order[rank:]

    allowed_gap = CONTRADICTION_MARGIN * math.sqrt(REDUNDANT_VARIANCE) * scale.max()
    for observation, row in zip(redundant, factor[rank:]):
        # The kriging weights that predict this observation from the kept ones.
        if rank > 0:
            weights = scipy.linalg.solve_triangular(factor[:rank], row, lower=True, trans="T")
        else:
            weights = np.empty(0)
        gap = misfit[observation] - weights @ misfit[kept]
        if abs(gap) > allowed_gap:
            causes = kept[np.abs(weights) > MIN_NAMED_WEIGHT]
            raise ValueError(_contradiction_message(data, observation, gap, causes))
    return np.sort(kept)


def _pivoted_cholesky(covariance: Array, scale: Array) -> tuple[Array, Array]:
    """Factorise until each variance that is left, over its scale², is REDUNDANT_VARIANCE or less.

    Returns:
        The factor, shape (observations, rank), and the order of the observations in its rows.
    """
    scaled = covariance / np.outer(scale, scale)
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(scaled, tol=REDUNDANT_VARIANCE, lower=True)
    order = pivots - 1  # LAPACK counts from 1
    if scaled.diagonal().max() <= REDUNDANT_VARIANCE:  # LAPACK keeps the first, however small
        rank = 0
    return np.tril(factor)[:, :rank] * scale[order, np.newaxis], order


def _contradiction_message(data: _Data, observation: int, gap: float, causes: Array) -> str:
    point_indices = sorted(set(causes // data.components))[:MAX_NAMED_POINTS]
    cause = ", ".join(f"points[{k}]" for k in point_indices) or "the field itself"
    value = data.values[observation]
    return (
        f"The observation at {data.describe(observation)} contradicts {cause}: "
        f"it is {value:.6g}, and must be {value - gap:.6g}. "
        "Drop it, refine the mesh, or give the observations some noise."
    )


def _warn_if_implausible(innovations: Array, kept: Array, data: _Data) -> None:
    """Warn of the first outlier. Under the model the innovations are standard normals."""
    implausible = np.abs(innovations) > IMPLAUSIBLE_INNOVATION
    if implausible.any():
        first = int(np.argmax(implausible))
        warn(
            f"The observation at {data.describe(kept[first])} is "
            f"{abs(innovations[first]):.0f} standard deviations from what the model and those "
            "before it predict, so the field may swing wildly. Check the mean and sigma, or "
            "give the observations some noise."
        )

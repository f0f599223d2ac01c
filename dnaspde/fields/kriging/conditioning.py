"""Conditioning on linear observations y = B u + e, by correcting each sample (Matheron's rule).

C = H Hᵀ is the prior's covariance, and E the diagonal covariance of the errors e. With the Kalman
gain K = C Bᵀ (B C Bᵀ + E)⁻¹, the field u + K (y - B u - e) has the conditional law. With the
Cholesky factor L Lᵀ = B C Bᵀ + E and G = L⁻¹ B C, the gain is Gᵀ L⁻¹.

A trend F β with unknown β adds X β to the observations. With the QR factorisation L⁻¹ X = Q R, the
gain of universal kriging is (Gᵀ + T Qᵀ) L⁻¹, where T = F R⁻¹ - Gᵀ Q (Chilès and Delfiner 2012).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy

from dnaspde.core.arguments import FLOAT_BYTES, Array, warn
from dnaspde.core.machine import require_memory
from dnaspde.core.operators.base import PRODUCT_COST, LinearOperator, in_batches
from dnaspde.core.operators.precision import SINGULAR, Precision, by_iteration
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.core.random.streams import NormalStreams
from dnaspde.fields.kriging.observations import MAX_NAMED_POINTS, Data, Equations
from dnaspde.fields.kriging.trends import Trend, require_determined

# G is kept up to this many entries on all ranks. Beyond, each use of it is a product with C.
MAX_KEPT_ENTRIES = 2**25
ALWAYS_KEPT_ENTRIES = 2**22  # beyond, only if a product with it is quicker than one with C
SQUARE_MATRICES = 3  # that are held at once while B C Bᵀ + E is factorised

# An observation is redundant if the others leave no more than this share of its variance.
REDUNDANT_VARIANCE = 1e-12
# Favours earlier observations as pivots, by more than the rounding that a partition brings.
PIVOT_BIAS = 1e-7

# In standard deviations. Both are generous choices, far beyond what chance gives.
IMPLAUSIBLE_INNOVATION = 20  # from its prediction, an observation gets a warning
CONTRADICTION_MARGIN = 30  # from the value that others determine, a redundant one is an error
PLAUSIBLE_INNOVATION = 6  # which chance gives once in 5·10⁸
NOISE_FLOORS = (1e-5, 1e-4, 1e-3, 1e-2)  # over σ

# The message for a contradiction names a few observations, which have some weight in it.
MIN_NAMED_WEIGHT = 0.01
MAX_DIRECT_CAUSES = 2  # as for a repeated observation, or one midway on an edge


class Contradiction(ValueError):
    """An exact observation differs from the value that others determine."""


class TooSmooth(Contradiction):
    """It takes many others to determine it, as where a smooth field is densely observed."""


class Kriging:
    """Observations of a field, factorised so that they can correct its samples.

    Redundant observations are dropped, and everything here refers to those that are kept. Making
    it is collective, and so are its methods.

    Args:
        comm: The ranks that share the field.
        prior: H, before these observations.
        mean: The mean of the owned values, before these observations.
        sigma: The model's least standard deviation, beside which a variance counts as 0.
        equations: The observations, all in the unit of `sigma`.
        trend: What is added to the mean with unknown coefficients, or None.

    Attributes:
        noise: The standard deviations of the errors, shape (observations,).
        mean: The kriging mean of the owned values.
        has_trend: Whether there is one.
        surprises: For each given observation, by how many standard deviations it differs from
            what those before it predict.
        is_thread_safe: Whether several threads may `correct` at once.

    Raises:
        ValueError: They contradict each other, do not determine the trend, or are too many.
    """

    def __init__(
        self,
        comm: Comm,
        prior: LinearOperator,
        mean: Array,
        sigma: float,
        equations: Equations,
        trend: Trend | None,
    ) -> None:
        self.comm = comm
        self._prior = prior
        self.is_thread_safe = comm.size == 1 and prior.is_thread_safe
        data = equations.data
        count = len(data.values)
        entries = count * comm.allreduce(prior.size)
        is_quicker = entries <= ALWAYS_KEPT_ENTRIES or PRODUCT_COST * entries < 2 * prior.cost
        keeps_gain = is_quicker and entries <= MAX_KEPT_ENTRIES
        require_room(comm, count, 2 * keeps_gain * prior.size)

        covariance, cross_covariance = self._covariances(equations, keeps_gain)
        misfit = equations.on_data @ equations.misfit(comm, mean)
        kept = _independent_observations(covariance, misfit, equations, sigma)
        if len(kept) < count:
            covariance = covariance[np.ix_(kept, kept)]
        self._cholesky = np.linalg.cholesky(covariance)
        self._on_field = equations.on_field[kept]
        self._on_data = equations.on_data[kept]
        self.has_trend = trend is not None
        self.noise = equations.noise[kept]
        self._gain_factor = None
        if cross_covariance is not None:
            self._gain_factor = self._solve_cholesky(cross_covariance[kept])

        self._trend_basis = np.empty((len(kept), 0))  # Q
        self._trend_gain = np.empty((0, prior.size))  # Tᵀ
        if trend is not None:
            self._add_trend(trend.at_values, (equations.on_data @ trend.at_data)[kept])

        innovations = self._solve_cholesky(misfit[kept])
        self.mean = mean + self._apply_gain(innovations[np.newaxis])[0]
        unexplained = innovations - self._trend_basis @ (innovations @ self._trend_basis)
        self._unexplained = unexplained
        self.surprises = np.zeros(count)
        self.surprises[kept] = np.abs(unexplained)

    @property
    def keeps_gain(self) -> bool:
        """Whether a correction is a product with a stored matrix, and not with the covariance."""
        return self._gain_factor is not None

    def correct(self, rows: Array, error_normals: Array) -> Array:
        """Turn samples u without their mean into u - K (B u + e), in place.

        Args:
            rows: The samples, shape (count, owned values).
            error_normals: The standard normals behind e, shape (count, observations), on the first
                rank. On the others, and if all observations are exact, shape (count, 0).
        """
        observed = self._on_field @ rows.T
        if error_normals.size:
            observed += (error_normals * self.noise).T
        innovations = self._solve_cholesky(messages.allreduce(self.comm, observed))
        rows -= self._apply_gain(innovations.T)
        return rows

    def correct_transposed(self, rows: Array) -> tuple[Array, Array]:
        """Apply the transpose of `correct`.

        Returns:
            The part for u, r - Bᵀ Kᵀ r, and the part for the errors' normals, -√E Kᵀ r.
        """
        if self._gain_factor is None:
            projected = self._solve_cholesky(self._on_field @ self._prior.covariance(rows).T)
        else:
            projected = self._gain_factor @ rows.T
        projected += self._trend_basis @ (self._trend_gain @ rows.T)
        projected = messages.allreduce(self.comm, projected)
        weights = self._solve_cholesky(projected, transposed=True).T  # Kᵀ r
        return rows - weights @ self._on_field, -weights * self.noise

    def information(self, observations: Array) -> tuple[Array, Array]:
        """Return the Hessian and the gradient of -log p(y), by some observed values.

        Raises:
            ValueError: Others determine an observation.
        """
        if len(observations) and self._on_data.shape[0] < self._on_data.shape[1]:
            raise ValueError(
                "Some observations determine another. Drop it, or give them some noise."
            )
        whitened = self._whitened(observations, np.eye(len(observations)))
        whitened -= self._trend_basis @ (self._trend_basis.T @ whitened)
        return whitened.T @ whitened, self._unexplained @ whitened

    def response(self, observations: Array, changes: Array) -> Array:
        """Return the change of the mean, for each row of changes of some observed values."""
        return self._apply_gain(self._whitened(observations, changes).T)

    def _whitened(self, observations: Array, changes: Array) -> Array:
        return self._solve_cholesky(self._on_data[:, observations] @ changes.T)

    def explained_variance(self) -> Array:
        """Return by how much the observations lower each owned value's variance."""
        explained = -np.einsum("ij,ij->j", self._trend_gain, self._trend_gain)
        if self._gain_factor is not None:
            return explained + np.einsum("ij,ij->j", self._gain_factor, self._gain_factor)
        inverse, _ = scipy.linalg.lapack.dtrtri(self._cholesky, lower=True)
        for batch in in_batches(range(len(inverse)), self._prior.batch):
            rows = self._prior.covariance(np.ascontiguousarray(inverse[batch] @ self._on_field))
            explained += np.einsum("ij,ij->j", rows, rows)
        return explained

    def posterior_precision(self, prior: Precision) -> Precision:
        """Return C⁻¹ + Bᵀ E⁻¹ B, the precision of the conditioned field if there is no trend."""
        comm = self.comm
        if not self.noise.all():
            raise ValueError(f"{SINGULAR}: an observation is exact. Give it some noise.")
        whitened = scipy.sparse.csr_array(self._on_field / self.noise[:, np.newaxis])

        def apply(rows: Array) -> Array:
            return prior.apply(rows) + messages.allreduce(comm, whitened @ rows.T).T @ whitened

        def log_determinant() -> float:
            of_data = 2 * np.log(self.noise / self._cholesky.diagonal()).sum()
            return prior.log_determinant() + float(of_data)

        def assemble() -> scipy.sparse.csr_array:
            assert prior.assemble
            everywhere = scipy.sparse.hstack(messages.allgather(comm, whitened), "csr")
            return scipy.sparse.csr_array(prior.assemble() + whitened.T @ everywhere)

        return Precision(comm, apply, log_determinant, prior.assemble and assemble)

    def _covariances(self, equations: Equations, keeps_gain: bool) -> tuple[Array, Array | None]:
        """B C Bᵀ + E, and B C if it is to be kept."""
        on_field = equations.on_field
        count = on_field.shape[0]
        covariance = np.empty((count, count))
        cross_covariance = np.empty((count, self._prior.size)) if keeps_gain else None
        used = np.unique(on_field.indices)
        on_used = on_field[:, used]
        for batch in in_batches(range(count), self._prior.batch):
            rows = self._prior.covariance(on_field[batch.start : batch.stop].toarray())
            covariance[batch] = (on_used @ rows.T[used]).T
            if cross_covariance is not None:
                cross_covariance[batch.start : batch.stop] = rows
        covariance = messages.allreduce(self.comm, covariance)
        covariance[np.diag_indices(count)] += equations.noise**2
        return covariance, cross_covariance

    def _add_trend(self, at_values: Array, design: Array) -> None:
        require_determined(design)
        basis, triangle = np.linalg.qr(self._solve_cholesky(design))
        self._trend_gain = np.linalg.solve(triangle.T, at_values.T) - self._apply_gain(basis.T)
        self._trend_basis = basis

    def _apply_gain(self, innovations: Array) -> Array:
        """(Gᵀ + T Qᵀ) v for each row v."""
        if self._gain_factor is None:
            weights = self._solve_cholesky(innovations.T, transposed=True).T
            rows = self._prior.covariance(np.ascontiguousarray(weights @ self._on_field))
        else:
            rows = innovations @ self._gain_factor
        if len(self._trend_gain):
            rows += innovations @ self._trend_basis @ self._trend_gain
        return rows

    def _solve_cholesky(self, right_sides: Array, transposed: bool = False) -> Array:
        """Multiply by L⁻¹, or by L⁻ᵀ."""
        if not right_sides.size:
            return right_sides
        trans = "T" if transposed else "N"
        return scipy.linalg.solve_triangular(
            self._cholesky, right_sides, lower=True, trans=trans, check_finite=False
        )


def require_room(comm: Comm, count: int, gain_columns: int = 0) -> None:
    """Raise ValueError on all ranks unless the matrices of so many observations fit in memory."""
    with collective_errors(comm):
        needed = FLOAT_BYTES * count * (SQUARE_MATRICES * count + gain_columns)
        require_memory(needed, f"{count} observations", 'Use fewer, or method="sparse".')


class Conditioned(LinearOperator):
    """A conditioned field without its mean.

    Its z is the prior's, followed by a normal for each observation unless all are exact. The first
    rank owns those.
    """

    def __init__(self, prior: LinearOperator, kriging: Kriging) -> None:
        self._prior = prior
        self._kriging = kriging
        owns_errors = kriging.noise.any() and kriging.comm.rank == 0
        self._error_count = len(kriging.noise) if owns_errors else 0
        self.size = prior.size
        self.streams = (*prior.streams, range(self._error_count))
        self.batch = prior.batch
        self.is_thread_safe = prior.is_thread_safe and kriging.is_thread_safe
        self.cost = prior.cost * (1 if kriging.keeps_gain else 3)

    def forward(self, noise: Array) -> Array:
        prior_normals, error_normals = np.split(noise, [self._prior.noise_size], axis=1)
        return self._kriging.correct(self._prior.forward(prior_normals), error_normals)

    def transpose(self, rows: Array) -> Array:
        prior_part, error_part = self._kriging.correct_transposed(rows)
        return np.hstack([self._prior.transpose(prior_part), error_part[:, : self._error_count]])

    def diagonal(self) -> Array | None:
        prior_variance = self._prior.diagonal()
        if prior_variance is None:
            return None
        return np.maximum(prior_variance - self._kriging.explained_variance(), 0)

    def precision_given(self, prior: Precision, sigma: float | Array) -> Precision:
        """Return the precision, from the prior's and its standard deviations."""
        known_mean = self._kriging.posterior_precision(prior)
        if not self._kriging.has_trend:
            return known_mean
        # A trend changes it by a matrix of low rank, so a few iterations are enough.
        return by_iteration(prior.comm, self.size, self.covariance, known_mean.apply, sigma)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        error_stream = stream + len(self._prior.streams)
        error_normals = NormalStreams(seed).rows(indices, self.streams[-1:], error_stream)
        return self._kriging.correct(self._prior.draw(seed, indices, stream), error_normals)


def _independent_observations(
    covariance: Array, misfit: Array, equations: Equations, sigma: float
) -> Array:
    """Return the indices, ascending, of observations that determine all the others.

    Raises:
        ValueError: A redundant observation differs from the value that these determine.
    """
    scale = np.sqrt(np.maximum(covariance.diagonal(), sigma**2))
    if (equations.noise**2 > 2 * REDUNDANT_VARIANCE * scale**2).all():
        return np.arange(len(scale))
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
            repeated = equations.on_data[[observation]].indices
            causes = np.union1d(causes, repeated[repeated != observation])
            gap /= equations.on_data[observation, observation]  # in the user's unit
            is_direct = len(np.unique(equations.data.labels[causes])) <= MAX_DIRECT_CAUSES
            kind = Contradiction if is_direct else TooSmooth
            raise kind(_contradiction_message(equations.data, observation, gap, causes))
    return np.sort(kept)


def distinct_observations(data: Data, deviations: Array) -> Array:
    """Return the indices of all but exact repeats, in an order that the user's does not decide.

    Raises:
        ValueError: A repeat differs from the first value, beside these standard deviations.
    """
    firsts = data.first_exact()
    gaps = data.values - data.values[firsts]
    differs = np.abs(gaps) > CONTRADICTION_MARGIN * math.sqrt(REDUNDANT_VARIANCE) * deviations
    for observation in np.flatnonzero(differs)[:1]:
        causes = firsts[[observation]]
        raise Contradiction(_contradiction_message(data, observation, gaps[observation], causes))
    order = np.lexsort([data.values, data.noise, data.components, *data.points.T])
    return order[firsts[order] == order]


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


def _contradiction_message(data: Data, observation: int, gap: float, causes: Array) -> str:
    point_indices = np.unique(data.labels[causes])[:MAX_NAMED_POINTS]
    cause = ", ".join(f"points[{k}]" for k in point_indices) or "the field itself"
    value = data.values[observation]
    return (
        f"The observation at {data.describe(observation)} contradicts {cause}: "
        f"it is {value:.6g}, and must be {value - gap:.6g}. "
        "Drop it, or give the observations some noise."
    )


def smooth_kriging(
    factorise: Callable[[Equations], Kriging], equations: Equations, sigma: float, tol: float
) -> Kriging:
    """Factorise the equations of a smooth model, with a little noise if need be. Collective.

    Its sampler may lack the last digits, and so be unable to pass through values that the model
    can take. They then get the least error that explains them.
    """

    def with_noise(floor: float) -> Kriging | None:
        with suppress(Contradiction):
            noisy = factorise(equations._replace(noise=np.hypot(equations.noise, floor * sigma)))
            return noisy if noisy.surprises.max() <= PLAUSIBLE_INNOVATION else None
        return None

    try:
        exact = factorise(equations)
        if exact.surprises.max() <= IMPLAUSIBLE_INNOVATION:
            return exact
    except TooSmooth:
        if not with_noise(NOISE_FLOORS[-1]):
            raise
    else:
        if not with_noise(NOISE_FLOORS[-1]):
            return exact
    floor, kriging = next((each, found) for each in NOISE_FLOORS if (found := with_noise(each)))
    if PLAUSIBLE_INNOVATION * floor > tol:
        warn(
            f"The sampler cannot pass through all these values of so smooth a model, so they are "
            f"taken to have errors of {floor:g} standard deviations. Give them that much noise."
        )
    return kriging


def warn_if_implausible(surprises: Array, data: Data) -> None:
    """Warn of the first outlier."""
    implausible = surprises > IMPLAUSIBLE_INNOVATION
    if implausible.any():
        first = int(np.argmax(implausible))
        warn(
            f"The observation at {data.describe(first)} is "
            f"{surprises[first]:.0f} standard deviations from what the model and those "
            "before it predict, so the field may swing wildly. Check the mean and sigma, or "
            "give the observations some noise."
        )

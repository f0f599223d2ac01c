"""Conditioning on many observations, without a dense matrix.

With the operators of `joint`, the observations are y = O z + e + X β, and the dofs have the values
u = J z + F β. So Matheron's rule can correct the normals z, before any dof is drawn. With
S = O Oᵀ + N, and r = O z + e:

    β = (Xᵀ S⁻¹ X)⁻¹ Xᵀ S⁻¹ r,    α = S⁻¹ (r - X β),    u = J (z - Oᵀ α) - F β.

Every rank holds O, and the ranks share J.
"""

from __future__ import annotations

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import Composed, LinearOperator, Variance, in_batches
from dnaspde.core.operators.matrices import SelectionMatrix
from dnaspde.core.parallel import messages
from dnaspde.core.random.streams import NormalStreams
from dnaspde.fields.kriging.conditioning import distinct_observations
from dnaspde.fields.kriging.iteration import ObservedCovariance
from dnaspde.fields.kriging.joint import joint_field
from dnaspde.fields.kriging.local import LocalKriging, probed_variance
from dnaspde.fields.kriging.observations import Equations
from dnaspde.fields.kriging.placement import Placement
from dnaspde.fields.kriging.sites import sites_at
from dnaspde.fields.kriging.trends import Trend
from dnaspde.fields.prior import Prior

USUAL_ITERATIONS = 15
PRODUCTS_PER_ITERATION = 4  # with a matrix about as costly as O
TRIAL_SEED = 2**64 + 5  # of values that show whether S can be solved with; no user picks it


def refusal(prior: Prior) -> str | None:
    """Say why a field cannot be conditioned in this way, or return None. Collective."""
    if not prior.follows_model:
        return "the field is periodic or truncated, and so does not have the model's covariance"
    if not all(term.config.is_stationary for term in prior.terms):
        return "the model's lengths vary"
    if any(term.plan.goes_around and term.config.may_have_barriers for term in prior.terms):
        return "it measures distance in a straight line, and this field goes around holes and bends"
    return None


class SparseKriging(LinearOperator):
    """A conditioned field without its mean. Making it is collective.

    Its z is the joint field's, followed by a normal for each observation unless all are exact. The
    first rank owns those, and the ones at the observations' places.

    Attributes:
        joint: The field that it corrects.
        mean: The kriging mean of the owned values.
        surprises: As for `Kriging`, from the nearest of the observations before each.

    Raises:
        ValueError: Exact observations contradict each other, or are too dense for the model.
    """

    def __init__(
        self, prior: Prior, equations: Equations, placement: Placement, trend: Trend | None
    ) -> None:
        dofs = prior.dofs
        self._prior = prior
        self._comm = comm = dofs.comm
        data = equations.data
        prior_mean = np.full(prior.operator.size, prior.centre)
        misfit = equations.misfit(comm, prior_mean)
        sites = sites_at(prior, data.points, placement.weights, placement.on_node)
        deviations = np.linalg.norm(sites.sigma, axis=1) * prior.units[data.components]
        kept = distinct_observations(data, deviations)
        self.surprises = np.zeros(len(misfit))
        self._rows = np.zeros(len(misfit), int)  # of the observations that are kept
        self._rows[kept] = np.arange(len(kept))
        data, sites, misfit = data.take(kept), sites.take(kept), misfit[kept]

        _, firsts, places = np.unique(data.points, axis=0, return_index=True, return_inverse=True)
        self.joint = joint = joint_field(prior, sites.take(firsts))
        values = dofs.components * places.ravel() + data.components
        selection = SelectionMatrix(values, joint.at_places.size, np.ones(len(kept)))
        self._signal = Composed(selection, joint.at_places)
        self._local = LocalKriging(prior, data, sites)
        self._observed = ObservedCovariance(comm, self._signal, self._local)
        self._noise = data.noise if data.noise.any() else np.empty(0)

        # Here z is as `forward` gets it on the first rank.
        self._whole_streams = (*joint.at_dofs.streams, range(len(self._noise)))
        is_shared = [*joint.is_shared, True]
        self._is_shared = np.repeat(is_shared, list(map(len, self._whole_streams)))
        self._at_places = np.flatnonzero(self._is_shared)[: self._signal.noise_size]
        self.streams = tuple(
            range(0) if shared and comm.rank else stream
            for stream, shared in zip(self._whole_streams, is_shared)
        )
        self.size = joint.at_dofs.size
        self.batch = joint.at_dofs.batch
        self.cost = (
            joint.at_dofs.cost + USUAL_ITERATIONS * PRODUCTS_PER_ITERATION * joint.at_places.cost
        )
        self.is_thread_safe = comm.size == 1 and joint.at_dofs.is_thread_safe

        self._design = trend.at_data[kept] if trend else np.empty((len(kept), 0))  # X
        self._functions = trend.at_values if trend else np.empty((self.size, 0))  # F
        trial = self._signal.draw(TRIAL_SEED, range(1))
        solved = self._observed.checked_solve(np.vstack([trial, self._design.T, misfit]))[1:]
        self._solved_design = solved[:-1]  # Xᵀ S⁻¹
        self._trend_covariance = np.linalg.inv(self._solved_design @ self._design)
        weights, coefficients = self._without_trend(solved[-1:])
        self._weights = weights[0]
        self.mean = prior_mean + self._kriged(weights)[0] + self._functions @ coefficients[0]
        residuals = misfit - self._design @ coefficients[0]
        self.surprises[kept] = np.abs(self._observed.whitening @ residuals)

    def forward(self, noise: Array) -> Array:
        whole = np.empty((len(noise), len(self._is_shared)))
        is_first = self._comm.rank == 0
        whole[:, slice(None) if is_first else ~self._is_shared] = noise
        whole[:, self._is_shared] = messages.bcast(self._comm, whole[:, self._is_shared])
        return self._corrected(whole)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        return self._corrected(NormalStreams(seed).rows(indices, self._whole_streams, stream))

    def transpose(self, rows: Array) -> Array:
        noise = self.joint.at_dofs.transpose(rows)
        places = self._at_places
        weights, _ = self._without_trend(
            self._observed.solve(self._signal.forward(noise[:, places]))
        )
        of_trend = messages.allreduce(self._comm, rows @ self._functions)
        weights += of_trend @ self._trend_covariance @ self._solved_design
        noise[:, places] -= self._signal.transpose(weights)
        noise = np.hstack([noise, -self._noise * weights[:, : len(self._noise)]])
        return noise[:, ~self._is_shared] if self._comm.rank else noise

    def approximate_diagonal(self) -> Variance:
        return probed_variance(self._prior, self._local, self, self._trend_variance())

    def information(self, observations: Array) -> tuple[Array, Array]:
        """As for `Kriging`."""
        rows, identity = self._rows[observations], np.eye(len(observations))
        hessian = np.empty(identity.shape)
        for batch in in_batches(range(len(rows)), self.batch):
            hessian[batch] = self._for_changes(observations, identity[batch])[0][:, rows]
        return hessian, self._weights[rows]

    def response(self, observations: Array, changes: Array) -> Array:
        """As for `Kriging`."""
        weights, coefficients = self._for_changes(observations, changes)
        return self._kriged(weights) + coefficients @ self._functions.T

    def _for_changes(self, observations: Array, changes: Array) -> tuple[Array, Array]:
        loads = np.zeros((len(changes), len(self._weights)))
        loads[:, self._rows[observations]] = changes
        return self._without_trend(self._observed.solve(loads))

    def _corrected(self, whole: Array) -> Array:
        """The values for normals that have the shared ones on all ranks. They are overwritten."""
        noise, error_normals = np.split(whole, [self.joint.at_dofs.noise_size], axis=1)
        places = self._at_places
        observed = self._signal.forward(noise[:, places])
        observed[:, : len(self._noise)] += self._noise * error_normals
        weights, coefficients = self._without_trend(self._observed.solve(observed))
        noise[:, places] -= self._signal.transpose(weights)
        rows = self.joint.at_dofs.forward(noise)
        if coefficients.size:
            rows -= coefficients @ self._functions.T
        return rows

    def _without_trend(self, solved: Array) -> tuple[Array, Array]:
        """α and β, from S⁻¹ r."""
        coefficients = solved @ self._design @ self._trend_covariance.T
        return solved - coefficients @ self._solved_design, coefficients

    def _kriged(self, weights: Array) -> Array:
        """J Oᵀ α."""
        noise = np.zeros((len(weights), self.joint.at_dofs.noise_size))
        noise[:, self._at_places] = self._signal.transpose(weights)
        return self.joint.at_dofs.forward(noise)

    def _trend_variance(self) -> Array:
        """What the trend's uncertainty adds to each owned value's."""
        if not self._design.size:
            return np.zeros(self.size)
        unexplained = self._functions - self._kriged(self._solved_design).T
        return np.einsum("ij,ij->i", unexplained @ self._trend_covariance, unexplained)

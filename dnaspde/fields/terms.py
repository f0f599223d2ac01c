"""One model of a sum, together with the plan that draws it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import in_lengths
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import DiagonalMatrix
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.variance import variance_of
from dnaspde.core.varying import Varying
from dnaspde.fields.config import Config
from dnaspde.fields.plan import Plan
from dnaspde.models.classical import Nugget
from dnaspde.models.model import Model

SMOOTH_GROWTH = 2.5  # of the semivariogram as a short distance doubles; an exponential's is 2
SHORT_DISTANCES = np.array([1e-3, 2e-3])  # in lengths


@dataclass(frozen=True, eq=False)
class Term:
    """One of the independent scalar fields that a field is the sum of.

    Attributes:
        model: Its covariance.
        plan: Draws it, with σ = 1 if `sigma` varies.
        sigma: The model's `sigma` on the dofs, if that varies.
        mean_square: Of that, over the dofs.
        scaling: If it is normalised, the factors that give the plan's values the model's variance.
        reason: Why its method was taken, for the user.
        is_automatic: Whether "auto" chose it.
    """

    model: Model
    plan: Plan
    sigma: Varying | None = None
    mean_square: float = 1.0
    scaling: Array | None = None
    reason: str = ""
    is_automatic: bool = False

    @property
    def config(self) -> Config:
        """The plan's problem."""
        return self.plan.config

    @property
    def transform(self) -> Array:
        """The matrix that takes an offset to lengths. If those vary, it only tells what is near."""
        return self.config.anisotropy_transform

    @property
    def is_nugget(self) -> bool:
        """Whether its values at any two points are independent."""
        return isinstance(self.model, Nugget)

    @property
    def is_normalised(self) -> bool:
        """Whether each value is scaled to the model's variance."""
        return self.scaling is not None

    @property
    def is_smooth(self) -> bool:
        """Whether its semivariogram starts clearly flatter than a straight line."""
        near, far = self.model.semivariogram(SHORT_DISTANCES)
        return bool(far > SMOOTH_GROWTH * near)

    @property
    def mean_variance(self) -> float:
        """The model's variance, averaged over the dofs."""
        return self.mean_square * self.config.model.variance

    @property
    def deviation(self) -> float | Array:
        """The model's standard deviation: a number, or one for each owned dof."""
        return self.config.model.deviation * (self.sigma.values if self.sigma else 1.0)

    def deviation_of(self, indices: Array) -> Array:
        """Return the model's standard deviation at some owned dofs."""
        factors = self.sigma.values[indices] if self.sigma else np.ones(len(indices))
        return self.config.model.deviation * factors

    def deviation_at(
        self, points: Array, weights: "scipy.sparse.csr_array", on_node: Array
    ) -> Array:
        """Return the model's standard deviation at some points. Collective.

        Args:
            points: The same on all ranks.
            weights: This rank's columns of the matrix that interpolates one component to them.
            on_node: Whether each lies on a dof, whose `sigma` it then takes.
        """
        comm = self.config.dofs.comm
        factors = np.ones(len(points))
        if self.sigma:
            # Higher degrees have negative weights, which could make it negative.
            table = np.column_stack([self.sigma.values, np.ones(len(self.sigma.values))])
            sums, totals = messages.allreduce(comm, abs(weights) @ table).T
            factors = sums / totals
            exact = self.sigma.at_points(comm, points)
            if exact is not None:
                is_valid = np.isfinite(exact[:, 0]) & (exact[:, 0] > 0) & ~on_node
                factors[is_valid] = exact[is_valid, 0]
        return self.config.model.deviation * factors

    @property
    def plain_operator(self) -> LinearOperator:
        """H without any varying `sigma`, which should have the covariance of `config.model`."""
        return _scaled(self.plan.operator, self.scaling)

    @property
    def operator(self) -> LinearOperator:
        """H."""
        return _scaled(self.plain_operator, self.sigma.values if self.sigma else None)

    @property
    def mean_operator(self) -> LinearOperator:
        """H with the `mean_variance` everywhere."""
        factors = np.full(self.plan.operator.size, math.sqrt(self.mean_square))
        return _scaled(self.plain_operator, factors if self.sigma else None)

    def normalised(self) -> Self:
        """Return the term with the `scaling` that its plan needs. Collective."""
        config = self.config
        variance = variance_of(self.plan.operator, config.dofs.comm, tol=config.tol).values
        with collective_errors(config.dofs.comm):
            if not variance.all():
                raise ValueError(f'normalise cannot mend "{self.plan.method}" where it is 0.')
        return replace(self, scaling=np.sqrt(config.model.variance / variance))

    def complaint(self) -> str | None:
        """Return the warning, if its method is seen to miss `tol`. Collective."""
        return self.plan.complaint(self.plain_operator, self.is_normalised)


def _scaled(operator: LinearOperator, factors: Array | None) -> LinearOperator:
    return operator if factors is None else Composed(DiagonalMatrix(factors), operator)


def variance_shares(terms: Sequence[Term]) -> Array:
    """Return each term's share of the sum's mean variance."""
    variances = np.array([term.mean_variance for term in terms])
    return variances / variances.sum()


def correlation_of_sum(terms: Sequence[Term], offsets: Array) -> Array:
    """Return the correlation of stationary terms' sum, for offsets along the last axis."""
    shares = variance_shares(terms)
    return np.asarray(sum(w * term.config.correlation(offsets) for w, term in zip(shares, terms)))


def structured(terms: Sequence[Term]) -> Sequence[Term]:
    """Return the terms that have a length, or the nugget if it is alone."""
    return [term for term in terms if not term.is_nugget] or terms


def dominant_term(terms: Sequence[Term]) -> Term:
    """Return the term that adds most to the differences between neighbouring dofs. Collective.

    Its lengths tell which dofs are near each other, whatever the order of the sum.
    """
    terms = structured(terms)
    dofs = terms[0].config.dofs
    steps = np.diag(np.ptp(dofs.bounds, axis=0)) / dofs.size_global ** (1 / len(terms[0].transform))

    def weight(term: Term, share: float) -> tuple[np.float32, str]:
        differences = term.model.semivariogram(in_lengths(term.config.mean_transform, steps))
        return np.float32(share * differences.sum()), repr(term.model)  # which breaks a tie

    return max(zip(terms, variance_shares(terms)), key=lambda pair: weight(*pair))[0]

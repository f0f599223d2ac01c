"""The covariance that a field should have, in the form that this folder's algorithms need."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import in_lengths
from dnaspde.core.varying import Varying

SMOOTH_GROWTH = 2.5  # of the semivariogram as a short distance doubles; an exponential's is 2
SHORT_DISTANCES = np.array([1e-3, 2e-3])  # in lengths


class ReferenceModel(Protocol):
    """What is used of a covariance model, which this folder must not import."""

    @property
    def variance(self) -> float: ...

    def correlation(self, r: Array) -> Array: ...

    def semivariogram(self, r: Array) -> Array: ...


class Term(NamedTuple):
    """One model of a sum, with its lengths on a field's domain.

    Attributes:
        model: Gives the variance, and the correlation at a distance in lengths.
        transform: The matrix W for which |W δ| is the offset δ in lengths.
        metrics: If W varies with position, a collective function that returns WᵀW at some
            points. `transform` then only tells which dofs are near each other.
        goes_around: Whether distance is measured within the domain, and not in a straight line.
        is_nugget: Whether its values at any two points are independent.
        sigma: If its `sigma` varies, that factor of the standard deviation.
        screens: Whether kriging needs only the values near a point.
    """

    model: ReferenceModel
    transform: Array
    metrics: Callable[[Array], Array] | None = None
    goes_around: bool = False
    is_nugget: bool = False
    sigma: Varying | None = None
    screens: bool = True

    @property
    def is_smooth(self) -> bool:
        """Whether its semivariogram starts clearly flatter than a straight line."""
        near, far = self.model.semivariogram(SHORT_DISTANCES)
        return bool(far > SMOOTH_GROWTH * near)


def total_variance(terms: Sequence[Term]) -> float:
    """Return the variance of the sum."""
    return sum(term.model.variance for term in terms)


def leading_term(terms: Sequence[Term]) -> Term:
    """Return the term by whose lengths distances are told: the first. A nugget comes last."""
    return terms[0]


def correlation_of_sum(terms: Sequence[Term], offsets: Array) -> Array:
    """Return the correlation of stationary terms' sum, for offsets along the last axis."""
    covariances = (
        term.model.variance * term.model.correlation(in_lengths(term.transform, offsets))
        for term in terms
    )
    return np.asarray(sum(covariances)) / total_variance(terms)

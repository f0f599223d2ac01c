"""A Vecchia precision as the preconditioner of a covariance that has no direct inverse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.precision import Product
from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.terms import Term, leading_term, total_variance
from dnaspde.vecchia.approximation import approximate

ANY_ERROR = 10.0  # as a tolerance, it takes the first attempt's neighbours


class _RadialSum(NamedTuple):
    """The terms as if all had the leading one's axes, with these lengths over its own."""

    terms: Sequence[Term]
    ratios: list[float]

    @property
    def variance(self) -> float:
        return total_variance(self.terms)

    def semivariogram(self, r: Array) -> Array:
        parts = (
            term.model.variance * term.model.semivariogram(r / ratio)
            for term, ratio in zip(self.terms, self.ratios)
        )
        return np.asarray(sum(parts)) / self.variance

    def correlation(self, r: Array) -> Array:
        return 1 - self.semivariogram(r)


def vecchia_preconditioner(comm: Comm, points: Array, terms: Sequence[Term]) -> Product:
    """Approximate the inverse of the terms' covariance at this rank's points. Collective.

    Raises:
        ValueError: Points coincide, so that the covariance is singular.
    """
    lengths = [np.exp(-np.log(np.linalg.svd(term.transform)[1]).mean()) for term in terms]
    model = _RadialSum(terms, [length / lengths[0] for length in lengths])
    vecchia = approximate(comm, points, leading_term(terms).transform, model, ANY_ERROR)
    precision = vecchia.operator.precision()
    assert precision
    return precision.apply

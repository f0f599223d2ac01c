"""A Vecchia precision as the preconditioner of a covariance that has no direct inverse."""

from collections.abc import Sequence

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.precision import Product
from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.terms import Term, leading_term, total_variance
from dnaspde.vecchia.approximation import approximate

ANY_ERROR = 10.0  # as a tolerance, it takes the first attempt's neighbours


def vecchia_preconditioner(comm: Comm, points: Array, terms: Sequence[Term]) -> Product:
    """Approximate the inverse of the terms' covariance at this rank's points. Collective.

    Raises:
        ValueError: Points coincide, so that the covariance is singular.
    """
    lengths = [np.exp(-np.log(np.linalg.svd(term.transform)[1]).mean()) for term in terms]
    variance = total_variance(terms)

    def semivariogram(r: Array) -> Array:
        parts = (
            term.model.variance * term.model.semivariogram(r * lengths[0] / length)
            for term, length in zip(terms, lengths)
        )
        return np.asarray(sum(parts)) / variance

    transform = leading_term(terms).transform
    vecchia = approximate(comm, points, transform, semivariogram, variance, ANY_ERROR)
    precision = vecchia.operator.precision()
    assert precision
    return precision.apply

"""A field before any conditioning. Its operator is derived from its parts here, and only here."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import Array
from dnaspde.core.dofs import Dofs
from dnaspde.core.operators.base import IndependentSum, LinearOperator
from dnaspde.core.operators.components import BlockDiagonal, symmetric_root
from dnaspde.core.operators.precision import SINGULAR, Precision, Product, by_iteration
from dnaspde.core.varying import Varying, varying_at_points
from dnaspde.fields.checking import check_terms
from dnaspde.fields.terms import Term, dominant_term, variance_shares
from dnaspde.models.model import Model
from dnaspde.vecchia.approximation import approximate_inverse


@dataclass(frozen=True, eq=False)
class Prior:
    """The mean plus the sum of some terms, for each component.

    Attributes:
        dofs: Where its values lie.
        model: As the user gave it.
        terms: What draws that.
        mean: A number, or one for each owned value.
        varying_mean: The mean as a function, if it was given as one.
        components: The covariance of a vector's components over σ², if one was given.
        varying: Evaluates a parameter that varies with position, on such dofs.
    """

    dofs: Dofs[Any]
    model: Model
    terms: tuple[Term, ...]
    mean: float | Array = 0.0
    varying_mean: Varying | None = None
    components: Array | None = None
    varying: Callable[[Any, str, object, bool], Varying] = varying_at_points

    @cached_property
    def operator(self) -> LinearOperator:
        """H."""
        return self.with_components(self.scalar_operator)

    @property
    def centre(self) -> float | Array:
        """What is added to H z."""
        return self.mean

    @property
    def follows_model(self) -> bool:
        """Whether it is meant to have the model's covariance."""
        return all(term.plan.follows_model for term in self.terms)

    @property
    def component_covariance(self) -> Array:
        """`components`, or the identity."""
        return np.eye(self.dofs.components) if self.components is None else self.components

    @property
    def units(self) -> Array:
        """Each component's standard deviation over the model's. They may differ by any factor."""
        return np.sqrt(self.component_covariance.diagonal())

    @property
    def scalar_sigma(self) -> float | Array:
        """The model's standard deviation before `components`: a number, or one for each dof."""
        variance = sum(term.deviation**2 for term in self.terms)
        return np.sqrt(variance) if np.ndim(variance) else math.sqrt(variance)

    @property
    def sigma(self) -> float | Array:
        """The model's standard deviation: a number, or one for each owned value."""
        sigma = self.scalar_sigma
        if np.ndim(sigma) == 0 and self.components is None:
            return sigma
        at_dofs = np.full(self.scalar_operator.size, sigma)
        return np.kron(at_dofs, self.units)

    def check(self, probes: int | None) -> Check:
        """Do what `Field.check` says. Collective."""
        return check_terms(self.terms, probes)

    def precision(self) -> Precision:
        """Set up the inverse of H Hᵀ. Collective."""
        scalar = self.scalar_operator
        precision = scalar.precision() or by_iteration(
            self.dofs.comm,
            scalar.size,
            scalar.covariance,
            self._preconditioner(),
            self.scalar_sigma,
        )
        vector = self.with_components(scalar)
        return vector.precision_given(precision) if isinstance(vector, BlockDiagonal) else precision

    def truncated(self, expansion: LinearOperator, centre: float | Array) -> TruncatedPrior:
        """Return the prior that draws `centre` plus some modes, in place of its terms."""
        parts = (self.dofs, self.model, self.terms, self.mean, self.varying_mean, self.components)
        return TruncatedPrior(*parts, self.varying, expansion=expansion, expansion_centre=centre)

    @property
    def scalar_operator(self) -> LinearOperator:
        """H of one component, before `components`."""
        operators = [term.operator for term in self.terms]
        return IndependentSum(operators) if len(operators) > 1 else operators[0]

    def with_components(self, scalar: LinearOperator) -> LinearOperator:
        """Return H of all components, given that of one."""
        count = self.dofs.components
        if self.components is None:
            return BlockDiagonal(scalar, count) if count > 1 else scalar
        return BlockDiagonal(scalar, count, symmetric_root(self.components))

    def _preconditioner(self) -> Product:
        """About the inverse of one component's covariance, up to a factor."""
        term, *others = self.terms
        own = None if others else term.plan.preconditioner(term.plain_operator)
        stationary = own or self._radial_preconditioner()
        factors = math.sqrt(sum(term.mean_variance for term in self.terms)) / self.scalar_sigma
        return lambda rows: factors * stationary(factors * rows)

    def _radial_preconditioner(self) -> Product:
        """A Vecchia precision of the terms, as if all had the dominant one's axes."""
        transform = dominant_term(self.terms).config.mean_transform
        ratios = [_scale(term.config.mean_transform) / _scale(transform) for term in self.terms]
        parts = list(zip(self.terms, variance_shares(self.terms), ratios))

        def semivariogram(r: Array) -> Array:
            return np.asarray(sum(w * term.model.semivariogram(r * k) for term, w, k in parts))

        points = self.dofs.scalar.exact_points()
        return approximate_inverse(self.dofs.comm, points, transform, semivariogram)


def _scale(transform: Array) -> float:
    """The geometric mean of the inverse lengths."""
    return float(np.exp(np.log(np.linalg.svd(transform)[1]).mean()))


@dataclass(frozen=True, eq=False, kw_only=True)
class TruncatedPrior(Prior):
    """The leading modes of a field. Its model, `mean` and `sigma` are still the whole field's."""

    expansion: LinearOperator
    expansion_centre: float | Array

    @cached_property
    def operator(self) -> LinearOperator:
        return self.expansion

    @property
    def centre(self) -> float | Array:
        return self.expansion_centre

    @property
    def follows_model(self) -> bool:
        return False

    def check(self, probes: int | None) -> Check:
        raise ValueError(
            "The expansion is truncated: read variance_share, or check the whole field."
        )

    def precision(self) -> Precision:
        raise ValueError(
            f"{SINGULAR}: the expansion is truncated. Work with its z, which is standard normal."
        )

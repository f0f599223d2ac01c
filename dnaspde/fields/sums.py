"""A field of a nested model, as the sum of one field for each term and of a nugget."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dnaspde.core.accuracy import Check, CovarianceProbe
from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import Composed, IndependentSum, LinearOperator, WhiteNoise
from dnaspde.core.operators.matrices import SelectionMatrix
from dnaspde.core.operators.sample_parallel import SampleParallel
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, owned_range
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.core.terms import ReferenceModel, Term, correlation_of_sum, total_variance


class _Weighted(NamedTuple):
    """A model's correlation, with another variance."""

    model: ReferenceModel
    variance: float

    def correlation(self, r: Array) -> Array:
        return self.model.correlation(r)

    def semivariogram(self, r: Array) -> Array:
        return self.model.semivariogram(r)


def independent_at(comm: Comm, point_sets: Sequence[Array], sigma: float) -> list[LinearOperator]:
    """Give each distinct point one normal, whichever rank and set it is in. Collective.

    Returns:
        For each set, the operator that gives σ times the normals of this rank's points.
    """
    own = np.vstack(point_sets)
    everywhere = np.vstack(messages.allgather(comm, own)) + 0.0  # which turns -0.0 into 0.0
    order = np.lexsort(everywhere.T[::-1])
    is_new = np.append(True, np.diff(everywhere[order], axis=0).any(axis=1))
    sites = np.empty(len(order), np.int64)
    sites[order] = np.cumsum(is_new) - 1
    owned = owned_range(comm, len(own))
    by_set = np.split(sites[owned.start : owned.stop], np.cumsum(list(map(len, point_sets)))[:-1])

    operators: list[LinearOperator] = []
    for wanted in by_set:
        source: LinearOperator = WhiteNoise(int(is_new.sum()))
        if comm.size > 1:
            needed, wanted = np.unique(wanted, return_inverse=True)
            source = SampleParallel(source, needed, comm)
        selection = SelectionMatrix(wanted, source.size, np.full(len(wanted), sigma))
        operators.append(Composed(selection, source, sigma**2))
    return operators


class Summands:
    """The scalar fields whose sum a field is. Making it is collective.

    Args:
        comm: The ranks that share them.
        points: The owned dofs' coordinates, to the last bit the same on any partition.
        fields: A mesh, grid or point field with mean 0 for each term that has a length.
        nugget: The rest of the model, or None.

    Attributes:
        fields: As given.
        nugget: As given.
        operator: H for the sum.
        sigma: Its model's standard deviation: a number, or one for each owned value.
        terms: Its model.
        stationary_terms: The same, with a `sigma` that varies taken at its mean square.
        method: The terms' method, or all of them joined by "+" if they differ.
    """

    def __init__(
        self, comm: Comm, points: Array, fields: Sequence[Any], nugget: ReferenceModel | None
    ) -> None:
        self._comm = comm
        self._points = points
        self.fields = fields
        self.nugget = nugget
        self._nugget_operators = []
        self.terms = [field.terms[0] for field in fields]
        self.stationary_terms = [self._with_mean_variance(field) for field in fields]
        variance = sum(field.prior.sigma**2 for field in fields)
        if nugget:
            self._nugget_operators = independent_at(comm, [points], math.sqrt(nugget.variance))
            term = Term(nugget, np.eye(points.shape[1]), is_nugget=True)
            self.terms.append(term)
            self.stationary_terms.append(term)
            variance += nugget.variance
        self.sigma = np.sqrt(variance) if isinstance(variance, np.ndarray) else math.sqrt(variance)
        operators = [field.operator for field in fields]
        self.operator = IndependentSum([*operators, *self._nugget_operators])
        methods = [field.method for field in fields] or ["nugget"]
        self.method = methods[0] if len(set(methods)) == 1 else "+".join(methods)

    def _with_mean_variance(self, field: Any) -> Term:  # noqa: ANN401  (any kind of field)
        (term,) = field.terms
        if term.sigma is None:
            return term
        mean_square = self._comm.allreduce(np.sum(field.prior.sigma**2)) / field.dofs.size_global
        return term._replace(model=_Weighted(term.model, mean_square), sigma=None)

    def joined(self, attribute: str) -> str:
        """Join a line of text that each field has, such as its `description`."""
        lines = [getattr(field, attribute) for field in self.fields]
        if len(set(lines)) > 1:
            lines = [f"term {number}: {line}" for number, line in enumerate(lines, 1)]
        return "; ".join(dict.fromkeys(lines)) or "a nugget has one normal for each point"

    def check(self, checks: Sequence[Check], tol: float, probes: int | None) -> Check:
        """Probe the sum where its terms, whose `checks` these are, were worst. Collective."""
        terms = self.terms
        operators = [field.checked_operator() for field in self.fields]
        operator = IndependentSum([*operators, *self._nugget_operators])
        transform = None if any(each.variance_only for each in checks) else terms[0].transform
        model = (total_variance(terms), partial(correlation_of_sum, terms), transform)
        probe = CovarianceProbe(operator, self._comm, self._points, *model)

        def hints() -> list[Array]:
            places = [place for each in checks for place in (*each.where, *each.curves)]
            nearness = [-np.linalg.norm(self._points - place, axis=1) for place in places]
            return [*nearness, uniform_hash(np.ascontiguousarray(self._points[:, 0]).view("u8"))]

        probe.search(hints, probes)
        if not checks:
            return probe.result((1.0, 1.0)).explained(tol, "rounding", "")
        # The sum's ratio is a weighted mean of its terms'.
        ratios = [ratio for each in checks for ratio in each.increment_range]
        result = probe.result((min(ratios), max(ratios)))
        _, worst = max(zip(terms, checks), key=lambda it: it[0].model.variance * it[1].max_error)
        return result.explained(tol, worst.cause, worst.advice)

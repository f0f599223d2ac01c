"""The accuracy check, for any terms by any methods."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dnaspde.core.accuracy import Check, CovarianceProbe
from dnaspde.core.arguments import Array
from dnaspde.core.increments import increment_variances
from dnaspde.core.operators.base import IndependentSum
from dnaspde.core.reporting import note_stage
from dnaspde.fields.terms import Term, correlation_of_sum, variance_shares

MIN_SHARE = 1e-26  # of σ²: a difference with less variance is lost in the values' rounding


def check_terms(terms: Sequence[Term], probes: int | None = None) -> Check:
    """Compare columns of the sum's covariance with the model's, and explain the largest error.

    Collective. `probes` is as for `Field.check`.
    """
    note_stage("probing the covariance")
    config = terms[0].config
    probe = CovarianceProbe(
        IndependentSum([term.mean_operator for term in terms]),
        config.dofs.comm,
        config.dofs.owned_points,
        sum(term.mean_variance for term in terms),
        partial(correlation_of_sum, terms),
        terms[0].transform if all(term.plan.compares_covariance for term in terms) else None,
        config.max_coincident,
        partial(_bounds_of_sum, terms),
    )

    def hints() -> list[Array]:
        return [each for term in terms for each in term.plan.probe_scores(term.plain_operator)]

    if covering := _covering_columns(terms):
        probe.probe(covering)
    else:
        probe.search(hints, probes)
    # The sum's ratio is a weighted mean of its terms'.
    ratios = np.concatenate([_increment_ratios(term) for term in terms]).tolist() or [1.0]
    checked = probe.result((min(ratios), max(ratios)), exhaustive=bool(covering))

    findings = [(term, _check_column(term, probe.worst.dof)) for term in terms]
    culprit, finding = max(findings, key=lambda pair: pair[0].mean_variance * pair[1].max_error)
    return checked.explained(config.tol, *culprit.plan.diagnose(finding))


def _bounds_of_sum(terms: Sequence[Term], dof: int, point: Array) -> Array:
    shares = variance_shares(terms)
    return np.asarray(
        sum(w * term.plan.correlation_bounds(dof, point) for w, term in zip(shares, terms))
    )


def _covering_columns(terms: Sequence[Term]) -> list[int]:
    """Those that show every error of every term, or none."""
    columns: set[int] = set()
    for term in terms:
        own = term.plan.covering_columns()
        if own is None:
            return []
        columns.update(own)
    return sorted(columns)


def _check_column(term: Term, dof: int) -> Check:
    probe = term.plan.probe(term.plain_operator)
    probe.probe([dof])
    return probe.result()


def _increment_ratios(term: Term) -> Array:
    """Var(u_i - u_j) over the model's, for some pairs of neighbours."""
    pairs = term.plan.neighbour_pairs()
    if not pairs:
        return np.empty(0)
    model = term.config.model
    expected = 2 * model.semivariogram(np.array([pair.distance for pair in pairs]))
    found = increment_variances(term.plain_operator, term.config.dofs.comm, pairs) / model.variance
    is_resolved = expected > MIN_SHARE
    return found[is_resolved] / expected[is_resolved]

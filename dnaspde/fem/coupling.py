"""Samples on a fine and a coarse level from one noise, for multilevel Monte Carlo."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fields.field import Field, ReducedField
from dnaspde.fields.plan import Plan
from dnaspde.fields.terms import Term
from dnaspde.models.model import TRIAL_DISTANCES, entries_of

SAME_COVARIANCE = 1e-9  # of the variance
VARYING_PARAMETERS = ("length", "sigma", "angle_degrees", "direction")

OwnField = TypeVar("OwnField", bound=Field[Any])


class Coupled(Generic[OwnField]):
    """A fine and a coarse field that are driven by the same noise, as `coupled` makes them.

    Attributes:
        fine: The field on the fine mesh.
        coarse: The field on the coarse mesh. For one seed and index, its sample belongs to that
            of `fine`.
        exact: Whether each field has exactly the distribution that it has alone. If not, both
            are drawn on one new grid, or by one new Vecchia factor. Each is then within
            `tol` of the model, and a multilevel sum telescopes only up to that error.
    """

    def __init__(self, fine: OwnField, coarse: OwnField, exact: bool) -> None:
        self.fine = fine
        self.coarse = coarse
        self.exact = exact

    @property
    def last_seed(self) -> int | None:
        """The seed of the latest draw, whether it was given or drawn. None before the first."""
        return self.fine.last_seed

    def sample(
        self,
        seed: int | None = None,
        index: int = 0,
        *,
        out: Sequence[Any] | None = None,
    ) -> tuple[Any, Any]:
        """Draw one sample on both meshes. Collective.

        Args:
            seed: A whole number, 0 or more. By default one is drawn, and kept as `last_seed`.
            index: Which sample of the seed's sequence to draw.
            out: Two Functions to write to, in the fine and in the coarse field's space.

        Returns:
            The fine and the coarse sample, which are the Functions of `out` if that is given.

        Raises:
            ValueError: `seed` or `index` is invalid or differs between ranks, or `out` is not
                such a pair.
        """
        if out is not None and not (isinstance(out, tuple | list) and len(out) == 2):
            raise ValueError("out must be a pair of Functions: fine, then coarse.")
        fine_out, coarse_out = out or (None, None)
        fine = self.fine.sample(seed, index, out=fine_out)
        coarse = self.coarse.sample(self.last_seed, index, out=coarse_out)
        return fine, coarse

    def samples(self, count: int, seed: int | None = None, start: int = 0) -> tuple[Array, Array]:
        """Draw consecutive samples on both meshes. Collective.

        Args:
            count: How many samples to draw.
            seed: A whole number, 0 or more. By default one is drawn, and kept as `last_seed`.
            start: The index of the first sample.

        Returns:
            The fine and the coarse samples, each of shape (count, this rank's owned values).
            Row i is sample number `start + i`.

        Raises:
            ValueError: An argument is invalid or differs between ranks.
        """
        fine = self.fine.samples(count, seed, start)
        coarse = self.coarse.samples(count, self.last_seed, start)
        return fine, coarse


def coupled(fine_field: OwnField, coarse_field: OwnField) -> Coupled[OwnField]:
    """Couple two fields through one noise, as a pair of levels for multilevel Monte Carlo.

    The solves on the mesh need nested meshes, and restrict the fine white noise to the coarse
    space. The embeddings take any two meshes, and interpolate to both from one grid.
    "vecchia" takes any two, and gives them one factor. Those two also couple grids, or sets of
    points. Give each pair of levels a seed of its own. Collective.

    Args:
        fine_field: The field on the fine mesh.
        coarse_field: The field on the coarse mesh. It must have the same model, method, `tol`,
            dimension, number of components and ranks.

    Returns:
        The pair. It holds new fields, so the two that were passed do not change.

    Raises:
        ValueError: The fields do not match, or they solve on meshes that are not nested or
            under different boundary conditions.
    """
    _check_compatible(fine_field, coarse_field)
    pairs = list(zip(fine_field.terms, coarse_field.terms))
    plan_classes = [_coupling_method(*pair) for pair in pairs]
    couplings = [
        each.couple(fine.plan, coarse.plan) for each, (fine, coarse) in zip(plan_classes, pairs)
    ]
    fine = _level(fine_field, [(each.fine, each.is_exact) for each in couplings])
    coarse = _level(coarse_field, [(each.coarse, each.is_exact) for each in couplings])
    changed = (
        term
        for each, *pair in zip(couplings, fine.terms, coarse.terms)
        if not each.is_exact
        for term in pair
    )
    for complaint in filter(None, dict.fromkeys(map(Term.complaint, changed))):
        warn(complaint)
    return Coupled(fine, coarse, all(each.is_exact for each in couplings))


def _check_compatible(fine: object, coarse: object) -> None:
    if not (isinstance(fine, Field) and isinstance(coarse, Field)):
        raise ValueError("coupled takes two Gaussian fields. Transform their samples afterwards.")
    if isinstance(fine, ReducedField) or isinstance(coarse, ReducedField):
        raise ValueError("coupled takes whole fields, and not their leading modes.")
    if type(fine.dofs) is not type(coarse.dofs):
        raise ValueError("coupled takes two MeshFields, two GridFields or two PointFields.")
    if not fine.dofs.shares_ranks_with(coarse.dofs):
        raise ValueError("The two meshes must be on the same ranks.")
    with collective_errors(fine.comm):
        fine.dofs.require_unmoved()
        coarse.dofs.require_unmoved()
    if len(fine.terms) != len(coarse.terms):
        raise ValueError(
            f"The two fields must have one model, not {fine.model} and {coarse.model}."
        )
    if fine.tol != coarse.tol:
        raise ValueError(f"The two fields must have one tol, not {fine.tol} and {coarse.tol}.")
    is_alike = np.array_equal(fine.prior.component_covariance, coarse.prior.component_covariance)
    for one, other in zip(fine.terms, coarse.terms):
        if not is_alike or one.transform.shape != other.transform.shape:
            raise ValueError("The two spaces must have the same dimension and components.")
        if difference := _model_difference(one, other):
            raise ValueError(f"The two fields must have one model, not {difference}.")


def _model_difference(fine: Term, coarse: Term) -> str | None:
    """How the terms' models differ, judged by values and not by names. Collective."""
    if fine.model is coarse.model:
        return None
    if repr(fine.model) != repr(coarse.model):
        return f"{fine.model} and {coarse.model}"
    first, second = fine.config.model, coarse.config.model
    tables = [model.variance * model.correlation(TRIAL_DISTANCES) for model in (first, second)]
    if np.abs(tables[0] - tables[1]).max() > SAME_COVARIANCE * first.variance:
        return f"two functions in {fine.model}"
    for name in VARYING_PARAMETERS:
        entries = [entries_of(getattr(term.model, name)) for term in (fine, coarse)]
        for own, other in zip(*entries):
            may_differ = callable(own) and own is not other
            if may_differ and not fine.config.is_same_parameter(name, own, coarse.config, other):
                return f"two values of {name}"
    return None


def _coupling_method(fine: Term, coarse: Term) -> type[Plan]:
    """The method that both have, or one that can take over from a choice of "auto"."""
    if type(fine.plan) is type(coarse.plan):
        return type(fine.plan)
    for one, other in ((fine, coarse), (coarse, fine)):
        if one.plan.couples_with_any and other.is_automatic and other.config.is_stationary:
            return type(one.plan)
    methods = f"{fine.plan.method} and {coarse.plan.method}"
    raise ValueError(f"The two fields must have one method, not {methods}.")


def _level(field: OwnField, plans: Sequence[tuple[Plan, bool]]) -> OwnField:
    """The field with other plans, of which each may have kept its distribution."""
    terms = []
    for term, (plan, is_exact) in zip(field.terms, plans):
        term = replace(term, plan=plan)
        terms.append(term.normalised() if term.is_normalised and not is_exact else term)
    observations = field.observations and field.observations.dense(field.prior)
    return field.rebuilt(replace(field.prior, terms=tuple(terms)), observations)

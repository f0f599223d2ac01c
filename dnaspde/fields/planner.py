"""From a field's arguments to its prior, in the same way for every kind of field."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dnaspde.core.arguments import (
    Array,
    check_bool,
    check_choice,
    check_covariance_matrix,
    check_finite,
    check_tol,
    warn,
)
from dnaspde.core.dofs import Dofs
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.reporting import note_stage
from dnaspde.core.varying import Varying, varying_at_points
from dnaspde.fields.config import Config
from dnaspde.fields.plan import Plan
from dnaspde.fields.prior import Prior
from dnaspde.fields.site_plans import NuggetPlan
from dnaspde.fields.terms import Term
from dnaspde.models.classical import split_off_nugget
from dnaspde.models.model import Model, check_model

OwnConfig = TypeVar("OwnConfig", bound=Config)


class Choice(NamedTuple):
    """A method that is set up.

    Attributes:
        plan: The method.
        reason: Why it was taken, for the user.
        normalise: Whether it must be scaled to the model's variance.
        is_checked: Whether its error was measured, and warned of if need be.
    """

    plan: Plan
    reason: str
    normalise: bool = False
    is_checked: bool = False


class Planner(ABC, Generic[OwnConfig]):
    """Checks the arguments that all fields take, and sets up a plan for each term. Collective.

    Args:
        dofs: Where the field's values lie.
        tol: As the user gave it.
        options: The checked options of this kind of field, for `configure`.

    Attributes:
        methods: Those that this kind of field has. A message lists them in this order.
        varying: Evaluates a parameter that varies with position, on such dofs.
    """

    methods: Sequence[type[Plan]]
    varying: Callable[[Any, str, object, bool], Varying] = staticmethod(varying_at_points)

    def __init__(self, dofs: Dofs[Any], tol: float, options: Mapping[str, Any]) -> None:
        self.dofs = dofs
        self.options = options
        with collective_errors(dofs.comm):
            self.tol = check_tol(tol)

    @abstractmethod
    def configure(self, model: Model) -> OwnConfig:
        """Return the problem of one term."""

    @abstractmethod
    def choose(self, config: OwnConfig) -> Choice:
        """Choose the method that "auto" stands for, and set it up."""

    def prior(
        self, model: Model, method: object, normalise: object, mean: object, components: object
    ) -> Prior:
        """Build the field before any conditioning, from the user's arguments."""
        dofs = self.dofs
        with collective_errors(dofs.comm):
            models, nugget = split_off_nugget(check_model(model))
            for term in models:
                term.check_correlation()
            methods = self._check_methods(method, len(models))
            given = normalise if isinstance(normalise, tuple | list) else [normalise]
            flags = [check_bool("normalise", flag) for flag in given]
            flags = _for_each_term("normalise", flags, len(models))
            covariance = None
            if components is not None:
                covariance = check_covariance_matrix("components", components, dofs.components)
        require_same_on_ranks(
            dofs.comm,
            model=repr(model),
            normalise=normalise,
            method=method,
            tol=self.tol,
            components=None if covariance is None else covariance.tolist(),
        )
        varying_mean = self.varying(dofs, "mean", mean, False) if callable(mean) else None
        mean_values = varying_mean.values if varying_mean else self._check_mean(mean)

        terms = list(map(self._term, models, methods, flags))
        if nugget:
            plan = NuggetPlan(Config(dofs.scalar, nugget, self.tol))
            terms.append(
                Term(nugget, plan, reason="it has no length", is_automatic=method == "auto")
            )
        return Prior(dofs, model, tuple(terms), mean_values, varying_mean, covariance, self.varying)

    def _check_methods(self, method: object, count: int) -> list[Any]:
        choices = ["auto", *(plan.method for plan in self.methods)]
        if not count:
            choices.append(NuggetPlan.method)
        names = method.split("+") if isinstance(method, str) else [method]
        for name in names:
            check_choice("method", name, choices)
        return _for_each_term("method", names, count)

    def _check_mean(self, mean: Any) -> float | Array:  # noqa: ANN401  (it is not checked yet)
        dofs = self.dofs
        with collective_errors(dofs.comm):
            if isinstance(mean, Real):
                return check_finite("mean", mean)
            if isinstance(mean, tuple | list | np.ndarray) and np.shape(mean) == (dofs.components,):
                mean = np.resize(mean, dofs.shape)
            return dofs.unwrap("mean", mean).copy()

    def _term(self, model: Model, method: str, normalise: bool) -> Term:
        dofs = self.dofs.scalar
        sigma = None
        mean_square = 1.0
        if callable(model.sigma):
            sigma = self.varying(dofs, "sigma", model.sigma, True)
            mean_square = dofs.comm.allreduce(float(np.sum(sigma.values**2))) / dofs.size_global
        config = self.configure(model.with_checked(sigma=1.0) if sigma else model)

        if method == "auto":
            choice = self.choose(config)
        else:
            (plan_class,) = (each for each in self.methods if each.method == method)
            choice = Choice(plan_class.set_up(config), "it was asked for")
        model = config.model.with_checked(sigma=model.sigma) if sigma else config.model
        term = Term(model, choice.plan, sigma, mean_square, None, choice.reason, method == "auto")
        if normalise or choice.normalise:
            term = term.normalised()
        note_stage("looking for errors above tol")
        if not choice.is_checked and (complaint := term.complaint()):
            warn(complaint)
        return term


def _for_each_term(name: str, values: list[Any], count: int) -> list[Any]:
    if len(values) not in (1, count):
        raise ValueError(
            f"{name} has {len(values)} entries. Give one, or one for each of the model's terms "
            f"that has a length: {count}."
        )
    return values * count if len(values) == 1 else values

"""Fields that 0.2 pickled. Each is built again from its arguments, and so keeps its samples."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from dnaspde.core.arguments import AccuracyWarning
from dnaspde.fields.config import Config
from dnaspde.fields.field import Field
from dnaspde.fields.plan import GivenPlan
from dnaspde.fields.planner import Choice
from dnaspde.grid.field import GridField
from dnaspde.points.field import PointField, PointPlanner

State = dict[str, Any]

SHORTEST = "this is the shortest fast period within tol"

# What a field had that is now derived. The rest is a `ReducedField`'s, or was added by the user.
DERIVED = re.compile(
    "dofs|comm|source|operator|steps|prior|terms|component_covariance|summands|grid|points|model|"
    "tol|method|reason|description|period|padding|error|_(mean|conditioning|checked_step_count|"
    "prefetcher|known_precision|truncate|follows_model|grid_covariance|prior_operator|periods|"
    "transform|vecchia)"
)


def rebuilt_state(old: State) -> State:
    """Return a field's attributes, given those that it had in 0.2."""
    mean, _, varying_mean = old["prior"]
    if varying_mean:
        mean = varying_mean.evaluate.args[0].keywords["function"]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # as were given then
        field: Field[Any]
        if "grid" in old:
            field = _on_grid(old, mean)
        elif "points" in old:
            field = PointField(old["points"], old["model"], old["tol"], mean)
        else:
            field = _from_operator(old, mean)
        field = _conditioned_again(field, old) if old["_conditioning"] else field
    return vars(field) | {name: value for name, value in old.items() if not DERIVED.fullmatch(name)}


def _on_grid(old: State, mean: Any) -> Field[Any]:  # noqa: ANN401  (as the user gave it)
    options = _options(old)
    field = GridField(old["grid"], old["model"], tol=old["tol"], mean=mean, **options)
    if options.get("method") != "padded":
        return field
    # That is what "auto" stood for, however long the period.
    terms = tuple(replace(term, reason=SHORTEST, is_automatic=True) for term in field.terms)
    return field.rebuilt(replace(field.prior, terms=terms), None)


def _options(old: State) -> State:
    if "summands" in old:  # whose fields were rebuilt first
        for term in (field.terms[0] for field in old["summands"].fields):
            method = "padded" if SHORTEST in term.reason else term.plan.method
            return {
                "method": method,
                "extension": term.config.extension,
                "truncate": old["_truncate"],
            }
        return {}
    if SHORTEST in old["reason"]:
        return {"method": "padded"}
    method = old["method"] if old["reason"] == "it was asked for" else "auto"
    if method == "circulant":
        return {"method": method}
    cells = np.divide(old["_periods"], 1 if method == "periodic" else 2)
    extension = ((cells + 1 - old["grid"].shape) / 2 * old["grid"].steps).min()
    return {"method": method, "extension": extension, "truncate": old["_truncate"]}


def _from_operator(old: State, mean: object) -> Field[Any]:
    """The leading modes of a field, or one of a grid's Dirichlet and Neumann fields."""

    class Planner(PointPlanner):
        def choose(self, config: Config) -> Choice:
            return Choice(GivenPlan(config, old["source"], old.get("method", "dna")), "")

    model = old.get("model") or old["terms"][0][0]
    prior = Planner(old["dofs"], 1.0, {}).prior(model, "auto", False, mean, None)
    if "modes" in old:
        centre = old["_conditioning"][-1] if old["_conditioning"] else old["_mean"]
        prior = prior.truncated(old["source"], centre)
    return Field(prior)


def _conditioned_again(field: Field[Any], old: State) -> Field[Any]:
    (points, _, values, noise, _), call_count, _, asked, trend, _ = old["_conditioning"]
    counts: list[int] = []
    operator = old["operator"]
    for _ in range(call_count):
        counts.insert(0, len(operator._observations.noise))
        operator = operator._prior
    for rows in np.split(np.arange(len(values)), np.cumsum(counts[:-1], dtype=int)):
        field = field.condition(
            points[rows],
            values[rows],
            noise[rows],
            trend=trend,
            between_nodes=asked,
            method="dense",
        )
    return field

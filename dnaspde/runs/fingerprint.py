"""What tells an ill-conditioned field from any other, where its samples cannot.

An ill-conditioned Vecchia factor magnifies rounding, which differs between processors and
compilers. So a sample that is drawn again may be off by as much as a small change of the mean or
the observations would make it. All else that goes into the field is recorded for that reason.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.core.random.streams import NormalStreams
from dnaspde.core.sampler import Sampler
from dnaspde.fields.field import Field
from dnaspde.fields.terms import Term
from dnaspde.fields.transformed import Transformed
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.resume import SAMPLE_RTOL, Fingerprint
from dnaspde.points.vecchia_plan import VecchiaPlan

INPUT_RTOL = 1e-12  # of an array's norm: a user's own functions may round in another way too
DISTANCES = np.geomspace(1e-3, 10, 20)  # in lengths, at which a model is told from another
NORMALS = range(64)  # of the first sample's first stream


def fingerprint_of(
    sampler: Sampler[Any], layout: Layout, seed: int, component: slice
) -> Fingerprint | None:
    """Reduce each of a field's parts to a number. Collective on its ranks, and the same on any.

    Returns:
        None if the field is well-conditioned. Also if it is truncated to modes, or transformed by a
        user's function, since no numbers describe those.
    """
    field = sampler.field if isinstance(sampler, Transformed) else sampler
    parameters = sampler.parameters if isinstance(sampler, Transformed) else ()
    if not isinstance(field, Field) or not field.prior.follows_model or parameters is None:
        return None
    sparse = field.observations and field.observations.sparse
    if not (
        any(map(_is_ill_conditioned, field.terms)) or (sparse and sparse.joint.is_ill_conditioned)
    ):
        return None

    def of_dofs(values: ArrayLike, rtol: float = INPUT_RTOL) -> list[float]:
        owned = np.full(field.terms[0].operator.size, values, float)
        (block,) = layout.arrange(owned[np.newaxis])
        sums = _sums(block, first=layout.value_blocks.own.start)
        return _entry(messages.allreduce(layout.comm, sums), rtol)

    def of_component(values: ArrayLike) -> list[float]:
        return of_dofs(np.full(field.operator.size, np.ravel(values))[component])

    entries = {
        "random numbers": [_of_array(NormalStreams(seed).rows(range(1), [NORMALS]))],
        "mean": [of_component(field.prior.mean)],
        "components": [
            _of_array(field.prior.component_covariance),
            _of_array(component.start or 0),
        ],
        "transform": [of_component(values) for values in parameters],
        "model": [],
        "observations": [],
    }
    for term in field.terms:
        if isinstance(term.plan, VecchiaPlan):
            entries["model"] += [
                of_dofs(term.deviation),
                _of_array(term.model.semivariogram(DISTANCES)),
                _of_array(term.transform),
                _of_array(term.is_normalised),
            ]
        else:
            entries["model"].append(of_dofs(term.operator.draw(seed, range(1))[0], SAMPLE_RTOL))
    if given := field.observations:
        data, covariates, trend, *_ = given.request
        choices = np.frombuffer(f"{trend} {given.between_nodes}".encode(), np.uint8)
        arrays = (data.points, data.components, data.values, data.noise, choices)
        entries["observations"] = list(map(_of_array, arrays))
        for at_dofs, at_data in zip(covariates.at_dofs.T, covariates.at_data.T):
            entries["observations"] += [of_dofs(at_dofs), _of_array(at_data)]
    return entries


def _is_ill_conditioned(term: Term) -> bool:
    return isinstance(term.plan, VecchiaPlan) and term.plan.factor.is_ill_conditioned


def _of_array(values: ArrayLike) -> list[float]:
    return _entry(_sums(np.ravel(values).astype(float), first=0), INPUT_RTOL)


def _sums(values: Array, first: int) -> Array:
    """The sum with scattered weights, and that of the squares, of the values from `first` on."""
    weights = uniform_hash(first + np.arange(len(values))) - 0.5
    return np.array([np.sum(weights * values), np.sum(values**2)])


def _entry(sums: Array, rtol: float) -> list[float]:
    weighted, squares = sums.tolist()
    return [weighted, rtol * squares**0.5]

"""What a study measures on each of its meshes: the methods, their extensions, and the sampling."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnaspde.core.arguments import check_choice, check_int, check_non_negative, check_tol
from dnaspde.models.matern import Matern

GRADED_NEUMANN = "neumann-graded"  # "neumann", with an extension whose cells grow outwards
DEFAULT_METHODS = ("dna", "neumann", "robin", GRADED_NEUMANN, "collar", "embed")
METHODS = (*DEFAULT_METHODS, "dirichlet", "embed-fe", "vecchia")
DEFAULT_EXTENSIONS = (0, 1, 2)  # in correlation lengths, as in the paper's study

MIN_BATCHES = 2  # the jackknife leaves one out
MAX_BATCHES = 1000  # each keeps a covariance matrix in memory


class Case(NamedTuple):
    """A method with an extension. It gives one row on each mesh."""

    method: str
    extension: float


@dataclass(frozen=True)
class StudyPlan:
    """The checked arguments of `compare` that hold for all meshes."""

    model: Matern
    cases: list[Case]
    tol: float
    samples: int
    batches: int
    seed: int

    def without_collar(self) -> "StudyPlan":
        """Return the plan that the default methods gave before "collar" was one of them."""
        return replace(self, cases=[case for case in self.cases if case.method != "collar"])

    def record(self) -> dict[str, Any]:
        """Return the plan as JSON can hold it. The keys' order enters a study's folder name."""
        return {
            "model": self.model.record(),
            "cases": [tuple(case) for case in self.cases],
            "tol": self.tol,
            "samples": self.samples,
            "batches": self.batches,
            "seed": self.seed,
        }


def make_plan(
    model: Matern,
    methods: Sequence[str],
    extensions: Sequence[float] | None,
    tol: float,
    samples: int,
    batches: int,
    seed: int,
) -> StudyPlan:
    """Check these arguments of `compare`, and pair the methods with their extensions."""
    if extensions is None:
        longest = float(np.max(model.constant_length))
        extensions = [multiple * longest for multiple in DEFAULT_EXTENSIONS]
    cases = _cases(distinct_entries("methods", methods), distinct_entries("extensions", extensions))
    samples = check_int("samples", samples)
    if samples > 0:
        batches = check_int("batches", batches, MIN_BATCHES, MAX_BATCHES)
        if samples < batches:
            raise ValueError(f"{samples} samples cannot fill {batches} batches.")
    return StudyPlan(model, cases, check_tol(tol), samples, int(batches), check_int("seed", seed))


def distinct_entries(name: str, values: object) -> list[Any]:
    """Check that an argument is a list with entries, and return those in order without repeats."""
    if not isinstance(values, list | tuple | range | np.ndarray) or len(values) == 0:
        raise ValueError(f"{name} must be a list with at least one entry, not {values!r:.60}.")
    return list(dict.fromkeys(values))


def solves_on_mesh(method: str) -> bool:
    """Whether the method solves on the mesh, and so has a boundary."""
    return method not in ("embed", "embed-fe", "vecchia")


def _cases(methods: list[str], extensions: list[float]) -> list[Case]:
    extensions = [check_non_negative("extension", extension) for extension in extensions]
    cases = []
    for method in methods:
        check_choice("method", method, METHODS)
        cases += [Case(method, extension) for extension in _extensions_of(method, extensions)]
    if not cases:  # every other method has at least one
        raise ValueError(f"{GRADED_NEUMANN} needs an extension above 0.")
    return cases


def _extensions_of(method: str, extensions: list[float]) -> list[float]:
    if method == "collar" or not solves_on_mesh(method):
        return [0.0]
    if method == GRADED_NEUMANN:
        # Growing cells make a wide extension cheap. With no extension it is plain "neumann".
        widened = [*extensions, 2 * max(extensions)]
        return [extension for extension in widened if extension > 0]
    return extensions

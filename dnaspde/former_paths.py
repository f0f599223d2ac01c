"""Modules that a release had and that have moved. Users' imports and pickles still name them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Self

# For each former module, its public classes and where they are now.
MOVED: dict[str, dict[str, str]] = {
    "core.field": {"Field": "fields.field.Field"},
    "core.kriging": {},
    "core.kriging.conditioning": {},
    "core.kriging.observations": {},
    "core.prior": {"PriorField": "fields.field.Field", "ReducedField": "fields.field.ReducedField"},
    "core.sums": {},
    "core.terms": {},
    "models.sums": {"Sum": "models.model.Sum"},
    "points.factor": {},
    "points.triangular": {},
    "points.vecchia": {},
}


class Remnant(tuple[object, ...]):
    """Holds the entries or attributes of any other object in a pickle, for `former_pickles`."""

    condition = None  # a method that pickles name

    def __new__(cls, *entries: object) -> Self:
        return super().__new__(cls, entries)


class _FormerModules(MetaPathFinder, Loader):
    """Python asks it last, so only for modules that have no file."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, within = name.partition(".")
        is_former = package == "dnaspde" and within in MOVED
        return ModuleSpec(name, self, is_package=True) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        moved = MOVED[module.__name__.partition(".")[2]]

        def find(name: str) -> object:
            if name.startswith("__"):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            path, _, new_name = moved.get(name, "former_paths.Remnant").rpartition(".")
            return getattr(import_module(f"dnaspde.{path}"), new_name)

        vars(module)["__getattr__"] = find


def keep_former_paths() -> None:
    """Let the former modules be imported."""
    sys.meta_path.append(_FormerModules())

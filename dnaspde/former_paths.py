"""Modules that a release had and that have moved. Users' imports and pickles still name them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "core.field": "fields.field",
    "core.kriging": "fields.kriging",
    "core.kriging.conditioning": "fields.kriging.conditioning",
    "core.kriging.observations": "fields.kriging.observations",
    "core.prior": "fields.prior",
    "core.sums": "fields.sums",
    "models.sums": "models.model",
    "points.factor": "vecchia.factor",
    "points.triangular": "vecchia.triangular",
    "points.vecchia": "vecchia.approximation",
}


class _FormerModules(MetaPathFinder, Loader):
    """Python asks it last, so only for modules that have no file."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, within = name.partition(".")
        is_former = package == "dnaspde" and within in MOVED
        return ModuleSpec(name, self, is_package=True) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        moved = import_module(f"dnaspde.{MOVED[module.__name__.partition('.')[2]]}")
        vars(module).update({k: v for k, v in vars(moved).items() if not k.startswith("__")})


def keep_former_paths() -> None:
    """Let the former modules be imported."""
    sys.meta_path.append(_FormerModules())

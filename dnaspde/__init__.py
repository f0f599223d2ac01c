"""Matérn Gaussian random fields on meshes and grids, right up to the boundary.

Choose a covariance model, build a `MeshField` or a `GridField` with it, and draw samples:

    field = GridField(Grid((129, 129)), Matern(nu=1.5, length=0.1))
    u = field.sample(seed=7)

Bad values raise `ValueError`, a failed solve raises `RuntimeError`, and a result that misses its
tolerance warns with `AccuracyWarning`. The models and the grids need only NumPy and SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from dnaspde.core.machine import choose_transport, limit_threads
from dnaspde.former_paths import keep_former_paths

__version__ = "0.2.0"

limit_threads()  # before anything loads NumPy, whose BLAS reads the limit as it loads
choose_transport()
keep_former_paths()

if TYPE_CHECKING:
    from dnaspde.core.accuracy import Check as Check
    from dnaspde.core.arguments import AccuracyWarning as AccuracyWarning
    from dnaspde.core.pointwise import lognormal as lognormal
    from dnaspde.core.pointwise import transform as transform
    from dnaspde.fem.coupling import coupled as coupled
    from dnaspde.fem.field import MeshField as MeshField
    from dnaspde.fem.hippylib import HippylibPrior as HippylibPrior
    from dnaspde.fields.field import Field as Field
    from dnaspde.fields.marginals import with_marginal as with_marginal
    from dnaspde.fields.series import in_time as in_time
    from dnaspde.files.arrays.functions import read_array as read_array
    from dnaspde.files.meshes import read_mesh as read_mesh
    from dnaspde.files.stored import load as load
    from dnaspde.fitting.fit import fit as fit
    from dnaspde.fitting.result import Fit as Fit
    from dnaspde.grid.field import GridField as GridField
    from dnaspde.grid.grid import Grid as Grid
    from dnaspde.models.classical import Exponential as Exponential
    from dnaspde.models.classical import Nugget as Nugget
    from dnaspde.models.classical import Spherical as Spherical
    from dnaspde.models.custom import CovarianceFunction as CovarianceFunction
    from dnaspde.models.custom import SpectralDensity as SpectralDensity
    from dnaspde.models.matern import Matern as Matern
    from dnaspde.models.model import Model as Model
    from dnaspde.models.model import Sum as Sum
    from dnaspde.models.smooth import Cauchy as Cauchy
    from dnaspde.models.smooth import Gaussian as Gaussian
    from dnaspde.points.field import PointField as PointField
    from dnaspde.runs.plotting import plot as plot
    from dnaspde.runs.saving import save as save
    from dnaspde.studies.compare import compare as compare

# Names load on first use, so that importing the package neither needs DOLFINx nor starts MPI.
_MODULE_OF = {
    "AccuracyWarning": "core.arguments",
    "Cauchy": "models.smooth",
    "CovarianceFunction": "models.custom",
    "Exponential": "models.classical",
    "Nugget": "models.classical",
    "Spherical": "models.classical",
    "Gaussian": "models.smooth",
    "Grid": "grid.grid",
    "GridField": "grid.field",
    "SpectralDensity": "models.custom",
    "HippylibPrior": "fem.hippylib",
    "Matern": "models.matern",
    "MeshField": "fem.field",
    "PointField": "points.field",
    "Model": "models.model",
    "Sum": "models.model",
    "Check": "core.accuracy",
    "Field": "fields.field",
    "Fit": "fitting.result",
    "compare": "studies.compare",
    "coupled": "fem.coupling",
    "fit": "fitting.fit",
    "in_time": "fields.series",
    "load": "files.stored",
    "lognormal": "core.pointwise",
    "plot": "runs.plotting",
    "save": "runs.saving",
    "transform": "core.pointwise",
    "with_marginal": "fields.marginals",
    "read_array": "files.arrays.functions",
    "read_mesh": "files.meshes",
}
__all__ = list(_MODULE_OF)

_NEED_DOLFINX = ("HippylibPrior", "MeshField", "compare", "read_array", "read_mesh")


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'dnaspde' has no attribute {name!r}")
    if name in _NEED_DOLFINX:
        import_module("dnaspde.fenics")  # says how to get DOLFINx if it is missing
    module = import_module(f"dnaspde.{_MODULE_OF[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

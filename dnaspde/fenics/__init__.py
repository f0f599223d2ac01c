"""Loads DOLFINx for `files/` and `fem/`, and checks that it is a build that dnaspde supports.

Importing this package starts MPI. If DOLFINx is missing, the ImportError says how to get it.
"""

import os
from pathlib import Path

from dnaspde.core.arguments import restore_warnings, warn
from dnaspde.core.kernels.build import scratch_folder

try:
    from mpi4py import MPI  # noqa: F401  (first: DOLFINx binds to the MPI that it loads)

    import dolfinx
    from petsc4py import PETSc
except (ImportError, RuntimeError) as error:  # mpi4py raises the latter if it finds no MPI
    raise ImportError(
        f"Meshes need DOLFINx 0.9 to 0.11 with PETSc, which did not load ({error}). Get it with "
        "`conda install -c conda-forge fenics-dolfinx=0.11`, or on Linux x86-64 with Python 3.12 "
        "or later with `pip install '.[standalone]'` in dnaspde's folder."
    ) from error

from dnaspde.fenics.versions import NEWEST, OLDEST, VERSION

restore_warnings()
if VERSION < OLDEST:
    raise ImportError(
        f"DOLFINx {dolfinx.__version__} is not supported: dnaspde needs 0.9 or later."
    )
if VERSION > NEWEST:
    warn(f"DOLFINx {dolfinx.__version__} is newer than 0.11, the last one tested.", UserWarning)

_scalar_type = PETSc.ScalarType.__name__  # type: ignore[attr-defined]  # a class, not a dtype
if _scalar_type != "float64":
    raise ImportError(f"This PETSc computes in {_scalar_type}: dnaspde needs a float64 build.")

# DOLFINx and FFCx look for their settings there, and survive only their being absent.
try:
    (Path(os.environ.get("XDG_CONFIG_HOME", Path.home() / ".config")) / "dolfinx").stat()
except FileNotFoundError:
    pass
except OSError:  # such as a HOME that is a file, or that belongs to another user
    os.environ["XDG_CONFIG_HOME"] = str(scratch_folder())

"""Loads DOLFINx for `files/` and `fem/`, and checks that it is a build that dnaspde supports.

Importing this package starts MPI. If DOLFINx is missing, the ImportError says how to get it.
"""

try:
    from mpi4py import MPI  # noqa: F401  (first: DOLFINx binds to the MPI that it loads)

    import dolfinx
    from petsc4py import PETSc
except (ImportError, RuntimeError) as error:  # mpi4py raises the latter if it finds no MPI
    raise ImportError(
        f"Meshes need DOLFINx 0.11 with PETSc, which did not load ({error}). Get it with "
        "`conda install -c conda-forge fenics-dolfinx=0.11`, or on Linux x86-64 with Python 3.12 "
        "or later with `pip install '.[standalone]'` in dnaspde's folder."
    ) from error

if not dolfinx.__version__.startswith("0.11."):
    raise ImportError(f"DOLFINx {dolfinx.__version__} is not supported: dnaspde needs 0.11.")

_scalar_type = PETSc.ScalarType.__name__  # type: ignore[attr-defined]  # a class, not a dtype
if _scalar_type != "float64":
    raise ImportError(f"This PETSc computes in {_scalar_type}: dnaspde needs a float64 build.")

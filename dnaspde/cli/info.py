"""dnaspde info."""

import platform
import subprocess
import sys
from collections.abc import Callable
from importlib import import_module

import click

import dnaspde
from dnaspde.cli.job import world
from dnaspde.core.machine import launched_ranks
from dnaspde.core.parallel.collectives import SerialComm


@click.command()
def info() -> None:
    """Show the versions and solvers in use, and whether MPI works.

    \b
    Example:
      mpirun -n 2 dnaspde info
    """
    checks: dict[str, Callable[[], str]] = {
        "dnaspde": lambda: dnaspde.__version__,
        "Python": platform.python_version,
        "NumPy": lambda: import_module("numpy").__version__,
        "SciPy": lambda: import_module("scipy").__version__,
        "h5py": lambda: import_module("h5py").__version__,
        "DOLFINx": lambda: import_module("dnaspde.fenics").dolfinx.__version__,
        "PETSc": _petsc,
        "gmsh": _gmsh,
        "MPI": _mpi,
        "direct": lambda: _try_solver("direct", "MUMPS Cholesky"),
        "iterative": lambda: _try_solver("iterative", "CG with GAMG"),
    }
    told = set()
    for name, check in checks.items():
        try:
            text = check()
        except (ImportError, OSError, RuntimeError, ValueError) as error:
            text = "not available" if str(error) in told else f"not available: {error}"
            told.add(str(error))
        click.echo(f"{name:<11}{text}")


def _petsc() -> str:
    petsc = import_module("dnaspde.fenics").PETSc
    return f"{'.'.join(map(str, petsc.Sys.getVersion()))}, {petsc.IntType.__name__} indices"


def _gmsh() -> str:
    code = "import gmsh; print(gmsh.__version__)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    if done.returncode:
        raise ImportError(f"{done.stderr.strip().splitlines()[-1]}. Only .geo files need it.")
    return done.stdout.strip()


def _mpi() -> str:
    comm = world()
    if isinstance(comm, SerialComm):
        raise ImportError("mpi4py did not load.")
    name, version = import_module("mpi4py.MPI").get_vendor()
    answered = comm.allreduce(1)
    if answered < launched_ranks():
        raise RuntimeError(f"{launched_ranks()} ranks were started, and {answered} answered.")
    hint = "; to test more, run: mpirun -n 2 dnaspde info" if answered == 1 else ""
    return f"{name} {'.'.join(map(str, version))} works on {answered} rank(s){hint}"


def _try_solver(solver: str, name: str) -> str:
    """Draw a small field, which also shows whether forms compile."""
    mesh = import_module("dnaspde.fem.mesh.structured").box_mesh(world(), (8, 8), (1.0, 1.0))
    model = dnaspde.Matern(nu=1.0, length=0.25)
    dnaspde.MeshField(mesh, model, method="dna", solver=solver).sample(seed=0)
    return f"{name} works"

"""The command `dnaspde info`."""

import platform
import subprocess
import sys
from collections.abc import Callable, Iterable
from importlib import import_module

import click

import dnaspde
from dnaspde.cli.errors import EXIT_FAILURE
from dnaspde.cli.job import are_strangers, as_mpi, strangers_advice, world_comm
from dnaspde.core.parallel.collectives import SerialComm

NAME_WIDTH = 11  # the longest name, "iterative", and two spaces


@click.command()
def info() -> int:
    """Show the versions and solvers in use, and whether MPI works.

    \b
    Example:
      mpirun -n 2 dnaspde info
    """
    reports: dict[str, Callable[[], str]] = {
        "dnaspde": lambda: dnaspde.__version__,
        "Python": platform.python_version,
        "NumPy": lambda: import_module("numpy").__version__,
        "SciPy": lambda: import_module("scipy").__version__,
        "h5py": lambda: import_module("h5py").__version__,
        "DOLFINx": lambda: import_module("dnaspde.fenics").dolfinx.__version__,
        "PETSc": _petsc_version,
        "gmsh": _gmsh_version,
        "MPI": _try_mpi,
        "direct": lambda: _try_solver("direct", "MUMPS Cholesky"),
        "iterative": lambda: _try_solver("iterative", "CG with GAMG"),
    }
    causes_shown = set()  # a missing DOLFINx fails several reports, and is explained once
    for name, report in reports.items():
        try:
            text = report()
        except (ImportError, OSError, RuntimeError, ValueError) as error:
            cause = str(error)
            text = "not available" if cause in causes_shown else f"not available: {cause}"
            causes_shown.add(cause)
        click.echo(f"{name:<{NAME_WIDTH}}{text}")
    return EXIT_FAILURE if are_strangers() else 0


def _dotted(version: Iterable[int]) -> str:
    return ".".join(map(str, version))


def _petsc_version() -> str:
    petsc = import_module("dnaspde.fenics").PETSc
    return f"{_dotted(petsc.Sys.getVersion())}, {petsc.IntType.__name__} indices"


def _gmsh_version() -> str:
    # gmsh is under the GPL, so it only ever runs in a process of its own.
    code = "import gmsh; print(gmsh.__version__)"
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    if process.returncode != 0:
        cause = process.stderr.strip().splitlines()[-1]
        raise ImportError(f"{cause}. Only .geo files need it.")
    return process.stdout.strip()


def _try_mpi() -> str:
    """Count the ranks that answer, which shows whether the launcher belongs to this MPI."""
    comm = world_comm()
    if isinstance(comm, SerialComm):
        raise ImportError("mpi4py did not load.")
    vendor, version = import_module("mpi4py.MPI").get_vendor()
    answered = comm.allreduce(1)
    if are_strangers():
        raise RuntimeError(f"{vendor} {_dotted(version)}. {strangers_advice()}")
    hint = "; to test more, run: mpirun -n 2 dnaspde info" if answered == 1 else ""
    return f"{vendor} {_dotted(version)} works on {answered} rank(s){hint}"


def _try_solver(solver: str, description: str) -> str:
    """Draw a small field, which also shows whether forms compile."""
    from dnaspde.fem.mesh.structured import box_mesh

    mesh = box_mesh(as_mpi(world_comm()), (8, 8), (1.0, 1.0))
    model = dnaspde.Matern(nu=1.0, length=0.25)
    dnaspde.MeshField(mesh, model, method="dna", solver=solver, tol=1).sample(seed=0)
    return f"{description} works"

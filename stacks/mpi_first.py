"""Lets a program import DOLFINx, mpi4py and dnaspde in any order, with the standalone wheels.

Their DOLFINx cannot find the MPI library unless mpi4py has loaded it, and between hosts their MPICH
needs a transport that has to be chosen before it starts. Run as a program, this file installs
itself into that Python, which from then on imports it at every start.
"""

import sys


class MpiFirst:
    """A finder of modules that finds none, and prepares MPI when one that needs it is asked for."""

    def find_spec(self, name, path=None, target=None):
        if name in ("dolfinx", "petsc4py"):
            import mpi4py.MPI  # noqa: F401
        elif name == "mpi4py" and "dnaspde" not in sys.modules:
            choose_transport()


def choose_transport():
    """Do it without importing dnaspde, which would also limit the program's threads."""
    import runpy
    from importlib.util import find_spec
    from pathlib import Path

    package = find_spec("dnaspde")
    if package and package.origin:
        machine = Path(package.origin).parent / "core/machine.py"
        names = runpy.run_path(str(machine)) if machine.exists() else {}
        if "choose_transport" in names:  # an earlier release on the path has none
            names["choose_transport"]()


if __name__ == "__main__":
    import shutil
    import site
    from pathlib import Path

    folder = Path(site.getsitepackages()[0])
    shutil.copy(__file__, folder / "_mpi_first.py")
    (folder / "mpi_first.pth").write_text("import _mpi_first\n")
else:
    sys.meta_path.insert(0, MpiFirst())

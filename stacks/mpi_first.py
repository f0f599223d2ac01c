"""Lets a program import DOLFINx before mpi4py, with the standalone wheels.

Their DOLFINx cannot find the MPI library unless mpi4py has loaded it. Run as a program, this file
installs itself into that Python, which from then on imports it at every start.
"""

import sys


class MpiFirst:
    """A finder of modules that finds none, and loads MPI when one that needs it is asked for."""

    def find_spec(self, name, path=None, target=None):
        if name in ("dolfinx", "petsc4py"):
            import mpi4py.MPI  # noqa: F401


if __name__ == "__main__":
    import shutil
    import site
    from pathlib import Path

    folder = Path(site.getsitepackages()[0])
    shutil.copy(__file__, folder / "_mpi_first.py")
    (folder / "mpi_first.pth").write_text("import _mpi_first\n")
else:
    sys.meta_path.insert(0, MpiFirst())

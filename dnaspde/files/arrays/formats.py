"""Which module reads the arrays of which file."""

import math
import tempfile
from pathlib import Path

from dnaspde.files.arrays import msh, xdmf
from dnaspde.files.arrays.contents import Contents
from dnaspde.files.readers.formats import UNBOUNDED_ENDINGS, ending_of, explaining_failures
from dnaspde.files.readers.libraries.process import MissingLibrary, run_reader
from dnaspde.files.source import EXODUS_ENDINGS

OWN_READERS = {".msh": msh.read, ".xdmf": xdmf.read, ".xmf": xdmf.read}
# For each other ending, the libraries to try in turn.
LIBRARIES = {
    **dict.fromkeys((".vtu", ".vtk"), ("meshio", "vtk")),
    **dict.fromkeys((".vtp", ".vts", ".vtr", ".vti", ".vtm", ".pvtu", ".pvtp", ".pvts"), ("vtk",)),
    **dict.fromkeys((".nc", *EXODUS_ENDINGS), ("netcdf",)),
}


def read_contents(path: Path, name: str) -> Contents:
    """Look for an array in a mesh's file. A ValueError continues "Cannot read PATH: "."""
    ending = ending_of(path)
    if ending in OWN_READERS:
        with explaining_failures(path):
            return OWN_READERS[ending](path, name)
    if ending not in LIBRARIES:
        endings = ", ".join([*OWN_READERS, *LIBRARIES])
        raise ValueError(f"arrays are not read from {ending} files, but from {endings}.")
    size = math.inf if ending in UNBOUNDED_ENDINGS else path.stat().st_size
    failures = []
    for library in LIBRARIES[ending]:
        with tempfile.TemporaryDirectory() as folder:
            try:
                return run_reader(library, path, Path(folder), size, __package__, name=name)
            except ValueError as error:
                failures.append(error)
    raise failures[0 if isinstance(failures[-1], MissingLibrary) else -1]

"""Gmsh's .geo scripts."""

import subprocess
import sys
import tempfile
from pathlib import Path

from dnaspde.files import mesher
from dnaspde.files.contents import Contents, as_text
from dnaspde.files.msh import read_msh


def read_geo(path: Path, cell_size: float | None) -> Contents:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "mesh.msh")
        command = [sys.executable, "-P", mesher.__file__, path.absolute(), output, cell_size or 0]
        done = subprocess.run([*map(str, command)], capture_output=True, stdin=subprocess.DEVNULL)
        if done.returncode or not output.exists():
            lines = as_text(done.stderr).strip().splitlines()
            raise ValueError(lines[-1] if lines else "gmsh ended before it had written a mesh.")
        return read_msh(output)

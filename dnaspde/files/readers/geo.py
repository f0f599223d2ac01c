"""Gmsh's .geo scripts."""

import subprocess
import sys
import tempfile
from pathlib import Path

from dnaspde.files.readers import mesher, msh
from dnaspde.files.readers.raw_mesh import RawMesh, as_text, plain_bytes


def read_geo(path: Path, cell_size: float | None) -> RawMesh:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, f"{Path(folder).name}.msh")
        script = path.absolute()
        if (plain := plain_bytes(path)) != path.read_bytes():  # gmsh stops at a byte-order mark
            for neighbour in script.parent.iterdir():  # which the script may include
                Path(folder, neighbour.name).symlink_to(neighbour)
            (script := Path(folder, f".{output.stem}.geo")).write_bytes(plain)
        command = [sys.executable, "-P", mesher.__file__, script, output, cell_size or 0]
        done = subprocess.run([*map(str, command)], capture_output=True, stdin=subprocess.DEVNULL)
        if done.returncode or not output.exists():
            lines = as_text(done.stderr).strip().splitlines()
            raise ValueError(lines[-1] if lines else "gmsh ended before it had written a mesh.")
        return msh.read(output)

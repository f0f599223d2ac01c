"""Gmsh's .geo scripts, which mesher.py meshes in a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

from dnaspde.files.readers import mesher, msh
from dnaspde.files.readers.parsing import decode_text, read_without_bom
from dnaspde.files.readers.raw_mesh import RawMesh


def read_geo(path: Path, cell_size: float | None) -> RawMesh:
    """Run a Gmsh script and read its mesh. Without `cell_size`, the script's own sizes hold."""
    with tempfile.TemporaryDirectory() as folder_name:
        folder = Path(folder_name)
        # The folder's random name cannot clash with the links that may be put into it.
        output = folder / f"{folder.name}.msh"
        script = _script_without_bom(path, folder)
        # -P keeps this folder off the program's path, where its modules would hide others.
        program = [sys.executable, "-P", mesher.__file__]
        arguments = [str(script), str(output), str(cell_size or 0)]
        process = subprocess.run(program + arguments, capture_output=True, stdin=subprocess.DEVNULL)
        if process.returncode or not output.exists():
            lines = decode_text(process.stderr).strip().splitlines()
            raise ValueError(lines[-1] if lines else "gmsh ended before it had written a mesh.")
        return msh.read(output)


def _script_without_bom(path: Path, folder: Path) -> Path:
    """The script itself, or a copy in `folder` if it has a byte-order mark, at which gmsh stops."""
    script = path.absolute()
    text = read_without_bom(path)
    if text == path.read_bytes():
        return script
    for neighbour in script.parent.iterdir():  # which the script may include
        (folder / neighbour.name).symlink_to(neighbour)
    copy = folder / f".{folder.name}.geo"
    copy.write_bytes(text)
    return copy

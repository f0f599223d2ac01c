"""Writing files without losing what is there."""

import html
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# The file name in an XDMF item such as `<DataItem …>mesh.h5:/points</DataItem>`. The limit on its
# length keeps the search from running through long arrays that are written out in the XML.
XDMF_DATA_FILE = re.compile(r">([^<>:]{1,1000}):")


def check_writable(path: Path, overwrite: bool, flags: str = "--overwrite") -> None:
    """Check that a file can be written, so that a run fails before its work and not after it.

    Args:
        path: The file. It is neither created nor changed.
        overwrite: Whether it may exist already.
        flags: The command-line flags that the message offers if it exists.

    Raises:
        ValueError: The path is a folder, is taken, or lies where no file can be created.
    """
    if os.path.isdir(path):
        raise ValueError(f"Cannot write {path}: it is a folder.")
    if os.path.exists(path) and not overwrite:
        raise ValueError(f"{path} exists. Choose another name, or pass {flags}.")
    try:
        tempfile.NamedTemporaryFile(prefix=path.name, dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {path.parent}: {error.strerror}.") from None


def check_spared(mesh: Path, *outputs: Path) -> None:
    """Raise ValueError if an output is the mesh file, or a file with an XDMF mesh's arrays."""
    sources = [path for path in (mesh, *_xdmf_data_files(mesh)) if os.path.exists(path)]
    for output in outputs:
        if os.path.exists(output) and any(output.samefile(source) for source in sources):
            raise ValueError(f"The mesh is read from {output}. Write to another name.")


def _xdmf_data_files(mesh: Path) -> set[Path]:
    """Return the files that an XDMF mesh refers to. Any other mesh has none."""
    is_xdmf = mesh.suffix.lower() in (".xdmf", ".xmf")
    if not (is_xdmf and os.access(mesh, os.R_OK) and mesh.is_file()):
        return set()
    names = XDMF_DATA_FILE.findall(mesh.read_text(errors="replace"))
    return {mesh.parent / html.unescape(name.strip()) for name in names}


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` only if the block ends without an error.

    The temporary path has the same suffix, so a writer can still tell the format from it.
    """
    draft = path.with_name(f".draft.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

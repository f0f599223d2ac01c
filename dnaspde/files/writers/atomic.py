"""Writing files without losing what is there."""

import html
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(path: Path, overwrite: bool, flags: str = "--overwrite") -> None:
    if os.path.isdir(path):
        raise ValueError(f"Cannot write {path}: it is a folder.")
    if os.path.exists(path) and not overwrite:
        raise ValueError(f"{path} exists. Choose another name, or pass {flags}.")
    try:
        tempfile.NamedTemporaryFile(prefix=path.name, dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {path.parent}: {error.strerror}.") from None


def check_spared(mesh: Path, *outputs: Path) -> None:
    """Refuse to write over a mesh file, or over a file that holds an XDMF mesh's arrays."""
    sources = [mesh]
    if mesh.suffix.lower() in (".xdmf", ".xmf") and os.access(mesh, os.R_OK) and mesh.is_file():
        names = re.findall(r">([^<>:]{1,1000}):", mesh.read_text(errors="replace"))
        sources += {mesh.parent / html.unescape(name.strip()) for name in names}
    for output in filter(os.path.exists, outputs):
        if any(map(output.samefile, filter(os.path.exists, sources))):
            raise ValueError(f"The mesh is read from {output}. Write to another name.")


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once it is complete."""
    draft = path.with_name(f".draft.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

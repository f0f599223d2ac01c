"""Writing files without losing what is there."""

import os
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


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once it is complete."""
    draft = path.with_name(f".draft.{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

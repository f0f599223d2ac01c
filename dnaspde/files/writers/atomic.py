"""Writing files without losing what is there."""

import glob
import html
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dnaspde.files.source import TABLE_ENDINGS

# The file name in an XDMF item such as `<DataItem …>mesh.h5:/points</DataItem>`. The limit on its
# length keeps the search from running through long arrays that are written out in the XML.
XDMF_DATA_FILE = re.compile(r">([^<>:]{1,1000}):")
# By a mesh file's ending, how it names the other files that it is read from.
NAMES_OF_PARTS = {
    **dict.fromkeys((".xdmf", ".xmf"), XDMF_DATA_FILE),
    **dict.fromkeys((".pvtu", ".vtm"), re.compile(r'(?:Source|file)="([^"]*)"')),
    ".geo": re.compile(r'(?:Merge|Include)\s*"([^"]*)"'),
    ".inp": re.compile(r'(?im)^[ \t]*\*\w.*,\s*INPUT\s*=\s*"?([^",\r\n]*)'),
}
OWN_INCLUDE_START = b"** model:"  # of an .inp output, which the deck is meant to include


def link_target(path: Path) -> Path:
    """Return the file that a symbolic link leads to, which need not exist. Others stay as given."""
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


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
        tempfile.NamedTemporaryFile(prefix=path.name, dir=link_target(path).parent).close()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {path.parent}: {error.strerror}.") from None


def check_spared(mesh: Path, *outputs: Path) -> None:
    """Raise ValueError if an output is this input, or a file that holds a part of it."""
    what = "table" if mesh.suffix.lower() in TABLE_ENDINGS else "mesh"
    sources = [path for path in (mesh, *_parts_of(mesh)) if os.path.exists(path)]
    for output in outputs:
        if os.path.exists(output) and any(output.samefile(source) for source in sources):
            raise ValueError(f"The {what} is read from {output}. Write to another name.")


def _parts_of(mesh: Path) -> set[Path]:
    """Return the files that a mesh file refers to, and those that they do."""
    parts: set[Path] = set()
    waiting = [mesh]
    while waiting:
        path = waiting.pop()
        pattern = NAMES_OF_PARTS.get(path.suffix.lower())
        names = (
            pattern.findall(path.read_text(errors="replace")) if pattern and _opens(path) else []
        )
        for name in set(names):
            for folder in (mesh.parent, path.parent):
                part = folder / html.unescape(name.strip()).replace("\\", "/")
                if _opens(part) and part.resolve() not in parts and not _is_own_include(part):
                    parts.add(part.resolve())
                    waiting.append(part)
    return parts


def _opens(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK)


def _is_own_include(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(OWN_INCLUDE_START)) == OWN_INCLUDE_START


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` if the block ends without an error."""
    draft = draft_path(path)
    try:
        yield draft
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def draft_path(path: Path) -> Path:
    """Return a path beside the file that no other job uses. It has the file's suffix."""
    return link_target(path).with_name(f".draft-{secrets.token_hex(4)}.{path.name}")


def remove_drafts(path: Path) -> None:
    """Remove the drafts of a file that killed jobs have left. No other job may be writing it."""
    pattern = f".draft-{'?' * 8}.{glob.escape(path.name)}"
    for draft in link_target(path).parent.glob(pattern):
        draft.unlink(missing_ok=True)


def publish(draft: Path, path: Path) -> None:
    """Put a draft in the place of a file, or of what that links to, with the same permissions.

    Its contents reach the disk first, so that a crash leaves either the old file or the new.
    """
    target = link_target(path)
    with suppress(OSError):  # there may be no such file, or the file system has no permissions
        shutil.copymode(target, draft)
    _sync(draft)
    draft.replace(target)
    with suppress(OSError):  # not every file system can sync a folder
        _sync(target.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

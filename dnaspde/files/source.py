"""What is remembered of the file that a mesh came from, so that results can go back into it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path

from dnaspde.core.arguments import Array

EXODUS_ENDINGS = (".exo", ".e", ".ex2", ".g")
TABLE_ENDINGS = (".csv", ".tsv", ".txt")

FileVersion = tuple[int, int] | None


class MeshSource:
    """A mesh file's own numbers. They are integers, or text such as "Tile-1.12" in an assembly.

    Each array of numbers may be given as a function, which is called when it is first needed. That
    involves no other rank.

    Attributes:
        path: The file.
        as_msh: The .msh file that gmsh made of it, if it did.
    """

    def __init__(
        self,
        path: Path,
        node_numbers: Array | Callable[[], Array],
        cell_numbers: Array | Callable[[], Array],
        as_msh: bytes | None = None,
    ) -> None:
        self.path = path
        self.as_msh = as_msh
        self._node_numbers = node_numbers
        self._cell_numbers = cell_numbers
        self._version = file_version(path)

    @cached_property
    def node_numbers(self) -> Array:
        """What the file calls each of its nodes, in its order."""
        return self._node_numbers() if callable(self._node_numbers) else self._node_numbers

    @cached_property
    def cell_numbers(self) -> Array:
        """For each cell that DOLFINx was given, what the file calls it.

        The simplices that one of its cells was split into follow each other, and share that number.
        """
        return self._cell_numbers() if callable(self._cell_numbers) else self._cell_numbers

    def require_unchanged(self) -> None:
        """Raise ValueError if the file is no longer the one that was read."""
        require_versions({self.path: self._version})


def file_version(path: Path) -> FileVersion:
    """Return a file's size and the time of its last change, or None if it is out of reach."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def require_versions(versions: Mapping[Path, FileVersion]) -> None:
    """Raise ValueError if a file has no longer the version that a mesh was read from."""
    for path, version in versions.items():
        if file_version(path) != version:
            raise ValueError(f"{path} has changed since the mesh was read from it.")

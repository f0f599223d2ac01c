"""What is remembered of the file that a mesh came from, so that results can go back into it."""

from dataclasses import dataclass, field
from pathlib import Path

from dnaspde.core.arguments import Array

EXODUS_ENDINGS = (".exo", ".e", ".ex2", ".g")
TABLE_ENDINGS = (".csv", ".tsv", ".txt")


@dataclass
class MeshSource:
    """A mesh file's own numbers. They are integers, or text such as "Tile-1.12" in an assembly.

    Attributes:
        path: The file.
        node_numbers: What it calls each of its nodes, in its order.
        cell_numbers: For each cell that DOLFINx was given, what the file calls it. The simplices
            that one of its cells was split into follow each other, and share that number.
        as_msh: The .msh file that gmsh made of it, if it did.
    """

    path: Path
    node_numbers: Array
    cell_numbers: Array
    as_msh: bytes | None = None
    _version: tuple[int, int] | None = field(init=False)

    def __post_init__(self) -> None:
        self._version = self._current_version()

    def require_unchanged(self) -> None:
        """Raise ValueError if the file is no longer the one that was read."""
        if self._current_version() != self._version:
            raise ValueError(f"{self.path} has changed since the mesh was read from it.")

    def _current_version(self) -> tuple[int, int] | None:
        if not self.path.exists():
            return None
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

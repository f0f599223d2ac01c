"""What is remembered of the file that a mesh came from, so that results can go back into it."""

import copy
from pathlib import Path
from typing import Self

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm

EXODUS_ENDINGS = (".exo", ".e", ".ex2", ".g")
TABLE_ENDINGS = (
    *(".csv", ".tsv", ".txt", ".dat", ".xyz", ".gslib", ".geoeas"),
    *(".xlsx", ".xlsm", ".xls", ".ods"),
    *(".las", ".gef"),  # whose refusal says what they are
)

FileVersion = tuple[int, int] | None


class MeshSource:
    """A mesh file's own numbers. They are integers, or text such as "Tile-1.12" in an assembly.

    The ranks that share the mesh each have a consecutive part of the numbers, which may be empty.

    Attributes:
        path: The file.
        node_numbers: What the file calls each of its nodes, in its order.
        cell_numbers: For each cell that DOLFINx was given, what the file calls it. The simplices
            that one of its cells was split into follow each other, and share that number.
        as_msh: On the first rank, the .msh file that gmsh made of it, if it did.
        repeated_cells: On the first rank, a row for each further listing of a cell: its own
            number, and the one in `cell_numbers`.
    """

    def __init__(
        self, path: Path, node_numbers: Array, cell_numbers: Array, as_msh: bytes | None = None
    ) -> None:
        self.path = path
        self.node_numbers = node_numbers
        self.cell_numbers = cell_numbers
        self.as_msh = as_msh
        self.repeated_cells: Array = np.empty((0, 2), int)
        self._version = file_version(path)

    def gathered(self, comm: Comm) -> Self:
        """Return on the first rank a source with all numbers. Collective."""
        parts = messages.gather(comm, (self.node_numbers, self.cell_numbers))
        whole = copy.copy(self)
        if parts is not None:
            whole.node_numbers, whole.cell_numbers = map(_joined, zip(*parts))
        return whole

    def require_unchanged(self) -> None:
        """Raise ValueError if the file is no longer the one that was read."""
        if file_version(self.path) != self._version:
            raise ValueError(f"{self.path} has changed since the mesh was read from it.")


def _joined(parts: tuple[Array, ...]) -> Array:
    """An empty part may have another type."""
    return np.concatenate([part for part in parts if len(part)] or parts)


def file_version(path: Path) -> FileVersion:
    """Return a file's size and the time of its last change, or None if it is out of reach."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns

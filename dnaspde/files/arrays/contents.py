"""What a file has under a name, whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array, suggestion


class FileArray(NamedTuple):
    """A number, and a row of components, for each of some of a file's nodes or cells."""

    on_cells: bool
    numbers: Array
    values: Array

    @property
    def noun(self) -> str:
        return "cell" if self.on_cells else "node"


@dataclass
class Contents:
    """The names of a file's arrays, and the parts of the one that is `wanted`."""

    wanted: str
    names: list[str] = field(default_factory=list)
    parts: list[FileArray] = field(default_factory=list)

    def note(self, name: str) -> bool:
        """Note that the file has an array, and tell whether that is the wanted one."""
        self.names.append(name)
        return name == self.wanted

    def add(self, on_cells: bool, numbers: Array, values: Array) -> None:
        """Keep a part of the wanted array. Its masked values are missing."""
        if not len(numbers):
            return
        rows = np.ma.filled(values.astype(float), np.nan)
        if not rows.size or rows.size % len(numbers):
            noun = "cells" if on_cells else "nodes"
            raise ValueError(f"{self.wanted!r} has {rows.size} values for {len(numbers)} {noun}.")
        self.parts.append(FileArray(on_cells, numbers, rows.reshape(len(numbers), -1)))

    def scalar_array(self) -> FileArray:
        """Join the parts. Raise ValueError unless they make one array with one component."""
        name = self.wanted
        if name not in self.names:
            known = ", ".join(map(repr, dict.fromkeys(self.names))) or "none"
            hint = suggestion(name, self.names)
            raise ValueError(f"it has no array {name!r}. It has: {known:.1000}.{hint}")
        if not self.parts:
            raise ValueError(f"its array {name!r} has no values.")
        on_cells, numbers, values = zip(*self.parts)
        if len(set(on_cells)) > 1:
            raise ValueError(f"it has an array {name!r} on both nodes and cells. Rename one.")
        if (width := max(rows.shape[1] for rows in values)) > 1:
            raise ValueError(f"its array {name!r} has {width} components. Save one on its own.")
        return FileArray(on_cells[0], np.concatenate(numbers), np.concatenate(values))

"""Which of a stored sample's values belong to the nodes or cells of the user's file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.files.source import MeshSource
from dnaspde.files.writers.hdf5 import Store
from dnaspde.files.writers.layout import Layout

TIE_DECIMALS = 6  # of a distance over the greatest in its cell, so that rounding decides no tie
CELLS_AT_ONCE = 2**12  # whose simplices' nodes are in memory
TEXT_BYTES = 25  # of the longest float, with the blank or comma after it
HEADING_BYTES = 150  # a generous allowance for a sample's name, and for what surrounds that


@dataclass(frozen=True)
class FileValues:
    """One value for each node of the user's file that the mesh has, or for each such cell.

    Attributes:
        source: The file, or None if there is none, or if the values lie on neither.
        on_cells: Whether they are cells.
        rows: The place of each value in a stored sample.
        numbers: What the file calls each node or cell. Without a file they count from 0.
        points: Where each node lies, or the centre of each cell.
        names: What the samples are called.
    """

    source: MeshSource | None
    on_cells: bool
    rows: Array
    numbers: Array
    points: Array
    names: Sequence[str]

    @classmethod
    def of(cls, layout: Layout, names: Sequence[str]) -> "FileValues":
        """Select them. A cell that was split gets the value of the simplex nearest its middle."""
        source = layout.source
        if layout.centres is not None:
            numbers = source.cell_numbers if source else np.arange(layout.size)
            starts = np.flatnonzero(np.r_[True, numbers[1:] != numbers[:-1]])
            rows = _central_simplices(starts, layout.centres)
            return cls(source, True, rows, numbers[rows], _whole_centres(starts, layout), names)
        if source is None or layout.node_index is None or (layout.node_index < 0).all():
            rows = np.arange(layout.size)
            return cls(None, False, rows, rows, layout.points, names)
        rows = np.flatnonzero(layout.node_index >= 0)
        numbers = source.node_numbers[layout.node_index[rows]]
        return cls(source, False, rows, numbers, layout.points[rows], names)

    def for_every_listing(self) -> "FileValues":
        """Return one value for each of the file's numbers, as a copy of it needs.

        Raises:
            ValueError: The file gives two of them one number.
        """
        assert self.source
        ordered = np.sort(self.numbers)
        if len(shared := ordered[1:][ordered[1:] == ordered[:-1]]):
            raise ValueError(
                f"Two {self.noun} of {self.source.path} have the number {shared[0]}, so a copy "
                "could not tell their values apart. Number them anew."
            )
        return self.with_repeated_cells()

    def with_repeated_cells(self) -> "FileValues":
        """Add at the end the cells that the file lists again under another number."""
        if not (self.on_cells and self.source and len(self.source.repeated_cells)):
            return self
        repeats, originals = self.source.repeated_cells.T
        order = np.argsort(self.numbers, kind="stable")
        places = order[np.searchsorted(self.numbers[order], originals)]
        taken = np.r_[np.arange(len(self.rows)), places]
        numbers = np.concatenate([self.numbers, repeats])
        return replace(self, rows=self.rows[taken], numbers=numbers, points=self.points[taken])

    @property
    def noun(self) -> str:
        """What the values belong to, for a message."""
        return "cells" if self.on_cells else "nodes"

    @property
    def number_bytes(self) -> int:
        """The most that one of the numbers takes as text, with the blank or comma after it."""
        if self.numbers.dtype.kind in "iu":
            return 1 + len(str(self.numbers.max()))
        return 1 + max(len(str(number).encode()) for number in self.numbers.tolist())

    def notice_of_nan(self, listed: int) -> str | None:
        """Return a warning, unless all of the file's `listed` nodes or cells have a value."""
        assert self.source
        if listed == len(self.numbers):
            return None
        cause = "of a lower dimension" if self.on_cells else "in none of the domain's cells"
        return (
            f"{listed - len(self.numbers)} of the {listed} {self.noun} of {self.source.path} get "
            f"NaN in its copy, since they are {cause}, or outside the region."
        )

    def source_ending_in(self, endings: Sequence[str], output: str) -> MeshSource:
        """Return the source, or raise ValueError if `output` cannot be made as a copy of it."""
        if self.source is None or self.source.path.suffix.lower() not in endings:
            raise ValueError(
                f"{output} is a copy of the mesh's own file, so the mesh must come from a file "
                f"that ends in {' or '.join(endings)}, and the values lie on its nodes or cells."
            )
        self.source.require_unchanged()
        return self.source

    def require_new_names(self, taken: Sequence[str]) -> None:
        """Raise ValueError if the file has an array with the name of a sample."""
        assert self.source
        clashes = set(taken).intersection(self.names)
        if clashes:
            name = min(clashes)
            raise ValueError(
                f"{self.source.path} has an array {name!r}, and its copy would have two. Start "
                "from a file without it, or name the samples otherwise."
            )

    def samples(self, store: Store) -> Iterator[tuple[str, Array]]:
        """Yield each finished sample's name and values."""
        for index in range(store.finished):
            yield self.names[index], store.read(index)[self.rows]


def spread(values: Array, places: Array, count: int) -> Array:
    """Put values into an array with an entry for all of a file's nodes or cells; NaN for others."""
    spread_out = np.full(count, np.nan)
    spread_out[places] = values
    return spread_out


def _whole_centres(starts: Array, layout: Layout) -> Array:
    """The centres of the file's cells. That of one that was split is the mean of its nodes."""
    assert layout.centres is not None
    assert layout.cells is not None
    centres = layout.centres[starts]
    sizes = np.diff(starts, append=layout.size)
    for size in np.unique(sizes[sizes > 1]):
        chosen = np.flatnonzero(sizes == size)
        for piece in in_batches(range(len(chosen)), CELLS_AT_ONCE):
            parents = chosen[piece.start : piece.stop]
            simplices = starts[parents, np.newaxis] + np.arange(size)
            nodes = np.sort(layout.cells[simplices].reshape(len(parents), -1))
            is_new = (np.diff(nodes, prepend=-1) > 0)[..., np.newaxis]
            centres[parents] = layout.points[nodes].mean(axis=1, where=is_new)
    return centres


def _central_simplices(starts: Array, centres: Array) -> Array:
    sizes = np.diff(starts, append=len(centres))
    parents = np.repeat(np.arange(len(starts)), sizes)
    middles = np.add.reduceat(centres, starts) / sizes[:, np.newaxis]
    distances = np.linalg.norm(centres - middles[parents], axis=1)
    greatest = np.maximum.reduceat(distances, starts)[parents]
    shares = np.divide(distances, greatest, out=np.zeros(len(centres)), where=greatest > 0)
    return np.lexsort((shares.round(TIE_DECIMALS), parents))[starts]

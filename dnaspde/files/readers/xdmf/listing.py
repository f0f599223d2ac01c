"""Where a mesh's arrays are. One rank finds that out, and each can then read its slice of them."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.core.parallel.collectives import Comm, SerialComm
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.raw_mesh import CellBlock, CellKind, GroupName, RawMesh
from dnaspde.files.readers.xdmf.items import Item


@dataclass(frozen=True)
class ListedCells:
    """A `CellBlock` that has not been read.

    Attributes:
        cell: A key of `CELL_SHAPES`.
        nodes: Shape (cells, nodes per cell).
        columns: Those of `nodes` in VTK's order, or None if they have that order.
        first_node: What `nodes` calls the first point.
        groups: As in a `CellBlock`.
        numbers: Likewise.
        tags: Likewise.
    """

    cell: str
    nodes: Item
    columns: Array | None = None
    first_node: int = 0
    groups: tuple[GroupName, ...] = ()
    numbers: Item | None = None
    tags: Item | None = None

    @property
    def kind(self) -> CellKind:
        return CellKind(self.cell, self.nodes.shape[1])

    @property
    def count(self) -> int:
        return self.nodes.shape[0]

    def read(self, comm: Comm) -> CellBlock:
        """Read this rank's slice."""
        nodes = _slice_of(self.nodes, comm).astype(np.int64, copy=False) - self.first_node
        if self.columns is not None:
            nodes = nodes[:, self.columns]
        return replace(
            from_vtk(self.cell, nodes),
            groups=self.groups,
            numbers=_numbers_in(self.numbers, comm) if self.numbers else None,
            tags=_slice_of(self.tags, comm) if self.tags else None,
        )


@dataclass
class Listing:
    """A `RawMesh` that has not been read. With all its arrays in files, it is small.

    Attributes:
        coordinates: Arrays of shape (nodes, some axes), which side by side are the points.
        cells: Those of the domain.
        facets: Cells of a lower dimension, which give groups.
        regions: Groups of the domain's cells, listed once more.
        node_groups: As in a `RawMesh`.
        node_numbers: Likewise.
    """

    coordinates: list[Item]
    cells: list[ListedCells]
    facets: list[ListedCells] = field(default_factory=list)
    regions: list[ListedCells] = field(default_factory=list)
    node_groups: dict[GroupName, Item] = field(default_factory=dict)
    node_numbers: Item | None = None

    @property
    def node_count(self) -> int:
        return self.coordinates[0].shape[0]

    def counts(self) -> list[tuple[CellKind, int]]:
        """Return the kind and the number of each of `cells`."""
        return [(cells.kind, cells.count) for cells in self.cells]

    def files(self) -> set[Path | None]:
        """Return the files that hold the arrays, and None if any array is in memory."""
        items = [*self.coordinates, *self.node_groups.values(), self.node_numbers]
        for cells in (*self.cells, *self.facets, *self.regions):
            items += [cells.nodes, cells.numbers, cells.tags]
        return {item.path for item in items if item}

    def read(self, comm: Comm | None = None, with_regions: bool = True) -> RawMesh:
        """Read this rank's slice of every array, or else all. No rank waits for another."""
        comm = comm or SerialComm()
        listed = [*self.cells, *self.facets, *(self.regions if with_regions else [])]
        return RawMesh(
            np.hstack([_slice_of(item, comm) for item in self.coordinates]).astype(float),
            [cells.read(comm) for cells in listed],
            node_groups={name: _slice_of(item, comm) for name, item in self.node_groups.items()},
            node_numbers=_numbers_in(self.node_numbers, comm) if self.node_numbers else None,
            comm=comm,
        )


def _slice_of(item: Item, comm: Comm) -> Array:
    return item.read(Blocks(comm, item.shape[0]).own)


def _numbers_in(item: Item, comm: Comm) -> Array:
    """Text gets the same width on every rank."""
    numbers = _slice_of(item, comm)
    if numbers.dtype.kind != "S":
        return numbers
    return np.char.decode(numbers, "utf-8").astype(f"U{numbers.itemsize}")

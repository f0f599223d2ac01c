"""From a mesh file to each rank's slice of its checked points, cells and groups."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.machine import TooLarge
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, SerialComm, collective_errors, owned_range
from dnaspde.files.groups import Groups, boundary_groups
from dnaspde.files.readers.cleanup import domain_blocks, valid_cells
from dnaspde.files.readers.formats import explaining_failures, naming_the_file, open_mesh
from dnaspde.files.readers.raw_mesh import CellKind, GroupName, RawMesh
from dnaspde.files.readers.sizes import (
    Counts,
    require_room_to_build,
    require_room_to_check,
    require_room_to_hold,
)
from dnaspde.files.readers.slices import joined_evenly, total_lengths
from dnaspde.files.readers.xdmf.listing import Listing
from dnaspde.files.source import FileVersion, MeshSource, file_version, require_versions

Versions = dict[Path, FileVersion]


@dataclass(frozen=True)
class DomainSlice:
    """One rank's part of a mesh, before it is partitioned.

    Attributes:
        kind: Of all cells.
        points: This rank's slice, shape (nodes, gdim).
        cells: This rank's slice, as indices into all ranks' points.
        groups: The boundary groups, of whose members this rank has any part.
        notices: Warnings for the user, each in words that continue "PATH: ".
        nodes_in_file: How many of all ranks' points are the file's own. The others follow those.
    """

    kind: CellKind
    points: Array
    cells: Array
    groups: Groups
    notices: list[str]
    nodes_in_file: int


def read_domain(
    comm: Comm, path: Path, cell_size: float | None, region: GroupName | None
) -> tuple[DomainSlice, MeshSource | None]:
    """Read and check the mesh that the first rank's arguments name. Collective.

    Returns:
        This rank's slice, and on the first rank the source.

    Raises:
        ValueError: On all ranks, in words that continue "Cannot read PATH: ".
        OSError: On all ranks, if a file cannot be opened.
    """
    contents = listing = None
    versions: Versions = {}
    with collective_errors(comm):
        if comm.rank == 0:
            contents = open_mesh(path, cell_size, comm.size)
        if isinstance(contents, Listing):
            listing = contents
            versions = {file: file_version(file) for file in listing.files() if file}
    listing, versions, region = messages.bcast(comm, (listing, versions, region))
    # The files may be on a disk of the first rank's machine alone.
    blind_ranks = comm.allreduce(int(any(file_version(f) != v for f, v in versions.items())))
    if listing is not None and comm.size > 1 and not blind_ranks:
        return _read_in_slices(comm, path, listing, versions, region)

    whole = source = None
    with collective_errors(comm):
        if contents is not None:
            whole, source = _read_alone(path, contents, region, comm.size)
    del contents
    return _spread(comm, whole), source


def _read_alone(
    path: Path, contents: RawMesh | Listing, region: GroupName | None, ranks: int
) -> tuple[DomainSlice, MeshSource]:
    """The whole domain, on the first of so many `ranks`."""
    if isinstance(contents, Listing):
        contents = _read_listed(SerialComm(), path, contents, region, ranks)
    domain, cell_numbers = _checked(contents, region, ranks)
    node_numbers = contents.node_numbers
    if node_numbers is None:
        node_numbers = np.arange(len(contents.points))
    return domain, MeshSource(path.absolute(), node_numbers, cell_numbers, contents.as_msh)


def _read_listed(
    comm: Comm, path: Path, listing: Listing, region: GroupName | None, ranks: int
) -> RawMesh:
    """The slices of the ranks of `comm`, for a mesh on so many `ranks`. No rank waits."""
    counts = listing.counts()
    if region is None:
        _require_room(counts, comm.size, ranks)
    elif comm.size == ranks:  # how many cells the region has is not known yet
        require_room_to_hold(counts, ranks)
    with explaining_failures(path):
        return listing.read(comm, with_regions=region is not None)


def _read_in_slices(
    comm: Comm, path: Path, listing: Listing, versions: Versions, region: GroupName | None
) -> tuple[DomainSlice, MeshSource | None]:
    with collective_errors(comm):
        raw = _read_listed(comm, path, listing, region, comm.size)
    domain, places = _checked(raw, region, comm.size)

    own = owned_range(comm, len(places))
    moved_cells = comm.allreduce(int(np.count_nonzero(places != np.arange(own.start, own.stop))))
    cell_count = comm.allreduce(len(places))
    is_as_listed = not moved_cells and cell_count == sum(count for _, count in listing.counts())
    if comm.rank != 0:
        return domain, None
    numbers = _ListedNumbers(path, listing, versions)
    of_cells = (
        numbers.of_listed_cells if is_as_listed else partial(numbers.of_cells, region, comm.size)
    )
    return domain, MeshSource(path.absolute(), numbers.of_nodes, of_cells)


def _checked(raw: RawMesh, region: GroupName | None, ranks: int) -> tuple[DomainSlice, Array]:
    """The domain for so many `ranks`, and its cells' numbers. Collective over those of `raw`."""
    blocks = domain_blocks(raw, region)
    lengths = total_lengths(raw.comm, [block.nodes for block in blocks]).tolist()
    counts = [(block.kind, length) for block, length in zip(blocks, lengths)]
    with collective_errors(raw.comm):
        _require_room(counts, raw.comm.size, ranks)
    points, cells = valid_cells(raw, blocks)
    groups = boundary_groups(raw, cells.cell)
    nodes_in_file = raw.comm.allreduce(len(raw.points))
    domain = DomainSlice(cells.kind, points, cells.nodes, groups, raw.notices, nodes_in_file)
    return domain, np.asarray(cells.numbers)


def _require_room(counts: Counts, readers: int, ranks: int) -> None:
    require_room_to_build(counts, ranks)
    if readers < ranks:
        require_room_to_check(counts, ranks)


def _spread(comm: Comm, whole: DomainSlice | None) -> DomainSlice:
    """Give each rank an even slice of the first rank's points and cells. Collective."""
    empty = whole and replace(
        whole,
        points=whole.points[:0],
        cells=whole.cells[:0],
        groups={name: members[:0] for name, members in whole.groups.items()},
    )
    empty = messages.bcast(comm, empty)
    own = whole or empty
    assert own is not None
    points, cells = (joined_evenly(comm, [rows]) for rows in (own.points, own.cells))
    return replace(own, points=points, cells=cells)


@dataclass(frozen=True)
class _ListedNumbers:
    """Reads, on one rank, the numbers of a file that was read in slices."""

    path: Path
    listing: Listing
    versions: Versions

    def of_nodes(self) -> Array:
        if self.listing.node_numbers:
            require_versions(self.versions)
        with naming_the_file(self.path):
            return self.listing.read_node_numbers()

    def of_listed_cells(self) -> Array:
        if any(cells.numbers for cells in self.listing.cells):
            require_versions(self.versions)
        with naming_the_file(self.path):
            return self.listing.read_cell_numbers()

    def of_cells(self, region: GroupName | None, ranks: int) -> Array:
        """Where cells were selected, dropped or split, that is done once more to the whole mesh."""
        require_versions(self.versions)
        try:
            with naming_the_file(self.path):
                return _read_alone(self.path, self.listing, region, ranks)[1].cell_numbers
        except TooLarge as error:
            raise TooLarge(
                f"To find the numbers of these cells, one process must read all of {self.path}, "
                "which would not fit in its memory. Write .xdmf or .h5, which need no numbers."
            ) from error

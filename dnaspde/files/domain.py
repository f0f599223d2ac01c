"""From a mesh file to each rank's slice of its checked points, cells and groups."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, SerialComm, collective_errors, owned_range
from dnaspde.files.groups import Groups, boundary_groups
from dnaspde.files.readers.cleanup import domain_blocks, valid_cells
from dnaspde.files.readers.formats import explaining_failures, open_mesh
from dnaspde.files.readers.raw_mesh import CellKind, GroupName, RawMesh
from dnaspde.files.readers.sizes import (
    Counts,
    require_room_to_build,
    require_room_to_check,
    require_room_to_hold,
)
from dnaspde.files.readers.slices import joined_evenly, total_lengths
from dnaspde.files.readers.xdmf.listing import Listing
from dnaspde.files.repeats import repeated_listings
from dnaspde.files.source import FileVersion, MeshSource, file_version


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
) -> tuple[DomainSlice, MeshSource]:
    """Read and check the mesh that the first rank's arguments name. Collective.

    Returns:
        This rank's slice, and its part of the source.

    Raises:
        ValueError: On all ranks, in words that continue "Cannot read PATH: ".
        OSError: On all ranks, if a file cannot be opened.
    """
    contents = listing = None
    versions: dict[Path, FileVersion] = {}
    with collective_errors(comm):
        if comm.rank == 0:
            contents = open_mesh(path, cell_size, comm.size)
        if isinstance(contents, Listing):
            listing = contents
            versions = {file: file_version(file) for file in listing.files() if file}
    path, listing, versions, region = messages.bcast(comm, (path, listing, versions, region))
    # The files may be on a disk of the first rank's machine alone.
    blind_ranks = comm.allreduce(int(any(file_version(f) != v for f, v in versions.items())))
    if listing is not None and comm.size > 1 and not blind_ranks:
        with collective_errors(comm):
            raw = _read_listed(comm, path, listing, region, comm.size)
        return _checked(path, raw, region, comm.size)

    whole = source = None
    with collective_errors(comm):
        if isinstance(contents, Listing):
            contents = _read_listed(SerialComm(), path, contents, region, comm.size)
        if contents is not None:
            whole, source = _checked(path, contents, region, comm.size)
    del contents
    no_numbers = np.empty(0, int)
    return _spread(comm, whole), source or MeshSource(path.absolute(), no_numbers, no_numbers)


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


def _checked(
    path: Path, raw: RawMesh, region: GroupName | None, ranks: int
) -> tuple[DomainSlice, MeshSource]:
    """The domain for so many `ranks`, and its numbers. Collective over those of `raw`."""
    blocks = domain_blocks(raw, region)
    lengths = total_lengths(raw.comm, [block.nodes for block in blocks]).tolist()
    counts = [(block.kind, length) for block, length in zip(blocks, lengths)]
    with collective_errors(raw.comm):
        _require_room(counts, raw.comm.size, ranks)
    points, cells = valid_cells(raw, blocks)
    groups = boundary_groups(raw, cells.cell)
    nodes_in_file = raw.comm.allreduce(len(raw.points))
    domain = DomainSlice(cells.kind, points, cells.nodes, groups, raw.notices, nodes_in_file)
    node_numbers = raw.node_numbers
    if node_numbers is None:
        own = owned_range(raw.comm, len(raw.points))
        node_numbers = np.arange(own.start, own.stop)
    source = MeshSource(path.absolute(), node_numbers, np.asarray(cells.numbers), raw.as_msh)
    source.repeated_cells = repeated_listings(raw, [cells])
    return domain, source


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

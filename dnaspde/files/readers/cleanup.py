"""From the blocks of a file to one block of valid cells.

All of it is collective over the ranks that hold the `RawMesh`. They get the same errors and
notices, whatever their number.
"""

import itertools
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace

import basix
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.core.parallel.blocks import number_distinct
from dnaspde.core.parallel.collectives import Comm
from dnaspde.files.readers.checks.concave import ConcaveCells, check_concave, corner_ranks
from dnaspde.files.readers.checks.overlaps import centre_jacobians, check_overlaps, determinants
from dnaspde.files.readers.raw_mesh import CellBlock, GroupName, RawMesh, corner_hashes, node_hashes
from dnaspde.files.readers.serendipity import add_centre_nodes
from dnaspde.files.readers.slices import (
    Sliced,
    are_first_listings,
    first_found,
    joined_evenly,
    places_among_all,
    total_lengths,
    with_own_points,
)
from dnaspde.files.readers.splitting import (
    geometry_degree,
    lagrange,
    repeats_a_corner,
    split_into_simplices,
)

# A cell is flat if its volume is at most this fraction of the product of its sides. That is some
# hundreds of rounding errors, an empirical margin.
FLAT_CELL_TOLERANCE = 1e-13

# Where kinds alternate cell by cell, working block by block would be slow. Beyond this many blocks,
# an empirical choice, the cells are sorted by kind and so leave the file's order.
MAX_BLOCKS = 100

# Each tag costs a pass over the cells, and a file may give every cell a tag of its own. Only the
# lowest tags become groups; the limit is an empirical choice.
MAX_TAG_GROUPS = 1000


def domain_blocks(raw: RawMesh, region: GroupName | None = None) -> list[CellBlock]:
    """Select a file's cells of the highest dimension, with their numbers.

    Args:
        raw: The file's contents.
        region: A group, whose cells of the highest dimension are taken in place of all.

    Raises:
        ValueError: There is no such group, or there are no cells.
    """
    blocks = numbered_blocks(raw)
    if region is not None:
        blocks = _cells_in_region(blocks, raw, region)
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise ValueError("it holds no cells.")
    return [block for block in blocks if block.dimension == dimension]


def valid_cells(raw: RawMesh, blocks: list[CellBlock]) -> tuple[Array, CellBlock]:
    """Check the `domain_blocks` of a file, and make one block of them for DOLFINx.

    Repeated cells are dropped, and serendipity cells completed. Mixed cells, prisms, pyramids and
    collapsed cells are split into simplices, and a surface's cells without area are dropped. Both
    add a notice to `raw.notices`, and so do concave cells and separate pieces that overlap.

    Returns:
        This rank's even slices of the points, shape (nodes, gdim), and of the cells with their
        numbers. The points are the file's, without trailing coordinates that are zero on all
        cells, and then any that were added.

    Raises:
        ValueError: The cells mix orders, use a node that is missing or not finite, have no volume,
            cross themselves, or overlap within one piece.
    """
    comm = raw.comm
    dimension = blocks[0].dimension
    used_points = _checked_points_of(blocks, Sliced(comm, raw.points))
    blocks = without_repeated_cells(comm, blocks)
    last_used_axis = np.flatnonzero(comm.allreduce(used_points.any(axis=0))).max(initial=0)
    del used_points
    gdim = max(dimension, last_used_axis + 1)
    # The padding serves a file with fewer coordinates than its cells have dimensions.
    points = Sliced(comm, np.ascontiguousarray(np.pad(raw.points, ((0, 0), (0, 3)))[:, :gdim]))

    if len({geometry_degree(block.kind) for block in blocks}) > 1:
        raise ValueError("it mixes cells of different orders. Mesh it with one.")
    _check_mid_nodes(points, blocks)
    blocks = _without_flat_cells(points, blocks, raw.notices)
    points, blocks = add_centre_nodes(points, blocks)

    needs_splitting = _needs_splitting(comm, blocks)
    concave = [ConcaveCells.of(points, block) for block in blocks]
    raw.notices += check_concave(points, concave, needs_splitting)
    if needs_splitting:
        cells = _joined(
            comm, map(split_into_simplices, blocks, corner_ranks(points, blocks, concave))
        )
        cells = _joined(comm, _without_flat_cells(points, [cells], raw.notices))
        cell_count = comm.allreduce(sum(len(block.nodes) for block in blocks))
        cell_names = " and ".join(sorted({block.cell for block in blocks}))
        raw.notices.append(
            f"its {cell_count} {cell_names} cells were split "
            f"into {comm.allreduce(len(cells.nodes))} {cells.cell} cells on the same nodes."
        )
    else:
        cells = _joined(comm, blocks)
    _check_shared_mid_nodes(cells, points)
    if dimension == gdim:
        raw.notices += check_overlaps(points, cells)
    return points.own, cells


def numbered_blocks(raw: RawMesh) -> list[CellBlock]:
    """Return the blocks that hold cells. Cells without a number get their place among all."""
    blocks = _not_empty(raw.comm, raw.blocks)
    places = places_among_all(raw.comm, [block.nodes for block in blocks])
    return [
        replace(block, numbers=own) if block.numbers is None else block
        for block, own in zip(blocks, places)
    ]


def groups_of(block: CellBlock, raw: RawMesh) -> Iterator[tuple[GroupName, CellBlock]]:
    """Yield each group that cells of the block are in, with this rank's slice of those cells."""
    for name in block.groups:
        yield name, block
    if block.tags is not None:
        lowest_tags = raw.comm.allgather(np.unique(block.tags)[:MAX_TAG_GROUPS])
        for tag in np.unique(np.concatenate(lowest_tags))[:MAX_TAG_GROUPS].tolist():
            tagged = block.take(block.tags == tag)
            for name in (tag, *raw.tag_names.get(tag, ())):
                yield name, tagged


def without_repeated_cells(comm: Comm, blocks: list[CellBlock]) -> list[CellBlock]:
    """Keep the first listing of each cell. A file may list it once for each of its groups.

    Returns:
        At most `MAX_BLOCKS` blocks of numbered cells, without their groups.
    """
    runs = [_joined(comm, run) for _, run in itertools.groupby(blocks, lambda block: block.kind)]
    masks = are_first_listings(comm, [corner_hashes(run.corners) for run in runs])
    kept = [run if mask.all() else run.take(mask) for run, mask in zip(runs, masks)]
    kept = _not_empty(comm, kept)
    if len(kept) > MAX_BLOCKS:
        return without_repeated_cells(comm, sorted(kept, key=lambda block: block.kind))
    return kept


def _cells_in_region(blocks: list[CellBlock], raw: RawMesh, region: GroupName) -> list[CellBlock]:
    groups = [group for block in blocks for group in groups_of(block, raw)]
    wanted = unicodedata.normalize("NFC", str(region))
    for spelling in (str, str.casefold):
        chosen = [block for name, block in groups if spelling(str(name)) == spelling(wanted)]
        if chosen:
            return chosen
    dimension = max((block.dimension for block in blocks), default=0)
    known = dict.fromkeys(str(name) for name, block in groups if block.dimension == dimension)
    raise ValueError(f"it has no region {region!r}. It has: {', '.join(known) or 'none':.400}.")


def _not_empty(comm: Comm, blocks: list[CellBlock]) -> list[CellBlock]:
    """The blocks of which any rank has cells."""
    lengths = total_lengths(comm, [block.nodes for block in blocks])
    return list(itertools.compress(blocks, lengths))


def _joined(comm: Comm, blocks: Iterable[CellBlock]) -> CellBlock:
    """One block of numbered cells of one kind, sliced evenly and without their groups."""
    blocks = list(blocks)
    nodes = joined_evenly(comm, [block.nodes for block in blocks])
    numbers = joined_evenly(comm, [np.asarray(block.numbers) for block in blocks])
    return CellBlock(blocks[0].cell, nodes, numbers=numbers)


def _needs_splitting(comm: Comm, blocks: list[CellBlock]) -> bool:
    cells = {block.cell for block in blocks}
    if len(cells) > 1 or cells & {"prism", "pyramid"}:
        return True
    return bool(comm.allreduce(sum(int(repeats_a_corner(each.corners).any()) for each in blocks)))


def _checked_points_of(blocks: list[CellBlock], points: Sliced) -> Array:
    """The points that the cells use, which must exist and be finite. The others do not matter."""
    count = points.blocks.total
    for block in blocks:
        extremes = [block.nodes.min(), block.nodes.max()] if len(block.nodes) else []
        extremes = list(itertools.chain(*points.comm.allgather(extremes)))
        for node in (min(extremes), max(extremes)):
            if not 0 <= node < count:
                raise ValueError(f"a cell uses node {node}, and there are {count}.")
    used_points = points.own[points.are_among(block.nodes for block in blocks)]
    is_finite = np.isfinite(used_points).all(axis=1)
    point: Array | None = first_found(points.comm, used_points[~is_finite])
    if point is not None:
        raise ValueError(f"a node has a coordinate that is not finite: {tuple(point.tolist())}.")
    return used_points


def _check_mid_nodes(points: Sliced, blocks: list[CellBlock]) -> None:
    """DOLFINx would write beyond its arrays if a node were both a corner and not."""
    if geometry_degree(blocks[0].kind) == 1:
        return
    is_corner = Sliced(points.comm, points.are_among(block.corners for block in blocks))
    for block in blocks:
        others = block.nodes[:, block.corners.shape[1] :]
        # A collapsed cell's edge may shrink to a corner. It goes when the cell is split.
        is_whole = ~repeats_a_corner(block.corners)[:, np.newaxis]
        both = others[is_corner.at(others) & is_whole]
        point: Array | None = first_found(points.comm, points.at(both[:1]))
        if point is not None:
            raise ValueError(
                f"the node at {format_point(point)} is a corner of one cell, and lies "
                "amid the corners of another. Are the cells' nodes in the format's order?"
            )


def _check_shared_mid_nodes(cells: CellBlock, points: Sliced) -> None:
    """DOLFINx would also do so if cells shared an edge's or a face's corners, but not its nodes."""
    degree = geometry_degree(cells.kind)
    if degree == 1:
        return
    hashes = node_hashes(cells.corners)
    topology = basix.topology(basix.CellType[cells.cell])
    expected = 0
    for entities, nodes_of_each in zip(topology, lagrange(cells.cell, degree).num_entity_dofs):
        if nodes_of_each[0]:
            keys = hashes[:, entities].sum(axis=2).ravel()
            expected += nodes_of_each[0] * number_distinct(points.comm, [keys]).blocks.total
    if points.comm.allreduce(int(points.are_among([cells.nodes]).sum())) > expected:
        raise ValueError(
            "neighbouring cells share their corners, but not the nodes between them. Merge the "
            "nodes that coincide."
        )


def _without_flat_cells(
    points: Sliced, blocks: list[CellBlock], notices: list[str]
) -> list[CellBlock]:
    """A scanned surface often has a few. Anywhere else they are a fault."""
    comm = points.comm
    masks = [_is_flat(*with_own_points(points, block)) for block in blocks]
    flat_corners = [block.corners[mask] for block, mask in zip(blocks, masks)]
    counts = total_lengths(comm, flat_corners)
    count = int(counts.sum())
    if not count:
        return blocks
    first: Array | None = first_found(comm, points.at(flat_corners[counts.nonzero()[0][0]][:1]))
    assert first is not None
    where = format_point(first.mean(axis=0))
    is_surface = (blocks[0].dimension, points.own.shape[1]) == (2, 3)
    if not is_surface or count == total_lengths(comm, masks).sum():
        raise ValueError(
            f"{count} of its cells have no volume, the first at {where}. Repair the mesh."
        )
    notices.append(
        f"{count} of its cells have no area, and were left out. The first is at {where}."
    )
    return _not_empty(comm, [block.take(~mask) for block, mask in zip(blocks, masks)])


def _is_flat(points: Array, block: CellBlock) -> Array:
    """By the Jacobian at the centre of the straight cell on each cell's corners."""
    jacobians = centre_jacobians(points, block)
    sides = np.sqrt(np.einsum("ijk,ijk->ij", jacobians, jacobians))
    if jacobians.shape[1] == jacobians.shape[2]:
        volumes = np.abs(determinants(jacobians))
    elif block.dimension == 2:
        volumes = np.linalg.norm(np.cross(jacobians[:, 0], jacobians[:, 1]), axis=1)
    else:
        volumes = sides[:, 0]
    return volumes <= FLAT_CELL_TOLERANCE * sides.prod(axis=1)

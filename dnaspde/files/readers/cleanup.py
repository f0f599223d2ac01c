"""From the blocks of a file to one block of valid cells."""

import itertools
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace

import basix
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.files.readers.overlaps import centre_jacobians, check_no_overlap, determinants
from dnaspde.files.readers.raw_mesh import CellBlock, GroupName, RawMesh, node_hashes
from dnaspde.files.readers.serendipity import add_centre_nodes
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


def domain_cells(raw: RawMesh, region: GroupName | None = None) -> tuple[Array, CellBlock]:
    """Check a file's cells of the highest dimension, and make one block of them for DOLFINx.

    Repeated cells are dropped, and serendipity cells completed. Mixed cells, prisms, pyramids and
    collapsed cells are split into simplices, and a surface's cells without area are dropped. Both
    add a notice to `raw.notices`.

    Args:
        raw: The file's contents.
        region: A group, whose cells of the highest dimension are taken in place of all.

    Returns:
        The points, shape (nodes, gdim), and the cells with their numbers. The points are the
        file's, without trailing coordinates that are zero on all cells, and then any that were
        added.

    Raises:
        ValueError: There are no cells, or they mix orders, use a node that is missing or not
            finite, have no volume, or overlap.
    """
    blocks = _numbered([block for block in raw.blocks if len(block.nodes)])
    if region is not None:
        blocks = _cells_in_region(blocks, raw, region)
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise ValueError("it holds no cells.")
    blocks = [block for block in blocks if block.dimension == dimension]

    used_points = _checked_points_of(blocks, raw.points)
    blocks = _drop_repeated_cells(blocks, len(raw.points))
    last_used_axis = np.flatnonzero(used_points.any(axis=0)).max(initial=0)
    gdim = max(dimension, last_used_axis + 1)
    # The padding serves a file with fewer coordinates than its cells have dimensions.
    points = np.ascontiguousarray(np.pad(raw.points, ((0, 0), (0, 3)))[:, :gdim])

    if len({geometry_degree(block.kind) for block in blocks}) > 1:
        raise ValueError("it mixes cells of different orders. Mesh it with one.")
    _check_mid_nodes(points, blocks)
    blocks = _without_flat_cells(points, blocks, raw.notices)
    points, blocks = add_centre_nodes(points, blocks)

    if _needs_splitting(blocks):
        cells = _joined([split_into_simplices(block) for block in blocks])
        (cells,) = _without_flat_cells(points, [cells], raw.notices)
        cell_count = sum(len(block.nodes) for block in blocks)
        cell_names = " and ".join(sorted({block.cell for block in blocks}))
        raw.notices.append(
            f"its {cell_count} {cell_names} cells were split "
            f"into {len(cells.nodes)} {cells.cell} cells on the same nodes."
        )
    else:
        cells = _joined(blocks)
    _check_shared_mid_nodes(cells, len(points))
    if dimension == gdim:
        check_no_overlap(points, cells)
    return points, cells


def groups_of(block: CellBlock, raw: RawMesh) -> Iterator[tuple[GroupName, CellBlock]]:
    """Yield each group that cells of the block are in, with those cells."""
    for name in block.groups:
        yield name, block
    if block.tags is not None:
        for tag in np.unique(block.tags)[:MAX_TAG_GROUPS].tolist():
            tagged = block.take(block.tags == tag)
            for name in (tag, *raw.tag_names.get(tag, ())):
                yield name, tagged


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


def _numbered(blocks: list[CellBlock]) -> list[CellBlock]:
    """Give cells without a number their place among all."""
    ends = np.cumsum([len(block.nodes) for block in blocks])
    return [
        replace(block, numbers=np.arange(end - len(block.nodes), end))
        if block.numbers is None
        else block
        for block, end in zip(blocks, ends)
    ]


def _joined(blocks: Iterable[CellBlock]) -> CellBlock:
    """One block of numbered cells of one kind, without their groups."""
    blocks = list(blocks)
    numbers = np.concatenate([np.asarray(block.numbers) for block in blocks])
    return CellBlock(blocks[0].cell, np.vstack([block.nodes for block in blocks]), numbers=numbers)


def _needs_splitting(blocks: list[CellBlock]) -> bool:
    cells = {block.cell for block in blocks}
    if len(cells) > 1 or cells & {"prism", "pyramid"}:
        return True
    return any(repeats_a_corner(block.corners).any() for block in blocks)


def _drop_repeated_cells(blocks: list[CellBlock], node_count: int) -> list[CellBlock]:
    """Keep the first listing of each cell. A file may list it once for each of its groups."""
    runs = [_joined(run) for _, run in itertools.groupby(blocks, lambda block: block.kind)]
    hashes = node_hashes(node_count)
    keys = np.concatenate([hashes[run.corners].sum(axis=1) for run in runs])
    if len(runs) <= MAX_BLOCKS and np.diff(np.sort(keys)).all():
        return runs
    _, first_listings = np.unique(keys, return_index=True)
    is_first = np.zeros(len(keys), bool)
    is_first[first_listings] = True

    run_ends = np.cumsum([len(run.nodes) for run in runs])
    masks = np.split(is_first, run_ends)
    kept = [run.take(mask) for run, mask in zip(runs, masks) if mask.any()]
    if len(kept) > MAX_BLOCKS:
        return _drop_repeated_cells(sorted(kept, key=lambda block: block.kind), node_count)
    return kept


def _checked_points_of(blocks: list[CellBlock], points: Array) -> Array:
    """The points that the cells use, which must exist and be finite. The others do not matter."""
    is_used = np.zeros(len(points), bool)
    for block in blocks:
        for node in (block.nodes.min(), block.nodes.max()):
            if not 0 <= node < len(points):
                raise ValueError(f"a cell uses node {node}, and there are {len(points)}.")
        is_used[block.nodes] = True
    used_points = points[is_used]
    finite = np.isfinite(used_points).all(axis=1)
    if not finite.all():
        point = tuple(used_points[np.argmin(finite)].tolist())
        raise ValueError(f"a node has a coordinate that is not finite: {point}.")
    return used_points


def _check_mid_nodes(points: Array, blocks: list[CellBlock]) -> None:
    """DOLFINx would write beyond its arrays if a node were both a corner and not."""
    is_corner = np.zeros(len(points), bool)
    for block in blocks:
        is_corner[block.corners] = True
    for block in blocks:
        others = block.nodes[:, block.corners.shape[1] :]
        # A collapsed cell's edge may shrink to a corner. It goes when the cell is split.
        is_whole = ~repeats_a_corner(block.corners)[:, np.newaxis] if others.size else False
        both = others[is_corner[others] & is_whole]
        if both.size:
            raise ValueError(
                f"the node at {format_point(points[both[0]])} is a corner of one cell, and lies "
                "amid the corners of another. Are the cells' nodes in the format's order?"
            )


def _check_shared_mid_nodes(cells: CellBlock, node_count: int) -> None:
    """DOLFINx would also do so if cells shared an edge's or a face's corners, but not its nodes."""
    degree = geometry_degree(cells.kind)
    if degree == 1:
        return
    hashes = node_hashes(node_count)[cells.corners]
    topology = basix.topology(basix.CellType[cells.cell])
    expected = 0
    for entities, nodes_of_each in zip(topology, lagrange(cells.cell, degree).num_entity_dofs):
        if nodes_of_each[0]:
            keys = np.sort(hashes[:, entities].sum(axis=2), axis=None)
            expected += nodes_of_each[0] * (1 + int(np.count_nonzero(np.diff(keys))))
    if np.count_nonzero(np.bincount(cells.nodes.ravel())) > expected:
        raise ValueError(
            "neighbouring cells share their corners, but not the nodes between them. Merge the "
            "nodes that coincide."
        )


def _without_flat_cells(
    points: Array, blocks: list[CellBlock], notices: list[str]
) -> list[CellBlock]:
    """A scanned surface often has a few. Anywhere else they are a fault."""
    masks = [_is_flat(points, block) for block in blocks]
    count = sum(int(mask.sum()) for mask in masks)
    if not count:
        return blocks
    first = next(block.corners[mask][0] for block, mask in zip(blocks, masks) if mask.any())
    where = format_point(points[first].mean(axis=0))
    is_surface = (blocks[0].dimension, points.shape[1]) == (2, 3)
    if not is_surface or count == sum(map(len, masks)):
        raise ValueError(
            f"{count} of its cells have no volume, the first at {where}. Repair the mesh."
        )
    notices.append(
        f"{count} of its cells have no area, and were left out. The first is at {where}."
    )
    return [block.take(~mask) for block, mask in zip(blocks, masks) if not mask.all()]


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

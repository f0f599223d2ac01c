"""From the blocks of a file to one block of valid cells."""

import itertools

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh, corner_keys
from dnaspde.files.readers.serendipity import add_centre_nodes
from dnaspde.files.readers.splitting import (
    SIMPLICES,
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


def domain_cells(raw: RawMesh) -> tuple[Array, CellBlock]:
    """Check a file's cells of the highest dimension, and make one block of them for DOLFINx.

    Repeated cells are dropped, and serendipity cells completed. Mixed cells, prisms, pyramids and
    collapsed cells are split into simplices, which adds a notice to `raw.notices`.

    Returns:
        The points, shape (nodes, gdim), and the cells. The points are the file's, without trailing
        coordinates that are zero on all cells, and then any that were added.

    Raises:
        ValueError: There are no cells, or they mix orders, use a node that is missing or not
            finite, or have no volume.
    """
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise ValueError("it holds no cells.")
    blocks = _drop_repeated_cells([block for block in blocks if block.dimension == dimension])

    used_points = _checked_points_of(blocks, raw.points)
    last_used_axis = np.flatnonzero(used_points.any(axis=0)).max(initial=0)
    gdim = max(dimension, last_used_axis + 1)
    # The padding serves a file with fewer coordinates than its cells have dimensions.
    points = np.pad(raw.points, ((0, 0), (0, 3)))[:, :gdim]

    if len({geometry_degree(block.kind) for block in blocks}) > 1:
        raise ValueError("it mixes cells of different orders. Mesh it with one.")
    for block in blocks:
        _check_volumes(points, block)
    points, blocks = add_centre_nodes(points, blocks)

    if not _needs_splitting(blocks):
        return points, CellBlock(blocks[0].cell, np.vstack([block.nodes for block in blocks]))
    simplex_nodes = np.vstack([split_into_simplices(block) for block in blocks])
    simplices = CellBlock(SIMPLICES[dimension], simplex_nodes)
    _check_volumes(points, simplices)
    cell_count = sum(len(block.nodes) for block in blocks)
    cell_names = " and ".join(sorted({block.cell for block in blocks}))
    raw.notices.append(
        f"its {cell_count} {cell_names} cells were split "
        f"into {len(simplices.nodes)} {simplices.cell} cells on the same nodes."
    )
    return points, simplices


def _needs_splitting(blocks: list[CellBlock]) -> bool:
    cells = {block.cell for block in blocks}
    if len(cells) > 1 or cells & {"prism", "pyramid"}:
        return True
    return any(repeats_a_corner(block.corners).any() for block in blocks)


def _drop_repeated_cells(blocks: list[CellBlock]) -> list[CellBlock]:
    """Keep the first listing of each cell. A file may list it once for each of its groups."""
    runs = [
        CellBlock(kind.cell, np.vstack([block.nodes for block in run]))
        for kind, run in itertools.groupby(blocks, lambda block: block.kind)
    ]
    max_corners = max(run.corners.shape[1] for run in runs)
    keys = np.concatenate([corner_keys(run.corners, max_corners) for run in runs])
    _, first_listings = np.unique(keys, return_index=True)
    is_first = np.zeros(len(keys), bool)
    is_first[first_listings] = True

    run_ends = np.cumsum([len(run.nodes) for run in runs])
    masks = np.split(is_first, run_ends)
    kept = [CellBlock(run.cell, run.nodes[mask]) for run, mask in zip(runs, masks) if mask.any()]
    if len(kept) > MAX_BLOCKS:
        return _drop_repeated_cells(sorted(kept, key=lambda block: block.kind))
    return kept


def _checked_points_of(blocks: list[CellBlock], points: Array) -> Array:
    """The points that the cells use, which must exist and be finite. The others do not matter."""
    nodes = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    missing = nodes[(nodes < 0) | (nodes >= len(points))]
    if len(missing):
        raise ValueError(f"a cell uses node {missing[0]}, and there are {len(points)}.")
    used_points = points[nodes]
    finite = np.isfinite(used_points).all(axis=1)
    if not finite.all():
        point = tuple(used_points[np.argmin(finite)].tolist())
        raise ValueError(f"a node has a coordinate that is not finite: {point}.")
    return used_points


def _check_volumes(points: Array, block: CellBlock) -> None:
    """Refuse flat cells, by the Jacobian at the centre of the straight cell on their corners."""
    element = lagrange(block.cell, 1)
    centre = np.asarray(element.points).mean(axis=0, keepdims=True)
    gradients = np.asarray(element.tabulate(1, centre))[1:, 0, :, 0]  # (tdim, corners)
    corners = points[block.corners]
    jacobians = gradients @ (corners - corners[:, :1])  # (cells, tdim, gdim)
    if jacobians.shape[1] == jacobians.shape[2]:
        volumes = np.abs(np.linalg.det(jacobians))
    else:
        volumes = np.linalg.svd(jacobians, compute_uv=False).prod(axis=1)
    side_products = np.linalg.norm(jacobians, axis=2).prod(axis=1)
    flat = np.flatnonzero(volumes <= FLAT_CELL_TOLERANCE * side_products)
    if len(flat):
        where = format_point(corners[flat[0]].mean(axis=0))
        raise ValueError(
            f"{len(flat)} of its cells have no volume, the first at {where}. Repair the mesh."
        )

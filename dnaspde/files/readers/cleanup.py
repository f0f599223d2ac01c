"""From the blocks of a file to one block of valid cells."""

import itertools

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh
from dnaspde.files.readers.splitting import (
    SIMPLICES,
    completed,
    geometry_degree,
    lagrange,
    repeats_a_corner,
    simplices,
)


def domain_cells(contents: RawMesh) -> tuple[Array, CellBlock]:
    """The points, without coordinates that are zero throughout, and the cells of top dimension."""
    dimension = max((block.dimension for block in contents.blocks if len(block.nodes)), default=0)
    if not dimension:
        raise ValueError("it holds no cells.")
    blocks = _once([b for b in contents.blocks if b.dimension == dimension and len(b.nodes)])
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    for missing in used[(used < 0) | (used >= len(contents.points))]:
        raise ValueError(f"a cell uses node {missing}, and there are {len(contents.points)}.")
    used = contents.points[used]
    for point in used[~np.isfinite(used).all(axis=1)]:
        raise ValueError(f"a node has a coordinate that is not finite: {tuple(point.tolist())}.")
    width = max(dimension, np.flatnonzero(used.any(axis=0)).max(initial=0) + 1)
    points = np.pad(contents.points, ((0, 0), (0, 3)))[:, :width]
    if len({geometry_degree(*block.kind) for block in blocks}) > 1:
        raise ValueError("it mixes cells of different orders. Mesh it with one.")
    for block in blocks:
        _check_volumes(points, block)
    points, blocks = completed(points, blocks)

    cells = sorted({block.cell for block in blocks})
    collapsed = any(repeats_a_corner(block.corners).any() for block in blocks)
    if len(cells) == 1 and cells[0] not in ("prism", "pyramid") and not collapsed:
        return points, CellBlock(cells[0], np.vstack([block.nodes for block in blocks]))
    split = CellBlock(SIMPLICES[dimension], np.vstack([simplices(block) for block in blocks]))
    _check_volumes(points, split)
    contents.notices.append(
        f"its {sum(len(block.nodes) for block in blocks)} {' and '.join(cells)} cells were split "
        f"into {len(split.nodes)} {split.cell} cells on the same nodes."
    )
    return points, split


def _once(blocks: list[CellBlock]) -> list[CellBlock]:
    """Without the repeats of a cell that is in several groups, in the file's order."""
    runs = [
        CellBlock(cell, np.vstack([block.nodes for block in run]))
        for (cell, _), run in itertools.groupby(blocks, lambda block: block.kind)
    ]
    width = max(run.corners.shape[1] for run in runs)
    keys = np.vstack([np.resize(np.sort(run.corners).T, (width, len(run.nodes))).T for run in runs])
    kept = np.zeros(len(keys), bool)
    kept[np.unique(np.ascontiguousarray(keys, np.int64).view(f"V{8 * width}"), True)[1]] = True
    marks = np.split(kept, np.cumsum([len(run.nodes) for run in runs]))
    runs = [CellBlock(run.cell, run.nodes[mark]) for run, mark in zip(runs, marks) if mark.any()]
    if len(runs) > 100:  # kinds that alternate cell by cell: working run by run would be slow
        return _once(sorted(runs, key=lambda block: block.kind))
    return runs


def _check_volumes(points: Array, block: CellBlock) -> None:
    element = lagrange(block.cell, 1)
    slopes = element.tabulate(1, element.points.mean(axis=0, keepdims=True))[1:, 0, :, 0]
    corners = points[block.corners]
    jacobians = slopes @ (corners - corners[:, :1])  # (cells, dimension, coordinates)
    if jacobians.shape[1] == jacobians.shape[2]:
        volumes = np.abs(np.linalg.det(jacobians))
    else:
        volumes = np.linalg.svd(jacobians, compute_uv=False).prod(axis=1)
    flat = np.flatnonzero(volumes <= 1e-13 * np.linalg.norm(jacobians, axis=2).prod(axis=1))
    if len(flat):
        where = format_point(corners[flat[0]].mean(axis=0))
        raise ValueError(
            f"{len(flat)} of its cells have no volume, the first at {where}. Repair the mesh."
        )

"""From the blocks of a file to one block of valid cells."""

import basix
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.contents import Block, Contents


def lagrange(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.equispaced
    )


def geometry_degree(cell: str, nodes: int) -> int:
    for degree in range(1, 6):
        if lagrange(cell, degree).dim == nodes:
            return degree
    raise ValueError(f"a {cell} with {nodes} nodes is not supported.")


def domain_cells(contents: Contents) -> tuple[Array, Block]:
    """The points, without coordinates that are zero throughout, and the cells of top dimension."""
    dimension = max((block.dimension for block in contents.blocks if len(block.nodes)), default=0)
    if not dimension:
        raise ValueError("it holds no cells.")
    blocks = [block for block in contents.blocks if block.dimension == dimension]
    if len({(block.cell, block.nodes.shape[1]) for block in blocks}) > 1:
        raise ValueError("it mixes kinds of cells.")
    block = _once(Block(blocks[0].cell, np.concatenate([block.nodes for block in blocks])))
    used = contents.points[np.unique(block.nodes)]
    for point in used[~np.isfinite(used).all(axis=1)]:
        raise ValueError(f"a node has a coordinate that is not finite: {tuple(point.tolist())}.")
    width = max(dimension, np.flatnonzero(used.any(axis=0)).max(initial=0) + 1)
    points = contents.points[:, :width]
    _check_volumes(points, block)
    return points, block


def _once(block: Block) -> Block:
    """Gmsh 2.2 repeats a cell for each group that it is in."""
    corners = np.ascontiguousarray(np.sort(block.corners, axis=1), np.int64)
    first = np.unique(corners.view(f"V{8 * corners.shape[1]}"), return_index=True)[1]
    return Block(block.cell, block.nodes[np.sort(first)])


def _check_volumes(points: Array, block: Block) -> None:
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
        where = ", ".join(f"{x:.6g}" for x in corners[flat[0]].mean(axis=0))
        raise ValueError(
            f"{len(flat)} of its cells have no volume, the first at ({where}). Repair the mesh."
        )

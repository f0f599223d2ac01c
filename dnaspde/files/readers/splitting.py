"""The Lagrange elements of cells' geometry, and the splitting of cells into simplices."""

from dataclasses import replace
from functools import cache

import basix
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.raw_mesh import CELL_SHAPES, CellBlock, CellKind

SIMPLICES = ("point", "interval", "triangle", "tetrahedron")  # by dimension
MAX_GEOMETRY_DEGREE = 6  # where the search for a cell's degree gives up; no limit of Basix's


@cache
def lagrange(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    """Create the Lagrange element with equally spaced nodes, as the cells of mesh files have."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.equispaced
    )


def geometry_degree(kind: CellKind) -> int:
    """Find the degree of a cell's geometry from its number of nodes. A serendipity cell has 2."""
    cell, node_count = kind
    edges = basix.topology(basix.CellType[cell])[1]
    if node_count == CELL_SHAPES[cell].corner_count + len(edges):
        return 2
    for degree in range(1, MAX_GEOMETRY_DEGREE + 1):
        if node_count == lagrange(cell, degree).dim:
            return degree
    raise ValueError(f"a {cell} with {node_count} nodes is not supported.")


def repeats_a_corner(corners: Array) -> Array:
    """Tell for each row of corners whether it has a node twice, as a collapsed cell does."""
    return (np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)


def split_into_simplices(block: CellBlock, ranks: Array) -> CellBlock:
    """Split cells into simplices of the same degree, without adding nodes.

    Each quadrilateral face is cut along the diagonal from its corner of lowest rank, so that
    neighbours cut the face between them alike. The cell's own corner of lowest rank, the apex, is
    then joined to the faces that do not hold it. Compare Dompierre, Labbé, Vallet and Camarero
    (1999), "How to subdivide pyramids, prisms and hexahedra into tetrahedra".

    Args:
        block: Cells that have all the nodes of their Lagrange element.
        ranks: Shape (cells, corners), such as the corners' nodes. Solids that share a face must
            rank its corners alike.

    Returns:
        The simplices, cell after cell, each with its cell's number. A collapsed cell's simplices
        that repeat a corner are left out.
    """
    if block.cell in SIMPLICES:
        return block
    degree = geometry_degree(block.kind)
    facets = basix.topology(basix.CellType[block.cell])[block.dimension - 1]

    # Cells whose lowest corners, overall and in each facet, are in the same places split alike.
    apexes = ranks.argmin(axis=1)
    facet_starts = [ranks[:, facet].argmin(axis=1) for facet in facets]
    lowest_corners = np.column_stack([apexes, *facet_starts])
    patterns, pattern_of_cell = np.unique(lowest_corners, axis=0, return_inverse=True)

    simplex = SIMPLICES[block.dimension]
    parent_cells = [np.empty(0, np.int64)]
    simplices = [np.empty((0, lagrange(simplex, degree).dim), block.nodes.dtype)]
    for number, (apex, *starts) in enumerate(patterns):
        cells = np.flatnonzero(pattern_of_cell.ravel() == number)
        for simplex_corners in _simplex_corners(facets, apex, starts):
            local_nodes = _simplex_nodes(block.cell, degree, simplex_corners)
            parent_cells.append(cells)
            simplices.append(block.nodes[cells][:, local_nodes])
    parents = np.concatenate(parent_cells)
    by_parent = np.argsort(parents, kind="stable")
    split = replace(block.take(parents), cell=simplex, nodes=np.vstack(simplices))
    split = split.take(by_parent)
    return split.take(~repeats_a_corner(split.corners))


def _simplex_corners(facets: list[list[int]], apex: int, starts: list[int]) -> list[list[int]]:
    """The corners of each simplex in the reference cell. Facet k is cut from `starts[k]`."""
    simplices = []
    for facet, start in zip(facets, starts):
        if apex in facet:
            continue
        if len(facet) == 4:
            # In Basix's quadrilateral, corner k lies opposite 3 - k, and beside k ^ 1 and k ^ 2.
            diagonal = [facet[start], facet[3 - start]]
            simplices.append([apex, *diagonal, facet[start ^ 1]])
            simplices.append([apex, *diagonal, facet[start ^ 2]])
        else:
            simplices.append([apex, *facet])
    return simplices


def _simplex_nodes(cell: str, degree: int, corners: list[int]) -> Array:
    """Which of the reference cell's nodes are those of the simplex on these of its corners."""
    cell_points = np.asarray(lagrange(cell, degree).points)
    simplex_points = np.asarray(lagrange(SIMPLICES[len(corners) - 1], degree).points)
    barycentric = np.column_stack([1 - simplex_points.sum(axis=1), simplex_points])
    points_in_cell = barycentric @ cell_points[corners]
    distances = np.linalg.norm(points_in_cell[:, np.newaxis] - cell_points, axis=2)
    return distances.argmin(axis=1)

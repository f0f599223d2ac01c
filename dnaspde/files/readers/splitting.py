"""Cells that DOLFINx cannot take as they are: mixed kinds, and quadratic ones without centres."""

from functools import cache

import basix
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.raw_mesh import CELLS, CellBlock

SIMPLICES = ("point", "interval", "triangle", "tetrahedron")


@cache
def lagrange(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.equispaced
    )


def geometry_degree(cell: str, nodes: int) -> int:
    without_centres = CELLS[cell][1] + len(basix.topology(basix.CellType[cell])[1])
    for degree in range(1, 7):
        if nodes == lagrange(cell, degree).dim or (degree, nodes) == (2, without_centres):
            return degree
    raise ValueError(f"a {cell} with {nodes} nodes is not supported.")


def completed(points: Array, blocks: list[CellBlock]) -> tuple[Array, list[CellBlock]]:
    """With nodes added in the centres, where the edges' curves put them. They come last."""
    keys, places, counts = [], [], []
    for block in blocks:
        topology, (_, corners) = basix.topology(basix.CellType[block.cell]), CELLS[block.cell]
        lacks = block.nodes.shape[1] < lagrange(block.cell, geometry_degree(*block.kind)).dim
        centres = [face for face in topology[2] if len(face) == 4] if lacks else []
        centres += topology[3] if lacks and block.cell == "hexahedron" else []
        for centre in centres:
            edges = [corners + k for k, edge in enumerate(topology[1]) if {*edge} <= {*centre}]
            share = 2 / len(centre)
            middles, ends = (points[block.nodes[:, part]].sum(axis=1) for part in (edges, centre))
            places.append(share * middles - ends / 4)
            keys.append(np.resize(np.sort(block.nodes[:, centre]).T, (8, len(middles))).T)
        counts.append(len(centres))
    if not keys:
        return points, blocks
    _, first, numbers = np.unique(np.vstack(keys), axis=0, return_index=True, return_inverse=True)
    parts = np.split(
        len(points) + numbers.ravel(), np.cumsum([n * len(b.nodes) for n, b in zip(counts, blocks)])
    )
    return np.vstack([points, np.vstack(places)[first]]), [
        CellBlock(block.cell, np.hstack([block.nodes, part.reshape(count, len(block.nodes)).T]))
        for block, part, count in zip(blocks, parts, counts)
    ]


def simplices(block: CellBlock) -> Array:
    """The nodes of the simplices that fill each cell, cell after cell.

    Each face is cut from its lowest-numbered corner, and each cell from its own to the faces that
    do not hold that. Neighbours therefore cut the face between them alike.
    """
    topology, degree = basix.topology(basix.CellType[block.cell]), geometry_degree(*block.kind)
    if block.cell in SIMPLICES:
        return block.nodes
    faces = topology[block.dimension - 1]
    corners = block.corners
    global_min = np.transpose([corners[:, part].argmin(axis=1) for part in (*topology[-1], *faces)])
    patterns, pattern_of = np.unique(global_min, axis=0, return_inverse=True)
    whole, piece = lagrange(block.cell, degree).points, lagrange(SIMPLICES[block.dimension], degree)
    shares = np.c_[1 - piece.points.sum(axis=1), piece.points]
    parents, pieces = [], []
    for number, (apex, *starts) in enumerate(patterns):
        members = np.flatnonzero(pattern_of.ravel() == number)
        for face, start in zip(faces, starts):
            # A quadrilateral's corners k and 3 - k are opposite.
            sides = (
                [[face[start], face[3 - start], face[start ^ k]] for k in (1, 2)]
                if len(face) == 4
                else [face]
            )
            for side in sides if apex not in face else ():
                wanted = shares @ whole[[apex, *side]]
                local = np.linalg.norm(wanted[:, np.newaxis] - whole, axis=2).argmin(axis=1)
                parents.append(members)
                pieces.append(block.nodes[members][:, local])
    nodes = np.vstack(pieces)[np.argsort(np.concatenate(parents), kind="stable")]
    return nodes[~repeats_a_corner(nodes[:, : block.dimension + 1])]


def repeats_a_corner(corners: Array) -> Array:
    return (np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)

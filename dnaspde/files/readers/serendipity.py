"""Quadratic cells with nodes only at their corners and on their edges, which DOLFINx cannot take.

Such a serendipity cell lacks a node at the centre of each quadrilateral face, and a hexahedron
also one at its own centre. With those, it is a Lagrange cell of the same shape.
"""

from dataclasses import replace

import basix
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.blocks import number_distinct
from dnaspde.files.readers.raw_mesh import CELL_SHAPES, CellBlock, node_hashes, sorted_corners
from dnaspde.files.readers.slices import Sliced, are_first_listings, joined_evenly, with_own_points
from dnaspde.files.readers.splitting import geometry_degree, lagrange

MAX_CORNERS = CELL_SHAPES["hexahedron"].corner_count


def add_centre_nodes(points: Sliced, blocks: list[CellBlock]) -> tuple[Sliced, list[CellBlock]]:
    """Complete serendipity cells to Lagrange cells. Neighbours share the centre of their face.

    Collective.

    Returns:
        The points, with the new ones after the old, and the blocks in their order.
    """
    entities_of_blocks = [_entities_without_centre(block) for block in blocks]
    if not any(entities_of_blocks):
        return points, blocks

    # A row for each centre of each cell: block by block, and within that entity by entity.
    centres = []
    keys = []
    for block, entities in zip(blocks, entities_of_blocks):
        own_points, own_block = with_own_points(points, block)
        for entity in entities:
            centres.append(_centres(own_points, own_block, entity))
            keys.append(sorted_corners(block.nodes[:, entity], MAX_CORNERS))
    comm = points.comm
    numbers, new_nodes = number_distinct(comm, list(np.vstack(keys).T))
    centre_nodes = points.blocks.total + numbers

    # Two cells may round their common centre differently. The first decides.
    hashes = np.split(node_hashes(numbers), np.cumsum([len(each) for each in keys])[:-1])
    is_first = np.concatenate(are_first_listings(comm, hashes))
    (new_points,) = new_nodes.put(numbers[is_first], np.vstack(centres)[is_first])

    completed = []
    start = 0
    for block, entities in zip(blocks, entities_of_blocks):
        stop = start + len(entities) * len(block.nodes)
        new_columns = centre_nodes[start:stop].reshape(len(entities), len(block.nodes)).T
        completed.append(replace(block, nodes=np.hstack([block.nodes, new_columns])))
        start = stop
    return Sliced(comm, joined_evenly(comm, [points.own, new_points])), completed


def _entities_without_centre(block: CellBlock) -> list[list[int]]:
    """The local corners of each face or volume whose centre node is missing, in Basix's order."""
    complete_count = lagrange(block.cell, geometry_degree(block.kind)).dim
    if block.kind.node_count == complete_count:
        return []
    topology = basix.topology(basix.CellType[block.cell])
    entities = [face for face in topology[2] if len(face) == 4]
    if block.cell == "hexahedron":
        entities += topology[3]
    return entities


def _centres(points: Array, block: CellBlock, entity: list[int]) -> Array:
    """Where each cell's serendipity map puts the centre of the entity with these local corners."""
    corner_count = CELL_SHAPES[block.cell].corner_count
    edges = basix.topology(basix.CellType[block.cell])[1]
    edge_nodes = [corner_count + k for k, edge in enumerate(edges) if set(edge) <= set(entity)]
    # At the centre, a corner's shape function is -1/4. An edge's is 1/2 in a quadrilateral, and
    # 1/4 in a hexahedron.
    edge_weight = 2 / len(entity)
    edge_sum = points[block.nodes[:, edge_nodes]].sum(axis=1)
    corner_sum = points[block.nodes[:, entity]].sum(axis=1)
    return edge_weight * edge_sum - corner_sum / 4

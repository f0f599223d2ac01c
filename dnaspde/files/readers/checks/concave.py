"""Quadrilaterals and hexahedra that are concave or cross themselves.

Their Jacobian has another sign at a corner than at the centre. A corner's turn is the ratio of the
two: 1 in a parallelogram, 0 at a straight angle, and negative at a reflex one.
"""

from dataclasses import dataclass, replace

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.core.operators.base import in_batches
from dnaspde.files.readers.checks.overlaps import centre_jacobians, determinants
from dnaspde.files.readers.raw_mesh import CellBlock
from dnaspde.files.readers.slices import Sliced, first_found, with_own_points
from dnaspde.files.readers.splitting import (
    geometry_degree,
    lagrange,
    repeats_a_corner,
    split_into_simplices,
)

BOXES = ("quadrilateral", "hexahedron")
STRAIGHT_TURN = 1e-13  # up to which a simplex at the corner would have no volume
REFLEX_TURN = -1e-3  # a straight angle may reach this by the rounding of a file's coordinates
CELLS_AT_ONCE = 2**12  # whose numbers fit in the processor's cache


@dataclass(frozen=True)
class ConcaveCells:
    """This rank's cells of one block that have a straight or a reflex corner.

    Attributes:
        places: Their rows in the block.
        cells: Those rows.
        vertices: Shape (cells, corners, gdim).
        turns: Shape (cells, corners).
    """

    places: Array
    cells: CellBlock
    vertices: Array
    turns: Array

    @classmethod
    def of(cls, points: Sliced, block: CellBlock) -> "ConcaveCells":
        """Find them among cells that have a volume and all their element's nodes. Collective."""
        if block.cell not in BOXES:
            none = np.empty(0, np.int64)
            shape = (0, block.corners.shape[1])
            return cls(none, block.take(none), np.empty((*shape, 3)), np.empty(shape))
        own_points, own = with_own_points(points, block)
        is_suspect = np.zeros(len(own.nodes), bool)
        for batch in in_batches(range(len(is_suspect)), CELLS_AT_ONCE):
            rows = slice(batch.start, batch.stop)
            is_suspect[rows] = _turns(own_points, own.corners[rows]).min(axis=0) <= STRAIGHT_TURN
        places = np.flatnonzero(is_suspect)
        places = places[~repeats_a_corner(own.corners[places])]
        own = own.take(places)
        turns = _turns(own_points, own.corners).T
        if geometry_degree(block.kind) > 1:  # its curved edges may make up for its corners
            turns = np.maximum(turns, _curved_turns(own_points, own))
        return cls(places, block.take(places), own_points[own.corners], turns)


def check_concave(points: Sliced, found: list[ConcaveCells], are_split: bool) -> list[str]:
    """Return a notice on cells that will be wrong in the mesh. Collective.

    Raises:
        ValueError: A quadrilateral in a plane crosses itself.
    """
    reflex_counts = [np.count_nonzero(each.turns < REFLEX_TURN, axis=1) for each in found]
    dimension = found[0].cells.dimension
    fills_space = dimension == points.own.shape[1]
    crossed = _described(points, found, [counts > 1 for counts in reflex_counts])
    if crossed and fills_space and dimension == 2:
        raise ValueError(
            f"it has cells that cross themselves: {crossed}. Are the cells' nodes in the format's "
            "order?"
        )
    # Splitting mends one reflex corner, and the check of overlaps finds any fold that is left.
    if are_split and fills_space:
        return []
    if wrong := _described(points, found, [counts > are_split for counts in reflex_counts]):
        return [
            f"it has cells that are concave or twisted: {wrong}. Such a cell folds over itself, "
            "so the field near it is less accurate. Repair the mesh."
        ]
    return []


def corner_ranks(points: Sliced, blocks: list[CellBlock], found: list[ConcaveCells]) -> list[Array]:
    """Order each cell's corners for `split_into_simplices`. Collective.

    They keep the order of their nodes, unless the split would then fold. In that case the reflex
    corners come first: in that quadrilateral alone, or in all solids, whose faces must conform.
    """
    ranks = [block.corners for block in blocks]
    if blocks[0].dimension == 2:
        for index, each in enumerate(found):
            is_reflex = each.turns <= STRAIGHT_TURN
            is_mended = (is_reflex.sum(axis=1) == 1) & _would_fold(each)
            ranks[index] = ranks[index].copy()
            ranks[index][each.places[is_mended]] = ~is_reflex[is_mended]
    elif points.comm.allreduce(sum(int(_would_fold(each).any()) for each in found)):
        reflex = [each.cells.corners[each.turns <= STRAIGHT_TURN] for each in found]
        is_reflex_node = Sliced(points.comm, points.are_among(reflex))
        ranks = [each - points.blocks.total * is_reflex_node.at(each) for each in ranks]
    return ranks


def _described(points: Sliced, found: list[ConcaveCells], masks: list[Array]) -> str | None:
    """How many cells all ranks have chosen, and which is the first. Collective."""
    count = points.comm.allreduce(sum(int(mask.sum()) for mask in masks))
    for each, mask in zip(found, masks):
        numbers, vertices = np.asarray(each.cells.numbers)[mask], each.vertices[mask]
        firsts = list(zip(numbers[:1], vertices[:1]))
        if first := first_found(points.comm, firsts):
            centre = format_point(first[1].mean(axis=0))
            return f"{count} in all, and the first is number {first[0]} at {centre}"
    return None


def _turns(points: Array, corners: Array) -> Array:
    """Of the straight cells on these corners, shape (corners, cells)."""
    count, corner_count = corners.shape
    dimension = corner_count.bit_length() - 1
    # Each bit of a corner's place in Basix's order is a reference coordinate, and gets an axis.
    vertices = np.ascontiguousarray(np.moveaxis(points.take(corners.T, axis=0), -1, 0))
    vertices = vertices.reshape(points.shape[1], *[2] * dimension, count)
    edges = [np.diff(vertices, axis=1 + axis) for axis in range(dimension)]
    cell_axes = tuple(range(1, 1 + dimension))
    at_centre = _volumes([each.mean(axis=cell_axes, keepdims=True) for each in edges])
    turns = (_volumes(edges) * at_centre).sum(axis=0) / (at_centre**2).sum(axis=0)
    return turns.reshape(corner_count, count)


def _curved_turns(points: Array, block: CellBlock) -> Array:
    """By the cells' own geometry, shape (cells, corners)."""
    element = lagrange(block.cell, geometry_degree(block.kind))
    corners = np.asarray(element.points)[: block.corners.shape[1]]
    slopes = np.asarray(element.tabulate(1, corners))[1:, :, :, 0]
    nodes = points[block.nodes] - points[block.nodes[:, :1]]
    at_corners = _volumes(list(np.einsum("tkn,cng->tgck", slopes, nodes)))
    at_centre = _volumes(list(centre_jacobians(points, block).transpose(1, 2, 0)))[..., np.newaxis]
    return (at_corners * at_centre).sum(axis=0) / (at_centre**2).sum(axis=0)


def _volumes(edges: list[Array]) -> Array:
    """What these vectors span, with components first: one, or on a surface the normal's three."""
    a, b = edges[:2]
    pairs = [(0, 1)] if len(a) == 2 else [(1, 2), (2, 0), (0, 1)]
    normal = [a[i] * b[j] - a[j] * b[i] for i, j in pairs]
    if len(edges) == 2:
        return np.array(normal)
    return np.array([sum(each * other for each, other in zip(normal, edges[2]))])


def _would_fold(found: ConcaveCells) -> Array:
    """Whether a simplex of each cell is flat or turned over, if split in its nodes' order."""
    count, corner_count, gdim = found.vertices.shape
    if not count:
        return np.zeros(0, bool)
    points = found.vertices.reshape(-1, gdim)
    nodes = np.arange(len(points)).reshape(count, corner_count)
    cells = replace(found.cells, nodes=nodes, numbers=np.arange(count))
    simplices = split_into_simplices(cells, found.cells.corners)
    parents = np.asarray(simplices.numbers)
    reference = np.tile(np.asarray(lagrange(cells.cell, 1).points), (count, 1))
    signs = determinants(centre_jacobians(reference, simplices))
    own, whole = (
        _volumes(list(centre_jacobians(points, each).transpose(1, 2, 0)))
        for each in (simplices, cells.take(parents))
    )
    is_folded = signs * (own * whole).sum(axis=0) <= STRAIGHT_TURN * (whole**2).sum(axis=0)
    return np.bincount(parents[is_folded], minlength=count) > 0

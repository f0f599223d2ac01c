"""Finding cells that overlap, in a mesh whose cells have the dimension of their space."""

import itertools

import basix
import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.files.readers.raw_mesh import CellBlock, node_hashes
from dnaspde.files.readers.splitting import SIMPLICES, lagrange

# Separate pieces are tried at this many cells' centres, each against the nearest cells of others.
TRIAL_CELLS = 2000
NEAR_CELLS = 16
DEPTH_SHARE = 0.05  # of the way from a facet to its cell's centre; less is contact, not overlap


def check_no_overlap(points: Array, block: CellBlock) -> None:
    """Refuse cells that share a facet in threes, fold over each other, or lie in another piece.

    Raises:
        ValueError: They do. The message names a place.
    """
    corners = block.corners
    facets = np.array(basix.topology(basix.CellType[block.cell])[-2])
    hashes = node_hashes(len(points))[corners]
    keys = sum(hashes[:, column] for column in facets.T).ravel()  # type: ignore[union-attr]
    order = _order_of_hashes(keys)
    is_repeat = np.diff(keys[order]) == 0
    in_threes = np.flatnonzero(is_repeat[1:] & is_repeat[:-1])
    if len(in_threes):
        _refuse(points[corners[order[in_threes[0]] // len(facets)]], "three share a facet")

    first, second = order[:-1][is_repeat], order[1:][is_repeat]
    sides = _sides_of_facets(points, block, facets).ravel()
    is_folded = sides[first] * sides[second] > 0
    one, other = first[is_folded] // len(facets), second[is_folded] // len(facets)
    if block.nodes.shape[1] > corners.shape[1]:
        # A curved cell may look folded by its corners, and yet be sound.
        is_folded = _holds_centre(points, corners, facets, one, other)
        one = one[is_folded | _holds_centre(points, corners, facets, other, one)]
    if len(one):
        _refuse(points[corners[one[0]]], "one is folded over its neighbour")

    links = (np.ones(len(first), bool), (first // len(facets), second // len(facets)))
    graph = scipy.sparse.coo_array(links, shape=(len(corners),) * 2)
    count, pieces = scipy.sparse.csgraph.connected_components(graph, directed=False)
    if count > 1:
        _check_pieces(points, corners, facets, pieces)


def _order_of_hashes(keys: Array) -> Array:
    """As `np.argsort` for random 64-bit words, but several times as fast.

    A plain sort, with each key's index in place of its lowest bits, leaves next to nothing to do.
    """
    mask = np.uint64(2 ** len(keys).bit_length() - 1)
    packed = keys & ~mask
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    order = (packed & mask).view(np.int64)
    return order[np.argsort(keys[order], kind="stable")]


def _refuse(cell_points: Array, how: str) -> None:
    place = format_point(cell_points.mean(axis=0))
    raise ValueError(f"its cells overlap near {place}: {how}. Repair the mesh.")


def _normals(vertices: Array) -> Array:
    """Of facets with these vertices in Basix's order: (…, vertices, gdim) → (…, gdim)."""
    if vertices.shape[-2] == 1:
        return np.ones(vertices[..., 0, :].shape)
    if vertices.shape[-2] == 2:
        return (vertices[..., 1, ::-1] - vertices[..., 0, ::-1]) * [1, -1]
    return np.cross(
        vertices[..., -1, :] - vertices[..., 0, :], vertices[..., 2, :] - vertices[..., 1, :]
    )


def _sides_of_facets(points: Array, block: CellBlock, facets: Array) -> Array:
    """±1 for the side of each facet that its cell lies on, as the facet's node numbers orient it.

    It follows from the cell's orientation, and so holds however warped the facet is.
    """
    reference = np.asarray(basix.geometry(basix.CellType[block.cell]))
    inward = reference.mean(axis=0) - reference[facets[:, 0]]
    reference_sides = np.sign((_normals(reference[facets]) * inward).sum(axis=1))
    orientations = np.sign(determinants(centre_jacobians(points, block)))
    turns = np.column_stack([_turn(block.corners[:, facet]) for facet in facets])
    return orientations[:, np.newaxis] * reference_sides * turns


def _turn(corners: Array) -> Array:
    """±1 for each facet, by the way round that its corners are listed."""
    if corners.shape[1] == 4:  # the two ends of each diagonal, and which diagonal comes first
        a, b, c, d = corners.T
        return np.sign(d - a) * np.sign(c - b) * np.sign(np.minimum(b, c) - np.minimum(a, d))
    turn = np.ones(len(corners), np.int8)
    for earlier, later in itertools.combinations(corners.T, 2):
        turn[earlier > later] *= -1
    return turn


def centre_jacobians(points: Array, block: CellBlock) -> Array:
    """Of the straight cell on each cell's corners, at its centre: (cells, tdim, gdim)."""
    edges = points.take(block.corners[:, 1:], axis=0)  # several times as fast as indexing
    edges -= points.take(block.corners[:, :1], axis=0)
    if block.cell in SIMPLICES:
        return edges
    element = lagrange(block.cell, 1)
    centre = np.asarray(element.points).mean(axis=0, keepdims=True)
    return np.asarray(element.tabulate(1, centre))[1:, 0, 1:, 0] @ edges


def determinants(rows: Array) -> Array:
    """Of small matrices, shape (n, d, d), far faster than LAPACK finds them."""
    if rows.shape[1] == 1:
        return rows[:, 0, 0]
    if rows.shape[1] == 2:
        return rows[:, 0, 0] * rows[:, 1, 1] - rows[:, 0, 1] * rows[:, 1, 0]
    return np.einsum("ij,ij->i", rows[:, 0], np.cross(rows[:, 1], rows[:, 2]))


def _check_pieces(points: Array, corners: Array, facets: Array, pieces: Array) -> None:
    centres = points[corners].mean(axis=1)
    trials = np.arange(0, len(centres), 1 + len(centres) // TRIAL_CELLS)
    wanted = list(range(1, 1 + min(NEAR_CELLS, len(centres))))
    near = scipy.spatial.KDTree(centres, balanced_tree=False).query(centres[trials], wanted)[1]
    rows, columns = np.nonzero(pieces[near] != pieces[trials, np.newaxis])
    guests = trials[rows]
    is_inside = _holds_centre(points, corners, facets, near[rows, columns], guests)
    if is_inside.any():
        _refuse(points[corners[guests[is_inside.argmax()]]], "two pieces lie in each other")


def _holds_centre(
    points: Array, corners: Array, facets: Array, hosts: Array, guests: Array
) -> Array:
    """Whether each host cell has its guest's centre well inside."""
    vertices = points[corners[hosts][:, facets]]
    normals = _normals(vertices)
    middles = vertices.mean(axis=2)

    def heights(cells: Array) -> Array:
        centres = points[corners[cells]].mean(axis=1, keepdims=True)
        return (normals * (centres - middles)).sum(axis=2)

    return (heights(guests) * heights(hosts) > DEPTH_SHARE * heights(hosts) ** 2).all(axis=1)

"""Faces with any number of corners, as cells that DOLFINx has."""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh

CELLS = {3: "triangle", 4: "quadrilateral"}
MAX_CORNERS = 500  # the work grows with their cube
BATCH_ENTRIES = 2**20  # of the table that has one for each pair of a face's corners
SHAPE_DECIMALS = 9  # so that rounding decides no tie


def mesh_of_faces(points: Array, nodes: Array, sizes: Array, first: int = 0) -> RawMesh:
    """Make a mesh of faces. If any has over four corners, all are split into triangles.

    Args:
        points: Shape (nodes, 2 or 3).
        nodes: Indices of the corners from 0, round each face, and face after face.
        sizes: How many corners each face has.
        first: What the file calls its first node and its first face.

    Returns:
        The mesh, with the cells' nodes in VTK's order.
    """
    missing = nodes[(nodes < 0) | (nodes >= len(points))]
    if len(missing):
        raise ValueError(f"a face uses node {first + missing[0]}, which the file does not list.")
    raw = RawMesh(points, [], node_numbers=first + np.arange(len(points)))
    has_polygons = sizes.max(initial=0) > max(CELLS)
    if has_polygons:
        nodes, sizes = _without_repeats(nodes, sizes)
    if count := np.count_nonzero(sizes < min(CELLS)):
        raw.notices.append(f"{count} of its faces have under three corners, and were left out.")

    starts = np.cumsum(sizes) - sizes
    for size in dict.fromkeys(sizes[sizes >= min(CELLS)].tolist()):
        faces = np.flatnonzero(sizes == size)
        corners = nodes[starts[faces, np.newaxis] + np.arange(size)]
        if has_polygons:
            raw.blocks.append(_split(points, corners, first + faces))
        else:
            raw.blocks.append(CellBlock(CELLS[size], corners, numbers=first + faces))
    if has_polygons and raw.blocks:
        numbers = np.concatenate([np.asarray(block.numbers) for block in raw.blocks])
        triangles = np.vstack([block.nodes for block in raw.blocks])
        whole = CellBlock("triangle", triangles, numbers=numbers)
        raw.blocks = [whole.take(np.argsort(numbers, kind="stable"))]
        raw.notices.append(f"its polygons were split into {len(numbers)} triangles.")
    return raw


def _without_repeats(nodes: Array, sizes: Array) -> tuple[Array, Array]:
    """Some programs fill a short face's row with its last corner, or with its first."""
    faces = np.arange(len(sizes)).repeat(sizes)
    ends = np.cumsum(sizes)[sizes > 0]
    following = np.arange(1, len(nodes) + 1)
    following[ends - 1] = ends - sizes[sizes > 0]
    is_kept = nodes != nodes[following]
    return nodes[is_kept], np.bincount(faces[is_kept], minlength=len(sizes))


def _split(points: Array, corners: Array, numbers: Array) -> CellBlock:
    """The triangles of faces that have equally many corners, each with its face's number."""
    size = corners.shape[1]
    if size > MAX_CORNERS:
        raise ValueError(f"its face {numbers[0]} has {size} corners. Split it into triangles.")
    if size == min(CELLS):
        return CellBlock("triangle", corners, numbers=numbers)
    triangles, parents = [], []
    for batch in in_batches(range(len(corners)), BATCH_ENTRIES // size**2):
        own, own_numbers = corners[batch], numbers[batch]
        shapes, apexes = _best_splits(points[own] - points[own[:, :1]])
        if not (shapes > 0).all():
            number = own_numbers[~(shapes > 0)][0]
            raise ValueError(f"its face {number} crosses itself or has no area. Repair the mesh.")
        chords = np.array([np.arange(len(own)), np.zeros(len(own)), np.full(len(own), size - 1)])
        while chords.size:
            face, start, end = chords.astype(np.int64)
            apex = apexes[face, start, end]
            triangles.append(own[face, np.array([start, apex, end])].T)
            parents.append(own_numbers[face])
            chords = np.hstack([[face, start, apex], [face, apex, end]])
            chords = chords[:, chords[2] - chords[1] > 1]
    return CellBlock("triangle", np.vstack(triangles), numbers=np.concatenate(parents))


def _best_splits(vertices: Array) -> tuple[Array, Array]:
    """Find for each face the split whose worst triangle is best, by dynamic programming.

    A triangle's shape is its area over the sum of its squared sides. That is negative if it turns
    the other way than its face, so a concave face and a corner amid an edge need no special care.

    Args:
        vertices: Shape (faces, corners, 2 or 3).

    Returns:
        The shape of each face's worst triangle; and for each face and each chord from a lower to
        a higher corner, the corner between them that completes the triangle on that chord.
    """
    count, size, axes = vertices.shape
    vertices = np.pad(vertices, ((0, 0), (0, 0), (0, 3 - axes)))
    normals = np.cross(vertices, np.roll(vertices, -1, axis=1)).sum(axis=1)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    worst = np.full((count, size, size), np.inf)
    apexes = np.zeros((count, size, size), np.int64)
    for span in range(2, size):
        start = np.arange(size - span)[:, np.newaxis]
        apex, end = start + np.arange(1, span), start + span
        side, chord = (vertices[:, other] - vertices[:, start] for other in (apex, end))
        areas = np.einsum("fsak,fk->fsa", np.cross(side, chord), normals)
        squares = (side**2 + chord**2 + (side - chord) ** 2).sum(axis=-1)
        shapes = (areas / np.maximum(squares, np.finfo(float).tiny)).round(SHAPE_DECIMALS)
        shapes = np.minimum(shapes, np.minimum(worst[:, start, apex], worst[:, apex, end]))
        worst[:, start, end] = shapes.max(axis=2, keepdims=True)
        apexes[:, start, end] = start + 1 + shapes.argmax(axis=2, keepdims=True)
    return worst[:, 0, -1], apexes

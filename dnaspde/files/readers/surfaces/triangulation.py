"""Splitting a polygon into triangles on its own corners, at any scale."""

from collections.abc import Iterator

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches

MAX_SEARCHED_CORNERS = 500  # the search for the best split grows with their cube
BATCH_ENTRIES = 2**20  # of the table that has one for each pair of a face's corners
SHAPE_DECIMALS = 9  # so that rounding decides no tie
TINY = np.finfo(float).tiny


def triangulate(vertices: Array) -> Iterator[tuple[Array, Array]]:
    """Split faces that have equally many corners. A face that has no split gets no triangles.

    Args:
        vertices: Shape (faces, corners, 3), measured from each face's first corner.

    Yields:
        Some triangles' faces, and the places of their corners in those, shape (triangles, 3).
    """
    count, size, _ = vertices.shape
    if size > MAX_SEARCHED_CORNERS:
        for index in range(count):
            ears = _cut_ears(vertices[index])
            yield np.full(len(ears), index), ears
        return
    for batch in in_batches(range(count), BATCH_ENTRIES // size**2):
        shapes, apexes = _best_splits(vertices[batch])
        face = np.flatnonzero(shapes > 0)
        chords = np.array([face, np.zeros_like(face), np.full_like(face, size - 1)])
        while chords.size:
            face, start, end = chords
            apex = apexes[face, start, end]
            yield batch.start + face, np.column_stack([start, apex, end])
            chords = np.hstack([[face, start, apex], [face, apex, end]])
            chords = chords[:, chords[2] - chords[1] > 1]


def unit_normals(vertices: Array) -> Array:
    """Return the normal of each face, by Newell's sum: (…, corners, 3) → (…, 3)."""
    normals = np.cross(vertices, np.roll(vertices, -1, axis=-2)).sum(axis=-2)
    return normals / np.maximum(np.linalg.norm(normals, axis=-1, keepdims=True), TINY)


def triangle_shapes(side: Array, chord: Array, normals: Array) -> Array:
    """Rate the triangles between these two vectors by their area over their squared sides.

    That is negative if one turns the other way than its face, which has that normal. So a concave
    face and a corner amid an edge need no special care.
    """
    areas = np.einsum("...k,...k->...", np.cross(side, chord), normals)
    squares = (side**2 + chord**2 + (side - chord) ** 2).sum(axis=-1)
    return (areas / np.maximum(squares, TINY)).round(SHAPE_DECIMALS)


def _best_splits(vertices: Array) -> tuple[Array, Array]:
    """Find for each face the split whose worst triangle is best, by dynamic programming.

    Args:
        vertices: Shape (faces, corners, 3).

    Returns:
        The shape of each face's worst triangle; and for each face and each chord from a lower to
        a higher corner, the corner between them that completes the triangle on that chord.
    """
    count, size, _ = vertices.shape
    normals = unit_normals(vertices)[:, np.newaxis, np.newaxis]
    worst = np.full((count, size, size), np.inf)
    apexes = np.zeros((count, size, size), np.int64)
    for span in range(2, size):
        start = np.arange(size - span)[:, np.newaxis]
        apex, end = start + np.arange(1, span), start + span
        side, chord = (vertices[:, other] - vertices[:, start] for other in (apex, end))
        shapes = triangle_shapes(side, chord, normals)
        shapes = np.minimum(shapes, np.minimum(worst[:, start, apex], worst[:, apex, end]))
        worst[:, start, end] = shapes.max(axis=2, keepdims=True)
        apexes[:, start, end] = start + 1 + shapes.argmax(axis=2, keepdims=True)
    return worst[:, 0, -1], apexes


def _cut_ears(vertices: Array) -> Array:
    """Cut off the best triangle that holds no other corner, until none is left or can be cut."""
    size = len(vertices)
    normal = unit_normals(vertices)
    plane = np.delete(vertices, np.abs(normal).argmax(), axis=1).T.copy()
    before, after = np.roll(np.arange(size), 1), np.roll(np.arange(size), -1)

    def rate(tips: Array) -> Array:
        own = vertices[tips]
        return triangle_shapes(vertices[after[tips]] - own, vertices[before[tips]] - own, normal)

    shapes = rate(np.arange(size))
    is_left = np.ones(size, bool)
    ears: list[Array] = []
    while len(ears) < size - 2:
        tip = shapes.argmax()
        if not shapes[tip] > 0:
            return np.empty((0, 3), np.int64)
        shapes[tip] = 0
        ear = np.array([before[tip], tip, after[tip]])
        if not _are_in_triangle(plane, plane[:, ear])[is_left].any():
            ears.append(ear)
            is_left[tip] = False
            after[ear[0]], before[ear[2]] = ear[2], ear[0]
            shapes[ear[::2]] = rate(ear[::2])
    return np.array(ears)


def _are_in_triangle(points: Array, corners: Array) -> Array:
    """Which points, shape (2, n), lie in it or on its edges. Its corners themselves do not."""
    weights = np.linalg.inv(corners[:, 1:] - corners[:, :1]) @ (points - corners[:, :1])
    weights = np.vstack([weights, 1 - weights[0] - weights[1]])
    margin = 10.0**-SHAPE_DECIMALS
    return (weights.min(axis=0) > -margin) & (weights.max(axis=0) < 1 - margin)

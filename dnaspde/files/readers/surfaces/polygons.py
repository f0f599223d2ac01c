"""Faces with any number of corners, as cells that DOLFINx has."""

from collections.abc import Iterator

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.random.hashing import scrambled
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh, node_hashes
from dnaspde.files.readers.surfaces.triangulation import triangle_shapes, triangulate, unit_normals

CELLS = {3: "triangle", 4: "quadrilateral"}
NO_TRIANGLES = CellBlock("triangle", np.empty((0, 3), np.int64), numbers=np.empty(0, np.int64))
LINE_WIDTH = 1e-9  # of its length, up to which a face has no area
WARPED_HEIGHT = 0.1  # of its width, from which a face that seems to cross itself may be sound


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
    if sizes.max(initial=0) > max(CELLS):
        triangles, raw.notices = split_faces(points, nodes, sizes, first + np.arange(len(sizes)))
        raw.blocks.append(triangles)
        raw.notices.append(f"its polygons were split into {len(triangles.nodes)} triangles.")
        return raw
    if count := np.count_nonzero(sizes < min(CELLS)):
        raw.notices.append(f"{count} of its faces have under three corners, and were left out.")
    for faces, corners in _by_size(nodes, sizes):
        raw.blocks.append(CellBlock(CELLS[corners.shape[1]], corners, numbers=first + faces))
    return raw


def split_faces(
    points: Array, nodes: Array, sizes: Array, numbers: Array, offered: CellBlock = NO_TRIANGLES
) -> tuple[CellBlock, list[str]]:
    """Split faces into triangles. A face that is listed again gets the same ones again.

    Args:
        points: Shape (nodes, 2 or 3).
        nodes: Indices of the corners from 0, round each face, and face after face.
        sizes: How many corners each face has.
        numbers: What the file calls each face, in rising order.
        offered: Triangles that a library has cut from the faces, with their numbers, in order.
            A face keeps those if they cover it once, since its samples depend on them.

    Returns:
        The triangles, face after face, each with its face's number; and notices.

    Raises:
        ValueError: A face crosses itself.
    """
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    nodes, sizes = _without_repeats(points, nodes, sizes)
    is_collapsed = (points[offered.nodes] == points[np.roll(offered.nodes, 1, axis=1)]).all(axis=2)
    offered = offered.take(~is_collapsed.any(axis=1))
    parts = []
    for faces, corners in _by_size(nodes, sizes):
        originals = _first_listings(corners)
        is_new = originals == np.arange(len(faces))
        new = _split(points, corners[is_new], numbers[faces[is_new]], offered)
        rows, owners = _rows_of(new, numbers[faces[originals]])
        parts.append(CellBlock("triangle", new.nodes[rows], numbers=numbers[faces[owners]]))
    triangles = joined_in_order(parts)
    count = np.count_nonzero(~np.isin(numbers, np.asarray(triangles.numbers)))
    return triangles, [f"{count} of its faces have no area, and were left out."] if count else []


def joined_in_order(blocks: list[CellBlock]) -> CellBlock:
    """Make one block of numbered triangles, in the order of their numbers."""
    blocks = [NO_TRIANGLES, *blocks]
    numbers = np.concatenate([np.asarray(block.numbers) for block in blocks])
    whole = CellBlock("triangle", np.vstack([block.nodes for block in blocks]), numbers=numbers)
    return whole.take(np.argsort(numbers, kind="stable"))


def _by_size(nodes: Array, sizes: Array) -> Iterator[tuple[Array, Array]]:
    """For each number of corners from three, the faces that have it and the table of those."""
    starts = np.cumsum(sizes) - sizes
    for size in dict.fromkeys(sizes[sizes >= min(CELLS)].tolist()):
        faces = np.flatnonzero(sizes == size)
        yield faces, nodes[starts[faces, np.newaxis] + np.arange(size)]


def _without_repeats(points: Array, nodes: Array, sizes: Array) -> tuple[Array, Array]:
    """Some programs fill a short face's row with its last corner, or with its first."""
    faces = np.arange(len(sizes)).repeat(sizes)
    ends = np.cumsum(sizes)[sizes > 0]
    following = np.arange(1, len(nodes) + 1)
    following[ends - 1] = ends - sizes[sizes > 0]
    is_kept = np.zeros(len(nodes), bool)
    for coordinates in points.T:
        own = coordinates[nodes]
        is_kept |= own != own[following]
    return nodes[is_kept], np.bincount(faces[is_kept], minlength=len(sizes))


def _first_listings(corners: Array) -> Array:
    """For each face the first that has the same edges, from whichever corner and way round."""
    hashes = node_hashes(corners)
    keys = scrambled(hashes + np.roll(hashes, 1, axis=1)).sum(axis=1)
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[inverse]


def _rows_of(triangles: CellBlock, wanted: Array) -> tuple[Array, Array]:
    """Among triangles in order, those of these faces; and for each its face's place in `wanted`."""
    numbers = np.asarray(triangles.numbers)
    starts = np.searchsorted(numbers, wanted)
    counts = np.searchsorted(numbers, wanted, side="right") - starts
    owners = np.arange(len(wanted)).repeat(counts)
    return np.arange(len(owners)) + (starts + counts - np.cumsum(counts))[owners], owners


def _split(points: Array, corners: Array, numbers: Array, offered: CellBlock) -> CellBlock:
    """The triangles of faces that have equally many corners, in the order of their numbers."""
    count, size = corners.shape
    rows, owners = _rows_of(offered, numbers)
    offered = offered.take(rows)
    is_whole = np.bincount(owners, minlength=count) == size - 2
    if size == min(CELLS):
        corners = corners.copy()
        corners[is_whole] = offered.nodes[is_whole[owners]]
        return CellBlock("triangle", corners, numbers=numbers)

    vertices = points[corners] - points[corners[:, :1]]
    side, chord = (points[offered.nodes[:, k]] - points[offered.nodes[:, 0]] for k in (1, 2))
    shapes = triangle_shapes(side, chord, unit_normals(vertices)[owners])
    is_split = is_whole & (np.bincount(owners[shapes <= 0], minlength=count) == 0)
    parts = [offered.take(is_split[owners])]
    rest = np.flatnonzero(~is_split)
    for among_rest, places in triangulate(vertices[rest]):
        faces = rest[among_rest]
        is_split[faces] = True
        triangles = corners[faces[:, np.newaxis], places]
        parts.append(CellBlock("triangle", triangles, numbers=numbers[faces]))

    rest = np.flatnonzero(~is_split)
    if not np.isfinite(vertices[rest]).all():
        raise ValueError("a node has a coordinate that is not finite.")
    length, width, height = np.linalg.svd(vertices[rest], compute_uv=False).T
    has_area = width > LINE_WIDTH * length
    is_folded = np.bincount(owners[shapes < 0], minlength=count)[rest] > 0
    only_touches = ~is_folded & (np.bincount(owners[shapes > 0], minlength=count)[rest] > 0)
    is_sound = is_whole[rest] & (only_touches | (height > WARPED_HEIGHT * width))
    if len(crossed := rest[has_area & ~is_sound]):
        raise ValueError(f"its face {numbers[crossed[0]]} crosses itself. Repair the mesh.")
    return joined_in_order([*parts, offered.take(np.isin(owners, rest[has_area]))])

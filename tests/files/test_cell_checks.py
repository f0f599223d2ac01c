"""Concave cells and overlapping pieces, on any number of ranks."""

import warnings

import meshio
import numpy as np
import pytest

from dnaspde import read_mesh
from tests.meshing import WORLD, measure

pytestmark = pytest.mark.parallel

DART = np.array([[0.0, 0], [2, 1], [0, 2], [1, 1], [2, 0]])  # the last is a neighbour's
BOW = np.array([[0.0, 0], [2, 0], [0, 1], [1, 1]])


def read(folder, points, **cells):
    """Return the mesh and its warnings."""
    WORLD.barrier()
    if WORLD.rank == 0:
        meshio.write(folder / "a.xdmf", meshio.Mesh(points, cells))
    WORLD.barrier()
    with warnings.catch_warnings(record=True, action="always") as caught:
        mesh = read_mesh(folder / "a.xdmf")
    return mesh, " ".join(WORLD.bcast([str(each.message) for each in caught]))


def extruded(points):
    return np.vstack([np.pad(points, ((0, 0), (0, 1)), constant_values=z) for z in (0, 1)])


def tilted(points):
    return np.column_stack([0.6 * points[:, 0], points[:, 1], 0.8 * points[:, 0]])


def test_a_concave_cell_gets_a_warning(folder):
    for points in (DART, tilted(DART), 1e-9 * DART):
        assert "concave or twisted: 1 in all" in read(folder, points, quad=[[0, 1, 2, 3]])[1]
    for base in (DART[:4], BOW):
        assert "concave or twisted" in read(folder, extruded(base), hexahedron=[range(8)])[1]


def test_a_straight_angle_or_one_that_curved_edges_open_gets_none(folder):
    corners = np.array([[0.0, 0], [2, 1], [0, 2], [1e-5, 1]])
    assert not read(folder, corners, quad=[[0, 1, 2, 3]])[1]
    corners[3, 0] = 0.1
    middles = [[1, 0.2], [1, 1.8], [0.1, 1.55], [0.1, 0.45], [0.7, 1]]
    assert not read(folder, np.vstack([corners, middles]), quad9=[range(9)])[1]


def test_a_quadrilateral_that_crosses_itself_is_refused_in_a_plane(folder):
    with pytest.raises(ValueError, match=r"cross themselves: 1 in all.*number 0 at \(0.75, 0.5\)"):
        read(folder, BOW, quad=[[0, 1, 2, 3]])
    assert "twisted" in read(folder, tilted(BOW), quad=[[0, 1, 2, 3]])[1]


@pytest.mark.parametrize("place", [np.array, tilted])
@pytest.mark.parametrize(("notch", "area"), [(1, 2), (0, 3)])
def test_a_concave_quadrilateral_is_split_from_its_reflex_corner(folder, place, notch, area):
    points = DART.copy()
    points[3, 0] = notch
    mesh, said = read(folder, place(points), quad=[[0, 1, 2, 3]], triangle=[[0, 4, 1]])
    assert measure(mesh) == pytest.approx(area)
    assert "into 3 triangle" in said
    assert "twisted" not in said


def test_a_concave_hexahedron_and_its_neighbour_are_split_alike(folder):
    cells = {"hexahedron": [[0, 1, 2, 3, 5, 6, 7, 8]], "wedge": [[0, 4, 1, 5, 9, 6]]}
    mesh, _ = read(folder, extruded(DART), **cells)
    assert measure(mesh) == pytest.approx(2)
    mesh.topology.create_entities(2)
    assert mesh.topology.index_map(2).size_global == (9 * 4 + 16) // 2  # 5·2 + 2·3 lie outside


def two_grids(count, scale, shift):
    """One of count × count squares, and a copy that is stretched and moved."""
    points = np.indices((count + 1, count + 1), float).reshape(2, -1).T
    starts = np.flatnonzero((points < count).all(axis=1))[:, np.newaxis]
    cells = starts + np.array([0, count + 1, count + 2, 1])
    return np.vstack([points, points * scale + shift]), np.vstack([cells, cells + len(points)])


@pytest.mark.parametrize(
    ("count", "scale", "shift", "overlaps"),
    [
        (3, 1, (0.5, 0), True),
        (3, 1, (0.5, 0.5), True),
        (1, 1, (0.5, 0.25), True),
        (3, (1, 0.004), (0, 0.995), True),
        (3, 1, (3, 0.5), False),
        (3, 1, (3, 3), False),
        (3, (0.004, 1), (2.995, 0.25), False),
    ],
)
def test_pieces_overlap_also_where_centres_lie_on_edges(folder, count, scale, shift, overlaps):
    points, cells = two_grids(count, scale, shift)
    assert ("lie in each other" in read(folder, points, quad=cells)[1]) == overlaps

"""A polygon is covered once or refused, in every format and whatever VTK makes of it."""

import numpy as np
import pytest

from dnaspde.files.readers.libraries import by_vtk
from dnaspde.files.readers.surfaces import off, triangulation
from dnaspde.files.readers.surfaces.polygons import mesh_of_faces

pytestmark = pytest.mark.filterwarnings("ignore:Call to deprecated method GetCellTypesArray")

ENDINGS = [".obj", ".ply", ".vtk", ".off"]
U = np.array([[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]])
FRAME = np.array([[0, 0], [3, 0], [3, 3], [0, 3], [1, 1], [1, 2], [2, 2], [2, 1]])
KEYHOLE = [0, 1, 2, 3, 0, 4, 5, 6, 7, 4]
HOUSE = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 0], [2.5, 0.5], [2, 1]])
ROOF = [1, 4, 5, 6, 2]


def read(folder, ending, points, faces):
    """Return each triangle's vertices, and its face's place in the file."""
    nodes = [f"{x!r} {y!r} 0" for x, y in np.asarray(points, float).tolist()]
    rows = [" ".join(map(str, [len(face), *face])) for face in faces]
    if ending == ".obj":
        lines = [f"v {node}" for node in nodes]
        lines += ["f " + " ".join(str(node + 1) for node in face) for face in faces]
    elif ending == ".ply":
        lines = ["ply", "format ascii 1.0", f"element vertex {len(nodes)}"]
        lines += [f"property double {axis}" for axis in "xyz"] + [f"element face {len(faces)}"]
        lines += ["property list uchar int vertex_indices", "end_header", *nodes, *rows]
    elif ending == ".vtk":
        lines = ["# vtk DataFile Version 3.0", "a", "ASCII", "DATASET POLYDATA"]
        lines += [f"POINTS {len(nodes)} double", *nodes]
        lines += [f"POLYGONS {len(faces)} {len(faces) + sum(map(len, faces))}", *rows]
    else:
        lines = [f"OFF {len(nodes)} {len(faces)} 0", *nodes, *rows]
    path = folder / f"a{ending}"
    path.write_text("\n".join(lines) + "\n")
    raw = off.read(path) if ending == ".off" else by_vtk.read(path, folder)
    (block,) = raw.blocks
    return raw.points[block.nodes][..., :2], block.numbers - (ending == ".obj")


def areas(vertices):
    return np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])) / 2


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(
    ("points", "face", "area"),
    [(U * 1e-9, range(8), 7e-18), (U / 100 + 5e6, range(8), 7e-4), (FRAME, KEYHOLE, 8)],
    ids=["tiny", "far off", "with a hole"],
)
def test_a_face_is_covered_once(tmp_path, ending, points, face, area):
    vertices, _ = read(tmp_path, ending, points, [face])
    assert len(vertices) == len(face) - 2
    assert areas(vertices).sum() / area == pytest.approx(1)


def test_a_face_may_have_more_corners_than_the_search_takes(tmp_path):
    angles = np.linspace(0, 3, 300)
    arc = np.column_stack([np.cos(angles), np.sin(angles)])
    vertices, _ = read(tmp_path, ".off", np.vstack([arc, 0.9 * arc[::-1]]), [range(600)])
    assert len(vertices) == 598
    assert areas(vertices).sum() == pytest.approx(299 * np.sin(angles[1]) * (1 - 0.9**2) / 2)


def test_ears_are_cut_round_a_hole_but_not_from_a_crossed_face(monkeypatch):
    monkeypatch.setattr(triangulation, "MAX_SEARCHED_CORNERS", 3)
    (block,) = mesh_of_faces(1.0 * FRAME, np.array(KEYHOLE), np.array([10])).blocks
    assert areas(FRAME[block.nodes]).sum() == pytest.approx(8)
    with pytest.raises(ValueError, match="crosses itself"):
        mesh_of_faces(HOUSE, np.array([1, 4, 5, 2, 6]), np.array([5]))


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_face_that_crosses_itself_is_refused_by_its_number(tmp_path, ending):
    with pytest.raises(ValueError, match=f"face {1 + (ending == '.obj')} crosses itself"):
        read(tmp_path, ending, HOUSE, [[0, 1, 2], [1, 4, 5, 2, 6]])


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_face_that_is_listed_again_is_split_alike(tmp_path, ending):
    faces = [[0, 1, 2, 3], [1, 2, 3, 0], [3, 2, 1, 0], ROOF, ROOF[2:] + ROOF[:2], ROOF[::-1]]
    vertices, numbers = read(tmp_path, ending, HOUSE, faces)
    assert numbers.tolist() == np.repeat(range(6), [2, 2, 2, 3, 3, 3]).tolist()
    assert len(np.unique(vertices.sum(axis=1), axis=0)) == 5


def test_a_sound_split_of_vtks_is_kept(tmp_path):
    """Release 0.2 made these triangles. The best split is another."""
    points = np.array([[0, 0], [4, 0], [6, 2], [5, 5], [1, 6], [-1, 3]])
    vertices, _ = read(tmp_path, ".vtk", points, [range(6)])
    best, _ = read(tmp_path, ".off", points, [range(6)])
    assert areas(vertices).max() != pytest.approx(areas(best).max())
    assert (
        vertices.tolist() == points[np.array([[0, 1, 5], [5, 1, 4], [4, 1, 3], [2, 3, 1]])].tolist()
    )


def test_a_face_without_area_is_left_out_with_a_notice():
    points = np.vstack([HOUSE, [[3, 0], [4, 0]]])
    raw = mesh_of_faces(points, np.array([0, 1, 4, 7, 8, *ROOF]), np.array([5, 5]))
    assert raw.blocks[0].numbers.tolist() == [1, 1, 1]
    assert "1 of its faces have no area" in raw.notices[0]

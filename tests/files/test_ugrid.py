"""UGRID's faces keep their corners and numbers, and angles are not taken for lengths unsaid."""

import netCDF4
import numpy as np
import pytest

from dnaspde import read_mesh
from dnaspde.files.readers.libraries.ugrid import read_ugrid
from dnaspde.files.readers.surfaces.polygons import mesh_of_faces
from tests.meshing import measure
from tests.small_files import POINTS, TRIANGLES

LONGITUDE, LATITUDE = {"units": "degrees_east"}, {"units": "degrees_north"}


def written(
    folder, points, faces, first=0, axes=({}, {}), is_turned=False, names="ab", **attributes
):
    """Short faces are filled up. A network of canals comes before the mesh."""
    table = np.full((len(faces), max(map(len, faces))), -999)
    for row, face in zip(table, faces):
        row[: len(face)] = np.add(face, first)
    with netCDF4.Dataset(folder / "a.nc", "w") as file:
        for name, size in zip(("node", "face", "corner"), (len(points), *table.shape)):
            file.createDimension(name, size)
        attributes |= {"cf_role": "mesh_topology", "topology_dimension": 2}
        attributes |= {"node_coordinates": " ".join(names), "face_node_connectivity": "faces"}
        file.createVariable("canals", "i4").setncatts(attributes | {"topology_dimension": 1})
        file.createVariable("mesh", "i4").setncatts(attributes)
        file.createVariable("centres", "f8", ["face"])
        for name, values, own in zip(names, np.transpose(points), axes):
            file.createVariable(name, "f8", ["node"]).setncatts(own)
            file[name][:] = values
        dimensions = ["corner", "face"] if is_turned else ["face", "corner"]
        file.createVariable("faces", "i8", dimensions, fill_value=-999).start_index = first
        file["faces"][:] = table.T if is_turned else table
    return folder / "a.nc"


def test_a_large_cell_beside_two_small_ones_keeps_the_node_between_them(tmp_path):
    points = np.array([[0, 0], [2, 0], [2, 1], [2, 2], [0, 2], [3, 0], [3, 1], [3, 2]]) + 5e6
    faces = [[1, 5, 6, 2], [0, 1, 2, 3, 4], [2, 6, 7]]
    with pytest.warns(UserWarning, match="polygons were split into 6 triangles"):
        mesh = read_mesh(written(tmp_path, points, faces, first=1))
    assert measure(mesh) == pytest.approx(5.5)
    assert measure(mesh, boundary=True) == pytest.approx(10 + np.sqrt(2))
    assert list(mesh.source.node_numbers) == [1, 2, 3, 4, 5, 6, 7, 8]
    assert list(mesh.source.cell_numbers) == [1, 1, 2, 2, 2, 3]


@pytest.mark.parametrize("hint", [{"face_dimension": "face"}, {"face_coordinates": "centres"}])
def test_the_faces_may_be_the_columns(tmp_path, hint):
    (block,) = read_ugrid(written(tmp_path, POINTS, TRIANGLES, is_turned=True, **hint)).blocks
    assert (block.nodes.tolist(), block.numbers.tolist()) == (TRIANGLES.tolist(), [0, 1])


def test_degrees_get_a_notice_and_must_not_wrap_round(tmp_path):
    points = POINTS[:, :2] + [5, 59.5]
    raw = read_ugrid(written(tmp_path, points[:, ::-1], TRIANGLES, axes=(LATITUDE, LONGITUDE)))
    assert np.array_equal(raw.points, points)
    assert "a degree of longitude is 0.5 times as long" in raw.notices[0]
    assert not read_ugrid(written(tmp_path, points, TRIANGLES, axes=[{"units": "m"}] * 2)).notices
    points[:, 0] = 179.5, -179.5, -179.5, 179.5
    with pytest.raises(ValueError, match="face 0 lies across a pole or the end of the longitudes"):
        read_ugrid(written(tmp_path, points, TRIANGLES, axes=(LONGITUDE, LATITUDE)))


@pytest.mark.parametrize(
    ("names", "east"), [(("lon", "lat"), "x"), (("node_latitude", "node_longitude"), "y")]
)
def test_degrees_without_units_are_known_by_their_names(tmp_path, names, east):
    points = (POINTS[:, :2] + [5, 59.5])[:, :: 1 if east == "x" else -1]
    raw = read_ugrid(written(tmp_path, points, TRIANGLES, names=names))
    assert np.array_equal(raw.points, points)
    assert "0.5 times as long" in raw.notices[0]
    assert f"along {east}" in raw.notices[0]
    in_metres = written(tmp_path, points, TRIANGLES, axes=[{"units": "m"}] * 2, names=names)
    assert not read_ugrid(in_metres).notices
    assert not read_ugrid(
        written(tmp_path, points, TRIANGLES, names=("plate_x", "plate_y"))
    ).notices


@pytest.mark.parametrize("size", [5, 6, 9, 40])
def test_the_triangles_of_a_concave_face_cover_it_once(size):
    """Each star is a fan about its centre, which gives its area. Every other one is clockwise."""
    radii = np.random.default_rng(size).uniform(0.2, 1, (30, size))
    angles = 2 * np.pi / size * np.arange(size) * (-1) ** np.arange(30)[:, np.newaxis]
    points = np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1).reshape(-1, 2)
    (block,) = mesh_of_faces(points, np.arange(len(points)), np.full(30, size)).blocks
    areas = np.abs(np.linalg.det(points[block.nodes[:, 1:]] - points[block.nodes[:, :1]])) / 2
    fans = (radii * np.roll(radii, 1, axis=1)).sum(axis=1) * np.sin(2 * np.pi / size) / 2
    assert np.bincount(block.numbers, areas) == pytest.approx(fans)


def test_a_face_may_be_filled_with_its_last_corner_but_not_cross_itself():
    raw = mesh_of_faces(POINTS, np.array([0, 1, 2, 2, 2, 0, 2, 3, 0, 0]), np.array([5, 5]))
    assert np.sort(raw.blocks[0].nodes).tolist() == TRIANGLES.tolist()
    with pytest.raises(ValueError, match="face 0 crosses itself"):
        mesh_of_faces(POINTS, np.array([0, 1, 3, 2, 2]), np.array([5]))

"""What a library drops or rounds without a word is kept, named or refused."""

import h5py
import meshio
import numpy as np
import pytest

from dnaspde import read_mesh
from dnaspde.files.readers.libraries import by_meshio
from dnaspde.files.readers.libraries.med import check_med
from dnaspde.files.readers.libraries.unv import check_unv
from dnaspde.files.readers.surfaces.ply import double_coordinates
from tests.meshing import measure
from tests.small_files import POINTS, TRIANGLES


def record(*numbers):
    return "".join(f"{number:10}" for number in numbers) + "\n"


def unv(second_type):
    """A beam and two elements on three nodes each."""
    nodes = "".join(
        record(k, 1, 1, 11) + "".join(f"{x:25.16E}" for x in point) + "\n"
        for k, point in enumerate(POINTS, 1)
    )
    elements = record(3, 21, 1, 1, 7, 2) + record(0, 0, 0) + record(1, 2)
    elements += record(9, 91, 1, 1, 7, 3) + record(1, 2, 3)
    elements += record(7, second_type, 1, 1, 7, 3) + record(1, 3, 4)
    return f"    -1\n  2411\n{nodes}    -1\n    -1\n  2412\n{elements}    -1\n".encode()


def test_a_unv_file_loses_no_element_unsaid(tmp_path):
    (tmp_path / "a.unv").write_bytes(unv(47))
    with pytest.raises(ValueError, match="elements of type 47 are not supported"):
        read_mesh(tmp_path / "a.unv")
    assert check_unv(unv(91), np.array([3, 7, 9]), 2) == []
    assert check_unv(unv(122), np.array([3, 9]), 2) == ["its elements of type 122 were left out."]
    assert "may be cut short" in check_unv(unv(91)[:-7], np.array([3, 7, 9]), 2)[0]


def test_a_med_file_loses_no_mesh_or_polygon_unsaid(tmp_path):
    path = tmp_path / "a.med"
    meshio.write(path, meshio.Mesh(POINTS, {"triangle": TRIANGLES}))
    assert check_med(path) == []
    with h5py.File(path, "r+") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/other")
        file["ENS_MAA/other"].attrs["REP"] = 1
    assert [notice[:16] for notice in check_med(path)] == ["its cylindrical ", "it has 2 meshes,"]
    with h5py.File(path, "r+") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        step.create_group("MAI/POG")
    with pytest.raises(ValueError, match="polygons and polyhedra"):
        check_med(path)


def test_a_ply_keeps_its_digits_and_its_axes(tmp_path):
    names = ("double x", "double y", "uchar quality", "double z")
    header = "element vertex 3\n" + "".join(f"property {name}\n" for name in names)
    header += "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    rows = [(5e6 + 0.1, 0, 7, 0), (5e6 + 1.3, 0, 7, 0), (5e6 + 0.1, 3, 7, 4)]
    text = "".join(" ".join(map(str, row)) + "\n" for row in rows)
    (tmp_path / "a.ply").write_text(f"ply\nformat ascii 1.0\n{header}{text}3 0 1 2\n")
    assert measure(read_mesh(tmp_path / "a.ply")) == pytest.approx(3)
    binary = f"ply\nformat binary_big_endian 1.0\n{header}".encode()
    binary += np.array(rows, ">f8,>f8,u1,>f8").tobytes()
    assert np.array_equal(double_coordinates(binary), np.array(rows)[:, [0, 1, 3]])


def test_an_array_of_vectors_is_not_taken_for_tags(tmp_path):
    data = {"u_ref": [np.ones((2, 3))], "MaterialIDs": [[4, 5]]}
    meshio.write(tmp_path / "a.vtk", meshio.Mesh(POINTS, {"triangle": TRIANGLES}, cell_data=data))
    assert by_meshio.read(tmp_path / "a.vtk", tmp_path).blocks[0].tags.tolist() == [4, 5]


def test_dolfins_xml_must_hold_all_that_it_announces(tmp_path):
    path = tmp_path / "a.xml"
    meshio.write(path, meshio.Mesh(POINTS[:, :2], {"triangle": TRIANGLES}))
    path.write_text(path.read_text().replace('<vertices size="4"', '<vertices size="5"'))
    with pytest.raises(ValueError, match="that it announces"):
        by_meshio.read(path, tmp_path)


def test_binary_medit_loses_no_cells_unsaid(tmp_path):
    path = tmp_path / "a.meshb"
    meshio.write(path, meshio.Mesh(POINTS, {"line": np.int32([[0, 1]])}))
    without_end = path.read_bytes()[:-12]  # a keyword's code, and the place of the next
    path.write_bytes(without_end)
    assert by_meshio.read(path, tmp_path).notices == ["it has no End, so it may be cut short."]
    path.write_bytes(without_end + np.int32([24, 0, 0, 1, 1, 2, 3, 4, 1, 2, 0]).tobytes())
    with pytest.raises(ValueError, match="TrianglesP2 are not supported"):
        by_meshio.read(path, tmp_path)

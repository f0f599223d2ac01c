"""OBJ, OFF and STL, as modellers and scanners write them."""

import meshio
import pytest

from dnaspde import read_mesh
from dnaspde.files.readers.surfaces import off
from dnaspde.files.readers.surfaces.obj import plain_obj
from tests.meshing import measure
from tests.small_files import POINTS, TRIANGLES


def test_an_obj_may_have_long_lines_colours_and_no_material(tmp_path):
    nodes = "".join(f"v {xy} 0 0.2 0.4 1\r\n" for xy in ("9 9", "0 0", "2 0", "2 1", "1 2", "0 1"))
    (tmp_path / "a.obj").write_text(
        f"# C:\\models\\\r\n{nodes}usemtl \r\nvt 0 0\r\nl 1 2\r\nf 6/1 5/1 \\\r\n4/1 3/1 2/1\r\n"
    )
    with pytest.warns(UserWarning, match="polygons"):
        mesh = read_mesh(tmp_path / "a.obj")
    assert (measure(mesh), mesh.geometry.dim) == (pytest.approx(3), 2)


def test_free_form_surfaces_are_not_passed_over():
    patch = b"v 0 0 0\nv 1 0 0\nv 0 1 0\ncstype bspline\nsurf 0 1 0 1 1 2 3 3\nend\n"
    with pytest.raises(ValueError, match="only free-form surfaces"):
        plain_obj(patch)
    assert "free-form surfaces were left out" in plain_obj(patch + b"f 1 2 3\n")[1][0]


def test_an_off_may_have_colours_and_any_polygons(tmp_path):
    nodes = "".join(f"{xy} 0  9 9 9 1\n" for xy in ("0 0", "2 0", "2 1", "1 2", "0 1", "3 0"))
    text = f"COFF 6  2 0\n{nodes}# faces\n5 0 1 2 3 4 255 0 0\n3 1 5 2\n"
    (tmp_path / "a.off").write_text(text)
    with pytest.warns(UserWarning, match="split into 4 triangles"):
        assert measure(read_mesh(tmp_path / "a.off")) == pytest.approx(3.5)
    (tmp_path / "a.off").write_text(text[:-3])
    with pytest.raises(ValueError, match="cut short"):
        off.read(tmp_path / "a.off")


def test_an_stl_that_holds_more_than_it_says_is_not_read_unsaid(tmp_path):
    path = tmp_path / "a.stl"
    meshio.write(path, meshio.Mesh(POINTS, {"triangle": TRIANGLES}), binary=True)
    path.write_bytes(path.read_bytes()[:80] + b"\1" + path.read_bytes()[81:])
    with pytest.warns(UserWarning, match="It may have 2"):
        read_mesh(path)
    corners = "".join(f"vertex {x} {y} {z}\n" for x, y, z in POINTS)
    path.write_text("solid\n" + f"facet\nouter loop\n{corners}endloop\nendfacet\n" * 3 + "endsolid")
    with pytest.raises(ValueError, match="no triangle"):
        read_mesh(path)


def test_an_obj_face_may_have_its_old_keyword():
    nodes = b"v 0 0 0\nv 1 0 0\nv 0 1 0\n"
    assert plain_obj(nodes + b"fo 1 2 3\n")[0] == nodes + b"f 1 2 3\n"


@pytest.mark.parametrize("index", [0, 4, -4])
def test_an_obj_index_out_of_range_is_named_as_it_is_written(index):
    with pytest.raises(ValueError, match=f"uses node {index}, and its 3 nodes count from 1"):
        plain_obj(b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 %d\n" % index)

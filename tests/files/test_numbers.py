"""Each node and cell has the number that its file gives it, so that a solver finds its value."""

import base64

import h5py
import meshio
import numpy as np
import pytest

from dnaspde import read_mesh
from dnaspde.files.readers.libraries import by_meshio, by_vtk
from tests.meshing import measure
from tests.small_files import POINTS, TRIANGLES

pytestmark = pytest.mark.filterwarnings("ignore:Call to deprecated method GetCellTypesArray")


def nodes_of(raw):
    """The place in the plane of each node, by its number."""
    return dict(zip(raw.node_numbers.tolist(), raw.points[:, :2].tolist()))


def cells_of(raw):
    """The numbers of the corners of each cell in two dimensions, by its number."""
    cells = {}
    for block in (block for block in raw.blocks if block.dimension == 2):
        for number, nodes in zip(block.numbers.tolist(), raw.node_numbers[block.nodes].tolist()):
            cells.setdefault(number, set()).update(nodes)
    return cells


def test_med_has_its_own_numbers_or_counts_type_by_type(tmp_path):
    path = tmp_path / "a.med"
    cells = {"quad": [[0, 1, 2, 3]], "line": [[0, 1]], "triangle": [[1, 4, 2]]}
    meshio.write(path, meshio.Mesh(np.vstack([POINTS, [2, 0, 0]]), cells))
    assert cells_of(by_meshio.read(path, tmp_path)) == {2: {2, 5, 3}, 3: {1, 2, 3, 4}}
    with h5py.File(path, "r+") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        step["NOE/NUM"], step["MAI/QU4/NUM"], step["MAI/TR3/NUM"] = [50, 10, 40, 20, 30], [9], [7]
    raw = by_meshio.read(path, tmp_path)
    assert cells_of(raw) == {7: {10, 30, 40}, 9: {50, 10, 40, 20}}
    assert nodes_of(raw)[30] == [2, 0]


def test_medit_counts_each_dimension_on_its_own(tmp_path):
    meshio.write(
        tmp_path / "a.meshb", meshio.Mesh(POINTS, {"line": [[0, 1]], "triangle": TRIANGLES})
    )
    assert cells_of(by_meshio.read(tmp_path / "a.meshb", tmp_path)) == {1: {1, 2, 3}, 2: {1, 3, 4}}


def test_an_obj_with_textures_and_polygons_counts_from_one(tmp_path):
    nodes = "".join(f"v {xy} 0\n" for xy in ("9 9", "0 0", "2 0", "2 1", "1 2", "0 1", "3 0"))
    faces = "vt 0 0\nl 1 2\nf 7/1 4/1 3/1\nf 6/1 5/1 4/1 3/1 2/1\n"
    (tmp_path / "a.obj").write_text(nodes + faces)
    raw = by_vtk.read(tmp_path / "a.obj", tmp_path)
    assert cells_of(raw) == {1: {7, 4, 3}, 2: {2, 3, 4, 5, 6}}
    assert nodes_of(raw)[7] == [3, 0]


@pytest.mark.parametrize("library", [by_meshio, by_vtk])
def test_the_pieces_of_a_vtu_count_on(tmp_path, monkeypatch, library):
    monkeypatch.setattr(base64, "b64decode", base64.b64decode)  # which meshio's reader replaces

    def array(name, values):
        return f'<DataArray type="Int64" Name="{name}" format="ascii">{values}</DataArray>'

    cells = array("connectivity", "0 0 1 2") + array("offsets", "1 4") + array("types", "1 5")
    pieces = "".join(
        '<Piece NumberOfPoints="3" NumberOfCells="2"><Points><DataArray type="Float64" '
        f'NumberOfComponents="3" format="ascii">{points}</DataArray></Points>'
        f"<Cells>{cells}</Cells></Piece>"
        for points in ("0 0 0 1 0 0 1 1 0", "0 0 0 1 1 0 0 1 0")
    )
    (tmp_path / "a.vtu").write_text(
        '<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian">'
        f"<UnstructuredGrid>{pieces}</UnstructuredGrid></VTKFile>"
    )
    assert cells_of(library.read(tmp_path / "a.vtu", tmp_path)) == {1: {0, 1, 2}, 3: {0, 2, 5}}


@pytest.mark.parametrize(
    ("topology", "nodes", "size", "numbers"),
    [
        ('Type="Mixed"', "1 1 0 4 0 1 2 2 3 0 1 2 4 0 2 3", 1, [1, 3]),
        ('Type="Mixed"', "2 3 0 1 2 2 2 2 3", 3, [0, 0, 1]),
        ('Type="Polyline" NodesPerElement="3"', "0 1 2 2 3 0", 4, [0, 0, 1, 1]),
    ],
)
def test_xdmfs_points_count_and_its_polylines_are_straight(
    tmp_path, topology, nodes, size, numbers
):
    (tmp_path / "a.xdmf").write_text(
        f'<Xdmf><Domain><Grid><Topology {topology}><DataItem NumberType="Int">{nodes}</DataItem>'
        '</Topology><Geometry Type="XY"><DataItem>0 0 1 0 1 1 0 1</DataItem></Geometry>'
        "</Grid></Domain></Xdmf>"
    )
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert (measure(mesh), list(mesh.source.cell_numbers)) == (pytest.approx(size), numbers)


def test_parts_without_instances_keep_their_numbers_apart(tmp_path):
    parts = (
        f"*Part, name={name}\n*Node\n1, {x}, 0\n2, {x}, 1\n3, {x + 1}, 0\n"
        "*Element, type=CPS3\n1, 1, 2, 3\n*End Part\n"
        for name, x in (("A", 0), ("B", 5))
    )
    (tmp_path / "a.inp").write_text("".join(parts))
    source = read_mesh(tmp_path / "a.inp").source
    assert list(source.node_numbers) == ["A.1", "A.2", "A.3", "B.1", "B.2", "B.3"]
    assert list(source.cell_numbers) == ["A.1", "B.1"]


def test_cgns_counts_from_one_with_its_edges_and_by_zone(tmp_path):
    import gmsh

    path = tmp_path / "a.cgns"
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        if "Cgns" not in gmsh.option.getString("General.BuildOptions"):
            pytest.skip("this gmsh cannot write CGNS")
        for dimension, tag in ((1, 1), (2, 1), (2, 2)):
            gmsh.model.addDiscreteEntity(dimension, tag)
        gmsh.model.mesh.addNodes(2, 1, [1, 2, 3, 4], POINTS.ravel())
        gmsh.model.mesh.addElementsByType(1, 1, [1], [1, 2])
        for tag, nodes in enumerate(TRIANGLES + 1, 1):
            gmsh.model.mesh.addElementsByType(tag, 2, [1 + tag], nodes)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    with h5py.File(path) as file:  # gmsh writes the nodes in an order of its own
        axes = [file[f"a.cgns/_Part0/GridCoordinates/Coordinate{axis}/ data"] for axis in "XYZ"]
        listed = np.column_stack(axes).tolist()
    numbers = np.array([1 + listed.index(point) for point in POINTS.tolist()])
    first, second = map(set, numbers[TRIANGLES].tolist())
    assert cells_of(by_vtk.read(path, tmp_path)) == {2: first, 3: second}
    with h5py.File(path, "r+") as file:
        zone = file["a.cgns/_Part0"]
        zone["3_S_1/ElementRange/ data"][:], zone["3_S_2/ElementRange/ data"][:] = 3, 2
    assert cells_of(by_vtk.read(path, tmp_path)) == {3: first, 2: second}
    with h5py.File(path, "r+") as file:
        file.copy("a.cgns/_Part0", "a.cgns/East")
        file["a.cgns/East"].attrs.modify("name", b"East")
        file["a.cgns/East/GridCoordinates/CoordinateX/ data"][:] += 1
    raw = by_vtk.read(path, tmp_path)
    assert set(cells_of(raw)) == {"_Part0.2", "_Part0.3", "East.2", "East.3"}
    assert nodes_of(raw)[f"East.{numbers[2]}"] == [2, 1]

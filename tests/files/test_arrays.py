"""`read_array` on files that the formats' own libraries wrote, with known functions of position."""

import os
from contextlib import contextmanager

import dolfinx
import gmsh
import meshio
import netCDF4
import numpy as np
import pytest
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkMultiBlockDataSet
from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkCellCenters
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkIOLegacy import vtkDataSetWriter

from dnaspde import Exponential, MeshField, read_array, read_mesh, save
from dnaspde.core.parallel.collectives import collective_errors
from tests.meshing import WORLD, unit_box
from tests.programs import dnaspde
from tests.small_files import POINTS, TRIANGLES, write_exodus

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
parallel, slow = pytest.mark.parallel, pytest.mark.slow

# Two regions, one of quadrilaterals and one of triangles; in 3D, of hexahedra and of prisms.
SQUARES = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence; Recombine Surface{1};
Mesh.MeshSizeMax = 0.4;
"""
FLAT = f"""{SQUARES} Physical Surface("sand") = {{1}}; Physical Surface("clay") = {{2}};
Physical Curve("rim") = {{1, 2}};
"""
SOLID = f"""{SQUARES} Extrude {{0, 0, 1}} {{ Surface{{:}}; Layers{{2}}; Recombine; }}
Physical Volume("sand") = {{1}}; Physical Volume("clay") = {{2}};
"""


def height(points):
    return np.asarray(points) @ [1.0, 10, 100][: np.shape(points)[-1]]


def bowl(points):
    return height(points) ** 2


def on_first_rank(write, *arguments, **options):
    with collective_errors(WORLD):
        if WORLD.rank == 0:
            write(*arguments, **options)


def assert_is(function, exact=height, degree=1):
    """Ghosts are compared too. Degree 0 is for cells that were not split."""
    space = function.function_space
    assert space.ufl_element().degree == degree
    expected = exact(space.tabulate_dof_coordinates())
    np.testing.assert_allclose(function.x.array, expected, rtol=1e-11, atol=1e-9)


def assert_has_both(path):
    mesh = read_mesh(path)
    assert_is(read_array(mesh, "top soil"))
    assert_is(read_array(mesh, "zone"), degree=0)
    return mesh


def refusal(mesh, name):
    with pytest.raises(ValueError, match=r"\w") as error:
        read_array(mesh, name)
    return str(error.value)


@contextmanager
def meshed(path, script, order=1, version=4.1, binary=0, is_incomplete=0):
    """Yield a model whose numbers are shuffled and have gaps. Then write it, with all views."""
    gmsh.initialize(interruptible=False)
    try:
        options = {"General.Terminal": 0, "Mesh.MshFileVersion": version, "Mesh.Binary": binary}
        options |= {"Mesh.ElementOrder": order, "Mesh.SecondOrderIncomplete": is_incomplete}
        for option, value in options.items():
            gmsh.option.setNumber(option, value)
        path.with_suffix(".geo").write_text(script)
        gmsh.open(str(path.with_suffix(".geo")))
        model = gmsh.model.mesh
        model.generate(3)
        shuffled = np.random.default_rng(0).permutation
        model.renumberNodes(tags := model.getNodes()[0], 3 * shuffled(tags) + 7)
        model.renumberElements(tags := np.concatenate(model.getElements()[1]), 2 * shuffled(tags))
        yield model
        gmsh.write(str(path))
        gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
        for view in gmsh.view.getTags():
            gmsh.view.write(view, str(path), append=True)
    finally:
        gmsh.finalize()


def add_view(name, kind, tags, *steps):
    view = gmsh.view.add(name)
    for step, values in enumerate(steps):
        rows = np.reshape(values, (len(tags), -1))
        gmsh.view.addModelData(view, step, "", kind, tags, rows, time=step)


def write_msh(path, script=FLAT, exact=height, **options):
    """The array "zone" is 1 in the sand and 2 in the clay."""
    with meshed(path, script, **options) as model:
        tags, points, _ = model.getNodes()
        values = exact(points.reshape(-1, 3))
        add_view("top soil", "NodeData", tags, values, -values)
        add_view("flow", "NodeData", tags, points)
        dimension = gmsh.model.getDimension()
        sand, clay = (np.concatenate(model.getElements(dimension, k)[1]) for k in (1, 2))
        add_view("zone", "ElementData", np.r_[sand, clay], [1] * len(sand) + [2] * len(clay))
        add_view("porosity", "ElementData", clay, np.full(len(clay), 0.25))
        add_view("both", "NodeData", tags, values)
        add_view("both", "ElementData", clay, np.ones(len(clay)))


def zone(points):
    return 1 + (points[:, 0] > 1)


@parallel
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_data_follow_their_tags(folder, version, binary):
    on_first_rank(write_msh, folder / "a.msh", version=version, binary=binary)
    for region in (None, "clay"):
        mesh = read_mesh(folder / "a.msh", region=region)
        assert_is(read_array(mesh, "top soil"))
        assert_is(read_array(mesh, "zone"), zone, degree=0)
    porosity = read_array(mesh, "porosity")
    assert porosity.name == "porosity"
    assert_is(porosity, lambda x: 0.25, degree=0)


@parallel
@pytest.mark.parametrize("region", [None, "sand"])
@pytest.mark.parametrize(
    ("script", "order", "is_incomplete", "exact"),
    [
        pytest.param(FLAT, 3, 0, bowl, id="cubic"),
        pytest.param(FLAT, 2, 1, height, id="8 nodes"),
        pytest.param(SOLID, 2, 1, height, id="20 nodes"),
        pytest.param(SOLID, 2, 0, bowl, id="27 nodes", marks=slow),
    ],
)
def test_nodes_of_a_higher_order(folder, script, order, is_incomplete, exact, region):
    path = folder / "a.msh"
    on_first_rank(write_msh, path, script, exact, order=order, is_incomplete=is_incomplete)
    assert_is(read_array(read_mesh(path, region=region), "top soil"), exact, order)


@parallel
def test_added_centres_reproduce_a_quadratic_in_a_mesh_read_in_slices(folder):
    points = np.mgrid[:7, :7].reshape(2, -1).T.astype(float)  # with unused ones at the centres
    corners = np.array([0, 2, 4, 14, 16, 18, 28, 30, 32])[::-1, np.newaxis]
    cells = [("quad8", corners + np.array([0, 14, 16, 2, 7, 15, 9, 1]))]
    values = np.where((points % 2).all(axis=1), np.nan, bowl(points))
    on_first_rank(meshio.write, folder / "a.xdmf", meshio.Mesh(points, cells, {"z": values}))
    assert_is(read_array(read_mesh(folder / "a.xdmf"), "z"), bowl, degree=2)


@parallel
def test_refusals_reach_every_rank(folder):
    on_first_rank(write_msh, folder / "a.msh")
    mesh = read_mesh(folder / "a.msh")
    known = "'top soil', 'flow', 'both', 'zone', 'porosity'"
    assert f"no array 'topsoil'. It has: {known}. Did you mean 'top soil'?" in refusal(
        mesh, "topsoil"
    )
    assert "'flow' has 3 components" in refusal(mesh, "flow")
    assert "both nodes and cells" in refusal(mesh, "both")
    sand = WORLD.bcast(set(read_mesh(folder / "a.msh", region="sand").source.cell_numbers))
    assert f"no finite value at cell {min(sand)}, and at {len(sand) - 1} more." in refusal(
        mesh, "porosity"
    )
    assert "name must be" in refusal(mesh, 3)
    assert "mesh must be" in refusal(folder / "a.msh", "zone")
    assert "came from no file" in refusal(unit_box("triangle", 3), "zone")
    on_first_rank(os.utime, folder / "a.msh", (0, 0))
    assert "has changed since" in refusal(mesh, "zone")
    on_first_rank(meshio.write, folder / "a.stl", meshio.Mesh(POINTS, {"triangle": TRIANGLES}))
    assert "not read from .stl files" in refusal(read_mesh(folder / "a.stl"), "zone")


LISTED_TWICE = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n3\n5 0 0 0\n9 1 0 0\n2 0 1 0\n$EndNodes
$Elements\n2\n7 2 2 1 1 5 9 2\n4 2 2 2 1 5 9 2\n$EndElements
"""


def with_sections(folder, *sections, region=None):
    """Each is a kind, and the lines of an array "a" at the step 0."""
    texts = [
        f'${kind}\n1\n"a"\n0\n3\n0\n1\n{len(lines)}\n' + "\n".join([*lines, f"$End{kind}\n"])
        for kind, *lines in sections
    ]
    (folder / "a.msh").write_text(LISTED_TWICE + "".join(texts))
    return read_mesh(folder / "a.msh", region=region)


@pytest.mark.parametrize("region", [1, 2])
def test_a_cell_that_is_listed_twice_has_its_value_under_either_number(tmp_path, region):
    mesh = with_sections(tmp_path, ("ElementData", "4 1.5"), region=region)
    assert read_array(mesh, "a").x.array.tolist() == [1.5]


def test_sections_of_one_step_are_joined_if_they_agree(tmp_path):
    first = ("NodeData", "9 1", "5 0")
    assert_is(read_array(with_sections(tmp_path, first, ("NodeData", "2 10", "9 1")), "a"))
    for second, message in [
        (("NodeData", "2 10", "9 3"), "more than one value at node 9."),
        (("NodeData", "2 inf"), "no finite value at node 2."),
        (("NodeData", "2"), "$NodeData ends before"),
        (("ElementNodeData", "7 3 0 1 10"), "is $ElementNodeData"),
    ]:
        assert message in refusal(with_sections(tmp_path, first, second), "a")


def cracked():
    """Two squares that share no nodes, an unused node, and lines before and amid the triangles."""
    points = np.vstack([[9, 9, 0], POINTS, POINTS + np.array([1, 0, 0])])
    cells = [("line", [[1, 2]]), ("triangle", TRIANGLES + 1)]
    cells += [("line", [[5, 6]]), ("triangle", TRIANGLES + 5)]
    on_nodes = {"top": np.r_[np.nan, height(points[1:])], "side": np.r_[0, [1] * 4, [2] * 4]}
    zones = [height(points[np.array(nodes)].mean(axis=1)) for _, nodes in cells]
    return meshio.Mesh(points, cells, on_nodes, {"zone": zones})


@parallel
@pytest.mark.parametrize(
    ("ending", "options"),
    [
        (".xdmf", {}),
        (".xdmf", {"data_format": "XML"}),
        pytest.param(".vtu", {}, marks=slow),
        pytest.param(".vtk", {}, marks=slow),
    ],
)
def test_the_sides_of_a_crack_keep_their_values(folder, ending, options):
    on_first_rank(meshio.write, folder / f"a{ending}", cracked(), **options)
    mesh = read_mesh(folder / f"a{ending}")
    assert_is(read_array(mesh, "top"))
    assert_is(read_array(mesh, "zone"), degree=0)
    side = read_array(mesh, "side")
    dofs = side.function_space.dofmap.list
    centres = side.function_space.tabulate_dof_coordinates()[dofs].mean(axis=1)
    assert not (side.x.array[dofs].T - zone(centres)).any()


@parallel
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_dolfinx_series_give_the_first_step_on_the_first_mesh(folder, cell):
    mesh, other = unit_box(cell, 3), unit_box(cell, 3)
    other.name = "other"
    with dolfinx.io.XDMFFile(WORLD, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_mesh(other)
        for own, name, degree in [(other, "alien", 1), (mesh, "top soil", 1), (mesh, "zone", 0)]:
            space = dolfinx.fem.functionspace(own, ("P" if degree else "DG", degree))
            function = dolfinx.fem.Function(space, name=name)
            where = ["/Xdmf/Domain/Grid[@Name='other']"] if own is other else []
            for time in (0, 1):
                function.x.array[:] = height(space.tabulate_dof_coordinates()) + time
                file.write_function(function, time, *where)
    assert "It has: 'top soil', 'zone'." in refusal(assert_has_both(folder / "a.xdmf"), "alien")


def test_meshio_series_give_the_first_step(tmp_path):
    with meshio.xdmf.TimeSeriesWriter(tmp_path / "a.xdmf", data_format="XML") as writer:
        writer.write_points_cells(POINTS, [("triangle", TRIANGLES)])
        for time in (0, 1):
            zones = [height(POINTS[TRIANGLES].mean(axis=1)) + time]
            writer.write_data(time, {"top soil": height(POINTS) + time}, {"zone": zones})
    assert_has_both(tmp_path / "a.xdmf")


def test_xdmf_pieces_count_on(tmp_path):
    def item(values):
        text = " ".join(map(str, np.ravel(values)))
        return f'<DataItem Dimensions="{np.size(values)}">{text}</DataItem>'

    def grid(topology, points, centres):
        return f"""<Grid>{topology}<Geometry>{item(points)}</Geometry>
        <Attribute Name="top soil">{item(height(points))}</Attribute>
        <Attribute Name="zone" Center="Cell">{item(height(centres))}</Attribute></Grid>"""

    points = np.mgrid[1:4, :3, :1].reshape(3, -1).T
    centres = np.mgrid[1.5:3, 0.5:2].reshape(2, -1).T
    grids = grid('<Topology Type="2DSMesh" Dimensions="3 3"/>', points, centres)
    square = f'<Topology Type="Quadrilateral">{item([0, 1, 2, 3])}</Topology>'
    grids += grid(square, POINTS, [0.5, 0.5])
    same_square = '<Topology Reference="/Xdmf/Domain/Grid/Grid[2]/Topology"/>'
    grids += grid(same_square, POINTS + np.array([0, 1, 0]), [0.5, 1.5])
    (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain><Grid>{grids}</Grid></Domain></Xdmf>")
    assert_has_both(tmp_path / "a.xdmf")


def test_xdmf_attributes_that_are_made_of_other_arrays(tmp_path):
    meshio.Mesh(POINTS, {"triangle": TRIANGLES}).write(tmp_path / "a.xdmf", data_format="XML")
    first, second = height(POINTS[TRIANGLES].mean(axis=1))
    table = f'<DataItem Dimensions="2 2">0 {first} 0 {second}</DataItem>'
    attributes = f"""<Attribute Name="bed" Center="Cell"><DataItem ItemType="HyperSlab">
    <DataItem Dimensions="3 3">0 1 0 1 1 1 2 1 1</DataItem>{table}</DataItem></Attribute>
    <Attribute Name="twice"><DataItem Function="2 * $0">{table}</DataItem></Attribute></Grid>"""
    text = (tmp_path / "a.xdmf").read_text()
    (tmp_path / "a.xdmf").write_text(text.replace("</Grid>", attributes))
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert_is(read_array(mesh, "bed"), degree=0)
    assert "is a formula" in refusal(mesh, "twice")


TO_QUADRILATERALS = [vtkGeometryFilter, vtkAppendFilter]  # in place of pixels, which meshio refuses


def vtk_image(origin=0):
    image = vtkImageData()
    image.SetDimensions(4, 3, 1)
    image.SetOrigin(origin, 0, 0)
    centres = vtkCellCenters()
    centres.SetInputData(image)
    centres.Update()
    for data, name, points in [
        (image.GetPointData(), "top soil", [image.GetPoint(k) for k in range(12)]),
        (image.GetCellData(), "zone", vtk_to_numpy(centres.GetOutput().GetPoints().GetData())),
    ]:
        array = numpy_to_vtk(height(points), deep=True)
        array.SetName(name)
        data.AddArray(array)
    return image


def write_by_vtk(path, writer, filters):
    data = vtk_image()
    if path.suffix == ".vtm":
        data = vtkMultiBlockDataSet()
        for block in (0, 1):
            data.SetBlock(block, vtk_image(3 * block))
    for kind in filters:
        converter = kind()
        converter.SetInputData(data)
        converter.Update()
        data = converter.GetOutput()
    writer = writer()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    assert writer.Write()


@slow
@pytest.mark.parametrize(
    ("ending", "writer", "filters"),
    [
        (".vtu", vtkIOXML.vtkXMLUnstructuredGridWriter, TO_QUADRILATERALS),
        (".vtu", vtkIOXML.vtkXMLUnstructuredGridWriter, [vtkAppendFilter]),
        (".vtk", vtkDataSetWriter, TO_QUADRILATERALS),
        (".vtk", vtkDataSetWriter, [vtkGeometryFilter]),
        (".vtk", vtkDataSetWriter, []),
        (".vtp", vtkIOXML.vtkXMLPolyDataWriter, [vtkGeometryFilter]),
        (".vti", vtkIOXML.vtkXMLImageDataWriter, []),
        (".vtm", vtkIOXML.vtkXMLMultiBlockDataWriter, []),
    ],
)
def test_files_that_vtk_wrote(tmp_path, ending, writer, filters):
    write_by_vtk(tmp_path / f"a{ending}", writer, filters)
    assert_has_both(tmp_path / f"a{ending}")


@slow
def test_the_pieces_of_a_vtu_file_count_on(tmp_path):
    texts = []
    for points in (POINTS, POINTS + np.array([1, 0, 0])):
        zones = {"zone": [height(points[TRIANGLES].mean(axis=1))]}
        piece = meshio.Mesh(points, {"triangle": TRIANGLES}, {"top soil": height(points)}, zones)
        piece.write(tmp_path / "a.vtu")
        texts.append((tmp_path / "a.vtu").read_text())
    joined = texts[0].partition("</UnstructuredGrid>")[0] + texts[1].split("<UnstructuredGrid>")[1]
    (tmp_path / "a.vtu").write_text(joined)
    assert_has_both(tmp_path / "a.vtu")


@slow
@parallel
def test_the_pvtu_file_that_dolfinx_wrote(folder):
    mesh = unit_box("triangle", 4)
    functions = []
    for name, element in {"top soil": ("P", 1), "zone": ("DG", 0)}.items():
        functions.append(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name))
        functions[-1].interpolate(lambda x: height(x.T))
    with dolfinx.io.VTKFile(WORLD, folder / "a.pvd", "w") as file:
        file.write_function(functions)
    WORLD.barrier()
    assert_has_both(folder / "a000000.pvtu")


def write_exodus_results(path):
    """Only the second block, the clay, has the element variable."""
    write_exodus(path, with_results=True)
    with netCDF4.Dataset(path, "a") as file:
        points = np.column_stack([file["coordx"][:], file["coordy"][:]])
        file["vals_nod_var1"][0] = height(points)
        file.createDimension("num_elem_var", 1)
        names = file.createVariable("name_elem_var", "S1", ("num_elem_var", "len_name"))
        names[0, :4] = list("zone")
        values = file.createVariable("vals_elem_var1eb2", "f8", ("time_step", "num_el_in_blk2"))
        values[:] = [[height(points[TRIANGLES[1]].mean(axis=0))], [0]]


@slow
def test_exodus_variables(tmp_path):
    write_exodus_results(tmp_path / "a.exo")
    mesh = read_mesh(tmp_path / "a.exo")
    assert_is(read_array(mesh, "head"))
    assert "no finite value at cell 8." in refusal(mesh, "zone")
    assert_is(read_array(read_mesh(tmp_path / "a.exo", region="clay"), "zone"), degree=0)


def write_ugrid(path):
    """A pentagon and a triangle, counted from 1. The first node is unused."""
    points = np.array([[9, 9], [0, 0], [2, 0], [2, 1], [1, 2], [0, 1], [3, 0]])
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"node": 7, "face": 2, "corner": 5, "t": 2, "layer": 3}.items():
            file.createDimension(name, size)

        def put(name, kind, dimensions, values, **attributes):
            file.createVariable(name, kind, dimensions, fill_value=-999).setncatts(attributes)
            file[name][:] = values

        topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "face_dimension": "face"}
        put("mesh", "i4", (), 0, node_coordinates="x y", face_node_connectivity="f", **topology)
        put("x", "f8", ["node"], points[:, 0])
        put("y", "f8", ["node"], points[:, 1])
        faces = np.array([[2, 3, 4, 5, 6], [3, 7, 4, -999, -999]])
        put("f", "i4", ["corner", "face"], faces.T, start_index=1)
        put("t", "f8", ["t"], [0, 1], units="days since 2000-01-01")
        packed = np.ma.masked_greater(height(points), 50)
        put("bed", "i2", ["node"], packed, scale_factor=0.5, add_offset=100.0)
        put("level", "f4", ["t", "face"], [[5, 7], [0, 0]])
        put("wet", "f4", ["face"], [1, -999])
        put("salt", "f4", ["t", "layer", "face"], 1)


def test_ugrid_variables_are_unpacked(tmp_path):
    write_ugrid(tmp_path / "a.nc")
    assert_is(read_array(read_mesh(tmp_path / "a.nc"), "bed"))


@slow
def test_ugrid_variables_on_faces(tmp_path):
    write_ugrid(tmp_path / "a.nc")
    mesh = read_mesh(tmp_path / "a.nc")
    assert_is(read_array(mesh, "level"), lambda x: np.where(x[:, 0] > 2, 7, 5), degree=0)
    assert "no finite value at cell 2." in refusal(mesh, "wet")
    assert "has 3 components" in refusal(mesh, "salt")


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    ("ending", "write"),
    [
        (".xdmf", lambda path: cracked().write(path)),
        (".msh", lambda path: write_msh(path, FLAT.replace("Recombine", "//"), binary=1)),
        pytest.param(".vtu", lambda path: cracked().write(path), marks=slow),
        pytest.param(".exo", write_exodus_results, marks=slow),
        pytest.param(".exo", lambda path: write_exodus(path, has_older_layout=True), marks=slow),
    ],
)
def test_saved_samples_are_read_back(tmp_path, ending, write, degree):
    write(tmp_path / f"a{ending}")
    mesh = read_mesh(tmp_path / f"a{ending}")
    space = dolfinx.fem.functionspace(mesh, ("P" if degree else "DG", degree))
    model = Exponential(length=1, sigma=1e-13)
    field = MeshField(space, model, method="vecchia", mean=lambda x: height(x.T))
    save(tmp_path / f"b{ending}", field, seed=1, name="k", into_mesh=ending == ".vtu")
    assert_is(read_array(read_mesh(tmp_path / f"b{ending}"), "k"), degree=degree)


@slow
def test_a_converted_file_sends_to_the_original(tmp_path):
    cracked().write(tmp_path / "a.xdmf")
    dnaspde("convert a.xdmf b.xdmf", cwd=tmp_path)
    assert "Read the original" in refusal(read_mesh(tmp_path / "b.xdmf"), "top")

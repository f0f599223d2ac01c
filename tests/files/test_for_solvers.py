"""`save` and `plot`, and outputs that go back into a solver, as its own library reads them."""

import csv
import os
import re
import warnings
from pathlib import Path

import dolfinx
import gmsh
import meshio
import netCDF4
import numpy as np
import pytest
from matplotlib.image import imread
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOExodus import vtkExodusIIReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

from dnaspde import (
    AccuracyWarning,
    Exponential,
    Grid,
    GridField,
    MeshField,
    PointField,
    load,
    lognormal,
    plot,
    read_mesh,
    save,
    transform,
)
from tests.meshing import WORLD, l_shape, points_of, spatial_order, whole
from tests.programs import dnaspde
from tests.small_files import FAR_OFF, POINTS, TRIANGLES, write_exodus

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MIXED = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence; Recombine Surface{1};
Extrude {0, 0, 1} { Surface{:}; Layers{2}; Recombine; }
Physical Volume("sand") = {1}; Physical Volume("clay") = {2};
Mesh.MeshSizeMax = 0.5; Mesh.FirstNodeTag = 100; Mesh.FirstElementTag = 500;
"""


def marker(x):
    return x[0] + 10 * x[1] + 100 * x[2]


def marked_field(mesh, element=("P", 1)):
    """Its samples tell where they lie."""
    space = dolfinx.fem.functionspace(mesh, element)
    return MeshField(space, Exponential(length=1, sigma=1e-9), method="vecchia", mean=marker)


@pytest.fixture
def with_gmsh():
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield
    gmsh.finalize()


def write_mixed(path, version=4.1, binary=0):
    path.with_suffix(".geo").write_text(MIXED)
    gmsh.open(str(path.with_suffix(".geo")))
    gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(path))
    gmsh.clear()


def cell_corners(tag):
    return np.array(
        [gmsh.model.mesh.getNode(node)[0] for node in gmsh.model.mesh.getElement(tag)[1]]
    )


@pytest.mark.parametrize(
    "source", ["a.msh 4.1 0", "a.msh 4.1 1", "a.msh 2.2 0", "a.msh 2.2 1", "a.geo 4.1 0"]
)
@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)], ids=str)
def test_gmsh_finds_the_values_in_a_copy_of_its_mesh(with_gmsh, tmp_path, source, element):
    name, version, binary = source.split()
    write_mixed(tmp_path / "a.msh", float(version), int(binary))
    save(tmp_path / "b.msh", marked_field(read_mesh(tmp_path / name), element), 2, name="k é")
    gmsh.open(str(tmp_path / "b.msh"))
    assert gmsh.model.getPhysicalName(3, 2) == "clay"
    assert gmsh.option.getString("View[1].Name") == "k é_1"
    kind, tags, values, _, _ = gmsh.view.getHomogeneousModelData(gmsh.view.getTags()[1], 0)
    if element[1]:
        assert (kind, len(tags)) == ("NodeData", len(gmsh.model.mesh.getNodes()[0]))
        assert np.allclose(values, [marker(gmsh.model.mesh.getNode(tag)[0]) for tag in tags])
    else:
        assert (kind, len(tags)) == (
            "ElementData",
            sum(map(len, gmsh.model.mesh.getElements(3)[1])),
        )
        for tag, value in zip(tags, values):
            at_corners = marker(cell_corners(tag).T)
            assert abs(value - at_corners.mean()) <= 0.26 * np.ptp(at_corners)


@pytest.mark.slow
def test_a_table_has_one_row_for_each_of_the_files_cells_in_a_region(with_gmsh, tmp_path):
    write_mixed(tmp_path / "a.msh")
    line = "sample a.msh --nu 0.5 --length 1 --space DG0 --region clay -n 3 --seed 1 --name =k"
    dnaspde(f"{line} -o a.csv", cwd=tmp_path)
    dnaspde(f"{line} -o b.csv", ranks=3, cwd=tmp_path)
    with (tmp_path / "a.csv").open() as file:
        assert next(csv.reader(file)) == ["cell", "x", "y", "z", "'=k_0", "'=k_1", "'=k_2"]
    table, shared = (
        np.loadtxt(tmp_path / f"{each}.csv", delimiter=",", skiprows=1) for each in "ab"
    )
    assert np.allclose(table, shared, rtol=0, atol=1e-9)
    gmsh.open(str(tmp_path / "a.msh"))
    assert table[:, 0].tolist() == gmsh.model.mesh.getElements(3, 2)[1][0].tolist()
    for tag, *point in table[:, :4]:
        assert gmsh.model.mesh.getElementByCoordinates(*point, dim=3, strict=True)[0] == tag


@pytest.mark.parallel
def test_a_split_cells_row_lies_at_the_centre_of_the_files_cell(folder):
    plan = np.array([[0, 0], [2, 0], [3, 2], [0, 1], [4, 0]], float)
    points = np.vstack([np.insert(plan, 2, height, axis=1) for height in (0, 1)])
    flat = {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]}
    solid = {"hexahedron": [[0, 1, 2, 3, 5, 6, 7, 8]], "wedge": [[1, 4, 2, 6, 9, 7]]}
    for name, cells in (("flat", flat), ("solid", solid)):
        if WORLD.rank == 0:
            meshio.write(folder / f"{name}.vtu", meshio.Mesh(points, cells))
        save(folder / f"{name}.csv", marked_field(read_mesh(folder / f"{name}.vtu"), ("DG", 0)))
        table = np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)
        assert np.allclose(table[:, :3], [[0, 1.25, 0.75], [1, 3, 2 / 3]])
    assert np.allclose(table[:, 3], 0.5)


def test_a_table_warns_if_its_rows_are_not_the_files_nodes(tmp_path):
    write_exodus(tmp_path / "a.e")
    with pytest.warns(UserWarning, match="count the rows"):
        save(tmp_path / "a.csv", marked_field(read_mesh(tmp_path / "a.e"), ("DG", 1)))


def read_vtu(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parallel
@pytest.mark.parametrize("writer", ["meshio", "appended", "raw"])
def test_a_copy_of_a_vtu_keeps_its_arrays(folder, writer):
    if WORLD.rank == 0:
        points = np.vstack([[5, 5, 0], POINTS])
        cells = [("line", [[1, 2]]), ("triangle", TRIANGLES + 1)]
        mesh = meshio.Mesh(points, cells, cell_data={"MaterialIDs": [[0], [3, 4]]})
        meshio.write(folder / "a.vtu", mesh)
        if writer != "meshio":
            again = vtkXMLUnstructuredGridWriter()
            again.SetInputData(read_vtu(folder / "a.vtu"))
            again.SetFileName(str(folder / "a.vtu"))
            again.SetEncodeAppendedData(writer == "appended")
            again.Write()
    save(folder / "b.vtu", marked_field(read_mesh(folder / "a.vtu")), into_mesh=True, name="k<é")
    cells = marked_field(read_mesh(folder / "b.vtu", region=4), ("DG", 0))
    save(folder / "c.vtu", cells, 2, into_mesh=True)
    data = read_vtu(folder / "c.vtu")
    on_nodes = vtk_to_numpy(data.GetPointData().GetArray("k<é"))
    assert np.allclose(on_nodes, [np.nan, 0, 1, 11, 10], atol=1e-7, equal_nan=True)
    on_cells = vtk_to_numpy(data.GetCellData().GetArray("field_1"))
    assert np.allclose(on_cells, [np.nan, np.nan, 7], equal_nan=True)
    assert vtk_to_numpy(data.GetCellData().GetArray("MaterialIDs")).tolist() == [0, 3, 4]
    with pytest.raises(ValueError, match="has an array 'MaterialIDs'"):
        save(folder / "d.vtu", cells, into_mesh=True, name="MaterialIDs")


@pytest.mark.parametrize("with_results", [False, True])
def test_vtk_finds_the_values_in_a_copy_of_an_exodus_file(tmp_path, with_results):
    write_exodus(tmp_path / "a.e", with_results)
    save(tmp_path / "b.e", marked_field(read_mesh(tmp_path / "a.e")), 2, name="k")
    save(tmp_path / "c.exo", marked_field(read_mesh(tmp_path / "b.e"), ("DG", 0)), name="phi")
    reader = vtkExodusIIReader()
    reader.SetFileName(str(tmp_path / "c.exo"))
    reader.UpdateInformation()
    for kind in (reader.NODAL, reader.ELEM_BLOCK):
        reader.SetAllArrayStatus(kind, 1)
    reader.SetTimeStep(with_results)
    reader.Update()
    clay = reader.GetOutput().GetBlock(0).GetBlock(1)
    assert np.allclose(
        vtk_to_numpy(clay.GetPointData().GetArray("k_1")) - FAR_OFF, [0, 11, 10], atol=1e-6
    )
    assert vtk_to_numpy(clay.GetCellData().GetArray("phi")) - FAR_OFF == pytest.approx([7])
    assert (clay.GetPointData().GetArray("head") is not None) == with_results
    assert reader.GetSideSetArrayName(0) == "bottom"


def test_vtk_finds_the_values_in_a_copy_of_an_exodus_file_of_the_older_layout(tmp_path):
    write_exodus(tmp_path / "a.e", has_older_layout=True)
    save(tmp_path / "b.e", marked_field(read_mesh(tmp_path / "a.e")), 2, name="k")
    reader = vtkExodusIIReader()
    reader.SetFileName(str(tmp_path / "b.e"))
    reader.UpdateInformation()
    reader.SetAllArrayStatus(reader.NODAL, 1)
    reader.Update()
    found = reader.GetOutput().GetBlock(0).GetBlock(1).GetPointData().GetArray("k_1")
    assert np.allclose(vtk_to_numpy(found) - FAR_OFF, [0, 11, 10], atol=1e-6)


@pytest.mark.parametrize(
    "model", ["NETCDF3_64BIT_OFFSET", pytest.param("NETCDF4_CLASSIC", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)], ids=str)
def test_an_exodus_copy_of_many_samples_is_written_once(tmp_path, model, element):
    def bytes_written():
        return int(re.search(r"wchar: (\d+)", Path("/proc/self/io").read_text())[1])

    write_exodus(tmp_path / "a.e", with_results=True, model=model)
    space = dolfinx.fem.functionspace(read_mesh(tmp_path / "a.e"), element)
    field = MeshField(space, Exponential(length=1), method="vecchia")
    save(tmp_path / "b.npz", field, 100, seed=1)
    before = bytes_written()
    save(tmp_path / "b.e", field, 100, seed=1)
    assert bytes_written() - before < 12 * (tmp_path / "b.e").stat().st_size

    with netCDF4.Dataset(tmp_path / "b.e") as file:
        assert file.data_model == model
        for k, sample in enumerate(load(tmp_path / "b.npz").samples, 1):
            on_cells = [f"vals_elem_var{k}eb{block}" for block in (1, 2)]
            names = [f"vals_nod_var{k + 1}"] if element[1] else on_cells
            assert np.array_equal(np.hstack([file[name][:] for name in names]), [sample, sample])


def write_msh(path, elements, first_node=1):
    """The unit square's corners, and triangles that are each a number, a group and corners."""
    nodes = "".join(f"{first_node + k} {x} {y} 0\n" for k, (x, y, _) in enumerate(POINTS))
    rows = [
        [number, 2, 2, group, 1, *(first_node + corners)] for number, group, corners in elements
    ]
    lines = "".join(" ".join(map(str, row)) + "\n" for row in rows)
    path.write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n{nodes}$EndNodes\n"
        f"$Elements\n{len(rows)}\n{lines}$EndElements\n"
    )


def data_in_msh(path):
    rows = [line.split() for line in path.read_text().split("Data\n")[1].splitlines()]
    return {int(row[0]): float(row[1]) for row in rows if len(row) == 2}


@pytest.mark.parallel
def test_every_listing_of_a_cell_gets_its_value(folder):
    lower, upper = TRIANGLES
    if WORLD.rank == 0:
        write_msh(folder / "a.msh", [(5, 1, lower), (6, 1, upper), (9, 2, upper[::-1])])
        meshio.write(folder / "a.vtu", meshio.Mesh(POINTS, {"triangle": [upper, lower, upper]}))
    for region, expected in ((None, {5: 4, 6: 7, 9: 7}), (2, {6: 7, 9: 7})):
        field = marked_field(read_mesh(folder / "a.msh", region=region), ("DG", 0))
        save(folder / f"{region}.msh", field)
        assert data_in_msh(folder / f"{region}.msh") == pytest.approx(expected)

    field = marked_field(read_mesh(folder / "a.vtu"), ("DG", 0))
    with warnings.catch_warnings(action="error", category=UserWarning):
        save(folder / "b.vtu", field, into_mesh=True)
    assert meshio.read(folder / "b.vtu").cell_data["field"][0] == pytest.approx([7, 4, 7])


@pytest.mark.slow
def test_a_msh_copy_keeps_long_numbers_and_refuses_what_it_could_not_tell_apart(tmp_path):
    write_msh(tmp_path / "a.msh", [(1, 1, TRIANGLES[0]), (2, 1, TRIANGLES[1])], first_node=2**32)
    save(tmp_path / "b.msh", marked_field(read_mesh(tmp_path / "a.msh")), 2, name="é")
    expected = {2**32 + k: marker(point) for k, point in enumerate(POINTS)}
    assert data_in_msh(tmp_path / "b.msh") == pytest.approx(expected, abs=1e-7)

    mesh = read_mesh(tmp_path / "b.msh")
    for element in (("P", 1), ("DG", 0)):
        with pytest.raises(ValueError, match="has an array 'é_1'"):
            save(tmp_path / "c.msh", marked_field(mesh, element), name="é_1")


@pytest.mark.parametrize(
    ("element", "counts"), [(("P", 1), "1 of the 4 nodes"), (("DG", 0), "1 of the 2 cells")]
)
def test_a_copy_warns_of_its_nan(tmp_path, element, counts):
    write_exodus(tmp_path / "a.e")
    cells = [("line", [[0, 1]]), ("triangle", TRIANGLES[:1])]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(POINTS, cells))
    for name, region in (("a.e", "clay"), ("a.vtu", None)):
        field = marked_field(read_mesh(tmp_path / name, region=region), element)
        with pytest.warns(UserWarning, match=f"{counts} of .*{name} get NaN"):
            save(tmp_path / f"copy of {name}", field, into_mesh=True)


@pytest.mark.slow
def test_an_exodus_file_with_padded_names_or_repeated_numbers_is_refused_at_once(tmp_path):
    write_exodus(tmp_path / "a.e", with_results=True)
    with netCDF4.Dataset(tmp_path / "a.e", "r+") as file:
        file["name_nod_var"][0, 4:32] = b" "
        file["node_num_map"][0] = 20
    field = marked_field(read_mesh(tmp_path / "a.e"))
    for name, message in (("head", "has an array 'head'"), ("k", "nodes .* have the number 20")):
        with pytest.raises(ValueError, match=message):
            save(tmp_path / "b.e", field, name=name)
    assert os.listdir(tmp_path) == ["a.e"]


def test_a_deck_keeps_what_it_includes_but_for_the_samples(tmp_path):
    (tmp_path / "nodes.inp").write_text("1, 0, 0\n2, 1, 0\n3, 0, 1\n")
    (tmp_path / "part.inp").write_text("*Node, input=nodes.inp\n*Element, type=CPS3\n1, 1, 2, 3\n")
    (tmp_path / "a.inp").write_text("*Include, input=part.inp\n")
    field = marked_field(read_mesh(tmp_path / "a.inp"))
    with pytest.raises(ValueError, match=r"The mesh is read from .*nodes\.inp"):
        save(tmp_path / "nodes.inp", field, overwrite=True)
    save(tmp_path / "k.inp", field)
    (tmp_path / "a.inp").write_text("*Include, input=part.inp\n*Include, input=k.inp\n")
    save(tmp_path / "k.inp", marked_field(read_mesh(tmp_path / "a.inp")), 2, overwrite=True)
    assert "VARIABLE=2" in (tmp_path / "k.inp").read_text()


def test_an_abaqus_include_has_the_decks_own_nodes(tmp_path):
    (tmp_path / "a.inp").write_text(
        "*Part, name=P\n*Node\n30, 0, 0\n20, 1, 0\n7, 9, 9\n10, 0, 1\n*Element, type=CPS3\n"
        "1, 30, 20, 10\n*End Part\n*Instance, name=P-1, part=P\n2, 0, 0\n*End Instance\n"
    )
    mesh = read_mesh(tmp_path / "a.inp")
    save(tmp_path / "k.inp", marked_field(mesh), 2)
    lines = [line for line in (tmp_path / "k.inp").read_text().splitlines() if line[:2] != "**"]
    assert lines[::4] == [f"*INITIAL CONDITIONS, TYPE=FIELD, VARIABLE={k}" for k in (1, 2)]
    found = {label: float(value) for label, value in (line.split(",") for line in lines[5:])}
    assert found == pytest.approx({"P-1.30": 2, "P-1.20": 3, "P-1.10": 12})

    for name, field, message in [
        ("b.inp", marked_field(mesh, ("DG", 0)), "values at the nodes"),
        ("b.msh", marked_field(mesh), "must come from a file that ends in .msh"),
        ("a.inp", marked_field(mesh), "The mesh is read from"),
    ]:
        with pytest.raises(ValueError, match=message):
            save(tmp_path / name, field, overwrite=True)
    assert sorted(os.listdir(tmp_path)) == ["a.inp", "k.inp"]


def test_a_mesh_file_that_has_changed_is_not_copied(tmp_path):
    write_exodus(tmp_path / "a.e")
    field = marked_field(read_mesh(tmp_path / "a.e"))
    write_exodus(tmp_path / "a.e", with_results=True)
    with pytest.raises(ValueError, match="has changed since"):
        save(tmp_path / "b.e", field)


@pytest.mark.parallel
@pytest.mark.parametrize("ending", ["xdmf", "npz", "vtu"])
def test_save_takes_a_conditioned_and_transformed_field_and_resumes(folder, ending):
    prior = MeshField(l_shape(6), Exponential(length=0.5))
    field = lognormal(prior.condition([(0.2, 0.3)], [1.0]))
    path = folder / f"a.{ending}"
    seed = save(path, field, count=2)
    with pytest.raises(ValueError, match="exists"):
        save(path, field, count=5)
    with pytest.raises(ValueError, match="Cannot resume"):
        save(path, prior, count=5, resume=True)
    assert save(path, field, count=5, resume=True) == seed
    stored = load(path)
    order = spatial_order(stored.points)
    assert np.allclose(stored.points[order], points_of(prior))
    assert np.allclose(stored.samples[:, order], whole(prior, field.samples(5, seed)))
    assert (stored.meta["kappa"], stored.meta["method"]) == (2, prior.method)


@pytest.mark.parametrize("ending", ["xdmf", "npz", "vtu"])
def test_points_components_and_other_spaces_are_saved(tmp_path, ending):
    import basix.ufl

    points = PointField(np.random.default_rng(0).random((9, 2)), Exponential(length=1))
    save(tmp_path / f"a.{ending}", points, 2, seed=1)
    assert np.array_equal(load(tmp_path / f"a.{ending}").samples, points.samples(2, seed=1))

    mesh = l_shape(2)
    for element in (basix.ufl.quadrature_element("triangle", degree=2), ("DG", 1), ("P", 3)):
        save(tmp_path / f"b.{ending}", marked_field(mesh, element), overwrite=True)
        stored = load(tmp_path / f"b.{ending}")
        assert np.allclose(stored.samples[0], stored.points @ (1, 10), atol=1e-7)

    space = dolfinx.fem.functionspace(mesh, ("P", 1, (2,)))
    vectors = MeshField(space, Exponential(length=1, sigma=1e-9), mean=(3, 4))
    with pytest.raises(ValueError, match="2 components"):
        save(tmp_path / f"c.{ending}", vectors)
    save(tmp_path / f"c.{ending}", vectors, component=1)
    assert np.allclose(load(tmp_path / f"c.{ending}").samples, 4)


@pytest.mark.parallel
def test_a_discontinuous_field_is_saved_with_both_sides_of_a_jump(folder):
    mesh = l_shape(2)
    layers = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    layers.interpolate(marker)
    space = dolfinx.fem.functionspace(mesh, ("DG", 1))
    field = MeshField(space, Exponential(length=1, sigma=1e-9), method="vecchia", mean=layers)
    save(folder / "a.npz", field)
    stored = load(folder / "a.npz")
    centres = stored.points[stored.cells].mean(axis=1)
    assert np.allclose(stored.samples[0][stored.cells].T, centres @ (1, 10), atol=1e-7)


def test_a_transform_that_a_file_interpolates_gets_a_warning(tmp_path):
    with pytest.warns(AccuracyWarning, match="out of the transform's range"):
        save(tmp_path / "a.npz", transform(marked_field(l_shape(2), ("P", 3)), np.sign))
    with warnings.catch_warnings(action="error"):
        save(tmp_path / "b.npz", transform(marked_field(l_shape(2), ("P", 2)), np.sign))


@pytest.mark.parallel
def test_plot_draws_functions_grids_and_points(folder):
    model = Exponential(length=0.5)
    figure = plot(MeshField(l_shape(6), model).sample(seed=1), folder / "mesh.png", title="$a")
    assert (figure is None) == (WORLD.rank > 0)
    if WORLD.rank == 0:
        grid = GridField(Grid((9, 7), (4, 3)), model)
        assert plot(grid.sample(seed=1), folder / "array.png").axes[0].get_xlim() == (0, 8)
        panels = {"mean": grid.mean(), "sample": grid.sample(seed=1)}
        assert plot(panels, folder / "grid.png", field=grid).axes[1].get_xlim() == (0, 4)
        for dimension in (1, 2, 3, 4):
            points = PointField(np.random.default_rng(0).random((300, dimension)), model)
            plot(points.sample(seed=1), folder / f"{dimension}.png", field=points)
        for picture in folder.glob("*.png"):
            assert (np.ptp(imread(picture)[..., :3], axis=2) > 0.2).mean() > 0.005, picture


@pytest.mark.parametrize(("name", "element"), [("HEAD", ("P", 1)), ("head", ("DG", 0))])
def test_a_name_like_that_of_an_exodus_variable_gets_a_warning(tmp_path, name, element):
    write_exodus(tmp_path / "a.exo", with_results=True)
    field = marked_field(read_mesh(tmp_path / "a.exo"), element)
    with pytest.warns(UserWarning, match=f"variable 'head', which .* the new '{name}'"):
        save(tmp_path / "b.exo", field, 1, name=name)


@pytest.mark.parametrize("prefix", ["", "I."])
def test_a_table_has_a_row_for_each_number_of_a_cell(tmp_path, prefix):
    deck = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,2,0\n6,2,1\n*Element, type=CPS4, elset=A\n"
    deck += "20,1,2,3,4\n3,2,5,6,3\n103,5,6,3,2\n120,1,2,3,4\n"
    if prefix:
        deck = f"*Part, name=P\n{deck}*End Part\n*Instance, name=I, part=P\n*End Instance\n"
    (tmp_path / "a.inp").write_text(deck)
    save(tmp_path / "a.csv", marked_field(read_mesh(tmp_path / "a.inp"), ("DG", 0)), 1)
    _, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert [row[0] for row in rows] == [f"{prefix}{number}" for number in (20, 3, 103, 120)]
    left, right = [0.5, 0.5, 5.5], [1.5, 0.5, 6.5]
    assert np.allclose(np.array(rows)[:, 1:].astype(float), [left, right, right, left])

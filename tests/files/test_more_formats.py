"""VTK's family, and the formats that no program in the other tests writes."""

import gzip
import warnings

import h5py
import meshio
import numpy as np
import pytest
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints, vtkStringArray
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersSources import vtkCellTypeSource, vtkPlaneSource, vtkRegularPolygonSource

from dnaspde import read_mesh
from dnaspde.files.readers.libraries import process
from tests.meshing import measure
from tests.programs import ROOT, python
from tests.small_files import POINTS, TRIANGLES, write_exodus


def output_of(source):
    source.Update()
    return source.GetOutput()


def plane():
    source = vtkPlaneSource()
    source.SetResolution(3, 2)
    return output_of(source)


def unstructured(data):
    appender = vtkAppendFilter()
    appender.SetInputData(data)
    return output_of(appender)


def write(writer, data, path, *settings):
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()
    return path


def image():
    data = model.vtkImageData()
    data.SetDimensions(3, 3, 2)
    data.SetSpacing(0.5, 0.5, 1)
    return data


def rectilinear():
    data = model.vtkRectilinearGrid()
    data.SetDimensions(3, 2, 1)
    for axis, values in zip("XYZ", ([0, 0.2, 1], [0, 1.0], [0.0])):
        getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(values), deep=True))
    return data


def structured():
    data, points = model.vtkStructuredGrid(), vtkPoints()
    points.SetData(numpy_to_vtk(np.array(list(np.ndindex(2, 2, 2)), float), deep=True))
    data.SetDimensions(2, 2, 2)
    data.SetPoints(points)
    return data


@pytest.mark.parametrize(
    ("ending", "writer", "make"),
    [
        ("vtp", vtkIOXML.vtkXMLPolyDataWriter, plane),
        ("vti", vtkIOXML.vtkXMLImageDataWriter, image),
        ("vtr", vtkIOXML.vtkXMLRectilinearGridWriter, rectilinear),
        ("vts", vtkIOXML.vtkXMLStructuredGridWriter, structured),
        ("vtk", vtkIOLegacy.vtkPolyDataWriter, plane),
    ],
)
def test_vtks_other_data_sets_are_read(tmp_path, ending, writer, make):
    assert measure(read_mesh(write(writer(), make(), tmp_path / f"a.{ending}"))) == pytest.approx(1)


@pytest.mark.parametrize(
    "settings", [(), ("EncodeAppendedDataOff",), ("SetCompressorTypeToLZ4",)], ids=str
)
def test_a_vtu_is_read_in_any_encoding_with_text_among_its_data(tmp_path, settings):
    grid, text = unstructured(plane()), vtkStringArray()
    text.SetName("note")
    text.InsertNextValue("made here")
    if settings:
        grid.GetFieldData().AddArray(text)
    path = write(vtkIOXML.vtkXMLUnstructuredGridWriter(), grid, tmp_path / "a.vtu", *settings)
    assert measure(read_mesh(path)) == pytest.approx(1)


def test_a_binary_legacy_file_and_a_polygon_are_read(tmp_path):
    hexagon = unstructured(output_of(vtkRegularPolygonSource()))
    writer = vtkIOLegacy.vtkUnstructuredGridWriter()
    with pytest.warns(UserWarning, match="polygons"):
        mesh = read_mesh(write(writer, hexagon, tmp_path / "a.vtk", "SetFileTypeToBinary"))
    assert measure(mesh) == pytest.approx(0.375 * np.sqrt(3), rel=1e-6)


def test_a_pvtu_comes_without_its_ghost_cells(tmp_path):
    for k, ghosts in enumerate(([0, 1], [1, 1])):
        data = {"vtkGhostType": [np.array(ghosts, np.uint8)]}
        piece = meshio.Mesh(
            POINTS + k * np.array([9, 0, 0]), {"triangle": TRIANGLES}, cell_data=data
        )
        meshio.write(tmp_path / f"{k}.vtu", piece)
    (tmp_path / "a.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="1">'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
        '<PCellData><PDataArray type="UInt8" Name="vtkGhostType"/></PCellData>'
        '<Piece Source="0.vtu"/><Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    assert measure(read_mesh(tmp_path / "a.pvtu")) == pytest.approx(0.5)


def test_a_surface_loses_its_cells_without_area(tmp_path):
    points = np.vstack([POINTS, [0.5, 0, 0]]) + np.array([0, 0, 1])
    meshio.write(tmp_path / "a.stl", meshio.Mesh(points, {"triangle": [*TRIANGLES, [0, 4, 1]]}))
    with pytest.warns(UserWarning, match="1 of its cells have no area"):
        assert measure(read_mesh(tmp_path / "a.stl")) == pytest.approx(1)


def grid_xml(shift=0, topology='TopologyType="Triangle"', nodes="0 1 2 0 2 3"):
    points = " ".join(map(str, (POINTS + np.array([shift, 0, 0])).ravel()))
    item = f'<DataItem NumberType="Int" Dimensions="{len(nodes.split())}">{nodes}</DataItem>'
    return (
        f"<Grid><Topology {topology}>{item}</Topology>"
        f'<Geometry><DataItem Dimensions="4 3">{points}</DataItem></Geometry></Grid>'
    )


@pytest.mark.parametrize(
    ("grids", "area"),
    [
        (f'<Grid GridType="Tree">{grid_xml()}<Grid GridType="Tree">{grid_xml(1)}</Grid></Grid>', 2),
        (f'<Grid CollectionType="Temporal">{grid_xml()}{grid_xml(1)}</Grid>', 1),
        (grid_xml(0, 'Type="Quadrilateral" Order="0 1 3 2"', "0 1 3 2"), 1),
        (grid_xml(0, 'Type="Mixed" BaseOffset="1"', "4 1 2 3 4 1 3 4"), 1),
        (
            grid_xml().removeprefix("<Grid>").removesuffix("</Grid>")
            + '<Grid><Topology Reference="/Xdmf/Domain/Topology[1]"/>'
            '<Geometry Reference="XML">/Xdmf/Domain/Geometry</Geometry></Grid>',
            1,
        ),
    ],
    ids=["tree", "steps", "order", "offset", "references"],
)
def test_xdmf_in_its_less_usual_forms(tmp_path, grids, area):
    (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{grids}</Domain></Xdmf>")
    assert measure(read_mesh(tmp_path / "a.xdmf")) == pytest.approx(area)


def test_a_file_that_announces_far_more_than_it_holds_is_refused(tmp_path):
    grid = grid_xml(0, 'Type="2DSMesh" Dimensions="100000 100000"')
    (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{grid}</Domain></Xdmf>")
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 2.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        "POINTS 10000000000 double\n0 0 0\n"
    )
    for name in ("a.xdmf", "a.vtk"):
        with pytest.raises(ValueError, match=f"Cannot read .*{name}"):
            read_mesh(tmp_path / name)


def test_exodus_keeps_its_digits_blocks_and_side_sets(tmp_path):
    write_exodus(tmp_path / "a.e")
    mesh = read_mesh(tmp_path / "a.e")
    assert measure(mesh) == pytest.approx(1, rel=1e-9)
    assert len(mesh.boundary_groups["bottom"]) == len(mesh.boundary_groups[5]) == 1
    assert measure(read_mesh(tmp_path / "a.e", region="clay")) == pytest.approx(0.5)


def write_triangle_files(folder):
    (folder / "a.node").write_text("4 2 0 1 # nodes\n1 0 0 7\n2 1 0 7\n3 1 1 0\n4 0 1 0\n")
    (folder / "a.ele").write_text("2 3 0\n1 1 2 3\n2 1 3 4\n")


def test_triangles_pair_of_files_has_its_markers(tmp_path):
    write_triangle_files(tmp_path)
    mesh = read_mesh(tmp_path / "a.ele")
    assert (measure(mesh), len(mesh.boundary_groups[7])) == (pytest.approx(1), 1)


def test_dolfins_xml_may_be_compressed(tmp_path):
    meshio.write(tmp_path / "a.xml", meshio.Mesh(POINTS[:, :2], {"triangle": TRIANGLES}))
    (tmp_path / "a.xml.gz").write_bytes(gzip.compress((tmp_path / "a.xml").read_bytes()))
    assert measure(read_mesh(tmp_path / "a.xml.gz")) == pytest.approx(1)


def lagrange_cells(cell_type, order):
    source = vtkCellTypeSource()
    source.SetCellType(cell_type)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 1, 1)
    return output_of(source)


def test_a_legacy_file_of_version_5_has_the_newer_order_of_a_hexahedron(tmp_path):
    grid = lagrange_cells(model.VTK_LAGRANGE_HEXAHEDRON, 2)
    path = write(vtkIOLegacy.vtkUnstructuredGridWriter(), grid, tmp_path / "a.vtk")
    assert measure(read_mesh(path)) == pytest.approx(2)


def test_cells_that_share_an_edge_must_share_its_middle(tmp_path):
    middles = [[0.5, 0, 0], [1, 0.5, 0], [0.5, 0.5, 0], [0.5, 0.5, 0], [0.5, 1, 0], [0, 0.5, 0]]
    cells = {"triangle6": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 7, 8, 9]]}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.vstack([POINTS, middles]), cells))
    with pytest.raises(ValueError, match="but not the nodes between them"):
        read_mesh(tmp_path / "a.vtu")


def test_an_obj_face_may_count_from_the_end(tmp_path):
    (tmp_path / "a.obj").write_text("v 9 9 9\nv 0 0 0\nv 2 0 0\nv 0 3 0\nf -3 -2 -1\n")
    assert measure(read_mesh(tmp_path / "a.obj")) == pytest.approx(3)


def test_cgns(tmp_path):
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        if "Cgns" not in gmsh.option.getString("General.BuildOptions"):
            pytest.skip("this gmsh cannot write CGNS")
        gmsh.write(str(tmp_path / "a.cgns"))
    finally:
        gmsh.finalize()
    mesh = read_mesh(tmp_path / "a.cgns")
    assert measure(mesh) == pytest.approx(6)
    with h5py.File(tmp_path / "a.cgns") as file:  # the edges and faces have the lower numbers
        zone = file["a.cgns/_Part0"]
        (volume,) = (name for name in zone if name.endswith("_V_1"))
        first, last = zone[f"{volume}/ElementRange/ data"]
    assert list(mesh.source.cell_numbers) == list(range(first, last + 1))


def test_a_library_that_is_missing_or_crashes_is_named(tmp_path, monkeypatch):
    path = write(vtkIOXML.vtkXMLPolyDataWriter(), plane(), tmp_path / "a.vtp")
    write(vtkIOXML.vtkXMLUnstructuredGridWriter(), unstructured(plane()), tmp_path / "a.vtu")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(process, "BASE_SECONDS", 2)
    for code, message in [
        ("raise ImportError('none')", "pip install vtk"),
        ("import os; os.abort()", "vtk ended before it had a mesh"),
        ("while True: pass", "still reading it after 2 s"),
    ]:
        (tmp_path / "vtkmodules.py").write_text(code)
        with pytest.raises(ValueError, match=message):
            read_mesh(path)
    assert measure(read_mesh(tmp_path / "a.vtu")) == pytest.approx(1)


@pytest.mark.slow
def test_a_library_that_is_built_with_mpi_stays_out_of_the_job(tmp_path):
    """The stand-in starts MPI, as such a build may, and then makes way for the real netCDF4."""
    write_exodus(tmp_path / "a.e")
    (tmp_path / "netCDF4.py").write_text(
        "import sys\nfrom mpi4py import MPI\nassert not MPI.Is_initialized()\n"
        "MPI.Init()\nassert MPI.COMM_WORLD.size == 1\nMPI.Finalize()\n"
        f"sys.path.remove({str(tmp_path)!r})\ndel sys.modules['netCDF4']\nimport netCDF4\n"
    )
    code = "import dnaspde; print(dnaspde.read_mesh('a.e').topology.index_map(2).size_global)"
    done = python("-c", code, ranks=2, cwd=tmp_path, PYTHONPATH=str(tmp_path))
    assert "".join(done.out.split()) == "22"


def own_formats(folder):
    """Small files of every format that dnaspde parses itself."""
    mesh = meshio.Mesh(POINTS, {"triangle": TRIANGLES})
    for version, binary in np.ndindex(2, 2):
        name = folder / f"{version}{binary}.msh"
        meshio.write(name, mesh, ("gmsh", "gmsh22")[version], binary=bool(binary))
    meshio.write(folder / "a.xdmf", mesh, data_format="XML")
    meshio.write(folder / "a.mesh", mesh)
    for binary in (False, True):
        meshio.write(folder / f"{binary}.stl", mesh, binary=binary)
    (folder / "a.inp").write_text(
        "*Part, name=P\n*System\n1,0,0,2,1,0\n*Node\n1,0,0\n2,1,0\n3,1,1\n"
        "*Element, type=CPS3, elset=E\n"
        "1,1,2,3\n*Nset, nset=N, generate\n1,3,1\n*Surface, name=S\nE, S1\n*End Part\n"
        "*Instance, name=I, part=P\n1,0,0\n0,0,0,0,0,1,90\n*End Instance\n*Nset, nset=M\nI.N\n"
    )
    (folder / "a.bdf").write_text(
        "BEGIN BULK\nCORD2C,5,,0.,0.,0.,0.,0.,1.,+A\n+A,1.,0.,0.\nGRID,1,5,1.,90.\nGRID,2,,1.-1\n"
        "GRID*   3                               2.0             2.0\n*       0.\n"
        "CTRIA3  1       1       1       2       3\nENDDATA\n"
    )
    write_triangle_files(folder)
    return sorted(folder.iterdir())


def garbled(data, rng):
    at = int(rng.integers(len(data)))
    insertions = (b"9" * 14, b"-1", b"\n", b"\xff" * 8, b",", b"1e999", b" 0 ", rng.bytes(1))
    insertion = insertions[rng.integers(len(insertions))]
    cuts = (
        b"",
        data[at + int(rng.integers(1, 30)) :],
        insertion + data[at + int(rng.integers(3)) :],
    )
    return data[:at] + cuts[min(rng.integers(5), 2)]


def read_garbled_files(folder):
    """Each must be read or refused. Returns how many were refused."""
    rng = np.random.default_rng(0)
    refused = 0
    for path in own_formats(folder):
        whole = path.read_bytes()
        for _ in range(250):
            path.write_bytes(garbled(whole, rng))
            try:
                with warnings.catch_warnings(action="ignore"):
                    read_mesh(path)
            except ValueError:
                refused += 1
        path.write_bytes(whole)
    return refused


@pytest.mark.slow
def test_cut_and_garbled_files_neither_hang_nor_crash(tmp_path):
    code = (
        "import pathlib, sys; import tests.files.test_more_formats as t\n"
        "print(t.read_garbled_files(pathlib.Path(sys.argv[1])))"
    )
    refused = int(python("-c", code, tmp_path, cwd=ROOT, timeout=250).out.split()[-1])
    assert 1100 < refused < 2950  # of 3,000


@pytest.mark.parametrize("encoding", ["cp1252", "cp932"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "a.bdf",
            "$ 90°\nGRID,1,,0.,0.,0.\nGRID,2,,2.,0.,0.\nGRID,3,,0.,3.,0.\nCTRIA3,1,1,1,2,3\n",
        ),
        ("a.obj", "# 90°\nv 0 0 0\nv 2 0 0\nv 0 3 0\nf 1 2 3\n"),
        ("a.off", "OFF\n# 90°\n3 1 0\n0 0 0\n2 0 0\n0 3 0\n3 0 1 2\n"),
    ],
)
def test_a_comment_may_have_any_encoding(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert measure(read_mesh(tmp_path / name)) == pytest.approx(3)


def test_a_msh_file_may_have_its_mesh_before_each_view(tmp_path):
    mesh = meshio.Mesh(POINTS, {"triangle": TRIANGLES}, point_data={"head": np.arange(4.0)})
    meshio.write(tmp_path / "a.msh", mesh, "gmsh22", binary=False)
    (tmp_path / "a.msh").write_text((tmp_path / "a.msh").read_text() * 2)
    assert measure(read_mesh(tmp_path / "a.msh")) == pytest.approx(1)


@pytest.mark.parametrize("number_type", ["float", "Double", "Real"])
def test_xdmfs_coordinates_are_not_cut_to_whole_numbers(tmp_path, number_type):
    grid = grid_xml(0.5).replace('Dimensions="4 3"', f'NumberType="{number_type}" Format="xml"')
    (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{grid}</Domain></Xdmf>")
    assert read_mesh(tmp_path / "a.xdmf").geometry.x.max() == 1.5


def test_a_grid_in_another_file_is_not_passed_over(tmp_path):
    include = '<include xmlns="http://www.w3.org/2001/XInclude" href="b.xdmf"/>'
    grid = f'<Grid GridType="Collection">{grid_xml()}{include}</Grid>'
    (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{grid}</Domain></Xdmf>")
    with pytest.raises(ValueError, match="by XInclude"):
        read_mesh(tmp_path / "a.xdmf")

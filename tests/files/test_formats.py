"""One shape, written by other programs in every format and kind of cell."""

import codecs
import csv
import warnings

import dolfinx
import meshio
import numpy as np
import pytest
from vtkmodules import vtkIOXML

from dnaspde import Matern, MeshField, read_mesh
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fenics.versions import cell_nodes
from tests.meshing import SELF, WORLD, l_shape, measure, unit_box
from tests.programs import python

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SQUARE = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;
Mesh.MeshSizeMax = 0.4;
"""
DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.3;'
LAYERS = "Extrude {0, 0, 1} { Surface{:}; Layers{2}; Recombine; }"
QUADS, SERENDIPITY = "Recombine Surface{1};", "Mesh.SecondOrderIncomplete = 1;"
ALL_QUADS = "Mesh.RecombinationAlgorithm = 3; Recombine Surface{1};"
PYRAMIDS = """
SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1};
Transfinite Curve{:} = 3; Transfinite Surface{1}; Recombine Surface{1};
"""
SHAPES = {  # script, order, measure, the boundary's measure
    "triangles": (SQUARE, 1, 2, 6),
    "mixed": (SQUARE + QUADS, 1, 2, 6),
    "curved": (DISC, 2, np.pi, 2 * np.pi),
    "cubic": (DISC, 3, np.pi, 2 * np.pi),
    "quartic": (DISC, 4, np.pi, 2 * np.pi),
    "quad8": (DISC + ALL_QUADS + SERENDIPITY, 2, np.pi, 2 * np.pi),
    "hex20": (DISC + ALL_QUADS + LAYERS + SERENDIPITY, 2, np.pi, 4 * np.pi),
    "hex27": (DISC + ALL_QUADS + LAYERS, 2, np.pi, 4 * np.pi),
    "hex64": (DISC + ALL_QUADS + LAYERS, 3, np.pi, 4 * np.pi),
    "prisms and hexahedra": (SQUARE + QUADS + LAYERS, 1, 2, 10),
    "prism15": (DISC + LAYERS + SERENDIPITY, 2, np.pi, 4 * np.pi),
    "prism18": (DISC + LAYERS, 2, np.pi, 4 * np.pi),
    "pyramids": (PYRAMIDS, 1, 1, 6),
    "pyramid14": (PYRAMIDS, 2, 1, 6),
}
ENDINGS = {
    "triangles": "msh vtk inp mesh stl bdf unv",
    "mixed": "msh vtk inp",
    "curved": "msh vtk inp mesh",
    "quad8": "msh vtk inp",
    "hex20": "msh vtk inp",
    "hex27": "msh vtk",
    "prisms and hexahedra": "msh vtk inp bdf",
    "prism15": "msh inp",
    "pyramids": "msh vtk",
}
CASES = [(name, end) for name in SHAPES for end in ENDINGS.get(name, "msh").split()]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = WORLD.bcast(tmp_path_factory.mktemp("meshes"))
    if WORLD.rank == 0:
        gmsh = pytest.importorskip("gmsh")
        for name, (script, order, *_) in SHAPES.items():
            (folder / "shape.geo").write_text(f"{script}\nMesh.ElementOrder = {order};\n")
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(folder / "shape.geo"))
            gmsh.model.mesh.generate(3)
            for ending in ENDINGS.get(name, "msh").split():
                gmsh.write(str(folder / f"{name}.{ending}"))
            gmsh.finalize()
    WORLD.Barrier()
    return folder


def assert_measures(mesh, inside, boundary):
    """A face that was cut differently by its two cells would count as boundary."""
    assert measure(mesh) == pytest.approx(inside, rel=2e-4)
    assert measure(mesh, boundary=True) == pytest.approx(boundary, rel=2e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "ending"), CASES)
def test_what_gmsh_writes_has_the_shapes_measures(written, name, ending):
    assert_measures(read_mesh(written / f"{name}.{ending}"), *SHAPES[name][2:])


@pytest.mark.parametrize(
    ("name", "ending", "options"),
    [
        *(
            (name, end, {})
            for name in ("mixed", "curved", "hex20")
            for end in ("vtu", "vtk", "xdmf")
        ),
        *(("prisms and hexahedra", end, {}) for end in ("vtu", "xdmf", "mesh", "meshb")),
        ("mixed", "mesh", {}),
        *((name, "exo", {}) for name in ("mixed", "prisms and hexahedra")),
        *(("triangles", end, {}) for end in ("ply", "obj", "off", "med", "xml")),
        ("mixed", "xdmf", {"data_format": "XML"}),
        ("triangles", "stl", {"binary": True}),
    ],
    ids=str,
)
def test_what_meshio_writes_has_the_shapes_measures(written, tmp_path, name, ending, options):
    mesh = meshio.read(written / f"{name}.vtk")
    cells = [block for block in mesh.cells if block.dim == mesh.cells[-1].dim]
    meshio.write(tmp_path / f"a.{ending}", meshio.Mesh(mesh.points, cells), **options)
    assert_measures(read_mesh(tmp_path / f"a.{ending}"), *SHAPES[name][2:])


@pytest.mark.parametrize("ending", ["msh", "vtk", "inp", "mesh", "stl", "geo"])
@pytest.mark.parametrize("mark", [codecs.BOM_UTF8, codecs.BOM_UTF16_LE])
def test_line_ends_marks_and_odd_names_make_no_difference(written, tmp_path, ending, mark):
    text = SQUARE if ending == "geo" else (written / f"triangles.{ending}").read_text()
    path = tmp_path / f"région 1.{ending.upper()}"
    path.write_bytes(
        mark + text.replace("\n", "\r\n").encode("utf-8" if len(mark) == 3 else "utf-16-le")
    )
    assert_measures(read_mesh(path), 2, 6)


@pytest.mark.parametrize("ending", ["msh", "vtk", "mesh", "stl"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.3, 0.6, 0.9])
def test_a_truncated_file_is_named(written, tmp_path, ending, kept):
    data = (written / f"triangles.{ending}").read_bytes()
    (tmp_path / f"cut.{ending}").write_bytes(data[: int(kept * len(data))])
    with pytest.raises(ValueError, match=f"Cannot read .*cut.{ending}: "):
        read_mesh(tmp_path / f"cut.{ending}")


@pytest.mark.parallel
def test_dolfinxs_xdmf_is_read_with_its_facet_tags(folder):
    mesh = unit_box("hexahedron", 2)
    mesh.name, left = (
        "Maillage é",
        dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[0] < 0.1),
    )
    mesh.topology.create_connectivity(2, 3)
    with dolfinx.io.XDMFFile(WORLD, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 2, left, 7), mesh.geometry)
    found = read_mesh(folder / "a.xdmf")
    assert_measures(found, 1, 6)
    assert WORLD.allreduce(len(found.boundary_groups[7])) == 4


@pytest.mark.parallel
def test_three_plates_that_meet_in_an_edge_stay_joined(folder):
    n = 6
    plate = unit_box("triangle", n, SELF)
    along, across = plate.geometry.x[:, :2].T
    directions = [(1, 0), (0, 1), (-1, 0)]
    copies = np.vstack([np.column_stack([along, np.outer(across, each)]) for each in directions])
    points, merged = np.unique(copies.round(12) + 0.0, axis=0, return_inverse=True)
    cells = np.vstack([merged.ravel()[cell_nodes(plate) + k * len(along)] for k in range(3)])
    if WORLD.rank == 0:
        meshio.write_points_cells(folder / "tee.vtu", points, [("triangle", cells)])
    WORLD.barrier()

    mesh = read_mesh(folder / "tee.vtu")
    assert mesh.topology.index_map(0).size_global == (n + 1) * (3 * n + 1)
    assert measure(mesh) == pytest.approx(3)


@pytest.mark.parallel
def test_cells_that_share_no_facet_are_distributed(folder):
    points = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0)], float)
    if WORLD.rank == 0:
        meshio.write_points_cells(
            folder / "bow.vtu", points, [("triangle", [(0, 1, 2), (0, 3, 4)])]
        )
    WORLD.barrier()
    assert measure(read_mesh(folder / "bow.vtu")) == pytest.approx(1)


def test_a_vtu_in_pieces_is_one_mesh(tmp_path):
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkFiltersSources import vtkSphereSource

    sphere, grid, writer = (
        vtkSphereSource(),
        vtkAppendFilter(),
        vtkIOXML.vtkXMLUnstructuredGridWriter(),
    )
    grid.SetInputConnection(sphere.GetOutputPort())
    writer.SetInputConnection(grid.GetOutputPort())
    areas = []
    for pieces in (1, 2):
        writer.SetNumberOfPieces(pieces)
        writer.SetFileName(str(tmp_path / "a.vtu"))
        writer.Write()
        areas.append(measure(read_mesh(tmp_path / "a.vtu")))
    assert areas[1] == pytest.approx(areas[0], rel=1e-6)


ABAQUS = """*Heading
** two instances of one part, the second moved and turned
*Part, name=Tile
*Node
10, 0., 0.
20, 2., 0.
*Node
30, 2., 1.
45, 0., 1.
99, 7., 7.
*Element, type=CPE4R, elset=all
1, 10, 20,
30, 45
*Nset, nset="bord gauche é"
10, 45
*End Part
*Assembly, name=A
*Instance, name=one, part=Tile
*End Instance
*Instance, name=two, part=Tile
5., 0., 0.
5., 0., 0., 5., 0., 1., 90.
*End Instance
*End Assembly
"""


@pytest.mark.parallel
def test_abaqus_instances_are_placed_even_with_more_ranks_than_cells(folder):
    if WORLD.rank == 0:
        (folder / "a.inp").write_text(ABAQUS, encoding="cp1252")
    mesh = read_mesh(folder / "a.inp")
    assert_measures(mesh, 4, 12)
    assert Domain(mesh).bounds.high == pytest.approx([5, 2])
    assert WORLD.allreduce(len(mesh.boundary_groups["bord gauche é"])) == 2
    for options in ({}, {"method": "dna", "groups": ["bord gauche e\u0301"]}, {"extension": 1}):
        field = MeshField(mesh, Matern(nu=1, length=3), **options)
        assert field.check().exhaustive
        assert np.isfinite(field.samples(2, seed=1)).all()


def test_a_hexahedron_that_is_collapsed_to_a_prism_is_split(tmp_path):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1.0]])
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(points, {"hexahedron": [[0, 1, 2, 2, 3, 4, 5, 5]]})
    )
    with warnings.catch_warnings(action="always"), pytest.warns(UserWarning, match="split into 3"):
        assert measure(read_mesh(tmp_path / "a.vtu")) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda points, cells: points.__setitem__((3, 0), np.nan), "not finite"),
        (lambda points, cells: cells.__setitem__((0, 0), cells[0, 1]), "no volume"),
        (lambda points, cells: cells.__setitem__((0, 0), 999), "uses node 999"),
    ],
)
@pytest.mark.parametrize("ending", ["vtu", "xdmf", "mesh"])
def test_a_broken_mesh_is_named_with_the_cause(tmp_path, change, message, ending):
    mesh = l_shape(4, SELF)
    points, cells = mesh.geometry.x.copy(), cell_nodes(mesh).copy()
    change(points, cells)
    meshio.write(tmp_path / f"a.{ending}", meshio.Mesh(points, {"triangle": cells}))
    with pytest.raises(ValueError, match=f"a.{ending}: .*{message}"):
        read_mesh(tmp_path / f"a.{ending}")


def test_without_gmsh_all_but_scripts_are_read(written, tmp_path):
    (tmp_path / "gmsh.py").write_text(
        'raise OSError("libGLU.so.1: cannot open shared object file")'
    )
    code = f"import dnaspde; dnaspde.read_mesh('{written}/mixed.msh'); print('read', flush=True)\n"
    code += f"dnaspde.read_mesh('{written}/shape.geo')"
    done = python("-c", code, code=1, PYTHONPATH=str(tmp_path))
    assert done.out == "read\n"
    assert "apt-get install libglu1-mesa" in done.err


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("table", ["SOURCES.tsv", "../cases/CASES.tsv"])
def test_every_public_mesh_has_its_measure_and_gives_a_field(public_meshes, table):
    with (public_meshes / table).open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    for row in rows:
        path = (public_meshes / table).parent / row["file"]
        expected = row.get("measure") or row["area_or_volume"]
        if expected == "refused":
            with pytest.raises(ValueError, match=r"overlap|announces|would give"):
                read_mesh(path)
            continue
        mesh = read_mesh(path)
        domain = Domain(mesh)
        if expected:
            assert measure(mesh) == pytest.approx(float(expected), rel=2e-3), path
        if row.get("extent"):
            sides = np.pad(domain.bounds.sides, (0, 2))[: len(row["extent"].split())]
            assert sides == pytest.approx(list(map(float, row["extent"].split())), abs=1e-6), path
        if row.get("group"):
            assert WORLD.allreduce(len(mesh.boundary_groups[row["group"]])), path
        field = MeshField(mesh, Matern(nu=1.5, length=domain.diameter / 4))
        squares = WORLD.allreduce((field.samples(2, seed=1) ** 2).sum())
        assert 0.01 < squares / (2 * field.dofs.size_global) < 10, path

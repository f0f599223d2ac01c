"""A converted file gives all that its original does."""

import os
import resource
import subprocess

import dolfinx
import meshio
import numpy as np
import pytest

from dnaspde import read_mesh
from dnaspde.files import conversion
from dnaspde.files.conversion import convert_mesh
from dnaspde.files.readers.formats import READERS, ending_of, open_mesh
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh
from dnaspde.files.readers.xdmf.listing import Listing
from tests.files.test_formats import ABAQUS, CASES, written  # noqa: F401  (a fixture)
from tests.files.test_slices import on_first_rank, outcome, square
from tests.meshing import SELF, WORLD, measure
from tests.programs import MESHES, dnaspde, environment, python_command
from tests.small_files import POINTS, TRIANGLES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A quadrilateral and two triangles with gaps in their numbers. One is listed for two groups.
MIXED = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
1 1 "inlet <é>"
2 1 "sand"
2 2 "clay"
2 3 "7"
$EndPhysicalNames
$Nodes
7
60 0 0 0
50 1 0 0
40 2 0 0
5 9 9 9
30 2 1 0
20 1 1 0
10 0 1 0
$EndNodes
$Elements
6
3 1 2 1 1 60 10
4 1 2 8 1 50 20
11 2 2 2 1 50 40 30
17 3 2 1 1 60 50 20 10
12 2 2 2 1 50 30 20
19 2 2 3 1 50 40 30
$EndElements
"""


def assert_converts(path, folder, most_regions=None):
    """The original is read by one rank alone, and the converted file by all."""
    output = folder / "converted.xdmf"
    WORLD.barrier()
    result = WORLD.bcast(None if WORLD.rank else convert_mesh(path, output, overwrite=True))
    assert isinstance(open_mesh(output), Listing)
    for region in [None, "nowhere", *result.regions[:most_regions], *result.other_groups[:1]]:
        expected, found = outcome(path, SELF, region=region), outcome(output, WORLD, region=region)
        if isinstance(expected, str):
            assert found == expected, (path, region)
            continue
        # What the format's own reader left out is told once, as the file is converted.
        kinds = ("were split into", "no area", "concave or twisted")
        of_cells = [each for each in expected[0] if any(kind in each for kind in kinds)]
        assert set(of_cells) >= set(found[0]) >= {e for e in of_cells if "polygon" not in e}
        is_same = found[1:] == expected[1:]  # pytest would take long to explain a difference
        assert is_same, (path, region)
    return result


@pytest.mark.parallel
def test_mixed_cells_keep_their_groups_and_numbers(folder):
    on_first_rank((folder / "a.msh").write_text, MIXED, "utf-8")
    result = assert_converts(folder / "a.msh", folder)
    assert (result.nodes, result.cells) == (7, 3)
    assert result.regions == [2, "clay", 1, "sand", 3, "7"]
    _, _, groups, numbers, _ = outcome(folder / "converted.xdmf", WORLD)
    assert groups == [(1, [[0, 6]]), ("inlet <é>", [[0, 6]]), (8, [])]
    assert numbers == [[60, 50, 40, 5, 30, 20, 10], [11, 17, 17, 12]]
    sand = read_mesh(folder / "converted.xdmf", region="SAND")
    assert sand.topology.cell_name() == "quadrilateral"


@pytest.mark.parallel
def test_an_assembly_keeps_its_labels_and_node_sets(folder):
    on_first_rank((folder / "a.inp").write_text, ABAQUS, "utf-8")
    assert_converts(folder / "a.inp", folder)
    _, _, groups, numbers, _ = outcome(folder / "converted.xdmf", WORLD)
    assert dict(groups)["bord gauche é"] == [[0, 3], [5, 8]]
    assert numbers[1] == ["one.1", "two.1"]


@pytest.mark.parallel
@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, ending in CASES if ending == "msh"])
def test_every_kind_of_cell_is_converted(written, folder, name):  # noqa: F811
    assert_converts(written / f"{name}.msh", folder)


@pytest.mark.parallel
@pytest.mark.slow
def test_cells_whose_kinds_alternate_keep_their_order(folder):
    points = np.array([(x, y, 0.0) for x in range(121) for y in range(2)])
    blocks = [
        ("quad", [[k, k + 2, k + 3, k + 1]]) if k % 4 else ("triangle", [[k, k + 2, k + 1]])
        for k in range(0, 240, 2)
    ]
    tags = [np.array([1 + (k < 10)]) for k in range(120)]
    mesh = meshio.Mesh(points, blocks, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags})
    on_first_rank(meshio.write, folder / "a.msh", mesh, "gmsh22")
    assert assert_converts(folder / "a.msh", folder).regions == [2, 1]


@pytest.mark.slow
def test_the_public_meshes_are_converted(public_meshes, folder):
    for path in sorted(public_meshes.iterdir()):
        if ending_of(path) in READERS and not isinstance(outcome(path, SELF), str):
            assert_converts(path, folder, most_regions=1)


def test_groups_without_cells_keep_their_place(tmp_path, monkeypatch):
    """Exodus's side sets come as a block for each side of each block, so many are empty."""
    edges = np.array([[0, 1]])
    blocks = [
        CellBlock("interval", edges[:0], ("top",)),
        CellBlock("interval", edges[:0], ("none",)),
        CellBlock("interval", edges, ("bottom",)),
        CellBlock("triangle", np.array(TRIANGLES)),
        CellBlock("interval", edges + 2, ("top",)),
    ]
    monkeypatch.setattr(conversion, "open_mesh", lambda *_: RawMesh(np.array(POINTS), blocks))
    convert_mesh(tmp_path / "a.exo", tmp_path / "a.xdmf")
    groups = outcome(tmp_path / "a.xdmf", SELF)[2]
    assert groups == [("top", [[2, 3]]), ("none", []), ("bottom", [[0, 1]])]


def test_a_converted_file_can_be_converted_again(tmp_path):
    (tmp_path / "a.msh").write_text(MIXED, "utf-8")
    convert_mesh(tmp_path / "a.msh", tmp_path / " é 1.xmf")
    assert assert_converts(tmp_path / " é 1.xmf", tmp_path).regions[:2] == [2, "clay"]


def test_dolfinx_takes_a_converted_mesh_of_one_kind(tmp_path):
    (tmp_path / "a.inp").write_text(ABAQUS, "utf-8")
    convert_mesh(tmp_path / "a.inp", tmp_path / "a.xdmf")
    with dolfinx.io.XDMFFile(SELF, tmp_path / "a.xdmf", "r") as file:
        assert measure(file.read_mesh()) == pytest.approx(4)


def test_a_broken_mesh_is_refused_unless_a_region_is_sound(tmp_path):
    cells = {"triangle": [*TRIANGLES, [0, 1, 3]]}
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(POINTS, cells))
    with pytest.raises(ValueError, match=r"Cannot read .*a\.xdmf: its cells overlap"):
        convert_mesh(tmp_path / "a.xdmf", tmp_path / "b.xdmf")
    assert sorted(os.listdir(tmp_path)) == ["a.h5", "a.xdmf"]
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(POINTS, cells, cell_data={"part": [[1, 1, 2]]}))
    with pytest.warns(
        UserWarning, match="only a region, such as 1, can be read: its cells overlap"
    ):
        convert_mesh(tmp_path / "a.xdmf", tmp_path / "b.xdmf")
    assert measure(read_mesh(tmp_path / "b.xdmf", region=2)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("b.vtu", {}, "must end in .xdmf"),
        ("a:b.xdmf", {}, "plainer name"),
        ("a.xdmf", {"overwrite": True}, "The mesh is read from"),
        ("a.xmf", {"overwrite": True}, r"The mesh is read from .*a\.h5"),
        ("taken.xdmf", {}, "taken.h5 exists.*--overwrite"),
        ("nowhere/b.xdmf", {}, "Cannot write"),
        ("b.xdmf", {"cell_size": 0.1}, "is meshed already"),
    ],
)
def test_nothing_is_written_where_it_should_not_be(tmp_path, output, options, message):
    meshio.write_points_cells(tmp_path / "a.xdmf", POINTS, {"triangle": TRIANGLES})
    (tmp_path / "taken.h5").write_text("samples")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=message):
        convert_mesh(tmp_path / "a.xdmf", tmp_path / output, **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_a_failed_write_leaves_the_old_files(tmp_path):
    points, cells = square(800)
    meshio.write_points_cells(tmp_path / "a.xdmf", points, {"triangle": cells})
    for name in ("b.xdmf", "b.h5"):
        (tmp_path / name).write_text("old")
    done = subprocess.run(
        python_command("-m", "dnaspde", "convert", "a.xdmf", "b.xdmf", "--overwrite"),
        cwd=tmp_path,
        env=environment(),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**25, 2**25)),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert (done.returncode, done.stderr) == (1, "error: Cannot write b.xdmf: File too large.\n")
    assert sorted(os.listdir(tmp_path)) == ["a.h5", "a.xdmf", "b.h5", "b.xdmf"]
    assert (tmp_path / "b.xdmf").read_text() == (tmp_path / "b.h5").read_text() == "old"


@pytest.mark.slow
def test_the_command_gives_a_file_with_the_same_table(tmp_path):
    options = {"cwd": tmp_path, "ranks": 2}
    plate = f"{MESHES / 'plate.geo'} --cell-size 0.1"
    done = dnaspde(f"convert {plate} plate.xdmf", **options)
    assert done.out.count("horizontal") == 1
    assert dnaspde(f"convert {plate} plate.xdmf", code=2, **options).err.count("exists") == 1
    flags = "--nu 1 --length 0.3 --method dna --groups horizontal,holes --space DG0 --seed 1"
    dnaspde(f"sample {plate} {flags} -o a.csv", cwd=tmp_path)
    dnaspde(f"sample plate.xdmf {flags} -o b.csv", **options)
    a, b = (np.loadtxt(tmp_path / name, delimiter=",", skiprows=1) for name in ("a.csv", "b.csv"))
    assert np.array_equal(a[:, 0], b[:, 0])
    assert b == pytest.approx(a, abs=1e-9)


def test_a_cell_that_loses_a_number_gets_a_warning(tmp_path):
    deck = "*Node\n1,0,0\n2,1,0\n3,1,1\n*Element, type=CPS3\n7,1,2,3\n9,2,3,1\n"
    (tmp_path / "a.inp").write_text(deck)
    with pytest.warns(UserWarning, match="1 of its cells repeat others"):
        convert_mesh(tmp_path / "a.inp", tmp_path / "b.xdmf")

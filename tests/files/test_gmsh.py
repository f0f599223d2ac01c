import gmsh
import numpy as np
import pytest

from dnaspde import read_mesh
from tests.meshing import WORLD, measure
from tests.programs import MESHES

SQUARE_SCRIPT = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n'
SEGMENT = 0.25 * np.pi / 3 - 0.25 * np.sqrt(0.1875)  # of the stern's disc, beyond x = 0.25
SHIPPED = {
    "square": 1,
    "disc": np.pi,
    "hexagon": 1.5 * np.sqrt(3) * 0.64,
    "ship": 1.75 + np.pi / 8 - SEGMENT,
    "L": 1.92,
    "plate": 2 - 0.045 * np.pi,
    "cube": 1,
    "ball": 4 / 3 * np.pi,
    "bracket": 0.39 - 0.5 * np.pi * 0.15**2,
}


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_geometries_have_their_measure(name):
    assert measure(read_mesh(MESHES / f"{name}.geo")) == pytest.approx(SHIPPED[name], rel=5e-3)


def test_cell_size_sets_the_cells():
    meshes = [read_mesh(MESHES / "square.geo", cell_size=size) for size in (0.1, 0.02)]
    counts = [mesh.topology.index_map(2).size_global for mesh in meshes]
    assert counts == pytest.approx([4 / np.sqrt(3) / size**2 for size in (0.1, 0.02)], rel=0.1)


def write_with_gmsh(path, name, size, options, parts=0):
    """Returns gmsh's own measure of the mesh."""
    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(MESHES / f"{name}.geo"))
        for option, value in {"MeshSizeMax": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        dimension = gmsh.model.getDimension()
        gmsh.model.mesh.generate(dimension)
        if parts:
            gmsh.model.mesh.partition(parts)
        gmsh.write(str(path))
        total = 0
        for kind in gmsh.model.mesh.getElementTypes(dimension):
            points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss6")
            determinants = gmsh.model.mesh.getJacobians(kind, points)[1]
            total += np.abs(determinants.reshape(-1, len(weights)) @ weights).sum()
        return total
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ship", {}),
        ("disc", {"ElementOrder": 3, "SaveAll": 1}),
        ("disc", {"ElementOrder": 2, "SubdivisionAlgorithm": 1, "FirstNodeTag": 1000}),
        ("ball", {"ElementOrder": 2}),
        ("cube", {"ElementOrder": 2, "SubdivisionAlgorithm": 2}),
    ],
)
def test_msh_files_have_the_measure_that_gmsh_gives(tmp_path, name, options, version, binary):
    path = tmp_path / "mesh.msh"
    expected = write_with_gmsh(
        path, name, 0.5, {**options, "MshFileVersion": version, "Binary": binary}
    )
    assert measure(read_mesh(path)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("options", [{"MshFileVersion": 4.0}, {"MshFileVersion": 1}], ids=str)
def test_gmsh_converts_the_versions_that_are_not_parsed(tmp_path, options):
    expected = write_with_gmsh(tmp_path / "mesh.msh", "ship", 0.5, options)
    (tmp_path / "mesh.msh.opt").write_text(f'SystemCall "touch {tmp_path}/ran";\n')
    assert measure(read_mesh(tmp_path / "mesh.msh")) == pytest.approx(expected, rel=1e-9)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("binary", [0, 1])
def test_a_partitioned_file_keeps_its_groups(tmp_path, binary):
    options = {"Binary": binary}
    for name, parts in (("whole", 0), ("parts", 3)):
        write_with_gmsh(tmp_path / f"{name}.msh", "plate", 0.2, options, parts)
    whole, parts = (read_mesh(tmp_path / f"{name}.msh") for name in ("whole", "parts"))
    assert measure(parts) == pytest.approx(measure(whole))
    assert len(parts.boundary_groups["holes"]) == len(whole.boundary_groups["holes"]) > 0


def test_repeated_sections_of_elements_all_count(tmp_path):
    nodes = "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
    sections = (f"$Elements\n1\n{row}\n$EndElements\n" for row in ("1 2 0 1 2 3", "2 2 0 1 3 4"))
    (tmp_path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{''.join(sections)}"
    )
    assert measure(read_mesh(tmp_path / "a.msh")) == pytest.approx(1)


@pytest.mark.parametrize("line", ["Mesh.MeshSizeFactor = 4;", "Transfinite Curve{:} = 3;"])
def test_a_script_that_overrides_the_cell_size_warns(tmp_path, line):
    (tmp_path / "a.geo").write_text(f"{SQUARE_SCRIPT}{line}\n")
    with pytest.warns(UserWarning, match="in spite of cell_size=0.1"):
        read_mesh(tmp_path / "a.geo", cell_size=0.1)


@pytest.mark.parametrize(
    "line",
    [
        "Mesh.MeshSizeMax = 1e-6;",
        "MeshSize{ PointsOf{ Surface{1}; } } = 1e-6;",
        'Field[1] = MathEval; Field[1].F = "1e-6"; Background Field = 1;',
    ],
)
def test_a_script_that_would_give_far_too_many_cells_is_refused(tmp_path, line):
    (tmp_path / "a.geo").write_text(f"{SQUARE_SCRIPT}{line}\n")
    with pytest.raises(ValueError, match=r"would give some \de\+1[12] cells"):
        read_mesh(tmp_path / "a.geo")


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("missing.msh", None, "No such file"),
        ("empty.msh", "", "empty"),
        ("cut.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n", "cut short"),
        ("script.msh", "Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        ("broken.geo", "Point(1) = {0, 0", "syntax error"),
        ("mesh.txt", "x", "ending"),
    ],
)
def test_a_bad_file_is_named_with_its_cause_on_all_ranks(folder, name, text, cause):
    if text is not None and WORLD.rank == 0:
        (folder / name).write_text(text)
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        read_mesh(folder / name)

import json
import re

import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import dnaspde as package
from tests.meshing import points_of, spatial_order, whole
from tests.programs import MESHES, dnaspde, python

pytestmark = pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
MODEL = "--nu 1 --length 0.4"
SHIP = f"sample {MESHES}/ship.geo --cell-size 0.2 {MODEL} --method dna -n 7 --seed 3"


@pytest.fixture(scope="module")
def expected():
    mesh = package.read_mesh(MESHES / "ship.geo", cell_size=0.2)
    field = package.MeshField(mesh, package.Matern(nu=1, length=0.4), method="dna")
    return points_of(field), whole(field, field.samples(7, seed=3))


@pytest.mark.parametrize(("ranks", "ensembles"), [(1, 1), (2, 1), (3, 2), (3, 3)])
def test_npz_holds_the_samples_of_the_python_interface(tmp_path, expected, ranks, ensembles):
    done = dnaspde(f"{SHIP} --ensembles {ensembles} -o a.npz", ranks=ranks, cwd=tmp_path)
    assert done.out.count("seed 3") == 1
    assert "7/7" in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]
    stored = np.load(tmp_path / "a.npz")
    order = spatial_order(stored["points"])
    assert np.allclose(stored["points"][order], expected[0], rtol=0, atol=1e-14)
    assert np.allclose(stored["samples"][:, order], expected[1], rtol=0, atol=1e-9)
    meta = json.loads(stored["meta"].item())
    assert (meta["seed"], meta["method"], meta["model"]["length"]) == (3, "dna", 0.4)
    assert (meta["package_version"], meta["format_version"]) == (package.__version__, 1)


def test_xdmf_has_a_step_for_each_sample(tmp_path, expected):
    dnaspde(f"{SHIP} -o a.xdmf", ranks=2, cwd=tmp_path)
    with meshio.xdmf.TimeSeriesReader(tmp_path / "a.xdmf") as reader:
        order = spatial_order(reader.read_points_cells()[0])
        steps = [reader.read_data(step)[1]["field"] for step in range(reader.num_steps)]
    assert np.allclose(np.array(steps)[:, order], expected[1], rtol=0, atol=1e-9)


@pytest.mark.parametrize("domain", ["box:30", "box:8x4 --extent 2x1", "box:3x3x3"])
@pytest.mark.slow
def test_a_picture_shows_colour_in_every_dimension(tmp_path, domain):
    dnaspde(f"sample {domain} {MODEL} -n 2 --seed 1 -o a.npz --plot a.png", cwd=tmp_path)
    assert (np.ptp(imread(tmp_path / "a.png")[..., :3], axis=2) > 0.2).mean() > 0.005


def test_a_drawn_seed_is_reported_and_recorded(tmp_path):
    done = dnaspde(f"sample box:4 {MODEL} -o a.npz --ensembles 2", ranks=2, cwd=tmp_path)
    seed = json.loads(np.load(tmp_path / "a.npz")["meta"].item())["seed"]
    assert f"seed {seed}," in done.out


@pytest.mark.parametrize(
    ("ranks", "arguments", "message"),
    [
        (1, "box:4 --nu nan --length 1", "nu must be a finite"),
        (2, "box:4 --nu 1 --length 0", "length must be above 0"),
        (3, f"box:4 {MODEL} --colour red", "--colour"),
        (3, f"absent.msh {MODEL}", "absent.msh: No such file"),
        (2, f"box:4 {MODEL} --ensembles 3", "at least 3 ranks"),
        (1, f"box:4xfour {MODEL}", "whole numbers"),
        (1, f"box:4x4 --extent 1x2x3 {MODEL}", "one side for each axis"),
        (1, f"box:4 {MODEL} --method best", "method must be one of"),
        (2, f"box:4 {MODEL} --plot absent/a.png", "Cannot write"),
        (1, f"box:4 {MODEL} -o a.xls", "must end in"),
    ],
)
def test_bad_input_gives_one_message_and_no_files(tmp_path, ranks, arguments, message):
    done = dnaspde(f"sample -o a.xdmf {arguments}", ranks=ranks, cwd=tmp_path, code=2)
    assert re.fullmatch(f"error: .*{message}.*\n", done.err)
    assert not done.out
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples_written(tmp_path):
    program = (
        "import atexit, resource; from dnaspde.cli import main\n"
        "atexit.register(lambda: print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)); main()"
    )
    peaks = []
    for count in (200, 4200):  # the difference is 135 MB of samples
        line = f"sample box:64x64 {MODEL} --method neumann -n {count} -o {count}.xdmf"
        peaks.append(int(python("-c", program, *line.split(), cwd=tmp_path).out.split()[-1]))
    assert peaks[1] - peaks[0] < 5000  # kB


def test_info_tries_mpi_and_the_solvers():
    done = dnaspde("info", ranks=2)
    assert re.search(r"DOLFINx +0\.\d+.*on 2 rank.*Cholesky works.*GAMG works", done.out, re.S)
    assert done.err == ""


@pytest.mark.slow
def test_a_missing_compiler_is_named_and_a_file_needs_no_forms_but_those_of_a_box(tmp_path):
    line = "--nu 1 --length 0.2 --method neumann --overwrite -o a.npz"
    cache = {"XDG_CACHE_HOME": str(tmp_path), "cwd": tmp_path}
    for ranks in (1, 2):
        done = dnaspde(f"sample box:8x8 {line}", ranks=ranks, code=1, CC="false", **cache)
        assert re.fullmatch(r"error: DOLFINx could not compile.*C compiler.*\n", done.err)
    dnaspde(f"sample box:8x8 {line}", **cache)
    dnaspde(f"sample {MESHES}/square.geo {line}", CC="false", **cache)


@pytest.mark.slow
def test_neither_the_mesh_nor_another_picture_is_replaced(tmp_path):
    corners = np.array([[0.0, 0], [1, 0], [0, 1]])
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(corners, [("triangle", [[0, 1, 2]])]))
    (tmp_path / "a.xdmf").rename(tmp_path / "b.xdmf")  # its arrays stay in a.h5
    (tmp_path / "c.png").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for flags, message in [
        ("-o b.xdmf --overwrite", "The mesh is read from b.xdmf"),
        ("-o a.xdmf --overwrite", "The mesh is read from a.h5"),
        ("-o c.npz --plot c.png --resume", "c.png exists"),
        ("-o c.npz --lognormal --mean 1000", "add --std"),
        ("-o c.npz --lognormal --sigma 1e6 -n 9 --seed 1", "not finite"),
        ("-o c.xdmf --lognormal --sigma 1e6 -n 9 --seed 1", "not finite"),
    ]:
        done = dnaspde(f"sample b.xdmf --nu 1 --length 2 {flags}", cwd=tmp_path, code=2)
        assert message in done.err
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before

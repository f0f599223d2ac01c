import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from importlib import import_module

import pytest
from click.testing import CliRunner

import dnaspde
from dnaspde.cli.commands import commands
from tests.programs import MESHES, ROOT, environment, python


def test_import_starts_no_mpi():
    code = "import sys, dnaspde; dnaspde.Matern(nu=1, length=1); print(*sys.modules)"
    loaded = {name.split(".")[0] for name in python("-c", code).out.split()}
    assert not loaded & {"mpi4py", "dolfinx", "petsc4py", "h5py", "matplotlib", "click"}


def test_every_public_name_loads():
    assert all(getattr(dnaspde, name).__name__ == name for name in dnaspde.__all__)


def test_run_passes_on_output_and_exit_code_and_adds_nothing(tmp_path):
    if os.environ.get("VIRTUAL_ENV") != str(ROOT.resolve() / ".venv"):
        pytest.skip("not started by ./run")
    command = [ROOT / "run", "sh", "-c", 'pwd; echo "$1"; exit 3', "sh", "a b"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (3, f"{tmp_path}\na b\n", "")


def command_after(setup, line, **options):
    code = f"import sys\n{setup}\nfrom dnaspde.cli import main; main()"
    return python("-c", code, *line.split(), **options)


def test_without_dolfinx_grids_work_and_meshes_say_how_to_get_it(tmp_path):
    setup = "sys.modules.update(dict.fromkeys(['mpi4py', 'dolfinx', 'petsc4py', 'gmsh']))"
    line = "--nu 1 --length 0.2 -o a.xdmf --plot a.png --overwrite"
    command_after(setup, f"sample grid:9x9 {line}", cwd=tmp_path)
    assert dnaspde.load(tmp_path / "a.xdmf").samples.shape == (1, 81)
    for mesh in (f"sample box:8x8 {line}", f"sample {MESHES}/disc.geo {line}", "compare"):
        message = command_after(setup, mesh, cwd=tmp_path, code=1).err
        assert re.fullmatch(r"error: Meshes need DOLFINx 0.9.*conda.*standalone.*\n", message)
    assert dnaspde.load(tmp_path / "a.xdmf").samples.shape == (1, 81)
    assert "DOLFINx    not available: Meshes need" in command_after(setup, "info").out


def test_without_dolfinx_points_can_be_coupled():
    code = """
import sys
sys.modules.update(dict.fromkeys(["mpi4py", "dolfinx", "petsc4py"]))
from dnaspde import Matern, PointField, coupled
model = Matern(nu=1, length=0.3)
fine, coarse = coupled(PointField([0, 0.5, 1], model), PointField([0, 1], model)).sample(seed=1)
print(list(fine[::2]) == list(coarse))
"""
    assert python("-c", code).out == "True\n"


def test_a_dolfinx_too_old_is_refused_and_a_newer_one_is_tried(tmp_path):
    setup = "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '{}'"
    done = command_after(setup.format("0.8.0"), "check box:8x8 --nu 1 --length 0.2", code=1)
    assert done.err == "error: DOLFINx 0.8.0 is not supported: dnaspde needs 0.9 or later.\n"
    done = command_after(setup.format("1.0.0.dev0"), "info")
    assert done.err == "warning: DOLFINx 1.0.0.dev0 is newer than 0.11, the last one tested.\n"
    assert "DOLFINx    1.0.0.dev0" in done.out


@pytest.mark.parametrize(
    "field",
    [
        "GridField(Grid(9), model, method='dna')",
        "MeshField(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 9), model, method='neumann')",
    ],
)
def test_a_warning_is_seen_though_ffcx_sends_them_to_logging(field):
    code = (
        "from mpi4py import MPI; import dolfinx, logging; logging.captureWarnings(True)\n"
        f"from dnaspde import {field.partition('(')[0]}, Grid, Matern\n"
        f"model = Matern(nu=1.5, length=1); {field}"
    )
    assert "AccuracyWarning" in python("-c", code).err


def test_a_program_may_import_dolfinx_first():
    if os.environ.get("VIRTUAL_ENV") != str(ROOT.resolve() / ".venv"):
        pytest.skip("not started by ./run")
    code = "import dolfinx; from mpi4py import MPI; print(MPI.COMM_WORLD.size)"
    assert python("-c", code, ranks=2).out.count("2") == 2


@pytest.mark.slow
def test_run_builds_on_a_dolfinx_that_is_there(tmp_path):
    for name in ("run", "pyproject.toml", "constraints.txt", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("dnaspde", "stacks"):
        shutil.copytree(ROOT / name, tmp_path / name)
    code = "import dnaspde.fenics as f; print(f.__file__, f.dolfinx.__file__)"
    done = subprocess.run(
        [tmp_path / "run", "python", "-P", "-c", code],
        env=environment(DNASPDE_PYTHON=sys.executable, PYTHONPATH=""),
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr
    package, outer = done.stdout.split()
    assert package.startswith(str(tmp_path))
    assert outer == import_module("dolfinx").__file__
    (listed,) = tmp_path.glob(".venv/lib/*/site-packages/outer.pth")
    assert f"{os.path.dirname(os.__file__)}'" not in listed.read_text()


def test_installing_asks_for_no_dolfinx_petsc_or_mpi():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert "numpy" in " ".join(required)
    assert not re.search("dolfinx|fenics|petsc|mpi", " ".join(required))


def test_version_and_help():
    runner = CliRunner()
    assert runner.invoke(commands, "--version").output == f"dnaspde {dnaspde.__version__}\n"
    for name, command in commands.commands.items():
        text = runner.invoke(commands, [name, "--help"]).output
        example = re.search(rf"Examples?:\n.*dnaspde {name}(.*)", text)[1]
        command.make_context(name, shlex.split(example))  # raises unless it takes these flags


@pytest.mark.parametrize("first", ["numpy, scipy.linalg", "dnaspde"])
@pytest.mark.parametrize("chosen", [None, 2])
def test_ranks_get_one_thread_each_unless_the_user_chooses(monkeypatch, first, chosen):
    for name in ("OMP", "OPENBLAS", "MKL"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", str(chosen))
    code = (
        f"import {first}, dnaspde.fem, threadpoolctl\n"
        "print(max(pool['num_threads'] for pool in threadpoolctl.threadpool_info()))"
    )
    expected = min(chosen or 1, len(os.sched_getaffinity(0)))
    assert python("-c", code, ranks=2).out.count(str(expected)) == 2

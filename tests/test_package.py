import os
import subprocess

import pytest

import dnaspde
from tests.programs import ROOT, python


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

"""The choice of the MPICH wheel's transport between hosts."""

import os
import subprocess
import sys
from importlib import metadata

import pytest

from dnaspde.core import machine
from tests.programs import ROOT, environment

VARIABLE = "MPIR_CVAR_CH4_NETMOD"
TWO_HOSTS = {"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}

pytestmark = pytest.mark.skipif(
    not list(metadata.distributions(name="mpich")), reason="the MPICH wheel is not installed"
)


@pytest.fixture
def transport(monkeypatch, tmp_path):
    """What a process chooses that has these variables, and has not started MPI."""
    monkeypatch.delitem(sys.modules, "mpi4py.MPI")
    monkeypatch.setattr(machine, "MPICH_SETTINGS_FILE", tmp_path / "mpich.conf")

    def chosen(**variables):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", variables)
            machine.choose_transport()
        return variables.get(VARIABLE)

    return chosen


def test_only_a_job_on_several_hosts_gets_libfabric(transport):
    assert transport() is None
    assert transport(PMI_SIZE="4", MPI_LOCALNRANKS="4") is None
    assert transport(**TWO_HOSTS) == "ofi"
    assert transport(SLURM_STEP_NUM_TASKS="4", SLURM_STEP_TASKS_PER_NODE="4") is None
    assert transport(SLURM_STEP_NUM_TASKS="4", SLURM_STEP_TASKS_PER_NODE="3,1") == "ofi"


def test_a_choice_stands(transport):
    assert transport(**TWO_HOSTS, MPIR_CVAR_CH4_NETMOD="ucx") == "ucx"
    assert transport(**TWO_HOSTS, MPICH_CH4_NETMOD="ucx") is None
    machine.MPICH_SETTINGS_FILE.write_text(f"# {VARIABLE}=ucx\n")
    assert transport(**TWO_HOSTS) == "ofi"
    machine.MPICH_SETTINGS_FILE.write_text(f"{VARIABLE}=ucx\n")
    assert transport(**TWO_HOSTS) is None


def test_another_mpi_is_left_alone(transport, monkeypatch):
    assert transport(**TWO_HOSTS, MPI4PY_LIBMPI="/opt/mpich/lib") is None
    assert transport(**TWO_HOSTS, LD_PRELOAD="/opt/mpich/lib/libmpi.so.12") is None
    wheel = next(file for file in metadata.files("mpich") if file.name == "libmpi.so.12")
    assert transport(**TWO_HOSTS, MPI4PY_LIBMPI=str(wheel.locate().parent)) == "ofi"

    files = metadata.files
    monkeypatch.setattr(metadata, "files", lambda name: files(name.replace("mpich", "absent")))
    assert transport(**TWO_HOSTS) is None


def solve_as_on_two_hosts(imports):
    """MPICH takes two names of this machine for two hosts."""
    code = (
        f"import sys; {imports}; from mpi4py import MPI; import dolfinx, dnaspde\n"
        "mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)\n"
        "model = dnaspde.Matern(nu=1, length=0.2)\n"
        "dnaspde.MeshField(mesh, model, method='dna', solver='iterative', tol=1).sample(seed=1)"
    )
    launcher = ["mpirun", "-launcher", "fork", "-hosts", "localhost,127.0.0.1", "-n", "2"]
    return subprocess.run(
        ["timeout", "120", *launcher, sys.executable, "-c", code],
        env=environment(FI_TCP_IFACE="lo", UCX_NET_DEVICES="lo"),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


WITHOUT_FINDER = "sys.meta_path[:] = [f for f in sys.meta_path if 'MpiFirst' not in repr(f)]"


@pytest.mark.slow
def test_a_solve_works_if_dnaspde_is_imported_first():
    done = solve_as_on_two_hosts(f"{WITHOUT_FINDER}; import dnaspde")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_solve_works_in_any_order_with_the_finder():
    finder = f"sys.path.append({str(ROOT / 'stacks')!r}); import mpi_first"
    done = solve_as_on_two_hosts(f"{WITHOUT_FINDER}; {finder}")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_solve_that_would_hang_is_refused_on_every_rank():
    done = solve_as_on_two_hosts(WITHOUT_FINDER)
    assert done.stderr.count("Import dnaspde before mpi4py") == 2, done.stderr

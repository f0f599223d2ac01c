import os

# Before BLAS loads: the parallel tests already use every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

from pathlib import Path

from mpi4py import MPI

import pytest


@pytest.fixture
def folder(tmp_path):
    """A scratch folder that all ranks share."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def public_meshes():
    path = Path(__file__).parents[1] / "../shared/meshes"
    if not path.is_dir():
        pytest.skip("the public meshes are not here")
    return path


def pytest_exception_interact(report):
    """A rank that went on to the next test alone would leave the others waiting."""
    if MPI.COMM_WORLD.size > 1:
        os.write(2, f"rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longrepr}\n".encode())
        MPI.COMM_WORLD.Abort(1)

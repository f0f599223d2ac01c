import multiprocessing
import os
import pickle
import threading

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from dnaspde import Grid, GridField, Matern, MeshField, Nugget, PointField
from dnaspde.core import machine
from dnaspde.core.operators import threaded
from dnaspde.core.parallel import threads

ROUGH = Matern(nu=0.5, length=0.1)
SMOOTH = Matern(nu=2, length=0.1)


def square():
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 30, 30, diagonal=CROSSED)


CROSSED = dolfinx.mesh.DiagonalType.crossed
FIELDS = {
    "grid": lambda: GridField(Grid((65, 70)), SMOOTH, mean=2),
    "long waves": lambda: MeshField(square(), Matern(nu=2, length=3), method="embed"),
    "embed": lambda: MeshField(square(), SMOOTH, method="embed"),
    "vecchia": lambda: MeshField(square(), ROUGH + Nugget(sigma=0.1), method="vecchia"),
    "points": lambda: PointField(np.random.default_rng(0).random((2000, 3)), ROUGH),
    "conditioned": lambda: FIELDS["grid"]().condition(PLACES, PLACES[:, 0], 0.1, trend="linear"),
    "conditioned points": lambda: FIELDS["points"]().condition([(0.5, 0.5, 0.5)], [1.0]),
    "sparse": lambda: FIELDS["vecchia"]().condition(PLACES, PLACES[:, 0], 0.1, method="sparse"),
}
PLACES = np.random.default_rng(1).integers(65, size=(5, 2)) / 64


@pytest.fixture
def use(monkeypatch):
    return lambda count: monkeypatch.setattr(threads, "usable_threads", lambda: count)


def threads_that_draw(field, monkeypatch):
    names, draw = set(), field.operator.draw

    def spy(*arguments):
        names.add(threading.current_thread().name)
        return draw(*arguments)

    monkeypatch.setattr(field.operator, "draw", spy)
    return names


@pytest.mark.parametrize("name", FIELDS)
def test_threads_do_not_change_a_sample(name, use, monkeypatch):
    if name == "conditioned points":  # each correction is then a product with the covariance
        monkeypatch.setattr("dnaspde.fields.kriging.conditioning.MAX_KEPT_ENTRIES", 0)
    field = FIELDS[name]()
    count = 5 * field.operator.batch + 3
    use(1)
    alone = field.samples(count, seed=3, start=7)
    use(3)
    names = threads_that_draw(field, monkeypatch)
    assert np.allclose(field.samples(count, seed=3, start=7), alone, rtol=0, atol=1e-13)
    assert any(name.startswith(threads.THREAD_NAME) for name in names)


@pytest.mark.parametrize("shape", [(600, 500), (60, 50, 70)])
def test_threads_share_one_large_transform(shape, use, monkeypatch):
    field = GridField(Grid(shape), SMOOTH)
    use(1)
    alone = field.samples(2, seed=1)
    use(3)
    monkeypatch.setattr(threaded, "MAX_THREADED_BYTES", 1)
    assert field.batch == 1
    assert np.array_equal(field.samples(2, seed=1), alone)
    assert np.array_equal(pickle.loads(pickle.dumps(field)).sample(seed=1), alone[0])


def test_a_solve_by_petsc_stays_on_the_calling_thread(use, monkeypatch):
    field = MeshField(square(), SMOOTH, method="dna", tol=1)
    use(3)
    names = threads_that_draw(field, monkeypatch)
    field.samples(3 * field.operator.batch, seed=1)
    assert names == {threading.current_thread().name}


def test_an_error_in_a_thread_reaches_the_caller(use):
    use(2)
    with pytest.raises(ZeroDivisionError):
        threads.in_threads(lambda number: 1 / number, [2, 1, 0, 3])


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_gets_threads_of_its_own(use):
    use(2)
    threads.in_threads(abs, range(8))
    child = multiprocessing.get_context("fork").Process(
        target=threads.in_threads, args=(abs, range(8)), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize(
    ("variables", "allowed", "quota", "expected"),
    [
        ({}, 16, np.inf, 16),
        ({}, 4, np.inf, 4),
        ({}, 16, 2.5, 2),
        ({"OMP_NUM_THREADS": "3,2"}, 16, np.inf, 3),
        ({"OMP_NUM_THREADS": "64"}, 4, np.inf, 4),
        ({"OMP_NUM_THREADS": "0"}, 4, np.inf, 1),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "4"}, 16, np.inf, 1),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "4", "OMP_NUM_THREADS": "16"}, 16, np.inf, 4),
        ({"PMI_SIZE": "32", "MPI_LOCALNRANKS": "32", "OMP_NUM_THREADS": "2"}, 16, np.inf, 1),
    ],
)
def test_the_count_of_threads_follows_the_job(variables, allowed, quota, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(allowed))
    monkeypatch.setattr(machine, "_installed_cores", lambda: 16)
    monkeypatch.setattr(machine, "_cgroup_cores", lambda: quota)
    assert machine.usable_threads() == expected


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000\n"}, 2.5),
        ({"cpu.max": "max 100000\n"}, np.inf),
        ({"cpu.cfs_quota_us": "50000\n", "cpu.cfs_period_us": "100000\n"}, 0.5),
        ({"cpu.cfs_quota_us": "-1\n", "cpu.cfs_period_us": "100000\n"}, np.inf),
    ],
)
def test_a_containers_quota_is_read(files, cores, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_cgroup_folders", lambda _: [tmp_path])
    assert machine._cgroup_cores.__wrapped__() == cores

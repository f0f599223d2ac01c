"""Real processes, signals and limits."""

import os
import re
import resource
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from xml.etree import ElementTree

from mpi4py import MPI

import h5py
import numpy as np
import pytest

from dnaspde import load
from tests.programs import dnaspde, environment, python, python_command

RUN = "sample box:24x24 --nu 1 --length 0.2 --method dna --seed 4"
COUNT = 4000


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken") / "a.npz"
    dnaspde(f"{RUN} -n {COUNT} -o {path}")
    return load(path).samples


@contextmanager
def under_way(line, path, ranks=1):
    command = python_command("-m", "dnaspde", *line.split(), "-o", path, ranks=ranks)
    options = {"env": environment(), "start_new_session": True, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as job:
        try:
            deadline, finished = time.monotonic() + 100, 0
            while not finished and job.poll() is None and time.monotonic() < deadline:
                time.sleep(0.01)
                with suppress(ValueError):
                    finished = len(load(path).samples)
            yield job
        finally:
            job.terminate()


def assert_first_of(path, unbroken, count=None):
    samples = load(path).samples
    assert len(samples) == count if count else 0 < len(samples) < COUNT
    assert np.allclose(samples, unbroken[: len(samples)], rtol=0, atol=1e-9)
    if path.suffix == ".xdmf":
        assert (
            len(samples) - 1024 <= len(ElementTree.parse(path).findall(".//Time")) <= len(samples)
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "number", "ranks", "again"),
    [
        ("xdmf", signal.SIGKILL, 1, "2"),
        ("xdmf", signal.SIGTERM, 2, "1"),
        ("npz", signal.SIGKILL, 1, "1"),
        ("npz", signal.SIGUSR1, 1, "1"),
        ("xdmf", signal.SIGUSR1, 2, "1"),
        ("vtu", signal.SIGTERM, 1, "3 --ensembles 3"),
    ],
)
def test_a_run_that_was_stopped_is_readable_and_resumes(
    tmp_path, unbroken, ending, number, ranks, again
):
    path = tmp_path / f"a.{ending}"
    flags = "--stopped-code 75" if number == signal.SIGUSR1 else ""
    with under_way(f"{RUN} -n {COUNT} {flags}", path, ranks) as job:
        job.send_signal(number)
        message = job.communicate(timeout=60)[1]
    assert job.returncode == 75 if flags else job.returncode
    # Open MPI's mpirun answers SIGTERM by killing the ranks.
    is_aborted = number == signal.SIGTERM and ranks > 1 and MPI.get_vendor()[0] == "Open MPI"
    assert number == signal.SIGKILL or is_aborted or message.count("--resume") == 1
    assert_first_of(path, unbroken)
    assert "--resume" in dnaspde(f"{RUN} -n {COUNT} -o {path}", code=2).err
    dnaspde(f"{RUN} -n {COUNT} -o {path} --resume {again[1:]}", ranks=int(again[0]))
    assert_first_of(path, unbroken, COUNT)
    assert len(list(tmp_path.iterdir())) == 1 + (ending == "xdmf")


def test_two_jobs_cannot_write_one_file(tmp_path):
    with under_way(f"{RUN} -n 200000", tmp_path / "a.npz"):
        done = dnaspde(f"{RUN} -n 200000 -o a.npz --resume", cwd=tmp_path, code=2)
    assert "Another job is writing" in done.err


def test_a_file_size_limit_keeps_what_fitted(tmp_path, unbroken):
    command = python_command("-m", "dnaspde", *f"{RUN} -n {COUNT} -o a.xdmf".split())
    done = subprocess.run(
        command,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=100,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**7, 10**7)),
    )
    assert (done.returncode, done.stderr.count("error:")) == (1, 1)
    assert "File too large" in done.stderr
    assert_first_of(tmp_path / "a.xdmf", unbroken)


@pytest.mark.slow
def test_a_disk_that_fills_up_keeps_the_finished_batches(tmp_path, unbroken):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=30m", "none", tmp_path]).returncode:
        pytest.skip("needs the right to mount a small disk")
    path = tmp_path / "a.xdmf"
    try:
        with under_way(f"{RUN} -n {COUNT}", path, ranks=2) as job:
            with suppress(OSError):
                (tmp_path / "filler").write_bytes(bytes(30 * 2**20))
            message = job.communicate(timeout=60)[1]
        assert (job.returncode, message.count("error:")) == (1, 1)
        assert "No space left" in message
        assert_first_of(path, unbroken)
        (tmp_path / "filler").unlink()
        dnaspde(f"{RUN} -n {COUNT} -o {path} --resume")
        assert_first_of(path, unbroken, COUNT)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path])


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["xdmf", "npz"])
def test_a_finished_run_can_be_lengthened_but_not_changed(tmp_path, unbroken, ending):
    path = tmp_path / f"a.{ending}"
    dnaspde(f"{RUN} -n 5 -o {path} --resume")
    changes = {
        "--seed 5": "seed",
        "--nu 2": "model",
        "--extent 1x1.001": "mesh",
        "-n 2": "5 samples",
    }
    for flags, cause in changes.items() if ending == "npz" else ():
        assert cause in dnaspde(f"{RUN} -n 9 -o {path} --resume {flags}", code=2).err
    dnaspde(f"{RUN.removesuffix(' --seed 4')} -n 9 -o {path} --resume")
    assert_first_of(path, unbroken, 9)


def test_a_run_from_another_random_stream_is_not_continued(tmp_path):
    dnaspde(f"{RUN} -n 2 -o a.xdmf", cwd=tmp_path)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["samples/1"][:] *= -1
        file["checksums"][1] = file["samples/1"][:].view("<u8").sum() | np.uint64(1)
    assert "random stream" in dnaspde(f"{RUN} -n 4 -o a.xdmf --resume", cwd=tmp_path, code=2).err


def patched(lines, line, **options):
    return python("-c", f"{lines}\nfrom dnaspde.cli import main; main()", *line.split(), **options)


def test_a_long_series_grows_in_stages(tmp_path, unbroken):
    lines = "import dnaspde.files.writers.output as output; output.FIRST_STEPS = 10"
    patched(lines, f"{RUN} -n 1500 -o a.xdmf", cwd=tmp_path)
    assert_first_of(tmp_path / "a.xdmf", unbroken, 1500)


@pytest.mark.slow
def test_a_failure_on_one_rank_ends_the_job_with_one_message(tmp_path):
    lines = (
        "from mpi4py import MPI; from dnaspde.core.random.streams import NormalStreams\n"
        "def fail(*_): raise MemoryError('no more')\n"
        "if MPI.COMM_WORLD.rank == 1: NormalStreams.__init__ = fail"
    )
    done = patched(lines, f"{RUN} -o a.npz", ranks=3, cwd=tmp_path, code=1, timeout=60)
    assert re.findall("error: .*", done.err) == ["error: out of memory. no more (on rank 1)"]


@pytest.mark.parametrize("domain", ["box:40000x40000", "box:900x900x900", "grid:9000x9000x9000"])
def test_a_problem_too_large_is_refused_at_once(tmp_path, domain):
    done = dnaspde(
        f"sample {domain} --nu 1 --length 0.1 -o a.npz", cwd=tmp_path, code=2, timeout=30
    )
    assert re.fullmatch(r"error: .* about \S+ GiB .* Take fewer .*\n", done.err)


def test_a_launcher_of_another_mpi_is_refused(tmp_path):
    done = dnaspde(f"{RUN} -o a.npz", cwd=tmp_path, code=2, OMPI_COMM_WORLD_SIZE="2", PMI_SIZE="")
    assert "each is a job of one rank" in done.err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_jobs_share_a_form_cache_even_after_one_was_killed_while_compiling(tmp_path):
    variables = environment(XDG_CACHE_HOME=str(tmp_path))
    for _ in range(2):
        commands = (
            python_command("-m", "dnaspde", *f"{RUN} -o {k}.npz --overwrite".split())
            for k in range(3)
        )
        jobs = [subprocess.Popen(command, cwd=tmp_path, env=variables) for command in commands]
        assert [job.wait(100) for job in jobs] == [0, 0, 0]
        markers = list(tmp_path.rglob("*.c.cached"))
        assert markers
        list(map(os.unlink, markers))


@pytest.mark.slow
def test_a_job_runs_without_a_writable_home(tmp_path):
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), "/proc/nobody")
    dnaspde(f"{RUN} -o a.npz --plot a.png", ranks=2, cwd=tmp_path, **homes)
    assert (tmp_path / "a.png").exists()


@pytest.mark.slow
def test_hundreds_of_fields_exhaust_neither_communicators_nor_memory():
    code = """
import resource, warnings
from mpi4py import MPI
import dolfinx, dnaspde
warnings.simplefilter("ignore")
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
choices = [{"method": "dna"}, {"method": "neumann", "extension": 0.2}, {}]
for number in range(300):
    field = dnaspde.MeshField(mesh, dnaspde.Matern(nu=1, length=0.2), **choices[number % 3])
    field.sample(seed=1)
    if number in (60, 299) and mesh.comm.rank == 0:
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
kept = [field.sample(seed=1, index=index) for index in range(3000)]
"""
    early, late = map(int, python("-c", code, ranks=2).out.split())
    assert late - early < 30000  # kB


@pytest.mark.parametrize(
    ("domain", "method", "recorded"),
    [
        ("box:6x6", "--method vecchia+robin", ("vecchia+robin", [False, False])),
        ("places.csv", "--method embed+vecchia", ("embed+vecchia", [False, False])),
    ],
)
@pytest.mark.slow
def test_resume_keeps_each_terms_method(tmp_path, domain, method, recorded):
    np.savetxt(tmp_path / "places.csv", np.random.default_rng(0).random((30, 2)), delimiter=",")
    problem = f"sample {domain} --nu 1.5 --length 0.5 --add 'Matern(nu=1, length=0.8)' --seed 1"
    dnaspde(f"{problem} {method} -n 3 -o whole.npz", cwd=tmp_path)
    dnaspde(f"{problem} {method} -n 1 -o u.npz", cwd=tmp_path)
    dnaspde(f"{problem} -n 3 -o u.npz --resume", cwd=tmp_path)
    resumed = load(tmp_path / "u.npz")
    assert (resumed.meta["method"], resumed.meta["normalised_terms"]) == recorded
    assert np.allclose(resumed.samples, load(tmp_path / "whole.npz").samples)

"""Nothing is lost: not to another job, a failed run, a crash, or a file system without locks."""

import json
import os
import subprocess
import threading

import h5py
import meshio
import numpy as np
import pytest

from dnaspde import Grid, GridField, Matern, load, lognormal, read_mesh, save
from dnaspde.files.writers import claim
from tests.programs import dnaspde, environment, python_command
from tests.small_files import POINTS, TRIANGLES

FIELD = GridField(Grid((17, 17)), Matern(nu=1, length=0.2))
RUN = "sample grid:17x17 --nu 1 --length 0.2"


@pytest.mark.parametrize("ending", ["xdmf", "npz"])
def test_of_jobs_that_start_together_exactly_one_wins(tmp_path, ending):
    for trial in range(15):
        path = tmp_path / f"{trial}.{ending}"
        start, outcomes = threading.Barrier(3), {}

        def job(seed, path=path, start=start, outcomes=outcomes):
            field = GridField(FIELD.grid, FIELD.model)
            start.wait()
            try:
                outcomes[seed] = save(path, field, 3, seed)
            except ValueError as error:
                outcomes[seed] = str(error)

        threads = [threading.Thread(target=job, args=[seed]) for seed in range(3)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        (winner,) = (seed for seed, outcome in outcomes.items() if outcome == seed)
        del outcomes[winner]
        assert all("Another job" in text or "exists" in text for text in outcomes.values())
        assert load(path).meta["seed"] == winner
        assert np.array_equal(load(path).samples.ravel(), FIELD.samples(3, winner).ravel())


def test_a_claim_from_another_machine_holds_only_while_it_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(claim, "SILENCE_SECONDS", 1.0)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(claim, "_machine", lambda: "another")
        other = claim.Claim(tmp_path / "a.h5", tmp_path / "a.xdmf")
    with pytest.raises(ValueError, match="Another job is writing"):
        save(tmp_path / "a.xdmf", FIELD)
    (left_behind,) = tmp_path.iterdir()
    other.release()
    left_behind.write_text(json.dumps(["another", "1 1", "token", 7]))
    save(tmp_path / "a.xdmf", FIELD)
    assert sorted(os.listdir(tmp_path)) == ["a.h5", "a.xdmf"]


@pytest.mark.parametrize("ending", ["xdmf", "vtu"])
def test_a_failed_run_leaves_the_old_output_and_a_good_one_its_mode_and_link(tmp_path, ending):
    (tmp_path / "store").mkdir()
    target, link = tmp_path / f"store/a.{ending}", tmp_path / f"link.{ending}"
    save(target, FIELD, seed=1)
    target.chmod(0o640)
    link.symlink_to(target)
    before = {path: path.read_bytes() for path in target.parent.iterdir()}
    with pytest.raises(ValueError, match="not finite"):
        save(link, lognormal(FIELD, log_std=9000), overwrite=True)
    assert {path: path.read_bytes() for path in target.parent.iterdir()} == before

    save(link, FIELD, seed=2, overwrite=True)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o640
    assert load(target).meta["seed"] == load(link).meta["seed"] == 2


@pytest.mark.parametrize("has_checksums", [True, False])
@pytest.mark.parametrize("count", [8, 11])
def test_resuming_draws_damaged_samples_again(tmp_path, has_checksums, count):
    save(tmp_path / "a.xdmf", FIELD, 8, seed=3)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        for index in (2, 3, 7):
            file[f"samples/{index}"][100:170] = 0
        if not has_checksums:
            del file["checksums"]
    with pytest.warns(UserWarning, match=r"damaged samples \(2, 3, 7\)"):
        save(tmp_path / "a.xdmf", FIELD, count, resume=True)
    assert np.allclose(load(tmp_path / "a.xdmf").samples.ravel(), FIELD.samples(count, 3).ravel())


def test_samples_are_synced_before_they_count_and_before_their_store_goes(tmp_path, monkeypatch):
    from dnaspde.files.writers.hdf5 import Store

    events = []
    sync, unlink = os.fsync, os.unlink
    monkeypatch.setattr(
        os, "fsync", lambda fd: (events.append(os.readlink(f"/proc/self/fd/{fd}")), sync(fd))
    )
    monkeypatch.setattr(os, "unlink", lambda p, **k: (events.append(f"unlink {p}"), unlink(p, **k)))

    def noting(event, call):
        return lambda *arguments: (events.append(event), call(*arguments))

    monkeypatch.setattr(Store, "record", noting("count", Store.record))
    for name in ("write", "write_checksums", "write_mesh"):
        monkeypatch.setattr(Store, name, noting("values", getattr(Store, name)))
    save(tmp_path / "a.npz", FIELD, 3)
    events = [event for event in events if ".claim" not in event]
    assert events[events.index("count") - 1].endswith("a.npz.partial.h5")
    assert "values" not in events[events.index("count") :]
    before_removal = events[: events.index(f"unlink {tmp_path}/a.npz.partial.h5")]
    assert any(event.endswith(".a.npz") and "unlink" not in event for event in before_removal)


def test_a_file_that_h5py_has_open_is_read(tmp_path):
    save(tmp_path / "a.xdmf", FIELD, 2)
    meshio.write(tmp_path / "b.xdmf", meshio.Mesh(POINTS, {"triangle": TRIANGLES}))
    with h5py.File(tmp_path / "a.h5"), h5py.File(tmp_path / "b.h5"):
        assert len(load(tmp_path / "a.xdmf").samples) == 2
        assert read_mesh(tmp_path / "b.xdmf").topology.dim == 2


@pytest.mark.parametrize("picture", ["a.png", "a.svg", "a.pdf", "a.jpg"])
def test_resuming_replaces_only_its_own_picture(tmp_path, picture):
    from click.testing import CliRunner

    from dnaspde.cli.commands import commands

    def run(output, count):
        line = f"{RUN} --resume -o {tmp_path / output} -n {count} --plot {tmp_path / picture}"
        CliRunner().invoke(commands, line, catch_exceptions=False, standalone_mode=False)
        return (tmp_path / picture).read_bytes()

    assert run("a.npz", 1) != run("a.npz", 2)
    save(tmp_path / "b.npz", FIELD)
    with pytest.raises(ValueError, match="is not this run's"):
        run("b.npz", 2)


def test_tasks_of_srun_may_be_independent_but_not_on_one_file(tmp_path):
    task = {"SLURM_STEP_NUM_TASKS": "2", "cwd": tmp_path}
    dnaspde(f"{RUN} -o 0.npz", **task)
    dnaspde(f"{RUN} -o 1.npz", **task)
    assert "--mpi=pmix" in dnaspde(f"{RUN} -o 1.npz", code=2, **task).err
    assert "--mpi=pmix" in dnaspde("info", code=1, **task).out


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"NTASKS_PER_NODE": "64", "MEM_PER_NODE": "640"}, 640),
        ({"STEP_NUM_TASKS": "64", "STEP_TASKS_PER_NODE": "64", "MEM_PER_NODE": "640"}, 10),
        (
            {
                "STEP_NUM_TASKS": "9",
                "STEP_TASKS_PER_NODE": "4(x2),1",
                "NODEID": "2",
                "MEM_PER_NODE": "8",
            },
            8,
        ),
        ({"STEP_NUM_TASKS": "2", "MEM_PER_CPU": "100", "CPUS_ON_NODE": "6"}, 300),
    ],
)
def test_a_rank_counts_on_its_share_of_the_jobs_memory(monkeypatch, variables, mebibytes):
    from dnaspde.core.machine import memory

    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory() == mebibytes * 2**20


@pytest.mark.slow
def test_a_home_that_is_a_file_does_not_stop_a_solve(tmp_path):
    (tmp_path / "home").touch()
    variables = {
        k: v for k, v in environment(HOME=str(tmp_path / "home")).items() if "XDG" not in k
    }
    line = "-m dnaspde sample box:8x8 --nu 1 --length 0.3 --method robin -o a.npz"
    subprocess.run(
        python_command(*line.split()), cwd=tmp_path, env=variables, check=True, timeout=200
    )
    assert load(tmp_path / "a.npz").samples.shape == (1, 81)

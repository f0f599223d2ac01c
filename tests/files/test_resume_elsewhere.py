"""Resuming an ill-conditioned field where the arithmetic rounds in another way."""

import dataclasses
import hashlib
import json

import dolfinx
import h5py
import numpy as np
import pytest

from dnaspde import (
    AccuracyWarning,
    Exponential,
    Gaussian,
    MeshField,
    PointField,
    load,
    lognormal,
    save,
    transform,
)
from dnaspde.cli.commands import commands
from dnaspde.core.kernels import build
from dnaspde.core.random import streams
from dnaspde.files.tables.table import Table
from dnaspde.files.writers.hdf5 import checksums_of, word_sums
from tests.meshing import WORLD

pytestmark = pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
LINE = np.linspace(0, 1, 800)[:, np.newaxis]
SMOOTH = Gaussian(length=0.1)


def shift_last_sample(path, share):
    """Do to the store what another processor might have, by this share of the sample's range."""
    with h5py.File(path.with_suffix(".h5"), "r+") as file:
        index = file["finished"][0] - 1
        sample = file[f"samples/{index}"]
        sample[...] = sample[:] + share * np.ptp(sample)
        file["checksums"][index] = checksums_of(word_sums(sample[:]))


@pytest.mark.slow
def test_a_run_goes_on_without_fused_multiply_add(tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    save(path, PointField(LINE, SMOOTH), 2, seed=1)
    begun = load(path).samples
    with monkeypatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path))
        patch.setattr(build, "_processor_features", lambda: "")  # so kernels are not tuned
        build.load_kernel.cache_clear()
        try:
            field = PointField(LINE, SMOOTH)
            here = field.samples(3, seed=1)
            gap = np.abs(here[1] - begun[1]).max() / np.ptp(begun[1])
            if gap < 1e-5:
                pytest.skip("this processor's own kernels round as the plain ones do")
            with pytest.warns(AccuracyWarning, match=f"off by {gap:.1g} of its range"):
                save(path, field, 3, resume=True)
        finally:
            build.load_kernel.cache_clear()
    assert np.allclose(load(path).samples, [*begun, here[2]], rtol=0, atol=1e-12)


def test_only_the_same_field_is_excused(tmp_path, monkeypatch):
    def prior(mean=1.0, sigma=1.0, second=0.1):
        smooth = Gaussian(length=0.1, sigma=lambda x: sigma + x[0])
        model = smooth + Exponential(length=0.3, sigma=lambda x: second + 0 * x[0])
        return PointField(LINE, model, method="vecchia+embed", mean=mean)

    def made(prior, value=1.0, noise=0.1, log_std=0.5):
        return lognormal(prior.condition(LINE[[300]], [value], noise), log_std=log_std)

    path = tmp_path / "a.xdmf"
    same = prior()
    save(path, made(same), 2, seed=1)
    shift_last_sample(path, 1e-3)
    small = 1 + 1e-4
    for field, part in [
        (made(same, value=small), "observations"),
        (made(same, noise=0.1 * small), "observations"),
        (made(same, log_std=0.5 * small), "transform"),
        (made(prior(mean=small)), "mean"),
        (made(prior(sigma=small)), "model"),
        (made(prior(second=0.101)), "model"),
    ]:
        with pytest.raises(ValueError, match=f"its field differs in .*{part}"):
            save(path, field, 3, resume=True)
    with monkeypatch.context() as patch:
        patch.setattr(streams, "_philox_key", lambda _: np.array([1, 2], np.uint64))
        with pytest.raises(ValueError, match="random stream differs"):
            save(path, made(same), 3, resume=True)
    with pytest.warns(AccuracyWarning, match="off by 0.001 of its range"):
        save(path, made(same), 3, resume=True)

    shift_last_sample(path, 0.1)
    with pytest.raises(ValueError, match="random stream differs"):
        save(path, made(same), 4, resume=True)


def test_a_run_without_a_fingerprint_is_not_excused(tmp_path):
    smooth = PointField(LINE, SMOOTH)
    rough = PointField(LINE, Exponential(length=0.1))
    for name, field in {"rough": rough, "own": transform(smooth, np.tanh), "old": smooth}.items():
        path = tmp_path / f"{name}.xdmf"
        save(path, field, seed=1)
        shift_last_sample(path, 1e-4)
        if name == "old":
            meta = load(path).meta
            del meta["fingerprint"]
            with h5py.File(path.with_suffix(".h5"), "r+") as file:
                file["meta"][()] = json.dumps(meta)
        with pytest.raises(ValueError, match="where it began" if name == "old" else "differs. W"):
            save(path, field, 2, resume=True)


@pytest.mark.parallel
def test_a_fingerprint_does_not_depend_on_the_ranks(folder):
    def field_on(comm):
        mesh = dolfinx.mesh.create_unit_interval(comm, 400)
        model = SMOOTH + Exponential(length=0.3, sigma=0.1)
        return MeshField(mesh, model, method="vecchia+embed", mean=lambda x: x[0])

    path = folder / "a.xdmf"
    alone = WORLD.Split(WORLD.rank)
    if WORLD.rank == 0:
        save(path, field_on(alone), seed=1)
        shift_last_sample(path, 0.02)
    WORLD.barrier()
    field = field_on(WORLD)
    with pytest.warns(AccuracyWarning, match="off by 0.02 of its range"):
        save(path, field, 2, resume=True)


@pytest.mark.parametrize("is_released", [False, True])
def test_lognormal_observations_are_known_by_their_own_values(tmp_path, monkeypatch, is_released):
    def run(count):
        line = "sample grid:5x5 --nu 1 --length 0.5 --lognormal --observations t.csv -o a.xdmf"
        commands.main([*line.split(), "--resume", "-n", str(count)], standalone_mode=False)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("x,y,value\n0.25,0.5,3\n")
    run(1)
    if is_released:  # 0.2 recorded the checksum of the logarithms
        meta = load("a.xdmf").meta
        numbers = np.array([0.25, 0.5, np.log(3.0), 0], "<f8")
        meta["options"]["observations"] = hashlib.sha256(numbers).hexdigest()[:16]
        with h5py.File("a.h5", "r+") as file:
            file["meta"][()] = json.dumps(meta)
    else:

        def logarithms(table):
            return dataclasses.replace(table, values=np.nextafter(np.log(table.values), 9))

        monkeypatch.setattr(Table, "logarithms", logarithms)
    run(2)
    assert len(load("a.xdmf").samples) == 2
    (tmp_path / "t.csv").write_text("x,y,value\n0.25,0.5,3.0000001\n")
    with pytest.raises(ValueError, match="table of --observations has changed"):
        run(3)

"""Disks that are too small, or full."""

import os
import shutil
import subprocess
from types import SimpleNamespace

import meshio
import numpy as np
import pytest

from dnaspde import Exponential, Grid, GridField, MeshField, read_mesh, save
from dnaspde.files.writers import output
from tests.programs import python
from tests.small_files import write_exodus

FIELD = GridField(Grid((30, 30)), Exponential(length=0.2))


def set_free_bytes(monkeypatch, free):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    """A field on a file of each kind. All but the Exodus file are mostly other arrays."""
    folder = tmp_path_factory.mktemp("meshes")
    x = np.linspace(0, 1, 400)
    lines = {"line": np.column_stack([np.arange(399), np.arange(1, 400)])}
    others = {f"other{k}": x for k in range(60)}
    mesh = meshio.Mesh(np.column_stack([x, 0 * x, 0 * x]), lines, others)
    meshio.write(folder / "a.vtu", mesh, binary=False)
    meshio.write(folder / "a.msh", mesh, "gmsh22", binary=True)
    write_exodus(folder / "a.e", with_results=True, model="NETCDF4")
    model = Exponential(length=1)
    on_files = {name: read_mesh(folder / name) for name in os.listdir(folder)}
    return {name: MeshField(mesh, model, method="vecchia") for name, mesh in on_files.items()}


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 60])
@pytest.mark.parametrize(
    ("source", "name"),
    [(None, f"b.{ending}") for ending in ("xdmf", "npz", "vtu", "csv")]
    + [("a.vtu", "b.vtu"), ("a.msh", "b.msh"), ("a.msh", "b.inp"), ("a.e", "b.e")],
)
def test_an_output_is_refused_unless_it_fits(fields, tmp_path, monkeypatch, source, name, count):
    arguments = (tmp_path / name, fields[source] if source else FIELD, count)
    options = {"into_mesh": source == "a.vtu"}
    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.unlink", lambda *_, **__: None)  # so that the store stays
        save(*arguments, **options)
    peak = sum(file.stat().st_size for file in tmp_path.iterdir())
    shutil.rmtree(tmp_path)
    tmp_path.mkdir()

    set_free_bytes(monkeypatch, peak - 1)
    with pytest.raises(ValueError, match="its disk has"):
        save(*arguments, **options)
    assert not os.listdir(tmp_path)
    set_free_bytes(monkeypatch, 2 * peak + 2**17)
    save(*arguments, **options)


def test_a_growing_store_needs_room_for_its_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "FIRST_STEPS", 100)
    set_free_bytes(monkeypatch, 190 * 8 * FIELD.grid.size)
    save(tmp_path / "a.xdmf", FIELD, 100)
    with pytest.raises(ValueError, match="its disk has"):
        save(tmp_path / "b.xdmf", FIELD, 101)


def test_too_many_samples_are_refused_before_the_field_is_built(tmp_path, monkeypatch):
    from dnaspde.cli.commands import commands
    from dnaspde.cli.problem import Problem

    monkeypatch.delattr(Problem, "build_field")
    line = f"sample grid:9x9 --nu 1 --length 0.2 -n {10**15} -o {tmp_path}/a.csv"
    with pytest.raises(ValueError, match="its disk has"):
        commands.main(line.split(), standalone_mode=False)


# The disk claims to have room, as one with a quota does.
FILLING = """
import os, shutil, types, dnaspde
shutil.disk_usage = lambda _: types.SimpleNamespace(free=10**12)
model = dnaspde.Exponential(length=1)
for source, name in ("3.e", "a.xdmf"), ("3.e", "a.npz"), ("3.e", "a.e"), ("4.e", "a.e"):
    field = dnaspde.MeshField(dnaspde.read_mesh(source), model, method="vecchia")
    for free_pages in 0, 1, 2, 3, 5, 8, 12, 20, 40:
        with open("disk/filler", "wb") as file:
            file.write(bytes(4096 * (os.statvfs("disk").f_bavail - free_pages)))
        try:
            dnaspde.save(f"disk/{name}", field, 150, seed=1)
        except (OSError, ValueError) as error:
            assert str(error).startswith(f"Cannot write disk/{name}: "), error
            print(name, free_pages)
        os.unlink("disk/filler")
        assert not [each for each in os.listdir("disk") if each.startswith(".")]
        if os.listdir("disk") != ["a.e"]:
            dnaspde.save(f"disk/{name}", field, 150, seed=1, resume=True)
        for each in os.listdir("disk"):
            os.unlink(f"disk/{each}")
"""


@pytest.mark.slow
def test_a_disk_that_is_full_at_any_stage_gives_an_error_and_the_run_resumes(tmp_path):
    write_exodus(tmp_path / "3.e")
    write_exodus(tmp_path / "4.e", model="NETCDF4")
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "none", disk]).returncode:
        pytest.skip("needs the right to mount a small disk")
    try:
        done = python("-c", FILLING, cwd=tmp_path)
    finally:
        subprocess.run(["umount", "--lazy", disk])
    assert {"a.xdmf 0", "a.xdmf 20", "a.npz 2", "a.e 5", "a.e 40"} <= set(done.out.splitlines())
    assert done.err == ""

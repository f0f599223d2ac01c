"""The caches of compiled kernels and forms, where they are damaged or their variable is unsound."""

import os
from pathlib import Path

import numpy as np
import pytest

from dnaspde.core.kernels import build
from dnaspde.core.kernels.cache import cache_home, is_whole
from tests.programs import dnaspde, python

# A form and a kernel. The program prints the area of the unit square, and a sample.
PROGRAM = """
from mpi4py import MPI
import dolfinx, ufl, dnaspde
from dnaspde.fem.jit import compile_cached
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
area = 1 * ufl.dx(mesh)
form = compile_cached(mesh.comm, lambda options: dolfinx.fem.form(area, jit_options=options))
field = dnaspde.GridField(dnaspde.Grid(3), dnaspde.Exponential(length=1))
print(round(dolfinx.fem.assemble_scalar(form), 9), field.sample(seed=1))
"""


def test_a_library_is_whole_only_with_all_its_bytes(tmp_path):
    (tmp_path / "a.c").write_text("int one(void) { return 1; }\n")
    library = tmp_path / "a.so"
    assert not is_whole(library)
    build._compile(tmp_path / "a.c", build.FLAGS, library)
    assert is_whole(library)
    content = library.read_bytes()
    for length in np.linspace(0, len(content) - 1, 40).astype(int):
        library.write_bytes(content[:length])
        assert not is_whole(library)
    for length in (0, 100, len(content) // 2):
        library.write_bytes(content[:length].ljust(len(content), b"\0"))
        assert not is_whole(library)


@pytest.mark.parametrize(
    ("value", "folder"), [("", "/home/a/.cache"), ("b", "/home/a/.cache"), ("/b", "/b")]
)
def test_only_an_absolute_folder_moves_the_caches(monkeypatch, value, folder):
    monkeypatch.setenv("HOME", "/home/a")
    monkeypatch.setenv("XDG_CACHE_HOME", value)
    assert cache_home() == Path(folder)


@pytest.mark.slow
def test_the_caches_stay_out_of_the_working_folder_and_outlive_damage(tmp_path):
    work = tmp_path / "work"
    work.mkdir()
    place = {"cwd": work, "HOME": str(tmp_path)}
    printed = python("-c", PROGRAM, XDG_CACHE_HOME="", **place).out
    assert printed.startswith("1.0 [")
    libraries = list((tmp_path / ".cache").rglob("*.so"))
    assert {library.parent.name for library in libraries} == {"dnaspde", "dnaspde-kernels"}

    for library in libraries:
        os.truncate(library, library.stat().st_size // 2)
    assert python("-c", PROGRAM, XDG_CACHE_HOME="here", **place).out == printed
    assert all(map(is_whole, libraries))

    line = "sample grid:3x3 --nu 1 --length 1 -o ../a.npz --plot ../a.png"
    dnaspde(line, XDG_CACHE_HOME="here", **place)
    assert not os.listdir(work)

"""What is written, as VTK's own readers and dnaspde.load see it."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest
from click.testing import CliRunner

from dnaspde import Matern, MeshField, load, read_mesh
from dnaspde.cli.commands import commands
from dnaspde.fenics.versions import cell_nodes
from tests.meshing import measure
from tests.programs import MESHES
from tests.vtk_reading import through_vtk

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RELEASED = Path(__file__).parent / "released"
NAME = "k <é> & \"1/2\" 'x'"


def sample(domain, path, *flags):
    line = ["sample", domain, "--nu", 1, "--length", 0.6, "-n", 3, "--seed", 5, "-o", path, *flags]
    CliRunner().invoke(
        commands, list(map(str, line)), catch_exceptions=False, standalone_mode=False
    )
    return load(path)


@pytest.mark.parametrize("ending", ["xdmf", "vtu"])
@pytest.mark.parametrize(
    ("domain", "flags"),
    [
        ("box:5", []),
        ("box:5", ["--space", "P2"]),
        ("box:3x2", ["--space", "P2"]),
        ("box:3x2", ["--space", "DG0"]),
        ("box:2x2x2", ["--space", "P2"]),
        ("grid:4x3", []),
        ("grid:4x3x2", []),
        ("quadrilateral", ["--space", "P2"]),
        ("hexahedron", ["--space", "P2"]),
        ("cubic", []),
    ],
    ids=str,
)
def test_vtk_sees_what_load_gives(tmp_path, domain, flags, ending):
    if ":" not in domain:
        script = (
            'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMin = 0.5;'
        )
        script += (
            "Mesh.ElementOrder = 3;"
            if domain == "cubic"
            else "Transfinite Surface{1}; Recombine Surface{1};"
        )
        script += "Extrude {0, 0, 1} { Surface{1}; Layers{2}; Recombine; }" * (
            domain == "hexahedron"
        )
        (domain := tmp_path / "a.geo").write_text(script + "\n")
    path = tmp_path / f"é 1.{ending}"
    stored, twin = (
        sample(domain, each, "--name", NAME, *flags) for each in (path, tmp_path / "a.npz")
    )
    for name in ("points", "samples", "nodes", "cells", "node_index"):
        assert np.array_equal(stored[name], twin[name])
    assert stored.meta == twin.meta
    points, values, total = through_vtk(path, NAME, 2)
    assert np.array_equal(points[:, : stored.meta["dimension"]], stored.nodes)
    assert np.array_equal(values, stored.samples[2])
    assert [total, measure(read_mesh(path))] == pytest.approx([1, 1])


@pytest.mark.parametrize("ending", ["xdmf", "vtu"])
@pytest.mark.parametrize("domain", ["grid:5x3", "grid:5x3x4"])
def test_a_large_grid_needs_no_list_of_cells(tmp_path, monkeypatch, domain, ending):
    monkeypatch.setattr("dnaspde.files.writers.layout.MAX_LISTED_POINTS", 0)
    stored = sample(domain, tmp_path / f"a.{ending}", "--name", NAME)
    points, values, total = through_vtk(tmp_path / f"a.{ending}", NAME, 1)
    assert np.array_equal(points[:, : stored.meta["dimension"]], stored.points)
    assert np.array_equal(values, stored.samples[1])
    assert total == pytest.approx(1)


def test_values_follow_the_files_order_of_nodes_and_cells(tmp_path):
    mesh, rng = read_mesh(MESHES / "hexagon.geo", cell_size=0.3), np.random.default_rng(0)
    order = rng.permutation(len(mesh.geometry.x))
    points = np.insert(mesh.geometry.x[order], 2, [9, 9, 0], axis=0)  # a node that no cell uses
    cells = rng.permutation(np.argsort(order)[cell_nodes(mesh)])
    cells += cells >= 2
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, {"triangle": cells}))
    stored = sample(tmp_path / "a.vtu", tmp_path / "a.npz")
    assert np.array_equal(stored.node_index, np.delete(np.arange(len(points)), 2))
    assert np.array_equal(stored.points, points[stored.node_index, :2])
    field = MeshField(mesh, Matern(nu=1, length=0.6))
    assert np.allclose(stored.samples, field.samples(3, seed=5)[:, order], rtol=0, atol=1e-12)
    by_cell = sample(tmp_path / "a.vtu", tmp_path / "b.npz", "--space", "DG0")
    assert np.allclose(by_cell.points, points[cells, :2].mean(axis=1))


def test_the_flags_for_mean_anisotropy_and_lognormal_fields(tmp_path):
    plain = sample("grid:9x9", tmp_path / "a.npz", "--length", "0.4,0.1", "--angle-degrees", 30)
    assert plain.meta["model"] == {
        "name": "Matern",
        "nu": 1,
        "length": [0.4, 0.1],
        "sigma": 1,
        "angle_degrees": 30,
    }
    u = sample("box:4", tmp_path / "b.npz").samples
    moved = sample("box:4", tmp_path / "c.npz", "--mean", 2, "--sigma", 3, "--lognormal")
    assert np.allclose(moved.samples, np.exp(2 + 3 * u))
    given = sample("box:4", tmp_path / "d.npz", "--lognormal", "--mean", 10, "--std", 5)
    assert np.allclose(np.log(given.samples), 2.191 + 0.472 * u, rtol=0, atol=2e-3)


@pytest.mark.parametrize("ending", ["xdmf", "npz", "vtu"])
@pytest.mark.parametrize(("name", "values"), [("nodes", 6), ("cells", 4)])
def test_files_of_format_1_open_whole(name, values, ending):
    stored, raw = load(RELEASED / f"1-{name}.{ending}"), np.load(RELEASED / f"1-{name}.npz")
    assert stored.samples.shape == (3, values)
    assert np.array_equal(stored.samples, raw["samples"])
    assert np.array_equal(stored.points, raw["points"])
    assert stored.nodes.tolist() == [[x, y] for y in (0, 1) for x in (0, 0.5, 1)]
    assert stored.cells.shape == (4, 3)
    assert (stored.meta["format_version"], stored.meta["seed"], stored.meta["model"]["nu"]) == (
        1,
        5,
        1,
    )


def test_load_says_what_it_cannot_read(tmp_path):
    arrays = dict(np.load(RELEASED / "1-nodes.npz"))
    meta = json.dumps({**json.loads(str(arrays["meta"])), "format_version": 99})
    np.savez(tmp_path / "later.npz", **{**arrays, "meta": meta})
    for name in ("a.npz", "a.vtu", "a.h5", "b.xdmf"):
        (tmp_path / name).write_text("text")
    messages = {"later.npz": "version 99", "b.xdmf": "b.h5, which is missing", "c.npz": "no such"}
    for name, message in {
        **dict.fromkeys(("a.npz", "a.vtu", "a.xdmf"), "damaged"),
        **messages,
    }.items():
        with pytest.raises(ValueError, match=message):
            load(tmp_path / name)

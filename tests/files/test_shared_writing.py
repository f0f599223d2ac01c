"""Every rank writes, and checks, its own block of a file."""

import errno
import os
import threading
import tracemalloc
from contextlib import contextmanager

from mpi4py import MPI

import basix.ufl
import dolfinx
import h5py
import meshio
import numpy as np
import pytest

from dnaspde import Grid, GridField, MeshField, Nugget, load, plot, read_mesh, save, transform
from dnaspde.core import machine
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.files.writers import contents, output, syncing
from dnaspde.files.writers.hdf5 import Store
from dnaspde.files.writers.mesh_layout import mesh_layout
from dnaspde.runs.run import Request, Run
from dnaspde.runs.stopping import StopRequest
from tests.programs import dnaspde

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1
MODEL = Nugget()  # quick to set up, and no value is like its neighbours'
ARRAYS = ("points", "nodes", "cells", "node_index")


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(contents, "PIECE_VALUES", 7)


@contextmanager
def in_turn():
    """Let the first rank change a file that no other is using."""
    WORLD.Barrier()
    yield WORLD.rank == 0
    WORLD.Barrier()


def shuffled_square(path, side):
    """Write triangles whose order, and that of their nodes, has nothing to do with their places."""
    rng = np.random.default_rng(0)
    grid = rng.permutation((side + 1) ** 2).reshape(side + 1, side + 1)
    points = np.zeros((grid.size, 3))
    points[grid.ravel(), :2] = np.indices(grid.shape).reshape(2, -1).T / side
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    cells = rng.permutation(np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3))
    with in_turn() as is_first:
        if is_first:
            meshio.write(path, meshio.Mesh(points, {"triangle": cells}))
    return points[:, :2], cells


def square_field(comm=WORLD, side=6):
    return MeshField(dolfinx.mesh.create_unit_square(comm, side, side), MODEL)


def assert_same(path, other):
    stored, expected = load(path), load(other)
    for name in ARRAYS:
        assert np.array_equal(stored[name], expected[name]), name
    assert stored.samples.shape == expected.samples.shape
    assert np.allclose(stored.samples, expected.samples, rtol=0, atol=1e-9)


def assert_right_checksums(store):
    with h5py.File(store, locking=False) as file:
        for index, checksum in enumerate(file["checksums"]):
            words = file[f"samples/{index}"][:].view("<u8").tolist()
            assert checksum == sum(words) % 2**64 | 1


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("side", "element"),
    # With a side of 1, one of three ranks gets no cell.
    [
        (5, "P1"),
        (1, "P2"),
        (5, "P3"),
        (5, "DG0"),
        (5, "DG1"),
        (5, "quadrature2"),
        (1, "quadrature2"),
    ],
)
def test_points_and_values_follow_the_mesh_file(folder, small_pieces, side, element):
    nodes, triangles = shuffled_square(folder / "mesh.xdmf", side)
    mesh = read_mesh(folder / "mesh.xdmf")
    family, degree = element[:-1], int(element[-1])
    is_quadrature = family == "quadrature"
    rule = basix.ufl.quadrature_element("triangle", degree=2)
    space = dolfinx.fem.functionspace(mesh, rule if is_quadrature else (family, degree))

    def polynomial(x):
        return (1 + x[:, 0] + 2 * x[:, 1]) ** max(degree, 1)

    owned = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    part = mesh_layout(space)
    assert len(part.points) <= part.point_blocks.total // WORLD.size + 1
    whole = part.gathered()
    values = part.gathered_values(np.outer([1, -2], polynomial(owned)))
    if WORLD.rank:
        return
    places = whole.centres if whole.on_cells else whole.points
    assert np.allclose(values, np.outer([1, -2], polynomial(places)))
    of_cells = whole.points[whole.cells].reshape(len(triangles), -1, 2)
    assert np.allclose(of_cells.mean(axis=1), nodes[triangles].mean(axis=1))
    if whole.on_cells:
        assert np.allclose(whole.centres, nodes[triangles].mean(axis=1))
    listed = 0 if is_quadrature or element == "DG1" else len(nodes)
    assert np.array_equal(whole.points[:listed], nodes[:listed])
    assert whole.node_index.tolist() == [*range(listed), *[-1] * (len(whole.points) - listed)]
    for cell in whole.cells:  # the other points are numbered as the cells bring them up
        new = sorted(cell[cell >= listed])
        assert new == list(range(listed, listed + len(new)))
        listed += len(new)
    assert listed == len(whole.points)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("ending", "side", "element"),
    [("xdmf", 4, ("P", 3)), ("xdmf", 1, ("DG", 0)), ("npz", 4, ("DG", 0)), ("vtu", 1, ("P", 1))],
)
def test_all_ranks_write_the_file_that_one_does(folder, small_pieces, ending, side, element):
    shuffled_square(folder / "mesh.xdmf", side)
    shared, alone = folder / f"a:b/a.{ending}", folder / f"{WORLD.rank}.{ending}"
    shared.parent.mkdir(exist_ok=True)  # MPI-IO gives a colon in a name a meaning
    for path, comm in ((shared, WORLD), (alone, MPI.COMM_SELF)):
        space = dolfinx.fem.functionspace(read_mesh(folder / "mesh.xdmf", comm), element)
        save(path, MeshField(space, MODEL), 3, seed=1)
    assert_same(shared, alone)
    if ending == "xdmf":
        assert_right_checksums(shared.with_suffix(".h5"))


@pytest.mark.parallel
@pytest.mark.parametrize("ending", ["xdmf", "npz", "vtu"])
def test_a_run_of_one_rank_is_lengthened_by_all(folder, small_pieces, monkeypatch, ending):
    path, unbroken = folder / f"a.{ending}", folder / f"{WORLD.rank}.{ending}"
    alone = square_field(MPI.COMM_SELF)
    save(unbroken, alone, 40, seed=1)
    with in_turn() as is_first:
        if is_first:
            save(path, alone, 4, seed=1)
    field = square_field()
    monkeypatch.setattr(type(field), "batch", 5)
    monkeypatch.setattr(output, "FIRST_STEPS", 1)  # so the store grows once more, after 29 samples
    save(path, field, 40, resume=True)
    assert_same(path, unbroken)
    save(path, field, 40, resume=True)  # it would warn of a wrong checksum


@pytest.mark.parallel
@pytest.mark.parametrize("has_checksums", [True, False])
def test_damage_is_found_where_the_ranks_shares_meet(folder, small_pieces, has_checksums):
    field = square_field()
    save(folder / "a.xdmf", field, 5, seed=1)
    before = load(folder / "a.xdmf").samples
    with in_turn() as is_first:
        if is_first:
            with h5py.File(folder / "a.h5", "r+") as file:
                file["samples/1"][10:42] = file["samples/2"][10:42] = 0
                file["samples/4"][-1] = np.nan
                if not has_checksums:
                    del file["checksums"]
    with pytest.warns(UserWarning, match=r"damaged samples \(1, 2, 4\)"):
        save(folder / "a.xdmf", field, 5, resume=True)
    assert np.allclose(load(folder / "a.xdmf").samples, before, rtol=0, atol=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dataset", "message"),
    [("points", "mesh is another"), ("cells", "mesh is another"), ("samples/0", "last sample")],
)
def test_a_change_in_the_last_ranks_block_stops_all_from_resuming(folder, dataset, message):
    field = square_field()
    save(folder / "a.xdmf", field, seed=1)
    with in_turn() as is_first:
        if is_first:
            with h5py.File(folder / "a.h5", "r+") as file:
                file[dataset][-1] += 1
                del file["checksums"]
    with pytest.raises(ValueError, match=message):
        save(folder / "a.xdmf", field, 2, resume=True)
    assert len(load(folder / "a.xdmf").samples) == 1


@pytest.mark.parallel
def test_a_write_that_fails_on_one_rank_fails_on_all_and_loses_nothing(folder, monkeypatch):
    field = square_field()
    save(folder / "unbroken.xdmf", field, 9, seed=1)
    write = Store.write

    def until_full(store, index, *rest):
        if index == 7 and IS_LAST:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(store, index, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(type(field), "batch", 3)
        patch.setattr(Store, "write", until_full)
        with pytest.raises(OSError, match=r"No space left on device\. [36] samples of .* are safe"):
            save(folder / "a.xdmf", field, 9, seed=1)
    WORLD.Barrier()
    assert len(load(folder / "a.xdmf").samples) == 6
    save(folder / "a.xdmf", field, 9, resume=True)
    assert_same(folder / "a.xdmf", folder / "unbroken.xdmf")


@pytest.mark.parallel
def test_samples_count_only_once_every_rank_has_them_on_the_disk(folder, monkeypatch):
    field = square_field()
    is_free, counts = threading.Event(), []
    sync, commit = Store.sync, output.Output.commit

    def slow_sync(store):
        if IS_LAST and threading.current_thread() is not threading.main_thread():
            assert is_free.wait(60)
        sync(store)

    def noted_commit(self, finished):
        commit(self, finished)
        counts.append(len(load(folder / "a.xdmf").samples))
        WORLD.Barrier()
        if finished == 4:
            is_free.set()
            self._syncer._sync.result()

    monkeypatch.setattr(type(field), "batch", 1)
    monkeypatch.setattr(syncing, "SYNC_SECONDS", 0)
    monkeypatch.setattr(Store, "sync", slow_sync)
    monkeypatch.setattr(output.Output, "commit", noted_commit)
    save(folder / "a.xdmf", field, 5)
    assert counts[:4] == [1, 1, 1, 1]
    assert counts[4] in (2, 5)
    assert len(load(folder / "a.xdmf").samples) == 5


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("ensembles", [1, 2])
@pytest.mark.parametrize("name", ["a.xdmf", "a.vtu"])
def test_a_folder_that_a_rank_does_not_see_is_written_by_the_first(
    folder, monkeypatch, name, ensembles
):
    def run(count, seed):
        request = Request(output=folder / name, count=count, seed=seed, resume=True)
        with Run(job, request, {}, []) as run:
            run.place(mesh_layout(field.space))
            run.draw(field, {}, StopRequest(), progress=False)

    job = Ensembles(WORLD, ensembles)
    field = square_field(job.comm)
    with monkeypatch.context() as patch:
        if IS_LAST:
            patch.setattr(os.path, "exists", lambda path: False)
            patch.setattr(Store, "__init__", None)
        run(3, seed=1)
        run(7, seed=None)
        with pytest.raises(ValueError, match="its seed is 1, not 2"):
            run(8, seed=2)
        field = transform(field, np.negative)
        with pytest.raises(ValueError, match="not the one that the seed gives now"):
            run(8, seed=1)
    with in_turn() as is_first:
        if is_first:
            save(folder / "alone.npz", square_field(MPI.COMM_SELF), 7, seed=1)
    assert_same(folder / name, folder / "alone.npz")


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_what_the_first_rank_could_not_put_together_is_refused(folder, monkeypatch):
    field = square_field()
    values = field.sample(seed=1)
    monkeypatch.setattr(machine, "ALWAYS_FITS", 0)
    monkeypatch.setattr(machine, "memory", lambda: 10_000)
    with pytest.raises(ValueError, match=r"\.csv output would need .* Write an \.xdmf"):
        save(folder / "a.csv", field)
    with pytest.raises(ValueError, match="picture of this mesh would need"):
        plot(values, folder / "a.png")
    assert WORLD.rank or not os.listdir(folder)


@pytest.mark.parametrize("ending", ["npz", "vtu"])
def test_an_export_that_is_cut_short_or_altered_is_not_resumed(tmp_path, ending):
    field, path = GridField(Grid((40, 40)), MODEL), tmp_path / f"a.{ending}"
    save(path, field, 3, seed=1)
    good = path.read_bytes()
    for bad in (good[:-2000], good[:-20000] + b"!" * 4 + good[-19996:]):
        path.write_bytes(bad)
        with pytest.raises(ValueError, match="damaged"):
            load(path)
        with pytest.raises(ValueError, match="damaged"):
            save(path, field, 4, resume=True)
        assert path.read_bytes() == bad


def test_an_export_that_was_saved_again_is_still_read(tmp_path):
    for name in ("a.npz", "a.vtu"):
        save(tmp_path / name, GridField(Grid((5, 4)), MODEL), 3, seed=1)
    arrays = {name: each.copy("F") for name, each in np.load(tmp_path / "a.npz").items()}
    np.savez_compressed(tmp_path / "b.npz", **arrays)
    (tmp_path / "b.vtu").write_bytes((tmp_path / "a.vtu").read_bytes().replace(b"\n", b"\r\n"))
    assert_same(tmp_path / "b.npz", tmp_path / "a.npz")
    assert_same(tmp_path / "b.vtu", tmp_path / "a.npz")


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_a_ranks_memory_for_writing_and_resuming_falls_with_their_number(folder, monkeypatch):
    monkeypatch.setattr(contents, "PIECE_VALUES", 2**12)

    def peak(comm, stem):
        mesh = dolfinx.mesh.create_unit_cube(comm, 20, 20, 20)
        field = MeshField(mesh, MODEL)
        field.sample(seed=1)
        tracemalloc.start()
        for ending in ("xdmf", "npz", "vtu"):
            save(folder / f"{stem}.{ending}", field, 1, seed=1)
            save(folder / f"{stem}.{ending}", field, 2, resume=True)
        _, bytes_ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return bytes_

    alone = WORLD.bcast(peak(MPI.COMM_SELF, "alone") if WORLD.rank == 0 else None)
    shared = peak(WORLD, "shared")
    assert shared < 1.6 * alone / WORLD.size


@pytest.mark.slow
def test_ensembles_of_unequal_sizes_write_and_lengthen_one_file(tmp_path):
    run = "sample box:5x4 --space P2 --nu 1 --length 0.4 --method vecchia --seed 2"
    dnaspde(f"{run} -n 7 -o alone.xdmf", cwd=tmp_path)
    dnaspde(f"{run} -n 1 -o a.xdmf --ensembles 2", ranks=3, cwd=tmp_path)
    dnaspde(f"{run} -n 7 -o a.xdmf --ensembles 2 --resume --plot a.png", ranks=3, cwd=tmp_path)
    assert_same(tmp_path / "a.xdmf", tmp_path / "alone.xdmf")
    assert_right_checksums(tmp_path / "a.h5")


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("DG", 0), ("P", 2), "quadrature"])
def test_a_submesh_has_one_order_and_resumes_in_any(folder, monkeypatch, element):
    def field(comm):
        mesh = read_mesh(folder / "mesh.xdmf", comm)
        cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] > 0.3)
        rule = basix.ufl.quadrature_element("triangle", degree=2)
        part = dolfinx.mesh.create_submesh(mesh, 2, cells)[0]
        return MeshField(
            dolfinx.fem.functionspace(part, rule if len(element) > 2 else element), MODEL
        )

    shuffled_square(folder / "mesh.xdmf", 8)
    alone, other = (folder / f"{name}.npz" for name in ("alone", "other"))
    with in_turn() as is_first, monkeypatch.context() as patch:
        if is_first:
            save(alone, field(MPI.COMM_SELF), 2, seed=1)
            patch.setattr(f"{mesh_layout.__module__}.corner_hashes", lambda rows: -rows.min(axis=1))
            for path, count in ((other, 2), (folder / "resumed.npz", 1)):
                save(path, field(MPI.COMM_SELF), count, seed=1)
    assert not np.array_equal(load(alone).samples, load(other).samples)
    save(folder / "shared.xdmf", field(WORLD), 2, seed=1)
    assert_same(folder / "shared.xdmf", alone)
    save(folder / "resumed.npz", field(WORLD), 2, resume=True)
    assert_same(folder / "resumed.npz", other)

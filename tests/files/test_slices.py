"""XDMF read in slices: the file's own arrays are the oracle, and the messages are spelt out."""

import itertools
import pickle
import warnings

import h5py
import meshio
import numpy as np
import pytest
import scipy

from dnaspde import read_mesh
from dnaspde.core import machine
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.fenics.topology import original_cell_indices, owned_cell_count
from dnaspde.fenics.versions import cell_nodes, facet_nodes
from dnaspde.files import domain
from dnaspde.files.partition import bisection_ranks
from dnaspde.files.readers import sizes
from dnaspde.files.readers.checks.pieces import connected_pieces
from dnaspde.files.readers.xdmf.items import Item
from tests.meshing import SELF, WORLD, measure

pytestmark = pytest.mark.parallel


def on_first_rank(work, *arguments, **options):
    WORLD.barrier()
    if WORLD.rank == 0:
        work(*arguments, **options)
    WORLD.barrier()


def square(n=4):
    """The unit square's nodes, and its 2n² triangles in no order."""
    points = np.array([(x / n, y / n, 0) for x in range(n + 1) for y in range(n + 1)])
    starts = np.array([x * (n + 1) + y for x in range(n) for y in range(n)])[:, np.newaxis]
    cells = np.vstack([starts + np.array([0, n + 1, n + 2]), starts + np.array([0, 1, n + 2])])
    return points, np.random.default_rng(1).permutation(cells)


def written(folder, points, cells, kind="triangle", **options):
    mesh = meshio.Mesh(points, {kind: np.array(cells)}, **options)
    on_first_rank(meshio.write, folder / "a.xdmf", mesh)
    return folder / "a.xdmf"


def whole_mesh(mesh):
    """Each cell's nodes as the file counts them, and their coordinates, in the file's order."""
    nodes = cell_nodes(mesh)[: owned_cell_count(mesh)]
    own = original_cell_indices(mesh), mesh.geometry.input_global_indices[nodes]
    own += (mesh.geometry.x[nodes],)
    places, cells, points = map(np.concatenate, zip(*mesh.comm.allgather(own)))
    assert sorted(places) == list(range(len(places)))
    return cells[np.argsort(places)], points[np.argsort(places)]


def whole_groups(mesh):
    """Each boundary group as a sorted list of its facets' nodes, as the file counts them."""
    groups = {}
    for name, facets in mesh.boundary_groups.items():
        nodes = np.sort(mesh.geometry.input_global_indices[facet_nodes(mesh, facets)])
        groups[name] = sorted(mesh.comm.allreduce(nodes.tolist()))
    return groups


def assert_is(mesh, points, cells, numbers=None):
    found_cells, found_points = whole_mesh(mesh)
    assert np.array_equal(found_cells, cells)
    assert np.array_equal(found_points, points[cells])
    assert mesh.nodes_in_file == len(points)
    source = pickle.loads(pickle.dumps(mesh.source)).gathered(WORLD)
    if WORLD.rank == 0:
        assert list(source.node_numbers) == list(range(len(points)))
        assert list(source.cell_numbers) == list(range(len(cells)) if numbers is None else numbers)


def test_each_rank_reads_only_its_share(folder, monkeypatch):
    points, cells = square(6)
    path = written(folder, points, cells)
    counts = []
    values_of = Item._values
    monkeypatch.setattr(
        Item, "_values", lambda item, a, b: counts.append(b - a) or values_of(item, a, b)
    )
    mesh = read_mesh(path)
    assert sum(counts) <= (points.size + cells.size) / WORLD.size + 6
    assert mesh.geometry.dim == 2
    assert_is(mesh, points, cells)


def test_one_cell_is_enough_for_any_ranks(folder):
    points, cells = square(1)
    assert_is(read_mesh(written(folder, points, cells[:1])), points, cells[:1])


def test_bisection_cuts_a_strip_across():
    starts = np.random.default_rng(0).permutation([x * 3 + y for x in range(12) for y in range(2)])
    cells = starts[:, np.newaxis] + np.array([0, 1, 3, 4])
    points = np.array([(x / 100, y, 1) for x in range(13) for y in range(3)])
    own = cells[WORLD.rank :: WORLD.size]
    ranks = bisection_ranks(WORLD, points[Blocks(WORLD, len(points)).own], own)
    assert list(ranks) == list(own[:, 0] // 3 * WORLD.size // 12)


def test_only_used_nodes_count_for_the_dimension(folder):
    points, cells = square()
    points = np.vstack([[np.nan, 0, 1], points])
    assert read_mesh(written(folder, points, cells + 1)).geometry.dim == 2
    points[-1, 2] = 0.1
    assert read_mesh(written(folder, points, cells + 1)).geometry.dim == 3


def test_a_repeated_cell_keeps_its_first_place(folder):
    points, cells = square()
    listed = np.vstack([cells[:2], cells[:1, ::-1], cells[2:], cells[5:9, ::-1]])
    numbers = [0, 1, *range(3, len(cells) + 1)]
    mesh = read_mesh(written(folder, points, listed))
    assert_is(mesh, points, cells, numbers)
    assert mesh.source.repeated_cells.tolist() == [[2, 0], [33, 6], [34, 7], [35, 8], [36, 9]]


def test_a_region_is_its_tags_cells(folder):
    points, cells = square()
    tags = np.r_[np.full(len(cells) - 3, 4), 9, 4, 9]
    path = written(folder, points, cells, cell_data={"soil": [tags]})
    assert_is(read_mesh(path, region=9), points, cells[tags == 9], np.flatnonzero(tags == 9))
    with pytest.raises(ValueError, match=r"no region 'clay'. It has: 4, 9\.$"):
        read_mesh(path, region="clay")


def test_a_surface_loses_its_flat_cells(folder):
    points, cells = square()
    points[:, 2] = 1
    listed = np.vstack([cells[:20], [[0, 1, 2]], cells[20:], [[5, 6, 7]]])
    with pytest.warns(UserWarning, match=r"2 of its cells have no area.* at \(0, 0.25, 1\)"):
        mesh = read_mesh(written(folder, points, listed))
    assert_is(mesh, points, cells, [*range(20), *range(21, len(cells) + 1)])


def test_one_collapsed_cell_splits_all(folder):
    points = np.array([(x, y, 0.0) for x in range(4) for y in range(2)])
    quadrilaterals = [[0, 2, 3, 1], [2, 4, 5, 3], [4, 6, 5, 5]]
    with pytest.warns(UserWarning, match="its 3 quadrilateral cells were split into 5 triangle"):
        mesh = read_mesh(written(folder, points, quadrilaterals, "quad"))
    assert measure(mesh) == pytest.approx(2.5)
    source = mesh.source.gathered(WORLD)
    assert WORLD.rank or list(source.cell_numbers) == [0, 0, 1, 1, 2]


def broken(name):
    points, cells = square()
    if name == "not finite":
        points[[17, 23], 1] = np.inf, np.nan
    elif name == "no node":
        cells[[3, -1], 0] = 99, 2**40
    elif name == "negative node":
        cells[[3, -1], 0] = 99, -2
    elif name == "flat":
        cells = np.vstack([cells[:20], [[5, 6, 7]], cells[20:], [[0, 1, 2]]])
    elif name == "three":
        points, cells = np.vstack([points, [0.2, 0.1, 0]]), np.vstack([[0, 6, 25], cells])
    elif name == "folded":
        points, cells = np.vstack([points, [0.05, 0.05, 0]]), np.vstack([[0, 1, 25], cells])
    return points, cells


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("not finite", "a node has a coordinate that is not finite: (0.75, inf, 0.0)."),
        ("no node", "a cell uses node 1099511627776, and there are 25."),
        ("negative node", "a cell uses node -2, and there are 25."),
        ("flat", "2 of its cells have no volume, the first at (0.25, 0.25). Repair"),
        ("three", "near (0.15, 0.116667): three share a facet."),
        ("folded", "near (0.0166667, 0.1): one is folded over its neighbour."),
    ],
)
def test_a_fault_has_one_message_on_all_ranks(folder, name, message):
    with pytest.raises(ValueError, match=r"Cannot read .*a\.xdmf: ") as caught:
        read_mesh(written(folder, *broken(name)))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ([0, 2, 3, 7, 8, 9], "but not the nodes between them"),
        ([0, 2, 3, 6, 1, 9], r"the node at \(1, 0\) is a corner of one cell"),
    ],
)
def test_the_nodes_between_corners_are_checked_across_ranks(folder, second, message):
    points = np.array(
        [[0, 0], [2, 0], [2, 2], [0, 2], [1, 0], [2, 1], [1, 1], [1, 1], [1, 2], [0, 1]]
    )
    with pytest.raises(ValueError, match=message):
        read_mesh(written(folder, points / 2, [[0, 1, 2, 4, 5, 6], second], "triangle6"))


def test_a_ramp_that_winds_over_itself_is_one_piece(folder):
    angles = 0.5 * np.arange(20)
    points = np.array([(r * np.cos(a), r * np.sin(a)) for a in angles for r in (1, 2)])
    cells = np.array([[k, k + 1, k + 2] for k in range(len(points) - 2)])
    assert len(whole_mesh(read_mesh(written(folder, points, cells)))[0]) == len(cells)
    with pytest.warns(UserWarning, match="two separate pieces lie in each other"):
        read_mesh(written(folder, points, np.delete(cells, 18, axis=0)))


def test_separate_pieces_may_overlap(folder):
    points, cells = square()
    points = np.vstack([points, [[0.55, 0.55, 0], [0.7, 0.55, 0], [0.7, 0.65, 0]]])
    cells = np.vstack([[25, 26, 27], cells])
    with pytest.warns(UserWarning, match=r"lie in each other near \(0.65, 0.583333\)"):
        mesh = read_mesh(written(folder, points, cells))
    assert np.array_equal(whole_mesh(mesh)[0], cells)
    assert measure(mesh) == pytest.approx(1.0075)


@pytest.mark.parametrize("link_count", [0, 150, 400])
def test_the_pieces_are_scipys(link_count):
    links = np.random.default_rng(link_count).integers(300, size=(link_count, 2))
    links = links[links[:, 0] != links[:, 1]]
    graph = scipy.sparse.coo_array((np.ones(len(links)), links.T), shape=(300, 300))
    expected = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    found = connected_pieces(Blocks(WORLD, 300), links[WORLD.rank :: WORLD.size]).at(np.arange(300))
    assert np.array_equal(found[:, np.newaxis] == found, expected[:, np.newaxis] == expected)


def write_by_hand(folder, points, cells, edges, tags):
    """An array for each axis, flat and reordered cells from 1 in a binary file, and facet tags."""
    (folder / "cells.bin").write_bytes(b"skip" + (cells[:, ::-1] + 1).astype(">i4").tobytes())
    with h5py.File(folder / "b.h5", "w") as file:
        file.update(x=points[:, 0].reshape(5, 5), y=points[:, 1], edges=edges.ravel(), tags=tags)

    def item(name, size):
        return f'<DataItem Format="HDF" Dimensions="{size}">b.h5:/{name}</DataItem>'

    (folder / "b.xdmf").write_text(
        '<Xdmf><Domain><Grid><Topology Type="Triangle" BaseOffset="1" Order="2 1 0">'
        f'<DataItem Format="Binary" Endian="Big" Seek="4" DataType="Int" Dimensions="{cells.size}">'
        f'cells.bin</DataItem></Topology><Geometry Type="X_Y">{item("x", 25)}{item("y", 25)}'
        f'</Geometry></Grid><Grid><Topology Type="Polyline">{item("edges", edges.size)}</Topology>'
        f'<Attribute Center="Cell">{item("tags", len(tags))}</Attribute></Grid></Domain></Xdmf>'
    )


def test_other_layouts_and_facet_tags_are_sliced(folder):
    points, cells = square()
    edges = np.array([[1, 0], [1, 2], [6, 7], [23, 24], [0, 1], [0, 1], [98, 99]])
    on_first_rank(write_by_hand, folder, points, cells, edges, np.array([7, 7, 5, 3, 3, 7, 3]))
    mesh = read_mesh(folder / "b.xdmf")
    assert_is(mesh, points, cells)
    assert list(whole_groups(mesh).items()) == [
        (3, [[0, 1], [23, 24]]),
        (5, []),
        (7, [[0, 1], [1, 2]]),
    ]
    assert measure(read_mesh(folder / "b.xdmf", region=7)) == pytest.approx(0.5)


def test_a_file_that_only_the_first_rank_sees_is_read(folder, monkeypatch):
    points, cells = square()
    path = written(folder, points, cells)
    if WORLD.rank:
        monkeypatch.setattr(domain, "file_version", lambda path: None)
        monkeypatch.setattr(Item, "_values", None)
    assert_is(read_mesh(path), points, cells)


def test_a_damaged_part_is_an_error_on_all_ranks(folder):
    points, cells = square(8)
    path = written(folder, points, cells)

    def damage():
        with h5py.File(folder / "a.h5", "r+") as file:
            del file["data1"]
            dataset = file.create_dataset("data1", data=cells, chunks=(8, 3), compression="gzip")
            dataset.id.write_direct_chunk((120, 0), b"no deflated data")

    on_first_rank(damage)
    with pytest.raises(ValueError, match=r"Cannot read .*a\.xdmf: "):
        read_mesh(path)


def test_the_numbers_outlive_the_file(folder):
    points, cells = square()
    mesh = read_mesh(written(folder, points, np.vstack([cells[:1], cells])))
    written(folder, *square(5))
    assert_is(mesh, points, cells, [0, *range(2, len(cells) + 1)])


def test_a_mesh_that_would_not_fit_is_refused_unread(folder):
    def announce():
        with h5py.File(folder / "a.h5", "w") as file:  # whose datasets take no space
            file.create_dataset("points", (10**10, 3), float)
            file.create_dataset("cells", (6 * 10**10, 4), int)
        (folder / "a.xdmf").write_text(
            '<Xdmf><Domain><Grid><Topology Type="Tetrahedron"><DataItem Format="HDF">a.h5:/cells'
            '</DataItem></Topology><Geometry><DataItem Format="HDF">a.h5:/points</DataItem>'
            "</Geometry></Grid></Domain></Xdmf>"
        )

    on_first_rank(announce)
    message = f"its 60,000,000,000 cells on {WORLD.size} ranks? would need about .* GiB.* machines"
    for region in (None, 1):
        with pytest.raises(machine.TooLarge, match=message):
            read_mesh(folder / "a.xdmf", region=region)

    structured = (folder / "a.xdmf").read_text()
    structured = structured.replace('"Tetrahedron"', '"3DSMesh" Dimensions="1000 1000 10000"')
    on_first_rank((folder / "b.xdmf").write_text, structured)
    with pytest.raises(machine.TooLarge, match="its cells would need about 596 GiB"):
        read_mesh(folder / "b.xdmf")


def leave_first_rank(monkeypatch, free_bytes):
    monkeypatch.setattr(sizes, "ALWAYS_FITS", 0)
    monkeypatch.setattr(sizes, "ranks_on_machine", lambda: 1)
    monkeypatch.setattr(sizes, "memory", lambda: free_bytes)


@pytest.mark.parametrize("name", ["a.msh", "a.vtu"])
def test_a_file_too_large_to_parse_is_sent_to_convert(folder, monkeypatch, name):
    on_first_rank((folder / name).write_text, "no parser would take this")
    leave_first_rank(monkeypatch, 20)
    with pytest.raises(machine.TooLarge, match=r": it would need .* GiB .* Run `dnaspde convert`"):
        read_mesh(folder / name)


@pytest.mark.skipif(WORLD.size == 1, reason="one rank needs more to build the mesh")
def test_cells_too_many_for_the_first_rank_are_read_only_in_slices(folder, monkeypatch):
    points, cells = square(8)
    on_first_rank(
        meshio.write_points_cells, folder / "a.stl", points, {"triangle": cells}, binary=True
    )
    path = written(folder, points, np.vstack([cells[:1], cells]))
    leave_first_rank(monkeypatch, 2 * (folder / "a.stl").stat().st_size)
    with pytest.raises(machine.TooLarge, match=r"its 128 cells .* Run `dnaspde convert`"):
        read_mesh(folder / "a.stl")
    assert len(read_mesh(path).source.cell_numbers) < len(cells)


def outcome(path, comm, **options):
    """All that reading gives: the error, or the warnings, cells, groups and numbers."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            mesh = read_mesh(path, comm, **options)
        except ValueError as error:
            return str(error).replace(str(path), "")
    source = mesh.source.gathered(comm)
    numbers = comm.bcast([source.node_numbers.tolist(), source.cell_numbers.tolist()])
    notices = [str(each.message).replace(str(path), "") for each in caught]
    arrays = [each.tolist() for each in whole_mesh(mesh)]
    return notices, arrays, list(whole_groups(mesh).items()), numbers, mesh.nodes_in_file


@pytest.mark.slow
@pytest.mark.skipif(WORLD.size == 1, reason="it compares several ranks with one")
def test_randomly_damaged_meshes_fare_alike_on_one_rank_and_on_all(folder):
    rng = np.random.default_rng(0)
    kinds = set()
    for _, fault in itertools.product(range(5), range(4)):
        points, cells = square(5)
        if fault == 0:
            points[rng.integers(len(points), size=2), :2] += rng.normal(size=(2, 2)) / 6
        elif fault == 1:
            cells[rng.integers(len(cells), size=2), 0] = rng.integers(len(points), size=2)
        elif fault == 2:
            cells = np.vstack([cells, cells + len(points)])
            points = np.vstack([points, points + np.array([rng.integers(2, 7) / 5, 0, 0])])
        else:
            cells = cells[rng.integers(len(cells), size=40)]
        path = written(folder, points, cells)
        alone = outcome(path, SELF)
        assert outcome(path, WORLD) == alone
        said = [alone] if isinstance(alone, str) else alone[0]
        kinds.add(said[-1].split(": ")[-1][:12] if said else "sound")
    assert {"sound", "three share ", "one is folde", "two separate"} <= kinds

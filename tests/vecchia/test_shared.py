"""The factor that ranks share is the one that a single process makes, and none holds it all."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from dnaspde import Matern
from dnaspde.core.parallel.collectives import SerialComm
from dnaspde.vecchia import approximation, halo, neighbours, replicated
from dnaspde.vecchia.neighbours import kriging_rows
from dnaspde.vecchia.ordering import coarse_to_fine
from dnaspde.vecchia.table import SemivariogramTable
from dnaspde.vecchia.thinning import first_in_each_cell
from tests.meshing import WORLD

pytestmark = [pytest.mark.parallel, pytest.mark.skipif(WORLD.size == 1, reason="needs ranks")]

SEMIVARIOGRAM = Matern(nu=0.5, length=1).semivariogram
CLOUDS = {
    "line": lambda rng: rng.random((1500, 1)) ** 3,
    "lattice": lambda rng: np.indices((40, 30)).reshape(2, -1).T / 40,
    "graded": lambda rng: rng.random((1500, 2)) ** 6,
    "far islet": lambda rng: np.vstack([rng.random((1200, 2)), 300 + 1e-3 * rng.random((9, 2))]),
    "shell": lambda rng: (x := rng.normal(size=(900, 3))) / np.linalg.norm(x, axis=1)[:, None],
    "twins": lambda rng: np.vstack([x := rng.random((300, 2)), x[:50], x[50:90] * (1 + 4e-16)]),
    "space and time": lambda rng: rng.random((500, 4)),
    "two points": lambda rng: rng.random((2, 3)),
}


@pytest.fixture(autouse=True)
def little_is_replicated(monkeypatch):
    monkeypatch.setattr("dnaspde.vecchia.ordering.MAX_ORDERED_ALONE", 0)
    monkeypatch.setattr(halo, "SHARED_PREFIX", 4)
    monkeypatch.setattr(replicated, "MAX_REPLICATED_ENTRIES", 0)


def factor_at(comm, points):
    transform = 3 * np.eye(points.shape[1])
    return approximation.approximate(comm, points, transform, SEMIVARIOGRAM, 2.0, 0.02)


def assert_is_the_serial_factor(points, is_own):
    shared, alone = factor_at(WORLD, points[is_own]), factor_at(SerialComm(), points)
    assert shared.operator.entries == alone.operator.entries
    assert shared.error == pytest.approx(alone.error, abs=1e-9)
    for count in (1, 17, 40):
        expected = alone.operator.draw(5, range(count))[:, is_own]
        assert np.allclose(shared.operator.draw(5, range(count)), expected, rtol=0, atol=1e-9)
    loads = np.random.default_rng(2).normal(size=(35, len(points)))
    expected = alone.operator.covariance(loads)[:, is_own]
    assert np.allclose(shared.operator.covariance(loads[:, is_own]), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("cloud", CLOUDS)
def test_any_points_on_any_ranks_give_the_serial_factor(cloud):
    points = CLOUDS[cloud](np.random.default_rng(0))
    owners = np.random.default_rng(1).integers(WORLD.size, size=len(points))
    assert_is_the_serial_factor(points, owners == WORLD.rank)


def test_the_stand_ins_for_c_give_it_too(monkeypatch):
    points = CLOUDS["graded"](np.random.default_rng(0))[:250]
    expected = factor_at(SerialComm(), points).operator.draw(5, range(2))
    for module in ("nearest", "triangular"):
        monkeypatch.setattr(f"dnaspde.vecchia.{module}.load_kernel", lambda *_, **__: None)
    is_own = np.full(len(points), WORLD.rank == 1)
    found = factor_at(WORLD, points[is_own]).operator.draw(5, range(2))
    assert np.allclose(found, expected[:, is_own], rtol=0, atol=1e-9)


def test_cells_whose_hashes_collide_count_as_one_on_any_ranks(monkeypatch):
    monkeypatch.setattr("dnaspde.vecchia.thinning.scrambled", lambda keys: (keys % 7) << 20)
    points = np.random.default_rng(0).random((500, 1))
    priorities = np.arange(1, 501, dtype=np.uint64)
    own = slice(WORLD.rank, None, WORLD.size)
    firsts = first_in_each_cell(WORLD, points[own], priorities[own], 0.01)
    found = np.concatenate(WORLD.allgather(priorities[own][firsts]))
    cells = (points[:, 0] / 0.01 + np.pi / 4).astype(int) % 7
    assert sorted(found) == sorted(priorities[np.unique(cells, return_index=True)[1]])


def test_a_rank_knows_little_more_than_its_share():
    points = np.random.default_rng(WORLD.rank).random((6000, 2))
    islet = 500 + np.random.default_rng(0).random((3, 2))
    ordering, _ = coarse_to_fine(WORLD, np.vstack([points, islet]))
    rows = kriging_rows(ordering, SemivariogramTable(SEMIVARIOGRAM, 1e-9, 1e3), 8, 1e-5)
    assert len(rows.numbers) == pytest.approx(6000, abs=2)
    assert len(rows.indices) < 1.5 * 6000


@pytest.mark.parametrize("scouts_per_hub", [1e-9, 4])
def test_each_place_finds_its_hub_though_few_ask_for_one(scouts_per_hub, monkeypatch):
    monkeypatch.setattr(neighbours, "SCOUTS_PER_HUB", scouts_per_hub)
    ordering, _ = coarse_to_fine(WORLD, np.random.default_rng(WORLD.rank).random((3000, 2)) ** 3)
    known = halo.KnownSites(ordering)
    block = list(neighbours._blocks(known, 1, 0.0, 0))[-1]
    block = block._replace(near=block.near._replace(wanted=1))
    monkeypatch.setattr(neighbours, "COARSE_CANDIDATES", 2)
    neighbours._learn_candidates(known, [block])

    own = known.own_numbers()
    indices = np.concatenate(WORLD.allgather(known.sites.indices[own]))
    places = np.vstack(WORLD.allgather(known.places[own]))
    for prefix in block.prefixes:
        expected = KDTree(places[indices < prefix]).query(block.near.places)[0]
        found = known.nearest(halo.Query(block.near.places, prefix, 1)).reaches
        assert all(WORLD.allgather(np.allclose(found, expected, rtol=1e-12, atol=0)))

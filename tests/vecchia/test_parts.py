"""The order, the table and the selection, each against its definition."""

import platform

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import Gaussian, Matern, PointField
from dnaspde.core.kernels import build
from dnaspde.core.parallel.collectives import SerialComm
from dnaspde.vecchia.nearest import PrefixSearch
from dnaspde.vecchia.ordering import Sites, coarse_to_fine
from dnaspde.vecchia.selection import GreedySelection
from dnaspde.vecchia.table import SemivariogramTable
from tests import oracle


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_each_site_keeps_its_levels_distance_and_leaves_no_large_gap(dimension):
    points = np.random.default_rng(dimension).random((600, dimension)) ** 5
    ordering, positions = coarse_to_fine(SerialComm(), points)
    offsets = ordering.own.points[positions] - points
    assert np.allclose(offsets, offsets[0], rtol=0, atol=1e-15)

    sites = ordering.own.points[np.argsort(ordering.own.indices)]
    distances = cdist(sites, sites)
    to_earlier = np.where(np.tri(len(ordering), k=-1), distances, np.inf).min(axis=1)[1:]
    radii = ordering.radii[ordering.levels(np.arange(1, len(ordering)))]
    assert (to_earlier >= radii).all()
    assert (to_earlier <= 4 * radii).all()


@pytest.mark.parametrize("has_compiler", [True, False])
@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_the_search_finds_the_nearest_of_a_prefix(monkeypatch, dimension, has_compiler):
    if not has_compiler:
        monkeypatch.setattr("dnaspde.vecchia.nearest.load_kernel", lambda *_, **__: None)
    rng = np.random.default_rng(dimension)
    points, places = rng.random((900, dimension)) ** 4, rng.normal(size=(40, dimension))
    search = PrefixSearch(points)
    for stop, count in [(1, 1), (30, 30), (451, 1), (450, 7), (900, 200)]:
        limits = rng.integers(stop + 1, size=40)
        table, reaches = search.nearest(places, stop, count, limits)
        distances = cdist(places, points[:stop])
        assert np.allclose(reaches, np.sort(distances)[:, count - 1], rtol=1e-12, atol=0)
        for row, nearest, limit in zip(table, np.argsort(distances)[:, :count], limits):
            expected = [*nearest[nearest < limit], *[-1] * count][:count]
            assert row[0] == expected[0] and sorted(row) == sorted(expected)


def test_the_search_takes_points_that_coincide():
    points = np.repeat([[0.0, 0], [1, 0], [0, 2]], 100, axis=0)
    table, reaches = PrefixSearch(points).nearest(points[[0, 299]], 300, 130)
    assert reaches.tolist() == [1, 2]
    assert np.bincount(table[0] // 100).tolist() == [100, 30] and len(set(table[0])) == 130


def test_the_table_keeps_its_digits_at_every_scale():
    r = np.geomspace(1e-12, 40, 20001)
    for model, expected in [
        (Matern(nu=0.5, length=1), -np.expm1(-r)),
        (Gaussian(length=1), -np.expm1(-(r**2) / 2)),
    ]:
        table = SemivariogramTable(model.semivariogram, r[0], r[-1])
        assert np.abs(table(r**2) / expected - 1).max() < 1e-11
        assert table(np.zeros(1)) == 0


@pytest.mark.parametrize("has_compiler", [True, False])
def test_the_selection_is_greedy_and_its_weights_are_krigings(monkeypatch, has_compiler):
    monkeypatch.setattr("dnaspde.vecchia.selection.PREFERENCE", 0)
    if not has_compiler:
        monkeypatch.setattr("dnaspde.vecchia.table.load_kernel", lambda *_, **__: None)
    sites = 3 * np.random.default_rng(0).random((41, 2))
    covariance = oracle.matern(cdist(sites, sites), 1, 1)
    candidates = np.argsort(-covariance[40, :40]).astype(np.int32)
    table = SemivariogramTable(Matern(nu=1, length=1).semivariogram, 1e-3, 5)
    with_repeats = np.r_[candidates, -1, candidates[:5]].astype(np.int32)
    known = Sites(np.arange(41), np.arange(41), sites)
    found = GreedySelection(known, table).select(np.array([40]), with_repeats[None], 9, 0.0)

    def kriging(chosen):
        weights = np.linalg.solve(covariance[np.ix_(chosen, chosen)], covariance[chosen, 40])
        return weights, 1 - weights @ covariance[chosen, 40]

    chosen = [candidates[0]]
    while len(chosen) < 9:
        others = [j for j in candidates if j not in chosen]
        chosen.append(min(others, key=lambda j: kriging([*chosen, j])[1]))
    weights, variance = kriging(chosen)
    assert found.neighbours[0].tolist() == chosen
    assert np.allclose(found.weights[0], weights, rtol=0, atol=1e-8)
    assert found.variances[0] == pytest.approx(variance, rel=1e-8)
    left_out = covariance[40, :40] - weights @ covariance[chosen, :40]
    assert found.shortfalls[0] == pytest.approx(np.abs(left_out).max(), rel=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are x86's")
@pytest.mark.parametrize("flag", ["-mno-avx512f", "-mno-avx"])
def test_processors_with_narrower_vectors_give_the_same_samples(flag, monkeypatch, tmp_path):
    clouds = [
        np.random.default_rng(0).random((3000, 3)),
        np.indices((50, 40)).reshape(2, -1).T / 50,
    ]
    model = Matern(nu=0.5, length=0.3)

    def samples():
        build.load_kernel.cache_clear()
        return np.hstack([PointField(x, model, method="vecchia").sample(1) for x in clouds])

    with monkeypatch.context() as patch:
        patch.setattr(build, "FLAGS", (*build.FLAGS, flag))
        patch.setenv("XDG_CACHE_HOME", str(tmp_path))
        narrow = samples()
    assert {path.name.split("-")[0] for path in tmp_path.glob("*/*.so")} >= {"greedy", "nearest"}
    assert np.allclose(narrow, samples(), rtol=0, atol=1e-9)

"""The order, the table and the selection, each against its definition."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import Gaussian, Matern
from dnaspde.vecchia.ordering import coarse_to_fine
from dnaspde.vecchia.selection import GreedySelection
from dnaspde.vecchia.table import SemivariogramTable
from tests import oracle


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_each_site_keeps_its_levels_distance_and_leaves_no_large_gap(dimension):
    points = np.random.default_rng(dimension).random((600, dimension)) ** 5
    ordering, site_of_point = coarse_to_fine(points)
    offsets = ordering.sites[site_of_point] - points
    assert np.allclose(offsets, offsets[0], rtol=0, atol=1e-15)

    distances = cdist(ordering.sites, ordering.sites)
    to_earlier = np.where(np.tri(len(ordering), k=-1), distances, np.inf).min(axis=1)[1:]
    radii = ordering.radii[ordering.levels][1:]
    assert (to_earlier >= radii).all()
    assert (to_earlier <= 4 * radii).all()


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
        monkeypatch.setattr("dnaspde.vecchia.selection.load_kernel", lambda *_, **__: None)
    sites = 3 * np.random.default_rng(0).random((41, 2))
    covariance = oracle.matern(cdist(sites, sites), 1, 1)
    candidates = np.argsort(-covariance[40, :40]).astype(np.int32)
    table = SemivariogramTable(Matern(nu=1, length=1).semivariogram, 1e-3, 5)
    with_repeats = np.r_[candidates, -1, candidates[:5]].astype(np.int32)
    found = GreedySelection(sites, table, 0.0).select(np.array([40]), with_repeats[None], 9)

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

"""One factor over several sets of points."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import Matern
from dnaspde.core.parallel.collectives import SerialComm
from dnaspde.vecchia import halo, replicated
from dnaspde.vecchia.approximation import PointSet, approximate_sets
from tests import oracle
from tests.meshing import WORLD

TOL = 0.02


def three_sets(dimension):
    """A cluster far from the origin, a wider cloud, and one that repeats points of both."""
    rng = np.random.default_rng(dimension)
    first, second = 0.3 * rng.random((150, dimension)), rng.random((250, dimension))
    third = np.vstack([first[:20], second[:30], rng.random((300, dimension))])
    return [1000 + points for points in (first, second, third)]


def factors_of(sets, comms, nu=0.5):
    transform = 3 * np.eye(sets[0].shape[1])
    semivariogram = Matern(nu=nu, length=1).semivariogram
    given = [PointSet(comm, points, TOL) for comm, points in zip(comms, sets)]
    return approximate_sets(given, transform, semivariogram, 4.0)


@pytest.mark.parametrize(("dimension", "nu"), [(1, 0.5), (2, 1.5), (3, 0.5)])
def test_all_sets_together_have_the_models_covariance(dimension, nu):
    sets = three_sets(dimension)
    factors = factors_of(sets, [SerialComm()] * 3, nu)
    noise = np.eye(factors[-1].operator.noise_size)
    parts = [each.operator.forward(noise[:, : each.operator.noise_size]) for each in factors]
    values, points = np.hstack(parts), np.vstack(sets)
    expected = 4 * oracle.matern(3 * cdist(points, points), nu, 1)
    assert np.abs(values.T @ values - expected).max() < 4 * TOL
    assert np.allclose(
        parts[2][:, :50], np.hstack([parts[0][:, :20], parts[1][:, :30]]), atol=1e-12
    )
    assert np.allclose(factors[2].operator.transpose(np.eye(350)), parts[2].T, atol=1e-10)
    assert not any(each.is_ill_conditioned for each in factors)


def test_a_later_set_does_not_change_the_earlier_ones():
    sets = three_sets(2)
    two, three = (factors_of(sets[:count], [SerialComm()] * 3) for count in (2, 3))
    assert np.array_equal(*(each[1].operator.draw(1, range(2)) for each in (two, three)))


def test_the_stand_ins_for_c_give_the_same_field(monkeypatch):
    sets = [points[:60] for points in three_sets(2)]
    expected = factors_of(sets, [SerialComm()] * 3)[-1].operator.draw(1, range(2))
    for module in ("nearest", "triangular", "table"):
        monkeypatch.setattr(f"dnaspde.vecchia.{module}.load_kernel", lambda *_, **__: None)
    found = factors_of(sets, [SerialComm()] * 3)[-1].operator.draw(1, range(2))
    assert np.allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks")
@pytest.mark.parametrize("is_small", [True, False])
def test_ranks_share_some_sets_and_each_hold_the_first(is_small, monkeypatch):
    if not is_small:
        monkeypatch.setattr("dnaspde.vecchia.ordering.MAX_ORDERED_ALONE", 0)
        monkeypatch.setattr(halo, "SHARED_PREFIX", 4)
        monkeypatch.setattr(replicated, "MAX_REPLICATED_ENTRIES", 0)
    first, *others = sets = three_sets(2)
    own = slice(WORLD.rank, None, WORLD.size)
    shares = [first, *(points[own] for points in others)]
    shared = factors_of(shares, [SerialComm(), WORLD, WORLD])[-1].operator
    alone = factors_of(sets, [SerialComm()] * 3)[-1].operator
    assert np.allclose(shared.draw(5, range(3)), alone.draw(5, range(3))[:, own], atol=1e-9)
    loads = np.random.default_rng(0).normal(size=(3, alone.size))
    assert np.allclose(shared.covariance(loads[:, own]), alone.covariance(loads)[:, own], atol=1e-8)

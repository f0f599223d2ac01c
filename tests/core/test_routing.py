"""Rows reach their ranks, and the distributed sort numbers them as NumPy does."""

import numpy as np
import pytest

from dnaspde.core.operators.matrices import FetchMatrix
from dnaspde.core.parallel.blocks import Blocks, number_distinct
from dnaspde.core.parallel.collectives import block_range
from dnaspde.core.parallel.routing import Route
from tests.meshing import WORLD

pytestmark = pytest.mark.parallel


def own_count(seed):
    """Some ranks have no rows."""
    return int(np.random.default_rng([seed, WORLD.rank]).choice([0, 1, 7, 900]))


@pytest.mark.parametrize("seed", range(6))
def test_rows_arrive_and_replies_return(seed):
    rng = np.random.default_rng([seed, WORLD.rank, 1])
    destinations = rng.integers(WORLD.size, size=own_count(seed))
    rows = np.column_stack([np.full(len(destinations), WORLD.rank), rng.random(len(destinations))])
    route = Route(WORLD, destinations)
    arrived = route.send(rows)
    expected = np.vstack(WORLD.alltoall([rows[destinations == k] for k in range(WORLD.size)]))
    assert sorted(arrived.tolist()) == sorted(expected.tolist())
    assert np.array_equal(route.origins(), arrived[:, 0])
    assert np.array_equal(route.reply(arrived[:, 1] + WORLD.rank), rows[:, 1] + destinations)


@pytest.mark.parametrize("total", [1, 2, 50, 10**12 + 1])
def test_a_blocks_ends_belong_to_its_rank(total):
    blocks = Blocks(WORLD, total)
    for rank in range(WORLD.size):
        if own := block_range(total, rank, WORLD.size):
            assert blocks.owners(np.array([own[0], own[-1]])).tolist() == [rank, rank]


def test_rows_are_put_and_taken():
    whole = np.random.default_rng(0).random((41, 3))
    blocks = Blocks(WORLD, len(whole))
    given = np.random.default_rng(1).permutation(41)[WORLD.rank :: WORLD.size]
    (block,) = blocks.put(given, whole[given])
    assert np.array_equal(block, whole[blocks.own])
    wanted = np.random.default_rng(WORLD.rank).integers(41, size=60)
    assert np.array_equal(blocks.take(wanted, block)[0], whole[wanted])


@pytest.mark.parametrize("seed", range(8))
def test_the_numbering_is_numpys(seed):
    rng = np.random.default_rng([seed, WORLD.rank, 2])
    rows = rng.integers(-3, [3, 300][seed % 2], size=(own_count(seed), 3)) / 2
    numbers, blocks = number_distinct(WORLD, list(rows.T))
    distinct = np.unique(np.vstack(WORLD.allgather(rows)), axis=0)
    assert blocks.total == len(distinct)
    assert np.array_equal(distinct[numbers], rows)


@pytest.mark.skipif(WORLD.size == 1, reason="one rank has nothing to fetch")
def test_a_fetch_and_its_transpose_are_those_of_the_dense_matrix():
    blocks = Blocks(WORLD, 23)
    needed = np.random.default_rng(WORLD.rank).permutation(23)[: 9 * WORLD.rank]
    matrix = FetchMatrix(blocks, needed)
    whole = np.random.default_rng(9).random((4, 23))
    assert np.array_equal(matrix.apply(whole[:, blocks.own]), whole[:, needed])
    expected = WORLD.allreduce(whole[:, needed] @ np.eye(23)[needed])
    assert np.allclose(matrix.transpose(whole[:, needed]), expected[:, blocks.own])

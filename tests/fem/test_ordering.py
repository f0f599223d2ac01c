import numpy as np
import pytest

from dnaspde.fem.mesh.geometry import Box
from dnaspde.fem.mesh.morton import morton_keys, sorted_positions
from tests.meshing import WORLD


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_rounding_does_not_reorder_a_regular_mesh(dimension):
    box = Box(np.eye(dimension), np.zeros(dimension), np.ones(dimension))
    rng = np.random.default_rng(0)
    for cells in range(1, 33):
        points = np.indices((cells + 1,) * dimension).reshape(dimension, -1).T / cells
        rounded = points + rng.uniform(-1e-14, 1e-14, points.shape)
        orders = [np.argsort(morton_keys(each, box)) for each in (points, rounded)]
        assert np.array_equal(*orders)


@pytest.mark.parallel
@pytest.mark.parametrize("count", [1, 5, 1000])
def test_the_distributed_sort_equals_a_serial_one(count):
    rng = np.random.default_rng(count)
    keys, ties = rng.integers(40, size=count), rng.permutation(count)
    mine = rng.integers(WORLD.size, size=count) == WORLD.rank
    expected = np.argsort(np.lexsort((ties, keys)))
    assert np.array_equal(sorted_positions(WORLD, keys[mine], ties[mine]), expected[mine])


@pytest.mark.parallel
def test_entries_that_are_equal_get_positions_of_their_own():
    positions = sorted_positions(WORLD, np.zeros(5, int), np.zeros(5, int))
    assert sorted(np.concatenate(WORLD.allgather(positions))) == list(range(5 * WORLD.size))

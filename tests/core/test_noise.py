import numpy as np
from scipy import stats

from dnaspde.core.noise import BLOCK, Normals


def draw(seed, index, positions, stream=0):
    return Normals(seed).fill(np.empty(len(positions)), index, [positions], stream)


def test_any_stretch_is_a_slice_of_the_whole_stream():
    whole, rng = draw(3, 5, range(4 * BLOCK)), np.random.default_rng(0)
    edges = [(0, 0), (7, 7), (BLOCK, 2 * BLOCK), (BLOCK - 1, BLOCK + 1)]
    for start, stop in [*edges, *np.sort(rng.integers(4 * BLOCK, size=(30, 2))).tolist()]:
        assert np.array_equal(draw(3, 5, range(start, stop)), whole[start:stop])


def test_seeds_indices_streams_and_blocks_are_independent_standard_normals():
    addresses = np.ndindex(3, 3, 3)
    rows = np.array([draw(s, i, range(3 * BLOCK), stream) for s, i, stream in addresses])
    rows = rows.reshape(-1, BLOCK)
    deviation = np.abs(rows @ rows.T / BLOCK - np.eye(len(rows)))
    assert (deviation < 5 * np.sqrt((1 + np.eye(len(rows))) / BLOCK)).all()
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-3


def test_the_first_normal_of_each_sample_is_standard():
    normals = Normals(1)
    firsts = [normals.fill(np.empty(1), index, [range(1)])[0] for index in range(20000)]
    assert stats.kstest(firsts, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(firsts[1:], firsts[:-1])[0, 1]) < 5 / np.sqrt(len(firsts))

import numpy as np
import pytest
from scipy import sparse, special, stats

from dnaspde.core.random.products import NoiseProduct
from dnaspde.core.random.streams import BLOCK, NormalStreams
from dnaspde.core.random.ziggurat import SLOTS, to_normals


def draw(seed, index, positions, stream=0):
    return NormalStreams(seed).rows(range(index, index + 1), [positions], stream)[0]


def test_any_stretch_is_a_slice_of_the_whole_stream():
    whole, rng = draw(3, 5, range(4 * BLOCK)), np.random.default_rng(0)
    edges = [(0, 0), (7, 7), (7, 20), (20, BLOCK + 1), (BLOCK, 2 * BLOCK), (BLOCK - 1, BLOCK + 1)]
    normals = NormalStreams(3)
    for start, stop in [*edges, *np.sort(rng.integers(4 * BLOCK, size=(30, 2))).tolist()]:
        assert np.array_equal(normals.rows(range(5, 6), [range(start, stop)])[0], whole[start:stop])


def test_uniform_words_give_the_normal_distribution_function():
    """Each slot's normal is monotone in the word, so bisection finds the exact probabilities."""
    x = np.concatenate([np.linspace(0.001, 4.5, 150), [5, 6, 7]])[:, None]

    def normals(steps):
        words = (steps * SLOTS + np.arange(SLOTS)).ravel()
        to_normals(words)
        return words.view(float).reshape(steps.shape)

    low = np.ones((len(x), SLOTS), np.int64)
    high = (2**63 // SLOTS - 1) * low
    rising = normals(high) > normals(low)
    assert np.allclose(normals(-high), -normals(high), rtol=0, atol=1e-9)
    for _ in range(52):
        beyond = (normals(middle := (low + high) // 2) > x) == rising
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    share = low / (2**63 // SLOTS)
    found = np.where(rising, 1 - share, share).mean(axis=1)
    assert found == pytest.approx(special.erfc(x[:, 0] / 2**0.5), rel=1e-5, abs=1e-14)
    assert np.abs(found - special.erfc(x[:, 0] / 2**0.5)).max() < 1e-8


def test_seeds_indices_streams_and_blocks_are_independent_standard_normals():
    addresses = np.ndindex(3, 3, 3)
    rows = np.array([draw(s, i, range(3 * BLOCK), stream) for s, i, stream in addresses])
    rows = rows.reshape(-1, BLOCK)
    deviation = np.abs(rows @ rows.T / BLOCK - np.eye(len(rows)))
    assert (deviation < 5 * np.sqrt((1 + np.eye(len(rows))) / BLOCK)).all()
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-3


def test_the_first_normal_of_each_sample_is_standard():
    firsts = NormalStreams(1).rows(range(20000), [range(1)])[:, 0]
    assert stats.kstest(firsts, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(firsts[1:], firsts[:-1])[0, 1]) < 5 / np.sqrt(len(firsts))


@pytest.mark.parametrize("seed", range(5))
def test_the_kernel_draws_what_numpy_does(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    streams = [range(*np.sort(rng.integers(3 * BLOCK, size=2))) for _ in range(3)] + [range(0)]
    arguments = range(seed, 40, 13), streams, seed
    by_kernel = NormalStreams(seed).rows(*arguments)
    monkeypatch.setattr("dnaspde.core.random.streams.load_kernel", lambda *_, **__: None)
    assert np.array_equal(by_kernel, NormalStreams(seed).rows(*arguments))


@pytest.mark.parametrize("count", [1, 5, 16, 21])
@pytest.mark.parametrize("compiled", [True, False])
def test_a_product_with_scattered_normals_uses_the_streams_own(monkeypatch, count, compiled):
    if not compiled:
        monkeypatch.setattr("dnaspde.core.random.products.load_kernel", lambda *_, **__: None)
        monkeypatch.setattr("dnaspde.core.random.streams.load_kernel", lambda *_, **__: None)
    width = 5 * BLOCK
    matrix = sparse.lil_array(sparse.random(40, width, density=2e-3, random_state=count))
    matrix[0, [BLOCK - 1, BLOCK]] = 1
    matrix[:, 2 * BLOCK : 3 * BLOCK] = 0
    indices = range(7, 7 + 2 * count, 2)
    expected = NormalStreams(3).rows(indices, [range(width)], 2) @ matrix.T
    found = NoiseProduct(sparse.csr_array(matrix)).draw(3, indices, 2)
    assert np.allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("count", [1, 5])
def test_a_product_holds_nothing_for_the_normals_of_other_ranks(count):
    width = 2**50
    positions = [0, 2**31, width - 1]
    rows = sparse.csr_array((np.ones(3), positions, range(4)), (3, width))
    expected = [[draw(3, k, range(at, at + 1))[0] for at in positions] for k in range(count)]
    assert np.array_equal(NoiseProduct(rows).draw(3, range(count), 0), expected)

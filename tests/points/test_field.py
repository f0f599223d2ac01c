"""PointField, against the model's dense covariance."""

import pickle

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dnaspde import AccuracyWarning, Cauchy, CovarianceFunction, Gaussian, Matern, PointField
from tests import oracle
from tests.programs import python

pytestmark = pytest.mark.filterwarnings("error::dnaspde.AccuracyWarning")
MODEL = Matern(nu=0.5, length=0.3)


def scattered(count, dimension, seed=0):
    return np.random.default_rng(seed).random((count, dimension))


def lattice(count, dimension):
    axes = np.meshgrid(*[np.linspace(0, 1, count)] * dimension)
    return np.stack(axes, axis=-1).reshape(-1, dimension)


def factor_of(field):
    """H, with a row for each point."""
    return field.operator.forward(np.eye(field.noise_size)).T


def increment_ratios(factor, points, semivariogram):
    distances, nearest = KDTree(points).query(points, 2)
    variances = ((factor - factor[nearest[:, 1]]) ** 2).sum(axis=1)
    return variances / (2 * semivariogram(distances[:, 1]))


@pytest.mark.parametrize("seed", range(16))
def test_all_pairs_are_within_any_tolerance(seed):
    rng = np.random.default_rng(seed)
    dimension = 1 + seed % 4
    points = rng.random((rng.integers(300, 900), dimension)) ** rng.uniform(1, 4)
    nu, length, tol = np.exp(rng.uniform(np.log([0.25, 0.02, 0.004]), np.log([2.5, 2, 0.05])))
    field = PointField(points, Matern(nu=nu, length=length, sigma=3), tol=tol)
    factor = factor_of(field) / 3
    error = oracle.error(factor @ factor.T, points, nu, length)
    assert error <= tol
    assert field.check(probes=len(points)).max_error == pytest.approx(error, abs=1e-9)


def test_on_a_line_the_exponential_model_is_exact_with_two_neighbours():
    points = scattered(500, 1)
    field = PointField(points[:, 0], MODEL)
    factor = factor_of(field)
    assert np.abs(factor @ factor.T - np.exp(-cdist(points, points) / 0.3)).max() < 1e-3
    assert field.operator.entries <= 2 * len(points)
    few = factor_of(PointField(points[:40], MODEL, tol=1e-9))
    assert np.abs(few @ few.T - np.exp(-cdist(points[:40], points[:40]) / 0.3)).max() < 1e-9


def test_a_smaller_tolerance_adds_neighbours():
    points = scattered(700, 2)
    loose, tight = (PointField(points, Matern(nu=1.5, length=0.2), tol=tol) for tol in (0.02, 2e-4))
    factor = factor_of(tight)
    assert oracle.error(factor @ factor.T, points, 1.5, 0.2) <= 2e-4
    assert tight.operator.entries > 2 * loose.operator.entries


def test_a_tolerance_out_of_reach_warns(monkeypatch):
    monkeypatch.setattr("dnaspde.vecchia.approximation.MAX_FINEST_NEIGHBOURS", 10)
    with pytest.warns(AccuracyWarning, match="as many neighbours as it may"):
        field = PointField(scattered(600, 3), MODEL, tol=1e-3)
    assert not field.check().meets_tol


@pytest.mark.parametrize("function", [lambda r: np.exp(-(r**3)), lambda r: 1.0 * (r < 1)])
def test_a_function_that_is_no_covariance_warns(function):
    with pytest.warns(AccuracyWarning, match="not positive definite"):
        PointField(scattered(400, 2), CovarianceFunction(function, length=0.3))


def test_a_very_smooth_model_says_that_it_is_ill_conditioned():
    with pytest.warns(AccuracyWarning, match="ill-conditioned"):
        field = PointField(lattice(40, 2), Gaussian(length=0.5), tol=1e-9)
    assert "ill-conditioned" in field.description


@pytest.mark.parametrize(
    "model",
    [
        Gaussian(length=0.1),
        Cauchy(length=0.2),
        CovarianceFunction(lambda r: 4 * (1 + 4 * r) * np.maximum(1 - r, 0) ** 4, length=0.5),
        Matern(nu=0.5, length=(0.8, 0.05), angle_degrees=30),
    ],
    ids=str,
)
def test_any_model_is_drawn(model):
    points = scattered(500, 2)
    offsets = points[:, None] - points
    expected = model.covariance(offsets if model.axis_count > 1 else cdist(points, points))
    factor = factor_of(PointField(points, model))
    assert np.abs(factor @ factor.T - expected).max() <= 0.02 * expected[0, 0]


def test_space_and_time_take_four_lengths():
    points, lengths = scattered(400, 4), (0.5, 0.4, 0.1, 2.0)
    factor = factor_of(PointField(points, Matern(nu=0.5, length=lengths)))
    assert oracle.error(factor @ factor.T, points / lengths, 0.5, 1) <= 0.02


@pytest.mark.parametrize(
    ("nu", "semivariogram"),
    [  # the series for ν = 1.5 keeps its digits where 1 - ρ would not
        (0.5, lambda r: -np.expm1(-r)),
        (1.5, lambda r: np.where(r < 1e-4, 1.5 * r**2, 1 - oracle.matern(r, 1.5, 1))),
    ],
)
def test_tight_clusters_lose_no_accuracy(nu, semivariogram):
    rng = np.random.default_rng(1)
    clusters = [rng.random(2) + size * rng.random((80, 2)) for size in (1e-3, 1e-6, 1e-9)]
    points = np.vstack([rng.random((300, 2)), *clusters])
    factor = factor_of(PointField(points, Matern(nu=nu, length=1)))
    assert oracle.error(factor @ factor.T, points, nu, 1) <= 0.02
    assert np.abs(increment_ratios(factor, points, semivariogram) - 1).max() < 0.05


def test_points_that_coincide_get_equal_values():
    points = scattered(200, 3)
    repeated = np.random.default_rng(0).integers(200, size=500)
    field = PointField(np.vstack([points, points[repeated]]), MODEL)
    samples = field.samples(3, seed=1)
    assert np.array_equal(samples[:, 200:], samples[:, repeated])
    assert np.array_equal(samples[:, :200], PointField(points, MODEL).samples(3, seed=1))
    assert field.check().increment_range == pytest.approx((1, 1), abs=0.05)


@pytest.mark.parametrize("points", [[[0.5, 2.0]], [[1.0, 1.0]] * 3, [[0.0, 0.0], [0.3, 0.0]]])
def test_one_or_two_points_are_exact(points):
    factor = factor_of(field := PointField(points, MODEL))
    assert np.allclose(factor @ factor.T, np.exp(-cdist(points, points) / 0.3), atol=1e-9)
    assert field.check().max_error < 1e-9


@pytest.mark.parametrize("points", [lattice(24, 2), lattice(8, 3), scattered(500, 2)])
def test_neither_the_points_order_nor_their_unit_changes_the_field(points):
    samples = PointField(points, MODEL).samples(2, seed=3)
    shuffle = np.random.default_rng(0).permutation(len(points))
    assert np.array_equal(PointField(points[shuffle], MODEL).samples(2, 3), samples[:, shuffle])
    in_metres = PointField(1000 * points + 5e5, Matern(nu=0.5, length=300)).samples(2, seed=3)
    assert np.abs(in_metres - samples).max() < 1e-8


def test_a_sample_does_not_depend_on_its_batch():
    field = PointField(scattered(300, 2), MODEL, mean=np.arange(300.0))
    samples = field.samples(37, seed=5)
    assert np.allclose(field.sample(seed=5, index=20), samples[20], rtol=0, atol=1e-12)
    expected = field.mean() + field.from_noise(field.noise(seed=5, index=36))
    assert np.allclose(samples[36], expected, rtol=0, atol=1e-12)
    assert np.array_equal(pickle.loads(pickle.dumps(field)).samples(37, seed=5), samples)


def test_the_samples_have_the_models_moments():
    points, count = scattered(60, 2), 20000
    model = Matern(nu=1, length=0.3, sigma=lambda x: 1 + x[0])
    field = PointField(points, model, mean=lambda x: 5 * x[1], tol=1e-3)
    scaled = (field.samples(count, seed=2) - 5 * points[:, 1]) / (1 + points[:, 0])
    standard_error = np.sqrt(2 / count)
    assert oracle.error(scaled.T @ scaled / count, points, 1, 0.3) < 1e-3 + 4.5 * standard_error


def test_the_adjoint_is_the_transpose():
    points = np.vstack([scattered(150, 3)] * 2)
    field = PointField(points, MODEL)
    transposed = field.operator.transpose(np.eye(len(points)))
    assert np.allclose(transposed, factor_of(field), rtol=0, atol=1e-13)


def test_conditioning_is_kriging():
    points, seen, values = scattered(300, 2), [3, 50, 120], np.array([1.0, -0.5, 2.0])
    field = PointField(points, MODEL, tol=1e-3).condition(points[seen], values, noise=0.1)
    across = np.exp(-cdist(points, points[seen]) / 0.3)
    weights = np.linalg.solve(across[seen] + 0.01 * np.eye(3), across.T).T
    assert np.abs(field.mean() - weights @ values).max() < 0.01
    assert np.abs(field.variance() - 1 + (weights * across).sum(axis=1)).max() < 0.01


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.zeros((0, 2)), {}, "at least one point"),
        (np.zeros((3, 50)), {}, r"shape \(n, d\)"),
        (np.zeros((2, 2, 2)), {}, r"shape \(n, d\)"),
        ([[0, np.nan]], {}, "must be finite"),
        ("wells.csv", {}, "array of real numbers"),
        ([[0, 0]], {"tol": 0}, "tol must be"),
        ([[0, 0]], {"mean": [1, 2]}, "mean must have shape"),
        ([[0, 0]], {"model": "matern"}, "model must be"),
        ([[0, 0]], {"model": Matern(nu=1, length=(1, 2, 3))}, "3 entries"),
        ([[0, 0]], {"model": Matern(nu=1, length=lambda x: x[0])}, "needs a MeshField"),
        ([[0, 0]], {"model": Matern(nu=1, length=1, sigma=lambda x: x[0])}, "above 0"),
    ],
)
def test_bad_input_is_refused(points, options, message):
    with pytest.raises(ValueError, match=message):
        PointField(points, **{"model": MODEL, **options})


@pytest.mark.slow
def test_without_dolfinx_or_a_compiler_the_field_is_the_same(tmp_path):
    code = """
import sys
sys.modules.update(dict.fromkeys(["mpi4py", "dolfinx", "petsc4py", "h5py", "matplotlib"]))
import numpy as np
from dnaspde import Matern, PointField
grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 20)] * 2), axis=-1).reshape(-1, 2)
cloud = np.random.default_rng(0).random((400, 3)) ** 3
results = []
for points, nu in ((grid, 0.5), (grid, 2.5), (cloud, 1)):
    field = PointField(points, Matern(nu=nu, length=0.3))
    results += [*field.samples(3, seed=1), field.sample(seed=2), field.covariance(points[7])]
np.save(sys.argv[1], results)
"""
    for name, compiler in (("c", "cc"), ("numpy", "false")):
        python("-c", code, name, cwd=tmp_path, CC=compiler, XDG_CACHE_HOME=str(tmp_path / name))
    assert list((tmp_path / "c").rglob("greedy-*.so"))
    assert not list((tmp_path / "numpy").rglob("*.so"))
    assert np.abs(np.load(tmp_path / "c.npy") - np.load(tmp_path / "numpy.npy")).max() < 1e-7


def test_a_variance_that_is_too_costly_is_the_models_with_its_error(monkeypatch):
    monkeypatch.setattr("dnaspde.core.variance.AFFORDABLE", 0)
    points = np.random.default_rng(3).random((1500, 2))
    field = PointField(points, Matern(nu=0.5, length=0.2, sigma=lambda x: 1 + x[0]))
    with pytest.warns(AccuracyWarning, match="The model's is given"):
        given = field.variance()
    assert given == pytest.approx((1 + points[:, 0]) ** 2)
    _, error = field.variance(return_error=True)
    missed = np.abs(field.variance(samples=0) - given) / given
    assert 0.5 * missed.max() < (error / given).max() <= missed.max() + 1e-9

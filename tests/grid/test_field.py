"""Grid fields against explicit sums, dense matrices and the model itself."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import fft, linalg

from dnaspde import (
    AccuracyWarning,
    Cauchy,
    CovarianceFunction,
    Gaussian,
    Grid,
    GridField,
    Matern,
    SpectralDensity,
    Spherical,
)
from tests import oracle
from tests.programs import python

quiet = pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")


def dense(field):
    """H Hᵀ from the sampling direction alone."""
    root = field.operator.forward(np.eye(field.operator.noise_size))
    return root.T @ root


def offsets(grid):
    return grid.points[:, None] - grid.points


@quiet
@pytest.mark.parametrize(("shape", "margin"), [((9,), 0), ((9,), 2), ((5, 7), 1), ((3, 4, 5), 0)])
def test_the_fast_evaluation_has_the_covariance_of_the_cosine_and_sine_sums(shape, margin):
    d, step, nu, kappa = len(shape), 0.125, 1.5, 3**0.5 / 0.3
    grid, cells = Grid(shape, step * (np.array(shape) - 1)), np.array(shape) - 1 + 2 * margin
    model = Matern(nu=nu, length=0.3)
    field = GridField(grid, model, method="dna", truncate=True, extension=margin * step)
    orders, sides = np.array(list(np.ndindex(*cells + 1))), step * cells
    density = (4 * np.pi) ** (d / 2) * oracle.special.poch(nu, d / 2) * kappa ** (2 * nu)
    density /= (kappa**2 + ((np.pi * orders / sides) ** 2).sum(axis=1)) ** (nu + d / 2)
    phases = np.pi * orders * (grid.points[:, None] + margin * step) / sides
    total = 0
    for sines, component in field.components().items():
        modes = np.where(sines, np.sin(phases), np.cos(phases)) * np.sqrt(
            (1 + (orders > 0)) / sides
        )
        expected = modes.prod(axis=2) * density @ modes.prod(axis=2).T
        assert np.allclose(dense(component), expected, rtol=0, atol=1e-12)
        total += expected / 2**d
    assert np.allclose(dense(field), total, rtol=0, atol=1e-12)


def test_the_components_add_up_to_the_sample():
    field = GridField(Grid((9, 6)), Matern(nu=1, length=0.3))
    parts = [part.sample(seed=3, index=2) for part in field.components().values()]
    assert np.allclose(sum(parts) / 2, field.sample(seed=3, index=2), rtol=0, atol=1e-12)


@quiet
@pytest.mark.parametrize(("method", "period"), [("dna", 2), ("periodic", 1)])
@pytest.mark.parametrize(
    "model",
    [
        Matern(nu=0.5, length=0.2, sigma=2),
        CovarianceFunction(lambda r: 4 * np.exp(-r / 0.2)),
    ],
    ids=str,
)
def test_a_folded_spectrum_gives_the_lattice_sum(method, period, model):
    grid = Grid((6, 5), (1, 0.5))
    images = np.array(list(itertools.product(range(-14, 15), repeat=2))) * period * [1, 0.5]
    distances = np.linalg.norm(offsets(grid)[:, :, None] + images, axis=3)
    expected = 4 * np.exp(-distances / 0.2).sum(axis=2)
    assert np.allclose(dense(GridField(grid, model, method=method)), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_auto_has_constant_variance_and_meets_tol(seed):
    rng = np.random.default_rng(seed)
    d = 1 + seed % 3
    grid = Grid(rng.integers(2, (200, 16, 7)[d - 1], d), rng.uniform(0.5, 2, d), rng.normal(size=d))
    nu, length, tol = np.exp(rng.uniform(np.log([0.1, 0.01, 1e-6]), np.log([12, 1.5, 0.03])))
    field = GridField(grid, Matern(nu=nu, length=length), tol=tol)
    nodes = [0, grid.size - 1, *rng.integers(grid.size, size=3)]
    columns = np.array([field.covariance(grid.points[node]).ravel() for node in nodes])
    model = oracle.matern(np.linalg.norm(offsets(grid)[nodes], axis=2), nu, length)
    assert np.abs(columns - model).max() == pytest.approx(field.error, rel=0.01, abs=1e-13)
    assert field.error <= tol
    assert np.allclose(columns[range(5), nodes], field.variance().ravel()[nodes], rtol=1e-12)
    assert np.ptp(columns[range(5), nodes]) < 1e-12


@quiet
@pytest.mark.parametrize("length", [0.01, 0.1, 3])
def test_auto_takes_the_shortest_fast_period(length):
    field = GridField(Grid(201), Matern(nu=0.5, length=length))
    period = round(field.period[0] * 200)
    shorter = max(n for n in range(period) if fft.next_fast_len(n, real=True) == n)

    def error(n):  # the images of exp(-r/ℓ) are a geometric series
        return 2 * np.cosh(1 / length) / np.expm1(n / 200 / length)

    assert error(period) <= 1e-3 < error(shorter)


@pytest.mark.parametrize("method", ["auto", "circulant"])
@pytest.mark.parametrize(
    ("shape", "model"),
    [
        ((9, 8), Matern(nu=1, length=(0.3, 0.1))),
        ((9, 8), Matern(nu=1, length=(0.4, 0.05), angle_degrees=30)),
        ((4, 3, 4), Gaussian(length=(0.4, 0.2, 0.1), angle_degrees=(20, 50, -30))),
    ],
    ids=str,
)
def test_anisotropic_fields_have_the_models_covariance(method, shape, model):
    field = GridField(Grid(shape), model, method=method)
    error = np.abs(dense(field) - model.covariance(offsets(field.grid))).max()
    assert error < (1e-3 if method == "auto" else 1e-12)
    assert field.error == pytest.approx(error, abs=1e-12)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Gaussian(length=0.3), lambda r: np.exp(-(r**2) / 0.18)),
        (Matern(nu=1e6, length=0.3), lambda r: np.exp(-(r**2) / 0.18)),
        (CovarianceFunction(lambda r: np.maximum(1 - r, 0) ** 2), None),
        (CovarianceFunction(lambda r: np.exp(-r) * np.cos(r), length=0.2), None),
        (
            SpectralDensity(lambda s: np.exp(-np.pi * s**2), dimension=2, length=0.5),
            lambda r: np.exp(-4 * np.pi * r**2),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_models_meet_tol(model, expected):
    field = GridField(Grid((8, 7)), model)
    r = np.linalg.norm(offsets(field.grid), axis=2)
    assert np.abs(dense(field) - (expected or model.covariance)(r)).max() <= 1e-3


def test_what_is_no_covariance_is_not_passed_off_as_one():
    with pytest.warns(AccuracyWarning, match="positive definite"):
        GridField(Grid(50), CovarianceFunction(lambda r: 1.0 * (r < 0.3)))


@pytest.mark.parametrize(("nu", "length"), [(0.5, 0.3), (2, 0.4), (3, 0.6)])
def test_circulant_embedding_is_exact_at_its_smallest_padding(nu, length):
    field = GridField(Grid(21), Matern(nu=nu, length=length), method="circulant")
    assert oracle.error(dense(field), field.grid.points, nu, length) < 1e-12

    def is_valid(n):
        column = oracle.matern(np.minimum(np.arange(n), n - np.arange(n)) / 20, nu, length)
        return linalg.eigvalsh(linalg.circulant(column))[0] >= 0

    fast = (n for n in range(40, 1000) if fft.next_fast_len(n, real=True) == n)
    assert field.padding == pytest.approx(next(filter(is_valid, fast)) / 40)


def test_cauchy_in_two_dimensions_is_refused_and_circulant_says_what_it_clips(monkeypatch):
    monkeypatch.setattr("dnaspde.grid.padding.MAX_PADDED_POINTS", 2**16)
    grid, model = Grid((12, 12)), Cauchy(length=0.5)
    for method in ("padded", "dna", "periodic"):
        with pytest.raises(ValueError, match=r'periodised in 2D.*method="circulant"'):
            GridField(grid, model, method=method)
    with pytest.warns(AccuracyWarning, match="Negative eigenvalues were set to 0"):
        field = GridField(grid, model, method="circulant")
    expected = 1 / (1 + (grid.points**2).sum(axis=1) / 0.25)
    assert 1e-6 < np.abs(field.covariance((0, 0)).ravel() - expected).max() <= 1e-3
    with pytest.raises(ValueError, match="No circulant embedding"):
        GridField(grid, model, method="circulant", tol=1e-12)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (Cauchy(length=0.5), "embed"),
        (Matern(nu=0.5, length=(5, 400)), "embed"),
        (Spherical(length=(9, 1e4)), "vecchia"),
    ],
)
def test_auto_needs_no_period_for_a_model_that_reaches_far(model, method):
    grid = Grid((25, 20))
    field = GridField(grid, model)
    assert field.method == method
    expected = model.correlation(np.linalg.norm(grid.points / model.length, axis=1))
    assert np.abs(field.covariance((0, 0)).ravel() - expected).max() <= 1e-3


def test_padded_names_what_auto_usually_takes_and_a_huge_length_warns():
    grid, model = Grid((25, 20)), Matern(nu=1, length=0.4)
    samples = [GridField(grid, model, method=each).sample(seed=1) for each in ("auto", "padded")]
    assert np.array_equal(*samples)
    with pytest.warns(AccuracyWarning, match="grid's unit"):
        GridField(grid, Matern(nu=1, length=1e4))


def test_a_missed_tolerance_warns():
    with pytest.warns(AccuracyWarning, match="off by 0.0067"):
        GridField(Grid(100), Matern(nu=0.5, length=0.2), method="dna")
    with warnings.catch_warnings(action="error"):
        GridField(Grid(100), Matern(nu=0.5, length=0.2), method="dna", extension=0.1)


@pytest.mark.parametrize("shape", [(40000,), (6, 5), (300, 170), (30, 41, 35)])
def test_a_sample_is_the_map_of_its_noise_whatever_the_batch(shape):
    field = GridField(Grid(shape), Matern(nu=1, length=0.1))
    rows = field.samples(3, seed=5, start=2)
    assert rows.shape == (3, *shape)
    out = np.zeros(shape)
    assert field.sample(seed=5, index=3, out=out) is out
    assert np.allclose(out, rows[1], rtol=0, atol=1e-13)
    z = next(field.operator.noise(5, range(4, 5)))[None]
    assert np.allclose(field.operator.forward(z), rows[2].ravel(), rtol=0, atol=1e-13)
    r = np.random.default_rng(0).normal(size=(1, rows[0].size))
    assert np.vdot(rows[2], r) == pytest.approx(np.vdot(z, field.operator.transpose(r)), rel=1e-10)


def test_sampled_moments_match_the_model():
    field, count = GridField(Grid((5, 4)), Matern(nu=1, length=0.4), tol=1e-6), 40000
    samples = field.samples(count, seed=1).reshape(count, -1)
    exact = oracle.matern(np.linalg.norm(offsets(field.grid), axis=2), 1, 0.4)
    assert (
        np.abs(samples.T @ samples / count - exact) < 4.5 * np.sqrt((1 + exact**2) / count)
    ).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda model: Grid((5, 1)), "shape must be a whole number, 2 or more"),
        (lambda model: Grid((5, 5), (1, 1, 1)), "an entry for each"),
        (lambda model: Grid(5, origin=np.nan), "origin must be a finite"),
        (lambda model: GridField((5, 5), model), "must be a Grid"),
        (lambda model: GridField(Grid(5), "matern"), "model must be"),
        (lambda model: GridField(Grid(5), model, method="robin"), "method must be one of"),
        (lambda model: GridField(Grid(5), model, tol=0), "tol must be"),
        (lambda model: GridField(Grid(5), model, extension=-1), "extension must be"),
        (lambda model: GridField(Grid(5), model, method="circulant", truncate=True), "truncate"),
        (lambda model: GridField(Grid(5), Gaussian(length=(1, 2))), "has 2 entries"),
        (lambda model: GridField(Grid((10**5,) * 3), model), r"about \S+ GiB"),
        (
            lambda model: GridField(Grid((50, 50)), Gaussian(length=1e6), method="padded"),
            "grid's unit",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make(Matern(nu=1, length=0.1))


def test_grids_need_only_numpy_and_scipy():
    code = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys('mpi4py dolfinx h5py matplotlib click meshio'.split()))\n"
        "from dnaspde import Grid, GridField, Matern\n"
        "print(GridField(Grid((4, 5)), Matern(nu=1, length=1)).sample(seed=1).shape)"
    )
    assert python("-c", code).out == "(4, 5)\n"

"""What one kind of field can do, the others can too."""

import pickle
import warnings

import dolfinx
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import (
    AccuracyWarning,
    Exponential,
    Field,
    Gaussian,
    Grid,
    GridField,
    Matern,
    MeshField,
    Nugget,
    PointField,
    coupled,
    load,
    lognormal,
    plot,
    save,
)
from tests.meshing import dense_covariance, points_of, unit_box, whole
from tests.oracle import matern

pytestmark = pytest.mark.filterwarnings("error::dnaspde.AccuracyWarning")

GRID = Grid((9, 7), (1, 0.75))
SCATTERED = np.random.default_rng(0).random((60, 2))
COMPONENTS = np.array([[4.0, -1.0], [-1.0, 0.5]])
KINDS = {
    "grid": (GRID.points, lambda *model, **options: GridField(GRID, *model, **options)),
    "points": (SCATTERED, lambda *model, **options: PointField(SCATTERED, *model, **options)),
}
METHODS = [("grid", "auto"), ("grid", "embed"), ("grid", "vecchia")]
METHODS += [("points", "auto"), ("points", "embed")]


def sigma(x):
    return 1 + x[0]


def means(x):
    return np.array([x[1], -x[0]])


def dense(field):
    return np.array([field.apply_covariance(unit).ravel() for unit in np.eye(field.operator.size)])


@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_components_sigma_and_mean_follow_the_model(kind, method):
    points, make = KINDS[kind]
    model = Matern(nu=1.5, length=0.3, sigma=sigma)
    field = make(model, method=method, mean=means, components=COMPONENTS)
    shape = (9, 7, 2) if kind == "grid" else (60, 2)
    assert field.samples(3, seed=1).shape == (3, *shape)
    assert np.array_equal(field.mean().reshape(-1, 2), means(points.T).T)

    scales = np.outer(sigma(points.T), sigma(points.T))
    expected = np.kron(scales * matern(cdist(points, points), 1.5, 0.3), COMPONENTS)
    deviations = np.sqrt(expected.diagonal())
    errors = np.abs(dense(field) - expected) / np.outer(deviations, deviations)
    assert errors.max() <= field.tol
    assert field.check(100).max_error == pytest.approx(errors.max(), abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_vector_has_a_precision_modes_and_files(kind, tmp_path):
    field = KINDS[kind][1](Exponential(length=0.3, sigma=sigma), mean=(1, 2), components=COMPONENTS)
    sample = field.sample(seed=1)
    assert np.array_equal(np.unique(field.mean()[..., 1]), [2])
    solved = np.linalg.solve(dense(field), sample.ravel())
    assert np.allclose(field.apply_precision(sample).ravel(), solved, rtol=0, atol=1e-6)
    assert field.karhunen_loeve(3).modes.shape == (3, *sample.shape)
    save(tmp_path / "u.npz", field, seed=1, component=1)
    assert np.array_equal(
        np.sort(load(tmp_path / "u.npz").samples[0]), np.sort(sample[..., 1], None)
    )
    assert plot(sample, field=field, component=0)


@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_every_field_made_without_dolfinx_pickles(kind, method):
    model = Gaussian(length=0.1, sigma=sigma) + Nugget(sigma=0.1)
    field = KINDS[kind][1](model, method=method, mean=means, components=COMPONENTS)
    posterior = field.condition([(0.4, 0.41)], [(1.0, 0.0)], noise=0.1)
    warnings.filterwarnings("ignore", "lognormal shifts|This is the density of")
    posterior.log_density(posterior.sample(seed=1), determinant=False)
    for sampler in (field, posterior, lognormal(posterior, 2, 1), posterior.karhunen_loeve(3)):
        restored = pickle.loads(pickle.dumps(sampler))
        assert np.array_equal(restored.samples(2, seed=1), sampler.samples(2, seed=1))
        assert repr(restored) == repr(sampler)


def test_a_grids_series_keep_its_sigma():
    field = GridField(GRID, Matern(nu=1, length=0.1, sigma=sigma), method="dna")
    total = sum(part.sample(seed=1) for part in field.components().values())
    assert np.allclose(total, 2 * field.sample(seed=1))


@pytest.mark.parametrize("method", ["embed", "vecchia"])
@pytest.mark.parametrize("kind", KINDS)
def test_grids_and_points_can_be_coupled(kind, method):
    model = Matern(nu=1.5, length=0.3, sigma=sigma) + Nugget(sigma=0.5)
    points, make = KINDS[kind]
    if kind == "grid":
        coarse = GridField(Grid((5, 4), GRID.extent), model, method=method)
    else:
        coarse = PointField(points[::3], model, method=method)
    pair = coupled(make(model, method=method), coarse)
    common = cdist(coarse.dofs.owned_points, points).argmin(axis=1)
    fine_rows, coarse_rows = (rows.reshape(50, -1) for rows in pair.samples(50, seed=1))
    assert np.std(fine_rows[:, common] - coarse_rows) < 0.1
    assert pair.coarse.check().meets_tol


def test_what_cannot_be_done_is_refused():
    model = Matern(nu=1, length=0.3)
    field = GridField(GRID, model)
    for call, message in {
        lambda: coupled(field, field): '"dna" cannot be coupled',
        lambda: coupled(field, PointField(SCATTERED, model)): "two GridFields or two PointFields",
        lambda: PointField(np.eye(4), model, method="embed"): "up to 3 dimensions",
        lambda: PointField([(1, 1), (1, 1)], model, method="embed"): "more than one place",
        lambda: PointField(SCATTERED, model, method="dna"): "one of auto, embed, vecchia",
        lambda: GridField(GRID, model, method="vecchia", truncate=True): "takes no truncate",
        lambda: GridField(GRID, Matern(nu=1, length=sigma)): "needs a MeshField",
        lambda: MeshField(unit_box("triangle", 4), Gaussian(length=sigma)): "with a Matern",
        lambda: GridField(GRID, model, components=[[1, 2], [2, 1]]): "semidefinite",
        lambda: GridField(GRID, model, components=COMPONENTS, mean=sigma): r"shape \(2, n\)",
        lambda: GridField(GRID, model + model, method="dna+dna+dna"): "has 3 entries",
        lambda: GridField(GRID, model, normalise=[True, False]): "has 2 entries",
        lambda: field.karhunen_loeve(2).check(): "truncated",
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_embed_warns_of_a_cluster_that_its_grid_cannot_follow():
    points = np.vstack([np.random.default_rng(1).random((400, 2)), 0.5 + 1e-4 * SCATTERED[:30]])
    with pytest.warns(AccuracyWarning, match=r"too coarse .* near \(0\.500"):
        PointField(points, Exponential(length=0.5), method="embed", tol=0.1)


def test_a_field_does_not_change_and_a_subclass_keeps_what_it_added():
    class Named(GridField):
        def __init__(self, name):
            super().__init__(GRID, Matern(nu=1, length=0.3))
            self.name = name

    field = Named("clay")
    before = field.sample(seed=1)
    posterior = field.condition([(0.5, 0.5)], [1.0])
    assert (type(posterior), posterior.name) == (Named, "clay")
    assert isinstance(posterior, Field) and posterior.prior is field.prior
    assert field.observations is None and np.array_equal(field.sample(seed=1), before)
    for name in ("prior", "observations", "terms", "operator", "model", "method"):
        with pytest.raises(AttributeError):
            setattr(field, name, None)


def test_a_varying_sigma_has_no_one_variance():
    with pytest.warns(AccuracyWarning, match="sigma varies"):
        assert Matern(nu=1, length=1, sigma=sigma).variance == 1


@pytest.mark.parallel
def test_a_sums_methods_can_be_named_again():
    mesh = unit_box("triangle", 12)
    model = Matern(nu=1.5, length=0.3) + Nugget() + Matern(nu=1, length=lambda x: 0.3 + 0.1 * x[0])
    field = MeshField(mesh, model)
    assert (field.method, field.is_normalised) == ("embed+collar", (False, True))
    assert not field.is_normalised
    again = MeshField(mesh, model, method=field.method, normalise=field.is_normalised)
    assert np.allclose(again.samples(2, seed=1), field.samples(2, seed=1))
    assert MeshField(mesh, Nugget(), method="nugget").method == "nugget"


@pytest.mark.parallel
def test_a_ufl_constant_is_the_number_that_it_holds():
    mesh = unit_box("triangle", 8)
    length = dolfinx.fem.Constant(mesh, 0.2)
    direction = dolfinx.fem.Constant(mesh, (1.0, 2.0))
    field = MeshField(mesh, Matern(nu=1.5, length=(2 * length, length), direction=direction))
    plain = MeshField(mesh, Matern(nu=1.5, length=(0.4, 0.2), direction=(1, 2)))
    assert field.method == plain.method
    assert np.array_equal(field.samples(1, seed=1), plain.samples(1, seed=1))
    with pytest.raises(ValueError, match="length must be above 0"):
        MeshField(mesh, Matern(nu=1, length=-length))


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["embed", "vecchia"])
def test_a_coupled_sum_has_its_own_check_its_normalisation_and_one_nugget(method):
    model = Matern(nu=1, length=0.2) + Nugget(sigma=0.5)
    meshes = [unit_box("triangle", n) for n in (15, 5)]
    with warnings.catch_warnings(action="ignore"):  # of the coarse cells
        pair = coupled(*(MeshField(mesh, model, method=method, normalise=True) for mesh in meshes))
    points = points_of(pair.coarse)
    found = dense_covariance(pair.coarse)
    expected = matern(cdist(points, points), 1, 0.2) + 0.25 * np.eye(len(points))
    assert np.allclose(found.diagonal(), 1.25, rtol=1e-9)
    assert pair.coarse.check(36).max_error == pytest.approx(np.abs(found - expected).max() / 1.25)
    fine, coarse = map(whole, (pair.fine, pair.coarse), pair.samples(20, seed=1))
    common = cdist(points, points_of(pair.fine)).argmin(axis=1)
    assert (fine[:, common] - coarse).std(axis=0).max() < 0.1


def test_the_order_of_a_sum_does_not_change_the_kriging():
    places = np.random.default_rng(0).random((80, 2))
    first, second = Exponential(length=0.3), Exponential(length=(1, 0.01), sigma=0.1)
    values = PointField(places, first + second).sample(seed=1)
    one, other = (
        GridField(Grid((15, 15)), model).condition(places, values, between_nodes="model").mean()
        for model in (first + second, second + first)
    )
    assert np.allclose(one, other, rtol=0, atol=1e-9)


def test_an_array_mean_between_points_warns_of_its_error():
    x = np.linspace(0, 1, 11)
    field = PointField(x, Exponential(length=0.3, sigma=2), mean=100 * x)
    assert np.allclose(field.condition([x[3]], [30.0]).mean(), 100 * x)
    with pytest.warns(AccuracyWarning, match="off by 2 standard deviations"):
        field.condition([0.34], [34.0])
    level = PointField(x, Exponential(length=0.3), mean=[1, 2], components=COMPONENTS)
    assert np.allclose(level.condition([0.34], [(1.0, 2.0)]).mean(), [1, 2])

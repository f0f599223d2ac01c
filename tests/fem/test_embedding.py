"""The defaults and the embeddings, against the model itself."""

import warnings

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation

from dnaspde import (
    AccuracyWarning,
    Cauchy,
    CovarianceFunction,
    Gaussian,
    Grid,
    Matern,
    MeshField,
    Spherical,
    read_mesh,
)
from dnaspde.grid.multiscale import MultiscaleSplit
from tests import oracle
from tests.meshing import (
    SELF,
    WORLD,
    dense_covariance,
    jiggled,
    l_shape,
    lagrange,
    points_of,
    remade,
    unit_box,
    whole,
)
from tests.programs import MESHES

# The solves on these coarse meshes miss tol in their variance; test_variance.py covers that.
pytestmark = pytest.mark.filterwarnings(
    "error::dnaspde.AccuracyWarning", "ignore:.* its variance is"
)


def meets_the_default_tolerance(mesh):
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    diameter = pdist(x[:: 1 + len(x) // 1500]).max()
    for nu in (0.5, 1, 2.5) if mesh.topology.dim == 2 else (0.5, 1.5):
        for length in diameter * np.array([0.05, 0.25, 1]):
            field = MeshField(mesh, Matern(nu=nu, length=length))
            found = field.check(probes=12)
            column = whole(field, field.covariance(found.where[0]))
            model = oracle.matern(cdist(found.where[:1], points_of(field))[0], nu, length)
            assert np.abs(column - model).max() == pytest.approx(found.max_error, abs=1e-9)
            assert found.max_error <= 0.02
            if field.method == "embed":  # which scales each value to the exact variance
                assert found.variance_range == pytest.approx((1, 1), abs=1e-10)
            assert found.increment_range[0] >= 0.5


@pytest.mark.parametrize(
    "name",
    ["disc", "hexagon", "L", "ship", "plate", pytest.param("bracket", marks=pytest.mark.slow)],
)
def test_the_defaults_are_right_on_any_domain(name):
    meets_the_default_tolerance(read_mesh(MESHES / f"{name}.geo", cell_size=0.05))


def test_the_defaults_are_right_on_the_north_sea(public_meshes):
    meets_the_default_tolerance(read_mesh(public_meshes / "thetis_north_sea.msh"))


@pytest.mark.parametrize("seed", range(18))
def test_all_pairs_are_within_any_tolerance(seed):
    rng, dimension = np.random.default_rng(seed), 1 + seed % 3
    cell, n = [("interval", 150), ("triangle", 11), ("tetrahedron", 4)][dimension - 1]
    turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    mesh = jiggled(unit_box(cell, n), lambda x: x * rng.uniform(0.2, 1, dimension) @ turn)
    low = [0.4 * dimension, 0.12 * dimension, 0.005 * dimension]
    nu, length, tol = np.exp(rng.uniform(np.log(low), np.log([6, 3, 0.06])))
    field = MeshField(mesh, Matern(nu=nu, length=length, sigma=2), method="embed", tol=tol)
    covariance = dense_covariance(field) / 4
    assert oracle.error(covariance, points_of(field), nu, length) <= tol
    assert np.allclose(covariance.diagonal(), 1, rtol=0, atol=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(("nu", "length"), [(1, 0.3), (2, 2)])
def test_embedding_by_finite_elements_meets_the_tolerance(nu, length):
    mesh = jiggled(l_shape(6, SELF))
    field = MeshField(mesh, Matern(nu=nu, length=length), method="embed-fe")
    assert oracle.error(dense_covariance(field), points_of(field), nu, length) <= 0.02
    sizes = WORLD.allgather(field.terms[0].plan.sampler.size)
    assert max(sizes) < 1.2 * sum(sizes) / WORLD.size


@pytest.mark.parametrize(
    "model",
    [
        Gaussian(length=0.3),
        Cauchy(length=0.3),
        CovarianceFunction(lambda r: (1 + 4 * r) * np.maximum(1 - r, 0) ** 4),
        Matern(nu=1.5, length=(0.8, 0.2), angle_degrees=30),
    ],
    ids=str,
)
@pytest.mark.parametrize("uniform", [False, True])
def test_any_model_is_embedded(model, uniform):
    field = MeshField(l_shape(10) if uniform else jiggled(l_shape(10)), model)
    offsets = points_of(field)[:, None] - points_of(field)
    expected = model.covariance(
        offsets if model.axis_count > 1 else np.linalg.norm(offsets, axis=2)
    )
    assert field.method == "embed"
    assert np.abs(dense_covariance(field) - expected).max() <= 0.02


@pytest.mark.parametrize("nu", [0.5, 1, 2.5])
def test_a_fine_mesh_keeps_the_roughness(nu):
    mesh, count = jiggled(unit_box("triangle", 120)), 40
    field = MeshField(mesh, Matern(nu=nu, length=1), method="embed")
    first, second = field.space.dofmap.list[:, :2].T
    x, samples = field.space.tabulate_dof_coordinates(), field.samples(count, seed=1)
    expected = 2 - 2 * oracle.matern(np.linalg.norm(x[first] - x[second], axis=1), nu, 1)
    ratios = ((samples[:, first] - samples[:, second]) ** 2 / expected).mean(axis=1)
    noise = 4 * ratios.std() / np.sqrt(count)
    assert 0.75 - noise < ratios.mean() < 1 + noise


@pytest.mark.parametrize("degree", [1, 2])
def test_nodes_that_form_a_grid_are_not_interpolated(degree):
    turn = Rotation.from_euler("z", 0.4).as_matrix()[:2, :2]
    space = lagrange(remade(unit_box("triangle", 8 // degree), lambda x: x @ turn + 1e3), degree)
    field = MeshField(space, Matern(nu=0.3, length=0.4), tol=1e-6)
    assert field.terms[0].plan.embedding.background.grid.shape == (9, 9)
    assert oracle.error(dense_covariance(field), points_of(field), 0.3, 0.4) <= 1e-6


def test_the_box_turns_to_fit_a_slanted_strip():
    strip = jiggled(unit_box("triangle", 40), lambda x: x * [10, 0.2])
    sizes = []
    for angle in (0, 0.7):
        turn = Rotation.from_euler("z", angle).as_matrix()[:2, :2]
        field = MeshField(remade(strip, lambda x, t=turn: x @ t), Matern(nu=2, length=0.4))
        sizes.append(np.prod(field.terms[0].plan.embedding.background.grid.extent))
    assert sizes[1] < 2 * sizes[0]  # the box along x and y is 25 times as large


OPTIONS = [{}, {"method": "embed-fe", "tol": 0.1}, {"method": "robin", "extension": 0.3}]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options", [*OPTIONS, {"method": "neumann", "normalise": True, "tol": 0.5}], ids=str
)
@pytest.mark.parametrize("make", [jiggled, remade])
def test_neither_the_unit_nor_the_ranks_change_the_field(options, make):
    def drawn(unit, comm):
        mesh = make(unit_box("triangle", 8, SELF), lambda x: unit * (x * [1, 0.7] + 3), comm=comm)
        scaled = {k: unit * v if k == "extension" else v for k, v in options.items()}
        field = MeshField(mesh, Matern(nu=1, length=0.4 * unit), **scaled)
        return whole(field, field.samples(5, seed=3))

    alone = drawn(1, SELF)
    assert np.abs(drawn(1000, WORLD) - alone).max() < 1e-8 < alone.std()


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "dna"])
def test_a_flat_mesh_in_three_coordinates_is_two_dimensional(method):
    turn = Rotation.from_euler("xyz", [0.3, 1.1, -0.4]).as_matrix()[:2]
    flat, model = unit_box("triangle", 8, SELF), Matern(nu=1, length=0.2)
    tilted = MeshField(remade(flat, lambda x: x @ turn), model, method=method)
    level = MeshField(flat, model, method=method)
    order = cdist(points_of(level) @ turn, points_of(tilted)).argmin(axis=1)
    found = dense_covariance(tilted)[np.ix_(order, order)]
    assert np.allclose(found, dense_covariance(level), rtol=0, atol=1e-9)


def test_on_the_sphere_the_variance_is_the_harmonic_series(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Delete { Volume{1}; }\n'
    (tmp_path / "sphere.geo").write_text(script + "Mesh.ElementOrder = 2;\n")
    mesh = read_mesh(tmp_path / "sphere.geo", cell_size=0.12)
    with pytest.warns(AccuracyWarning, match=r"its variance is 1\.2\d times"):
        field = MeshField(lagrange(mesh, 2), Matern(nu=1, length=1), method="dna")
    assert field.terms[0].plan.sampler.solves == 1
    order = np.arange(10**5)
    series = 2 * ((2 * order + 1) / (2 + order * (order + 1.0)) ** 2).sum()  # κ² = 2, g² = 4πκ²
    found = field.check(probes=64)
    assert found.variance_range == pytest.approx((series, series), rel=2e-3)
    assert (found.variance_only, found.cause) == (True, "curvature")
    assert "Only the variance" in str(found)


def test_a_grid_above_the_size_limit_warns_of_the_error(monkeypatch):
    monkeypatch.setattr("dnaspde.grid.embedding.samplers.MAX_POINTS", 2**18)
    with pytest.warns(AccuracyWarning, match=r"error of up to") as caught:
        field = MeshField(jiggled(l_shape(8)), Matern(nu=0.25, length=0.3), method="embed")
    expected = float(str(caught[0].message).split("up to ")[1].split(";")[0])
    assert 0.02 < oracle.error(dense_covariance(field), points_of(field), 0.25, 0.3) <= expected


def test_auto_solves_on_the_mesh_where_that_is_within_tol_and_a_grid_is_not(monkeypatch):
    monkeypatch.setattr("dnaspde.grid.embedding.samplers.MAX_POINTS", 2**10)
    field = MeshField(jiggled(unit_box("interval", 400)), Matern(nu=0.5, length=0.05), tol=0.01)
    assert field.method == "dna"
    assert oracle.error(dense_covariance(field), points_of(field), 0.5, 0.05) <= 0.01


@pytest.mark.parametrize(
    ("mesh", "options", "method"),
    [
        (lambda: unit_box("quadrilateral", 30), {"solver": "iterative"}, "dna"),
        (lambda: l_shape(8), {"solver": "direct"}, "embed-fe"),
        (lambda: l_shape(8), {"extension": 0.5}, "dna"),
    ],
)
def test_auto_takes_a_method_that_honours_the_options(mesh, options, method):
    field = MeshField(mesh(), Matern(nu=1, length=0.2), **options)
    assert (field.method, field.solver) == (method, options.get("solver", "direct"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "embed", "extension": 0.1}, "no extension"),
        ({"method": "embed", "solver": "direct"}, "takes no solver"),
        ({"method": "embed", "groups": [1]}, "takes no groups"),
        ({"method": "dna", "model": Gaussian(length=0.3)}, 'needs method="embed"'),
        ({"method": "dirichlet", "normalise": True}, "normalise cannot"),
        ({"method": "neumann", "extension": 1e5}, "GiB"),
        ({"normalise": "yes"}, "True or False"),
        ({"tol": -1}, "tol must be"),
    ],
)
def test_an_option_that_the_method_cannot_honour_is_an_error(options, message):
    with pytest.raises(ValueError, match=message):
        MeshField(l_shape(8), **{"model": Matern(nu=1, length=0.3), **options})


@pytest.mark.parametrize(
    ("length", "options", "message"),
    [
        (0.01, {}, "below the smallest cell .* same unit"),
        (100, {}, "far above .* same unit"),
        (0.2, {"method": "dna"}, "cannot cancel .* corners"),
    ],
)
def test_doubtful_problems_warn(length, options, message):
    with pytest.warns(AccuracyWarning, match=message):
        MeshField(l_shape(16), Matern(nu=1, length=length), **options)


def test_dna_warns_on_a_box_only_of_a_long_length_or_a_turned_model():
    mesh = unit_box("quadrilateral", 32)
    with warnings.catch_warnings(action="error"):
        MeshField(mesh, Matern(nu=1, length=(0.2, 0.15)), method="dna")
        MeshField(mesh, Matern(nu=1, length=0.6), method="dna", extension=1)
        MeshField(read_mesh(MESHES / "disc.geo"), Matern(nu=1, length=0.2), method="dna", tol=0.1)
    with pytest.warns(AccuracyWarning, match="opposite faces"):
        MeshField(mesh, Matern(nu=1, length=0.6), method="dna")
    with pytest.warns(AccuracyWarning, match="cannot cancel"):
        turned = MeshField(mesh, Matern(nu=1, length=(0.3, 0.1), angle_degrees=30), method="dna")
    assert turned.check().max_error > 0.3
    assert turned.check().cause == "boundary"


@pytest.mark.parametrize(
    "model",
    [
        Matern(nu=1.5, length=0.1),
        Matern(nu=0.8, length=2, sigma=3),
        Gaussian(length=5),
        Cauchy(length=0.3),
        Spherical(length=0.4),
    ],
    ids=str,
)
def test_the_covariance_at_a_few_lags_is_that_of_the_whole_sampler(model):
    grid = Grid((33, 25), (1.0, 0.75))
    split = MultiscaleSplit(grid, model, model.anisotropy_transform(2), 0.006)
    column = split.sampler(grid).covariance(np.eye(1, grid.size)).reshape(grid.shape)
    lags = [np.array([0, 1, 7, 32]), np.array([0, 2, 24])]
    expected = column[np.ix_(*lags)] / model.variance
    assert np.allclose(split.covariance_at(grid, lags), expected, rtol=0, atol=1e-10)

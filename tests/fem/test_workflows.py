"""The map itself, spaces, varying parameters and transformed fields."""

import dolfinx
import numpy as np
import pytest
import ufl
from scipy import special
from scipy.spatial.distance import cdist

from dnaspde import Grid, GridField, Matern, MeshField, lognormal, transform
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

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")]
MODEL = Matern(nu=1, length=0.4)
METHODS = [
    {"method": "dna", "normalise": True},
    {"method": "robin", "extension": 0.2},
    {"method": "embed"},
    {"method": "embed-fe", "tol": 0.2},
]


def dot(a, b):
    return WORLD.allreduce(np.vdot(a, b))


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("element", [("P", 2), ("DG", 0), ("P", 1, (3,))], ids=str)
def test_the_map_its_adjoint_and_its_samples_agree(options, element):
    space = dolfinx.fem.functionspace(jiggled(l_shape(4, SELF)), element)
    model = Matern(nu=1, length=0.4, sigma=lambda x: 1 + x[0])
    prior = MeshField(space, model, mean=2.0, **options)
    values = np.ones((2, 3)) if len(element) == 3 else [1, 2]
    for field in (prior, prior.condition([(0.2, 0.2), (0.3, 0.7)], values, noise=0.1)):
        rng, size = np.random.default_rng(WORLD.rank), field.operator.size
        z, r = rng.normal(size=field.noise_size), rng.normal(size=size)
        assert dot(field.from_noise(z), r) == pytest.approx(dot(z, field.adjoint(r)), rel=1e-10)
        assert np.allclose(field.apply_covariance(r), field.from_noise(field.adjoint(r)), atol=1e-9)
        expected = field.mean().x.array[:size] + field.from_noise(field.noise(seed=4, index=2))
        assert np.allclose(field.samples(3, seed=4)[2], expected, rtol=0, atol=1e-10)


def test_the_maps_are_petsc_matrices_too():
    field = MeshField(l_shape(4), MODEL)
    r, result = field.sample(seed=1), dolfinx.fem.Function(field.space)
    field.covariance_matrix().mult(r.x.petsc_vec, result.x.petsc_vec)
    assert np.allclose(result.x.petsc_vec.array, field.apply_covariance(r), rtol=1e-12)
    root = field.noise_matrix()
    z = root.createVecRight()
    root.multTranspose(r.x.petsc_vec, z)
    assert np.allclose(z.array, field.adjoint(r), rtol=1e-12)


def test_a_cell_holds_the_value_at_its_centre():
    mesh = jiggled(l_shape(6, SELF))
    cells = dolfinx.fem.functionspace(mesh, ("DG", 0))
    expected = dolfinx.fem.Function(cells)
    expected.interpolate(MeshField(mesh, MODEL, method="dna").sample(seed=1))
    found = MeshField(cells, MODEL, method="dna").sample(seed=1)
    assert np.allclose(found.x.array, expected.x.array, rtol=0, atol=1e-12)
    field = MeshField(cells, MODEL)
    assert oracle.error(dense_covariance(field), points_of(field), 1, 0.4) <= 0.02


@pytest.mark.parametrize("method", ["dna", "embed"])
def test_a_vectors_components_are_independent_and_alike(method):
    mesh = l_shape(4)
    field = MeshField(dolfinx.fem.functionspace(mesh, ("P", 1, (2,))), MODEL, method=method)
    scalar = MeshField(mesh, MODEL, method=method)
    r = np.random.default_rng(WORLD.rank).normal(size=scalar.operator.size)
    found = field.apply_covariance(np.outer(r, [0, 1]).ravel()).reshape(-1, 2)
    assert np.allclose(found, np.outer(scalar.apply_covariance(r), [0, 1]), rtol=0, atol=1e-12)
    first, second = field.samples(1, seed=1)[0].reshape(-1, 2).T
    assert np.allclose(first, scalar.samples(1, seed=1)[0], rtol=0, atol=1e-12)
    assert dot(first - second, first - second) > 1


def test_the_mean_and_sigma_may_vary():
    mesh = l_shape(4)
    plain, x = MeshField(mesh, MODEL), ufl.SpatialCoordinate(mesh)
    function = dolfinx.fem.Function(lagrange(mesh, 2))
    function.interpolate(lambda x: 1 + x[0])
    ramp = 1 + points_of(plain)[:, 0]
    expected = ramp + ramp * whole(plain, plain.sample(seed=1))
    for value in (lambda x: 1 + x[0], function, 1 + x[0]):
        field = MeshField(mesh, Matern(nu=1, length=0.4, sigma=value), mean=value)
        assert np.allclose(whole(field, field.sample(seed=1)), expected, rtol=0, atol=1e-12)
        assert np.allclose(whole(field, field.variance()), ramp**2)


@pytest.mark.parametrize("method", ["dna", "robin"])
def test_a_length_for_each_axis_is_a_stretched_mesh(method):
    angle = np.radians(30)
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    whitening, mesh = axes / [[0.6], [0.2]], l_shape(6, SELF)
    model = Matern(nu=1, length=(0.6, 0.2), angle_degrees=30)
    field = MeshField(remade(mesh), model, method=method)
    stretched = remade(mesh, lambda x: x @ whitening.T, comm=SELF)
    expected = MeshField(stretched, Matern(nu=1, length=1), method=method)
    order = cdist(points_of(field) @ whitening.T, points_of(expected)).argmin(axis=1)
    assert np.allclose(dense_covariance(field), dense_covariance(expected)[np.ix_(order, order)])


def test_the_long_axis_lies_where_the_angle_says():
    field = MeshField(unit_box("triangle", 40), Matern(nu=1, length=(0.3, 0.05), angle_degrees=30))
    offsets = points_of(field) - 0.5
    weights = whole(field, field.covariance((0.5, 0.5))) ** 4
    x, y = np.linalg.eigh(offsets.T * weights @ offsets)[1][:, -1]
    assert (field.method, np.degrees(np.arctan(y / x))) == ("embed", pytest.approx(30, abs=0.5))


def test_a_slowly_varying_length_gives_the_local_correlation():
    def length(x):
        return 0.06 + 0.02 * x[0]

    quads = dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_rectangle(WORLD, [(0, 0), (4, 1)], (240, 60), quads)
    field = MeshField(mesh, Matern(nu=1, length=length))
    for point in [(0.5, 0.5), (3.5, 0.5)]:
        expected = oracle.matern(cdist([point], points_of(field))[0], 1, length(point))
        assert np.abs(whole(field, field.covariance(point)) - expected).max() < 0.03
    assert field.check(probes=20).variance_only


def test_a_lognormal_field_has_the_statistics_asked_for():
    field, count = MeshField(l_shape(4), Matern(nu=2, length=0.5, sigma=3)), 3000
    u = whole(field, field.samples(count, seed=1)) / 3
    found = whole(field, lognormal(field, mean=10, std=5).samples(count, seed=1))
    assert np.allclose(np.log(found), 2.191 + 0.472 * u, rtol=0, atol=3e-3)
    assert np.abs(found.mean(axis=0) - 10).max() < 4 * 5 / np.sqrt(count)
    kurtosis = 1.25**4 + 2 * 1.25**3 + 3 * 1.25**2 - 3
    assert np.abs(found.var(axis=0) - 25).max() < 4 * 25 * np.sqrt((kurtosis - 1) / count)
    by_logarithm = lognormal(field, log_mean=1, log_std=2).sample(seed=1, index=5)
    assert np.allclose(whole(field, by_logarithm), np.exp(1 + 2 * u[5]))


def test_a_lognormal_field_s_statistics_replace_the_field_s_own():
    mesh, own = l_shape(4), Matern(nu=2, length=0.5, sigma=lambda x: 1 + x[0])
    u = MeshField(mesh, Matern(nu=2, length=0.5)).samples(2, seed=1)
    field = MeshField(mesh, own, mean=lambda x: 3 + x[1])
    found = lognormal(field, mean=10, std=5).samples(2, seed=1)
    assert np.allclose(np.log(found), 2.191 + 0.472 * u, rtol=0, atol=3e-3)
    assert np.allclose(np.log(lognormal(field).samples(2, seed=1)), field.samples(2, seed=1))


def test_transforms_give_thresholds_and_bounded_fields():
    field = GridField(Grid((5, 4)), MODEL, mean=np.arange(20.0).reshape(5, 4) / 20)
    u = field.sample(seed=1)
    assert np.array_equal(transform(field, lambda u: u > 0).sample(seed=1), u > 0)
    assert np.allclose(transform(field, special.ndtr).samples(2, seed=1)[0], special.ndtr(u))


def test_a_loop_over_indices_gives_the_rows_of_samples():
    field = MeshField(l_shape(4), MODEL, method="dna")
    rows = field.samples(60, seed=2)
    for index in [*range(20), 19, 19, *range(1, 60, 3), 5, 4, 3]:
        u = field.sample(seed=2, index=index)
        assert np.allclose(u.x.array[: rows.shape[1]], rows[index], rtol=0, atol=1e-12)
        u.x.array[:] = 0


def test_bad_input_is_refused_on_all_ranks():
    mesh, last = l_shape(4), WORLD.rank == WORLD.size - 1
    field, other = MeshField(mesh, MODEL), dolfinx.fem.Function(lagrange(l_shape(4), 1))
    calls = {
        "z must have shape": lambda: field.from_noise(np.zeros(field.noise_size + last)),
        "r must be finite": lambda: field.adjoint(
            np.full(field.operator.size, np.nan if last else 0)
        ),
        "field's mesh": lambda: MeshField(mesh, MODEL, mean=other),
        "mean must be": lambda: MeshField(mesh, MODEL, mean="high"),
        "length must be above 0": lambda: MeshField(
            mesh, Matern(nu=1, length=lambda x: x[0] - 0.2)
        ),
        "varying length": lambda: MeshField(
            mesh, Matern(nu=1, length=lambda x: 1 + x[0]), method="embed"
        ),
        "mean must be above 0": lambda: lognormal(field, mean=-1, std=1),
        "both mean and std": lambda: lognormal(field, mean=1, log_std=1),
        "for each that it gets": lambda: transform(field, np.sum).sample(),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()

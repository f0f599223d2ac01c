"""A field is right, or it says that it is not."""

import warnings

import dolfinx
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from dnaspde import (
    AccuracyWarning,
    Cauchy,
    CovarianceFunction,
    Gaussian,
    Grid,
    GridField,
    Matern,
    MeshField,
    Nugget,
    Spherical,
    coupled,
    read_mesh,
    transform,
)
from tests import oracle
from tests.excuses import allowed_error
from tests.meshing import (
    SELF,
    WORLD,
    dense_covariance,
    jiggled,
    l_shape,
    points_of,
    remade,
    unit_box,
    whole,
)
from tests.programs import MESHES, ROOT, python

MODEL = Matern(nu=1, length=0.3)
SHAPES = [
    lambda: jiggled(unit_box("interval", 30, SELF)),
    lambda: unit_box("triangle", 12),
    lambda: jiggled(unit_box("quadrilateral", 11, SELF), lambda x: x * (2, 0.5)),
    lambda: jiggled(l_shape(12, SELF)),
    lambda: remade(unit_box("triangle", 11, SELF), lambda x: x**2),
    lambda: jiggled(unit_box("tetrahedron", 4, SELF)),
]
METHODS = ["auto", "auto", "embed", "embed", "vecchia", "dna", "robin", "collar", "embed-fe"]


def random_problem(seed):
    rng = np.random.default_rng(seed)
    shape, method = rng.integers(len(SHAPES)), str(rng.choice(METHODS))
    length, nu = rng.choice([0.25, 0.5, 1.5]), rng.choice([0.5, 1, 2.5, 8])
    if method == "collar" and shape == 3:  # it goes round the corner, and is meant to
        shape = 1
    models = [Matern(nu=nu, length=length, sigma=3)]
    if method in ("auto", "embed", "vecchia"):
        models += [Gaussian(length=length), Cauchy(length=length), models[0] + Nugget(sigma=1)]
        models += [Spherical(length=3 * length)] * int(shape < 5)
    model = models[rng.integers(len(models))]
    # A tight tolerance for a rough model takes a grid of the largest size, and minutes.
    is_quick = shape == 0 or (nu > 2 and shape < 5 and not isinstance(model, Spherical))
    tol = rng.choice([0.05, 0.02, 2e-3] if is_quick and method != "embed-fe" else [0.1, 0.05])
    return SHAPES[shape](), model, {"method": method, "tol": tol, "normalise": rng.random() < 0.3}


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 48))]
)
def test_the_dense_error_is_within_tol_or_a_warning_states_it(seed):
    mesh, model, options = random_problem(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        field = MeshField(mesh, model, **options)
    expected = model.covariance(cdist(*[points_of(field)] * 2))
    error = np.abs(dense_covariance(field) - expected).max() / model.variance
    assert error <= allowed_error(options["tol"], caught), [str(each.message) for each in caught]


def test_a_smooth_model_meets_a_tight_tolerance_at_all_distances():
    mesh = read_mesh(MESHES / "L.geo", cell_size=0.11)
    field = MeshField(mesh, Matern(nu=8, length=0.2), tol=1e-4, method="embed")
    assert field.check(64).max_error <= 1e-4


@pytest.mark.parametrize("function", [lambda r: np.exp(-(r**3)), lambda r: 1.0 * (r < 1)])
@pytest.mark.parametrize("method", ["auto", "embed", "vecchia"])
def test_a_function_that_is_no_covariance_warns(function, method):
    with pytest.warns(AccuracyWarning, match="positive definite"):
        MeshField(
            jiggled(l_shape(10, SELF)), CovarianceFunction(function, length=0.3), method=method
        )


def test_a_transform_is_applied_when_its_sample_is_asked_for():
    field = GridField(Grid(9), MODEL)
    seen = []
    shifted = transform(field, lambda u: seen.append(u) or u + len(seen))
    for index in range(40):
        assert np.allclose(shifted.sample(1, index), field.sample(1, index) + index + 1)


@pytest.mark.parallel
def test_a_mesh_that_has_moved_is_refused():
    mesh = unit_box("triangle", 8)
    field = MeshField(mesh, MODEL)
    if WORLD.rank == 0:
        mesh.geometry.x[:] *= 3
    for call in (field.sample, field.check, field.variance, lambda: field.karhunen_loeve(2)):
        with pytest.raises(ValueError, match="has moved"):
            call()


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
def test_coupled_compares_models_by_their_values():
    meshes = [unit_box("triangle", n) for n in (8, 4)]

    def couple(first, second, **options):
        return coupled(*(MeshField(*each, **options) for each in zip(meshes, (first, second))))

    for sigmas in (
        (lambda x: 1 + x[0], lambda x: 2 + x[0]),
        [dolfinx.fem.Constant(mesh, value) for mesh, value in zip(meshes, (2.0, 7.0))],
    ):
        with pytest.raises(ValueError, match="two values of sigma"):
            couple(*(Matern(nu=1, length=0.3, sigma=sigma) for sigma in sigmas))
    assert couple(*(CovarianceFunction(lambda r: np.exp(-r * r), length=0.5) for _ in meshes)).exact

    model = Matern(nu=1, length=lambda x: 0.3 + 0.3 * x[0])
    pair = couple(model, model, method="dna")
    alone = MeshField(meshes[1], model, method="dna")
    assert np.allclose(dense_covariance(pair.coarse), dense_covariance(alone))


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
@pytest.mark.parametrize("method", ["auto", "dna", "collar"])
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_submesh_gives_the_same_samples_on_any_ranks(method, dimension):
    def drawn(comm):
        mesh = jiggled(unit_box("triangle", 8, SELF), comm=comm)
        locate = (
            dolfinx.mesh.locate_entities
            if dimension == 2
            else dolfinx.mesh.locate_entities_boundary
        )
        entities = locate(mesh, dimension, lambda x: x[0] < 0.7)
        field = MeshField(
            dolfinx.mesh.create_submesh(mesh, dimension, entities)[0], MODEL, method=method
        )
        return whole(field, field.samples(2, seed=1))

    assert np.allclose(drawn(WORLD), drawn(SELF), rtol=0, atol=1e-8)


def folded_plate():
    def fold(x):
        return np.column_stack([np.minimum(x[:, 0], 0.5), x[:, 1], np.maximum(x[:, 0] - 0.5, 0)])

    return remade(unit_box("triangle", 8, SELF), fold)


@pytest.mark.parametrize(
    "make", [folded_plate, lambda: read_mesh(ROOT / "tests/meshes/cube_surface.stl")]
)
def test_embed_takes_faces_along_the_axes(make):
    field = MeshField(make(), Matern(nu=1.5, length=0.5), method="embed")
    assert field.check(20).meets_tol


def test_a_vector_space_of_one_component_is_a_scalar_one():
    mesh = unit_box("triangle", 6)
    vector = MeshField(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (1,))), MODEL)
    assert np.allclose(vector.samples(2, seed=1), MeshField(mesh, MODEL).samples(2, seed=1))


def test_an_error_in_the_model_is_ours_while_the_mesh_is_freed():
    code = f"from dnaspde import *; MeshField(read_mesh('{MESHES}/L.geo'), Matern(nu=1, length=-1))"
    assert python("-c", code, code=1).err.endswith("ValueError: length must be above 0, not -1.\n")


def test_options_for_an_iterative_solver_choose_one():
    options = {"method": "dna", "tol": 1, "petsc_options": {"ksp_rtol": 1e-6}}
    assert MeshField(unit_box("triangle", 8), MODEL, **options).solver == "iterative"


def test_a_point_far_outside_warns():
    with pytest.warns(AccuracyWarning, match="far outside"):
        MeshField(unit_box("triangle", 8), MODEL).covariance((-500, 700))


def test_a_tilted_plate_with_rounded_coordinates_is_flat():
    turn = Rotation.from_euler("xyz", (0.4, 0.7, 0.2)).as_matrix()[:2]
    plate = jiggled(unit_box("triangle", 10, SELF), lambda x: (x @ turn).round(4))
    field = MeshField(plate, MODEL)
    assert field.method == "embed"
    assert oracle.error(dense_covariance(field), points_of(field), 1, 0.3) < 0.02


def test_periodic_does_not_warn_of_being_periodic():
    with warnings.catch_warnings(action="error"):
        sample = GridField(Grid(65), Matern(nu=1, length=0.05), method="periodic").sample(seed=1)
    assert sample[0] == sample[-1]


def test_a_misspelt_keyword_names_the_nearest():
    with pytest.raises(TypeError, match="Did you mean 'normalise'"):
        MeshField(unit_box("interval", 4), MODEL, normalize=True)
    with pytest.raises(TypeError, match="Did you mean 'length'"):
        Matern(nu=1, lenght=1)

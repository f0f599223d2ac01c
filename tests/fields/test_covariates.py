"""Kriging with an external drift, and with observations beyond the domain."""

import dolfinx
import numpy as np
import pytest
import ufl

from dnaspde import AccuracyWarning, Exponential, Grid, GridField, Matern, MeshField, PointField
from tests.meshing import SELF, from_arrays, points_of, unit_box, whole
from tests.oracle import dense_kriging, matern

pytestmark = pytest.mark.filterwarnings("error::dnaspde.AccuracyWarning")

RNG = np.random.default_rng(0)
INSIDE, AROUND = RNG.random((40, 2)), 1.8 * RNG.random((90, 2)) - 0.4
KINDS = {
    "mesh": lambda model, **options: MeshField(unit_box("triangle", 14), model, **options),
    "grid": lambda model, **options: GridField(Grid((15, 15)), model, **options),
    "points": lambda model, **options: PointField(Grid((15, 15)).points.reshape(-1, 2), model),
}
ALL_KINDS = [pytest.param("mesh", marks=pytest.mark.parallel), "grid", "points"]


def height(x):
    return np.sin(3 * x[0]) * x[1]


def measured(points, nu):
    field = PointField(points, Matern(nu=nu, length=0.3), tol=1e-3)
    return field.sample(seed=1) + 5 + 4 * height(points.T)


def assert_is_kriged(field, nu, points, values, **options):
    targets = np.vstack(field.comm.allgather(field.dofs.owned_points))
    mean, variance = dense_kriging(lambda r: matern(r, nu, 0.3), targets, points, values, **options)
    found = [field.dofs.unwrap("it", each) for each in (field.mean(), field.variance())]
    found_mean, found_variance = (np.concatenate(field.comm.allgather(each)) for each in found)
    assert np.abs(found_mean - mean).max() < 0.05
    assert np.abs(found_variance - variance).max() < 0.02


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize(("trend", "unit", "zero"), [(None, 1e-9, 0), ("linear", 1e3, 1e9)])
def test_a_covariate_in_any_unit_gives_the_external_drift(kind, trend, unit, zero):
    values = measured(INSIDE, 1.5)
    pair = (zero + unit * height(INSIDE.T), lambda x: zero + unit * height(x))
    field = KINDS[kind](Matern(nu=1.5, length=0.3)).condition(
        INSIDE, values, 0.1, trend=trend, covariates=[pair], between_nodes="model"
    )
    assert "1 covariate" in field.summary()["data"]
    options = {"noise": 0.1, "trend": trend or "constant", "covariates": [height]}
    assert_is_kriged(field, 1.5, INSIDE, values, **options)


@pytest.mark.parallel
def test_the_fields_side_may_be_an_array_a_function_or_ufl_and_come_in_two_calls():
    field = KINDS["mesh"](Exponential(length=0.3))
    function = dolfinx.fem.Function(field.space)
    function.interpolate(height)
    x = ufl.SpatialCoordinate(field.space.mesh)
    values, heights = measured(INSIDE, 0.5), height(INSIDE.T)

    def given(field, rows, on_field):
        pairs = [(heights[rows], on_field)]
        return field.condition(INSIDE[rows], values[rows], covariates=pairs, between_nodes="model")

    expected = whole(field, given(field, slice(None), height).mean())
    for on_field in (function, ufl.sin(3 * x[0]) * x[1], height(field.dofs.owned_points.T)):
        first = given(field, slice(25), height)
        assert np.allclose(whole(field, given(first, slice(25, None), on_field).mean()), expected)
    with pytest.raises(ValueError, match="have 1 covariates"):
        first.condition(INSIDE[25:], values[25:])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (np.ones((40, 2)), "list of pairs"),
        ((np.ones(40), height), "list of pairs"),
        ([(np.ones(39), height)], "each of the 40 points"),
        ([(np.full(40, np.nan), height)], r"covariates\[0\]\[0\]"),
        ([(INSIDE[:, 0], np.ones(3))], r"covariates\[0\]\[1\]"),
        ([(np.full(40, 0.1), lambda x: 0.1 + 0 * x[0])], "a covariate is constant"),
        ([(INSIDE[:, 0], lambda x: x[0]), (2 * INSIDE[:, 0], lambda x: 2 * x[0])], "follows from"),
    ],
)
def test_bad_covariates_are_refused(covariates, message):
    with pytest.raises(ValueError, match=message):
        KINDS["mesh"](Matern(nu=1, length=0.3)).condition(
            INSIDE, np.zeros(40), covariates=covariates
        )


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_a_covariate_in_two_units_warns(kind):
    pair = (1000 * INSIDE[:, 0], lambda x: x[0])
    with pytest.warns(AccuracyWarning, match="in the same unit"):
        KINDS[kind](Matern(nu=1, length=0.3)).condition(INSIDE, np.zeros(40), covariates=[pair])


@pytest.mark.parallel
def test_a_code_for_no_value_on_the_field_is_named():
    pair = (INSIDE[:, 0], lambda x: np.where(x[0] + x[1] < 0.01, -9999, x[0]))
    field = KINDS["mesh"](Matern(nu=1, length=0.3))
    with pytest.warns(AccuracyWarning, match=r"is -9999 at \(0, 0\)"):
        field.condition(0.2 + 0.8 * INSIDE, np.zeros(40), covariates=[pair])


@pytest.mark.parametrize("kind", ALL_KINDS[:2])
@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_observations_beyond_the_domain_are_used_if_asked(kind, nu):
    points = np.vstack([AROUND, [[-50, 0.5]]])
    values = measured(points, nu)
    field = KINDS[kind](Matern(nu=nu, length=0.3), mean=lambda x: 4 * height(x))
    with pytest.raises(ValueError, match='outside="use"'):
        field.condition(points, values)
    field = field.condition(points, values, 0.1, trend="constant", outside="use")
    plain = KINDS[kind](Matern(nu=nu, length=0.3))
    residuals = values - 4 * height(points.T)
    plain = plain.condition(points, residuals, 0.1, trend="constant", outside="use")
    assert_is_kriged(plain, nu, points, residuals, noise=0.1, trend="constant")
    means = [each.dofs.unwrap("mean", each.mean()) for each in (field, plain)]
    assert np.allclose(means[0] - means[1], 4 * height(field.dofs.owned_points.T))


@pytest.mark.parallel
def test_beyond_the_mesh_a_function_on_it_has_its_nearest_value_and_a_warning():
    mesh = unit_box("triangle", 8)
    mean = 100 + ufl.SpatialCoordinate(mesh)[0]
    field = MeshField(mesh, Matern(nu=1, length=0.3), mean=mean)
    with pytest.warns(AccuracyWarning, match="mean is not known"):
        field = field.condition([[1.2, 0.5]], [101.0], outside="use")
    assert np.allclose(whole(field, field.mean()), 100 + points_of(field)[:, 0])


def test_what_cannot_be_used_outside_says_why():
    field = KINDS["grid"](Matern(nu=1, length=0.3))
    with pytest.raises(ValueError, match="no cells to interpolate"):
        field.condition([[2, 0]], [1], outside="use", between_nodes="interpolate")
    with pytest.warns(AccuracyWarning, match="same coordinates"):
        field.condition([[2000, 0]], [1], outside="use")

    corners = np.array([[0, 0, 0], [1, 0, 1], [0, 1, 0.0]])
    tilted = from_arrays(corners, np.array([[0, 1, 2]]), "triangle", SELF)
    field = MeshField(tilted, Matern(nu=1, length=2), method="vecchia")
    assert field.condition([[2, 0, 2]], [1], outside="use").mean().x.array.min() > 0
    with pytest.raises(ValueError, match="off the mesh's plane"):
        field.condition([[2, 0, 1]], [1], outside="use")


@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
def test_a_length_that_varies_is_not_known_outside():
    field = KINDS["mesh"](Matern(nu=1, length=lambda x: 0.3 + 0.1 * x[0]))
    with pytest.raises(ValueError, match="not known there"):
        field.condition([[2, 0]], [1], outside="use")

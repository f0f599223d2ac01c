"""Lengths and directions that vary with position, and barriers."""

import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.spatial.transform import Rotation

from dnaspde import AccuracyWarning, Grid, GridField, Matern, MeshField, PointField
from tests import oracle
from tests.meshing import SELF, WORLD, dense_covariance, points_of, remade, unit_box, whole

pytestmark = pytest.mark.filterwarnings("ignore:length=.* is below")


def turning(x):
    return 90 * x[0]


def heading(x):
    return np.array([np.cos(np.pi / 2 * x[0]), np.sin(np.pi / 2 * x[0])])


def test_the_correlation_follows_a_direction_that_turns():
    along, across = 0.15, 0.05
    model = Matern(nu=1, length=(along, across), angle_degrees=turning)
    field = MeshField(unit_box("quadrilateral", 100), model)
    points = field.dofs.owned_points
    for centre in [(0.1, 0.2), (0.5, 0.5), (0.85, 0.7), (1, 0.5), (0, 0)]:
        offsets = points - centre
        cos, sin = heading((points + centre).T / 2)
        local = np.hypot(
            (cos * offsets[:, 0] + sin * offsets[:, 1]) / along,
            (cos * offsets[:, 1] - sin * offsets[:, 0]) / across,
        )
        misses = field.covariance(centre).x.array - oracle.matern(local, 1, 1)
        assert np.abs(misses).max() < 0.06
    # With five cells to the shorter length, the elements smooth the differences a little.
    assert 0.6 < min(field.check(8).increment_range) <= 1.1


@pytest.mark.parallel
def test_an_angle_a_direction_a_function_and_an_expression_give_one_field():
    def drawn(comm, make):
        mesh = unit_box("triangle", 8, comm)
        field = MeshField(mesh, Matern(nu=1, **make(mesh)))
        return whole(field, field.sample(seed=1))

    def by_expression(mesh):
        x = ufl.SpatialCoordinate(mesh)
        direction = -3 * ufl.as_vector([ufl.cos(ufl.pi / 2 * x[0]), ufl.sin(ufl.pi / 2 * x[0])])
        return {"length": (0.4 + 0.1 * x[1], 0.2), "direction": direction}

    def by_function(mesh):
        angle = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
        angle.interpolate(turning)
        return {"length": lengths, "angle_degrees": angle}

    lengths = (lambda x: 0.4 + 0.1 * x[1], 0.2)
    expected = drawn(SELF, lambda _: {"length": lengths, "angle_degrees": turning})
    for make in (by_expression, by_function, lambda _: {"length": lengths, "direction": heading}):
        assert np.allclose(drawn(WORLD, make), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("cell", "constant", "varying"),
    [
        ("triangle", {"angle_degrees": 30}, {"angle_degrees": lambda x: 30 + 0 * x[0]}),
        ("hexahedron", {"direction": (1, 2, 2)}, {"direction": lambda x: 0 * x + [[1], [2], [2]]}),
        (
            "tetrahedron",
            {"length": (0.9, 0.6, 0.4), "angle_degrees": (20, 30, 40)},
            {"length": (0.9, 0.6, 0.4), "angle_degrees": (20, lambda x: 30 + 0 * x[0], 40)},
        ),
    ],
)
def test_a_constant_function_gives_the_stationary_field(cell, constant, varying):
    mesh = unit_box(cell, 3)
    options = {"method": "collar", "normalise": True}
    first, second = (
        MeshField(mesh, Matern(**{"nu": 1.5, "length": (0.9, 0.5), **each}), **options)
        for each in (constant, varying)
    )
    assert np.allclose(dense_covariance(first), dense_covariance(second), rtol=0, atol=1e-7)


def test_a_constant_direction_suits_every_field():
    model = Matern(nu=1.5, length=(0.8, 0.3), direction=(1, -1, 1))
    offsets = np.random.default_rng(0).normal(size=(20, 3)) / 3
    along = offsets @ [1, -1, 1] / np.sqrt(3)
    distances = np.hypot(along / 0.8, np.sqrt((offsets**2).sum(axis=1) - along**2) / 0.3)
    assert np.allclose(model.covariance(offsets), oracle.matern(distances, 1.5, 1))
    assert PointField(offsets, model).check().meets_tol
    assert GridField(Grid((5, 5, 5)), model).error <= 1e-3
    assert MeshField(unit_box("tetrahedron", 3), model).check().meets_tol


def test_a_direction_is_projected_onto_a_tilted_plane():
    turn = Rotation.from_euler("xyz", (20, 40, 10), degrees=True).as_matrix()
    mesh = remade(unit_box("triangle", 6), lambda x: x @ turn[:2])
    field = MeshField(mesh, Matern(nu=1, length=(0.8, 0.3), direction=turn[1] + 2 * turn[2]))
    flat = points_of(field) @ turn[:2].T / [0.3, 0.8]
    assert oracle.error(dense_covariance(field), flat, 1, 1) <= 0.02


def test_a_direction_is_projected_onto_a_curved_surface():
    def rolled(x):
        return np.column_stack([np.cos(2 * x[:, 0]) / 2, np.sin(2 * x[:, 0]) / 2, x[:, 1]])

    mesh = remade(unit_box("quadrilateral", 24), rolled)
    # Upwards and outwards, so upwards on the surface.
    model = Matern(nu=1, length=(0.6, 0.25), direction=lambda x: [x[0], x[1], 1 + 0 * x[2]])
    for each in (model, Matern(nu=1, length=(0.6, 0.25), direction=(0, 0, 1))):
        field = MeshField(mesh, each)
        x, y, z = points_of(field).T
        unrolled = np.column_stack([np.arctan2(y, x) / 2 / 0.25, z / 0.6])
        assert oracle.error(dense_covariance(field), unrolled, 1, 1) <= 0.02


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"direction": lambda x: x[:2] * (x[0] + x[1] < 1.7)}, r"is zero at \(0.875, 0.875\)"),
        (
            {"direction": lambda x: x[:2] * np.where(x[0] + x[1] < 1.7, 1, np.nan)},
            r"direction must be finite, not nan at \(0.875, 0.875\)",
        ),
        ({"length": (0.3, lambda x: 1.7 - x[0] - x[1])}, r"above 0 .* at \(0.875, 0.875\)"),
        ({"direction": lambda x: x[0]}, r"shape \(2, n\)"),
        ({"direction": (0, 0)}, "not zero"),
        ({"direction": (1, 1, 1)}, "2 coordinates"),
        ({"direction": (1, 0), "angle_degrees": 5}, "no angle_degrees"),
        ({"direction": (1, 0), "length": 1}, "along, across"),
        ({"length": (1, 1, turning)}, "no axes on this mesh"),
    ],
)
def test_a_bad_direction_or_length_is_named_with_its_place(parameters, message):
    mesh = unit_box("quadrilateral", 4)
    with pytest.raises(ValueError, match=message):
        MeshField(mesh, Matern(**{"nu": 1, "length": (0.6, 0.3), **parameters}))


def is_land(x):
    return (np.abs(x[0] - 0.5) < 0.051) & (x[1] < 0.901)


def water(mesh):
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(2, 2)
    centres = dolfinx.mesh.compute_midpoints(mesh, 2, cells)
    return dolfinx.mesh.create_submesh(mesh, 2, cells[~is_land(centres.T)])[0]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make",
    [
        lambda mesh: MeshField(
            water(mesh), Matern(nu=1, length=0.2), method="collar", normalise=True
        ),
        lambda mesh: MeshField(
            mesh, Matern(nu=1, length=lambda x: np.where(is_land(x), 0.01, 0.2))
        ),
    ],
    ids=["submesh", "short length"],
)
def test_a_barrier_stops_the_correlation_and_keeps_the_variance(make):
    field = make(unit_box("triangle", 20))
    x, y = points_of(field).T
    covariance = dense_covariance(field)
    assert np.allclose(covariance.diagonal(), 1)
    assert np.abs(covariance[np.ix_((x < 0.46) & (y < 0.49), (x > 0.54) & (y < 0.49))]).max() < 0.05

    alone = make(unit_box("triangle", 20, SELF))
    assert np.allclose(whole(field, field.sample(seed=2)), whole(alone, alone.sample(seed=2)))


def across_the_diagonals(x):
    return np.full(x.shape[1], -45.0)


@pytest.mark.parallel
def test_a_slender_model_across_the_cells_fails_its_check():
    model = Matern(nu=1, length=(0.5, 0.05), angle_degrees=across_the_diagonals)
    with pytest.warns(AccuracyWarning, match="misses tol.* slender across these cells"):
        field = MeshField(unit_box("triangle", 24), model)
    offsets = points_of(field) - 0.5
    distances = np.hypot(offsets @ [1, -1] / 0.5, offsets @ [1, 1] / 0.05) / np.sqrt(2)
    column = whole(field, field.covariance((0.5, 0.5)))
    error = np.abs(column - oracle.matern(distances, 1, 1)).max()
    found = field.check(16)
    assert not found.meets_tol
    assert found.max_error == pytest.approx(error, rel=0.3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "length", [lambda x: 0.25 + 0.2 * x[0], lambda x: np.where(x[0] < 0.3, 0.25, 0.6)]
)
def test_a_length_that_the_cells_resolve_passes_beside_a_slit(length):
    square = unit_box("triangle", 40, SELF)
    slit = remade(square, keep=lambda x: (abs(x[0] - 0.5125) > 0.0125) | (x[1] > 0.7))
    with warnings.catch_warnings(action="error"):
        found = MeshField(slit, Matern(nu=1, length=length)).check(32)
    assert found.variance_only
    assert found.meets_tol


def test_wrong_differences_fail_a_check_that_compares_few_pairs():
    model = Matern(nu=1, length=(30, 1.5), angle_degrees=across_the_diagonals)
    found = MeshField(unit_box("triangle", 8), model, tol=0.5).check(8)
    assert found.max_error < found.tol
    assert not found.meets_tol
    assert "too far from 1" in str(found)


def test_a_fold_is_no_error():
    def folded(x):
        return np.column_stack([np.minimum(x[:, 0], 0.5), x[:, 1], np.maximum(x[:, 0] - 0.5, 0)])

    roof = remade(unit_box("triangle", 32, SELF), folded)
    assert MeshField(roof, Matern(nu=1, length=0.25)).check(128).meets_tol


@pytest.mark.parallel
def test_a_narrow_convex_domain_is_compared_up_to_its_boundary():
    strip = remade(unit_box("triangle", 20, SELF), keep=lambda x: abs(x[0] - x[1]) < 0.1)
    model = Matern(nu=1, length=lambda x: 0.3 + 0 * x[0])
    with pytest.warns(AccuracyWarning, match='its covariance is off by .* method="collar"'):
        assert MeshField(strip, model, method="robin", normalise=True).check(32).max_error > 0.1

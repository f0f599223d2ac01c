"""Values in far apart units, and places that are far from the origin."""

import dolfinx
import numpy as np
import pytest

from dnaspde import AccuracyWarning, Exponential, Grid, GridField, MeshField, Nugget, PointField
from dnaspde.core.dofs import format_point
from dnaspde.core.operators.components import symmetric_root
from tests.meshing import DIMENSIONS, SELF, WORLD, remade, spatial_order, unit_box

CORRELATION = np.array([[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]])
SI_UNITS = np.array([100, 0.02, 2e10])
CLOUD = np.random.default_rng(0).random((30, 2))


def rock(units, **options):
    components = CORRELATION * np.outer(units, units)
    return PointField(CLOUD, Exponential(length=0.5), components=components, **options)


@pytest.mark.parametrize("seed", range(20))
def test_the_root_of_a_covariance_is_right_in_every_unit(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 7)
    factor = rng.normal(size=(size, rng.integers(1, size + 3)))
    factor *= 10.0 ** rng.uniform(-15, 15, (size, 1))
    covariance = factor @ factor.T
    root = symmetric_root(covariance)
    deviations = np.sqrt(covariance.diagonal())
    assert np.abs((root @ root.T - covariance) / np.outer(deviations, deviations)).max() < 1e-13
    assert np.abs(root - root.T).max() < 1e-7 * deviations.max()


@pytest.mark.parametrize("trend", [None, "constant"])
def test_the_precision_and_the_density_follow_the_units(trend):
    places, values = CLOUD[:4], np.arange(12.0).reshape(4, 3) / 6
    u = np.random.default_rng(1).normal(size=(30, 3))
    plain, scaled = (
        rock(units).condition(places, values * units, np.full((4, 3), 0.3) * units, trend=trend)
        for units in (np.ones(3), SI_UNITS)
    )
    found = scaled.apply_precision(u * SI_UNITS) * SI_UNITS
    assert np.allclose(found, plain.apply_precision(u), rtol=0, atol=1e-6)
    found = scaled.log_density(u * SI_UNITS) + len(u) * np.log(SI_UNITS).sum()
    assert found == pytest.approx(plain.log_density(u), abs=1e-6)


def test_a_small_component_cannot_hide_a_contradiction():
    values = np.array([[1, 1, 1], [1, 1.5, 1]]) * SI_UNITS
    with pytest.raises(ValueError, match=r"it is 0\.03, and must be 0\.02\."):
        rock(SI_UNITS).condition(CLOUD[[0, 0]], values)


def test_modes_warn_of_a_small_component_and_weights_keep_it():
    with pytest.warns(AccuracyWarning, match="units are far apart.* component 1's"):
        rock(SI_UNITS).karhunen_loeve(20)
    weights = np.ones((30, 3)) / 30
    found = rock(SI_UNITS).karhunen_loeve(20, weights=weights / SI_UNITS**2).variance()
    assert np.allclose(found / SI_UNITS**2, rock(np.ones(3)).karhunen_loeve(20).variance(), 1e-3)


UTM = np.array([512345.678, 5432198.765, 312.3])


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("P", 2), ("DG", 1)])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize(("width", "thickness", "is_far"), [(1e-2, 1e-5, True), (1e3, 1e-3, False)])
def test_a_thin_domain_takes_its_own_dofs(cell, element, width, thickness, is_far):
    dimension = DIMENSIONS[cell]
    sides = np.array([width, thickness, width][:dimension])
    mesh = remade(unit_box(cell, 2, SELF), lambda x: x * sides + is_far * UTM[:dimension])
    space = dolfinx.fem.functionspace(mesh, element)
    field = MeshField(space, Exponential(length=tuple(sides / 2)), method="vecchia")
    owned = field.samples(1, seed=3)[0]
    points = np.vstack(WORLD.allgather(field.dofs.owned_points))
    known = field.condition(points, np.concatenate(WORLD.allgather(owned)))
    assert np.allclose(known.samples(1, seed=4)[0], owned, rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match="outside the domain"):
        field.condition([points.max(axis=0) + 0.1 * sides * np.eye(dimension)[1]], [0.0])


@pytest.mark.parametrize("units", [(1e9, 1), (1e4, 1e-2)])
@pytest.mark.parametrize("kind", ["points", "grid", "mesh"])
def test_each_axis_may_have_its_own_unit(kind, units):
    rng = np.random.default_rng(0)
    places = np.vstack([rng.random((8, 2)), [[0.25, 0.3], [CLOUD[0, 0], 0.7]]])
    values = 3 * places[:, 1] + 0.3 * rng.normal(size=len(places))

    def mean(units):
        model = Exponential(length=tuple(0.4 * units)) + Nugget(sigma=0.2)
        if kind == "mesh":
            mesh = remade(unit_box("triangle", 4, SELF), lambda x: x * units)
            field = MeshField(mesh, model, method="vecchia")
        elif kind == "grid":
            field = GridField(Grid((5, 5), tuple(units)), model)
        else:
            field = PointField(CLOUD * units, model)
        known = field.condition(places * units, values, 0.1, trend="linear")
        return field.dofs.unwrap("mean", known.mean())[
            spatial_order(field.dofs.owned_points / units)
        ]

    assert np.abs(mean(np.array(units)) - mean(np.ones(2))).max() < 0.02


def test_a_thin_grid_takes_its_own_points():
    grid = Grid((5, 5), (1, 1e-3), tuple(UTM[:2]))
    field = GridField(grid, Exponential(length=(0.5, 5e-4)))
    sample = field.sample(seed=3)
    known = field.condition(np.nextafter(grid.points, np.inf), sample.ravel())
    assert np.allclose(known.sample(seed=4), sample, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("point", "text"),
    [
        (UTM[:2], "(512345.678, 5432198.765)"),
        ((1 / 3, 1e-17), "(0.333333, 0)"),
        ((2e-13, -3e-14), "(2e-13, -3e-14)"),
    ],
)
def test_messages_tell_places_apart(point, text):
    assert format_point(point) == text

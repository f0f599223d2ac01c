"""Observations between the nodes, trends and components, against dense kriging of the model."""

import tracemalloc

import dolfinx
import numpy as np
import pytest

from dnaspde import (
    CovarianceFunction,
    Exponential,
    Grid,
    GridField,
    Matern,
    MeshField,
    Nugget,
    PointField,
    Spherical,
    lognormal,
)
from dnaspde.fields.kriging import conditioning
from tests.meshing import SELF, WORLD, l_shape, remade, unit_box, whole
from tests.oracle import dense_kriging, matern

ROUGH = Exponential(length=3)


def box(cell, n, comm=WORLD):
    return remade(unit_box(cell, n, SELF), lambda x: 10 * x, comm=comm)


def from_model(model, points, seed=0):
    covariance = model.covariance(np.linalg.norm(points[:, None] - points, axis=2))
    squares, axes = np.linalg.eigh(covariance)
    return axes @ (np.sqrt(squares.clip(0)) * np.random.default_rng(seed).normal(size=len(points)))


def errors(field, covariance, points, values, **options):
    """Of the mean, the standard deviation and the variance, on all ranks."""
    mean, variance = dense_kriging(covariance, field.dofs.owned_points, points, values, **options)
    found_mean, found = (field.dofs.unwrap("", each) for each in (field.mean(), field.variance()))
    gaps = (found_mean - mean, np.sqrt(found) - np.sqrt(variance.clip(0)), found - variance)
    return np.max(field.comm.allgather([np.abs(gap).max(initial=0) for gap in gaps]), axis=0)


@pytest.mark.parallel
def test_two_values_in_one_cell_are_kriged_by_default():
    field = MeshField(box("triangle", 10), ROUGH, tol=2e-3)
    kriged = field.condition([(4, 5.48), (4, 5.52)], [0, 0.2])
    at_node = np.flatnonzero(np.abs(field.dofs.owned_points - (4, 6)).max(axis=1) < 1e-9)
    found = [WORLD.allreduce(f.x.array[at_node].sum()) for f in (kriged.mean(), kriged.variance())]
    assert found == pytest.approx([0.170, 0.274], abs=0.005)


@pytest.mark.parametrize("count", [5, 30, 200])
@pytest.mark.parametrize(
    ("domain", "nu"),
    [("triangle", 0.5), ("triangle", 1.5), ("tetrahedron", 0.5), (2, 1), (3, 0.5), (3, 1.5)],
)
def test_a_log_of_any_density_gives_dense_kriging(domain, nu, count):
    model = Matern(nu=nu, length=3)
    if isinstance(domain, int):
        field = GridField(Grid((11 if domain == 2 else 8,) * domain, 10), model, tol=2e-3)
    else:
        field = MeshField(box(domain, 10 if domain == "triangle" else 7), model, tol=2e-3)
    depths = np.linspace(0.3, 9.6, count)
    points = np.column_stack([0 * depths + 4.37, depths, 6.1 + 0.05 * depths])
    points = points[:, : field.dofs.dimension]
    values = from_model(model, points)
    kriged = field.condition(points, values, between_nodes="model")
    assert errors(kriged, lambda r: matern(r, nu, 3), points, values)[:2].max() < 0.05


@pytest.mark.parallel
def test_a_log_gives_the_same_samples_on_any_ranks_and_in_two_steps():
    points = np.column_stack([np.full(20, 4.37), np.linspace(1, 9, 20)])
    values = from_model(ROUGH, points)
    alone, shared = (MeshField(box("triangle", 10, comm), ROUGH) for comm in (SELF, WORLD))
    expected = whole(alone, alone.condition(points, values, 0.05).samples(3, seed=1))
    in_steps = shared.condition(points[:9], values[:9], 0.05).condition(
        points[9:], values[9:], 0.05
    )
    assert np.allclose(whole(shared, in_steps.samples(3, seed=1)), expected, rtol=0, atol=1e-7)


def test_observations_that_are_far_apart_are_interpolated_by_default():
    field = GridField(Grid((11, 11), 10), ROUGH)
    data = [(1.5, 1.5), (7.2, 3.3)], [1, 2]
    interpolated = field.condition(*data, between_nodes="interpolate").sample(seed=1)
    assert np.array_equal(field.condition(*data).sample(seed=1), interpolated)
    assert interpolated[1:3, 1:3].mean() == pytest.approx(1)


def test_a_varying_length_uses_the_local_model():
    mesh = box("triangle", 10)
    field = MeshField(mesh, Exponential(length=lambda x: np.where(x[0] < 7, 2.0, 8.0)), tol=1)
    kriged = field.condition([(3, 5.48), (3, 5.52)], [0, 0.2])
    node = np.abs(field.dofs.owned_points - (3, 6)).max(axis=1).argmin()
    assert kriged.variance().x.array[node] == pytest.approx(1 - np.exp(-2 * 0.48 / 2), abs=0.06)


@pytest.mark.parallel
@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.parametrize("nugget", [0, 0.4])
def test_a_trend_gives_the_dense_system(trend, nugget):
    model = Exponential(length=0.3, sigma=(1 - nugget**2) ** 0.5)
    model = model + Nugget(sigma=nugget) if nugget else model
    points = np.random.default_rng(3).random((25, 2)) * (0.9, 0.45)
    values = from_model(model, points) + 40 + (trend == "linear") * points @ (5, -3)
    field = MeshField(l_shape(16), model, tol=2e-3)
    kriged = field.condition(points, values, 0.1, trend=trend, between_nodes="model")

    def covariance(r):
        return (1 - nugget**2) * np.exp(-r / 0.3) + nugget**2 * (r == 0)

    assert errors(kriged, covariance, points, values, noise=0.1, trend=trend).max() < 0.03

    count = 4000
    variance = kriged.variance().x.array[: field.operator.size]
    ratios = kriged.samples(count, seed=1).var(axis=0, ddof=1) / variance
    assert np.abs(ratios - 1).max() < 5 * np.sqrt(2 / count)


def test_a_trend_that_the_data_leave_open_is_refused():
    with pytest.raises(ValueError, match="do not determine the trend"):
        GridField(Grid((5, 5)), ROUGH).condition([(0, 0), (1, 1)], [1, 2], trend="linear")


def test_scattered_points_are_kriged_off_their_points():
    rng = np.random.default_rng(5)
    model = Spherical(length=0.6) + Nugget(sigma=0.3)
    points = rng.random((30, 2))
    values = from_model(model, points)
    kriged = PointField(rng.random((400, 2)), model, tol=2e-3).condition(points, values)
    assert errors(kriged, model.covariance, points, values)[:2].max() < 0.05


def test_many_observations_keep_no_vector_of_the_fields_size_each(monkeypatch):
    field = GridField(Grid((129, 129)), Exponential(length=0.2), tol=0.02)
    rng = np.random.default_rng(0)
    data = rng.random((300, 2)), rng.normal(size=300), 0.5
    kept = field.condition(*data, trend="constant", between_nodes="interpolate")
    monkeypatch.setattr(conditioning, "MAX_KEPT_ENTRIES", 0)
    tracemalloc.start()
    lean = field.condition(*data, trend="constant", between_nodes="interpolate")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 8 * 300 * 129**2
    assert np.allclose(lean.samples(2, seed=1), kept.samples(2, seed=1))
    assert np.allclose(lean.variance(), kept.variance())


@pytest.mark.parallel
@pytest.mark.parametrize("between_nodes", ["model", "interpolate"])
def test_observing_one_component_informs_the_other(between_nodes):
    space = dolfinx.fem.functionspace(box("triangle", 10), ("P", 1, (2,)))
    field = MeshField(space, ROUGH, tol=2e-3, components=[[1, 1.4], [1.4, 4]])
    place = (4.3, 5.6) if between_nodes == "model" else (4, 6)
    kriged = field.condition([place], [0.5], component=0, between_nodes=between_nodes)
    correlation = np.exp(-np.linalg.norm(field.dofs.owned_points - place, axis=1) / 3)
    mean, variance = (
        field.dofs.unwrap("", f).reshape(-1, 2) for f in (kriged.mean(), kriged.variance())
    )
    assert np.allclose(mean, 0.5 * np.outer(correlation, [1, 1.4]), rtol=0, atol=0.01)
    assert np.allclose(variance, [1, 4] - np.outer(correlation, [1, 1.4]) ** 2, rtol=0, atol=0.02)


def test_a_function_whose_variance_is_not_one_is_taken_at_its_own():
    field = GridField(Grid(9), CovarianceFunction(lambda r: 4 * np.exp(-r), length=0.5))
    count = 20000
    logs = np.log(lognormal(field, mean=10, std=5).samples(count, seed=1)[:, 4])
    variance = np.log(1.25)
    assert abs(logs.mean() - (np.log(10) - variance / 2)) < 4 * np.sqrt(variance / count)
    assert abs(logs.var() / variance - 1) < 4 * np.sqrt(2 / count)

    tiny = GridField(Grid(9), CovarianceFunction(lambda r: 1e-14 * np.exp(-r), length=0.5))
    assert tiny.condition([0.5], [1e-7]).sample(seed=1)[4] == pytest.approx(1e-7, rel=1e-6, abs=0)

import warnings

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from dnaspde import AccuracyWarning, Grid, GridField, Matern, MeshField, lognormal, read_mesh
from tests.meshing import (
    SELF,
    WORLD,
    dense_covariance,
    l_shape,
    lagrange,
    points_of,
    remade,
    unit_box,
    whole,
)

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")]
MODEL = Matern(nu=1, length=0.3, sigma=2)
POINTS, VALUES = np.array([(0.13, 0.27), (0.5, 0.5), (1, 0.83), (0.61, 0.07)]), [1, -2, 0.5, 3]


def kriging(covariance, observer, noise, mean):
    gain = covariance @ observer.T
    gain = gain @ np.linalg.inv(observer @ gain + np.diag(np.ones(4) * np.square(noise)))
    return mean + gain @ (np.array(VALUES) - mean), covariance - gain @ observer @ covariance


@pytest.mark.parametrize("method", ["dna", "embed"])
@pytest.mark.parametrize("noise", [0, 0.3, [0, 0.1, 0, 2]])
def test_conditioning_equals_dense_kriging(method, noise):
    prior = MeshField(unit_box("quadrilateral", 6), MODEL, method=method, mean=1.0)
    places = np.rint(6 * points_of(prior)).astype(int)
    hats = np.zeros((7, 7, 49))
    hats[places[:, 0], places[:, 1], range(49)] = 1
    observer = RegularGridInterpolator([np.linspace(0, 1, 7)] * 2, hats)(POINTS)
    mean, covariance = kriging(dense_covariance(prior), observer, noise, 1)

    field, count = prior.condition(POINTS, VALUES, noise), 2000
    assert np.allclose(whole(field, field.mean()), mean, rtol=0, atol=1e-9)
    assert np.allclose(dense_covariance(field), covariance, rtol=0, atol=1e-9)
    variance = whole(field, field.variance())
    assert np.allclose(variance, covariance.diagonal(), rtol=0, atol=1e-9)
    samples = whole(field, field.samples(count, seed=1))
    assert (abs(samples.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / count) + 1e-9).all()
    assert (abs(samples.var(axis=0) - variance) < 4.5 * variance * np.sqrt(2 / count) + 1e-9).all()
    assert whole(prior, prior.mean()).tolist() == [1] * 49


def test_a_grid_is_conditioned_in_one_step_or_two():
    prior = GridField(Grid((7, 7)), MODEL)
    observer = RegularGridInterpolator(prior.grid.axes, np.eye(49).reshape(7, 7, 49))(POINTS)
    mean, covariance = kriging(prior.operator.covariance(np.eye(49)), observer, 0.2, 0)
    field = prior.condition(POINTS[:2], VALUES[:2], 0.2).condition(POINTS[2:], VALUES[2:], 0.2)
    assert np.allclose(field.mean().ravel(), mean)
    assert np.allclose(field.variance().ravel(), covariance.diagonal())
    assert np.allclose(field.operator.covariance(np.eye(49)), covariance)


def test_every_sample_honours_exact_observations_on_any_ranks():
    found = []
    for comm in (WORLD, SELF):
        line = MeshField(
            remade(unit_box("interval", 9, SELF), lambda x: 1e6 * x**2, comm=comm),
            Matern(nu=1, length=3e5),
        )
        field = line.condition(1e6 * POINTS[:, 0], VALUES, between_nodes="interpolate")
        found.append(whole(field, field.sample(seed=3)))
        assert np.allclose(np.interp(1e6 * POINTS[:, 0], points_of(field)[:, 0], found[-1]), VALUES)
    assert np.allclose(*found, rtol=0, atol=1e-9)


def test_points_are_found_in_curved_cells(folder):
    script = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.ElementOrder = 2;\n'
    if WORLD.rank == 0:
        (folder / "disc.geo").write_text(script)
    space = lagrange(read_mesh(folder / "disc.geo", cell_size=0.5), 2)
    angles = np.linspace(0, 6, 40)
    points = 0.998 * np.c_[np.cos(angles), np.sin(angles)]  # beyond the cells' chords
    nodes = MeshField(space, Matern(nu=1, length=1), method="neumann").dofs
    weights, inside = nodes.observation_operator(points)
    assert inside.all()
    assert np.allclose(WORLD.allreduce(weights @ nodes.owned_points), points, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        ([(0.1, 0.1), (0.8, 0.8)], [0, 0], r"points\[1\] = \(0.8, 0.8\) lies outside"),
        ([(0.2, 0.3), (0, 0), (0.2, 0.3)], [1, 0, 2], r"points\[2\] .* contradicts points\[0\]"),
        ([(0.05, 0), (0.1, 0), (0.15, 0)], [0, 1, 0], r"contradicts points\[.\], points\[.\]"),
        ([(0.1, 0.1)], [0, 0], "values must have shape"),
        ([(0.1, 0.1)], [np.nan], "values must be finite"),
        ([(0.1, 0.1)], np.ma.array([-9999], mask=[True]), "values has masked entries"),
        ([0.1, 0.1], [0], "points must have shape"),
    ],
)
def test_bad_observations_are_named(points, values, message):
    with pytest.raises(ValueError, match=message):
        MeshField(l_shape(4), MODEL).condition(points, values, between_nodes="interpolate")


def test_a_repeated_observation_is_harmless_and_a_fixed_value_cannot_be_moved():
    prior = MeshField(l_shape(4), MODEL, method="dirichlet")
    once = prior.condition([(0.2, 0.3)], [1])
    twice = prior.condition([(0.2, 0.3), (0.2, 0.3), (0, 0)], [1, 1, 0])
    assert np.allclose(twice.samples(2, seed=1), once.samples(2, seed=1))
    with pytest.raises(ValueError, match="contradicts the field itself"):
        prior.condition([(0, 0)], [1])


@pytest.mark.parametrize("options", [{}, {"method": "dna", "solver": "iterative"}])
def test_a_second_conditioning_cannot_move_an_exact_observation(options):
    once = MeshField(unit_box("triangle", 12), MODEL, **options).condition([(0.5, 0.5)], [1])
    again = once.condition([(0.5, 0.5)], [1])
    assert np.allclose(again.samples(2, seed=1), once.samples(2, seed=1))
    for points in ([(0.5, 0.5)], [(0.5, 0.5), (0.1, 0.2)]):
        with pytest.raises(ValueError, match=r"points\[0\].*contradicts the field itself"):
            once.condition(points, [2] * len(points))


def test_an_implausible_observation_is_named():
    with pytest.warns(UserWarning, match=r"points\[1\].*standard deviations"):
        MeshField(l_shape(4), MODEL).condition([(0.25, 0.25), (0.2501, 0.25)], [1, 2])


def test_lognormal_warns_if_its_statistics_move_the_observations():
    measured, log_mean, log_std = 25e3, 10.266, 0.2936  # of a mean of 30,000 and a std of 9,000
    places, logs = [[0.5]], [np.log(measured)]
    standard = GridField(Grid(11), Matern(nu=1.5, length=0.3)).condition(places, logs)
    for field in (standard, standard.karhunen_loeve(3)):
        with pytest.warns(AccuracyWarning, match="do not pass through exp of them"):
            lognormal(field, mean=30e3, std=9e3)
    model = Matern(nu=1.5, length=0.3, sigma=log_std)
    scaled = GridField(Grid(11), model, mean=log_mean).condition(places, logs)
    with warnings.catch_warnings(action="error"):
        for statistics in ({}, {"mean": 30e3, "std": 9e3}):
            sample = lognormal(scaled, **statistics).sample(seed=1)
            assert sample[5] == pytest.approx(measured, rel=1e-3)

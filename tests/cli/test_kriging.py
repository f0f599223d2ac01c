"""Covariates, data beyond the domain, probabilities and many observations, on the command line."""

import meshio
import numpy as np
import pytest
import scipy

import dnaspde as package
from dnaspde.fields.kriging import posterior
from tests.oracle import dense_kriging
from tests.programs import dnaspde

MODEL = "--model exponential --length 0.3"


def covariance(r):
    return np.exp(-r / 0.3)


def height(x):
    return 900 * x[0] * x[1]


def write(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")


def stations(count, side=1.0):
    points = side * np.random.default_rng(0).random((count, 2))
    return points, package.PointField(points, package.Exponential(length=0.3)).sample(seed=1)


@pytest.mark.slow
def test_probabilities_and_quantiles_of_a_lognormal_field_with_data_outside(tmp_path):
    points, logarithms = stations(30, side=1.3)
    points[0] = 0.5, 0.5
    values = np.exp(logarithms)
    write(tmp_path / "t.csv", "x,y,value", points, values)
    line = f"krige grid:9x9 {MODEL} --lognormal --observations t.csv -o k.npz"
    assert "Pass --outside use" in dnaspde(line, cwd=tmp_path, code=2).err
    asked = f"--above 2 --above 0 --above {values[0]} --quantile 0.95 --plot k.png"
    assert not dnaspde(f"{line} --outside use {asked}", cwd=tmp_path).err

    stored = package.load(tmp_path / "k.npz")
    assert stored.meta["names"][2::3] == ["above_2", "quantile_0.95"]
    mean, variance = dense_kriging(covariance, stored.points, points, logarithms)
    law = scipy.stats.lognorm(np.sqrt(variance), scale=np.exp(mean))
    _, _, above_2, above_0, above_own, quantile = stored.samples
    assert np.abs(above_2 - law.sf(2)).max() < 0.02
    assert (above_0 == 1).all()
    assert above_own[40] == 0
    assert np.allclose(quantile, law.ppf(0.95), rtol=0.04)


def test_a_covariate_is_a_column_of_the_points(tmp_path):
    points, values = stations(40)
    values += 0.01 * height(points.T)
    targets = np.random.default_rng(1).random((50, 2))
    write(tmp_path / "t.csv", "x,y,elevation,t", points, height(points.T), values)
    write(tmp_path / "p.csv", "x,y,dem", targets, height(targets.T))
    line = f"krige p.csv {MODEL} --observations t.csv --covariate elevation=dem -o k.npz"
    assert "constant trend and dem" in dnaspde(line, cwd=tmp_path).out
    mean, variance = dense_kriging(covariance, targets, points, values, 0, "constant", [height])
    found = package.load(tmp_path / "k.npz").samples
    assert np.allclose(found, [mean, np.sqrt(variance)], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("array", "ranks"), [("on_nodes", 1), ("on_cells", 2)])
def test_a_covariate_is_an_array_of_the_mesh(tmp_path, array, ranks):
    points, values = stations(40)
    values += 0.01 * height(points.T)
    write(tmp_path / "t.csv", "x,y,elevation,t", points, height(points.T), values)
    nodes = package.Grid((21, 21)).points.reshape(-1, 2)
    cells = scipy.spatial.Delaunay(nodes).simplices
    arrays = {"on_nodes": height(nodes.T)}, {"on_cells": [height(nodes[cells].mean(axis=1).T)]}
    meshio.Mesh(np.pad(nodes, ((0, 0), (0, 1))), [("triangle", cells)], *arrays).write(
        tmp_path / "m.vtu"
    )
    line = f"krige m.vtu {MODEL} --observations t.csv --covariate elevation={array} -o k.npz"
    assert not dnaspde(line, cwd=tmp_path, ranks=ranks).err
    if array == "on_nodes":
        assert "no value" in dnaspde(f"{line} --overwrite --missing 900", cwd=tmp_path, code=2).err
    stored = package.load(tmp_path / "k.npz")
    mean, _ = dense_kriging(covariance, stored.points, points, values, 0, "constant", [height])
    is_inner = (np.abs(stored.points - 0.5) < 0.49).all(axis=1)  # so that its cells lie all round
    assert np.abs(stored.samples[0] - mean)[is_inner].max() < (0.04 if ranks == 1 else 0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [("--quantile 95", "between 0 and 1"), ("--above nan", "--above"), ("--covariate h", "lacks")],
)
def test_bad_flags_are_refused(tmp_path, flags, message):
    line = f"krige grid:9x9 {MODEL} --observations t.csv {flags} -o k.npz"
    assert message in dnaspde(line, cwd=tmp_path, code=2).err


@pytest.mark.slow
@pytest.mark.parametrize(("first", "route"), [("", "sparse"), ("--conditioning dense", "dense")])
def test_a_resumed_run_keeps_its_route(tmp_path, first, route):
    write(tmp_path / "t.csv", "x,y,value", *stations(2001))
    line = f"sample box:6x6 {MODEL} --observations t.csv --noise 0.1 --seed 1"
    dnaspde(f"{line} {first} -n 2 -o a.npz", cwd=tmp_path)
    dnaspde(f"{line} -n 3 --resume -o a.npz", cwd=tmp_path, ranks=2)
    stored = package.load(tmp_path / "a.npz")
    assert (len(stored.samples), stored.meta["conditioning"]) == (3, route)


def test_save_resumes_a_run_that_was_conditioned_densely(tmp_path, monkeypatch):
    def field():
        points, values = stations(60)
        prior = package.PointField(points[:20], package.Exponential(length=0.3))
        return package.lognormal(prior.condition(points[20:], values[20:]))

    dense = field()
    package.save(tmp_path / "a.npz", dense, 2, seed=1)
    monkeypatch.setattr(posterior, "MAX_DENSE", 10)
    assert field().field.conditioning_method == "sparse"
    package.save(tmp_path / "a.npz", field(), 3, resume=True)
    assert np.allclose(package.load(tmp_path / "a.npz").samples, dense.samples(3, seed=1))


@pytest.mark.slow
def test_the_flags_that_fit_prints_krige_stations_in_degrees_with_a_covariate(tmp_path):
    pyproj = pytest.importorskip("pyproj")
    points, values = stations(80)
    heights = height(points.T)
    values += 0.01 * heights
    values[3] = -7777
    metres = (5e5, 54e5) + 2e4 * points
    degrees = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(*metres.T)
    write(
        tmp_path / "t.csv", "net,lon,lat,elevation,t", np.arange(80) % 5, *degrees, heights, values
    )
    write(tmp_path / "p.csv", "x,y,elevation", metres[:3], heights[:3])
    table = "--covariate elevation --group net --missing -7777 --crs EPSG:32632"
    flags = dnaspde(f"fit t.csv --nu 0.5 --nugget 0 {table}", cwd=tmp_path).out.split("flags")[-1]
    dnaspde(f"krige p.csv {flags} --observations t.csv -o k.npz", cwd=tmp_path)
    assert np.allclose(package.load(tmp_path / "k.npz").samples[0], values[:3], atol=0.01)


@pytest.mark.slow
def test_three_lengths_make_an_elevation_an_axis_of_fit(tmp_path):
    points, values = stations(30)
    write(tmp_path / "t.csv", "x,y,elevation,t", points, height(points.T) / 900, values)
    assert "(x, y, elevation)" in dnaspde("fit t.csv --nu 0.5 --length 1,1,2", cwd=tmp_path).out


@pytest.mark.slow
def test_depth_is_an_axis_and_a_covariate_on_any_domain(tmp_path):
    holes, _ = stations(5)
    points = np.array([[*hole, k / 10] for hole in holes for k in range(11)])
    values = package.PointField(points, package.Exponential(length=0.3)).sample(seed=1)
    write(tmp_path / "t.csv", "x,y,z,qc", points, values + 9 * points[:, 2])
    assert "(x, y, z)" in dnaspde(f"fit t.csv {MODEL} --covariate z", cwd=tmp_path).out
    dnaspde(f"krige grid:4x4x4 {MODEL} --observations t.csv --covariate z -o k.npz", cwd=tmp_path)
    stored = package.load(tmp_path / "k.npz")
    given = (points, values + 9 * points[:, 2], 0, "constant", [lambda x: x[2]])
    assert np.allclose(
        stored.samples[0], dense_kriging(covariance, stored.points, *given)[0], atol=0.03
    )

"""Fields in time."""

import re

import numpy as np
import pytest

from dnaspde import (
    Exponential,
    Gaussian,
    Matern,
    MeshField,
    PointField,
    in_time,
    load,
    lognormal,
    save,
)
from dnaspde.fields import series as module
from tests.meshing import SELF, unit_box, whole
from tests.oracle import matern

TIMES = np.array([-3, 0, 1e-6, 0.4, 1, 2.5, 300])
POINTS = np.array([0, 0.2, 1.0])


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_covariance_in_time_is_the_models_for_uneven_steps(nu, monkeypatch):
    """Each sample is replaced by a unit vector, so that a step shows its weights on them."""
    count = module.STATE_SIZES[nu] * len(TIMES)
    monkeypatch.setattr(module, "draw_threaded", lambda _, __, batch: [np.eye(count)[batch]])
    field = PointField(np.arange(count), Exponential(length=1))
    weights = np.array(list(in_time(field, Matern(nu=nu, length=2), TIMES).steps(seed=0)))
    expected = matern(np.abs(np.subtract.outer(TIMES, TIMES)), nu, 2)
    assert np.allclose(weights @ weights.T, expected, rtol=0, atol=1e-12)
    if nu > 1:  # a tiny step keeps its digits: the slope has the variance ν/(ν - 1)/ℓ²
        slope = (weights[2] - weights[1]) / 1e-6
        assert slope @ slope == pytest.approx(nu / (nu - 1) / 4, rel=1e-4)


def test_histories_are_independent_and_have_the_product_covariance():
    count, times = 1500, np.array([0, 0.5])
    field = PointField(POINTS, Exponential(length=0.5, sigma=2), mean=3)
    series = in_time(field, Matern(nu=1.5, length=1), times)
    values = np.array([list(series.steps(1, index)) for index in range(count)]).reshape(count, -1)
    in_space = np.exp(-np.abs(np.subtract.outer(POINTS, POINTS)) / 0.5)
    expected = np.kron(matern(np.abs(np.subtract.outer(times, times)), 1.5, 1), in_space)
    scores = (values - 3) / 2
    errors = np.sqrt((1 + expected**2) / count)
    assert (np.abs(scores.T @ scores / count - expected) < 4 * errors).all()


@pytest.mark.parallel
def test_a_conditioned_lognormal_series_does_not_depend_on_the_ranks_or_later_times():
    def history(mesh, times):
        field = MeshField(mesh, Matern(nu=1, length=0.4)).condition([(0, 0)], [2.0])
        series = in_time(lognormal(field), Matern(nu=2.5, length=1), times)
        return np.array([whole(field, step) for step in series.steps(seed=4, index=2)])

    shared = history(unit_box("triangle", 6), TIMES)
    assert np.allclose(shared[:4], history(unit_box("triangle", 6, SELF), TIMES[:4]))
    assert np.allclose(shared[:, 0], np.exp(2))


def test_save_writes_the_times_and_resumes_with_more(tmp_path):
    field, model = PointField(POINTS, Exponential(length=0.5)), Exponential(length=2)
    path, series = tmp_path / "a.xdmf", in_time(field, model, TIMES)
    save(path, in_time(field, model, TIMES[:3]), seed=5)
    save(path, series, resume=True)
    assert np.array_equal(load(path).samples, list(series.steps(seed=5)))
    assert list(map(float, re.findall('<Time Value="(.*?)"', path.read_text()))) == TIMES.tolist()
    with pytest.raises(ValueError, match="Cannot resume"):
        save(path, in_time(field, Exponential(length=3), TIMES), resume=True)
    with pytest.raises(ValueError, match="at other times"):
        save(path, in_time(field, model, TIMES + 100), resume=True)
    with pytest.raises(ValueError, match="one history"):
        save(tmp_path / "b.xdmf", series, 3)


@pytest.mark.parametrize(
    ("model", "times", "message"),
    [
        (Matern(nu=1, length=1), [0, 1], "nu=0.5, 1.5 or 2.5"),
        (Gaussian(length=1), [0, 1], "nu=0.5, 1.5 or 2.5"),
        (Exponential(length=(1, 2)), [0, 1], "one length"),
        (Exponential(length=1, sigma=2), [0, 1], "the field has the sigma"),
        (Exponential(length=1), [0, 1, 1], "above the one before"),
        (Exponential(length=1), [], "one or more"),
        (Exponential(length=1), [0, np.nan], "times"),
    ],
)
def test_bad_arguments_are_refused(model, times, message):
    with pytest.raises(ValueError, match=message):
        in_time(PointField(POINTS, Exponential(length=1)), model, times)

"""`dnaspde fit`, and its picture."""

import json
import shlex

import numpy as np
import pytest

from dnaspde import Exponential, Nugget, fit
from dnaspde.cli.models import flags_of
from dnaspde.plots.variogram import draw_fit
from tests.fitting.dense import restricted, scattered, soundings
from tests.programs import dnaspde


def write(folder, header, *columns):
    np.savetxt(folder / "t.csv", np.column_stack(columns), "%.15g", ",", header=header, comments="")


def fitted(folder, flags):
    found = json.loads(dnaspde(f"fit t.csv --nu 0.5 --json {flags}", cwd=folder).out)
    return found, shlex.split(found["flags"])


@pytest.mark.slow
def test_layered_soundings_get_a_length_for_each_axis_unless_one_is_asked_for(tmp_path):
    points, values, covariance = soundings(0, (20, 0.4), holes=5)
    write(tmp_path, "x,y,qc", points, values)
    report = dnaspde("fit t.csv --nu 0.5", cwd=tmp_path).out
    lines = {line[:8].strip(): line[9:] for line in report.splitlines()}
    log_likelihood = float(lines["log L"].split()[0])
    assert log_likelihood >= restricted(covariance, values)
    plain, _ = fitted(tmp_path, "--isotropic")
    assert isinstance(plain["estimates"]["length"], float)
    assert (
        f"gains {log_likelihood - plain['log_likelihood']:.1f} in log L, and is" in lines["layers"]
    )


def test_covariates_and_groups_give_the_python_result_and_their_flags(tmp_path):
    points, values = scattered(2, 60)
    height, holes = np.random.default_rng(3).uniform(0, 900, 60), np.arange(60) // 6
    values = values - 0.006 * height
    values[0] = -7777
    write(tmp_path, "x,y,height,hole,value", points, height, holes, values)
    found, _ = fitted(tmp_path, "--covariate height --group hole --missing -7777")
    start = Exponential(length=1) + Nugget(sigma=1)
    known = {"covariates": height[1:], "groups": holes[1:]}
    expected = fit(points[1:], values[1:], start, trend="constant", **known)
    assert found["covariate_names"] == ["height"]
    assert found["covariate_coefficients"] == pytest.approx(expected.covariate_coefficients, 1e-3)
    assert found["group_residuals"] == pytest.approx(expected.group_residuals, abs=1e-3)
    assert found["flags"].endswith(
        "--trend constant --covariate height --group hole --missing -7777"
    )
    assert "--mean" not in found["flags"]


def test_the_printed_flags_keep_their_digits(tmp_path):
    """Gravity in mGal."""
    points, values = scattered(0, 40)
    write(tmp_path, "x,y,value", points, 980123.45 + 0.05 * values)
    found, words = fitted(tmp_path, "--length 0.12345678")
    mean = float(words[words.index("--mean") + 1])
    assert abs(mean - found["trend_coefficients"][0]) < 1e-3 * found["estimates"]["sigma"]
    assert words[words.index("--length") + 1] == "0.12345678"


def test_a_slender_models_angle_is_printed_as_finely_as_it_matters():
    model = Exponential(length=(1e5, 1), angle_degrees=100 / 3)
    printed = Exponential(length=(1e5, 1), angle_degrees=float(flags_of(model)[-1]))
    along = 1e5 * np.array([np.cos(np.radians(100 / 3)), np.sin(np.radians(100 / 3))])
    assert printed.covariance(along) == pytest.approx(np.exp(-1), abs=1e-6)


@pytest.mark.parametrize("length", [(20, 20, 0.4), 0.4])
def test_the_picture_has_vertical_and_horizontal_variograms_at_their_own_scales(length):
    points, values, _ = soundings(0)
    points[:, :2] = np.repeat([[x, y] for x in (0, 12, 25, 40) for y in (0, 15)], 20, axis=0)
    held = ["length", "sigma", "nugget", "angle_degrees"]
    result = fit(points, values, Exponential(length=length) + Nugget(sigma=0.1), held)
    horizontal, vertical, _ = draw_fit(points, values, result, "").axes
    assert (horizontal.get_xlabel(), vertical.get_xlabel()) == (
        "horizontal distance",
        "vertical distance",
    )
    assert vertical.get_xlim()[1] < 2 < 10 < horizontal.get_xlim()[1]
    lag, semivariance = vertical.lines[0].get_xydata()[0]
    expected = np.mean(np.diff(values.reshape(8, 20)) ** 2) / 2
    assert (lag, semivariance) == pytest.approx((0.1, expected))

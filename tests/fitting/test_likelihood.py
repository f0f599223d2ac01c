"""The likelihood's tables and its gradient."""

import numpy as np
import pytest

from dnaspde import Cauchy, CovarianceFunction, Gaussian, Matern, Model, Nugget, Spherical
from dnaspde.fitting.blocks import one_block, some_blocks, vecchia_blocks
from dnaspde.fitting.correlations import shape_of
from dnaspde.fitting.descent import Cost
from dnaspde.fitting.likelihood import Likelihood
from dnaspde.fitting.measurements import check_measurements
from dnaspde.fitting.parameters import Parameter, Parameters, Scales
from tests.fitting.dense import restricted
from tests.oracle import matern


class Stable(Model):
    alpha: float = 1.3
    parameter_bounds = {"alpha": (0.0, 2.0)}

    def correlation(self, r):
        return np.exp(-(r**self.alpha))


MODELS = [
    Matern(nu=0.8, length=(0.3, 0.2, 0.1), angle_degrees=(10, 20, 30)) + Nugget(sigma=0.4),
    Nugget(sigma=0.4) + Spherical(length=(0.5, 0.2), direction=(1, 1, 0)) + Cauchy(length=0.1),
    Stable(length=(0.3, 0.1, 0.2), angle_degrees=40) + Gaussian(length=0.2, sigma=0.5),
    CovarianceFunction(function=lambda r: 3 * np.exp(-r), length=0.2),
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", ["exact", "blocks", "some blocks"])
def test_the_gradient_is_that_of_the_likelihood(model, form):
    rng = np.random.default_rng(0)
    points, values = rng.random((200, 3)), rng.normal(size=200)
    blocks = one_block(200) if form == "exact" else vecchia_blocks(points)
    covariates = np.arange(200) == blocks[-2 % len(blocks)].own[0]  # 0 on the chosen blocks
    blocks = some_blocks(blocks, 2) if form == "some blocks" else blocks
    data = check_measurements(points, values, "linear", noise=0.1, covariates=1.0 * covariates)
    parameters = Parameters(model, [], Scales(0.01, 1, 1, False), 3)
    cost, start = Cost(parameters, Likelihood(data, blocks)), parameters.start

    steps = 1e-6 * np.eye(len(start))
    slopes = [(cost.value(start + step) - cost.value(start - step)) / 2e-6 for step in steps]
    assert cost.point(start, steps).gradient == pytest.approx(slopes, rel=1e-5, abs=1e-4)
    if form == "exact":
        offsets = points[:, np.newaxis] - points
        is_round = all(term.axis_count == 1 for term in model.terms)
        matrix = model.covariance(np.linalg.norm(offsets, axis=2) if is_round else offsets)
        design = np.column_stack([np.ones(200), points, covariates])
        expected = restricted(matrix + 0.01 * np.eye(200), values, design)
        assert -cost.value(start) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5, 2.5])
def test_a_held_smoothness_has_the_slope_of_its_correlation(nu):
    squares = np.geomspace(0.01, 9, 20)
    above, below = (matern(np.sqrt(squares + step), nu, 1) for step in (1e-6, -1e-6))
    slopes = shape_of(Matern(nu=nu, length=1), []).slope(squares)
    assert slopes == pytest.approx((below - above) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("nu", [0.05, 0.31, 1.0, 2.5, 10.0])
def test_tables_that_are_interpolated_in_nu_keep_their_digits(nu):
    r = np.geomspace(1e-6, 50, 500)
    shape = shape_of(Matern(nu=nu, length=1), [Parameter("nu", 0, "nu", 0)])
    assert np.abs(1 - shape.semivariogram(r**2) - matern(r, nu, 1)).max() < 1e-11

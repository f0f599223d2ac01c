import numpy as np
import pytest

from dnaspde import Cauchy, Gaussian, Grid, GridField, Matern
from dnaspde.grid import theory
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")

# For ν = 0.5, 2 and 8, Gaussian and Cauchy: truncated and folded, or one value for both.
EXACT_ERRORS = {
    0.025: [(5.41e-3, 0), (3.12e-8, 0), 0, 0, 9.17e-4],
    0.05: [(2.70e-3, 2.06e-9), (1.95e-9, 0), 0, 0, 3.66e-3],
    0.1: [(1.35e-3, 4.54e-5), 1.27e-7, 1.87e-11, 0, 1.46e-2],
    0.2: [6.74e-3, 1.08e-3, 1.07e-4, 3.73e-6, 5.71e-2],
}


@pytest.mark.parametrize("length", EXACT_ERRORS)
def test_errors_on_a_line_have_their_reference_values(length):
    grid = Grid(1500)
    models = [Matern(nu=nu, length=length) for nu in (0.5, 2, 8)]
    models += [Gaussian(length=length), Cauchy(length=length)]
    for model, errors in zip(models, EXACT_ERRORS[length]):
        for truncate, expected in zip((True, False), np.broadcast_to(errors, 2)):
            field = GridField(grid, model, method="dna", truncate=truncate)
            found = np.abs(field.covariance(0) - model.covariance(grid.axes[0])).max()
            assert [found, field.error] == pytest.approx([expected] * 2, rel=0.02, abs=1e-13)
        assert theory.periodisation_error(grid, model) == pytest.approx(found, abs=1e-13)


@pytest.mark.parametrize("seed", range(60))
def test_each_bound_lies_above_the_true_error(seed):
    rng = np.random.default_rng(seed)
    d, side = 1 + seed % 3, rng.uniform(0.1, 10)
    grid, extension = Grid((rng.integers(3, 24),) * d, side), side * rng.choice([0, 0.3])
    nu, length = np.exp(rng.uniform(np.log([0.3, 0.05 * side]), np.log([6, 4 * side])))
    model = Matern(nu=nu, length=length)
    folded, cut = (
        GridField(grid, model, method="dna", extension=extension, truncate=truncate)
        for truncate in (False, True)
    )
    columns = [field.covariance(np.zeros(d)).ravel() for field in (folded, cut)]
    exact = oracle.matern(np.linalg.norm(grid.points, axis=1), nu, length)
    problem, close = (grid, model, extension), {"rel": 1e-6, "abs": 1e-11}

    truncation = np.abs(columns[0] - columns[1]).max()
    assert theory.truncation_error(*problem) == pytest.approx(truncation, **close)
    assert theory.truncation_bound(*problem) > truncation - 1e-11
    periodisation = np.abs(columns[0] - exact).max()
    assert theory.periodisation_error(*problem) == pytest.approx(periodisation, **close)
    if nu >= 0.5 and folded.period[0] * model.kappa > max(1.5, d + nu - 1.5):
        assert theory.periodisation_bound(*problem) > periodisation - 1e-13
    else:
        with pytest.raises(ValueError, match="The bound needs"):
            theory.periodisation_bound(*problem)


def test_the_extension_for_a_tolerance_is_the_least_that_meets_it():
    grid, model = Grid((41, 41)), Matern(nu=1, length=0.6)
    extension = theory.extension_for(grid, model, 1e-4)
    errors = [theory.periodisation_error(grid, model, extension - less) for less in (0, 1e-3)]
    assert errors[0] <= 1e-4 < errors[1]
    assert theory.extension_for(grid, Matern(nu=1, length=0.05)) == 0

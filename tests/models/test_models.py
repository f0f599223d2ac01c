import numpy as np
import pytest
from scipy import integrate, special

from dnaspde import Cauchy, CovarianceFunction, Gaussian, Matern, SpectralDensity
from tests import oracle

R = np.concatenate([[0], np.geomspace(1e-6, 30, 200)])
MATERNS = [Matern(nu=nu, length=1) for nu in (0.01, 0.5, 1, 3.7, 15)]


def test_large_smoothness_neither_overflows_nor_jumps():
    expected = oracle.matern(R[20:], 16, 1)
    assert np.allclose(Matern(nu=16, length=1).covariance(R[20:]), expected, rtol=0, atol=1e-13)
    for nu in (200, 1e4, 1e9):
        difference = Matern(nu=nu, length=1).covariance(R) - np.exp(-(R**2) / 2)
        assert 0.1 / nu < np.abs(difference).max() < 0.3 / nu


@pytest.mark.parametrize("model", [*MATERNS, Gaussian(length=1), Cauchy(length=1)], ids=str)
def test_the_mixture_is_the_correlation(model):
    weights, widths = model.mixture
    found = np.exp(-((R[:, None] / widths) ** 2) / 2) @ weights
    assert np.allclose(found, model.correlation(R), rtol=0, atol=2e-13)


@pytest.mark.parametrize("model", [*MATERNS[1:], Gaussian(length=1), Cauchy(length=1)], ids=str)
def test_the_density_is_the_transform(model):
    expected = 2 * integrate.quad(model.correlation, 0, np.inf, weight="cos", wvar=1.3)[0]
    assert model.density(1.3, 1) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("length", [1e-3, 2e5])
def test_a_density_gives_its_covariance(dimension, length):
    def density(s):  # of 4 exp(-r/length)
        constant = (4 * np.pi) ** (dimension / 2) * special.poch(0.5, dimension / 2) / length
        return 4 * constant * (length**-2 + (2 * np.pi * s) ** 2) ** (-(1 + dimension) / 2)

    found = SpectralDensity(density, dimension=dimension).covariance(R * length)
    assert np.allclose(found, 4 * np.exp(-R), rtol=0, atol=1e-4)


def test_the_long_axis_lies_where_the_angles_say():
    flat = Matern(nu=0.5, length=(0.3, 0.05), angle_degrees=30)
    along, across = np.array([[3**0.5 / 2, 0.5], [-0.5, 3**0.5 / 2]])
    assert flat.covariance([0.3 * along, 0.05 * across]) == pytest.approx(np.exp(-1))
    # A quarter turn about z takes x to y; one about the new y takes that down to -z.
    solid = Matern(nu=0.5, length=(3, 2, 1), angle_degrees=(90, 90, 0))
    assert solid.covariance([[0, 0, 3], [2, 0, 0], [0, 1, 0]]) == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(length=(1, 0)), "length must be above 0"),
        (lambda: Gaussian(length=(1, 1, 1, 1, 1)), "1 to 4 entries"),
        (lambda: Gaussian(length=1, angle_degrees=30), "a length for each axis"),
        (lambda: Gaussian(length=(1, 2), angle_degrees=(1, 2, 3)), "three lengths"),
        (lambda: CovarianceFunction(3), "callable"),
        (lambda: CovarianceFunction(lambda r: 1.0), "one value for each"),
        (lambda: CovarianceFunction(lambda r: np.sin(r) / r), "finite"),
        (lambda: CovarianceFunction(lambda r: -np.exp(-r)), "variance above 0"),
        (lambda: SpectralDensity(np.cos, dimension=1), "negative"),
        (lambda: SpectralDensity(lambda s: 1 / (1 + s**2), dimension=2), "converge"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()

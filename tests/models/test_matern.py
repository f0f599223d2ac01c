import dataclasses

import numpy as np
import pytest

from dnaspde import Matern


def test_half_integer_smoothness_has_the_closed_forms():
    r = np.linspace(0, 3, 50)
    for nu, polynomial in {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}.items():
        x = np.sqrt(2 * nu) * r / 0.7
        found = Matern(nu=nu, length=0.7, sigma=2).covariance(r)
        assert np.allclose(found, 4 * np.polyval(polynomial, x) * np.exp(-x), rtol=1e-12, atol=0)


@pytest.mark.parametrize("name", ["nu", "length", "sigma"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "1", None, True, 1j])
def test_bad_parameters_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        Matern(**{"nu": 1, "length": 1, name: value})


def test_a_model_is_frozen_and_keyword_only():
    with pytest.raises(TypeError):
        Matern(1, 0.2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        Matern(nu=1, length=0.2).nu = 2

"""A mean or σ that is given as a function has the right values at the dofs, on any ranks."""

import dolfinx
import numpy as np
import pytest
import ufl

from dnaspde import Exponential, Matern, MeshField
from tests.meshing import lagrange, points_of, unit_box, whole

MODEL = Exponential(length=0.3)


def step(x):
    return np.where(x[0] < 0.5, 1.0, 10.0)


def mean_of(space, mean):
    field = MeshField(space, MODEL, method="vecchia", mean=mean)
    return points_of(field), whole(field, field.mean())


@pytest.mark.parallel
def test_a_function_of_x_that_jumps_along_edges_is_taken_at_the_nodes_themselves():
    points, found = mean_of(unit_box("triangle", 10), step)
    assert np.array_equal(found, step(points.round(12).T))


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 3])
def test_a_function_that_jumps_between_cells_gets_their_mean(degree):
    mesh = unit_box("quadrilateral", 4)
    layers = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    layers.interpolate(step)
    y = ufl.SpatialCoordinate(mesh)[1]
    for mean, slope in ((layers, 0), (layers + y, 1)):
        points, found = mean_of(lagrange(mesh, degree), mean)
        expected = np.where(np.isclose(points[:, 0], 0.5), 5.5, step(points.T))
        assert np.allclose(found, expected + slope * points[:, 1])


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["mean", "sigma", "length", "angle_degrees"])
def test_a_function_that_gives_too_few_values_is_refused(name):
    wrong = {name: lambda x: 1 + x[:, 0]}
    options = {"mean": wrong.pop("mean", 0.0)}
    model = Matern(**{"nu": 1, "length": (0.4, 0.3), **wrong})
    with pytest.raises(ValueError, match=rf"{name} must .* to n values; .* \(3,\)"):
        MeshField(unit_box("triangle", 6), model, **options)

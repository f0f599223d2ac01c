"""A mean or σ that is given as a function has the right values at the dofs, on any ranks."""

import warnings

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from dnaspde import Exponential, Matern, MeshField
from tests.meshing import lagrange, points_of, unit_box, whole

MODEL = Exponential(length=0.6)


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
def test_a_function_that_jumps_between_cells_is_interpolated_with_a_warning_on_ranks(degree):
    mesh = unit_box("quadrilateral", 4)
    layers = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    layers.interpolate(step)
    expected = dolfinx.fem.Function(lagrange(mesh, degree))
    expected.interpolate(layers)
    y = ufl.SpatialCoordinate(mesh)[1]
    for mean, jumps in ((layers, True), (layers + y, True), (y, False), (expected, False)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            field = MeshField(expected.function_space, MODEL, method="vecchia", mean=mean)
        has_warned = any("depend on the number of ranks" in str(each.message) for each in caught)
        assert has_warned == (jumps and mesh.comm.size > 1)
        if mean is layers:
            assert np.array_equal(whole(field, field.mean()), whole(field, expected))


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["mean", "sigma", "length", "angle_degrees"])
def test_a_function_that_gives_too_few_values_is_refused(name):
    wrong = {name: lambda x: 1 + x[:, 0]}
    options = {"mean": wrong.pop("mean", 0.0)}
    model = Matern(**{"nu": 1, "length": (0.4, 0.3), **wrong})
    with pytest.raises(ValueError, match=rf"{name} must .* to n values; .* \(3,\)"):
        MeshField(unit_box("triangle", 6), model, **options)


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
@pytest.mark.parametrize("size", [2, 3])
def test_a_symmetric_tensor_has_the_values_that_dolfinx_interpolates(element, size):
    mesh = unit_box("triangle" if size == 2 else "tetrahedron", 2)
    space = dolfinx.fem.functionspace(mesh, (*element, (size, size), True))
    tensor = np.outer([1.0, 2, 5][:size], [1.0, 2, 5][:size])
    expected = dolfinx.fem.Function(space)
    expected.interpolate(lambda x: np.outer(tensor, 1 + x[0]))
    as_ufl = dolfinx.fem.Constant(mesh, tensor) * (1 + ufl.SpatialCoordinate(mesh)[0])
    for mean in (lambda x: np.outer(tensor, 1 + x[0]), as_ufl, expected):
        field = MeshField(space, MODEL, method="vecchia", mean=mean)
        assert np.allclose(field.mean().x.array, expected.x.array)


@pytest.mark.parallel
def test_a_quadrature_space_takes_functions_of_its_own_and_of_other_spaces():
    mesh = unit_box("triangle", 3)
    space = dolfinx.fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=2))
    for home in (space, lagrange(mesh, 2)):
        mean = dolfinx.fem.Function(home)
        mean.interpolate(lambda x: x[0] * x[1])
        points, found = mean_of(space, mean)
        assert np.allclose(found, points.prod(axis=1))

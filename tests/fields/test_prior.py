"""Precisions, densities and modes, against dense linear algebra and closed forms."""

import logging
import re

import basix.ufl
import dolfinx
import numpy as np
import pytest
from scipy import linalg, optimize, stats

from dnaspde import (
    AccuracyWarning,
    Exponential,
    Gaussian,
    Grid,
    GridField,
    HippylibPrior,
    Matern,
    MeshField,
    Nugget,
    PointField,
    lognormal,
)
from dnaspde.core.operators import precision
from dnaspde.vecchia import replicated
from tests.meshing import (
    SELF,
    WORLD,
    dense_matrices,
    jiggled,
    l_shape,
    lagrange,
    remade,
    unit_box,
    whole,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*misses tol", "ignore:.*cannot cancel")
MODEL = Matern(nu=1, length=0.3, sigma=1.5)
ROUGH = Exponential(length=0.3)
WELLS = [(0.21, 0.3), (0.25, 0.33), (0.7, 0.1), (0.1, 0.9)], [1, 0.8, -1, 0]


def square(n=7, comm=WORLD):
    return jiggled(unit_box("triangle", n, SELF), comm=comm)


def space(element, n=7):
    return dolfinx.fem.functionspace(square(n), element)


def in_rank_order(field):
    """The dense covariance, and the slice of it that this rank owns."""
    sizes = field.comm.allgather(field.operator.size)
    start = sum(sizes[: field.comm.rank])
    rows = field.operator.covariance(np.eye(sum(sizes), field.operator.size, -start))
    return np.hstack(field.comm.allgather(rows)), slice(start, start + field.operator.size)


def tiny_cells_at_one_end():
    return remade(unit_box("interval", 60, SELF), lambda x: np.where(x < 0.06, 0.01 * x, x))


def varying(x):
    return 0.3 + 0.2 * x[0]


FIELDS = {
    **{
        method: lambda method=method: MeshField(square(), MODEL, method=method, mean=varying)
        for method in ("vecchia", "neumann", "robin", "dna", "collar", "embed")
    },
    "embed-fe": lambda: MeshField(square(5), MODEL, method="embed-fe", tol=0.05),
    "odd power": lambda: MeshField(square(), Matern(nu=2, length=0.3), method="robin"),
    "fractional": lambda: MeshField(square(), ROUGH, method="robin"),
    "higher fractional": lambda: MeshField(square(), Matern(nu=2.3, length=0.2), method="neumann"),
    "iterative": lambda: MeshField(square(), ROUGH, method="neumann", solver="iterative"),
    "extension": lambda: MeshField(l_shape(6), MODEL, method="neumann", extension=0.3),
    "varying": lambda: MeshField(l_shape(6), Matern(nu=1, length=varying, sigma=varying)),
    "cells": lambda: MeshField(space(("DG", 0), 5), ROUGH, method="vecchia", normalise=True),
    "sum": lambda: MeshField(square(), ROUGH + Gaussian(length=0.5) + Nugget(sigma=0.3)),
    "components": lambda: MeshField(
        space(("P", 1, (2,)), 5), ROUGH, method="vecchia", components=[[1, 0.7], [0.7, 4]]
    ),
    "conditioned": lambda: MeshField(square(), ROUGH, method="vecchia").condition(*WELLS, 0.2),
    "trend": lambda: MeshField(square(), ROUGH).condition(*WELLS, 0.2, trend="linear"),
    "grid": lambda: GridField(Grid((9, 7)), MODEL, mean=2.0),
    "points": lambda: PointField(np.random.default_rng(0).random((80, 3)), ROUGH),
}


def assert_inverse_and_density(field):
    covariance, own = in_rank_order(field)
    r = np.random.default_rng(1).normal(size=len(covariance))
    found = field.apply_precision((covariance @ r)[own])
    assert np.abs(found.ravel() - r[own]).max(initial=0) < 1e-6

    def joined(values):
        return np.concatenate(field.comm.allgather(field.dofs.unwrap("u", values)))

    u = field.sample(seed=2)
    law = stats.multivariate_normal(joined(field.mean()), covariance)
    assert field.log_density(u) == pytest.approx(law.logpdf(joined(u)), abs=1e-5)
    without = law.logpdf(joined(u)) - law.logpdf(law.mean)
    assert field.log_density(u, determinant=False) == pytest.approx(without, abs=1e-5)

    matrix = field.precision_matrix()
    if isinstance(field, MeshField):
        x, y = matrix.createVecs()
        x.array[:] = (covariance @ r)[own]
        matrix.mult(x, y)
        assert np.allclose(y.array, r[own], rtol=0, atol=1e-6)
        assert ("aij" in matrix.getType()) == (field.method == "vecchia")
    else:
        assert np.allclose(matrix @ (covariance @ r), r, rtol=0, atol=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("name", FIELDS)
def test_the_precision_inverts_the_covariance_and_the_density_is_scipys(name):
    assert_inverse_and_density(FIELDS[name]())


@pytest.mark.parallel
def test_a_factor_whose_rows_are_shared_has_a_precision_too(monkeypatch):
    monkeypatch.setattr(replicated, "MAX_REPLICATED_ENTRIES", 0)
    assert_inverse_and_density(FIELDS["conditioned"]())


@pytest.mark.parametrize("method", ["vecchia", "robin"])
def test_a_direct_precision_neither_iterates_nor_needs_a_dense_matrix(monkeypatch, caplog, method):
    monkeypatch.setattr(precision, "MAX_DENSE_SIZE", 10)
    field = MeshField(square(), ROUGH, method=method, normalise=True)
    with caplog.at_level(logging.DEBUG, "dnaspde"):
        assert np.isfinite(field.log_density(field.sample(seed=1)))
    assert "iterations" not in caplog.text

    other = MeshField(square(), ROUGH, method="dna")
    with pytest.raises(ValueError, match=r"cannot be had exactly.*determinant=False"):
        other.log_density(other.sample(seed=1))
    assert other.log_density(other.mean(), determinant=False) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "model", "sizes"),
    [
        *((method, MODEL, (16, 32, 64)) for method in ("embed", "dna", "collar")),
        # On coarser meshes than these, a Robin precision needs fewer still.
        ("auto", Matern(nu=1, length=lambda x: 0.1 + 0.2 * x[0]), (32, 64, 128)),
    ],
)
def test_the_iterations_stay_flat_under_refinement(caplog, method, model, sizes):
    for n in sizes:
        field = MeshField(square(n), model, method=method)
        with caplog.at_level(logging.DEBUG, "dnaspde"):
            field.apply_precision(field.sample(seed=1))
    coarse, _, fine = map(int, re.findall(r"took (\d+) iterations", caplog.text))
    assert fine <= min(1.3 * coarse + 3, 60)


@pytest.mark.parallel
def test_a_length_that_jumps_gets_the_preconditioner_that_follows_it(caplog):
    field = MeshField(square(32), Matern(nu=1, length=lambda x: np.where(x[0] < 0.5, 0.05, 0.3)))
    u = field.samples(1, seed=1)[0]
    with caplog.at_level(logging.DEBUG, "dnaspde"):
        loads = field.apply_precision(u)
    assert np.allclose(field.apply_covariance(loads), u, rtol=0, atol=1e-6)
    assert int(re.findall(r"took (\d+) iterations", caplog.text)[0]) < 60  # Vecchia's takes 280


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: MeshField(square(), MODEL, method="dirichlet"), "boundary's values"),
        (lambda: MeshField(square(), MODEL).condition([(0, 0)], [1]), "observation is exact"),
        (lambda: MeshField(square(), MODEL).karhunen_loeve(5), "truncated"),
        (lambda: MeshField(space(("DG", 1)), MODEL, method="vecchia"), "share a point"),
        (lambda: MeshField(space(("DG", 0)), MODEL, method="robin"), "more values than"),
        (lambda: MeshField(space(("P", 1, (2,))), MODEL, components=np.ones((2, 2))), "components"),
        (lambda: MeshField(square(12), Gaussian(length=0.5)), "very smooth"),
        (
            lambda: MeshField(tiny_cells_at_one_end(), MODEL, method="embed"),
            "fewer degrees of freedom",
        ),
    ],
)
def test_a_singular_covariance_is_refused_with_the_reason(make, reason):
    field = make()
    u = np.random.default_rng(WORLD.rank).normal(size=field.operator.size)
    with pytest.raises(ValueError, match=f"singular.*{reason}"):
        field.apply_precision(u)


def exponential_eigenvalues(length, count):
    """On [0, 1] (Ghanem and Spanos 1991): 2c/(w² + c²), where (w² - c²) sin w = 2 c w cos w."""
    c = 1 / length
    roots = [
        optimize.brentq(
            lambda w: (w * w - c * c) * np.sin(w) - 2 * c * w * np.cos(w),
            k * np.pi + 1e-9,
            (k + 1) * np.pi,
        )
        for k in range(count)
    ]
    return 2 * c / (np.array(roots) ** 2 + c**2)


@pytest.mark.parallel
@pytest.mark.parametrize("grading", [1, 3])
def test_an_intervals_eigenvalues_are_the_closed_forms(grading):
    mesh = remade(unit_box("interval", 600, SELF), lambda x: x**grading)
    reduced = MeshField(mesh, ROUGH, method="vecchia").karhunen_loeve(modes=12)
    assert reduced.eigenvalues == pytest.approx(exponential_eigenvalues(0.3, 12), rel=0.01)


def test_grids_and_weighted_points_have_them_too():
    x = np.linspace(0, 1, 601) ** 2
    on_points = PointField(x, ROUGH).karhunen_loeve(12, weights=np.gradient(x))
    on_grid = GridField(Grid(601), ROUGH).karhunen_loeve(12)
    for reduced in (on_points, on_grid):
        assert reduced.eigenvalues == pytest.approx(exponential_eigenvalues(0.3, 12), rel=0.01)
        assert reduced.modes.shape == (12, 601)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["embed", "dna"])
def test_the_modes_are_the_dense_ones_and_do_not_depend_on_the_ranks(method):
    def build(comm):  # a square of squares has many equal eigenvalues
        return MeshField(
            remade(unit_box("quadrilateral", 14, SELF), comm=comm), MODEL, method=method
        )

    alone, shared = build(SELF), build(WORLD)
    _, mass, _ = dense_matrices(alone.space)
    covariance = whole(alone, whole(alone, in_rank_order(alone)[0]).T)
    expected = linalg.eigvalsh(mass @ covariance @ mass, mass)[::-1]
    assert expected[1] == pytest.approx(expected[2], rel=1e-9)

    for count in (2, 20):
        reduced = shared.karhunen_loeve(count)
        modes = whole(shared, reduced.modes)
        assert reduced.eigenvalues == pytest.approx(expected[:count], rel=1e-8)
        assert np.allclose(modes @ mass @ modes.T, np.eye(count), rtol=0, atol=1e-10)
        assert np.allclose(modes @ mass @ covariance / expected[:count, None], modes, atol=1e-4)
        assert np.allclose(modes, whole(alone, alone.karhunen_loeve(count).modes), atol=1e-7)

    shares = np.cumsum(expected) / expected.sum()
    reduced = shared.karhunen_loeve(variance=0.95)
    assert reduced.noise_size == np.argmax(shares >= 0.95) + 1
    assert reduced.variance_share == pytest.approx(shares[reduced.noise_size - 1], rel=1e-8)


@pytest.mark.parallel
def test_every_rank_passes_all_coefficients_of_a_reduced_field():
    field = MeshField(l_shape(6), MODEL, mean=varying).condition(*WELLS, 0.1)
    reduced = field.karhunen_loeve(6)
    z = reduced.noise(seed=4)
    assert (reduced.noise_size, z.shape) == (6, (6,))
    expected = (np.sqrt(reduced.eigenvalues) * z) @ reduced.modes
    assert np.allclose(reduced.from_noise(z), expected)
    assert np.allclose(
        reduced.samples(1, seed=4)[0], expected + field.dofs.unwrap("", field.mean())
    )
    assert np.allclose(reduced.adjoint(expected) @ z, WORLD.allreduce(expected @ expected))
    assert np.allclose(whole(field, reduced.mode(2)), whole(field, reduced.modes[2]))
    assert lognormal(reduced).sample(seed=4).function_space is field.space
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="z must be the same"):
            reduced.from_noise(z + WORLD.rank)


def test_all_modes_give_the_field_back_and_no_more_are_invented():
    field = GridField(Grid((6, 5)), ROUGH + Nugget(sigma=0.5))
    reduced = field.karhunen_loeve(variance=1.0)
    assert reduced.noise_size == 30
    assert np.allclose(in_rank_order(reduced)[0], in_rank_order(field)[0])

    white = PointField(np.arange(70.0), Nugget(sigma=2))
    assert white.karhunen_loeve(50).eigenvalues == pytest.approx(np.full(50, 4 / 70))
    with pytest.warns(AccuracyWarning, match="only 3 modes"):
        assert field.karhunen_loeve(3).karhunen_loeve(10).noise_size == 3


def test_the_share_of_a_large_field_is_estimated_closely():
    reduced = GridField(Grid((129, 129)), MODEL).karhunen_loeve(variance=0.9)
    assert reduced.eigenvalues.sum() / MODEL.variance == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("arguments", [{}, {"modes": 0}, {"modes": 99}, {"variance": 95}], ids=str)
def test_a_bad_truncation_is_refused(arguments):
    with pytest.raises(ValueError, match=r"modes|variance"):
        GridField(Grid(9), MODEL).karhunen_loeve(**arguments)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["vecchia", "robin", "embed", "components"])
def test_a_hippylib_prior_is_consistent(name):
    field = FIELDS[name]()
    prior = HippylibPrior(field)
    noise = prior.generate_parameter("noise")
    m, direction, gradient, image = (prior.generate_parameter(0) for _ in range(4))
    noise.array[:] = field.noise(seed=1)
    prior.sample(noise, m)
    assert np.allclose(m.array, field.sample(seed=1).x.array)  # with its ghosts
    if field.method == "vecchia":  # H is square
        assert prior.cost(m) == pytest.approx(WORLD.allreduce(noise.array @ noise.array) / 2)

    noise.array[:] = field.noise(seed=2)
    prior.sample(noise, direction, add_mean=False)
    prior.setLinearizationPoint(m, False)
    prior.grad(m, gradient)
    costs = []
    for step in (1e-3, -2e-3):
        m.array[:] += step * direction.array
        costs.append(prior.cost(m))
    slope = gradient.petsc_vec.dot(direction.petsc_vec)
    assert (costs[0] - costs[1]) / 2e-3 == pytest.approx(slope, rel=1e-5)

    for matrix, solver in ((prior.R, prior.Rsolver), (prior.M, prior.Msolver)):
        product = matrix.createVecLeft()
        matrix.mult(direction.petsc_vec, product)
        solver.solve(product, image.petsc_vec)
        assert np.allclose(image.petsc_vec.array, direction.petsc_vec.array, rtol=0, atol=1e-7)
    ones = prior.R.createVecRight()
    ones.set(1)
    assert ones.dot(prior.M @ ones) == pytest.approx(field.dofs.components)

    prior.mean.array[:] = m.array
    assert prior.cost(m) == 0


def test_a_second_degree_space_has_its_own_mass():
    field = MeshField(lagrange(square(4, SELF), 2), MODEL)
    _, mass, _ = dense_matrices(field.space)
    modes = whole(field, field.karhunen_loeve(5).modes)
    assert np.allclose(modes @ mass @ modes.T, np.eye(5))


@pytest.mark.parallel
def test_modes_on_a_rule_with_a_negative_weight_are_those_of_a_positive_one():
    mesh, model = unit_box("tetrahedron", 2), Exponential(length=0.6)
    rules = [basix.ufl.quadrature_element("tetrahedron", degree=degree) for degree in (3, 2)]
    assert [rule.custom_quadrature()[1].min() > 0 for rule in rules] == [False, True]
    found, expected = (
        MeshField(dolfinx.fem.functionspace(mesh, rule), model, method="vecchia").karhunen_loeve(4)
        for rule in rules
    )
    assert np.allclose(found.eigenvalues, expected.eigenvalues, rtol=0.05)
    assert found.variance().x.array.max() < 1


@pytest.mark.parallel
def test_the_mean_may_be_a_vector_of_dolfinx():
    space = dolfinx.fem.functionspace(unit_box("triangle", 3), ("Lagrange", 1, (2,)))
    mean = dolfinx.fem.Function(space)
    mean.interpolate(lambda x: x[:2])
    mean.x.scatter_forward()
    field = MeshField(space, Exponential(length=0.5), method="vecchia", mean=mean.x)
    assert np.array_equal(field.mean().x.array, mean.x.array)


def test_the_density_of_an_interpolated_field_warns():
    points = np.random.default_rng(0).random((12, 2))
    field = PointField(points, Matern(nu=1.5, length=0.3), method="embed")
    with pytest.warns(AccuracyWarning, match='far from the model.*method="vecchia"'):
        field.log_density(np.zeros(12))

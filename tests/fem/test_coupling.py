import dolfinx
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import Matern, MeshField, coupled
from tests import oracle
from tests.meshing import (
    SELF,
    WORLD,
    dense_covariance,
    jiggled,
    l_shape,
    lagrange,
    points_of,
    remade,
    unit_box,
    whole,
)

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")]


def refined(mesh):
    mesh.topology.create_entities(1)
    return dolfinx.mesh.refine(mesh)[0]


def centres(cell, n):
    return dolfinx.fem.functionspace(unit_box(cell, n), ("DG", 0))


def rough(n):
    return jiggled(l_shape(n, SELF))


@pytest.mark.parametrize(
    ("spaces", "nu", "options"),
    [
        (lambda: (unit_box("triangle", 8), unit_box("triangle", 4)), 1, {"method": "dna"}),
        (lambda: (refined(rough(4)), rough(4)), 2, {"method": "robin", "normalise": True}),
        (lambda: (lagrange(l_shape(4), 2), l_shape(4)), 0.5, {"method": "dna"}),
        (lambda: [unit_box("hexahedron", n) for n in (4, 2)], 1.5, {"method": "neumann"}),
        (lambda: [unit_box("triangle", n) for n in (8, 4)], 1, {"extension": 0.25}),
        (lambda: [unit_box("triangle", n) for n in (20, 10)], 1, {}),
        (lambda: (rough(22), rough(6)), 1, {}),
        (lambda: [unit_box("triangle", n) for n in (8, 4)], 1, {"method": "embed"}),
        (lambda: [centres("triangle", n) for n in (8, 4)], 1.5, {}),
    ],
)
def test_each_level_has_the_law_that_it_has_alone(spaces, nu, options):
    fields = [MeshField(space, Matern(nu=nu, length=0.5), **options) for space in spaces()]
    pair = coupled(*fields)
    assert pair.exact
    for level, alone in zip((pair.fine, pair.coarse), fields):
        r = np.random.default_rng(WORLD.rank).normal(size=alone.operator.size)
        assert np.allclose(level.apply_covariance(r), alone.apply_covariance(r), rtol=0, atol=1e-9)
    fine, coarse = pair.sample(seed=3, index=1)
    assert np.allclose(fine.x.array, fields[0].sample(seed=3, index=1).x.array, rtol=0, atol=1e-12)
    rows = pair.samples(2, seed=3)[1]
    assert np.allclose(rows[1], coarse.x.array[: rows.shape[1]], rtol=0, atol=1e-12)


def sloping(x):
    return 0.3 + 0.3 * x[0]


def folded(n):
    return remade(unit_box("triangle", n, SELF), lambda x: np.c_[x, np.abs(x[:, 0] - 0.5)])


@pytest.mark.parametrize(
    ("spaces", "model", "method"),
    [
        (lambda: (l_shape(8), l_shape(4)), Matern(nu=1, length=0.5), "collar"),
        (lambda: (lagrange(l_shape(4), 2), l_shape(4)), Matern(nu=2, length=sloping), "auto"),
        (lambda: (refined(rough(4)), rough(4)), Matern(nu=0.5, length=sloping), "robin"),
        (lambda: (folded(8), folded(4)), Matern(nu=1, length=0.5), "auto"),
        (lambda: [unit_box("interval", n) for n in (6, 2)], Matern(nu=1, length=sloping), "collar"),
        (lambda: [unit_box("tetrahedron", n) for n in (4, 2)], Matern(nu=0.5, length=1), "collar"),
        (
            lambda: [unit_box("quadrilateral", n) for n in (8, 4)],
            Matern(nu=1, length=(0.9, 0.3), angle_degrees=lambda x: 90 * x[0]),
            "auto",
        ),
    ],
)
def test_a_collar_or_a_varying_length_leaves_each_level_its_own_law(spaces, model, method):
    fields = [MeshField(space, model, method=method) for space in spaces()]
    pair = coupled(*fields)
    assert pair.exact
    for level, alone in zip((pair.fine, pair.coarse), fields):
        assert np.allclose(dense_covariance(level), dense_covariance(alone), rtol=0, atol=1e-9)


def test_level_differences_with_a_collar_fall_everywhere():
    def largest_mean_square(n):
        model = Matern(nu=1, length=sloping)
        pair = coupled(
            *(MeshField(unit_box("triangle", k), model, method="collar") for k in (2 * n, n))
        )
        fine, coarse = map(whole, (pair.fine, pair.coarse), pair.samples(200, seed=1))
        shared = cdist(points_of(pair.coarse), points_of(pair.fine)).argmin(axis=1)
        return ((fine[:, shared] - coarse) ** 2).mean(axis=0).max()

    # Theory gives 1/16, and the mean of 200 squares has a standard error of 10%.
    assert largest_mean_square(32) < largest_mean_square(8) / 8


@pytest.mark.parametrize("options", [{}, {"method": "embed-fe", "tol": 0.05}], ids=str)
def test_embedding_couples_any_two_meshes(options):
    model = Matern(nu=1.5, length=0.5)
    pair = coupled(
        *(MeshField(mesh, model, **options) for mesh in (unit_box("triangle", 7), rough(4)))
    )
    for level in (pair.fine, pair.coarse):
        assert oracle.error(dense_covariance(level), points_of(level), 1.5, 0.5) <= level.tol
    unit = np.zeros(pair.fine.operator.size)
    unit[:1] = WORLD.rank == 0
    cross = whole(pair.coarse, pair.coarse.from_noise(pair.fine.adjoint(unit)))
    distances = cdist([WORLD.bcast(pair.fine.dofs.points[0])], points_of(pair.coarse))[0]
    assert np.abs(cross - oracle.matern(distances, 1.5, 0.5)).max() <= pair.fine.tol


@pytest.mark.parametrize(
    ("method", "nu"), [("dna", 0.5), ("dna", 1.5), ("dna", 3.5), ("embed", 0.5), ("embed", 1.5)]
)
def test_level_differences_fall_at_the_rate_of_theory(method, nu):
    """The mean square of u_h - u_2h falls as h^(2ν), and for linear elements at most as h⁴."""
    squares, count = [], 400
    for n in (64, 256):
        model = Matern(nu=nu, length=0.2)
        pair = coupled(
            *(MeshField(unit_box("interval", k), model, method=method) for k in (n, n // 2))
        )
        fine, coarse = map(whole, (pair.fine, pair.coarse), pair.samples(count, seed=1))
        between = [np.interp(np.arange(n + 1) / 2, np.arange(n // 2 + 1), row) for row in coarse]
        squares.append(((fine - between) ** 2).mean(axis=1))
    rate = np.log2(squares[0].mean() / squares[1].mean()) / 2
    noise = np.hypot(*(each.std() / each.mean() for each in squares)) / np.sqrt(count) / np.log(4)
    assert rate == pytest.approx(min(2 * nu, 4), abs=4 * noise + 0.1)


def test_what_cannot_be_coupled_is_refused():
    def field(n, length=0.4, method="dna"):
        return MeshField(unit_box("triangle", n), Matern(nu=1, length=length), method=method)

    for fine, coarse, message in [
        (field(6), field(4), "Refine the coarse mesh"),
        (field(4), field(8), "Refine the coarse mesh"),
        (field(8), field(4, length=0.5), "one model"),
        (field(8), field(4, method="embed"), "one method"),
    ]:
        with pytest.raises(ValueError, match=message):
            coupled(fine, coarse)


def test_centres_of_squares_keep_their_law_on_a_grid_finer_than_both():
    fields = [MeshField(centres("quadrilateral", n), Matern(nu=1, length=0.5)) for n in (16, 8)]
    pair = coupled(*fields)
    assert pair.exact
    for level, alone in zip((pair.fine, pair.coarse), fields):
        assert np.allclose(dense_covariance(level), dense_covariance(alone), rtol=0, atol=1e-9)
    r = np.zeros(pair.coarse.operator.size)
    r[: WORLD.rank == 0] = 1
    point = WORLD.allreduce(r @ pair.coarse.dofs.owned_points)
    across = whole(pair.fine, pair.fine.from_noise(pair.coarse.adjoint(r)))
    expected = pair.fine.model.covariance(np.linalg.norm(points_of(pair.fine) - point, axis=1))
    assert np.abs(across - expected).max() < 0.02

"""Kriging beside cracks, with slender models and with smooth ones, against dense kriging."""

import warnings

import dolfinx
import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from dnaspde import (
    AccuracyWarning,
    Exponential,
    Gaussian,
    Grid,
    GridField,
    Matern,
    MeshField,
    Nugget,
    PointField,
)
from tests.meshing import SELF, WORLD, from_arrays, unit_box
from tests.oracle import matern

pytestmark = pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")


def cracked_square(n, comm, tip):
    """The nodes on x = 0.5 below the tip are doubled."""
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    cells = Delaunay(points).simplices.astype(np.int64)
    doubled = np.flatnonzero((points[:, 0] == 0.5) & (points[:, 1] < tip))
    twins = np.arange(len(points))
    twins[doubled] = len(points) + np.arange(len(doubled))
    is_right = points[cells].mean(axis=1)[:, 0] > 0.5
    cells[is_right] = twins[cells[is_right]]
    return from_arrays(np.vstack([points, points[doubled]]), cells, "triangle", comm)


def with_sides(field):
    """Rows of x, y, and 1 or -1 for the side of x = 0.5 that a dof's cells are on; 0 for both."""
    dofs = field.dofs
    centres = dofs.domain.points[dofs.domain.cells].mean(axis=1)
    sides = np.trunc(dofs.mean_over_cells(np.sign(centres[:, 0] - 0.5)))
    return np.column_stack([dofs.owned_points.round(9), sides])


def along_crack(x):
    return np.column_stack([np.full(8, x), np.linspace(0.14, 0.36, 8)])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("side", "length", "element"), [(1, 0.25, "P"), (-1, 0.25, "DG"), (-1, 3, "P"), (1, 3, "P")]
)
def test_each_face_of_a_crack_is_kriged_from_its_own_side(side, length, element):
    space = dolfinx.fem.functionspace(cracked_square(16, WORLD, 0.8), (element, 1))
    field = MeshField(space, Matern(nu=1, length=length), method="collar", normalise=True)
    places = along_crack(0.5 + 0.005 * side)
    known = field.condition(places, np.full(8, 2.0), 0.005, between_nodes="model")
    deviations = np.sqrt(known.dofs.unwrap("variance", known.variance()))

    cross = matern(cdist([[0.5, 0.25]], places)[0], 1, length)
    among = matern(cdist(places, places), 1, length) + 0.005**2 * np.eye(8)
    expected = np.sqrt(1 - cross @ np.linalg.solve(among, cross))
    on_own, on_other = (
        np.concatenate(WORLD.allgather(deviations[(with_sides(field) == [0.5, 0.25, s]).all(1)]))
        for s in (side, -side)
    )
    assert on_own == pytest.approx(expected, rel=0.2)
    assert on_other.min() > 5 * expected


def test_nothing_crosses_between_pieces_for_a_term_that_is_solved_on_the_mesh():
    model = Matern(nu=1, length=0.4) + Matern(nu=1.5, length=0.4, sigma=1.5)
    field = MeshField(cracked_square(12, SELF, 2), model, method="collar+vecchia", normalise=True)
    known = field.condition(along_crack(0.505), np.full(8, 2.0), 0.02)
    variances, sides = known.variance().x.array, with_sides(field)
    assert variances[sides[:, 2] < 0].min() > 1  # the first term's, of which they tell nothing
    assert variances[(sides == [0.5, 0.25, 1]).all(axis=1)] < 0.02


def test_a_nugget_that_twins_share_carries_nothing_across():
    model = Matern(nu=1, length=0.4) + Nugget(sigma=1)
    field = MeshField(cracked_square(10, SELF, 2), model, method="collar", normalise=True)
    means = field.condition([(0.53, 0.52)], [2.0]).mean().x.array
    sides = with_sides(field)[:, 2]
    assert np.abs(means[sides < 0]).max() < 0.02
    assert means[sides > 0].max() == pytest.approx(1, abs=0.05)


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks")
@pytest.mark.parametrize("x", [0.505, 0.5])
def test_the_ranks_do_not_decide_between_the_faces_of_a_crack(x):
    def results(comm):
        mesh = cracked_square(8, comm, 0.4)
        field = MeshField(mesh, Matern(nu=1, length=0.3), method="collar", normalise=True)
        places = np.vstack([along_crack(x), [[0.5, 0.55]]])
        (sample,) = field.condition(places, np.full(9, 2.0), 0.02).samples(1, seed=3)
        column = field.dofs.unwrap("column", field.covariance((x, 0.25)))
        table = np.vstack(comm.allgather(np.column_stack([with_sides(field), sample, column])))
        return table[np.lexsort(table.T[2::-1])]

    assert np.allclose(results(WORLD), results(SELF), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("nu", "lengths", "angle"),
    [(2.5, (0.3, 0.003), 10), (0.5, (3, 0.03), 45), (0.5, (1, 0.01), 30)],
)
def test_a_slender_model_is_kriged_at_any_angle_to_the_rows(nu, lengths, angle):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    to_lengths = np.array([[cos, -sin], [sin, cos]]) / lengths
    rng, grid = np.random.default_rng(0), Grid((37, 37))
    places = rng.random((60, 2))
    cross, among = (
        matern(cdist(x @ to_lengths, places @ to_lengths), nu, 1) for x in (grid.points, places)
    )
    values = np.linalg.cholesky(among) @ rng.normal(size=len(places))
    field = GridField(grid, Matern(nu=nu, length=lengths, angle_degrees=angle), method="vecchia")
    known = field.condition(places, values, between_nodes="model")
    weights = np.linalg.solve(among, cross.T).T
    assert np.abs(known.mean().ravel() - weights @ values).max() < 0.02
    variances = 1 - (weights * cross).sum(axis=1)
    assert np.abs(known.variance(samples=0).ravel() - variances).max() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_dense_values_of_a_gaussian_model_are_no_contradiction(seed):
    rng, points = np.random.default_rng(seed), Grid((25, 25)).points
    squares, axes = np.linalg.eigh(np.exp(-((cdist(points, points) / 0.3) ** 2) / 2))
    truth = axes @ (np.sqrt(np.maximum(squares, 0)) * rng.normal(size=len(points)))
    rows = rng.choice(len(points), 150, replace=False)
    field = PointField(points, Gaussian(length=0.3), method="embed")
    sample = field.condition(points[rows], truth[rows]).sample(seed=1)
    assert np.abs(sample - truth)[rows].max() < field.tol
    assert np.abs(sample - truth).max() < 0.15
    with pytest.raises(ValueError, match="contradicts"):
        field.condition(points[rows], truth[rows] + 0.1 * rng.normal(size=150))


@pytest.mark.parallel
def test_the_default_says_what_interpolation_ignores():
    cells = dolfinx.fem.functionspace(unit_box("quadrilateral", 16), ("DG", 0))
    field = MeshField(cells, Exponential(length=0.2))
    place = [[0.505, 0.505]]
    ignored = 2 * (1 - np.exp(-np.sqrt(2) * (17 / 32 - 0.505) / 0.2))
    with pytest.warns(AccuracyWarning, match=f"ignores {ignored:.2g} of the variance"):
        known = field.condition(place, [2.0])
    assert (field.between_nodes, known.between_nodes) == (None, "interpolate")
    assert 'between_nodes="interpolate"' in known.summary().values()
    with warnings.catch_warnings(action="error"):
        field.condition(place, [2.0], between_nodes="interpolate")
        field.condition(place, [2.0], noise=5)
        field.condition([[17 / 32, 17 / 32]], [2.0])


@pytest.mark.parametrize("on_points", [False, True])
def test_a_gaussian_model_magnifies_no_error_without_a_word(on_points):
    rng = np.random.default_rng(0)
    points, places = rng.random((300, 2)), rng.random((90, 2))
    places = points[:90] if on_points else places
    cross, among = (np.exp(-((cdist(x, places) / 0.15) ** 2) / 2) for x in (points, places))
    values = np.linalg.cholesky(among) @ rng.normal(size=len(places))
    field = PointField(points, Gaussian(length=0.15))
    with warnings.catch_warnings(record=True, action="always") as caught:
        error = np.abs(
            field.condition(places, values).mean() - cross @ np.linalg.solve(among, values)
        ).max()
    if on_points:
        assert f"mean is off by {error:.2g} standard deviations" in str(caught[-1].message)
    else:
        assert error < 0.04

"""The collar, against the model's covariance."""

import dolfinx
import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.distance import cdist

from dnaspde import Matern, MeshField, read_mesh
from dnaspde.fenics.versions import cell_nodes
from tests import oracle
from tests.meshing import (
    SELF,
    WORLD,
    dense_covariance,
    from_arrays,
    jiggled,
    l_shape,
    lagrange,
    points_of,
    remade,
    unit_box,
    whole,
)
from tests.programs import MESHES

pytestmark = pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")


def errors(space, nu, length, unrolled=lambda x: x, method="collar"):
    """Over all pairs: as it is, and normalised."""
    field = MeshField(space, Matern(nu=nu, length=length), method=method)
    covariance = dense_covariance(field)
    points = unrolled(points_of(field))
    distances = cdist(points, points)
    table = np.linspace(0, 1, 4000) ** 2 * distances.max()
    model = np.interp(distances, table, oracle.matern(table, nu, length))
    deviations = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(deviations, deviations)
    return np.abs(covariance - model).max(), np.abs(correlation - model).max()


@pytest.mark.parametrize(
    ("name", "bounds"),
    [
        ("square", (0.057, 0.020)),
        ("hexagon", (0.034, 0.010)),
        ("plate", (0.057, 0.020)),
        pytest.param("disc", (0.012, 0.006), marks=pytest.mark.slow),
        pytest.param("ship", (0.052, 0.024), marks=pytest.mark.slow),
        pytest.param("L", (0.086, 0.079), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_it_betters_a_collar_without_fans(name, bounds):
    found = errors(read_mesh(MESHES / f"{name}.geo", cell_size=0.03), 1, 0.2)
    assert np.less(found, bounds).all()


@pytest.mark.parametrize("seed", range(4))
def test_any_convex_polygon_is_right(seed, tmp_path):
    rng = np.random.default_rng(seed)
    cloud = rng.random((3 + seed, 2)) * [1, rng.uniform(0.2, 1)]
    corners = cloud[ConvexHull(cloud).vertices]
    count = len(corners)
    lines = [f"Point({k + 1}) = {{{x}, {y}, 0}};" for k, (x, y) in enumerate(corners)]
    lines += [f"Line({k + 1}) = {{{k + 1}, {(k + 1) % count + 1}}};" for k in range(count)]
    lines.append(f"Curve Loop(1) = {{1:{count}}}; Plane Surface(1) = {{1}};\n")
    (tmp_path / "polygon.geo").write_text("\n".join(lines))
    assert errors(read_mesh(tmp_path / "polygon.geo", cell_size=0.03), 1, 0.21)[1] <= 0.025


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "cells", "degree", "nu", "bound"),
    [
        ("interval", 16, 1, 0.5, 0.002),
        ("interval", 8, 2, 1, 0.005),
        ("triangle", 14, 1, 2, 0.015),
        ("triangle", 7, 2, 1, 0.015),
        ("triangle", 6, 3, 1, 0.015),
        ("quadrilateral", 14, 1, 0.5, 0.015),
        ("quadrilateral", 6, 2, 2.7, 0.005),
        ("hexahedron", 5, 1, 1.5, 0.025),
        pytest.param("hexahedron", 4, 2, 2.5, 0.025, marks=pytest.mark.slow),
        pytest.param("tetrahedron", 5, 2, 1.5, 0.025, marks=pytest.mark.slow),
    ],
)
def test_every_cell_and_degree_gives_the_models_correlation(cell, cells, degree, nu, bound):
    assert errors(lagrange(unit_box(cell, cells), degree), nu, 0.5)[1] < bound


@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_a_cube_is_about_as_right_as_the_middle_of_a_large_mesh(cell):
    large = MeshField(
        remade(unit_box(cell, 18), lambda x: 3 * x), Matern(nu=1.5, length=0.45), method="neumann"
    )
    points = large.dofs.owned_points
    middle = np.flatnonzero(np.abs(points - 1.5).max(axis=1) < 0.4)
    covariance = large.operator.covariance(1.0 * (middle[:, None] == np.arange(len(points))))
    covariance = covariance[:, middle]
    correlation = covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    in_the_middle = oracle.error(correlation, points[middle], 1.5, 0.45)
    assert errors(unit_box(cell, 6), 1.5, 0.45)[1] <= 1.5 * in_the_middle


def test_by_default_a_half_cylinder_has_the_covariance_of_the_unrolled_sheet():
    def rolled(x):
        angle = np.pi * x[:, 0]
        return np.column_stack([np.cos(angle) / np.pi, np.sin(angle) / np.pi, x[:, 1]])

    def unrolled(x):
        return np.column_stack([np.arctan2(np.abs(x[:, 1]), x[:, 0]) / np.pi, x[:, 2]])

    mesh = remade(unit_box("triangle", 24), rolled)
    assert errors(mesh, 1, 0.25, unrolled, method="auto")[0] <= 0.03


def slit(comm=WORLD):
    """A 2 by 1 rectangle, cut from its left side to x = 1.5 along y = 0.5, with no gap."""
    mesh = dolfinx.mesh.create_rectangle(SELF, [(0, 0), (2, 1)], (40, 20))
    points, cells = mesh.geometry.x[:, :2], cell_nodes(mesh).copy()
    on_cut = np.isclose(points[:, 1], 0.5) & (points[:, 0] < 1.49)
    twins = len(points) + np.cumsum(on_cut) - 1
    moves = on_cut[cells] & (points[cells, 1].mean(axis=1) > 0.5)[:, None]
    cells[moves] = twins[cells[moves]]
    return from_arrays(np.vstack([points, points[on_cut]]), cells, "triangle", comm)


def test_the_shores_of_a_slit_do_not_see_each_other():
    field = MeshField(slit(), Matern(nu=1, length=0.2), method="collar")
    covariance = field.covariance((0.7, 0.45)).x.array
    x, y = field.dofs.owned_points.T
    assert covariance[(y > 0.51) & (x < 1)].max() < 0.05
    assert np.abs(field.variance().x.array[x < 1] - 1).max() < 0.04


def touching_squares(comm):
    return remade(unit_box("triangle", 6, SELF), keep=lambda x: np.prod(x - 0.5, 0) > 0, comm=comm)


def touching_cubes(comm):
    cube = unit_box("tetrahedron", 4, SELF)
    return remade(cube, keep=lambda x: np.ptp(np.sign(x - 0.5), axis=0) == 0, comm=comm)


def scattered(comm):
    points = np.random.default_rng(1).random((60, 2))
    return from_arrays(points, Delaunay(points).simplices, "triangle", comm)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("mesh", "degree", "nu", "solver"),
    [
        (lambda comm: jiggled(l_shape(8, SELF), comm=comm), 1, 1, "direct"),
        (lambda comm: l_shape(6, comm), 2, 0.7, "direct"),
        (lambda comm: l_shape(8, comm), 1, 2, "iterative"),
        (lambda comm: unit_box("hexahedron", 3, comm), 1, 1.5, "iterative"),
        (lambda comm: unit_box("interval", 2, comm), 1, 1.5, "direct"),
        (touching_squares, 1, 1, "direct"),
        (touching_cubes, 2, 0.5, "direct"),
        (scattered, 1, 1, "direct"),
    ],
)
@pytest.mark.slow
def test_a_normalised_sample_does_not_depend_on_the_ranks(mesh, degree, nu, solver):
    def drawn(comm):
        model = Matern(nu=nu, length=0.4)
        space = lagrange(mesh(comm), degree)
        field = MeshField(space, model, method="collar", solver=solver, normalise=True)
        assert np.allclose(dense_covariance(field).diagonal(), 1, atol=1e-6)
        return whole(field, field.samples(2, seed=5))

    assert np.allclose(drawn(WORLD), drawn(SELF), rtol=0, atol=1e-6)


@pytest.mark.parallel
def test_the_shores_of_a_slit_get_the_same_noise_on_any_ranks():
    def drawn(comm):
        field = MeshField(slit(comm), Matern(nu=1, length=0.2), method="collar")
        return np.sort(whole(field, field.sample(seed=5)))

    assert np.allclose(drawn(WORLD), drawn(SELF), rtol=0, atol=1e-9)


def test_a_turned_model_has_no_error_at_the_boundary():
    model = Matern(nu=1, length=(0.6, 0.25), angle_degrees=30)
    field = MeshField(unit_box("quadrilateral", 24), model, method="collar")
    points = points_of(field)
    assert np.abs(dense_covariance(field) - model.covariance(points[:, None] - points)).max() < 0.02


def test_it_takes_no_extension():
    with pytest.raises(ValueError, match="takes no extension"):
        MeshField(l_shape(4), Matern(nu=1, length=0.3), method="collar", extension=0.1)

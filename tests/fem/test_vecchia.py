"""method="vecchia" on meshes, the spaces that it opens, and where "auto" takes it."""

import warnings

import basix.ufl
import dolfinx
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from dnaspde import (
    AccuracyWarning,
    Gaussian,
    Grid,
    GridField,
    Matern,
    MeshField,
    PointField,
    compare,
    coupled,
    load,
    read_mesh,
)
from dnaspde.fenics.versions import interpolation_points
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
from tests.programs import MESHES, ROOT, dnaspde

# The solves on these coarse meshes miss tol in their variance; test_variance.py covers that.
pytestmark = pytest.mark.filterwarnings(
    "error::dnaspde.AccuracyWarning", "ignore:.* its variance is"
)
QUIET = {"action": "ignore", "category": AccuracyWarning}
ROUGH = Matern(nu=0.5, length=0.4)


@pytest.fixture(autouse=True, params=[0, 10**9] if WORLD.size > 1 else [0], ids=lambda n: f"{n:g}")
def shared_or_replicated_rows(request, monkeypatch):
    monkeypatch.setattr("dnaspde.vecchia.replicated.MAX_REPLICATED_ENTRIES", request.param)


def graded(n=24, comm=WORLD):
    """Cells from about 1e-5 to 0.1."""
    return remade(jiggled(unit_box("triangle", n, SELF), comm=SELF), lambda x: x**3.5, comm=comm)


def in_arm(x):
    return x[:2].min(axis=0) < 0.5


def space_on(mesh, element):
    if element[0] == "quadrature":
        shape = element[2] if len(element) > 2 else ()
        element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=element[1])
    return dolfinx.fem.functionspace(mesh, element)


def dense_increment_range(field, nu, length):
    """Over each dof's two nearest neighbours."""
    points, covariance = points_of(field), dense_covariance(field)
    distances, nearest = (table[:, 1:] for table in KDTree(points).query(points, 3))
    variances = covariance.diagonal()
    found = variances[:, None] + variances[nearest] - 2 * np.take_along_axis(covariance, nearest, 1)
    ratios = found / (2 - 2 * oracle.matern(distances, nu, length))
    return ratios.min(), ratios.max()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "n", "element"),
    [
        ("interval", 60, ("P", 3)),
        ("triangle", 20, ("P", 1)),
        ("triangle", 6, ("P", 3)),
        ("triangle", 7, ("DG", 1)),
        ("triangle", 8, ("quadrature", 2)),
        ("quadrilateral", 16, ("DG", 0)),
        ("tetrahedron", 3, ("P", 2)),
        ("tetrahedron", 2, ("DG", 2)),
        ("hexahedron", 7, ("P", 1)),
        ("hexahedron", 3, ("quadrature", 3)),
    ],
    ids=str,
)
def test_a_uniform_mesh_is_within_tol_and_the_same_on_any_ranks(cell, n, element):
    field, alone = (
        MeshField(space_on(unit_box(cell, n, comm), element), ROUGH, method="vecchia")
        for comm in (WORLD, SELF)
    )
    assert np.allclose(field.dofs.exact_points(), field.dofs.owned_points, rtol=0, atol=1e-11)
    assert oracle.error(dense_covariance(field), points_of(field), 0.5, 0.4) <= 0.02
    assert field.description == alone.description
    samples = whole(field, field.samples(19, seed=3))
    assert np.allclose(samples, whole(alone, alone.samples(19, seed=3)), rtol=0, atol=1e-12)
    assert field.check(16).increment_range == pytest.approx((1, 1), abs=0.05)


@pytest.mark.parallel
def test_of_a_large_factor_a_rank_keeps_only_its_own_rows(monkeypatch):
    monkeypatch.setattr("dnaspde.vecchia.replicated.MAX_REPLICATED_ENTRIES", 1000)
    field = MeshField(unit_box("triangle", 40), ROUGH, method="vecchia")
    assert field.operator._system.weights.shape[0] == pytest.approx(41**2 / WORLD.size, abs=1)


@pytest.mark.parallel
def test_a_mesh_gives_the_field_of_its_points():
    mesh = graded(12)
    field = MeshField(mesh, ROUGH, method="vecchia")
    expected = PointField(points_of(field), ROUGH).samples(2, seed=1)
    assert np.allclose(whole(field, field.samples(2, seed=1)), expected, rtol=0, atol=1e-8)


@pytest.mark.parallel
def test_ranks_without_cells_take_part():
    def everything_to_the_first_rank(comm, parts, cell_types, topologies):
        count = len(topologies[0]) // 3
        ranks = dolfinx.graph.adjacencylist(np.zeros((count, 1), np.int32))
        return getattr(ranks, "_cpp_object", ranks)  # 0.9 does not wrap it

    mesh = dolfinx.mesh.create_unit_square(WORLD, 5, 5, partitioner=everything_to_the_first_rank)
    field = MeshField(mesh, ROUGH, method="vecchia")
    assert oracle.error(dense_covariance(field), points_of(field), 0.5, 0.4) <= 0.02
    assert field.check().meets_tol


@pytest.mark.parallel
def test_a_tilted_plate_has_lengths_along_its_own_axes():
    turn = Rotation.from_euler("xyz", [0.3, 1.1, -0.4]).as_matrix()[:2]
    model = Matern(nu=0.5, length=(0.5, 0.2), angle_degrees=20)
    field, alone = (
        MeshField(
            remade(unit_box("triangle", 12, SELF), lambda x: x @ turn, comm=comm),
            model,
            method="vecchia",
        )
        for comm in (WORLD, SELF)
    )
    offsets = (points_of(field)[:, None] - points_of(field)) @ field.dofs.domain.plane.T
    assert np.abs(dense_covariance(field) - model.covariance(offsets)).max() <= 0.02
    assert np.allclose(whole(field, field.sample(1)), whole(alone, alone.sample(1)), atol=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("DG", 1), ("DG", 3), ("quadrature", 4)], ids=str)
def test_other_methods_fill_discontinuous_spaces_too(element):
    mesh, model = jiggled(unit_box("triangle", 4, SELF)), Matern(nu=2, length=0.3)
    space = space_on(mesh, element)
    embedded = MeshField(space, model, method="embed")
    assert oracle.error(dense_covariance(embedded), points_of(embedded), 2, 0.3) <= 0.02
    expected = dolfinx.fem.Function(space)
    continuous = MeshField(lagrange(mesh, 1 if element[1] == 1 else 2), model, method="robin")
    points = interpolation_points(space)
    expected.interpolate(dolfinx.fem.Expression(continuous.sample(seed=1), points))
    solved = MeshField(space, model, method="robin")
    assert np.allclose(solved.sample(seed=1).x.array, expected.x.array, rtol=0, atol=1e-10)
    assert solved.check(8).probes == 8


@pytest.mark.parallel
@pytest.mark.parametrize(
    "element", [("quadrature", 2), ("quadrature", 2, (2,)), ("DG", 2)], ids=str
)
def test_a_coefficient_in_such_a_space_takes_sigma_a_mean_and_observations(element):
    space = space_on(l_shape(4), element)
    model = Matern(nu=0.5, length=0.4, sigma=lambda x: 1 + x[0])
    field = MeshField(space, model, method="vecchia", mean=2.0)
    count = field.dofs.components
    sigmas = np.repeat(1 + field.dofs.owned_points[:, 0], count)
    assert np.allclose(field.variance().x.array[: len(sigmas)], sigmas**2, rtol=0.02)
    cell = WORLD.bcast(field.dofs.points[field.dofs.cells[0]])
    inside = cell[-1:] + 1e-9 * (cell.mean(axis=0) - cell[-1])
    kriged = field.condition(inside, [5] if count == 1 else [[5, 5]])
    at = np.repeat(np.linalg.norm(field.dofs.owned_points - inside, axis=1) < 1e-8, count)
    assert WORLD.allreduce(at.sum())
    assert np.allclose(kriged.sample(seed=1).x.array[: len(at)][at], 5, atol=1e-6)


def test_a_space_of_moments_is_refused():
    element = basix.ufl.element("DG", "triangle", 1, basix.LagrangeVariant.legendre)
    with pytest.raises(ValueError, match="point values"):
        MeshField(dolfinx.fem.functionspace(l_shape(4), element), ROUGH)


@pytest.mark.parallel
def test_a_grid_smooths_the_finest_cells_and_says_so(monkeypatch):
    monkeypatch.setattr("dnaspde.grid.embedding.samplers.MAX_POINTS", 2**23)
    with pytest.warns(AccuracyWarning, match=r"differences have 0\.[0-4]\d* of the model's"):
        field = MeshField(graded(12), Matern(nu=0.7, length=0.5), method="embed")
    points = points_of(field)
    ratios = []
    for first, second in [(0, 1), (0, 2), (1, 3)]:  # around the corner that the cells shrink to
        offsets = field.dofs.owned_points[:, None] - points[[first, second]]
        r = (np.abs(offsets).max(axis=2) < 1e-12) @ [1.0, -1.0]
        expected = 2 - 2 * oracle.matern(np.linalg.norm(points[first] - points[second]), 0.7, 0.5)
        ratios.append(WORLD.allreduce(r @ field.apply_covariance(r)) / expected)
    least = min(ratios)
    found = field.check(4)
    assert found.meets_tol
    assert found.increment_range[0] == pytest.approx(least, rel=0.5)
    assert field.terms[0].plan.embedding.smoothing.share == pytest.approx(least, rel=0.5)


@pytest.mark.parametrize("method", ["dna", "robin", "embed", "vecchia"])
def test_every_method_reports_its_increments(method):
    with warnings.catch_warnings(**QUIET):
        field = MeshField(jiggled(l_shape(12)), Matern(nu=1, length=0.3, sigma=2), method=method)
    least, greatest = np.divide(dense_increment_range(field, 1, 0.3), 4)
    found = field.check().increment_range
    assert 0.8 * least <= found[0] <= 1.25 * least
    assert 0.8 * greatest <= found[1] <= 1.25 * greatest


def test_a_truncated_grid_reports_its_increments():
    with warnings.catch_warnings(**QUIET):
        field = GridField(Grid((30, 12)), Matern(nu=0.5, length=0.2), truncate=True)
    column = field.covariance((0, 0))
    along_x, along_y = (
        (column[0, 0] - lagged) / (1 - np.exp(-step / 0.2))
        for lagged, step in zip((column[1, 0], column[0, 1]), field.grid.steps)
    )
    assert field.check().increment_range == pytest.approx(sorted([along_x, along_y]))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("mesh", "model", "reason"),
    [
        (graded, Matern(nu=0.8, length=0.5), "neighbours' differences"),
        (lambda: jiggled(l_shape(16, SELF)), Matern(nu=0.5, length=0.1), "times as much"),
        (
            lambda: remade(jiggled(unit_box("tetrahedron", 6, SELF), comm=SELF), keep=in_arm),
            Matern(nu=0.25, length=0.2),
            "miss tol",
        ),
    ],
)
def test_auto_takes_it_for_a_reason(mesh, model, reason):
    field = MeshField(mesh(), model)
    assert (field.method, reason in field.reason) == ("vecchia", True), field.reason
    assert oracle.error(dense_covariance(field), points_of(field), model.nu, model.length) <= 0.02
    assert dense_increment_range(field, model.nu, model.length) == pytest.approx((1, 1), abs=0.15)


def test_auto_leaves_the_readmes_job_and_uniform_boxes_alone():
    assert MeshField(read_mesh(MESHES / "ship.geo"), Matern(nu=1, length=0.2)).method == "embed"
    cube = unit_box("tetrahedron", 12)
    cells = dolfinx.fem.functionspace(cube, ("DG", 0))
    for space in (cube, cells):
        assert MeshField(space, Matern(nu=1.5, length=0.3)).method == "embed"


def test_an_ill_conditioned_model_is_named_and_auto_embeds_it(monkeypatch):
    monkeypatch.setattr("dnaspde.fem.auto.SLOW_SAMPLE", 0)
    monkeypatch.setattr("dnaspde.fem.auto.SLOW_RATIO", 0)
    mesh, model = graded(16), Gaussian(length=0.5)
    assert MeshField(mesh, Matern(nu=1.5, length=0.5)).method == "vecchia"
    assert MeshField(mesh, model).method == "embed"
    assert "ill-conditioned" in MeshField(mesh, model, method="vecchia").description
    with pytest.warns(AccuracyWarning, match='ill-conditioned.*method="embed"'):
        MeshField(mesh, model, method="vecchia", tol=1e-9)


@pytest.mark.parametrize(
    "options", [{"extension": 0.1}, {"solver": "direct"}, {"groups": [1]}], ids=str
)
def test_options_of_the_solves_are_refused(options):
    with pytest.raises(ValueError, match='"vecchia"'):
        MeshField(l_shape(4), ROUGH, method="vecchia", **options)


@pytest.mark.parallel
@pytest.mark.parametrize("coarse_method", ["vecchia", "auto"])
def test_two_levels_share_one_factor(coarse_method):
    model = Matern(nu=1, length=0.4, sigma=2)
    fine = MeshField(l_shape(12), model, method="vecchia", mean=3.0)
    pair = coupled(fine, MeshField(l_shape(6), model, method=coarse_method, mean=3.0))
    assert not pair.exact
    for level in (pair.fine, pair.coarse):
        assert oracle.error(dense_covariance(level) / 4, points_of(level), 1, 0.4) <= 0.02
        assert level.check(16).meets_tol
    on_fine, on_coarse = pair.samples(3, seed=1)
    shared = cdist(points_of(pair.coarse), points_of(pair.fine)).argmin(axis=1)
    difference = whole(pair.fine, on_fine)[:, shared] - whole(pair.coarse, on_coarse)
    assert np.abs(difference).max() < 1e-6


@pytest.mark.slow
def test_the_command_line_draws_checks_and_compares_it(tmp_path):
    problem = f"{ROOT}/tests/released/runs/graded.msh --nu 0.5 --length 0.5"
    dnaspde(f"sample {problem} -n 2 --seed 1 -o a.npz", cwd=tmp_path)
    dnaspde(f"sample {problem} -n 4 -o a.npz --resume", cwd=tmp_path, ranks=2)
    stored = load(tmp_path / "a.npz")
    assert stored.meta["method"] == "vecchia"
    expected = PointField(stored.points, Matern(nu=0.5, length=0.5)).samples(4, seed=1)
    assert np.allclose(stored.samples, expected, rtol=0, atol=1e-9)
    assert "neighbours' differences" in dnaspde(f"check {problem} --method vecchia").out
    (row,) = compare(cells=[8], methods=["vecchia"]).rows
    assert (row["unknowns"], row["probed_error"] <= 0.02) == (81, True)

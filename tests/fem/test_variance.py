"""The exact variance of the solves on the mesh, and the default's use of it."""

import pickle
import warnings

import dolfinx
import numpy as np
import pytest
from scipy import sparse

from dnaspde import AccuracyWarning, Matern, MeshField, load, read_mesh
from dnaspde.core.parallel import messages
from dnaspde.fem.linalg.selected_inversion import SelectedInversion
from tests.meshing import (
    SELF,
    WORLD,
    dense_covariance,
    from_arrays,
    jiggled,
    l_shape,
    lagrange,
    remade,
    unit_box,
    whole,
)
from tests.programs import ROOT, dnaspde


@pytest.mark.parametrize("seed", range(6))
def test_selected_entries_are_those_of_the_dense_inverse(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((rng.integers(1, 600), 1 + seed % 3))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    # At this radius the graph often falls into pieces.
    dense = (distances <= np.quantile(distances, 0.01)) * (np.exp(-distances) + 0.1j * (seed % 2))
    dense += np.diag(np.abs(dense).sum(axis=1))
    matrix = sparse.csr_array(dense)
    found = SelectedInversion(matrix, points).inverse(matrix.data)
    assert np.allclose(found, np.linalg.inv(dense)[matrix.nonzero()], rtol=0, atol=1e-14)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
@pytest.mark.parametrize(
    ("space", "nu", "options"),
    [
        (lambda: l_shape(12), 1, {"method": "dna"}),
        (lambda: l_shape(12), 0.5, {"method": "collar"}),
        (lambda: l_shape(12), 2, {"method": "robin", "solver": "iterative"}),
        (lambda: l_shape(12), 3.4, {"method": "dirichlet"}),
        (lambda: l_shape(12), 20, {"method": "neumann"}),
        (lambda: lagrange(unit_box("tetrahedron", 3), 2), 1.5, {"method": "dna"}),
        (lambda: unit_box("interval", 300), 0.5, {"method": "dna"}),
        (lambda: dolfinx.fem.functionspace(l_shape(8), ("DG", 0)), 1, {"method": "collar"}),
        (lambda: jiggled(l_shape(8, SELF)), 1, {"method": "dna", "extension": 0.2}),
        (lambda: dolfinx.fem.functionspace(l_shape(6), ("DG", 1)), 1, {"extension": 0.2}),
        (lambda: jiggled(l_shape(6, SELF)), 1.5, {"method": "embed-fe", "tol": 0.1}),
    ],
)
def test_the_variance_is_the_diagonal_of_the_covariance(monkeypatch, space, nu, options):
    monkeypatch.setattr("dnaspde.fem.spde.sampler.CHEAP_COLUMNS", 0)
    field = MeshField(space(), Matern(nu=nu, length=0.3, sigma=lambda x: 1 + x[0]), **options)
    found = whole(field, field.operator.diagonal())
    assert np.allclose(found, dense_covariance(field).diagonal(), rtol=2e-6, atol=0)


def rectangle(sides, cells):
    return dolfinx.mesh.create_rectangle(WORLD, [(0, 0), sides], cells)


def pipe():
    points = np.array(np.meshgrid(np.arange(12), np.arange(41), indexing="ij")).reshape(2, -1).T
    angles = 2 * np.pi * points[:, 0] / 12
    nodes = np.column_stack([0.05 * np.cos(angles), 0.05 * np.sin(angles), points[:, 1] / 20])
    first = np.flatnonzero(points[:, 1] < 40)
    beside = (first + 41) % len(points)
    return from_arrays(
        nodes, np.column_stack([first, beside, first + 1, beside + 1]), "quadrilateral"
    )


def sphere():
    cube = unit_box("tetrahedron", 6)
    cube.geometry.x[:] -= 0.5
    cube.topology.create_connectivity(2, 3)
    facets = dolfinx.mesh.exterior_facet_indices(cube.topology)
    surface = dolfinx.mesh.create_submesh(cube, 2, facets)[0]
    surface.geometry.x[:] /= np.linalg.norm(surface.geometry.x, axis=1, keepdims=True)
    return surface


def bent_part():
    return remade(unit_box("tetrahedron", 6, SELF), keep=lambda x: x[:2].min(axis=0) < 0.5)


@pytest.mark.parallel
@pytest.mark.filterwarnings("error::dnaspde.AccuracyWarning", "ignore:.*its covariance is off by")
@pytest.mark.parametrize(
    ("mesh", "length", "method"),
    [
        (lambda: l_shape(16), lambda x: 0.1 + 0.2 * x[0], "collar"),
        (lambda: rectangle((4, 0.05), (80, 1)), lambda x: 0.4 + 0.01 * x[0], "collar"),
        (lambda: rectangle((2, 1), (16, 8)), lambda x: 1.25 + 0 * x[0], "collar"),
        (lambda: rectangle((2, 1), (24, 12)), lambda x: 0.15 + 0.05 * x[0], "dna"),
        (pipe, 0.5, "collar"),
        (sphere, 2, "dna"),
        (bent_part, lambda x: 0.3 + 0.2 * x[2], "collar"),
        (lambda: read_mesh(ROOT / "tests/meshes/cross.vtk"), 1.5, "collar"),
    ],
)
def test_where_the_default_must_solve_it_has_the_models_variance(mesh, length, method):
    field = MeshField(mesh(), Matern(nu=1, length=length, sigma=2))
    assert (field.method, field.is_normalised) == (method, True)
    assert "normalised" in field.reason
    assert np.allclose(dense_covariance(field).diagonal(), 4, rtol=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["dna", "robin", "neumann", "dirichlet"])
@pytest.mark.parametrize("exact_work", [0, 10**6])
def test_a_named_method_warns_of_its_variance(monkeypatch, method, exact_work):
    monkeypatch.setattr("dnaspde.fem.plans.variance_check.MAX_EXACT_WORK", exact_work)
    strip = rectangle((4, 0.05), (80, 1))
    model = Matern(nu=1, length=lambda x: 0.4 + 0.01 * x[0])
    with pytest.warns(AccuracyWarning, match=f'"{method}" misses tol=0.02: at .* its variance is'):
        MeshField(strip, model, method=method)
    if method != "dirichlet":  # the variance is then right, and the correlation is still not
        with pytest.warns(AccuracyWarning, match='its covariance is off by .* method="collar"'):
            MeshField(strip, model, method=method, normalise=True)
    with warnings.catch_warnings(action="error"):
        MeshField(strip, model, method="collar", normalise=True)


@pytest.mark.parallel
@pytest.mark.parametrize(("method", "inversions"), [("neumann", 1), ("dna", 2)])
def test_only_ranks_that_invert_get_the_whole_matrices(monkeypatch, method, inversions):
    mesh, model = l_shape(16), Matern(nu=1, length=0.3)
    received = []

    def counting(comm, outgoing, incoming, swap=messages.swap):
        received.extend(array.nbytes for _, array in incoming)
        swap(comm, outgoing, incoming)

    def counting_broadcast(*arguments, broadcast=messages._broadcast, **options):
        value = broadcast(*arguments, **options)
        received.append(len(pickle.dumps(value)))
        return value

    with warnings.catch_warnings(action="ignore"):
        monkeypatch.setattr("dnaspde.fem.plans.variance_check.MAX_EXACT_WORK", 0)
        field = MeshField(mesh, model, method=method)
    monkeypatch.setattr(messages, "swap", counting)
    monkeypatch.setattr(messages, "_broadcast", counting_broadcast)
    variance = field.operator.diagonal()
    monkeypatch.undo()
    if WORLD.rank >= inversions:
        assert sum(received) < 8 * field.dofs.size_global
    assert np.allclose(whole(field, variance[np.newaxis])[0], dense_covariance(field).diagonal())


def test_a_field_too_large_to_normalise_says_so(monkeypatch):
    monkeypatch.setattr("dnaspde.fem.spde.sampler.MAX_UNKNOWNS", {2: 0})
    with pytest.warns(AccuracyWarning, match="its variance is"):
        field = MeshField(pipe(), Matern(nu=1, length=0.5))
    assert "too large to be normalised" in field.reason


@pytest.mark.slow
@pytest.mark.parametrize("begun_with", ["auto", "robin"])
def test_a_run_resumes_with_or_without_normalising_as_it_began(tmp_path, begun_with):
    line = f"sample {ROOT}/tests/meshes/cross.vtk --nu 1 --length 1.5 --seed 3"
    dnaspde(f"{line} --method {begun_with} -n 2 -o a.xdmf", cwd=tmp_path)
    dnaspde(f"{line} -n 4 -o a.xdmf --resume", cwd=tmp_path)
    mesh = read_mesh(ROOT / "tests/meshes/cross.vtk")
    with warnings.catch_warnings(action="ignore"):
        field = MeshField(mesh, Matern(nu=1, length=1.5), method=begun_with)
    stored = load(tmp_path / "a.xdmf")
    assert stored.meta["normalised"] == (begun_with == "auto")
    assert np.allclose(np.sort(stored.samples), np.sort(field.samples(4, seed=3)))

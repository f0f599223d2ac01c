"""check() and variance(), against the dense covariance."""

import numpy as np
import pytest

from dnaspde import AccuracyWarning, Grid, GridField, Matern, MeshField, read_mesh
from tests import oracle
from tests.meshing import (
    SELF,
    WORLD,
    dense_covariance,
    jiggled,
    l_shape,
    points_of,
    remade,
    unit_box,
    whole,
)
from tests.programs import MESHES

pytestmark = pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
MODEL = Matern(nu=1, length=0.2)

OTHER_DOMAINS = {  # Neumann, Robin, two solves, four solves
    "square": (3.03, 0.19, 1.01, 0.007),
    "disc": (1.14, 0.17, 0.069),
    "hexagon": (2.00, 0.19, 0.50),
    "L": (3.03, 0.49, 1.01, 0.67),
    "ship": (5.08, 0.23, 2.04, 0.59),
    "plate": (3.05, 0.33, 1.02),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_DOMAINS)
def test_errors_on_other_domains_have_their_reference_values(name):
    mesh = read_mesh(MESHES / f"{name}.geo")
    choices = [
        {"method": "neumann"},
        {"method": "robin"},
        {"method": "dna", "groups": [lambda x: x[0] == x[0]]},
        {"method": "dna", "groups": None if name == "square" else ["horizontal"]},
    ]
    for options, expected in zip(choices, OTHER_DOMAINS[name]):
        found = MeshField(mesh, MODEL, **options).check(probes=96)
        assert found.max_error == pytest.approx(expected, rel=0.04, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("dna", "neumann", "dirichlet", "robin", "embed")),
        {"method": "embed-fe", "tol": 0.1},
        {"method": "dna", "extension": 0.4},
        {"method": "robin", "normalise": True},
    ],
    ids=str,
)
@pytest.mark.parametrize(("name", "size"), [("square", 0.045), ("ship", 0.07)])
def test_the_fewest_probes_find_most_of_the_error_over_all_pairs(name, size, options):
    field = MeshField(read_mesh(MESHES / f"{name}.geo", cell_size=size), MODEL, **options)
    error, found = oracle.error(dense_covariance(field), points_of(field), 1, 0.2), field.check(64)
    assert 0.8 * error <= found.max_error <= error + 1e-9
    assert (found.probes, found.exhaustive) == (64, False)
    assert "no upper bound" in str(found)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cells", "length", "method", "cause"),
    [(8, 0.2, "dna", "cell size"), (16, 0.6, "dna", "period"), (16, 0.2, "robin", "boundary")],
)
def test_the_cause_is_named_alike_on_any_ranks(cells, length, method, cause):
    model = Matern(nu=1, length=length, sigma=3)
    found, alone = (
        MeshField(
            jiggled(unit_box("triangle", cells, SELF), comm=comm), model, method=method
        ).check(40)
        for comm in (WORLD, SELF)
    )
    assert (found.cause, found.meets_tol) == (cause, False)
    assert found.max_error == pytest.approx(alone.max_error, abs=1e-10)
    assert found.variance_range == pytest.approx(alone.variance_range, abs=1e-10)


def test_a_grids_check_is_exact():
    field = GridField(Grid((30, 20)), Matern(nu=0.5, length=0.05), truncate=True)
    found = field.check()
    assert (found.exhaustive, found.cause, found.where[0]) == (True, "cell size", found.where[1])
    assert found.max_error == pytest.approx(1 - field.variance()[0, 0])


@pytest.mark.parallel
def test_normalising_gives_constant_variance_and_keeps_the_correlation():
    model = Matern(nu=1, length=0.3, sigma=2)
    plain, scaled = (
        dense_covariance(MeshField(l_shape(6), model, method="neumann", normalise=normalise))
        for normalise in (False, True)
    )
    deviations = np.sqrt(plain.diagonal())
    assert np.allclose(scaled, 4 * plain / np.outer(deviations, deviations), rtol=1e-10)


@pytest.mark.parallel
def test_a_variance_that_is_too_dear_is_estimated_with_its_standard_error(monkeypatch):
    field = MeshField(l_shape(6), MODEL, method="neumann")
    exact, none = (whole(field, each) for each in field.variance(return_error=True))
    assert not none.any()
    monkeypatch.setattr("dnaspde.fem.spde.sampler.MAX_UNKNOWNS", {2: 0})
    monkeypatch.setattr("dnaspde.core.variance.AFFORDABLE", 0)
    monkeypatch.setattr("dnaspde.core.variance.MIN_SAMPLES", 32)
    with pytest.warns(AccuracyWarning, match="standard error of 25"):
        field.variance()
    assert np.allclose(whole(field, field.variance(samples=0)), exact, rtol=1e-13, atol=0)
    found, error = (whole(field, each) for each in field.variance(samples=4000, return_error=True))
    assert 0.5 < np.sqrt(np.mean(((found - exact) / error) ** 2)) < 1.5


@pytest.mark.parallel
def test_a_narrow_inlet_is_found_among_many_corners():
    def keep(x):  # a square with a toothed top, and a channel of one cell's width
        teeth = (x[1] < 0.9) | (np.floor(24 * x[0]) % 2 == 0)
        return np.where(x[0] < 0.7, teeth, np.abs(x[1] - 0.51) < 0.01)

    mesh = remade(unit_box("quadrilateral", 48, SELF), keep=keep)
    with pytest.warns(AccuracyWarning, match=r"inlets.* at \((1|0\.9\d*), 0\.5"):
        field = MeshField(mesh, MODEL, method="dna")
    greatest = whole(field, field.variance()).max()
    assert 5 < greatest == pytest.approx(field.check(64).variance_range[1])

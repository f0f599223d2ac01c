"""Wherever features meet, a field follows its model or says by how much and why it does not."""

import dataclasses
import warnings

import dolfinx
import numpy as np
import pytest

from dnaspde import AccuracyWarning, load, read_mesh, save
from tests.combinations import (
    MESHES,
    Dense,
    Disguise,
    Part,
    Problem,
    build,
    covariate,
    kriged,
    mesh_of,
    observations,
    random_disguise,
    random_problem,
)
from tests.excuses import allowed_error, stated_error
from tests.meshing import SELF, WORLD

QUICK_SEEDS, PARALLEL_SEEDS, ALL_SEEDS = 10, 30, 160

KRIGING_GAIN = 6  # by which seven observations may enlarge the prior's error


def relative(difference, model_covariance):
    """The largest entry over the model's deviations."""
    deviations = np.sqrt(model_covariance.diagonal())
    scales = np.outer(deviations, deviations) if np.ndim(difference) == 2 else deviations
    return np.abs(difference / scales).max()


def conditioned(field, problem, disguise, places, values, calls):
    units = disguise.units(problem)

    def on_field(x):
        return disguise.length_unit * covariate(disguise.back(x[: places.shape[1]].T))

    for rows in calls:
        at_places = disguise.length_unit * covariate(places[rows])
        given = values[rows] * units
        noise = np.broadcast_to(problem.noise * units, given.shape)
        shape = given.shape if problem.components else len(given)
        field = field.condition(
            disguise.there(places[rows]),
            given.reshape(shape),
            noise.reshape(shape),
            trend=problem.trend,
            between_nodes="model" if problem.observed == "between" else None,
            covariates=[(at_places, on_field)] * problem.has_covariate,
            outside="use" if problem.uses_outside else "refuse",
            method="sparse" if problem.is_sparse else "auto",
        )
    return field


def verify(problem, disguise, comm):
    """Compare the disguised problem with dense algebra, and return its method and samples."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        field = build(problem, disguise, comm)
    dense = Dense(field, problem, disguise)
    points = dense.points
    expected = problem.covariance(points, points)
    found = dense.covariance(field)
    error = relative(found - expected, expected)
    assert error <= allowed_error(problem.tol, caught), caught
    assert relative(dense.mean(field) - problem.mean(points).ravel(), expected) < 1e-8
    if not any(part.slope for part in problem.parts):
        assert field.check(len(points)).max_error == pytest.approx(error, abs=1e-6)
    if not problem.observed:
        return field.method, dense.samples(field)

    places, rows, values = observations(problem, points)
    data = (field, problem, disguise, places, values)
    posterior = conditioned(*data, calls=[slice(None)])
    mean, covariance = dense.mean(posterior), dense.covariance(posterior)
    if rows is None or problem.is_sparse:
        cross, among = (problem.covariance(places, x) for x in (points, places))
        reference = kriged(problem, points, places, values, expected, cross, among)
        allowed = problem.tol if problem.is_sparse else KRIGING_GAIN * max(error, problem.tol)
    else:  # the prior was compared with the model, and conditioning it is exact
        count = len(problem.coupling)
        entries = (count * rows[:, None] + np.arange(count)).ravel()
        cross = found[entries]
        reference = kriged(problem, points, places, values, found, cross, cross[:, entries])
        allowed = 1e-5
    assert relative(mean - reference[0], expected) <= allowed
    assert relative(covariance - reference[1], expected) <= allowed

    # In another order and in two calls. Between the dofs, the order picks the neighbours.
    stepwise = conditioned(*data, calls=[[6, 0, 3, 1, 5], [4, 2]])
    allowed = max(error, problem.tol) if rows is None and not problem.is_sparse else 1e-5
    assert relative(dense.mean(stepwise) - mean, expected) <= allowed
    assert relative(dense.covariance(stepwise) - covariance, expected) <= allowed
    return field.method, dense.samples(posterior)


def seed_parameter(seed, quick=QUICK_SEEDS, parallel=PARALLEL_SEEDS):
    marks = [pytest.mark.slow] * (seed >= quick) + [pytest.mark.parallel] * (seed < parallel)
    return pytest.param(seed, marks=marks)


@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
@pytest.mark.parametrize("seed", list(map(seed_parameter, range(ALL_SEEDS))))
def test_a_random_problem_follows_its_model_in_any_disguise(seed):
    problem = random_problem(seed)
    comm = WORLD.Split(WORLD.rank // problem.ranks)  # of as many as there are
    method, samples = verify(problem, Disguise(), comm)
    other_method, _ = verify(problem, random_disguise(seed), comm)
    assert sorted(method.split("+")) == sorted(other_method.split("+"))
    if comm.size > 1:
        assert np.allclose(samples, verify(problem, Disguise(), SELF)[1], rtol=0, atol=1e-5)


MESH_SEEDS = [seed for seed in range(PARALLEL_SEEDS) if random_problem(seed).domain in MESHES]


@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
@pytest.mark.parametrize("seed", [seed_parameter(seed, 4, 16) for seed in MESH_SEEDS])
def test_from_file_to_file_the_ranks_store_what_one_does(seed, folder, monkeypatch):
    """They take the ways of a large problem, in which next to nothing is given to all."""
    problem, disguise = random_problem(seed), random_disguise(seed)
    component = len(problem.coupling) - 1 if problem.components else None
    serial_mesh = mesh_of(problem, disguise, SELF)
    if WORLD.rank == 0:
        with dolfinx.io.XDMFFile(SELF, folder / "mesh.xdmf", "w") as file:
            file.write_mesh(serial_mesh)
    WORLD.barrier()

    def stored(comm, name, counts):
        field = build(problem, disguise, comm, read_mesh(folder / "mesh.xdmf", comm))
        if problem.observed:
            points = Dense(field, problem, disguise).points
            places, _, values = observations(problem, points)
            field = conditioned(field, problem, disguise, places, values, [slice(None)])
        for count in counts:
            save(folder / name, field, count, seed=1, component=component, resume=True)
        return load(folder / name)

    alone = stored(SELF, f"alone{WORLD.rank}.npz", [3])
    monkeypatch.setattr("dnaspde.vecchia.ordering.MAX_ORDERED_ALONE", 0)
    monkeypatch.setattr("dnaspde.vecchia.halo.SHARED_PREFIX", 4)
    monkeypatch.setattr("dnaspde.vecchia.replicated.MAX_REPLICATED_ENTRIES", 0)
    shared = stored(WORLD, "shared.xdmf", [2, 3])
    assert np.array_equal(shared.cells, alone.cells)
    assert np.allclose(shared.points, alone.points, rtol=1e-14, atol=0)
    assert np.abs(shared.samples - alone.samples).max() < 1e-5 * disguise.units(problem)[-1]


THREE_COMPONENTS = Problem(
    "sheet",
    "P1",
    (Part("Matern", "auto", 1.5, (0.4,)),),
    tol=0.02,
    components=((1, 0.5, 0.2), (0.5, 1, -0.3), (0.2, -0.3, 1)),
)


@pytest.mark.parametrize("observed", [None, "at dofs", "between"])
@pytest.mark.parametrize("units", [(1e2, 2e-2, 2e10), (1e12, 1, 1e-12)])
def test_each_component_may_have_any_unit(units, observed):
    problem = dataclasses.replace(THREE_COMPONENTS, observed=observed, trend="linear")
    verify(problem, Disguise(component_units=units), SELF)


def test_a_warning_without_a_size_excuses_nothing():
    def caught(text):
        return [warnings.WarningMessage(text, AccuracyWarning, "", 0)]

    assert stated_error(caught("length=1 is far above the domain's size")) == 0
    text = '"robin" misses tol=0.02: at (0, 0) its variance is 0.75 times the model\'s. Pass'
    assert stated_error(caught(text)) == 0.25

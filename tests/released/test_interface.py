"""The names, arguments and flags of commit 9884d63. More may come, and none of these may go."""

import inspect
from importlib import import_module

import pytest

import dnaspde
from dnaspde.cli.commands import commands
from tests.meshing import unit_box

MODEL = "*, length, sigma=1.0, angle_degrees=0.0"
CUSTOM_MODEL = "function, *, length=1.0, sigma=1.0, angle_degrees=0.0"
CALLS = {  # by the module that defines them, which users' imports and pickles name
    "core.pointwise.lognormal": "field, mean=None, std=None, *, log_mean=None, log_std=None",
    "core.pointwise.transform": "field, function",
    "fem.coupling.coupled": "fine_field, coarse_field",
    "fem.field.MeshField": "space, model, *, method='auto', extension=0.0, groups=None, "
    "normalise=False, tol=0.02, solver='auto', petsc_options=None, mean=0.0, growth=1.0",
    "files.meshes.read_mesh": "path, comm=None, *, cell_size=None",
    "files.stored.load": "path",
    "grid.field.GridField": "grid, model, *, method='auto', extension=0.0, tol=0.001, "
    "truncate=False, mean=0.0",
    "grid.grid.Grid": "shape, extent=1.0, origin=0.0",
    "grid.theory.extension_for": "grid, model, tol=0.001",
    "grid.theory.periodisation_bound": "grid, model, extension=0.0",
    "grid.theory.periodisation_error": "grid, model, extension=0.0",
    "grid.theory.truncation_bound": "grid, model, extension=0.0",
    "grid.theory.truncation_error": "grid, model, extension=0.0",
    "models.custom.CovarianceFunction": CUSTOM_MODEL,
    "models.custom.SpectralDensity": f"{CUSTOM_MODEL}, dimension",
    "models.matern.Matern": f"{MODEL}, nu",
    "models.smooth.Cauchy": MODEL,
    "models.smooth.Gaussian": MODEL,
    "studies.compare.compare": "domain=(1.0, 1.0), model=None, *, cells=None, cell_sizes=None, "
    "extensions=None, methods=('dna', 'neumann', 'robin', 'neumann-graded', 'embed'), tol=0.02, "
    "samples=0, batches=40, seed=0, output=None, overwrite=False, ensembles=1, comm=None, "
    "progress=False",
}

SAMPLER = {
    "sample": "seed=None, index=0, *, out=None",
    "samples": "count, seed=None, start=0",
    "batches": "count, seed=None, start=0",
}
FIELD = {
    **SAMPLER,
    "mean": "",
    "covariance": "point",
    "variance": "*, samples=None, return_error=False",
    "condition": "points, values, noise=0.0",
    "noise": "seed, index=0",
    "from_noise": "z, *, out=None",
    "adjoint": "r",
    "apply_covariance": "r, *, out=None",
}
MEMBERS = {  # each kind of object's methods, and its attributes
    "model": ({"covariance": "distance"}, "nu length sigma angle_degrees kappa"),
    "grid": ({}, "shape extent origin axes points steps"),
    "mesh field": (
        {**FIELD, "check": "probes=None", "covariance_matrix": "", "noise_matrix": ""},
        "space model tol method reason solver description last_seed noise_size",
    ),
    "grid field": (
        {**FIELD, "check": "", "components": ""},
        "grid model tol method error period padding last_seed noise_size",
    ),
    "transformed": (SAMPLER, "last_seed field space"),
    "pair": ({name: SAMPLER[name] for name in ("sample", "samples")}, "fine coarse exact"),
    "check": (
        {},
        "max_error meets_tol where variance_range cause advice probes exhaustive variance_only",
    ),
}

PROBLEM_FLAGS = (
    "--model --nu --length --sigma --angle-degrees --method --tol --extension --extent --origin "
    "--truncate --cell-size --space --groups --normalise --solver --petsc-options"
)
FLAGS = {
    "sample": f"{PROBLEM_FLAGS} -n --count --seed -o --output --name --plot --mean --lognormal "
    "--std --overwrite --resume --ensembles",
    "check": f"{PROBLEM_FLAGS} --probes --plot --overwrite --json",
    "compare": "--nu --length --extent --cells --cell-size --extensions --methods --tol --samples "
    "--batches --seed --ensembles -o --output --resume --overwrite --json",
    "info": "",
}
CHOICES = {"model": {"matern", "gaussian", "cauchy"}, "space": {"P1", "P2", "DG0"}}


def assert_takes(function, released):
    """Whatever call the released signature took still binds to the same arguments."""
    before = inspect.signature(eval(f"lambda {released}: None")).parameters
    now = inspect.signature(function).parameters
    for position, (name, parameter) in enumerate(before.items()):
        assert name in now
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            assert (list(now).index(name), now[name].kind) == (position, parameter.kind)
        if name == "methods":  # a study may show more of them
            assert set(parameter.default) <= set(now[name].default)
        elif parameter.default is not parameter.empty:
            assert now[name].default == parameter.default, name
    required = {name for name, each in now.items() if each.default is each.empty}
    assert required <= set(before)


@pytest.mark.parametrize("path", CALLS)
def test_a_released_call_keeps_its_module_and_arguments(path):
    module, name = f"dnaspde.{path}".rsplit(".", 1)
    function = getattr(import_module(module), name)
    assert function.__module__ == module
    if "theory" not in path:
        assert name in dnaspde.__all__
        assert getattr(dnaspde, name) is function
    assert_takes(function, CALLS[path])


def test_the_warning_keeps_its_module_and_base():
    assert dnaspde.AccuracyWarning.__module__ == "dnaspde.core.arguments"
    assert issubclass(dnaspde.AccuracyWarning, UserWarning)


@pytest.fixture(scope="module")
def objects():
    model = dnaspde.Matern(nu=1, length=0.3)
    grid = dnaspde.Grid((9, 9))
    field = dnaspde.MeshField(unit_box("triangle", 8), model)
    return {
        "model": model,
        "grid": grid,
        "mesh field": field,
        "grid field": dnaspde.GridField(grid, model),
        "transformed": dnaspde.lognormal(field),
        "pair": dnaspde.coupled(field, field),
        "check": field.check(),
    }


@pytest.mark.parametrize("kind", MEMBERS)
def test_a_released_object_keeps_its_members(objects, kind):
    methods, attributes = MEMBERS[kind]
    for name, released in methods.items():
        assert_takes(getattr(objects[kind], name), released)
    assert [name for name in attributes.split() if not hasattr(objects[kind], name)] == []


@pytest.mark.parametrize("name", FLAGS)
def test_a_released_command_keeps_its_flags(name):
    parameters = commands.commands[name].params
    flags = {flag for each in parameters for flag in (*each.opts, *each.secondary_opts)}
    assert set(FLAGS[name].split()) <= flags
    for parameter in parameters:
        if parameter.name in CHOICES:
            assert CHOICES[parameter.name] <= set(parameter.type.choices)

"""The names, arguments and flags of 0.1 and 0.2. More may come, and none of these may go."""

import inspect
from importlib import import_module

import pytest

import dnaspde
from dnaspde.cli.commands import commands
from tests.meshing import unit_box

MODEL = "*, length, sigma=1.0, angle_degrees=0.0, direction=None"
CUSTOM_MODEL = "function, *, length=1.0, sigma=1.0, angle_degrees=0.0, direction=None"
CALLS = {  # by the module that defines them, which users' imports and pickles name
    "core.pointwise.lognormal": "field, mean=None, std=None, *, log_mean=None, log_std=None",
    "core.pointwise.transform": "field, function",
    "fem.coupling.coupled": "fine_field, coarse_field",
    "fem.field.MeshField": "space, model, *, method='auto', extension=0.0, groups=None, "
    "normalise=False, tol=0.02, solver='auto', petsc_options=None, mean=0.0, growth=1.0, "
    "components=None",
    "fem.hippylib.HippylibPrior": "field",
    "files.meshes.read_mesh": "path, comm=None, *, cell_size=None, region=None",
    "files.stored.load": "path",
    "fitting.fit.fit": "points, values, model, fixed=(), trend=None, *, mean=0.0, noise=0.0, "
    "exact=None",
    "grid.field.GridField": "grid, model, *, method='auto', extension=0.0, tol=0.001, "
    "truncate=False, mean=0.0",
    "grid.grid.Grid": "shape, extent=1.0, origin=0.0",
    "grid.theory.extension_for": "grid, model, tol=0.001",
    "grid.theory.periodisation_bound": "grid, model, extension=0.0",
    "grid.theory.periodisation_error": "grid, model, extension=0.0",
    "grid.theory.truncation_bound": "grid, model, extension=0.0",
    "grid.theory.truncation_error": "grid, model, extension=0.0",
    "models.classical.Exponential": MODEL,
    "models.classical.Nugget": "*, sigma=1.0",
    "models.classical.Spherical": MODEL,
    "models.custom.CovarianceFunction": CUSTOM_MODEL,
    "models.custom.SpectralDensity": f"{CUSTOM_MODEL}, dimension",
    "models.matern.Matern": f"{MODEL}, nu",
    "models.smooth.Cauchy": MODEL,
    "models.smooth.Gaussian": MODEL,
    "points.field.PointField": "points, model, tol=0.02, mean=0.0",
    "runs.plotting.plot": "values, path=None, *, field=None, title='', component=None, "
    "same_scale=True",
    "runs.saving.save": "path, field, count=1, seed=None, *, name='field', overwrite=False, "
    "resume=False, into_mesh=False, component=None, progress=False",
    "studies.compare.compare": "domain=(1.0, 1.0), model=None, *, cells=None, cell_sizes=None, "
    "extensions=None, methods=('dna', 'neumann', 'robin', 'neumann-graded', 'collar', 'embed'), "
    "tol=0.02, samples=0, batches=40, seed=0, output=None, overwrite=False, ensembles=1, "
    "comm=None, progress=False",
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
    "condition": "points, values, noise=0.0, *, trend=None, between_nodes=None, component=None",
    "noise": "seed, index=0",
    "from_noise": "z, *, out=None",
    "adjoint": "r",
    "apply_covariance": "r, *, out=None",
    "apply_precision": "u, *, out=None",
    "precision_matrix": "",
    "log_density": "u, *, determinant=True",
    "karhunen_loeve": "modes=None, variance=None, *, weights=None",
}
MEMBERS = {  # each kind of object's methods, and its attributes
    "model": ({"covariance": "distance"}, "nu length sigma angle_degrees direction kappa"),
    "sum": ({"covariance": "distance"}, "terms variance"),
    "grid": ({}, "shape extent origin axes points steps"),
    "mesh field": (
        {**FIELD, "check": "probes=None", "covariance_matrix": "", "noise_matrix": ""},
        "space model tol method reason solver description last_seed noise_size is_normalised "
        "is_automatic operator map",
    ),
    "grid field": (
        {**FIELD, "check": "", "components": ""},
        "grid model tol method reason description error period padding last_seed noise_size",
    ),
    "point field": (
        {**FIELD, "check": "probes=None"},
        "points model tol method description last_seed noise_size",
    ),
    "modes": ({**FIELD, "mode": "index"}, "eigenvalues modes variance_share model method space"),
    "hIPPYlib prior": (
        {
            "generate_parameter": "dim=0",
            "sample": "noise, s, add_mean=True",
            "cost": "m",
            "grad": "m, out",
            "setLinearizationPoint": "m, gauss_newton_approx=False",
        },
        "field Vh mean M Msolver R Rsolver",
    ),
    "fit": (
        {"record": ""},
        "model log_likelihood is_exact estimates standard_errors intervals undetermined "
        "trend_coefficients residuals standardised_residuals",
    ),
    "transformed": (SAMPLER, "last_seed field space"),
    "pair": ({name: SAMPLER[name] for name in ("sample", "samples")}, "fine coarse exact"),
    "check": (
        {},
        "max_error meets_tol where variance_range cause advice probes exhaustive variance_only "
        "increment_range curves tol",
    ),
}
MEMBERS["sum on a mesh"] = MEMBERS["mesh field"]
MEMBERS["sum on a grid"] = MEMBERS["grid field"]
# The classes that the manual's page of docstrings names, by their paths there.
CLASSES = {
    "core.sampler.Sampler": "transformed",
    "core.field.Field": "grid field",
    "core.prior.PriorField": "mesh field",
    "core.prior.ReducedField": "modes",
    "core.accuracy.Check": "check",
    "fem.coupling.Coupled": "pair",
    "fitting.result.Fit": "fit",
    "models.model.Model": "model",
    "models.sums.Sum": "sum",
}

PROBLEM_FLAGS = (
    "--model --nu --length --sigma --angle-degrees --method --tol --extension --extent --origin "
    "--truncate --cell-size --space --groups --normalise --solver --petsc-options "
    "--nugget --add --region --coordinates"
)
DATA_FLAGS = "--observations --trend --value --noise --mean --lognormal"
FLAGS = {
    "sample": f"{PROBLEM_FLAGS} -n --count --seed -o --output --name --plot "
    f"--std --overwrite --resume --ensembles --into-mesh --stopped-code {DATA_FLAGS}",
    "krige": f"{PROBLEM_FLAGS} {DATA_FLAGS} -o --output --into-mesh --plot --overwrite",
    "fit": "--model --nu --length --sigma --angle-degrees --nugget --anisotropic --dipping --add "
    "--trend --mean --lognormal --coordinates --value --noise --plot --overwrite --json",
    "check": f"{PROBLEM_FLAGS} --probes --plot --overwrite --json",
    "compare": "--nu --length --extent --cells --cell-size --extensions --methods --tol --samples "
    "--batches --seed --ensembles -o --output --resume --overwrite --json",
    "info": "",
}
CHOICES = {
    "model": {"matern", "exponential", "spherical", "gaussian", "cauchy"},
    "space": {"P1", "P2", "DG0"},
    "trend": {"constant", "linear"},
}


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
    nested = model + dnaspde.Nugget(sigma=0.3)
    scattered = dnaspde.PointField(grid.points, model)
    return {
        "model": model,
        "sum": nested,
        "sum on a mesh": dnaspde.MeshField(field.space, nested),
        "sum on a grid": dnaspde.GridField(grid, nested),
        "point field": scattered,
        "modes": field.karhunen_loeve(modes=2),
        "hIPPYlib prior": dnaspde.HippylibPrior(field),
        "fit": dnaspde.fit(grid.points, scattered.sample(seed=1), model, fixed=["nu", "length"]),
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


@pytest.mark.parametrize("path", CLASSES)
def test_a_released_class_can_be_imported_by_its_path(objects, path):
    module, name = f"dnaspde.{path}".rsplit(".", 1)
    assert isinstance(objects[CLASSES[path]], getattr(import_module(module), name))


@pytest.mark.parametrize("name", FLAGS)
def test_a_released_command_keeps_its_flags(name):
    parameters = commands.commands[name].params
    flags = {flag for each in parameters for flag in (*each.opts, *each.secondary_opts)}
    assert set(FLAGS[name].split()) <= flags
    for parameter in parameters:
        if parameter.name in CHOICES:
            assert CHOICES[parameter.name] <= set(parameter.type.choices)

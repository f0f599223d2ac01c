"""Imports run one way, and no folder grows too large to survey."""

import ast
import graphlib

import pytest

from tests.programs import ROOT

PACKAGE = ROOT / "dnaspde"
# A folder may import from those that come before it. Its own modules follow its subfolders.
LAYERS = [
    *("core/kernels", "core/parallel", "core/random", "core/operators", "core"),
    *("models", "vecchia", "fields/kriging", "fields"),
    *("grid", "grid/embedding", "points", "fitting", "fenics"),
    *("files/readers/surfaces", "files/readers/libraries", "files/readers/abaqus"),
    *("files/readers/nastran", "files/readers/xdmf", "files/readers/checks", "files/readers"),
    *("files/tables", "files/arrays", "files/writers/for_solvers", "files/writers", "files"),
    *("fem/linalg", "fem/mesh", "fem/collar", "fem/spde", "fem/plans", "fem"),
    *("plots", "runs", "studies", "cli"),
]
# The exceptions: what a folder's subfolders may take from it.
SHARED_WITH_SUBFOLDERS = {
    "dnaspde.core.arguments",
    "dnaspde.core.dofs",
    "dnaspde.core.machine",
    "dnaspde.core.varying",
    "dnaspde.fem.config",
    "dnaspde.fem.jit",
    "dnaspde.fields.prior",
    "dnaspde.fields.terms",
    "dnaspde.files.grid_cells",
    "dnaspde.files.hdf5_access",
    "dnaspde.files.readers.includes",
    "dnaspde.files.readers.node_ordering",
    "dnaspde.files.readers.parsing",
    "dnaspde.files.readers.raw_mesh",
    "dnaspde.files.readers.sizes",
    "dnaspde.files.readers.slices",
    "dnaspde.files.readers.splitting",
    "dnaspde.files.source",
    "dnaspde.files.stored",
    "dnaspde.files.writers.hdf5",
    "dnaspde.files.writers.layout",
}
# These define public names, so they keep their paths, and belong to another folder.
BELONGS_TO = {
    "dnaspde.core.pointwise": "fields",
    "dnaspde.fem.coupling": "fields",
    "dnaspde.grid.field": "points",
}
MAX_MODULES = 15


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.glob("*/**/*.py")}


def imported_by(path):
    """Every module that the file names in an import, also a late or a type checker's one."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            names |= {arg.value for arg in node.args if isinstance(arg, ast.Constant)}
    return names


IMPORTS = {name: imported_by(path) for name, path in MODULES.items()}


def folder_of(module):
    return BELONGS_TO.get(module, MODULES[module].parent.relative_to(PACKAGE).as_posix())


def test_every_folder_has_a_layer():
    assert set(map(folder_of, MODULES)) == set(LAYERS)


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_from_those_before_it(folder):
    allowed = set(LAYERS[: LAYERS.index(folder) + 1])
    for module in (name for name in MODULES if folder_of(name) == folder):
        for used in IMPORTS[module] & set(MODULES):
            shared = folder.startswith(f"{folder_of(used)}/") and used in SHARED_WITH_SUBFOLDERS
            assert folder_of(used) in allowed or shared, f"{module} imports {used}"


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: (IMPORTS[name] & set(MODULES)) - {name} for name in MODULES}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises on a circle
    assert set(order) == set(MODULES)


@pytest.mark.parametrize(
    "folder", ["core", "models", "vecchia", "fields", "grid", "points", "fitting"]
)
def test_what_needs_no_mesh_imports_no_dolfinx_petsc_or_mpi(folder):
    for module in (name for name in MODULES if folder_of(name).startswith(folder)):
        libraries = {name.split(".")[0] for name in IMPORTS[module]}
        assert not libraries & {"dolfinx", "basix", "ufl", "petsc4py", "mpi4py"}, module


def test_files_and_fields_on_meshes_do_not_know_each_other():
    for module in (name for name in MODULES if name.startswith("dnaspde.fem")):
        assert not [name for name in IMPORTS[module] if name.startswith("dnaspde.files")], module


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_can_be_surveyed(folder):
    assert len(list((PACKAGE / folder).glob("[!_]*.py"))) <= MAX_MODULES


def test_all_c_is_in_one_folder():
    assert {path.parent for path in PACKAGE.rglob("*.[ch]")} == {PACKAGE / "core/kernels"}

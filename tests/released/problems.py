"""Problems whose samples are pinned. They use the released interface alone.

`samples.json` holds what the release that first offered each drew for it: commit 9884d63 (0.1) or
224b2c8 (0.2). To pin another problem, add it here and run this file with that release. It adds
what is missing, and changes nothing else:

    PYTHONPATH=RELEASE:. ./run python tests/released/problems.py
"""

import json
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (before DOLFINx, which binds to it)

import dolfinx
import numpy as np

import dnaspde
from dnaspde import Exponential, Grid, GridField, Matern, MeshField, Nugget, PointField, Spherical
from tests.meshing import SELF, jiggled, l_shape, remade, spatial_order, unit_box

PINNED = Path(__file__).with_name("samples.json")
SEED = 7
INDICES = (0, 37)
VALUES_KEPT = 4

MODEL = Matern(nu=1, length=0.3, sigma=1.5)
SMOOTH = Matern(nu=2.5, length=0.5)
TURNED = Matern(nu=1.5, length=(0.4, 0.2), angle_degrees=30)
WELLS = ([(0.21, 0.33), (0.4, 0.81), (0.77, 0.12)], [1.2, -0.4, 0.3])
ROUGH = Exponential(length=0.3, sigma=1.5)
NESTED = MODEL + Spherical(length=0.6, sigma=0.7) + Nugget(sigma=0.3)
VECTORS = ("Lagrange", 1, (2,))
COMPONENTS = [[1.0, -0.7], [-0.7, 4.0]]
UTM = (450_000.0, 5_700_000.0)


def uneven(cell, n):
    return jiggled(unit_box(cell, n, SELF))


def half_cylinder():
    def roll(x):
        return np.c_[np.cos(np.pi * x[:, 0]), np.sin(np.pi * x[:, 0]), x[:, 1]]

    return remade(unit_box("triangle", 10, SELF), roll)


def graded(cell, n):
    return jiggled(unit_box(cell, n, SELF), lambda x: x**2.5)


MESHES = {
    "interval": partial(unit_box, "interval", 24),
    "uneven interval": partial(uneven, "interval", 24),
    "triangles": partial(unit_box, "triangle", 8),
    "fine triangles": partial(unit_box, "triangle", 16),
    "uneven triangles": partial(uneven, "triangle", 8),
    "quadrilaterals": partial(unit_box, "quadrilateral", 8),
    "L": partial(l_shape, 8),
    "uneven tetrahedra": partial(uneven, "tetrahedron", 4),
    "hexahedra": partial(unit_box, "hexahedron", 4),
    "half cylinder": half_cylinder,
    "graded triangles": partial(graded, "triangle", 48),
    "graded tetrahedra": partial(graded, "tetrahedron", 10),
    "site": lambda: jiggled(unit_box("triangle", 8, SELF), lambda x: 1000 * x + UTM),
}


def on_mesh(mesh, method, model=MODEL, element=("Lagrange", 1), **options):
    space = dolfinx.fem.functionspace(MESHES[mesh](), element)
    return MeshField(space, model, method=method, **options)


def on_grid(shape, method, model=MODEL, **options):
    return GridField(Grid(shape, extent=1.5, origin=-0.25), model, method=method, **options)


def conditioned(make, noise):
    return make().condition(*WELLS, noise=noise)


def lognormal(make):
    return dnaspde.lognormal(make(), mean=10, std=5)


def level(which, method, model=MODEL, change=lambda field: field, **options):
    fields = [on_mesh(mesh, method, model, **options) for mesh in ("fine triangles", "triangles")]
    return getattr(dnaspde.coupled(*map(change, fields)), which)


def scattered(count, dimension):
    """Uneven points in the unit box, from a generator whose numbers NumPy keeps."""
    return np.random.RandomState(count).random_sample((count, dimension)) ** 1.5


def on_points(count, dimension, model=MODEL, **options):
    return PointField(scattered(count, dimension), model, **options)


def logged(make, noise=0.0, **options):
    """Conditioned on a log that is denser than the mesh, and on the wells."""
    log = np.c_[np.linspace(0.3, 0.42, 9), np.linspace(0.1, 0.45, 9)]
    points = np.vstack([log, WELLS[0]])
    return make().condition(points, np.sin(5 * points.sum(axis=1)), noise, **options)


def conditioned_twice(make):
    return conditioned(make, 0.2).condition([(0.9, 0.6)], [0.5], noise=0.1)


def modes(make):
    return make().karhunen_loeve(modes=6)


def slope(x):
    return 1 + x[0] + x[1] ** 2


def mesh_problems():
    for method in ("dna", "neumann", "dirichlet", "robin", "embed", "embed-fe"):
        yield f"{method}, 1D", partial(on_mesh, "uneven interval", method)
        yield f"{method}, 2D", partial(on_mesh, "uneven triangles", method)
    for method in ("dna", "neumann", "dirichlet", "robin", "embed"):
        yield f"{method}, 3D", partial(on_mesh, "uneven tetrahedra", method, SMOOTH, tol=0.05)
    # A short length and a loose tol, since a box with wide margins takes a minute to factorise.
    short = Matern(nu=2.5, length=0.25)
    yield "embed-fe, 3D", partial(on_mesh, "uneven tetrahedra", "embed-fe", short, tol=0.3)
    for method in ("dna", "embed"):
        plain = partial(on_mesh, "triangles", method)
        yield f"{method}, uniform 1D", partial(on_mesh, "interval", method, SMOOTH)
        yield f"{method}, uniform 2D", plain
        yield f"{method}, uniform 3D", partial(on_mesh, "hexahedra", method, SMOOTH)
        yield f"{method}, L", partial(on_mesh, "L", method)
        yield f"{method}, surface", partial(on_mesh, "half cylinder", method, SMOOTH)
        yield f"{method}, cell values", partial(plain, element=("DG", 0))
        yield f"{method}, degree 2", partial(plain, element=("Lagrange", 2))
        yield f"{method}, vectors", partial(plain, element=("Lagrange", 1, (2,)))
        yield f"{method}, turned", partial(on_mesh, "uneven triangles", method, TURNED)
        yield f"{method}, mean", partial(plain, mean=lambda x: x[0] - 2 * x[1])
        yield f"{method}, exact wells", partial(conditioned, plain, 0.0)
        yield f"{method}, noisy wells", partial(conditioned, plain, 0.2)
        yield f"{method}, lognormal", partial(lognormal, plain)
        varying = Matern(nu=1, length=0.3, sigma=lambda x: 1 + x[0])
        yield f"{method}, varying sigma", partial(plain, varying)
    for method in ("dna", "embed", "embed-fe"):
        for which in ("fine", "coarse"):
            yield f"{method}, coupled, {which}", partial(level, which, method)

    square = partial(on_mesh, "triangles")
    varying = Matern(nu=1, length=lambda x: 0.2 + 0.2 * x[0])
    yield "auto, uniform 2D", partial(on_mesh, "fine triangles", "auto")
    yield "auto, uniform 3D", partial(on_mesh, "hexahedra", "auto", SMOOTH)
    yield "dna, fractional", partial(square, "dna", Matern(nu=0.5, length=0.3))
    yield "dna, odd power", partial(on_mesh, "quadrilaterals", "dna", Matern(nu=2, length=0.3))
    yield "dna, iterative", partial(square, "dna", solver="iterative")
    yield "dna, groups", partial(on_mesh, "L", "dna", groups=[lambda x: x[0] < 1e-9])
    yield "dna, extension", partial(square, "dna", extension=0.25)
    yield "dna, extension of an L", partial(on_mesh, "L", "dna", extension=0.25)
    yield "dna, varying length", partial(square, "dna", varying)
    yield "robin, varying length", partial(on_mesh, "L", "robin", varying)
    yield "robin, normalised", partial(on_mesh, "L", "robin", normalise=True)
    yield "neumann, graded extension", partial(square, "neumann", extension=0.9, growth=1.3)
    yield "embed, long length", partial(on_mesh, "L", "embed", Matern(nu=1, length=2))
    yield "embed, Cauchy", partial(on_mesh, "L", "embed", dnaspde.Cauchy(length=0.3))


def grid_problems():
    for method in ("auto", "dna", "periodic", "circulant"):
        for shape in ((33,), (17, 12), (7, 6, 5)):
            yield f"grid, {method}, {len(shape)}D", partial(on_grid, shape, method)
    plain = partial(on_grid, (17, 12), "auto")
    stable = dnaspde.CovarianceFunction(lambda r: np.exp(-(r**1.5)), length=0.2)
    spectral = dnaspde.SpectralDensity(lambda s: (1 + s**2) ** -2.5, dimension=2, length=0.5)
    yield "grid, truncated", partial(on_grid, (17, 12), "dna", truncate=True)
    yield "grid, extension", partial(on_grid, (17, 12), "dna", extension=0.3)
    yield "grid, many blocks of normals", partial(on_grid, (200, 180), "auto")
    yield "grid, turned", partial(plain, TURNED)
    yield "grid, Gaussian", partial(plain, dnaspde.Gaussian(length=0.2))
    yield "grid, Cauchy", partial(on_grid, (33,), "auto", dnaspde.Cauchy(length=0.05))
    yield "grid, CovarianceFunction", partial(plain, stable)
    yield "grid, SpectralDensity", partial(plain, spectral)
    yield "grid, noisy wells", partial(conditioned, plain, 0.2)
    yield "grid, lognormal", partial(lognormal, plain)
    yield "grid, a component", lambda: on_grid((17, 12), "dna").components()[0, 1]


def vecchia_problems():
    for mesh in MESHES:
        model = Exponential(length=300) if mesh == "site" else ROUGH
        yield f"vecchia, {mesh}", partial(on_mesh, mesh, "vecchia", model)
    plain = partial(on_mesh, "uneven triangles", "vecchia")
    yield "vecchia, tight tol", partial(on_mesh, "fine triangles", "vecchia", tol=1e-4)
    yield "vecchia, tight tol in 3D", partial(on_mesh, "uneven tetrahedra", "vecchia", tol=1e-3)
    yield "vecchia, smooth", partial(plain, SMOOTH)
    yield "vecchia, turned", partial(plain, TURNED)
    yield "vecchia, spherical", partial(plain, Spherical(length=0.5))
    yield "vecchia, cell values", partial(plain, element=("DG", 0))
    yield "vecchia, degree 2", partial(plain, element=("Lagrange", 2))
    yield "vecchia, normalised", partial(plain, normalise=True)
    yield "vecchia, varying sigma", partial(plain, Exponential(length=0.3, sigma=slope))

    for dimension in (1, 2, 3, 4):
        yield f"points, {dimension}D", partial(on_points, 400, dimension, ROUGH)
    yield "points, many", partial(on_points, 6000, 2)
    yield "points, tight tol", partial(on_points, 500, 2, tol=1e-4)
    yield "points, repeated", lambda: PointField(scattered(400, 2).round(1), MODEL)
    yield "points, turned", partial(on_points, 400, 2, TURNED)
    yield (
        "points, varying",
        partial(on_points, 400, 2, Exponential(length=1, sigma=slope), mean=slope),
    )


def collar_problems():
    folded = Matern(nu=1, length=(0.3, 0.15), angle_degrees=lambda x: 60 * x[0])
    fibres = Matern(nu=1, length=(0.6, 0.3), direction=(0, 0, 1))
    yield "collar, 1D", partial(on_mesh, "uneven interval", "collar")
    yield "collar, 2D", partial(on_mesh, "uneven triangles", "collar")
    yield "collar, 3D", partial(on_mesh, "uneven tetrahedra", "collar", ROUGH)
    yield "collar, normalised L", partial(on_mesh, "L", "collar", normalise=True)
    yield "collar, fractional", partial(on_mesh, "triangles", "collar", ROUGH)
    yield "collar, cell values", partial(on_mesh, "triangles", "collar", element=("DG", 0))
    yield "collar, varying angle", partial(on_mesh, "L", "collar", folded)
    yield "collar, direction on a surface", partial(on_mesh, "half cylinder", "collar", fibres)


def composed_problems():
    varying = Matern(nu=1, length=lambda x: 0.2 + 0.2 * x[0], sigma=slope)
    matern_sum = MODEL + Matern(nu=2, length=0.5) + Nugget(sigma=0.3)
    yield "sum, dna", partial(on_mesh, "triangles", "dna", matern_sum, normalise=True)
    yield "sum, two methods", partial(on_mesh, "L", "auto", SMOOTH + varying + Nugget(sigma=0.3))
    yield "sum, nugget first", partial(on_mesh, "L", "embed", Nugget() + MODEL + Nugget(sigma=2))
    yield "nugget", partial(on_mesh, "uneven triangles", "auto", Nugget(sigma=2))
    for method in ("dna", "embed", "vecchia"):
        vectors = partial(on_mesh, "triangles", method, element=VECTORS, components=COMPONENTS)
        yield f"{method}, components", vectors
        yield f"{method}, a component logged", partial(logged, vectors, component=1)
    for which in ("fine", "coarse"):
        wells = partial(level, change=lambda field: field.condition(*WELLS, noise=0.2))
        yield f"vecchia, coupled, {which}", partial(level, which, "vecchia")
        yield f"collar, coupled, {which}", partial(level, which, "collar", varying, normalise=True)
        yield f"sum, coupled, {which}", partial(level, which, "embed", NESTED)
        yield f"vecchia, coupled wells, {which}", partial(wells, which, "vecchia")

    kinds = {
        "embed": partial(on_mesh, "uneven triangles", "embed"),
        "vecchia": partial(on_mesh, "uneven triangles", "vecchia"),
        "grid": partial(on_grid, (17, 12), "auto"),
        "points": partial(on_points, 400, 2),
    }
    for kind, plain in kinds.items():
        nested = partial(plain, NESTED)
        yield f"{kind}, sum", nested
        yield f"{kind}, logged", partial(logged, plain)
        yield f"{kind}, constant trend", partial(logged, plain, 0.1, trend="constant")
        yield f"{kind}, logged sum with a linear trend", partial(logged, nested, trend="linear")
        yield f"{kind}, conditioned twice", partial(conditioned_twice, plain)
        yield f"{kind}, modes", partial(modes, partial(plain, TURNED))
    uneven_dna = partial(on_mesh, "uneven triangles", "dna")
    slopes = partial(kinds["vecchia"], Exponential(length=0.3, sigma=slope), mean=slope)
    yield "dna, logged", partial(logged, uneven_dna)
    yield "dna, logged with a varying length", partial(logged, partial(uneven_dna, varying))
    yield "dna, interpolated log", partial(logged, uneven_dna, 0.1, between_nodes="interpolate")
    yield "vecchia, logged with a varying mean", partial(logged, slopes)
    yield "grid, modes of wells", partial(modes, partial(conditioned, kinds["grid"], 0.2))
    yield (
        "grid, wells in modes",
        partial(conditioned, partial(modes, partial(kinds["grid"], TURNED)), 0.2),
    )


PROBLEMS = {
    **dict([*mesh_problems(), *grid_problems()]),
    **dict([*vecchia_problems(), *collar_problems(), *composed_problems()]),
}


def ordered_values(sampler, index):
    """A sample's values, in an order that no partition changes."""
    sample = sampler.sample(seed=SEED, index=index)
    if isinstance(sample, np.ndarray):
        return sample.ravel()
    space = sample.function_space
    owned = space.dofmap.index_map.size_local
    rows = sample.x.array.reshape(-1, space.dofmap.index_map_bs)[:owned]
    points = space.tabulate_dof_coordinates()[:owned]
    rows = np.vstack(space.mesh.comm.allgather(rows))
    points = np.vstack(space.mesh.comm.allgather(points))
    return rows[spatial_order(points)].ravel()


def fingerprint(name):
    """For each index a few values, and one weighted sum that any other value would move."""
    with warnings.catch_warnings(action="ignore", category=dnaspde.AccuracyWarning):
        sampler = PROBLEMS[name]()
    numbers = []
    for index in INDICES:
        values = ordered_values(sampler, index)
        kept = np.linspace(0, len(values) - 1, VALUES_KEPT + 2).astype(int)[1:-1]
        weights = np.cos(np.arange(len(values))) / np.sqrt(len(values))
        numbers += [*values[kept], weights @ values]
    return [round(float(number), 9) for number in numbers]


if __name__ == "__main__":
    pinned = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    pinned |= {name: fingerprint(name) for name in PROBLEMS if name not in pinned}
    lines = [f"{json.dumps(name)}: {json.dumps(numbers)}" for name, numbers in pinned.items()]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")

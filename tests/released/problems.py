"""Problems whose samples are pinned. They use the released interface alone.

`samples.json` holds what commit 9884d63 drew for them. To pin another problem, add it here and run
this file with the release that first offers it. It adds what is missing, and changes nothing else:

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
from dnaspde import Grid, GridField, Matern, MeshField
from tests.meshing import SELF, jiggled, l_shape, remade, spatial_order, unit_box

PINNED = Path(__file__).with_name("samples.json")
SEED = 7
INDICES = (0, 37)
VALUES_KEPT = 4

MODEL = Matern(nu=1, length=0.3, sigma=1.5)
SMOOTH = Matern(nu=2.5, length=0.5)
TURNED = Matern(nu=1.5, length=(0.4, 0.2), angle_degrees=30)
WELLS = ([(0.21, 0.33), (0.4, 0.81), (0.77, 0.12)], [1.2, -0.4, 0.3])


def uneven(cell, n):
    return jiggled(unit_box(cell, n, SELF))


def half_cylinder():
    def roll(x):
        return np.c_[np.cos(np.pi * x[:, 0]), np.sin(np.pi * x[:, 0]), x[:, 1]]

    return remade(unit_box("triangle", 10, SELF), roll)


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


def level(which, method):
    pair = dnaspde.coupled(on_mesh("fine triangles", method), on_mesh("triangles", method))
    return getattr(pair, which)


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


PROBLEMS = dict([*mesh_problems(), *grid_problems()])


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

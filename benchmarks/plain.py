"""DNA as a DOLFINx user would first write it: the baseline of the speed benchmarks.

One MUMPS factor is kept for each boundary condition. Each load is assembled from a random
discontinuous function, and solved on its own. It takes a unit box and 2β = 2.
"""

import itertools
import math
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc


def plain_recipe(mesh: dolfinx.mesh.Mesh, length: float) -> Callable[[], np.ndarray]:
    dimension = mesh.topology.dim
    nu = 2 - dimension / 2
    kappa = math.sqrt(2 * nu) / length
    strength = math.sqrt((4 * math.pi) ** (dimension / 2) / math.gamma(nu)) * kappa**nu
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    shift = dolfinx.fem.Constant(mesh, kappa**2)
    operator = dolfinx.fem.form((shift * u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx)

    # White noise projected on broken linears has the covariance of their inverse mass matrix.
    noise = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 1)))
    corners = dimension + 1
    inverse_mass = np.linalg.inv((np.eye(corners) + 1) / (corners * (corners + 1)))
    factor = np.linalg.cholesky(inverse_mass).T
    volume = abs(ufl.JacobianDeterminant(mesh)) * basix.cell.volume(mesh.basix_cell())
    load = dolfinx.fem.form(noise / ufl.sqrt(volume) * v * ufl.dx)

    solvers = []
    for dirichlet in itertools.product((False, True), repeat=dimension):
        axes = np.flatnonzero(dirichlet)
        fixed = dolfinx.fem.locate_dofs_geometrical(
            space, lambda x, axes=axes: np.isclose(np.abs(x[axes] - 0.5), 0.5).any(axis=0)
        )
        condition = dolfinx.fem.dirichletbc(0.0, fixed, space)
        matrix = dolfinx.fem.petsc.assemble_matrix(operator, bcs=[condition])
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        solver = PETSc.KSP().create(mesh.comm)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("cholesky")
        solver.getPC().setFactorSolverType("mumps")
        solver.setUp()
        solvers.append((solver, fixed))
    right, solution = dolfinx.fem.Function(space), dolfinx.fem.Function(space)
    rng = np.random.default_rng(0)

    def draw() -> np.ndarray:
        field = np.zeros_like(solution.x.array)
        for solver, fixed in solvers:
            normals = rng.standard_normal(noise.x.array.size).reshape(-1, corners)
            noise.x.array[:] = (normals @ factor).ravel()
            right.x.array[:] = 0
            dolfinx.fem.assemble_vector(right.x.array, load)
            right.x.array[fixed] = 0
            solver.solve(right.x.petsc_vec, solution.x.petsc_vec)
            field += solution.x.array
        return field * strength / 2 ** (dimension / 2)

    return draw

"""Darcy flow through a log-normal permeability: the mean outflow by multilevel Monte Carlo.

./run mpirun -n 2 python examples/darcy_multilevel.py
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure

from dnaspde import Matern, MeshField, coupled

comm = MPI.COMM_WORLD
model = Matern(nu=1.5, length=0.3)
CELLS, SAMPLES = (8, 16, 32, 64), (400, 100, 40, 16)
PREFIX = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "darcy_"}


class Level:
    """-div(exp(u) grad p) = 0 on the unit square, with p = 1 on the left and 0 on the right."""

    def __init__(self, cells: int) -> None:
        mesh = dolfinx.mesh.create_unit_square(comm, cells, cells)
        self.field = MeshField(mesh, model)
        space = self.field.space
        self.u, self.p = dolfinx.fem.Function(space), dolfinx.fem.Function(space)
        ends = dolfinx.fem.Function(space)
        ends.interpolate(lambda x: 1 - x[0])
        fixed = dolfinx.fem.locate_dofs_geometrical(
            space, lambda x: np.isclose(x[0] * (1 - x[0]), 0)
        )

        def energy(p, q):
            return ufl.exp(self.u) * ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx

        p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.problem = LinearProblem(
            energy(p, q),
            dolfinx.fem.Constant(mesh, 0.0) * q * ufl.dx,
            u=self.p,
            bcs=[dolfinx.fem.dirichletbc(ends, fixed)],
            petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True},
            **PREFIX,
        )
        self.flux = dolfinx.fem.form(energy(self.p, self.p))  # the pressure drop is 1

    def outflow(self) -> float:
        self.problem.solve()
        return comm.allreduce(dolfinx.fem.assemble_scalar(self.flux))


levels = [Level(cells) for cells in CELLS]
terms = [[] for _ in levels]
for index in range(SAMPLES[0]):
    levels[0].field.sample(seed=0, index=index, out=levels[0].u)
    terms[0].append(levels[0].outflow())
for number, (coarse, fine) in enumerate(zip(levels, levels[1:]), 1):  # noqa: RUF007
    pair = coupled(fine.field, coarse.field)
    for index in range(SAMPLES[number]):
        pair.sample(seed=number, index=index, out=(fine.u, coarse.u))  # a seed for each level
        terms[number].append(fine.outflow() - coarse.outflow())

variances = np.array([np.var(term, ddof=1) for term in terms])
error = np.sqrt(np.sum(variances / SAMPLES))
size = fine.field.space.dofmap.index_map.size_local
parts = comm.gather(
    np.c_[fine.field.space.tabulate_dof_coordinates()[:, :2], fine.u.x.array, fine.p.x.array][:size]
)
if comm.rank == 0:
    print(f"mean outflow {sum(map(np.mean, terms)):.3f} ± {error:.3f}")
    print("variance of each level's term", *(f"{each:.2e}" for each in variances))
    x, y, u, p = np.vstack(parts).T
    figure = Figure((9.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.tricontourf(x, y, u, 40), label="log permeability")
    left.tricontour(x, y, p, np.linspace(0.1, 0.9, 9), colors="w", linewidths=0.8)
    left.set(aspect="equal", xlabel="x", ylabel="y", title="A sample, with lines of equal pressure")
    right.loglog(1 / np.array(CELLS[1:]), variances[1:], "o-")
    right.set(xlabel="cell size h", ylabel="variance", title="Outflow with h, less that with 2h")
    figure.savefig("darcy_multilevel.png", dpi=110)

"""The mean Darcy outflow from a few Karhunen-Loève modes, by Sobol points and by Monte Carlo.

./run mpirun -n 2 python examples/darcy_sobol.py
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from scipy.stats import qmc

from dnaspde import Matern, MeshField

POINTS = 128
REPEATS = 10  # independent estimates, whose spread gives the error
PREFIX = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "darcy_"}

comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_unit_square(comm, 16, 16)
reduced = MeshField(mesh, Matern(nu=2, length=0.4, sigma=0.5)).karhunen_loeve(variance=0.98)
modes = reduced.noise_size

# -div(exp(u) grad p) = 0, with p = 1 on the left and 0 on the right.
space = reduced.space
u, p, ends = (dolfinx.fem.Function(space) for _ in range(3))
ends.interpolate(lambda x: 1 - x[0])
fixed = dolfinx.fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
problem = LinearProblem(
    ufl.exp(u) * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx,
    dolfinx.fem.Constant(mesh, 0.0) * test * ufl.dx,
    u=p,
    bcs=[dolfinx.fem.dirichletbc(ends, fixed)],
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_error_if_not_converged": True},
    **PREFIX,
)
flux = dolfinx.fem.form(ufl.exp(u) * ufl.inner(ufl.grad(p), ufl.grad(p)) * ufl.dx)


def outflow(z):
    reduced.from_noise(z, out=u)  # every rank passes the whole of z
    problem.solve()
    return comm.allreduce(dolfinx.fem.assemble_scalar(flux))


def sobol(seed):
    return qmc.MultivariateNormalQMC(np.zeros(modes), seed=seed).random(POINTS)


def monte_carlo(seed):
    return np.random.default_rng(seed).standard_normal((POINTS, modes))


counts = 2 ** np.arange(2, int(np.log2(POINTS)) + 1)
figure = Figure((9.5, 4), layout="constrained")
left, right = figure.subplots(1, 2)
for name, normals in (("Sobol", sobol), ("Monte Carlo", monte_carlo)):
    outflows = np.array([[outflow(z) for z in normals(seed)] for seed in range(REPEATS)])
    errors = [outflows[:, :count].mean(axis=1).std(ddof=1) for count in counts]
    right.loglog(counts, errors, "o-", label=name)
    if comm.rank == 0:
        print(f"{name}: mean outflow {outflows.mean():.4f} ± {errors[-1] / np.sqrt(REPEATS):.4f}")

if comm.rank == 0:
    left.semilogy(1 + np.arange(modes), reduced.eigenvalues, "o")
    title = f"{modes} modes keep {reduced.variance_share:.0%} of the variance"
    left.set(xlabel="mode", ylabel="eigenvalue", title=title)
    right.set(xlabel="solves", ylabel="standard error", title="The error of the mean outflow")
    right.legend()
    figure.savefig("darcy_sobol.png", dpi=110)

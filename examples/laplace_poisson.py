"""The MAP point and the Laplace variance of a Poisson coefficient, under two priors.

The logarithm m of the coefficient in -div(exp(m) grad p) = 1 is found from 25 noisy sensors. Both
priors are given the same model, but a Neumann solve doubles the variance along the boundary.

    ./run mpirun -n 2 python examples/laplace_poisson.py
"""

import warnings

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from dnaspde import AccuracyWarning, Matern, MeshField, plot

NOISE = 0.002  # about 3% of what the sensors read
SENSOR_WIDTH = 0.03
STEPS = 8

comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_unit_square(comm, 40, 40)
space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
size = space.dofmap.index_map.size_local
x, y, _ = space.tabulate_dof_coordinates().T
on_boundary = np.isclose(x * (1 - x) * y * (1 - y), 0)
condition = dolfinx.fem.dirichletbc(0.0, np.flatnonzero(on_boundary).astype(np.int32), space)

m, p, adjoint = (dolfinx.fem.Function(space) for _ in range(3))
trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
stiffness = dolfinx.fem.form(ufl.exp(m) * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
sensitivity = dolfinx.fem.form(
    -test * ufl.exp(m) * ufl.inner(ufl.grad(p), ufl.grad(adjoint)) * ufl.dx
)


def assembled(form):
    """A linear form's owned entries."""
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[:size].copy()


def assign(function, owned):
    function.x.array[:size] = owned
    function.x.scatter_forward()
    return function


source = assembled(dolfinx.fem.form(test * ufl.dx))
places = [(a, b) for a in np.linspace(0.3, 0.7, 5) for b in np.linspace(0.3, 0.7, 5)]
bumps = np.exp([-((x - a) ** 2 + (y - b) ** 2)[:size] / (2 * SENSOR_WIDTH**2) for a, b in places])
sensors = bumps / comm.allreduce(bumps.sum(axis=1))[:, np.newaxis]


def linearise(values):
    """Return what the sensors read for m, and the Jacobian of that, by one adjoint solve each."""
    assign(m, values)
    matrix = dolfinx.fem.petsc.assemble_matrix(stiffness, bcs=[condition])
    matrix.assemble()
    solver = PETSc.KSP().create(comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setTolerances(rtol=1e-10)
    load, solution = matrix.createVecs()

    def solve(owned_load, function):
        load.array[:] = np.where(on_boundary[:size], 0, owned_load)
        solver.solve(load, solution)
        assign(function, solution.array_r)

    solve(source, p)
    jacobian = []
    for sensor in sensors:
        solve(sensor, adjoint)
        jacobian.append(assembled(sensitivity))
    return comm.allreduce(sensors @ p.x.array[:size]), np.array(jacobian)


def invert(prior, data):
    """Gauss-Newton in the space of the data. Return the MAP point and the Laplace variance."""
    estimate = np.zeros(size)
    for _ in range(STEPS):
        predicted, jacobian = linearise(estimate)
        cross = np.array([prior.apply_covariance(row) for row in jacobian])
        gram = comm.allreduce(cross @ jacobian.T) + NOISE**2 * np.eye(len(data))
        gain = np.linalg.solve(gram, cross)
        estimate = (data - predicted + comm.allreduce(jacobian @ estimate)) @ gain
    return estimate, prior.variance().x.array[:size] - (gain * cross).sum(axis=0)


def root_mean(squares):
    """Over the nodes on the boundary."""
    chosen = squares[on_boundary[:size]]
    return np.sqrt(comm.allreduce(chosen.sum()) / comm.allreduce(len(chosen)))


model = Matern(nu=1, length=0.25, sigma=0.5)
priors = {"default": MeshField(space, model)}
with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
    priors["Neumann"] = MeshField(space, model, method="neumann")

truth = priors["default"].samples(1, seed=3)[0]
data = linearise(truth)[0] + NOISE * np.random.default_rng(0).standard_normal(len(places))

estimates = {"truth": truth}
deviations = {}
for name, prior in priors.items():
    estimate, variance = invert(prior, data)
    estimates[f"MAP, {name} prior"] = estimate
    deviations[f"{name} prior"] = np.sqrt(variance)
    error, claimed = root_mean((estimate - truth) ** 2), root_mean(variance)
    if comm.rank == 0:
        print(f"{name} prior: on the boundary, error {error:.3f}, standard deviation {claimed:.3f}")

field = priors["default"]
plot(estimates, "laplace_poisson.png", field=field, title="The logarithm of the coefficient")
plot(deviations, "laplace_poisson_std.png", field=field, title="Its Laplace standard deviation")

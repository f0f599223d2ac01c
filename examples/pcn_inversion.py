"""A Bayesian inversion by preconditioned Crank-Nicolson, in the prior's noise variables.

A log-normal source is recovered from noisy averages over twelve patches of an L-shaped domain.

    ./run mpirun -n 2 python examples/pcn_inversion.py
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.figure import Figure

from dnaspde import Matern, MeshField, read_mesh

comm = MPI.COMM_WORLD
STEPS, BURN_IN, BETA, NOISE = 4000, 1000, 0.12, 0.15
mesh = read_mesh(Path(__file__).parents[1] / "meshes/L.geo", cell_size=0.07)
prior = MeshField(mesh, Matern(nu=2, length=0.5))

size = prior.space.dofmap.index_map.size_local
points = prior.space.tabulate_dof_coordinates()[:size, :2]
sensors = np.array(
    [(x, y) for x in (0.2, 0.6, 1, 1.4) for y in (0.2, 0.6, 1, 1.4) if min(x, y) < 0.8]
)
patches = np.linalg.norm(points - sensors[:, np.newaxis], axis=2) < 0.15
patches = patches / comm.allreduce(patches.sum(axis=1))[:, np.newaxis]


def observe(u: np.ndarray) -> np.ndarray:
    """Any model of u can stand here, such as a PDE solve."""
    return np.log(comm.allreduce(patches @ np.exp(u)))


def misfit(u: np.ndarray) -> float:
    return 0.5 * np.sum((observe(u) - data) ** 2) / NOISE**2


rng = np.random.default_rng(0)  # the same on all ranks, so that they accept and reject together
truth = prior.from_noise(prior.noise(seed=1))
data = observe(truth) + NOISE * rng.standard_normal(len(sensors))

z, u = np.zeros(prior.noise_size), np.zeros(size)
current, mean, accepted = misfit(u), np.zeros(size), 0
for step in range(STEPS):
    proposed_z = np.sqrt(1 - BETA**2) * z + BETA * prior.noise(seed=2, index=step)
    proposed_u = prior.from_noise(proposed_z)
    proposed = misfit(proposed_u)
    if np.log(rng.random()) < current - proposed:
        z, u, current, accepted = proposed_z, proposed_u, proposed, accepted + 1
    if step >= BURN_IN:
        mean += u / (STEPS - BURN_IN)

error = np.sqrt(comm.allreduce(np.sum((mean - truth) ** 2)) / comm.allreduce(np.sum(truth**2)))
columns = [*prior.space.tabulate_dof_coordinates().T[:2]]
for values in (truth, mean):
    function = dolfinx.fem.Function(prior.space)
    function.x.array[:size] = values
    function.x.scatter_forward()
    columns.append(function.x.array)
corners = comm.gather(np.transpose(columns)[prior.space.dofmap.list.ravel()])
if comm.rank == 0:
    print(f"accepted {accepted / STEPS:.2f}; relative error of the posterior mean {error:.2f}")
    x, y, *fields = np.vstack(corners).T
    figure, triangles = Figure((9, 4), layout="constrained"), np.arange(len(x)).reshape(-1, 3)
    panels, levels = figure.subplots(1, 2), np.linspace(-3, 3, 31)
    for axes, values, title in zip(panels, fields, ("truth", "posterior mean")):
        image = axes.tricontourf(x, y, triangles, values, levels, cmap="RdBu_r", extend="both")
        axes.plot(*sensors.T, "k+", label="sensors")
        axes.set(aspect="equal", xlabel="x", ylabel="y", title=title)
    panels[1].legend()
    figure.colorbar(image, ax=panels, label="log source")
    figure.savefig("pcn_inversion.png", dpi=110)

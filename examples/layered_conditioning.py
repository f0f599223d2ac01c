"""Dipping layers in 3D, conditioned on the logs of three boreholes.

./run mpirun -n 2 python examples/layered_conditioning.py
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.figure import Figure

from dnaspde import Matern, MeshField

comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_box(
    comm, [(0, 0, -30), (200, 100, 0)], (50, 10, 40), dolfinx.mesh.CellType.hexahedron
)
# In metres. The second angle turns the long axis about y, so that it dips by 4 degrees along x.
model = Matern(nu=1.5, length=(60, 40, 3), angle_degrees=(0, 4, 0))
prior = MeshField(mesh, model)

logs = np.array([(x, 50, z) for x in (28, 100, 172) for z in np.arange(-28.5, 0, 3)])
values = 1.5 * np.sin((logs[:, 2] + 0.07 * logs[:, 0]) / 2.5)
field = prior.condition(logs, values, noise=0.05)

results = {
    "a sample": field.sample(seed=1),
    "kriging mean": field.mean(),
    "kriging variance": field.variance(),
}
size = field.space.dofmap.index_map.size_local
table = np.column_stack(
    [field.space.tabulate_dof_coordinates(), *(u.x.array for u in results.values())]
)
parts = comm.gather(table[:size])
if comm.rank == 0:
    table = np.vstack(parts)
    x, _, z, *columns = table[np.isclose(table[:, 1], 50)].T
    nearest = np.hypot(x - logs[:, :1], z - logs[:, 2:]).argmin(axis=1)
    print(
        f"largest misfit of the sample at the logs {np.abs(columns[0][nearest] - values).max():.3f}"
    )
    figure = Figure((8, 6.5), layout="constrained")
    figure.suptitle("The section through the boreholes, at y = 50 m")
    for axes, title, column in zip(figure.subplots(3, sharex=True), results, columns):
        low, high, colours = (0, 1, "viridis") if "variance" in title else (-3, 3, "RdBu_r")
        image = axes.tricontourf(
            x, z, column, np.linspace(low, high, 41), cmap=colours, extend="both"
        )
        axes.plot(logs[:, 0], logs[:, 2], "k.", markersize=4)
        axes.set(ylabel="z (m)", title=title)
        figure.colorbar(image, ticks=np.linspace(low, high, 3))
    axes.set_xlabel("x (m)")
    figure.savefig("layered_conditioning.png", dpi=110)

"""Sediment in a meandering river: long along the current, and cut off by the banks.

./run mpirun -n 2 python examples/river_channel.py
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.figure import Figure

from dnaspde import Matern, MeshField

LENGTH, WIDTH, MEANDER = 1500.0, 60.0, 750.0  # in metres


def heading(distance):
    """The river's direction in radians, at a distance along it: a sine-generated curve."""
    return 1.85 * np.sin(2 * np.pi * distance / MEANDER)


distances = np.linspace(0, LENGTH, 3001)
headings = heading(distances)
centre_line = np.cumsum(np.exp(1j * headings)) * distances[1]

# Bend a straight strip along the centre line.
comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_rectangle(
    comm, [(0, -WIDTH / 2), (LENGTH, WIDTH / 2)], (400, 24), dolfinx.mesh.CellType.quadrilateral
)
angle = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
angle.interpolate(lambda x: np.degrees(heading(x[0])))
along, across = mesh.geometry.x[:, :2].T
bent = np.interp(along, distances, centre_line) + 1j * across * np.exp(1j * heading(along))
mesh.geometry.x[:, :2] = np.column_stack([bent.real, bent.imag])

field = MeshField(mesh, Matern(nu=1, length=(90, 15), angle_degrees=angle))
source = centre_line[1100]
results = {
    "a sample": field.sample(seed=3),
    "the correlation with the marked point": field.covariance((source.real, source.imag)),
}
low, high = field.check().variance_range

# Each cell with its own copy of its corners, so that the ranks' parts can simply be joined.
cells = field.space.dofmap.list
table = np.column_stack(
    [field.space.tabulate_dof_coordinates()[:, :2], *(u.x.array for u in results.values())]
)
parts = comm.gather(table[cells[:, [0, 1, 3, 0, 3, 2]].ravel()])
if comm.rank == 0:
    print(f"{field.method}: {field.reason}")
    print(f"the variance is {low:.3f} to {high:.3f}")
    x, y, *columns = np.vstack(parts).T
    triangles = np.arange(len(x)).reshape(-1, 3)
    figure = Figure((10, 4.6), layout="constrained")
    styles = [(-3, 3, "RdBu_r"), (0, 1, "viridis")]
    for axes, title, column, style in zip(figure.subplots(1, 2), results, columns, styles):
        least, greatest, colours = style
        levels = np.linspace(least, greatest, 41)
        image = axes.tricontourf(x, y, triangles, column, levels, cmap=colours, extend="both")
        axes.set(aspect="equal", title=title, xlabel="x (m)", ylabel="y (m)")
        figure.colorbar(image, ticks=np.linspace(least, greatest, 3), shrink=0.6)
    axes.plot(source.real, source.imag, "r+")
    figure.savefig("river_channel.png", dpi=110, bbox_inches="tight")

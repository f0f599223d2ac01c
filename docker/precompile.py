"""Fill the image's caches, so that a first run waits for no compiler."""

import itertools
import warnings

from mpi4py import MPI

import matplotlib.font_manager  # noqa: F401  (lists the fonts)
from dolfinx import fem, mesh

from dnaspde import AccuracyWarning, Matern, MeshField

warnings.simplefilter("ignore", AccuracyWarning)
comm, cell = MPI.COMM_SELF, mesh.CellType
meshes = [
    mesh.create_unit_interval(comm, 2),
    *(mesh.create_unit_square(comm, 2, 2, kind) for kind in (cell.triangle, cell.quadrilateral)),
    *(mesh.create_unit_cube(comm, 2, 2, 2, kind) for kind in (cell.tetrahedron, cell.hexahedron)),
]
for each, degree, method in itertools.product(meshes, (1, 2), ("neumann", "robin")):
    # A fractional power needs every form.
    space = fem.functionspace(each, ("Lagrange", degree))
    MeshField(space, Matern(nu=0.7, length=1), method=method).sample(seed=0)

# The kernels for one sample and for a batch. On another kind of processor they are built again.
for count, method in itertools.product((1, 4), ("vecchia", "embed", "dna")):
    MeshField(meshes[1], Matern(nu=1, length=1), method=method).samples(count, seed=0)

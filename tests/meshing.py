"""Small meshes, and whole arrays from distributed fields in an order that no partition changes."""

import math

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dnaspde.fenics.versions import cell_nodes, create_mesh, is_simplex
from tests import oracle

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def unit_box(cell, n, comm=WORLD):
    kind = dolfinx.mesh.CellType[cell]
    if cell == "interval" and n == 1:  # which ParMETIS, the default in some builds, cannot take
        return from_arrays(np.array([[0.0], [1.0]]), np.array([[0, 1]]), cell, comm)
    if cell == "interval":
        return dolfinx.mesh.create_unit_interval(comm, n)
    if DIMENSIONS[cell] == 2:
        return dolfinx.mesh.create_unit_square(comm, n, n, kind)
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, kind)


def remade(mesh, move=lambda x: x, keep=None, comm=WORLD):
    """A serial mesh's cells, moved and perhaps thinned out by their centres, on `comm`."""
    points, cells = mesh.geometry.x[:, : mesh.geometry.dim], cell_nodes(mesh)
    if keep:
        cells = cells[keep(points[cells].mean(axis=1).T)]
    return from_arrays(move(points), cells, mesh.topology.cell_name(), comm)


def from_arrays(points, cells, cell, comm=WORLD):
    element = basix.ufl.element("P", cell, 1, shape=(points.shape[1],))
    count = None if comm.rank == 0 else 0
    return create_mesh(comm, cells[:count], ufl.Mesh(element), points[:count])


def jiggled(mesh, move=lambda x: x, comm=WORLD):
    """A part of the unit box, with its nodes moved off their grid but not off the box's faces."""

    def bend(x):
        waves = np.sin(7 * x[:, ::-1] + 11 * x + 1)
        return move(x + 0.06 * x * (1 - x) * waves)

    return remade(mesh, bend, comm=comm)


def l_shape(n, comm=WORLD):
    return remade(unit_box("triangle", n, SELF), keep=lambda x: x.min(axis=0) < 0.5, comm=comm)


def lagrange(mesh, degree):
    return dolfinx.fem.functionspace(mesh, ("Lagrange", degree))


def measure(mesh, boundary=False):
    over = (ufl.ds if boundary else ufl.dx)(metadata={"quadrature_degree": 4})
    form = dolfinx.fem.form(dolfinx.fem.Constant(mesh, 1.0) * over)
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))


def spatial_order(points):
    return np.argsort(points @ np.array([1, 0.318309886, 0.0577215664])[: points.shape[1]])


def _all_points(space):
    size, dimension = space.dofmap.index_map.size_local, space.mesh.geometry.dim
    return np.vstack(space.mesh.comm.allgather(space.tabulate_dof_coordinates()[:size, :dimension]))


def points_of(field):
    points = _all_points(field.space)
    return points[spatial_order(points)]


def whole(field, values):
    """A Function, or rows of owned values, on all ranks and in the order of `points_of`."""
    if isinstance(values, dolfinx.fem.Function):
        values = values.x.array[: field.operator.size]
    joined = np.concatenate(field.comm.allgather(values), axis=-1)
    order, count = spatial_order(_all_points(field.space)), field.dofs.components
    return joined[..., (count * order[:, None] + np.arange(count)).ravel()]


def dense_covariance(field):
    sizes = field.comm.allgather(field.operator.size)
    start = sum(sizes[: field.comm.rank])
    units = np.eye(sum(sizes), field.operator.size, -start)[spatial_order(_all_points(field.space))]
    parts = np.array_split(units, math.ceil(len(units) / min(256, field.operator.batch)))
    rows = [field.operator.covariance(part) for part in parts]
    return whole(field, np.vstack(rows))


def dense_matrices(space):
    """The oracle's points, mass and stiffness for a serial space, in the order of `points_of`."""
    points = _all_points(space)
    order = spatial_order(points)
    cells = np.argsort(order)[space.dofmap.list]
    simplex = is_simplex(space.mesh)
    return points[order], *oracle.matrices(
        points[order], cells, space.ufl_element().degree, simplex
    )

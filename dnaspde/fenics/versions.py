"""The calls that differ between DOLFINx 0.9 and 0.11, and between their PETScs."""

import ctypes
import re
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.blocks import number_distinct

OLDEST = (0, 9)
NEWEST = (0, 11)
VERSION = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))

# No bound on a facet's cells. That is None from 0.11 on, while 0.10 takes only a number.
ANY_NUMBER_OF_CELLS = None if VERSION >= (0, 11) else np.iinfo(np.int32).max


def create_mesh(
    comm: MPI.Comm,
    cells: Array,
    element: ufl.Mesh,
    points: Array,
    may_branch: bool = False,
    ranks: Array | None = None,
) -> dolfinx.mesh.Mesh:
    """Distribute cells and points, of which each rank passes a consecutive part. Collective.

    Args:
        comm: The ranks.
        cells: Indices into all ranks' points, shape (cells, nodes per cell).
        element: The geometry's.
        points: Shape (nodes, gdim).
        may_branch: Whether a facet may have more than two cells. Then `ranks` must be given, or the
            first rank must pass all cells.
        ranks: The rank that is to own each cell. By default a graph partitioner decides.
    """
    create: Any = dolfinx.mesh.create_mesh
    options = {}
    if may_branch and VERSION >= (0, 10):
        options["max_facet_to_cell_links"] = ANY_NUMBER_OF_CELLS
    partitioner = None
    if comm.size > 1:
        partitioner = _scotch_partitioner() if ranks is None else _given_partitioner(ranks)
    mesh = create(comm, cells, e=element, x=points, partitioner=partitioner, **options)
    if may_branch and VERSION < (0, 10) and _is_torn(mesh, cells):
        all_to_first_rank = _given_partitioner(np.zeros(len(cells)))
        element = ufl.Mesh(element.ufl_coordinate_element())  # the first belongs to the torn mesh
        mesh = create(comm, cells, e=element, x=points, partitioner=all_to_first_rank)
    return mesh


def graph_ranks(comm: MPI.Comm, cell: str, corners: Array) -> Array | None:
    """Let PT-SCOTCH choose a rank for each of this rank's cells, which must not branch. Collective.

    Returns:
        The ranks, or None if the build has no PT-SCOTCH.
    """
    partition: Any = _scotch_partitioner()
    if partition is None:
        return None
    flat = np.ascontiguousarray(corners, np.int64).ravel()
    return np.array(partition(comm, comm.size, [dolfinx.mesh.to_type(cell)], [flat]).array)


def _is_torn(mesh: dolfinx.mesh.Mesh, cells: Array) -> bool:
    """Tell whether 0.9 gave several ranks a vertex of their own where the mesh branches."""
    corners = cells[:, : len(basix.geometry(mesh.basix_cell()))].astype(np.int64)
    vertex_count = number_distinct(mesh.comm, [corners.ravel()]).blocks.total
    return bool(mesh.topology.index_map(0).size_global != vertex_count)


def _given_partitioner(ranks: Array) -> object:
    def partition(*_: object) -> object:
        destinations = dolfinx.graph.adjacencylist(ranks.astype(np.int32).reshape(-1, 1))
        return getattr(destinations, "_cpp_object", destinations)  # 0.9 does not wrap it

    return partition


def _scotch_partitioner() -> object:
    """PT-SCOTCH's, or None for DOLFINx's default if the build has no PT-SCOTCH.

    The default is ParMETIS where there is one. If no two cells share a facet, that fails on one
    rank and leaves the others waiting.
    """
    scotch = getattr(dolfinx.graph, "partitioner_scotch", None)
    if scotch is None:
        return None
    create: Any = dolfinx.mesh.create_cell_partitioner
    cells_per_facet = (2,) if VERSION >= (0, 11) else ()  # as in the default
    return create(scotch(), dolfinx.mesh.GhostMode.none, *cells_per_facet)


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> Array:
    """Return the rows of `mesh.geometry.x` that make each owned or ghost cell."""
    geometry: Any = mesh.geometry
    is_list = isinstance(getattr(geometry, "dofmaps", None), list | tuple)
    return geometry.dofmaps[0] if is_list else geometry.dofmap


def coordinate_element(mesh: dolfinx.mesh.Mesh) -> basix.finite_element.FiniteElement:
    """Return the scalar element that maps the reference cell to each cell."""
    domain: Any = mesh.ufl_domain()
    return domain.ufl_coordinate_element().basix_element


def is_simplex(mesh: dolfinx.mesh.Mesh) -> bool:
    """Tell whether the cells are simplices. UFL's own is a method in 0.9, and so always true."""
    return mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron")


def interpolation_points(space: dolfinx.fem.FunctionSpace) -> Array:
    """Return the points of the reference cell at which a space's element interpolates."""
    points: Any = space.element.interpolation_points
    return points() if callable(points) else points


def facet_nodes(mesh: dolfinx.mesh.Mesh, facets: Array) -> Array:
    """Return the rows of `mesh.geometry.x` on each facet, its vertices first."""
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim, tdim - 1)
    mesh.topology.create_connectivity(tdim - 1, tdim)
    if not len(facets):  # 0.9 would divide by their number
        return np.empty((0, len(coordinate_element(mesh).entity_closure_dofs[-2][0])), np.int32)
    return dolfinx.mesh.entities_to_geometry(mesh, tdim - 1, facets)


def is_unused(database: PETSc.Options, name: str) -> bool:
    """Tell whether PETSc has ignored an option of its global database."""
    if hasattr(database, "used"):
        return not database.used(name)
    # Before 3.23 only the C library says so, whose functions petsc4py's own library leads to.
    is_used = ctypes.c_int(1)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(is_used))
    return not is_used.value

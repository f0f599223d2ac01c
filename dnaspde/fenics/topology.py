"""Queries of a DOLFINx mesh's topology that both `fem/` and `files/` need."""

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fenics.versions import cell_nodes


def owned_cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    """Return how many cells this rank owns. They are numbered before its ghost cells."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def original_cell_indices(mesh: dolfinx.mesh.Mesh) -> Array:
    """Return a number, 0 or more, for each owned cell that does not depend on the partition.

    It is the cell's index in the input. A submesh has none, and gets the sum of its nodes'.
    """
    count = owned_cell_count(mesh)
    try:
        return mesh.topology.original_cell_index[:count]
    except RuntimeError:
        return mesh.geometry.input_global_indices[cell_nodes(mesh)[:count]].sum(axis=1)


def global_dof_indices(space: dolfinx.fem.FunctionSpace) -> Array:
    """Return the global index of each owned dof, followed by that of each ghost."""
    index_map = space.dofmap.index_map
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def exterior_facets(mesh: dolfinx.mesh.Mesh) -> Array:
    """Return the local indices of the owned facets that belong to only one cell. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    if topology.dim > 1:
        return dolfinx.mesh.exterior_facet_indices(topology)
    return _end_vertices(mesh)


def _end_vertices(mesh: dolfinx.mesh.Mesh) -> Array:
    """Find the owned vertices of an interval mesh that belong to one cell, over all ranks.

    Without ghost cells, DOLFINx takes a vertex where two ranks meet for an end of the line.
    """
    topology = mesh.topology
    cells_per_vertex = dolfinx.la.vector(topology.index_map(0))
    cell_vertices = topology.connectivity(1, 0).array[: 2 * owned_cell_count(mesh)]
    cells_per_vertex.array[:] = np.bincount(cell_vertices, minlength=len(cells_per_vertex.array))
    cells_per_vertex.scatter_reverse(dolfinx.la.InsertMode.add)
    owned_counts = cells_per_vertex.array[: cells_per_vertex.index_map.size_local]
    return np.flatnonzero(owned_counts == 1).astype(np.int32)

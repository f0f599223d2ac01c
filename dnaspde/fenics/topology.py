"""What both fields and files ask of a DOLFINx mesh."""

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array


def owned_cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    """How many cells this rank owns. They come before its ghosts."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def global_dof_indices(space: dolfinx.fem.FunctionSpace) -> Array:
    """The global index of each owned dof, and then of each ghost."""
    index_map = space.dofmap.index_map
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def exterior_facets(mesh: dolfinx.mesh.Mesh) -> Array:
    """The owned facets that have one cell. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    if topology.dim > 1:
        return dolfinx.mesh.exterior_facet_indices(topology)
    # Without ghost cells, DOLFINx takes a vertex where two ranks meet for an end of the line.
    counts = dolfinx.la.vector(topology.index_map(0))
    ends = topology.connectivity(1, 0).array[: 2 * owned_cell_count(mesh)]
    counts.array[:] = np.bincount(ends, minlength=len(counts.array))
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.flatnonzero(counts.array[: counts.index_map.size_local] == 1).astype(np.int32)

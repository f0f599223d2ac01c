"""The coordinates of dofs, the same to the last bit on any partition.

DOLFINx computes a dof's coordinates from whichever of its cells comes last, so their rounding
depends on the partition. Here every cell that holds a point gives the same bits, so the dofs of a
discontinuous space that share a point coincide exactly.
"""

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fenics.versions import cell_nodes, interpolation_points

BASIS_QUANTUM = 2.0**-40  # far above the rounding in a basis function's value
DOFS_AT_ONCE = 2**16  # which bounds the temporary arrays


def exact_points(space: dolfinx.fem.FunctionSpace, domain: Domain) -> Array:
    """The owned dofs' coordinates, of shape (owned dofs, coordinates)."""
    index_map = space.dofmap.index_map
    owned_count = index_map.size_local
    reference = interpolation_points(space)
    basis = np.asarray(domain.coordinate_element.tabulate(0, reference))[0, :, :, 0]
    basis = np.rint(basis / BASIS_QUANTUM) * BASIS_QUANTUM

    table = space.dofmap.list
    # For each dof, a place in the table that holds it.
    home = np.empty(owned_count + index_map.num_ghosts, np.int64)
    home[table.ravel()] = np.arange(table.size)
    points = np.zeros((owned_count, domain.points.shape[1]))
    for first in range(0, owned_count, DOFS_AT_ONCE):
        part = slice(first, min(first + DOFS_AT_ONCE, owned_count))
        cells, places = np.divmod(home[part], table.shape[1])
        terms = basis[places, :, np.newaxis] * domain.points[cell_nodes(space.mesh)[cells]]
        # In ascending order, since cells list their common nodes differently.
        for term in np.sort(terms, axis=1).transpose(1, 0, 2):
            points[part] += term
    return points

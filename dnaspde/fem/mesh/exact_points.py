"""The coordinates of dofs, the same to the last bit on any partition.

DOLFINx computes a dof's coordinates from whichever of its cells comes last, so their rounding
depends on the partition. Here every cell that holds a point gives the same bits, so the dofs of a
discontinuous space that share a point coincide exactly.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fenics.versions import cell_nodes, interpolation_points

BASIS_QUANTUM = 2.0**-40  # far above the rounding in a basis function's value
DOFS_AT_ONCE = 2**16  # which bounds the temporary arrays


def exact_points(dofs: MeshDofs) -> Array:
    """The owned dofs' coordinates, of shape (owned dofs, coordinates)."""
    space = dofs.space
    reference = interpolation_points(space)
    basis = np.asarray(dofs.domain.coordinate_element.tabulate(0, reference))[0, :, :, 0]
    basis = np.rint(basis / BASIS_QUANTUM) * BASIS_QUANTUM

    table = space.dofmap.list
    home = np.empty(len(dofs.global_indices), np.int64)  # a place in the table that holds each dof
    home[table.ravel()] = np.arange(table.size)
    points = np.zeros((dofs.size_local, dofs.dimension))
    for first in range(0, dofs.size_local, DOFS_AT_ONCE):
        part = slice(first, min(first + DOFS_AT_ONCE, dofs.size_local))
        cells, places = np.divmod(home[part], table.shape[1])
        terms = basis[places, :, np.newaxis] * dofs.domain.points[cell_nodes(space.mesh)[cells]]
        # In ascending order, since cells list their common nodes differently.
        for term in np.sort(terms, axis=1).transpose(1, 0, 2):
            points[part] += term
    return points

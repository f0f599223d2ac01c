"""Random load vectors b = F z whose covariance F Fᵀ is exactly a finite-element matrix.

F is put together from a factor of each cell's matrix. Its columns are numbered along a curve
through space, so that a seed gives the same load on any partition.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import share, together
from dnaspde.fem.linalg.matrix import Sparse
from dnaspde.fem.mesh.dofs import MeshNodes
from dnaspde.fem.mesh.morton import curve_keys, sorted_positions
from dnaspde.fem.spde.assembly import Operators

Entries = tuple[Array, Array, Array, int]  # local dofs, global columns, values; columns in all


def load_factor(operators: Operators, derivatives: bool, scale: float) -> tuple[Sparse, range]:
    """scale·F with F Fᵀ = A, or = M without derivatives; and the columns that this rank owns."""
    nodes, mesh = operators.nodes, operators.nodes.space.mesh
    linear = nodes.cells.shape[1] == nodes.domain.cells.shape[1] == mesh.topology.dim + 1
    if linear and not derivatives:
        dofs, columns, values, width = _simplex_entries(nodes, operators.cell_volumes())
    else:
        dofs, columns, values, width = _cholesky_entries(
            nodes, operators.cell_matrices(derivatives)
        )
    owned = share(width, nodes.comm.rank, nodes.comm.size)
    shape = (nodes.size, len(owned))
    return Sparse.from_entries(
        nodes.comm, shape, nodes.numbers[dofs], columns, scale * values
    ), owned


def _cell_keys(nodes: MeshNodes) -> tuple[Array, Array]:
    domain = nodes.domain
    centres = sum(domain.points[corner] for corner in domain.cells.T) / domain.cells.shape[1]
    ties = domain.mesh.topology.original_cell_index[: domain.cell_count]
    return curve_keys(np.asarray(centres), domain.bounds), ties


def _cholesky_entries(nodes: MeshNodes, matrices: Array) -> Entries:
    """One normal for each dof of each cell."""
    count, width = nodes.cells.shape
    keys = curve_keys(nodes.points, nodes.domain.bounds)
    order = np.argsort(keys[nodes.cells], axis=1, kind="stable")
    cells = np.arange(count)[:, np.newaxis, np.newaxis]
    with together(nodes.comm):
        try:
            factors = np.linalg.cholesky(matrices[cells, order[:, :, None], order[:, None, :]])
        except np.linalg.LinAlgError:
            raise ValueError(
                "A cell's matrix is singular: the cell has no volume, or is some 1e8 times "
                "smaller than the length. Is the length in the mesh's unit?"
            ) from None
    rows, columns = np.tril_indices(width)
    positions = sorted_positions(nodes.comm, *_cell_keys(nodes))
    return (
        np.take_along_axis(nodes.cells, order, axis=1)[:, rows],
        width * positions[:, np.newaxis] + columns,
        factors[:, rows, columns],
        width * nodes.comm.allreduce(count),
    )


def _simplex_entries(nodes: MeshNodes, volumes: Array) -> Entries:
    """A linear simplex has the mass matrix m (I + 11ᵀ): one normal a vertex and one a cell."""
    size, (count, corners) = nodes.size, nodes.cells.shape
    masses = volumes / (corners * (corners + 1))
    diagonal = nodes.gathered(nodes.cells, masses)
    geometry = nodes.space.mesh.geometry
    vertices = np.empty(len(nodes.numbers), np.int64)
    vertices[nodes.space.dofmap.list] = geometry.dofmaps[0]
    vertices = vertices[:size]
    cell_keys, cell_ties = _cell_keys(nodes)
    positions = sorted_positions(
        nodes.comm,
        np.concatenate([curve_keys(nodes.domain.points[vertices], nodes.domain.bounds), cell_keys]),
        np.concatenate([-1 - geometry.input_global_indices[vertices], cell_ties]),
    )
    return (
        np.concatenate([np.arange(size), nodes.cells.ravel()]),
        np.concatenate([positions[:size], np.repeat(positions[size:], corners)]),
        np.sqrt(np.concatenate([diagonal, np.repeat(masses, corners)])),
        nodes.comm.allreduce(size + count),
    )

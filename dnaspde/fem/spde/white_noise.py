"""Random load vectors b = F z whose covariance F Fᵀ is exactly a finite-element matrix.

F is put together from a factor of each cell's matrix. Its columns are numbered along a curve
through space, so that a seed gives the same load on any partition.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import block_range, collective_errors
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.morton import morton_keys, sorted_positions
from dnaspde.fem.spde.assembly import SpdeMatrices

Entries = tuple[Array, Array, Array, int]  # local dofs, global columns, values; columns in all


def white_noise_factor(
    operators: SpdeMatrices, derivatives: bool, scale: float
) -> tuple[PetscMatrix, range]:
    """scale·F with F Fᵀ = A, or = M without derivatives; and the columns that this rank owns."""
    dofs, mesh = operators.dofs, operators.dofs.space.mesh
    linear = dofs.cells.shape[1] == dofs.domain.cells.shape[1] == mesh.topology.dim + 1
    if linear and not derivatives:
        dof_indices, columns, values, width = _simplex_entries(dofs, operators.cell_volumes())
    else:
        dof_indices, columns, values, width = _cholesky_entries(
            dofs, operators.cell_matrices(derivatives)
        )
    owned = block_range(width, dofs.comm.rank, dofs.comm.size)
    shape = (dofs.size_local, len(owned))
    return PetscMatrix.from_entries(
        dofs.comm, shape, dofs.global_indices[dof_indices], columns, scale * values
    ), owned


def _cell_keys(dofs: MeshDofs) -> tuple[Array, Array]:
    domain = dofs.domain
    centres = sum(domain.points[corner] for corner in domain.cells.T) / domain.cells.shape[1]
    ties = domain.mesh.topology.original_cell_index[: domain.cell_count]
    return morton_keys(np.asarray(centres), domain.bounds), ties


def _cholesky_entries(dofs: MeshDofs, matrices: Array) -> Entries:
    """One normal for each dof of each cell."""
    count, width = dofs.cells.shape
    keys = morton_keys(dofs.points, dofs.domain.bounds)
    order = np.argsort(keys[dofs.cells], axis=1, kind="stable")
    cells = np.arange(count)[:, np.newaxis, np.newaxis]
    with collective_errors(dofs.comm):
        try:
            factors = np.linalg.cholesky(matrices[cells, order[:, :, None], order[:, None, :]])
        except np.linalg.LinAlgError:
            raise ValueError(
                "A cell's matrix is singular: the cell has no volume, or is some 1e8 times "
                "smaller than the length. Is the length in the mesh's unit?"
            ) from None
    rows, columns = np.tril_indices(width)
    positions = sorted_positions(dofs.comm, *_cell_keys(dofs))
    return (
        np.take_along_axis(dofs.cells, order, axis=1)[:, rows],
        width * positions[:, np.newaxis] + columns,
        factors[:, rows, columns],
        width * dofs.comm.allreduce(count),
    )


def _simplex_entries(dofs: MeshDofs, volumes: Array) -> Entries:
    """A linear simplex has the mass matrix m (I + 11ᵀ): one normal a vertex and one a cell."""
    size, (count, corners) = dofs.size_local, dofs.cells.shape
    masses = volumes / (corners * (corners + 1))
    diagonal = dofs.scatter_add(dofs.cells, masses)
    geometry = dofs.space.mesh.geometry
    vertices = np.empty(len(dofs.global_indices), np.int64)
    vertices[dofs.space.dofmap.list] = geometry.dofmaps[0]
    vertices = vertices[:size]
    cell_keys, cell_ties = _cell_keys(dofs)
    positions = sorted_positions(
        dofs.comm,
        np.concatenate([morton_keys(dofs.domain.points[vertices], dofs.domain.bounds), cell_keys]),
        np.concatenate([-1 - geometry.input_global_indices[vertices], cell_ties]),
    )
    return (
        np.concatenate([np.arange(size), dofs.cells.ravel()]),
        np.concatenate([positions[:size], np.repeat(positions[size:], corners)]),
        np.sqrt(np.concatenate([diagonal, np.repeat(masses, corners)])),
        dofs.comm.allreduce(size + count),
    )

"""Random load vectors b = F z whose covariance F Fᵀ is exactly a finite-element matrix.

F is put together from a factor of each cell's matrix. Its columns are numbered along a Morton
curve through the mesh, so that a seed gives the same load on any partition.
"""

from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import block_range, collective_errors
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.morton import morton_keys, sorted_positions
from dnaspde.fem.spde.assembly import SpdeMatrices


class WhiteNoiseFactor(NamedTuple):
    """A matrix F from independent normals to loads, and which of the normals this rank draws."""

    matrix: PetscMatrix
    owned_columns: range


class _Entries(NamedTuple):
    """This rank's entries of F, as three arrays of one shape."""

    local_rows: Array  # owned and ghost dofs
    global_columns: Array
    values: Array
    column_count: int  # on all ranks


class _SortKeys(NamedTuple):
    """What orders vertices or cells alike on any partition."""

    morton: Array
    tie_breakers: Array


def white_noise_factor(matrices: SpdeMatrices, stiffness: bool, scale: float) -> WhiteNoiseFactor:
    """Build a sparse factor of M or A, which need not be square. Collective.

    Args:
        matrices: M and A, of which only the cells' parts are computed.
        stiffness: Whether to factor A, and not M.
        scale: A number that multiplies the factor.

    Returns:
        F with F Fᵀ = scale² M, or scale² A.

    Raises:
        ValueError: A cell's matrix is singular.
    """
    dofs = matrices.dofs
    if _has_linear_simplices(dofs) and not stiffness:
        entries = _simplex_entries(dofs, matrices.cell_volumes())
    else:
        entries = _cholesky_entries(dofs, matrices.cell_matrices(stiffness))
    owned_columns = block_range(entries.column_count, dofs.comm.rank, dofs.comm.size)
    matrix = PetscMatrix.from_entries(
        dofs.domain.comm,
        (dofs.size_local, len(owned_columns)),
        dofs.global_indices[entries.local_rows],
        entries.global_columns,
        scale * entries.values,
    )
    return WhiteNoiseFactor(matrix, owned_columns)


def _has_linear_simplices(dofs: MeshDofs) -> bool:
    """Whether the cells are straight simplices, with elements of degree 1."""
    simplex_vertices = dofs.domain.dimension + 1
    return dofs.cells.shape[1] == dofs.domain.cells.shape[1] == simplex_vertices


def _cholesky_entries(dofs: MeshDofs, cell_matrices: Array) -> _Entries:
    """F from each cell's Cholesky factor, with one normal for each dof of each cell."""
    cell_count, dofs_per_cell = dofs.cells.shape
    # A Cholesky factor depends on the order of a cell's dofs, so their positions must decide it.
    keys = morton_keys(dofs.points, dofs.domain.bounds)
    order = np.argsort(keys[dofs.cells], axis=1, kind="stable")
    with collective_errors(dofs.comm):
        factors = _reordered_cholesky(cell_matrices, order)

    rows, columns = np.tril_indices(dofs_per_cell)
    cell_keys = _cell_keys(dofs.domain)
    cell_positions = sorted_positions(dofs.comm, cell_keys.morton, cell_keys.tie_breakers)
    return _Entries(
        local_rows=np.take_along_axis(dofs.cells, order, axis=1)[:, rows],
        global_columns=dofs_per_cell * cell_positions[:, np.newaxis] + columns,
        values=factors[:, rows, columns],
        column_count=dofs_per_cell * dofs.comm.allreduce(cell_count),
    )


def _reordered_cholesky(cell_matrices: Array, order: Array) -> Array:
    """The Cholesky factor of each cell's matrix, with its rows and columns in the cell's order."""
    cells = np.arange(len(order))[:, np.newaxis, np.newaxis]
    reordered = cell_matrices[cells, order[:, :, np.newaxis], order[:, np.newaxis, :]]
    try:
        return np.linalg.cholesky(reordered)
    except np.linalg.LinAlgError:
        raise ValueError(
            "A cell's matrix is singular: the cell has no volume, or is some 1e8 times "
            "smaller than the length. Is the length in the mesh's unit?"
        ) from None


def _simplex_entries(dofs: MeshDofs, volumes: Array) -> _Entries:
    """F for linear simplices, with one normal for each vertex and one for each cell.

    A cell's mass matrix is m (I + 11ᵀ). The terms m I of all cells add up to a diagonal matrix,
    which takes the vertices' normals, and each term m 11ᵀ takes its cell's.
    """
    vertex_count = dofs.size_local
    cell_count, vertices_per_cell = dofs.cells.shape
    masses = volumes / (vertices_per_cell * (vertices_per_cell + 1))
    diagonal = dofs.scatter_add(dofs.cells, masses)

    vertex_keys = _vertex_keys(dofs)
    cell_keys = _cell_keys(dofs.domain)
    positions = sorted_positions(
        dofs.comm,
        np.concatenate([vertex_keys.morton, cell_keys.morton]),
        np.concatenate([vertex_keys.tie_breakers, cell_keys.tie_breakers]),
    )
    vertex_columns, cell_columns = np.split(positions, [vertex_count])
    return _Entries(
        local_rows=np.concatenate([np.arange(vertex_count), dofs.cells.ravel()]),
        global_columns=np.concatenate([vertex_columns, np.repeat(cell_columns, vertices_per_cell)]),
        values=np.sqrt(np.concatenate([diagonal, np.repeat(masses, vertices_per_cell)])),
        column_count=dofs.comm.allreduce(vertex_count + cell_count),
    )


def _vertex_keys(dofs: MeshDofs) -> _SortKeys:
    """The keys of the owned dofs of a linear space, which lie on the geometry's nodes."""
    geometry = dofs.space.mesh.geometry
    node_of_dof = np.empty(len(dofs.global_indices), np.int64)
    node_of_dof[dofs.space.dofmap.list] = geometry.dofmaps[0]
    nodes = node_of_dof[: dofs.size_local]
    morton = morton_keys(dofs.domain.points[nodes], dofs.domain.bounds)
    # Negative, so that a vertex never ties with a cell.
    return _SortKeys(morton, -1 - geometry.input_global_indices[nodes])


def _cell_keys(domain: Domain) -> _SortKeys:
    """The keys of the owned cells, by their centres."""
    nodes_per_cell = domain.cells.shape[1]
    centres = sum(domain.points[nodes] for nodes in domain.cells.T) / nodes_per_cell
    morton = morton_keys(np.asarray(centres), domain.bounds)
    return _SortKeys(morton, domain.mesh.topology.original_cell_index[: domain.cell_count])

"""Random load vectors b = F z whose covariance F Fᵀ is exactly a finite-element matrix.

F is put together from a factor of each cell's matrix. Its columns are numbered along a Morton
curve through the mesh, so that a seed gives the same load on any partition.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import block_range, collective_errors
from dnaspde.core.random.products import NoiseProduct
from dnaspde.fem.linalg.matrix import PetscMatrix, owned_rows
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.morton import morton_keys, sorted_positions
from dnaspde.fem.spde.assembly import SpdeMatrices
from dnaspde.fenics.topology import original_cell_indices
from dnaspde.fenics.versions import cell_nodes


class WhiteNoiseFactor:
    """A matrix F from independent normals to loads.

    Attributes:
        matrix: F.
        owned_columns: The normals that are this rank's part of z.
        product: Draws the owned entries of F z.
    """

    def __init__(self, matrix: PetscMatrix, owned_columns: range) -> None:
        self.matrix = matrix
        self.owned_columns = owned_columns
        self.product = NoiseProduct(owned_rows(matrix.matrix))


class FactorEntries(NamedTuple):
    """This rank's entries of F, or of some of its columns, as flat arrays with global indices."""

    rows: Array
    columns: Array
    values: Array
    column_count: int  # on all ranks


class CellFactors(NamedTuple):
    """A square factor of the matrix of each of this rank's cells, with normals of its own.

    Attributes:
        rows: The global indices of each cell's dofs, shape (cells, n).
        factors: Shape (cells, n, n).
        columns: The global indices of each cell's normals, shape (cells, n).
        column_count: The normals of all ranks.
    """

    rows: Array
    factors: Array
    columns: Array
    column_count: int

    def entries(self) -> FactorEntries:
        """Return the entries that are not zero."""
        is_entry = self.factors != 0
        rows = np.broadcast_to(self.rows[:, :, np.newaxis], is_entry.shape)[is_entry]
        columns = np.broadcast_to(self.columns[:, np.newaxis], is_entry.shape)[is_entry]
        return FactorEntries(rows, columns, self.factors[is_entry], self.column_count)


class _SortKeys(NamedTuple):
    """What orders vertices or cells alike on any partition."""

    morton: Array
    tie_breakers: Array


def assemble_factor(
    comm: MPI.Comm, size_local: int, parts: list[FactorEntries], scale: float
) -> WhiteNoiseFactor:
    """Put the parts' columns side by side, and multiply them by `scale`. Collective."""
    starts = np.cumsum([0, *(part.column_count for part in parts)])
    owned_columns = block_range(int(starts[-1]), comm.rank, comm.size)
    matrix = PetscMatrix.from_entries(
        comm,
        (size_local, len(owned_columns)),
        np.concatenate([part.rows for part in parts]),
        np.concatenate([start + part.columns for start, part in zip(starts, parts)]),
        scale * np.concatenate([part.values for part in parts]),
    )
    return WhiteNoiseFactor(matrix, owned_columns)


def normal_count(dofs: MeshDofs, stiffness: bool) -> int:
    """Count the columns that `mesh_entries` would give, on all ranks."""
    cell_count = dofs.space.mesh.topology.index_map(dofs.domain.dimension).size_global
    if _has_linear_simplices(dofs) and not stiffness:
        return dofs.size_global + cell_count
    return dofs.cells.shape[1] * cell_count


def mesh_entries(matrices: SpdeMatrices, stiffness: bool) -> FactorEntries:
    """Find a sparse factor of A if `stiffness` is set, and else of M. Collective.

    Raises:
        ValueError: A cell's matrix is singular.
    """
    if _has_linear_simplices(matrices.dofs) and not stiffness:
        return _simplex_entries(matrices.dofs, matrices.cell_volumes())
    return mesh_cell_factors(matrices, stiffness).entries()


def mesh_cell_factors(matrices: SpdeMatrices, stiffness: bool) -> CellFactors:
    """Factorise each owned cell's part of A if `stiffness` is set, and else of M. Collective."""
    dofs = matrices.dofs
    keys = morton_keys(dofs.points, dofs.domain.bounds)
    order = np.argsort(keys[dofs.cells], axis=1, kind="stable")
    positions = sorted_positions(dofs.comm, *_cell_keys(dofs.domain))
    rows = dofs.global_indices[dofs.cells]
    return cell_factors(dofs.comm, rows, matrices.cell_matrices(stiffness), order, positions)


def cell_factors(
    comm: MPI.Comm, rows: Array, cell_matrices: Array, order: Array, positions: Array
) -> CellFactors:
    """Take the Cholesky factor of each cell's matrix. Collective.

    Args:
        comm: The ranks that share the cells.
        rows: The global indices of each cell's dofs, shape (cells, n).
        cell_matrices: Shape (cells, n, n).
        order: The order in which to eliminate each cell's dofs, shape (cells, n). A Cholesky
            factor depends on it, so it must not depend on the partition.
        positions: Each cell's place among those of all ranks, which numbers its normals.
    """
    count = rows.shape[1]
    factors = np.empty(cell_matrices.shape)
    with collective_errors(comm):
        cells = np.arange(len(order))[:, np.newaxis]
        factors[cells, order] = _reordered_cholesky(cell_matrices, order)
    columns = count * positions[:, np.newaxis] + np.arange(count)
    return CellFactors(rows, factors, columns, comm.allreduce(rows.size))


def _has_linear_simplices(dofs: MeshDofs) -> bool:
    """Whether the cells are straight simplices, with elements of degree 1."""
    simplex_vertices = dofs.domain.dimension + 1
    return dofs.cells.shape[1] == dofs.domain.cells.shape[1] == simplex_vertices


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


def _simplex_entries(dofs: MeshDofs, volumes: Array) -> FactorEntries:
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
    return FactorEntries(
        rows=dofs.global_indices[np.concatenate([np.arange(vertex_count), dofs.cells.ravel()])],
        columns=np.concatenate([vertex_columns, np.repeat(cell_columns, vertices_per_cell)]),
        values=np.sqrt(np.concatenate([diagonal, np.repeat(masses, vertices_per_cell)])),
        column_count=dofs.comm.allreduce(vertex_count + cell_count),
    )


def _vertex_keys(dofs: MeshDofs) -> _SortKeys:
    """The keys of the owned dofs of a linear space, which lie on the geometry's nodes."""
    geometry = dofs.space.mesh.geometry
    node_of_dof = np.empty(len(dofs.global_indices), np.int64)
    node_of_dof[dofs.space.dofmap.list] = cell_nodes(dofs.space.mesh)
    nodes = node_of_dof[: dofs.size_local]
    morton = morton_keys(dofs.domain.points[nodes], dofs.domain.bounds)
    # Negative, so that a vertex never ties with a cell.
    return _SortKeys(morton, -1 - geometry.input_global_indices[nodes])


def _cell_keys(domain: Domain) -> _SortKeys:
    """The keys of the owned cells, by their centres."""
    nodes_per_cell = domain.cells.shape[1]
    centres = sum(domain.points[nodes] for nodes in domain.cells.T) / nodes_per_cell
    morton = morton_keys(np.asarray(centres), domain.bounds)
    return _SortKeys(morton, original_cell_indices(domain.mesh))

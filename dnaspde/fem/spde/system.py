"""The unknowns and the matrices that a solve works with: the mesh's, and those of any collar."""

from functools import cached_property

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import global_max, owned_range
from dnaspde.fem.collar.cells import Collar
from dnaspde.fem.linalg.matrix import PetscMatrix, owned_rows
from dnaspde.fem.spde.assembly import SpdeMatrices, largest_eigenvalues
from dnaspde.fem.spde.white_noise import (
    CellFactors,
    FactorEntries,
    WhiteNoiseFactor,
    assemble_factor,
    cell_factors,
    mesh_cell_factors,
    mesh_entries,
)

UNIT_INTERVAL_EIGENVALUE = 12  # the largest of M⁻¹K, for a linear element of length 1


class SpdeSystem:
    """M and A, as `SpdeMatrices` defines them, over a mesh and its collar. Calls are collective.

    Attributes:
        matrices: Those of the mesh alone.
        collar: The cells beyond the boundary, or None.
        size_local: How many unknowns this rank owns. Its dofs of the mesh come first.
        size_global: The unknowns of all ranks.
    """

    def __init__(self, matrices: SpdeMatrices, collar: Collar | None) -> None:
        self.matrices = matrices
        self.collar = collar
        self.comm = matrices.dofs.comm
        self.dimension = matrices.dofs.domain.dimension
        self.size_local = collar.size_local if collar else matrices.dofs.size_local
        self.size_global = self.comm.allreduce(self.size_local)
        self.owned = owned_range(self.comm, self.size_local)

    @property
    def points(self) -> Array:
        """A position for each owned unknown."""
        return self.collar.points if self.collar else self.matrices.dofs.owned_points

    @cached_property
    def mass(self) -> PetscMatrix:
        """The assembled matrix M."""
        return self._assemble(stiffness=False)

    @cached_property
    def shifted_stiffness(self) -> PetscMatrix:
        """The assembled matrix A, before any Dirichlet condition."""
        return self._assemble(stiffness=True)

    def restriction(self) -> PetscMatrix:
        """Return the matrix that takes the unknowns to the mesh's dofs."""
        count = self.matrices.dofs.size_local
        rows = self.matrices.dofs.global_indices[:count]
        shape = (count, self.size_local)
        return PetscMatrix.from_entries(self.comm, shape, rows, self.unknowns(rows), np.ones(count))

    def unknowns(self, mesh_indices: Array) -> Array:
        """Return the unknowns of the mesh's dofs that have these global indices."""
        return self.collar.renumbered(mesh_indices) if self.collar else mesh_indices

    def eigenvalue_bound(self) -> float:
        """Bound the eigenvalues of M⁻¹A that reach the mesh, by the largest that one cell has.

        A collar's narrow columns have far larger ones. Their modes stay inside those columns, so a
        fractional power need not be right for them.
        """
        on_mesh = self.matrices.cell_matrices
        by_cell = largest_eigenvalues(on_mesh(stiffness=False), on_mesh(stiffness=True))
        bound = float(global_max(self.comm, by_cell))
        if self.collar is None:
            return bound
        return max(bound, 1 + UNIT_INTERVAL_EIGENVALUE / self.collar.depths[1] ** 2)

    def noise_factor(self, stiffness: bool, scale: float) -> WhiteNoiseFactor:
        """Build F with F Fᵀ = scale² A if `stiffness` is set, and else scale² M.

        Raises:
            ValueError: A cell's matrix is singular.
        """
        entries = mesh_entries(self.matrices, stiffness)
        parts = [entries._replace(rows=self.unknowns(entries.rows))]
        if self.collar:
            parts.append(self._prism_factors(self.collar, stiffness).entries())
        return self.assemble_factor(parts, scale)

    def assemble_factor(self, parts: list[FactorEntries], scale: float) -> WhiteNoiseFactor:
        """Put factors side by side, each with normals of its own, and multiply them by `scale`."""
        return assemble_factor(self.comm, self.size_local, parts, scale)

    def cell_factors(self, stiffness: bool) -> list[CellFactors]:
        """Factorise the matrix of each of the mesh's cells, and then of each prism of a collar."""
        on_mesh = mesh_cell_factors(self.matrices, stiffness)
        parts = [on_mesh._replace(rows=self.unknowns(on_mesh.rows))]
        if self.collar:
            parts.append(self._prism_factors(self.collar, stiffness))
        return parts

    def release(self) -> None:
        """Free all that is cached. It is computed again if it is needed."""
        for name in ("mass", "shifted_stiffness", "_prism_matrices"):
            vars(self).pop(name, None)

    @cached_property
    def _prism_matrices(self) -> tuple[Array, Array]:
        assert self.collar
        return self.collar.cell_matrices()

    def _prism_factors(self, collar: Collar, stiffness: bool) -> CellFactors:
        unknowns = collar.cell_unknowns()
        positions = np.arange(len(unknowns)) + collar.own_columns.start * collar.layer_count
        matrices = self._prism_matrices[stiffness]
        return cell_factors(self.comm, unknowns, matrices, collar.cell_orders(), positions)

    def _assemble(self, stiffness: bool) -> PetscMatrix:
        on_mesh = self.matrices.assemble(stiffness)
        if self.collar is None:
            return PetscMatrix(on_mesh)
        entries = owned_rows(on_mesh).tocoo()
        on_mesh.destroy()
        unknowns = self.collar.cell_unknowns()
        count = unknowns.shape[1]
        return PetscMatrix.from_entries(
            self.comm,
            (self.size_local, self.size_local),
            np.concatenate([self.owned.start + entries.row, np.repeat(unknowns, count)]),
            np.concatenate([self.unknowns(entries.col), np.tile(unknowns, count).ravel()]),
            np.concatenate([entries.data, self._prism_matrices[stiffness].ravel()]),
        )

"""A MeshField's problem, checked and in the form that every method needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.mesh.dofs import NEGLIGIBLE_WEIGHT, MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.models.matern import Matern
from dnaspde.models.model import Model

# A locator function, an array of facets, or a name or number from the mesh file.
BoundaryPart = Callable[[Array], Array] | Array | str | int
# Facet tags, or a list of groups, each of which is one part or several.
BoundaryGroups = dolfinx.mesh.MeshTags | Sequence[BoundaryPart | Sequence[BoundaryPart]]
PetscOptions = Mapping[str, str | float | None]

MAX_BORROWED_DEGREE = 2  # of the continuous space in which a discontinuous field is solved for


@dataclass
class FieldConfig:
    """The checked arguments of a MeshField, and what several methods derive from them.

    A cached property may be collective when it is first read, so all ranks must read it together.

    Attributes:
        dofs: The dofs of one component of the field.
        model: The covariance model.
        tol: The error of the covariance, divided by σ², to aim for.
        extension: The distance that a solve on the mesh adds on every side.
        groups: The user's parts of the boundary, for "dna". They are checked where they are used.
        solver: "auto", "direct" or "iterative".
        petsc_options: Options for each linear solver, without a prefix or leading dashes.
        growth: The factor by which the extension's cells widen from one layer to the next.
    """

    dofs: MeshDofs
    model: Model
    tol: float
    extension: float = 0.0
    groups: BoundaryGroups | None = None
    solver: str = "auto"
    petsc_options: PetscOptions = field(default_factory=dict)
    growth: float = 1.0

    @property
    def domain(self) -> Domain:
        """The geometry of the mesh."""
        return self.dofs.domain

    @property
    def matern(self) -> Matern:
        """The model, for a method that solves the SPDE. Any but a Matern raises ValueError."""
        if not isinstance(self.model, Matern):
            raise ValueError(
                f'Finite elements solve for a Matern model only; {self.model} needs method="embed" '
                'or "vecchia".'
            )
        return self.model

    @property
    def is_stationary(self) -> bool:
        """Whether the length is the same everywhere. A varying `sigma` does not count."""
        return not callable(self.model.length)

    @cached_property
    def anisotropy_transform(self) -> Array:
        """The matrix W for which |W δ| is the offset δ measured in correlation lengths.

        Its shape is (tdim, gdim) on a flat mesh, and (gdim, gdim) on a curved one. A varying
        length counts as 1 here, and is given by `cell_lengths`.
        """
        plane = self.domain.plane
        gdim = self.dofs.dimension
        if plane is None:
            return self.model.anisotropy_transform(gdim)
        tdim = len(plane)
        if tdim < gdim and self.model.axis_count == gdim:
            # The lengths are those of the surrounding space. Restrict their metric to the plane.
            restricted = self.model.anisotropy_transform(gdim) @ plane.T
            return np.linalg.cholesky(restricted.T @ restricted).T @ plane
        return self.model.anisotropy_transform(tdim) @ plane

    @cached_property
    def cell_lengths(self) -> dolfinx.fem.Function | None:
        """A varying length at each cell's centre, as a ("DG", 0) Function; else None."""
        if self.is_stationary:
            return None
        centres = MeshDofs(dolfinx.fem.functionspace(self.domain.mesh, ("DG", 0)))
        return centres.wrap(centres.evaluate("length", self.model.length, positive=True))

    @cached_property
    def cell_sizes(self) -> Array:
        """The size of each owned cell, in correlation lengths."""
        sizes = self.domain.cell_sizes(self.anisotropy_transform)
        if self.cell_lengths is None:
            return sizes
        return sizes / self.cell_lengths.x.array[: len(sizes)]

    @cached_property
    def solve_space(self) -> MeshDofs:
        """The dofs of a solve on the mesh: the field's own, if they are continuous."""
        if self.dofs.is_continuous:
            return self.dofs
        degree = int(np.clip(self.dofs.degree, 1, MAX_BORROWED_DEGREE))
        return MeshDofs(dolfinx.fem.functionspace(self.domain.mesh, ("Lagrange", degree)))

    @cached_property
    def solve_space_to_dofs(self) -> TransferMatrix | None:
        """The matrix that evaluates a solution at the field's dofs; None if they are its own."""
        if self.solve_space is self.dofs:
            return None
        basis = self.solve_space.basis(self.dofs.space.element.interpolation_points)
        own, solved = np.nonzero(np.abs(basis) > NEGLIGIBLE_WEIGHT)  # places in a cell
        return PetscMatrix.from_entries(
            self.domain.comm,
            (self.dofs.size_local, self.solve_space.size_local),
            self.dofs.global_indices[self.dofs.cells[:, own]],
            self.solve_space.global_indices[self.solve_space.cells[:, solved]],
            np.tile(basis[own, solved], (self.domain.cell_count, 1)),
        )

    @cached_property
    def dof_lengths(self) -> Array | None:
        """A varying length at the owned dofs, as the mean over their cells; else None."""
        if self.cell_lengths is None:
            return None
        cells = self.dofs.cells
        sums = self.dofs.scatter_add(cells, self.cell_lengths.x.array[: len(cells)])
        return sums / self.dofs.scatter_add(cells, np.ones(len(cells)))

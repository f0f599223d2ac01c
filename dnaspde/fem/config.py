"""A MeshField's problem, checked and in the form that every method needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.models.matern import Matern
from dnaspde.models.model import Model


@dataclass
class FieldConfig:
    dofs: MeshDofs  # of one component
    model: Model
    tol: float
    extension: float = 0.0
    groups: Any = None
    solver: str = "auto"
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    growth: float = 1.0  # of the extension's cells, from one layer to the next

    @property
    def domain(self) -> Domain:
        return self.dofs.domain

    @property
    def matern(self) -> Matern:
        if not isinstance(self.model, Matern):
            raise ValueError(
                f'Finite elements solve for a Matern model only; {self.model} needs method="embed".'
            )
        return self.model

    @property
    def is_stationary(self) -> bool:
        return not callable(self.model.length)

    @cached_property
    def anisotropy_transform(self) -> Array:
        """The matrix that gives an offset in lengths. It has a row for each axis of a flat mesh.

        A varying length is left out: see `cell_lengths`.
        """
        plane, coordinates = self.domain.plane, self.dofs.dimension
        if plane is None:
            return self.model.anisotropy_transform(coordinates)
        if len(plane) < coordinates and self.model.axis_count == coordinates:
            restricted = self.model.anisotropy_transform(coordinates) @ plane.T
            return np.linalg.cholesky(restricted.T @ restricted).T @ plane
        return self.model.anisotropy_transform(len(plane)) @ plane

    @cached_property
    def cell_lengths(self) -> dolfinx.fem.Function | None:
        """A varying length, at each cell's centre."""
        if self.is_stationary:
            return None
        cells = MeshDofs(dolfinx.fem.functionspace(self.domain.mesh, ("DG", 0)))
        return cells.wrap(cells.evaluate("length", self.model.length, positive=True))

    @cached_property
    def cell_sizes(self) -> Array:
        """Of the owned cells, in lengths."""
        sizes = self.domain.cell_sizes(self.anisotropy_transform)
        return (
            sizes if self.cell_lengths is None else sizes / self.cell_lengths.x.array[: len(sizes)]
        )

    @cached_property
    def solve_space(self) -> MeshDofs:
        """The continuous space in which a solve on the mesh takes place."""
        return self.dofs if self.dofs.degree else MeshDofs(self.domain.mesh)

    @cached_property
    def to_dofs(self) -> TransferMatrix | None:
        """From the carrier to the values at the cells' centres, if those are wanted."""
        if self.solve_space is self.dofs:
            return None
        columns = self.solve_space.global_indices[self.solve_space.cells]
        return PetscMatrix.from_entries(
            self.dofs.comm,
            (self.dofs.size_local, self.solve_space.size_local),
            np.repeat(self.dofs.global_indices[self.dofs.cells], columns.shape[1]),
            columns,
            np.full(columns.shape, 1 / columns.shape[1]),
        )

"""A MeshField's problem, checked and in the form that every method needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.matrices import Transfer
from dnaspde.fem.linalg.matrix import Sparse
from dnaspde.fem.mesh.dofs import MeshNodes
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.models.matern import Matern
from dnaspde.models.model import Model


@dataclass
class Setting:
    nodes: MeshNodes  # of one component
    model: Model
    tol: float
    extension: float = 0.0
    groups: Any = None
    solver: str = "auto"
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    growth: float = 1.0  # of the extension's cells, from one layer to the next

    @property
    def domain(self) -> Domain:
        return self.nodes.domain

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
    def whitening(self) -> Array:
        """The matrix that gives an offset in lengths. It has a row for each axis of a flat mesh.

        A varying length is left out: see `cell_lengths`.
        """
        plane, coordinates = self.domain.plane, self.nodes.dimension
        if plane is None:
            return self.model.whitening(coordinates)
        if len(plane) < coordinates and self.model.axis_count == coordinates:
            restricted = self.model.whitening(coordinates) @ plane.T
            return np.linalg.cholesky(restricted.T @ restricted).T @ plane
        return self.model.whitening(len(plane)) @ plane

    @cached_property
    def cell_lengths(self) -> dolfinx.fem.Function | None:
        """A varying length, at each cell's centre."""
        if self.is_stationary:
            return None
        cells = MeshNodes(dolfinx.fem.functionspace(self.domain.mesh, ("DG", 0)))
        return cells.wrap(cells.evaluate("length", self.model.length, positive=True))

    @cached_property
    def cell_sizes(self) -> Array:
        """Of the owned cells, in lengths."""
        sizes = self.domain.cell_sizes(self.whitening)
        return (
            sizes if self.cell_lengths is None else sizes / self.cell_lengths.x.array[: len(sizes)]
        )

    @cached_property
    def carrier(self) -> MeshNodes:
        """The continuous space in which a solve on the mesh takes place."""
        return self.nodes if self.nodes.degree else MeshNodes(self.domain.mesh)

    @cached_property
    def to_nodes(self) -> Transfer | None:
        """From the carrier to the values at the cells' centres, if those are wanted."""
        if self.carrier is self.nodes:
            return None
        columns = self.carrier.numbers[self.carrier.cells]
        return Sparse.from_entries(
            self.nodes.comm,
            (self.nodes.size, self.carrier.size),
            np.repeat(self.nodes.numbers[self.nodes.cells], columns.shape[1]),
            columns,
            np.full(columns.shape, 1 / columns.shape[1]),
        )

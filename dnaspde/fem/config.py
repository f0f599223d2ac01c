"""A MeshField's problem, checked and in the form that every method needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.mesh import scores
from dnaspde.fem.mesh.concavity import concave_boundary_points
from dnaspde.fem.mesh.dofs import NEGLIGIBLE_WEIGHT, MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.metric import MIN_PROJECTED_SHARE, CellMetric, cell_metric
from dnaspde.fem.mesh.parameters import values_at
from dnaspde.fem.mesh.same_parameter import is_same_parameter
from dnaspde.fenics.versions import interpolation_points
from dnaspde.fields.config import Config
from dnaspde.fields.plan import VARYING_LENGTH_REFUSAL
from dnaspde.models.matern import Matern
from dnaspde.models.model import constant_direction

# A locator function, an array of facets, or a name or number from the mesh file.
BoundaryPart = Callable[[Array], Array] | Array | str | int
# Facet tags, or a list of groups, each of which is one part or several.
BoundaryGroups = dolfinx.mesh.MeshTags | Sequence[BoundaryPart | Sequence[BoundaryPart]]
PetscOptions = Mapping[str, str | float | None]

FLAT_SHARE_OF_LENGTH = 0.01  # how thick a mesh may be and still count as flat; see `Domain.plane`
MAX_CELLS_AT_POINT = 64  # tetrahedra around a vertex number about 24
MAX_BORROWED_DEGREE = 2  # of the continuous space in which a discontinuous field is solved for


@dataclass
class MeshConfig(Config):
    """The checked arguments of a MeshField, and what several methods derive from them.

    Attributes:
        extension: The distance that a solve on the mesh adds on every side.
        groups: The user's parts of the boundary, for "dna". They are checked where they are used.
        solver: "auto", "direct" or "iterative".
        petsc_options: Options for each linear solver, without a prefix or leading dashes.
        growth: The factor by which the extension's cells widen from one layer to the next.
    """

    dofs: MeshDofs
    extension: float = 0.0
    groups: BoundaryGroups | None = None
    solver: str = "auto"
    petsc_options: PetscOptions = field(default_factory=dict)
    growth: float = 1.0

    def __post_init__(self) -> None:
        if self.model.is_stationary:
            shortest = float(np.min(self.model.constant_length))
            self.domain.max_flat_thickness = FLAT_SHARE_OF_LENGTH * shortest

    @property
    def given_options(self) -> list[str]:
        is_given = {
            "groups": self.groups is not None,
            "extension": self.extension,
            "growth": self.growth != 1,
            "solver": self.solver != "auto",
            "petsc_options": self.petsc_options,
        }
        return [name for name in is_given if is_given[name]]

    @property
    def domain(self) -> Domain:
        """The geometry of the mesh."""
        return self.dofs.domain

    @property
    def matern(self) -> Matern:
        """The model, for a method that solves the SPDE. Any but a Matern raises ValueError."""
        if isinstance(self.model, Matern):
            return self.model
        if not self.is_stationary:
            raise ValueError(VARYING_LENGTH_REFUSAL)
        raise ValueError(
            f'Finite elements solve for a Matern model only; {self.model} needs method="embed" '
            'or "vecchia".'
        )

    @property
    def is_stationary(self) -> bool:
        """Whether the lengths and their axes are the same in every cell. `sigma` may vary."""
        turns_with_mesh = self.model.direction is not None and self.domain.plane is None
        return self.model.is_stationary and not turns_with_mesh

    @cached_property
    def anisotropy_transform(self) -> Array:
        """The matrix W for which |W δ| is the offset δ measured in correlation lengths.

        Its shape is (tdim, gdim) on a flat mesh, and (gdim, gdim) on a curved one. Lengths that
        are not stationary count as 1 here, and are given by `cell_metric`.
        """
        plane = self.domain.plane
        gdim = self.dofs.dimension
        if not self.is_stationary:
            return np.eye(gdim) if plane is None else plane
        if plane is None or len(plane) == gdim:
            return self.model.anisotropy_transform(gdim)
        if self.model.direction is not None:
            return self._along_projected_direction(plane) @ plane
        if self.model.axis_count == gdim:
            # The lengths are those of the surrounding space. Restrict their metric to the plane.
            restricted = self.model.anisotropy_transform(gdim) @ plane.T
            return np.linalg.cholesky(restricted.T @ restricted).T @ plane
        return self.model.anisotropy_transform(len(plane)) @ plane

    def _along_projected_direction(self, plane: Array) -> Array:
        direction = constant_direction(self.model.direction, plane.shape[1])
        projected = plane @ direction
        if np.abs(projected).max() <= MIN_PROJECTED_SHARE * np.abs(direction).max():
            raise ValueError(f"direction={self.model.direction} is normal to the mesh everywhere.")
        in_plane = replace(self.model, direction=(*projected, 0.0))
        return in_plane.anisotropy_transform(len(plane))

    @cached_property
    def cell_metric(self) -> CellMetric | None:
        """The lengths and their axes in each owned cell; None if they are stationary."""
        return None if self.is_stationary else cell_metric(self.domain, self.model)

    @cached_property
    def cell_sizes(self) -> Array:
        """The size of each owned cell, in correlation lengths."""
        if self.cell_metric is None:
            return self.domain.cell_sizes(self.anisotropy_transform)
        nodes = self.domain.points[self.domain.cells]
        in_lengths = nodes @ self.cell_metric.transforms.transpose(0, 2, 1)
        return np.ptp(in_lengths, axis=1).max(axis=1)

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
        basis = self.solve_space.basis(interpolation_points(self.dofs.space))
        own, solved = np.nonzero(np.abs(basis) > NEGLIGIBLE_WEIGHT)  # places in a cell
        return PetscMatrix.from_entries(
            self.domain.comm,
            (self.dofs.size_local, self.solve_space.size_local),
            self.dofs.global_indices[self.dofs.cells[:, own]],
            self.solve_space.global_indices[self.solve_space.cells[:, solved]],
            np.tile(basis[own, solved], (self.domain.cell_count, 1)),
        )

    def is_same_parameter(self, name: str, own: object, coarse: Self, other: object) -> bool:
        return is_same_parameter(name, own, self.domain, other, coarse.domain)

    @cached_property
    def obstacles(self) -> Array:
        """The nodes of this rank's boundary facets that a way between two dofs may bend at."""
        return concave_boundary_points(self.dofs)

    @property
    def may_have_barriers(self) -> bool:
        return self.domain.plane is None or self.dofs.comm.allreduce(len(self.obstacles)) > 0

    @property
    def max_coincident(self) -> int:
        return 1 if self.dofs.is_continuous or self.dofs.degree == 0 else MAX_CELLS_AT_POINT

    def spacings(self, transform: Array) -> Array:
        return self.domain.cell_extents(transform) / max(self.dofs.degree, 1)

    def finest_pairs(self, transform: Array) -> Array:
        return scores.finest_pairs(self.dofs, transform)

    def closeness_scores(self) -> Array:
        return scores.shortest_edge_scores(self.dofs, self.anisotropy_transform)

    def geometric_scores(self) -> list[Array]:
        kinds = scores.geometric_scores(self.solve_space, self.anisotropy_transform)
        return [self.on_own_dofs(kind) for kind in kinds]

    def on_own_dofs(self, solve_scores: Array) -> Array:
        """Take scores from the solve space to the field's dofs. Each gets its cell's highest."""
        if self.solve_space is self.dofs:
            return solve_scores
        with_ghosts = self.solve_space.wrap(solve_scores).x.array
        by_cell = with_ghosts[self.solve_space.cells].max(axis=1)
        at_dofs = np.empty(self.dofs.size_local)
        at_dofs[self.dofs.cells] = by_cell[:, np.newaxis]
        return at_dofs

    @cached_property
    def mean_transform(self) -> Array:
        if self.is_stationary:
            return self.anisotropy_transform
        total = self.dofs.comm.allreduce(float(self.log_lengths().sum()))
        return self.anisotropy_transform / np.exp(total / self.dofs.size_global)

    def log_lengths(self) -> Array:
        """Return the logarithm of a varying length at each owned dof, averaged over the axes."""
        metrics = self.dof_metrics()
        assert metrics is not None
        return -np.log(np.trace(metrics, axis1=1, axis2=2) / self.dofs.dimension) / 2

    def transforms_at(self, points: Array) -> Array:
        if self.cell_metric is None:
            return super().transforms_at(points)
        gdim = self.dofs.dimension
        centres = MeshDofs(dolfinx.fem.functionspace(self.domain.mesh, ("DG", 0)))
        table = np.empty((centres.size_local, gdim**2))
        table[centres.cells[:, 0]] = self.cell_metric.tensors(1).reshape(table.shape)
        squares, axes = np.linalg.eigh(values_at(centres, table, points).reshape(-1, gdim, gdim))
        return (axes * np.sqrt(np.maximum(squares, 0))[:, np.newaxis]).transpose(0, 2, 1)

    def dof_metrics(self) -> Array | None:
        """Each is the mean over the dof's cells."""
        metric = self.cell_metric
        return None if metric is None else self.dofs.mean_over_cells(metric.tensors(1))

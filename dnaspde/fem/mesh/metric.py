"""A model's lengths and their directions in each cell, where these vary with position."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.parameters import evaluate
from dnaspde.models.axes import axes_along, rotated_axes
from dnaspde.models.model import Model, constant_direction, entries_of

# A direction whose projection onto a surface is a smaller share of it is normal but for rounding.
MIN_PROJECTED_SHARE = 1e-8


@dataclass(frozen=True)
class CellMetric:
    """The model at the centre of each owned cell.

    Attributes:
        axes: Orthonormal rows, shape (cells, k, gdim). k is tdim on a flat mesh, and else gdim.
        lengths: The length along each axis, shape (cells, k). On a curved mesh, all but the first
            are equal.
        tdim: The cells' dimension.
    """

    axes: Array
    lengths: Array
    tdim: int

    def scaled(self, factor: float) -> "CellMetric":
        """Return the metric in which every distance is `factor` times as large."""
        return CellMetric(self.axes, self.lengths / factor, self.tdim)

    @property
    def transforms(self) -> Array:
        """The matrices W that measure an offset in lengths, shape (cells, k, gdim)."""
        return self.axes / self.lengths[:, :, np.newaxis]

    @property
    def densities(self) -> Array:
        """What a unit of each cell's volume is in lengths, shape (cells,)."""
        return 1 / self.lengths[:, : self.tdim].prod(axis=1)

    def tensors(self, power: int) -> Array:
        """Return WᵀW for the power 1, and its inverse for -1; shape (cells, gdim, gdim)."""
        return np.einsum("cki,ck,ckj->cij", self.axes, self.lengths ** (-2 * power), self.axes)


def cell_metric(domain: Domain, model: Model) -> CellMetric:
    """Evaluate the model's lengths, angles and direction at the cells' centres. Collective.

    Raises:
        ValueError: A parameter is invalid somewhere, or they do not suit the mesh's dimension.
    """
    centres = MeshDofs(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    lengths = _at_centres(centres, "length", model.length, positive=True)
    plane = domain.plane
    frame = domain.bounds.axes if plane is None else plane
    axis_count = len(frame)

    if model.direction is not None:
        directions = _projected_directions(centres, model.direction)
        axes = axes_along(directions @ frame.T) @ frame
        lengths = lengths[:, np.minimum(np.arange(axis_count), 1)]  # along, across, across
    elif model.axis_count == 1:
        axes = np.broadcast_to(frame, (domain.cell_count, *frame.shape))
        lengths = np.repeat(lengths, axis_count, axis=1)
    elif plane is not None and model.axis_count == axis_count:
        angles = _at_centres(centres, "angle_degrees", model.angle_degrees, positive=False)
        axes = rotated_axes(angles, axis_count) @ frame
    else:
        raise ValueError(
            f"The {model.axis_count} lengths of {model} have no axes on this mesh. Give "
            "length=(along, across) and a direction."
        )
    return CellMetric(axes, lengths, domain.dimension)


def _at_centres(centres: MeshDofs, name: str, parameter: object, positive: bool) -> Array:
    """A parameter's entries in each owned cell, shape (cells, entries)."""
    columns = [
        evaluate(centres, name, entry, positive)[centres.cells[:, 0]]
        if callable(entry)
        else np.full(len(centres.cells), entry)
        for entry in entries_of(parameter)
    ]
    return np.column_stack(columns)


def _projected_directions(centres: MeshDofs, direction: object) -> Array:
    """The direction's part in each owned cell's tangent plane, shape (cells, gdim)."""
    domain = centres.domain
    gdim = centres.dimension
    if callable(direction):
        vectors = MeshDofs(dolfinx.fem.functionspace(domain.mesh, ("DG", 0, (gdim,))))
        given = evaluate(vectors, "direction", direction).reshape(-1, gdim)[vectors.cells[:, 0]]
    else:
        given = np.tile(constant_direction(direction, gdim), (domain.cell_count, 1))

    projected = given
    if domain.dimension < gdim:
        tangents, _ = np.linalg.qr(domain.cell_jacobians())
        projected = np.einsum("cik,cjk,cj->ci", tangents, tangents, given)
    is_lost = np.abs(projected).max(axis=1) <= MIN_PROJECTED_SHARE * np.abs(given).max(axis=1)
    with collective_errors(domain.comm):
        if is_lost.any():
            cell = int(np.argmax(is_lost))
            fault = "is normal to the mesh" if given[cell].any() else "is zero"
            place = format_point(centres.points[centres.cells[cell, 0]])
            raise ValueError(f"direction {fault} at {place}.")
    return projected

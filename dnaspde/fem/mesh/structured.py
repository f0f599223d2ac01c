"""Distributed meshes on tensor-product grids, and access to their dofs by grid index.

A "box" of a grid is the interval, rectangle or cuboid between neighbouring points. It is one cell
of the mesh, or is cut into simplices. Its corners are numbered by their offsets of 0 or 1 along the
axes, read as a binary number with x as the lowest bit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm, block_range, owned_range
from dnaspde.fem.linalg.matrix import PetscMatrix, require_indices
from dnaspde.fem.linalg.solvers import require_room
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fenics.versions import create_mesh, is_simplex
from dnaspde.grid.grid import Grid

TENSOR_CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
MAX_CORNERS = 8  # of a box, in 3D
PERIODS = (1, 2)  # in boxes: all are cut alike, or the diagonals alternate
STEP_TOLERANCE = 1e-6  # of a step: a margin that exceeds whole steps by less gets no further step


def box_mesh(comm: Comm, cells: Sequence[int], sides: Sequence[float]) -> dolfinx.mesh.Mesh:
    """Create DOLFINx's default mesh of simplices on a box at the origin. Collective.

    Args:
        comm: An mpi4py communicator. The mesh is distributed over it without ghost cells.
        cells: The number of subdivisions along each of 1 to 3 axes.
        sides: The box's length along each axis.

    Raises:
        TooLarge: The mesh's matrices would not fit in memory.
    """
    dimension = len(cells)
    vertex_count = math.prod(count + 1 for count in cells)
    require_room(comm, vertex_count, dimension)
    mpi_comm = cast(MPI.Comm, comm)
    no_ghosts = dolfinx.mesh.GhostMode.none
    if dimension == 1:
        return dolfinx.mesh.create_interval(mpi_comm, cells[0], [0, sides[0]], ghost_mode=no_ghosts)
    create = dolfinx.mesh.create_rectangle if dimension == 2 else dolfinx.mesh.create_box
    origin = [0.0] * dimension
    return create(mpi_comm, [origin, list(sides)], list(cells), ghost_mode=no_ghosts)


@dataclass(frozen=True)
class CellPattern:
    """A periodic way to cut a grid's boxes into cells.

    Attributes:
        cell: The name of the cell type.
        period: The number of boxes along each axis after which the pattern repeats, 1 or 2.
        box_positions: For each cell of one period, which box of the period holds it. Boxes are
            numbered as corners are. Shape (cells,).
        corners: The corners of that box that are the cell's vertices, shape (cells, vertices).
    """

    cell: str
    period: int
    box_positions: Array
    corners: Array

    @classmethod
    def uncut(cls, dimension: int) -> "CellPattern":
        """Return the pattern in which each box is one interval, quadrilateral or hexahedron."""
        all_corners = np.arange(2**dimension)
        return cls(TENSOR_CELLS[dimension], 1, np.array([0]), all_corners[np.newaxis])

    @classmethod
    def of(cls, vertices: MeshDofs, axes: Array, grid: Grid) -> "CellPattern":
        """Recognise the pattern of a mesh whose vertices are a grid's points. Collective.

        Args:
            vertices: The mesh's dofs of degree 1.
            axes: The directions of the grid's axes as rows, shape (tdim, gdim).
            grid: The grid, in the coordinates `axes @ x`.

        Returns:
            The mesh's own pattern if it is made of simplices and repeats; otherwise `uncut`.
        """
        comm = vertices.comm
        mesh = vertices.space.mesh
        indices = np.rint((vertices.points @ axes.T - grid.origin) / grid.steps).astype(np.int32)
        indices = indices[vertices.cells]  # (cells, vertices, axes)
        boxes = indices.min(axis=1)
        offsets = indices - boxes[:, np.newaxis]
        spans_several_boxes = comm.allreduce(int(offsets.max(initial=0) > 1))
        cells_per_box = comm.allreduce(len(boxes)) / math.prod(n - 1 for n in grid.shape)
        if spans_several_boxes or not is_simplex(mesh):
            return cls.uncut(grid.dimension)

        corner_masks = (1 << _binary_number(offsets)).sum(axis=1)  # bit k is set for the corner k
        for period in PERIODS:
            box_positions, masks = _distinct_cells(comm, boxes % period, corner_masks)
            repeats = len(masks) == cells_per_box * period**grid.dimension
            # Only where the mesh holds a whole period and its neighbours is that known to conform.
            if repeats and min(grid.shape) > period + 1:
                corners = np.array([_set_bits(mask) for mask in masks])
                return cls(mesh.topology.cell_name(), period, box_positions, corners)
        return cls.uncut(grid.dimension)


def _binary_number(bits: Array) -> Array:
    """Read the 0s and 1s along the last axis as a number, with the lowest bit first."""
    return bits @ 2 ** np.arange(bits.shape[-1])


def _set_bits(corner_mask: int) -> list[int]:
    return [corner for corner in range(MAX_CORNERS) if (corner_mask >> corner) & 1]


def _distinct_cells(comm: Comm, box_offsets: Array, corner_masks: Array) -> tuple[Array, Array]:
    """Find the distinct pairs of a box's position in the period and a mask, over all ranks."""
    mask_count = 2**MAX_CORNERS
    codes = np.unique(mask_count * _binary_number(box_offsets) + corner_masks)
    codes = np.unique(np.concatenate(comm.allgather(codes)))
    return np.divmod(codes, mask_count)


def padded_axis(axis: Array, margin: float, growth: float = 1.0, largest: float = np.inf) -> Array:
    """Extend a grid's axis at both ends.

    Args:
        axis: Ascending coordinates with equal steps, at least two.
        margin: The distance to add at each end. Without growth it is rounded up to whole steps.
        growth: The ratio of each new step to the one before. Above 1, the new steps are then
            scaled to add up to `margin`, or to one of the axis's steps if that is more.
        largest: The length at which the new steps stop growing.

    Returns:
        The coordinates of the longer axis, with `axis` in its middle.
    """
    step = axis[1] - axis[0]
    max_count = math.ceil(margin / step - STEP_TOLERANCE)
    if growth > 1 and largest == np.inf:
        # After this many steps, the last one alone would cover the margin.
        max_count = min(max_count, math.ceil(math.log1p(max_count) / math.log(growth)))
    with np.errstate(over="ignore"):  # a step that overflows is capped
        new_steps = step * growth ** np.arange(1.0, max_count + 1)
        distances = np.cumsum(np.minimum(new_steps, max(largest, step)))
    count = np.searchsorted(distances, margin - STEP_TOLERANCE * step) + 1
    distances = distances[:count]
    if growth > 1 and len(distances):
        distances *= max(margin, step) / distances[-1]
    return np.concatenate([axis[0] - distances[::-1], axis, axis[-1] + distances])


class StructuredDofs(MeshDofs):
    """The Lagrange dofs of a new mesh on a tensor-product grid.

    Attributes:
        axes: The coordinates of the dofs along each axis. They form a tensor-product grid too,
            which for degree 2 includes the midpoints.
    """

    def __init__(
        self,
        comm: Comm,
        axes: Sequence[Array],
        pattern: CellPattern,
        degree: int,
        start: Sequence[int],
    ) -> None:
        """Create the mesh and the space. Collective.

        Args:
            comm: The mpi4py communicator to distribute the mesh over.
            axes: The ascending coordinates of the vertices along each axis.
            pattern: How the boxes are cut into cells.
            degree: The element's degree, 1 or 2.
            start: The grid index of a box at which a period of the pattern begins.

        Raises:
            ValueError: PETSc's indices would be too narrow for a solve on it.
        """
        box_count = math.prod(len(axis) - 1 for axis in axes)
        # Every cell has a normal of its own, and one that is no simplex has one for each corner.
        is_uncut = pattern.cell in TENSOR_CELLS.values()
        normals = pattern.corners.size if is_uncut and len(axes) > 1 else len(pattern.corners)
        what = f"A solve on a box of {math.prod(map(len, axes)):.3g} nodes"
        require_indices(box_count * normals / pattern.period ** len(axes), what)
        cells = _block_of_cells(comm, [len(axis) for axis in axes], pattern, start)
        points = _block_of_points(comm, axes)
        element = basix.ufl.element("Lagrange", pattern.cell, 1, shape=(len(axes),))
        mesh = create_mesh(cast(MPI.Comm, comm), cells, ufl.Mesh(element), points)
        super().__init__(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))
        self.axes = [_subdivided(axis, degree) for axis in axes]

    def restriction(self, indices: Array, weights: Array) -> PetscMatrix:
        """Build the matrix that takes weighted sums of dofs, given by grid index. Collective.

        Args:
            indices: For each of this rank's rows, the dofs to add up, as flat indices (in C order)
                into the grid of `axes`. Shape (rows, terms).
            weights: The weight of each term, in the same shape.
        """
        # Only its owner knows a dof's global index, so go through a vector in the grid's order.
        to_grid_order = self._permutation_to_grid_order()
        row_count = len(weights)
        rows, terms = np.nonzero(weights)
        weighted_sums = PetscMatrix.from_entries(
            self.comm,
            (row_count, to_grid_order.shape[0]),
            owned_range(self.comm, row_count).start + rows,
            indices[rows, terms],
            weights[rows, terms],
        )
        return PetscMatrix(weighted_sums.matrix.matMult(to_grid_order.matrix))

    def _permutation_to_grid_order(self) -> PetscMatrix:
        grid_indices = []
        for axis, coordinates in zip(self.axes, self.owned_points.T):
            midpoints = (axis[1:] + axis[:-1]) / 2
            grid_indices.append(np.searchsorted(midpoints, coordinates))  # of the nearest point
        grid_shape = [len(axis) for axis in self.axes]
        owned_rows = block_range(self.size_global, self.comm.rank, self.comm.size)
        return PetscMatrix.from_entries(
            self.comm,
            (len(owned_rows), self.size_local),
            np.ravel_multi_index(tuple(grid_indices), grid_shape),
            self.global_indices[: self.size_local],
            np.ones(self.size_local),
        )


def _block_of_indices(comm: Comm, shape: Sequence[int]) -> tuple[Array, ...]:
    """List this rank's share of the indices into an array of this shape, one array an axis."""
    block = block_range(math.prod(shape), comm.rank, comm.size)
    return np.unravel_index(np.arange(block.start, block.stop), shape)


def _block_of_points(comm: Comm, axes: Sequence[Array]) -> Array:
    """List the coordinates of this rank's share of the grid's points."""
    indices = _block_of_indices(comm, [len(axis) for axis in axes])
    return np.column_stack([axis[index] for axis, index in zip(axes, indices)])


def _block_of_cells(
    comm: Comm, shape: Sequence[int], pattern: CellPattern, start: Sequence[int]
) -> Array:
    """List the cells in this rank's share of the boxes, by their vertices' flat grid indices."""
    dimension = len(shape)
    boxes = _block_of_indices(comm, [count - 1 for count in shape])
    lowest_vertices = np.ravel_multi_index(boxes, shape)[:, np.newaxis]
    box_positions = _binary_number((np.transpose(boxes) - start) % pattern.period)

    corner_numbers = np.arange(2**dimension)
    corner_offsets = tuple((corner_numbers >> axis) & 1 for axis in range(dimension))
    flat_offsets = np.ravel_multi_index(corner_offsets, shape)
    return np.vstack(
        [
            lowest_vertices[box_positions == position] + flat_offsets[corners]
            for position, corners in zip(pattern.box_positions, pattern.corners)
        ]
    )


def _subdivided(axis: Array, parts: int) -> Array:
    """Cut each step of the axis into equal parts."""
    step_count = len(axis) - 1
    fractional_indices = np.arange(parts * step_count + 1) / parts
    return np.interp(fractional_indices, np.arange(len(axis)), axis)

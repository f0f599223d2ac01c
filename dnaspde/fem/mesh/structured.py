"""Distributed meshes on a lattice of nodes, and values taken from them by lattice index."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm, block_range, owned_range
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.linalg.solvers import require_room
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.grid.grid import Grid

TENSOR_CELLS = ("interval", "quadrilateral", "hexahedron")


def box_mesh(comm: Comm, cells: Sequence[int], sides: Sequence[float]) -> dolfinx.mesh.Mesh:
    """DOLFINx's own simplices on a box that starts at the origin."""
    require_room(comm, math.prod(count + 1 for count in cells), len(cells))
    unghosted = dolfinx.mesh.GhostMode.none
    if len(cells) == 1:
        return dolfinx.mesh.create_interval(comm, cells[0], [0, sides[0]], ghost_mode=unghosted)
    create = dolfinx.mesh.create_rectangle if len(cells) == 2 else dolfinx.mesh.create_box
    return create(comm, [[0.0] * len(cells), list(sides)], list(cells), ghost_mode=unghosted)


@dataclass(frozen=True)
class CellPattern:
    """How a lattice's boxes are cut into cells. A box's corner k lies at the bits of k, x lowest.

    Each row of `cells` is a box's place within the period, and then a cell's corners.
    """

    cell: str
    period: int
    cells: Array

    @classmethod
    def uncut(cls, dimension: int) -> "CellPattern":
        return cls(TENSOR_CELLS[dimension - 1], 1, np.array([[0, *range(2**dimension)]]))

    @classmethod
    def of(cls, vertices: MeshDofs, axes: Array, grid: Grid) -> "CellPattern":
        """That of a mesh whose vertices are the grid's points; `uncut` if it does not repeat."""
        comm, bits = vertices.comm, 2 ** np.arange(grid.dimension)
        places = np.rint((vertices.points @ axes.T - grid.origin) / grid.steps).astype(np.int32)
        places = places[vertices.cells]
        boxes = places.min(axis=1)
        offsets = places - boxes[:, np.newaxis]
        local = not comm.allreduce(int(offsets.max(initial=0) > 1))
        masks = (1 << (offsets.clip(0, 1) @ bits)).sum(axis=1)
        each = comm.allreduce(len(boxes)) / math.prod(n - 1 for n in grid.shape)
        for period in (1, 2) if local and vertices.space.mesh.ufl_cell().is_simplex else ():
            codes = np.unique(256 * (boxes % period @ bits) + masks)
            codes = np.unique(np.concatenate(comm.allgather(codes))).tolist()
            # Only where the mesh holds a whole period and its neighbours is that known to conform.
            if len(codes) == each * period**grid.dimension and min(grid.shape) > period + 1:
                cells = [[code // 256, *(k for k in range(8) if code >> k & 1)] for code in codes]
                return cls(vertices.space.mesh.topology.cell_name(), period, np.array(cells))
        return cls.uncut(grid.dimension)


def padded_axis(axis: Array, margin: float, growth: float = 1.0, largest: float = np.inf) -> Array:
    """The axis with `margin` added at both ends: in whole steps, or ones that grow to `largest`."""
    step = axis[1] - axis[0]
    count = math.ceil(margin / step - 1e-6)
    if growth > 1 and largest == np.inf:
        count = min(count, math.ceil(math.log1p(count) / math.log(growth)))
    with np.errstate(over="ignore"):
        ends = np.cumsum(np.minimum(step * growth ** np.arange(1.0, count + 1), max(largest, step)))
    ends = ends[: np.searchsorted(ends, margin - 1e-6 * step) + 1]
    if growth > 1 and len(ends):
        ends *= max(margin, step) / ends[-1]
    return np.concatenate([axis[0] - ends[::-1], axis, axis[-1] + ends])


class StructuredDofs(MeshDofs):
    """Lagrange dofs of degree 1 or 2 on the lattice with these axes.

    Attributes:
        axes: the coordinates of the dofs, which form a lattice too.
    """

    def __init__(
        self,
        comm: Comm,
        axes: Sequence[Array],
        pattern: CellPattern,
        degree: int,
        start: Sequence[int],
    ) -> None:
        """`start` is the box at which the pattern's period begins."""
        shape, dimension = [len(axis) for axis in axes], len(axes)
        counts, bits = [n - 1 for n in shape], 2 ** np.arange(dimension)
        mine = block_range(math.prod(counts), comm.rank, comm.size)
        boxes = np.unravel_index(np.arange(mine.start, mine.stop), counts)
        firsts = np.ravel_multi_index(boxes, shape)[:, np.newaxis]
        places = (np.transpose(boxes) - start) % pattern.period @ bits
        corners = np.ravel_multi_index(tuple(np.arange(2**dimension) // bits[:, None] % 2), shape)
        cells = np.vstack([firsts[places == row[0]] + corners[row[1:]] for row in pattern.cells])
        mine = block_range(math.prod(shape), comm.rank, comm.size)
        indices = np.unravel_index(np.arange(mine.start, mine.stop), shape)
        points = np.column_stack([axis[index] for axis, index in zip(axes, indices)])
        element = basix.ufl.element("Lagrange", pattern.cell, 1, shape=(dimension,))
        mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points)
        super().__init__(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))
        self.axes = [
            np.interp(np.arange(degree * n + 1) / degree, np.arange(n + 1), axis)
            for n, axis in zip(counts, axes)
        ]

    def restriction(self, indices: Array, weights: Array) -> PetscMatrix:
        """Row i of this rank adds up the dofs at the flat lattice indices[i], with weights[i]."""
        comm, shape = self.comm, [len(axis) for axis in self.axes]
        places = [
            np.searchsorted((axis[1:] + axis[:-1]) / 2, x)
            for axis, x in zip(self.axes, self.owned_points.T)
        ]
        between = len(block_range(self.size_global, comm.rank, comm.size))
        to_lattice = PetscMatrix.from_entries(
            comm,
            (between, self.size_local),
            np.ravel_multi_index(tuple(places), shape),
            self.global_indices[: self.size_local],
            np.ones(self.size_local),
        )
        rows, corners = np.nonzero(weights)
        from_lattice = PetscMatrix.from_entries(
            comm,
            (len(weights), between),
            owned_range(comm, len(weights)).start + rows,
            indices[rows, corners],
            weights[rows, corners],
        )
        return PetscMatrix(from_lattice.matrix.matMult(to_lattice.matrix))

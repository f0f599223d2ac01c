"""Which rank gets which cell.

Recursive coordinate bisection (Berger and Bokhari, 1987) gives each rank a compact part. PT-SCOTCH
then finds parts that share about half as many nodes. It is not given the ranks' slices of the file:
unless that is ordered by place, nearly all neighbours would be on other ranks, which takes half as
much memory again.
"""

from mpi4py import MPI

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.machine import release_freed_memory
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.blocks import number_distinct
from dnaspde.core.parallel.collectives import owned_range
from dnaspde.core.parallel.routing import Route
from dnaspde.fenics.versions import graph_ranks
from dnaspde.files.readers.raw_mesh import CELL_SHAPES
from dnaspde.files.readers.slices import Sliced

# Of each cut. A layer of a regular mesh that lies in it is then parted along a line, not at random.
TILT = 1e-5
# PT-SCOTCH may be built to count in 32 bits. A cell has no more links than corners.
MAX_GRAPH_LINKS = 2**31 - 1


def cell_ranks(comm: MPI.Comm, cell: str, points: Array, cells: Array) -> Array:
    """Return the rank for each of this rank's cells. Collective.

    Args:
        comm: The ranks.
        cell: A key of `CELL_SHAPES`.
        points: This rank's even slice of the points, shape (nodes, gdim).
        cells: Any part of them, as indices into all ranks' points, shape (cells, nodes per cell).
    """
    dimension, corner_count = CELL_SHAPES[cell]
    corners = cells[:, :corner_count]
    ranks = bisection_ranks(comm, points, corners)
    # DOLFINx before 0.11 cannot make the graph of a line or a surface that branches between ranks.
    if dimension < points.shape[1] or comm.allreduce(corners.size) > MAX_GRAPH_LINKS:
        return ranks
    route = Route(comm, ranks)
    release_freed_memory()
    better_ranks = graph_ranks(comm, cell, route.send(corners))
    return ranks if better_ranks is None else route.reply(better_ranks)


def bisection_ranks(comm: MPI.Comm, points: Array, corners: Array) -> Array:
    """As `cell_ranks`, by bisection alone. The ranks' numbers of cells differ by at most 1."""
    vertices = Sliced(comm, points).at(corners)
    centres, widths = vertices.mean(axis=1), np.ptp(vertices, axis=1)
    del vertices
    total = comm.allreduce(len(corners))

    # A part is the cells of the ranks from `low` up to `high`, and is known by the former.
    low = np.zeros(len(corners), np.int64)
    high = np.full(len(corners), comm.size)
    for _ in range((comm.size - 1).bit_length()):
        middle = (low + high) // 2
        is_upper = _best_cut(comm, low, total * middle // comm.size, centres, widths)
        low, high = np.where(is_upper, middle, low), np.where(is_upper, high, middle)
    return low


def _best_cut(comm: MPI.Comm, parts: Array, starts: Array, centres: Array, widths: Array) -> Array:
    """Cut each part across the axis on which that meets the fewest cells.

    Args:
        comm: The ranks.
        parts: Each cell's.
        starts: For each cell, the place at which the upper side of its part is to start, if all
            ranks' cells are sorted by part.
        centres: Shape (cells, gdim).
        widths: Along each axis, in the same shape.

    Returns:
        Whether each cell is on the upper side.
    """
    lowest = np.column_stack([_least(comm, parts, each) for each in centres.T])
    sides = -np.column_stack([_least(comm, parts, -each) for each in centres.T]) - lowest
    scales = np.divide(1, sides, out=np.zeros(sides.shape), where=sides > 0)
    in_box = (centres - lowest[parts]) * scales[parts]  # from 0 to 1
    tilt = in_box @ (TILT * TIE_BREAK_DIRECTION[: centres.shape[1]])
    own = owned_range(comm, len(parts))
    indices = np.arange(own.start, own.stop)

    best = np.zeros(len(parts), bool)
    fewest = np.full(comm.size, np.inf)
    for heights, own_widths, scale in zip(in_box.T, widths.T, scales.T):
        is_upper = number_distinct(comm, [2 * parts + heights + tilt, indices]).numbers >= starts
        cuts = _least(comm, parts[is_upper], heights[is_upper])
        # If the centres do not differ along this axis, the cut meets all cells.
        is_met = np.abs(heights - cuts[parts]) <= own_widths * scale[parts] / 2
        counts = messages.allreduce(comm, np.bincount(parts[is_met], minlength=comm.size))
        best = np.where((counts < fewest)[parts], is_upper, best)
        fewest = np.minimum(fewest, counts)
    return best


def _least(comm: MPI.Comm, parts: Array, values: Array) -> Array:
    """The least value of each part on any rank, or infinity if it has none."""
    least = np.full(comm.size, np.inf)
    np.minimum.at(least, parts, values)
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return least

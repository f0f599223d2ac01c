"""Finding cells that overlap, in a mesh whose cells have the dimension of their space."""

import itertools

import basix
import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.parallel.routing import Route
from dnaspde.files.readers.checks.pieces import connected_pieces
from dnaspde.files.readers.raw_mesh import CellBlock, node_hashes
from dnaspde.files.readers.slices import Sliced, first_found, route_by_hash, with_own_points
from dnaspde.files.readers.splitting import SIMPLICES, lagrange

# Separate pieces are tried at this many cells' centres, each against the nearest cells of others.
TRIAL_CELLS = 2000
NEAR_CELLS = 16
# Cells as near as the last of those count too, so that the partition decides no tie. A regular grid
# has far fewer than this.
MAX_NEAR_CELLS = 64
DEPTH_SHARE = 0.05  # of the way from a facet to its cell's centre; less is contact, not overlap
ROUNDING_SHARE = 1e-6  # of that way, within which a point lies on the facet
STEP_SHARE = 0.25  # of the way between two centres, over which a shallow overlap must reach


class _Cells:
    """The cells of all ranks, which are known by their index among all."""

    def __init__(self, points: Sliced, block: CellBlock) -> None:
        self.comm = points.comm
        self.points = points
        self.corners = Sliced(self.comm, block.corners)
        self.facets = np.array(basix.topology(basix.CellType[block.cell])[-2])

    def vertices(self, cells: Array) -> Array:
        """Return the coordinates of the corners, shape (cells, corners, gdim). Collective."""
        return self.points.at(self.corners.at(cells))

    def place_of_first(self, cells: Array) -> str | None:
        """Return on all ranks where the lowest rank's first cell lies, if any. Collective."""
        vertices: Array | None = first_found(self.comm, self.vertices(cells[:1]))
        return None if vertices is None else format_point(vertices.mean(axis=0))

    def refuse_any(self, cells: Array, how: str) -> None:
        """Raise ValueError on all ranks if any of them names a cell. Collective."""
        if place := self.place_of_first(cells):
            raise ValueError(f"its cells overlap near {place}: {how}. Repair the mesh.")


def check_overlaps(points: Sliced, block: CellBlock) -> list[str]:
    """Refuse cells that share a facet in threes or fold over each other.

    Collective. The cells must be divided evenly among the ranks. Each message names a place, which
    is the same on any number of ranks.

    Returns:
        A notice if separate pieces lie in each other, as embedded reinforcement does.

    Raises:
        ValueError: Cells of one piece overlap.
    """
    cells = _Cells(points, block)
    own_points, own_block = with_own_points(points, block)
    sides = _sides_of_facets(own_points, own_block, cells.facets)
    neighbours, is_folded, is_outer = _neighbours(cells, sides)

    one, other = neighbours[is_folded].T
    if block.nodes.shape[1] > block.corners.shape[1]:
        # A curved cell may look folded by its corners, and yet be sound.
        ones, others = cells.vertices(one), cells.vertices(other)
        holds_other = _holds(ones, cells.facets, others.mean(axis=1))
        one = one[holds_other | _holds(others, cells.facets, ones.mean(axis=1))]
    cells.refuse_any(one, "one is folded over its neighbour")

    hosts, guests = _cells_in_others(cells, own_points, own_block.corners, is_outer)
    if cells.comm.allreduce(len(hosts)):
        pieces = connected_pieces(cells.corners.blocks, neighbours)
        strangers = guests[pieces.at(hosts) != pieces.at(guests)]
        firsts = np.concatenate(cells.comm.allgather(np.sort(strangers)[:1]))
        if place := cells.place_of_first(np.sort(firsts)):
            return [
                f"two separate pieces lie in each other near {place}, and both were read. If that "
                "is not meant, repair the mesh or take one region."
            ]
    return []


def _neighbours(cells: _Cells, sides: Array) -> tuple[Array, Array, Array]:
    """Match the facets, each on the rank of its hash, and refuse three that are the same.

    Returns:
        The pairs of cells that share a facet, the lower first, in the order of the facets' hashes;
        for each whether both lie on the same side of it; and which facets of this rank's cells
        have no second cell, shape (cells, facets).
    """
    hashes = node_hashes(cells.corners.own)
    keys = sum(hashes[:, column] for column in cells.facets.T).ravel()  # type: ignore[union-attr]
    del hashes
    route = route_by_hash(cells.comm, keys)
    keys = route.send(keys)
    order = _order_of_hashes(keys)
    keys = keys[order]
    own = cells.corners.blocks.own
    owners = route.send(np.arange(own.start, own.stop).repeat(len(cells.facets)))[order]
    sides = route.send(sides.ravel())[order]

    is_repeat = keys[1:] == keys[:-1]
    is_single = np.ones(len(keys), bool)
    is_single[1:] &= ~is_repeat
    is_single[:-1] &= ~is_repeat
    is_outer: Array = np.zeros(len(keys), bool)
    is_outer[order[is_single]] = True
    is_outer = route.reply(is_outer).reshape(-1, len(cells.facets))
    del order, is_single

    in_threes = np.flatnonzero(is_repeat[1:] & is_repeat[:-1])
    sharers = owners[keys == keys[in_threes[0]]] if len(in_threes) else owners[:0]
    cells.refuse_any(np.sort(sharers), "three share a facet")
    del keys

    pairs = np.column_stack([owners[:-1][is_repeat], owners[1:][is_repeat]])
    pairs.sort(axis=1)
    return pairs, sides[:-1][is_repeat] * sides[1:][is_repeat] > 0, is_outer


def _order_of_hashes(keys: Array) -> Array:
    """As `np.argsort` for random 64-bit words, but several times as fast.

    A plain sort, with each key's index in place of its lowest bits, leaves next to nothing to do.
    """
    mask = np.uint64(2 ** len(keys).bit_length() - 1)
    packed = keys & ~mask
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    order = (packed & mask).view(np.int64)
    return order[np.argsort(keys[order], kind="stable")]


def _normals(vertices: Array) -> Array:
    """Of facets with these vertices in Basix's order: (…, vertices, gdim) → (…, gdim)."""
    if vertices.shape[-2] == 1:
        return np.ones(vertices[..., 0, :].shape)
    if vertices.shape[-2] == 2:
        return (vertices[..., 1, ::-1] - vertices[..., 0, ::-1]) * [1, -1]
    return np.cross(
        vertices[..., -1, :] - vertices[..., 0, :], vertices[..., 2, :] - vertices[..., 1, :]
    )


def _sides_of_facets(points: Array, block: CellBlock, facets: Array) -> Array:
    """±1 for the side of each facet that its cell lies on, as the facet's node numbers orient it.

    It follows from the cell's orientation, and so holds however warped the facet is.
    """
    reference = np.asarray(basix.geometry(basix.CellType[block.cell]))
    inward = reference.mean(axis=0) - reference[facets[:, 0]]
    reference_sides = np.sign((_normals(reference[facets]) * inward).sum(axis=1))
    orientations = np.sign(determinants(centre_jacobians(points, block)))
    turns = np.column_stack([_turn(block.corners[:, facet]) for facet in facets])
    return (orientations[:, np.newaxis] * reference_sides * turns).astype(np.int8)


def _turn(corners: Array) -> Array:
    """±1 for each facet, by the way round that its corners are listed."""
    if corners.shape[1] == 4:  # the two ends of each diagonal, and which diagonal comes first
        a, b, c, d = corners.T
        return np.sign(d - a) * np.sign(c - b) * np.sign(np.minimum(b, c) - np.minimum(a, d))
    turn = np.ones(len(corners), np.int8)
    for earlier, later in itertools.combinations(corners.T, 2):
        turn[earlier > later] *= -1
    return turn


def centre_jacobians(points: Array, block: CellBlock) -> Array:
    """Of the straight cell on each cell's corners, at its centre: (cells, tdim, gdim)."""
    edges = points.take(block.corners[:, 1:], axis=0)  # several times as fast as indexing
    edges -= points.take(block.corners[:, :1], axis=0)
    if block.cell in SIMPLICES:
        return edges
    element = lagrange(block.cell, 1)
    centre = np.asarray(element.points).mean(axis=0, keepdims=True)
    return np.asarray(element.tabulate(1, centre))[1:, 0, 1:, 0] @ edges


def determinants(rows: Array) -> Array:
    """Of small matrices, shape (n, d, d), far faster than LAPACK finds them."""
    if rows.shape[1] == 1:
        return rows[:, 0, 0]
    if rows.shape[1] == 2:
        return rows[:, 0, 0] * rows[:, 1, 1] - rows[:, 0, 1] * rows[:, 1, 0]
    return np.einsum("ij,ij->i", rows[:, 0], np.cross(rows[:, 1], rows[:, 2]))


def _cells_in_others(
    cells: _Cells, points: Array, corners: Array, is_outer: Array
) -> tuple[Array, Array]:
    """Find which of this rank's cells, with these corners, hold the centre of a trial cell.

    The centre may lie on a facet. Close to an outer one, it counts only if the trial cell reaches
    well into the other.

    Returns:
        Those cells, and the trial cell of each.
    """
    division = cells.corners.blocks
    centres = sum(points[column] for column in corners.T) / corners.shape[1]
    assert isinstance(centres, np.ndarray)
    step = 1 + division.total // TRIAL_CELLS
    trials = np.arange(0, division.total, step)
    own_trials = slice(-division.own.start % step, None, step)
    trial_centres = np.vstack(cells.comm.allgather(centres[own_trials]))
    trial_vertices = np.vstack(cells.comm.allgather(points[corners[own_trials]]))

    tree = scipy.spatial.KDTree(centres, balanced_tree=False)
    distances, near = tree.query(trial_centres, MAX_NEAR_CELLS)
    reach = _reach(cells.comm, distances[:, :NEAR_CELLS])
    rows, columns = np.nonzero((distances <= reach[:, np.newaxis]) & (near < len(centres)))
    hosts = near[rows, columns]
    depths = _depths(points[corners[hosts]], cells.facets, trial_centres[rows])
    is_held = (depths > -ROUNDING_SHARE).all(axis=1) & (hosts + division.own.start != trials[rows])
    hosts, rows, depths = hosts[is_held], rows[is_held], depths[is_held]
    is_inside = ((depths > DEPTH_SHARE) | ~is_outer[hosts]).all(axis=1)
    further_in = trial_centres[rows] + STEP_SHARE * (centres[hosts] - trial_centres[rows])
    is_inside |= _holds(trial_vertices[rows], cells.facets, further_in)
    return hosts[is_inside] + division.own.start, trials[rows[is_inside]]


def _reach(comm: Comm, distances: Array) -> Array:
    """From each rank's k least distances for each trial, the k-th least of all ranks'."""
    trials = np.arange(len(distances))
    route = Route(comm, Blocks(comm, len(trials)).owners(trials))
    by_trial = np.argsort(route.send(trials))
    table = route.send(distances)[by_trial].reshape(-1, comm.size * distances.shape[1])
    reach = np.empty(len(by_trial))
    reach[by_trial] = np.sort(table, axis=1)[:, distances.shape[1] - 1].repeat(comm.size)
    return route.reply(reach)


def _holds(vertices: Array, facets: Array, targets: Array) -> Array:
    """Whether each cell with these vertices has its target point well inside."""
    return (_depths(vertices, facets, targets) > DEPTH_SHARE).all(axis=1)


def _depths(vertices: Array, facets: Array, targets: Array) -> Array:
    """How far each cell's target lies behind each facet, if its centre lies at 1."""
    facet_vertices = vertices[:, facets]
    normals = _normals(facet_vertices)
    middles = facet_vertices.mean(axis=2)

    def heights(points: Array) -> Array:
        return (normals * (points[:, np.newaxis] - middles)).sum(axis=2)

    own_heights = heights(vertices.mean(axis=1))
    return np.divide(
        heights(targets), own_heights, out=np.full_like(own_heights, -1), where=own_heights != 0
    )

"""Finding the cells that points lie in, on whichever rank, and the basis functions' values there.

Distances from a cell are relative to its size, and are about 0 for a point inside it. Of several
cells that hold a point, as on a facet or a crack, it gets the one that it enters when it is nudged
along a fixed direction. So the partition does not decide.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import basix
import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION, axis_rounding, axis_spans
from dnaspde.core.parallel import messages
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fenics.versions import is_simplex

# Empirical tolerances, as fractions of a cell's size.
INSIDE_TOLERANCE = 1e-6  # how far outside a cell a point may lie and still count as inside
MAX_ROUNDING = 0.05  # how much further, in a thin cell that is far from the origin
SURFACE_TOLERANCE = 0.2  # how far off a surface's flat cells a point of the true surface may lie
SEARCH_MARGIN = 0.25  # added to bounding boxes, since curved cells bulge beyond their nodes

NUDGE = 1e-10  # of the domain's diameter: far above rounding, and far below a cell's size

POINTS_PER_QUERY = 2**14  # bounds the memory that the pairs of points and candidate cells take

AFFINE_NEWTON_STEPS = 2  # the first is exact, and the second measures the residual
CURVED_NEWTON_STEPS = 10  # an empirical choice
REFERENCE_BOUNDS = (-0.5, 1.5)  # keep the iterates of far points near the reference cell
REGULARISATION = 1e-30  # added to JᵀJ, so that a Jacobian of zero raises no error

# From points of the reference cell and their nudges, each of shape (n, tdim), to weights of shape
# (n, dofs of a cell).
Basis = Callable[[Array, Array], Array]


class PointLocations(NamedTuple):
    """How to evaluate a function u at n points: at point i it is `weights[i] @ u[dofs[i]]`.

    Attributes:
        dofs: The global dofs of the cell that holds each point, shape (n, dofs of a cell).
        weights: The values of their basis functions at the point; 0 if no cell holds it.
        inside: Whether a cell holds the point, shape (n,).
    """

    dofs: Array
    weights: Array
    inside: Array


class _Reply(NamedTuple):
    """What a rank answers about those of another rank's points that lie in its cells."""

    found: Array  # their positions among the points that were sent
    distances: Array
    dofs: Array
    weights: Array


class _BestCells(NamedTuple):
    """For each point, the owned cell that holds it, and that it leaves least when nudged."""

    distances: Array  # after the nudge; infinite where no cell holds it
    cells: Array
    reference_points: Array
    nudges: Array  # in the reference cell


def locate(domain: Domain, basis: Basis, cell_dofs: Array, points: Array) -> PointLocations:
    """Locate this rank's points in the whole mesh. Collective.

    A point is sent to each rank whose cells' bounding box holds it, and the best reply is kept.

    Args:
        domain: The mesh.
        basis: Gives the weights of a cell's dofs at points of the reference cell.
        cell_dofs: The global dofs of each owned cell, shape (owned cells, dofs of a cell).
        points: This rank's points, shape (n, gdim). There may be none.
    """
    comm = domain.comm
    margin = SEARCH_MARGIN * domain.cell_sizes(domain.bounds.axes).max(initial=0)
    indices_by_rank = _points_near_each_rank(domain, points, margin)
    requests = messages.alltoall(comm, [points[indices] for indices in indices_by_rank])
    replies = messages.alltoall(
        comm, [_answer(domain, basis, cell_dofs, request, margin) for request in requests]
    )

    distances = np.full(len(points), np.inf)
    dofs = np.zeros((len(points), cell_dofs.shape[1]), np.int64)
    weights = np.zeros((len(points), cell_dofs.shape[1]))
    for indices, reply in zip(indices_by_rank, replies):
        found = indices[reply.found]
        is_better = reply.distances < distances[found]
        improved = found[is_better]
        distances[improved] = reply.distances[is_better]
        dofs[improved] = reply.dofs[is_better]
        weights[improved] = reply.weights[is_better]
    return PointLocations(dofs, weights, inside=distances < np.inf)


def _points_near_each_rank(domain: Domain, points: Array, margin: float) -> list[Array]:
    """List, for each rank, the indices of the points in the padded bounding box of its cells."""
    nodes = domain.points[domain.cells.ravel()]
    own_low = nodes.min(axis=0, initial=np.inf) - margin
    own_high = nodes.max(axis=0, initial=-np.inf) + margin
    return [
        np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
        for low, high in domain.comm.allgather((own_low, own_high))
    ]


def _answer(
    domain: Domain,
    basis: Basis,
    cell_dofs: Array,
    points: Array,
    margin: float,
) -> _Reply:
    best = _best_owned_cells(domain, points, margin)
    found = np.flatnonzero(best.distances < np.inf)
    if len(found):
        weights = basis(best.reference_points[found], best.nudges[found])
    else:
        weights = np.empty((0, cell_dofs.shape[1]))
    return _Reply(found, best.distances[found], cell_dofs[best.cells[found]], weights)


def _best_owned_cells(domain: Domain, points: Array, margin: float) -> _BestCells:
    best = _BestCells(
        distances=np.full(len(points), np.inf),
        cells=np.zeros(len(points), np.int64),
        reference_points=np.zeros((len(points), domain.dimension)),
        nudges=np.zeros((len(points), domain.dimension)),
    )
    owned_cells = np.arange(domain.cell_count, dtype=np.int32)
    # The search with wide boxes is slow, so it gets only the points that the tight one misses.
    for padding in (INSIDE_TOLERANCE * margin + axis_rounding(_bounds(domain)).max(), margin):
        missing = np.flatnonzero(best.distances == np.inf)
        if not len(missing) or not len(owned_cells):
            break
        tree = dolfinx.geometry.bb_tree(
            domain.mesh, domain.dimension, padding=padding, entities=owned_cells
        )
        for indices in np.array_split(missing, 1 + len(missing) // POINTS_PER_QUERY):
            _search_tree(domain, tree, points, indices, best)
    return best


def _search_tree(
    domain: Domain,
    tree: dolfinx.geometry.BoundingBoxTree,
    points: Array,
    indices: Array,
    best: _BestCells,
) -> None:
    """For each of `points[indices]`, write to `best` the best of the cells whose boxes hold it."""
    points_3d = np.pad(points[indices], ((0, 0), (0, 3 - points.shape[1])))
    collisions = dolfinx.geometry.compute_collisions_points(tree, points_3d)
    pair_cells = collisions.array
    if not len(pair_cells):
        return
    pair_points = np.repeat(indices, np.diff(collisions.offsets))
    distances, reference_points, nudges = _pull_back(domain, points[pair_points], pair_cells)

    order = np.lexsort((distances, pair_points))  # by point, then by distance
    matched, first_positions = np.unique(pair_points[order], return_index=True)
    best_pairs = order[first_positions]
    best.distances[matched] = distances[best_pairs]
    best.cells[matched] = pair_cells[best_pairs]
    best.reference_points[matched] = reference_points[best_pairs]
    best.nudges[matched] = nudges[best_pairs]


def _pull_back(domain: Domain, points: Array, cells: Array) -> tuple[Array, Array, Array]:
    """Return for each `points[i]` in `cells[i]` the entries of `_BestCells` but the cell.

    This is the Gauss-Newton method for all pairs at once. DOLFINx's own pull-back takes one cell
    at a time, and raises an error if it does not converge.
    """
    mesh = domain.mesh
    coordinate_element = domain.coordinate_element

    # Move each point to the origin and scale its cell to size 1. Shape (pairs, nodes, gdim).
    spans = axis_spans(_bounds(domain))
    nodes = (domain.points[domain.cells[cells]] - points[:, np.newaxis]) / spans
    cell_sizes = np.abs(nodes - nodes[:, :1]).max(axis=(1, 2))
    nodes /= cell_sizes[:, np.newaxis, np.newaxis]

    midpoint = np.asarray(coordinate_element.points).mean(axis=0)
    reference = np.tile(midpoint, (len(cells), 1))
    is_affine = coordinate_element.dim == domain.dimension + 1
    for _ in range(AFFINE_NEWTON_STEPS if is_affine else CURVED_NEWTON_STEPS):
        # The cell's map and its first derivatives, shape (pairs, 1 + tdim, gdim).
        mapped = np.einsum("kpn,pnx->pkx", _tabulate(coordinate_element, 1, reference), nodes)
        residual = mapped[:, 0]
        tangents = mapped[:, 1:]  # Jᵀ
        gram = tangents @ tangents.transpose(0, 2, 1) + REGULARISATION * np.eye(domain.dimension)
        step = np.linalg.solve(gram, tangents @ residual[..., np.newaxis])[..., 0]
        reference = np.clip(reference - step, *REFERENCE_BOUNDS)

    inverses = (
        np.linalg.solve(gram, tangents) / cell_sizes[:, np.newaxis, np.newaxis]
    )  # dX/dx, in spans
    nudges = inverses @ (NUDGE * TIE_BREAK_DIRECTION[: points.shape[1]])
    residual_norm = np.linalg.norm(residual, axis=1)
    if domain.dimension < points.shape[1]:
        # Here the residual is the height above the surface, which has a tolerance of its own.
        residual_norm *= INSIDE_TOLERANCE / SURFACE_TOLERANCE

    def distances(reference: Array) -> Array:
        # A reference cell is X ≥ 0 with sum(X) ≤ 1 for a simplex, and with max(X) ≤ 1 otherwise.
        below = -reference.min(axis=1)
        above = (reference.sum(axis=1) if is_simplex(mesh) else reference.max(axis=1)) - 1
        return np.max([below, above, residual_norm], axis=0)

    rounding = np.abs(inverses).sum(axis=1) @ (axis_rounding(_bounds(domain)) / spans)
    is_inside = distances(reference) <= INSIDE_TOLERANCE + np.minimum(rounding, MAX_ROUNDING)
    return np.where(is_inside, distances(reference + nudges), np.inf), reference, nudges


def _bounds(domain: Domain) -> Array:
    return np.array([domain.bounds.low, domain.bounds.high])


def _tabulate(element: basix.finite_element.FiniteElement, order: int, points: Array) -> Array:
    """Evaluate a scalar basis and its derivatives up to `order`: (derivatives, points, dofs)."""
    return cast(Array, element.tabulate(order, points))[..., 0]

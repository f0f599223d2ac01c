"""Where a field's covariance is likely to be wrong: corners, the boundary, and uneven cells.

A score array has an entry for each owned dof. The dofs with the highest scores are probed first,
and those with -inf never. The functions that use the mesh's connectivity are collective.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.parallel.collectives import global_top
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fields.config import FINEST_PLACES

CORNER_BEND = 0.09  # a boundary that turns by more than about 25° at a dof has a corner there

# The weights of a second criterion within a score. They are empirical, and small enough that the
# first criterion leads.
CORNER_REMOTENESS_WEIGHT = 1e-3
REMOTENESS_JITTER = 0.01
CELL_COUNT_JITTER = 0.1
TIE_SHARE = 1e-6  # of an edge's length, by which the position decides between equals


def shortest_edge_scores(dofs: MeshDofs, anisotropy_transform: Array) -> Array:
    """Score the dofs by how short the edges of their cells are, in lengths."""
    return dofs.mean_over_cells(1 / dofs.domain.shortest_edges(anisotropy_transform))


def finest_pairs(dofs: MeshDofs, transform: Array) -> Array:
    """For each of the cells with the shortest edges, its two nearest dofs, on all ranks."""
    domain = dofs.domain
    shortest = domain.shortest_edges(transform)
    vertices = domain.cell_vertices
    along = domain.bounds.local(domain.points) @ TIE_BREAK_DIRECTION[: dofs.dimension]
    ties = np.sin(1e3 * along[vertices].mean(axis=1) / domain.diameter)
    scores = -shortest * (1 + TIE_SHARE * ties)

    finest = np.argsort(-scores)[:FINEST_PLACES]
    if dofs.cells.shape[1] > 1:
        points = dofs.points[dofs.cells[finest]]
    else:  # a cell's one value lies about half an edge from its neighbour's
        points = (domain.points[vertices[finest]] + dofs.points[dofs.cells[finest]]) / 2
    points = global_top(dofs.comm, scores[finest], points, FINEST_PLACES)
    first, second = np.triu_indices(points.shape[1], 1)
    offsets = (points[:, first] - points[:, second]) @ transform.T
    middles = (points[:, first] + points[:, second]) @ TIE_BREAK_DIRECTION[: dofs.dimension]
    ties = np.sin(1e3 * middles / domain.diameter)
    nearest = (np.linalg.norm(offsets, axis=2) * (1 + TIE_SHARE * ties)).argmin(axis=1)
    cells = np.arange(len(points))
    return np.stack([points[cells, first[nearest]], points[cells, second[nearest]]], axis=1)


def corner_scores(dofs: MeshDofs) -> Array:
    """Score the corners of the boundary by their bend, for the dofs of a continuous space."""
    bend = _boundary_bends(dofs)
    return np.where(bend > CORNER_BEND, bend, -np.inf)


def geometric_scores(dofs: MeshDofs, anisotropy_transform: Array) -> list[Array]:
    """Score the dofs of a continuous space, with one array for each kind of place."""
    domain = dofs.domain
    bend = _boundary_bends(dofs)
    on_boundary = bend > -np.inf
    boundary_only = np.where(on_boundary, 0, -np.inf)

    positions = domain.bounds.local(dofs.owned_points) / domain.diameter
    centre = domain.bounds.sides / domain.diameter / 2
    remoteness = np.linalg.norm(positions - centre, axis=1)
    jitter = _pseudo_random(positions)

    size_sums = dofs.scatter_add(dofs.cells, domain.cell_sizes(anisotropy_transform))
    cell_counts = dofs.scatter_add(dofs.cells, np.ones(len(dofs.cells)))
    sizes = size_sums / cell_counts  # of the cells around each dof, in correlation lengths

    return [
        # The sharpest corners.
        np.where(bend > CORNER_BEND, bend + CORNER_REMOTENESS_WEIGHT * remoteness, -np.inf),
        # On the boundary: far from the centre, anywhere, in large cells, and in few cells.
        boundary_only + remoteness + REMOTENESS_JITTER * jitter,
        boundary_only + jitter,
        boundary_only + sizes,
        boundary_only - cell_counts + CELL_COUNT_JITTER * jitter,
        # The largest cells, and the smallest.
        sizes,
        -sizes,
        # Inside, where few and large cells meet.
        np.where(on_boundary, -np.inf, sizes / cell_counts),
        # Anywhere.
        jitter,
    ]


def _pseudo_random(positions: Array) -> Array:
    """Numbers in [-1, 1] that look random, and depend on the position and not on the partition."""
    # The two frequencies are arbitrary, and high enough that neighbouring dofs differ.
    linear = 1e4 * positions @ TIE_BREAK_DIRECTION[: positions.shape[1]]
    quadratic = 1e3 * (positions**2).sum(axis=1)
    return np.sin(linear + quadratic)


def _boundary_bends(dofs: MeshDofs) -> Array:
    """How sharply the boundary turns at each owned dof; -inf inside.

    The bend is 1 - |P|², in the Frobenius norm, where P is the mean of t tᵀ over the directions t
    of the boundary facets at the dof. Two facets that turn by θ give sin²θ / 2: 0 on a straight
    boundary, and 1/2 at a right angle.
    """
    facet_dofs = dofs.boundary_dofs
    directions = _boundary_directions(dofs.domain)
    facet_counts = dofs.scatter_add(facet_dofs, np.ones(len(facet_dofs)))
    squared_norms = np.zeros(dofs.size_local)
    for first in directions.T:
        for second in directions.T:
            squared_norms += dofs.scatter_add(facet_dofs, first * second) ** 2
    bends = 1 - squared_norms / np.maximum(facet_counts, 1) ** 2
    return np.where(facet_counts > 0, bends, -np.inf)


def _boundary_directions(domain: Domain) -> Array:
    """A unit vector for each owned boundary facet: an edge's tangent, or a face's normal."""
    edges = domain.boundary_points[:, 1:] - domain.boundary_points[:, :1]
    if domain.dimension == 1:
        directions = np.ones((len(edges), 1))
    elif domain.dimension == 2:
        directions = edges[:, 0]
    else:
        directions = np.cross(edges[:, 0], edges[:, 1])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)

"""Where a field's covariance is likely to be wrong: corners, the boundary, and uneven cells.

A score array has an entry for each owned dof. The dofs with the highest scores are probed first,
and those with -inf never. The functions that use the mesh's connectivity are collective.
"""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.variance import variance_of
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.embedding.background_grid import BackgroundGrid
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.plan import SamplerPlan

CORNER_BEND = 0.09  # a boundary that turns by more than about 25° at a dof has a corner there

# By chance, the mean square of this many samples exceeds 3σ² at one dof in 20,000.
PILOT_SAMPLES = 16
OUTLIER_VARIANCE = 3  # in σ²

# The weights of a second criterion within a score. They are empirical, and small enough that the
# first criterion leads.
CORNER_REMOTENESS_WEIGHT = 1e-3
REMOTENESS_JITTER = 0.01
CELL_COUNT_JITTER = 0.1


def probe_scores(config: FieldConfig, plan: SamplerPlan, operator: LinearOperator) -> list[Array]:
    """Score the field's dofs, with one array for each kind of place where errors gather.

    Each array gets an equal share of the probes, so the likeliest kind is listed twice.
    """
    if plan.vecchia:
        return plan.vecchia.probe_scores
    scores = geometric_scores(config)
    if plan.embedding:
        mid_cell = _mid_cell_scores(config.dofs, plan.embedding.background)
        return [*scores, mid_cell, mid_cell]
    outliers = variance_outlier_scores(config, operator)
    return [outliers, outliers, *scores]


def quick_scores(config: FieldConfig, plan: SamplerPlan) -> list[Array]:
    """Like `probe_scores`, without drawing any samples."""
    scores = geometric_scores(config)
    if plan.embedding:
        scores.append(_mid_cell_scores(config.dofs, plan.embedding.background))
    return scores


def geometric_scores(config: FieldConfig) -> list[Array]:
    """Score the field's dofs by the mesh alone."""
    scores = _geometric_scores(config.solve_space, config.anisotropy_transform)
    return [_on_field_dofs(config, score) for score in scores]


def shortest_edge_scores(config: FieldConfig) -> Array:
    """Score the field's dofs by how short the edges of their cells are, in lengths."""
    dofs = config.dofs
    inverse_edges = 1 / config.domain.shortest_edges(config.anisotropy_transform)
    cell_counts = dofs.scatter_add(dofs.cells, np.ones(len(dofs.cells)))
    return dofs.scatter_add(dofs.cells, inverse_edges) / cell_counts


def corner_scores(dofs: MeshDofs) -> Array:
    """Score the corners of the boundary by their bend, for the dofs of a continuous space."""
    bend = _boundary_bends(dofs)
    return np.where(bend > CORNER_BEND, bend, -np.inf)


def field_corner_scores(config: FieldConfig) -> Array:
    """Score the corners of the boundary for the field's own dofs, which may be cell centres."""
    return _on_field_dofs(config, corner_scores(config.solve_space))


def variance_outlier_scores(config: FieldConfig, operator: LinearOperator) -> Array:
    """Score the dofs at which a few samples are far too large, as they are in a narrow inlet."""
    estimate, _ = variance_of(operator, config.dofs.comm, PILOT_SAMPLES, tol=np.inf)
    relative = estimate / config.model.variance
    # Rounded, so that the solver's last digits do not decide between dofs.
    return np.where(relative > OUTLIER_VARIANCE, np.round(relative, 2), -np.inf)


def _on_field_dofs(config: FieldConfig, scores: Array) -> Array:
    """Take scores from the solve space to the field's dofs. Each gets its cell's highest."""
    if config.solve_space is config.dofs:
        return scores
    with_ghosts = config.solve_space.wrap(scores).x.array
    by_cell = with_ghosts[config.solve_space.cells].max(axis=1)
    at_dofs = np.empty(config.dofs.size_local)
    at_dofs[config.dofs.cells] = by_cell[:, np.newaxis]
    return at_dofs


def _mid_cell_scores(dofs: MeshDofs, background: BackgroundGrid) -> Array:
    """Highest in the middle of the background grid's cells, where interpolation errs most."""
    offsets = dofs.owned_points @ background.transform.T - background.grid.origin
    fractions = offsets / background.grid.steps % 1
    return (fractions * (1 - fractions)).sum(axis=1)


def _geometric_scores(dofs: MeshDofs, anisotropy_transform: Array) -> list[Array]:
    """The scores that follow from the mesh alone."""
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

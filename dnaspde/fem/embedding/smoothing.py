"""How much of the difference between neighbours is lost where cells are finer than the grid."""

from dataclasses import dataclass

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.parallel.collectives import global_top
from dnaspde.fem.embedding.background_grid import BackgroundGrid
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.grid.interpolation import corners, interpolation_weights
from dnaspde.models.model import Model

MIN_INCREMENT_SHARE = 0.5  # of the model's variance; below, a field counts as smoothed
CELLS_TRIED = 64  # those with the shortest edges
TIE_SHARE = 1e-6  # of an edge's length, by which the position decides between equals


@dataclass(frozen=True)
class Smoothing:
    """The least Var(u_i - u_j) over the model's among the finest cells, and where that is."""

    share: float
    place: Array

    @property
    def is_severe(self) -> bool:
        return self.share < MIN_INCREMENT_SHARE


def smoothing_of(background: BackgroundGrid, dofs: MeshDofs, model: Model) -> Smoothing:
    """What interpolation from the grid does, found without setting the grid up. Collective."""
    if not background.interpolates:
        return Smoothing(1.0, dofs.domain.bounds.low)
    pairs = _finest_pairs(dofs, background.transform)  # (pairs, 2, coordinates)
    grid = background.grid
    ends = pairs @ background.transform.T
    across_cell = np.linalg.norm(corners(grid.dimension) * grid.steps, axis=1)
    indices, weights = interpolation_weights(
        grid.axes, ends.reshape(-1, grid.dimension), model.correlation(across_cell)
    )
    # Each difference is a weighted sum of the grid's values at the corners of two cells.
    signed = (weights.reshape(len(pairs), 2, -1) * [[1], [-1]]).reshape(len(pairs), -1)
    nodes = np.stack(np.unravel_index(indices.reshape(len(pairs), -1), grid.shape), axis=-1)
    lags = (nodes[:, :, np.newaxis] - nodes[:, np.newaxis]) * grid.steps
    distances, places = np.unique(np.linalg.norm(lags, axis=-1), return_inverse=True)
    between = model.semivariogram(distances)[places].reshape(lags.shape[:-1])
    variances = signed.sum(axis=1) ** 2 - np.einsum("pi,pij,pj->p", signed, between, signed)
    expected = 2 * model.semivariogram(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1))
    shares = np.divide(variances, expected, out=np.ones(len(pairs)), where=expected > 0)
    return Smoothing(float(shares.min()), pairs[shares.argmin(), 0])


def _finest_pairs(dofs: MeshDofs, transform: Array) -> Array:
    """For each of the cells with the shortest edges, its two nearest dofs, on all ranks."""
    domain = dofs.domain
    shortest = domain.shortest_edges(transform)
    vertices = domain.cell_vertices
    along = domain.bounds.local(domain.points) @ TIE_BREAK_DIRECTION[: dofs.dimension]
    ties = np.sin(1e3 * along[vertices].mean(axis=1) / domain.diameter)
    scores = -shortest * (1 + TIE_SHARE * ties)

    finest = np.argsort(-scores)[:CELLS_TRIED]
    if dofs.cells.shape[1] > 1:
        points = dofs.points[dofs.cells[finest]]
    else:  # a cell's one value lies about half an edge from its neighbour's
        points = (domain.points[vertices[finest]] + dofs.points[dofs.cells[finest]]) / 2
    points = global_top(dofs.comm, scores[finest], points, CELLS_TRIED)
    first, second = np.triu_indices(points.shape[1], 1)
    offsets = (points[:, first] - points[:, second]) @ transform.T
    middles = (points[:, first] + points[:, second]) @ TIE_BREAK_DIRECTION[: dofs.dimension]
    ties = np.sin(1e3 * middles / domain.diameter)
    nearest = (np.linalg.norm(offsets, axis=2) * (1 + TIE_SHARE * ties)).argmin(axis=1)
    cells = np.arange(len(points))
    return np.stack([points[cells, first[nearest]], points[cells, second[nearest]]], axis=1)

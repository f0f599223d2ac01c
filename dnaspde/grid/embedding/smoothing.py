"""How much of the difference between neighbours is lost where cells are finer than the grid."""

from dataclasses import dataclass

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fields.config import Config
from dnaspde.grid.embedding.background_grid import BackgroundGrid
from dnaspde.grid.interpolation import corners, interpolation_weights

MIN_INCREMENT_SHARE = 0.5  # of the model's variance; below, a field counts as smoothed


@dataclass(frozen=True)
class Smoothing:
    """The least Var(u_i - u_j) over the model's among the finest cells, and where that is."""

    share: float
    place: Array

    @property
    def is_severe(self) -> bool:
        return self.share < MIN_INCREMENT_SHARE


def smoothing_of(background: BackgroundGrid, config: Config) -> Smoothing:
    """What interpolation from the grid does, found without setting the grid up. Collective."""
    if not background.interpolates:
        return Smoothing(1.0, np.zeros(config.dofs.dimension))
    model = config.model
    pairs = config.finest_pairs(background.transform)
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

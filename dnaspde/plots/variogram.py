"""The picture of a fit: the empirical variogram beside the model's, and the residuals."""

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dnaspde.core.arguments import Array
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.fitting.result import Fit
from dnaspde.models.classical import split_off_nugget

# These were chosen by eye.
FIGURE_SIZE = (11, 4.4)
MAX_POINTS = 2500  # whose pairs are binned
BIN_COUNT = 15
MIN_PAIRS = 5
REACH = 0.5  # of the greatest distance; beyond, the pairs come from the site's rim alone
SECTOR_DEGREES = 30  # on either side of an axis
CURVE_POINTS = 200
RESIDUAL_RANGE = 4
RESIDUAL_BINS = 25


def draw_fit(points: Array, values: Array, result: Fit, title: str) -> Figure:
    """Make the picture. An anisotropic model gets a variogram along each of its axes."""
    figure = Figure(FIGURE_SIZE, layout="constrained")
    figure.suptitle(title, parse_math=False)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    if len(result.trend_coefficients) > 1:
        values = values - points @ result.trend_coefficients[1:]
    chosen = np.argsort(uniform_hash(np.arange(len(points))))[:MAX_POINTS]
    _draw_variograms(left, points[chosen], values[chosen], result)
    _draw_residuals(right, result.standardised_residuals)
    return figure


def _draw_variograms(axes: Axes, points: Array, values: Array, result: Fit) -> None:
    first, second = np.triu_indices(len(points), 1)
    offsets = points[first] - points[second]
    distances = np.linalg.norm(offsets, axis=1)
    halved_squares = (values[first] - values[second]) ** 2 / 2

    model = result.model
    turned = [term for term in split_off_nugget(model)[0] if term.axis_count > 1]
    directions = turned[0].anisotropy_transform(points.shape[1]) if turned else [None]
    for number, direction in enumerate(directions):
        is_along = np.ones(len(distances), bool)
        lags = np.linspace(0, REACH * distances.max(), CURVE_POINTS)[1:]
        along = ""
        if direction is None:
            curve = model.variance - model.covariance(lags)
        else:
            unit = direction / np.linalg.norm(direction)
            is_along = np.abs(offsets @ unit) >= scipy.special.cosdg(SECTOR_DEGREES) * distances
            curve = model.variance - model.covariance(np.outer(lags, unit))
            along = f", along axis {number + 1}"
        centres, means = _binned(distances[is_along], halved_squares[is_along], lags[-1])
        axes.plot(centres, means, "o", color=f"C{number}", label=f"data{along}")
        axes.plot(lags, curve, color=f"C{number}", label=f"model{along}")
    axes.set(xlabel="distance", ylabel="semivariogram", xlim=(0, None), ylim=(0, None))
    axes.legend(fontsize="small")


def _binned(distances: Array, halved_squares: Array, reach: float) -> tuple[Array, Array]:
    counts, edges = np.histogram(distances, BIN_COUNT, (0, reach))
    is_filled = counts >= MIN_PAIRS
    sums = (np.histogram(distances, edges, weights=each)[0] for each in (distances, halved_squares))
    centres, means = (each[is_filled] / counts[is_filled] for each in sums)
    return centres, means


def _draw_residuals(axes: Axes, residuals: Array) -> None:
    limit = max(RESIDUAL_RANGE, np.abs(residuals).max())
    axes.hist(residuals, RESIDUAL_BINS, range=(-limit, limit), density=True, color="C0", alpha=0.6)
    z = np.linspace(-limit, limit, CURVE_POINTS)
    axes.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "k", label="standard normal")
    axes.set(xlabel="leave-one-out residual / its standard deviation", ylabel="density")
    axes.legend(fontsize="small")

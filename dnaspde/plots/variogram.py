"""The picture of a fit: the empirical variograms beside the model's, and the residuals."""

from typing import NamedTuple

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dnaspde.core.arguments import Array
from dnaspde.fitting.layout import Layout, layout_of, scattered
from dnaspde.fitting.result import Fit
from dnaspde.models.axes import axes_along
from dnaspde.models.classical import split_off_nugget
from dnaspde.models.model import Model

# These were chosen by eye.
FIGURE_HEIGHT = 4.4
FIGURE_WIDTHS = (11, 14)  # with one panel of variograms, and with two
MAX_POINTS = 2500  # whose pairs are binned
BIN_COUNT = 15
MIN_PAIRS = 5
REACH = 0.5  # of the greatest distance; beyond, the pairs come from the site's rim alone
SILL_LEVEL = 0.05  # a correlation, below which a variogram has reached its sill
MAX_RANGES = 3  # that a panel shows
SECTOR_DEGREES = 30  # on either side of an axis
MIN_SLENDERNESS = 5  # from which the shortest axis gets a panel of its own
CURVE_POINTS = 200
RESIDUAL_RANGE = 4
RESIDUAL_BINS = 25
HEADROOM = 1.2  # for the legend


class _Direction(NamedTuple):
    """The orthonormal rows that a variogram's pairs lie along, and its name in the legend."""

    axes: Array
    name: str


class _Pairs(NamedTuple):
    """Offsets, halved squared differences, and the matrix under which their angles count."""

    offsets: Array
    semivariances: Array
    metric: Array

    def along(self, axes: Array) -> tuple[Array, Array]:
        """The lags and the semivariances of the pairs within a sector around these axes."""
        span = np.linalg.qr(self.metric @ axes.T)[0]
        scaled = self.offsets @ self.metric.T
        least = scipy.special.cosdg(SECTOR_DEGREES) * np.linalg.norm(scaled, axis=1)
        is_along = np.linalg.norm(scaled @ span, axis=1) >= least
        lags = np.linalg.norm(self.offsets[is_along] @ axes.T, axis=1)
        return lags, self.semivariances[is_along]


def draw_fit(points: Array, values: Array, result: Fit, title: str) -> Figure:
    """Make the picture, of values without their covariates' part.

    An anisotropic model gets a variogram along each of its axes. That across layers has a panel,
    and so a scale, of its own.
    """
    if len(result.trend_coefficients) > 1:
        values = values - points @ result.trend_coefficients[1:]
    metric, panels = _directions(result.model, layout_of(np.unique(points, axis=0)))
    chosen = scattered(points, MAX_POINTS)
    first, second = (chosen[each] for each in np.triu_indices(len(chosen), 1))
    pairs = _Pairs(
        points[first] - points[second], (values[first] - values[second]) ** 2 / 2, metric
    )

    figure = Figure((FIGURE_WIDTHS[len(panels) - 1], FIGURE_HEIGHT), layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True)
    *left, right = figure.subplots(1, len(panels) + 1, width_ratios=[3] * len(panels) + [2])
    for axes, (label, directions) in zip(left, panels.items()):
        _draw_variograms(axes, pairs, directions, result.model)
        axes.set(xlabel=label, ylabel="semivariogram", xlim=(0, None))
    top = max(axes.get_ylim()[1] for axes in left)
    for axes in left:
        axes.set_ylim(0, top)
    _draw_residuals(right, result)
    return figure


def _directions(model: Model, layout: Layout) -> tuple[Array, dict[str, list[_Direction]]]:
    """The metric for the sectors, and each panel's directions by the label of its distances."""
    dimension = len(layout.evening)
    turned = [term for term in split_off_nugget(model)[0] if term.axis_count > 1]
    if turned:
        rows = turned[0].anisotropy_transform(dimension)
        lengths = 1 / np.linalg.norm(rows, axis=1)
        axes = rows * lengths[:, np.newaxis]
        lengths = np.minimum(lengths, layout.diameter)
        metric = axes / lengths[:, np.newaxis]
        others = [_Direction(axes[[k]], f", along axis {k + 1}") for k in range(dimension)]
        if layout.normal is not None:
            across = others.pop(int(np.abs(axes @ layout.normal).argmax()))
        elif lengths.max() > MIN_SLENDERNESS * lengths.min():
            across = others.pop(int(lengths.argmin()))
        else:
            return metric, {"distance": others}
        sizes = [np.linalg.norm(rows @ each.axes[0]) for each in others]
        if len(turned) == 1 and np.allclose(sizes, sizes[0], atol=0):  # so their pairs are pooled
            others = [_Direction(np.vstack([each.axes for each in others]), "")]
            across = across._replace(name="")
    elif layout.normal is not None:
        metric, axes = layout.evening, axes_along(layout.normal)
        across, others = _Direction(axes[:1], ""), [_Direction(axes[1:], "")]
    else:
        return np.eye(dimension), {"distance": [_Direction(np.eye(dimension), "")]}

    has_depth = dimension == 3 or (dimension == 2 and layout.normal is not None)
    if has_depth and abs(across.axes[0, -1]) > scipy.special.cosdg(SECTOR_DEGREES):
        return metric, {"horizontal distance": others, "vertical distance": [across]}
    return metric, {"distance along the layers": others, "distance across the layers": [across]}


def _draw_variograms(axes: Axes, pairs: _Pairs, directions: list[_Direction], model: Model) -> None:
    found = [pairs.along(each.axes) for each in directions]
    ranges = [_range(model, each.axes[0]) for each in directions]
    reaches = [
        _reach(lags, MAX_RANGES * each) for (lags, _), each in zip(found, ranges) if len(lags)
    ]
    reach = max(reaches, default=REACH * np.abs(pairs.offsets).max())
    distances = np.linspace(0, reach, CURVE_POINTS)[1:]
    is_round = all(term.axis_count == 1 for term in model.terms)
    for number, (direction, (lags, semivariances)) in enumerate(zip(directions, found)):
        offsets = distances if is_round else np.outer(distances, direction.axes[0])
        curve = model.variance - model.covariance(offsets)
        centres, means = _binned(lags, semivariances, reach)
        axes.plot(centres, means, "o", color=f"C{number}", label=f"data{direction.name}")
        axes.plot(distances, curve, color=f"C{number}", label=f"model{direction.name}")
    axes.legend(fontsize="small", loc="lower right")


def _range(model: Model, axis: Array) -> float:
    """The distance along an axis at which the model has reached its sill."""
    return max(
        term.effective_range(SILL_LEVEL)
        / float(np.linalg.norm(term.anisotropy_transform(len(axis)) @ axis))
        for term in split_off_nugget(model)[0]
    )


def _reach(lags: Array, wanted: float) -> float:
    """How far a variogram is shown: as wanted, within the site, and past its nearest pairs."""
    nearest = np.sort(lags)[: BIN_COUNT * MIN_PAIRS][-1]
    reach = min(max(wanted, BIN_COUNT * nearest), REACH * lags.max())
    return float(max(reach, nearest))


def _binned(distances: Array, semivariances: Array, reach: float) -> tuple[Array, Array]:
    counts, edges = np.histogram(distances, BIN_COUNT, (0, reach))
    is_filled = counts >= MIN_PAIRS
    sums = (np.histogram(distances, edges, weights=each)[0] for each in (distances, semivariances))
    centres, means = (each[is_filled] / counts[is_filled] for each in sums)
    return centres, means


def _draw_residuals(axes: Axes, result: Fit) -> None:
    kinds = {
        "a value": result.standardised_residuals,
        "a group": result.standardised_group_residuals,
    }
    known = {name: each[np.isfinite(each)] for name, each in kinds.items() if each is not None}
    limit = max(np.abs(each).max(initial=RESIDUAL_RANGE) for each in known.values())
    for name, residuals in known.items():
        if len(residuals):
            span, label = (-limit, limit), f"{name} left out"
            axes.hist(residuals, RESIDUAL_BINS, range=span, density=True, alpha=0.5, label=label)
    z = np.linspace(-limit, limit, CURVE_POINTS)
    axes.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "k", label="standard normal")
    axes.set(xlabel="residual / its standard deviation", ylabel="density")
    axes.set_ylim(0, HEADROOM * axes.get_ylim()[1])
    axes.legend(fontsize="small", loc="upper right")

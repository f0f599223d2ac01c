"""Pictures of samples, and of what `check()` found."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.fields.terms import Term, correlation_of_sum
from dnaspde.files.writers.layout import Layout
from dnaspde.plots.canvas import Canvas
from dnaspde.plots.saving import save_figure

DIVERGING_COLOURS = "RdBu_r"
SEQUENTIAL_COLOURS = "viridis"
MIN_RELATIVE_RANGE = 1e-9  # gives a constant field a colour scale whose ends differ
MAX_BELOW_MEDIAN = 10  # where a logarithmic scale ends for deviations, which are 0 at the data
MIN_VARIANCE_RANGE = (0.95, 1.05)  # on a narrower scale, rounding would look like an error

# These were chosen by eye. Sizes are in inches.
MAX_IN_ONE_ROW = 3  # panels; more are set in pairs
PANEL_WIDTH = 4.6
SQUARE_PANEL_HEIGHT = 4.2
PANEL_ASPECT_RANGE = (0.3, 1.3)
PANEL_TITLE_HEIGHT = 0.7
COLOUR_BAR_WIDTH = 1
COLOUR_BAR_SHRINK = 0.8
MIN_FIGURE_WIDTH = 7
VARIANCE_FIGURE_SIZE = (6.5, 4.6)
CHECK_FIGURE_SIZE = (12, 4.6)
VARIANCE_AXIS_MARGIN = 0.02  # over σ²
MODEL_CURVE_POINTS = 400


def draw_fields(
    layout: Layout, fields: Mapping[str, Array], title: str, same_scale: bool = True
) -> Figure:
    """Make a picture with a panel for each field. Lines share one panel.

    Args:
        layout: The mesh, grid or points.
        fields: Each field's label, and its values in the layout's order, shape (layout.size,).
        title: The text above all panels.
        same_scale: Whether all panels have one colour scale.
    """
    canvas = Canvas(layout)
    colours = _field_colours(fields)
    panel_count = 1 if canvas.is_line else len(fields)
    figure, panels = _panels(canvas, panel_count, title)

    if canvas.is_line:
        panel = panels[0]
        for label, values in fields.items():
            canvas.draw(panel, values, colours, label)
        panel.set_ylabel("value")
        if any(fields):
            panel.legend()
        return figure
    for panel, (label, values) in zip(panels, fields.items()):
        own_colours = colours if same_scale else _field_colours({label: values})
        canvas.draw(panel, values, own_colours)
        panel.set_title(label, fontsize="medium", parse_math=False)
        if not same_scale:
            figure.colorbar(own_colours, ax=panel, shrink=COLOUR_BAR_SHRINK)
    if same_scale:
        figure.colorbar(colours, ax=panels, shrink=COLOUR_BAR_SHRINK, label="value")
    return figure


def draw_kriging(
    layout: Layout,
    fields: Mapping[str, Array],
    title: str,
    points: Array,
    values: Array,
    is_lognormal: bool,
) -> Figure:
    """Make a picture with a panel and a scale for each of `krige`'s fields, and show the data.

    Args:
        layout: The mesh, grid or points.
        fields: As for `draw_fields`, by the names that `krige` gives them.
        title: The text above all panels.
        points: Where the measurements lie.
        values: What they gave. They are shown in the panels that have their unit.
        is_lognormal: Whether those panels get a logarithmic scale.
    """
    canvas = Canvas(layout)
    figure, panels = _panels(canvas, len(fields), title)
    for panel, (label, field) in zip(panels, fields.items()):
        is_like_data = label.startswith(("mean", "quantile"))
        shown = np.append(field, values) if is_like_data else field
        low, high = shown.min(), shown.max()
        if label.startswith("above"):
            colours = ScalarMappable(Normalize(0, 1), SEQUENTIAL_COLOURS)
        elif is_lognormal and high > 0:
            low = low if is_like_data else max(low, np.median(field) / MAX_BELOW_MEDIAN, high / 1e9)
            scale = LogNorm(low, max(high, low * (1 + MIN_RELATIVE_RANGE)), clip=True)
            colours = ScalarMappable(scale, SEQUENTIAL_COLOURS)
        else:
            colours = _field_colours({label: shown})
        canvas.draw(panel, field, colours)
        canvas.mark(panel, points, values if is_like_data else None, colours)
        panel.set_title(label.replace("_", " "), fontsize="medium", parse_math=False)
        if not canvas.is_line:
            figure.colorbar(colours, ax=panel, shrink=COLOUR_BAR_SHRINK)
        elif is_lognormal and is_like_data:
            panel.set_yscale("log")
    return figure


def _panels(canvas: Canvas, count: int, title: str) -> tuple[Figure, list[Axes]]:
    columns = count if count <= MAX_IN_ONE_ROW else 2
    rows = math.ceil(count / columns)
    figure = _titled_figure(_figure_size(rows, columns, canvas.aspect), title)
    return figure, [canvas.add_panel(figure, rows, columns, k + 1) for k in range(count)]


def plot_check(
    path: Path, layout: Layout, variance: Array, found: Check, terms: Sequence[Term], title: str
) -> None:
    """Save a picture of the variance, and of the covariance at the worst probes against distance.

    Args:
        path: The picture's file.
        layout: The mesh or grid.
        variance: The field's variance over σ² in the layout's order, shape (layout.size,).
        found: The result of `check()`. If it is `variance_only`, so is the picture.
        terms: The model, whose correlation is drawn for comparison.
        title: The text above the panels.
    """
    canvas = Canvas(layout)
    if found.variance_only:
        figure = _titled_figure(VARIANCE_FIGURE_SIZE, title)
        _draw_variance(figure, canvas.add_panel(figure, 1, 1, 1), canvas, variance)
    else:
        figure = _titled_figure(CHECK_FIGURE_SIZE, title)
        _draw_variance(figure, canvas.add_panel(figure, 1, 2, 1), canvas, variance)
        _draw_covariances(figure.add_subplot(1, 2, 2), found, terms)
    save_figure(figure, path)


def _titled_figure(size: tuple[float, float], title: str) -> Figure:
    figure = Figure(size, layout="constrained")
    figure.suptitle(title, parse_math=False, wrap=True)
    return figure


def _figure_size(rows: int, columns: int, aspect: float) -> tuple[float, float]:
    width = max(MIN_FIGURE_WIDTH, PANEL_WIDTH * columns + COLOUR_BAR_WIDTH)
    row_height = SQUARE_PANEL_HEIGHT * np.clip(aspect, *PANEL_ASPECT_RANGE) + PANEL_TITLE_HEIGHT
    return width, rows * row_height


def _field_colours(fields: Mapping[str, Array]) -> ScalarMappable:
    """Return a scale that is symmetric about 0 for values of both signs, and else sequential."""
    low = min(values.min() for values in fields.values())
    high = max(values.max() for values in fields.values())
    colour_map = SEQUENTIAL_COLOURS
    if low < 0 < high:
        high = max(-low, high)
        low = -high
        colour_map = DIVERGING_COLOURS
    min_range = MIN_RELATIVE_RANGE * (abs(low) or 1)
    return ScalarMappable(Normalize(low, max(high, low + min_range)), colour_map)


def _variance_limits(variance: Array) -> tuple[float, float]:
    """Return limits that are symmetric about 1, except that the lower is not widened below 0."""
    low = min(variance.min(), MIN_VARIANCE_RANGE[0])
    high = max(variance.max(), MIN_VARIANCE_RANGE[1])
    mirrored_high = max(0, 2 - high)
    mirrored_low = 2 - low
    return min(low, mirrored_high), max(high, mirrored_low)


def _draw_variance(figure: Figure, axes: Axes, canvas: Canvas, variance: Array) -> None:
    low, high = _variance_limits(variance)
    colours = ScalarMappable(TwoSlopeNorm(vcenter=1, vmin=low, vmax=high), DIVERGING_COLOURS)
    canvas.draw(axes, variance, colours)
    axes.set_title(f"variance / σ²: {variance.min():.3g} to {variance.max():.3g}", size="medium")
    if canvas.is_line:
        axes.set_ylabel("variance / σ²")
        axes.set_ylim(low - VARIANCE_AXIS_MARGIN, high + VARIANCE_AXIS_MARGIN)
    else:
        colour_bar = figure.colorbar(colours, ax=axes, shrink=COLOUR_BAR_SHRINK)
        colour_bar.ax.set_yscale("linear")  # or each side of 1 would get half of the bar


def _draw_covariances(axes: Axes, check: Check, terms: Sequence[Term]) -> None:
    for probe, (distances, covariances) in check.curves.items():
        axes.plot(distances, covariances, ".", markersize=3, label=f"from {format_point(probe)}")
    max_distance = max(distances.max() for distances, _ in check.curves.values())
    distances = np.linspace(0, max_distance, MODEL_CURVE_POINTS)
    # Along the first term's first axis, in whose length the distances are told.
    step = np.linalg.pinv(terms[0].transform)[:, 0]
    curve = correlation_of_sum(terms, np.outer(distances, step))
    axes.plot(distances, curve, "k", linewidth=1.2, label="model")
    axes.set(xlabel="distance / length", ylabel="covariance / σ²")
    axes.set_title("covariance with the worst probes", size="medium")
    axes.legend(fontsize="small", markerscale=2.5)

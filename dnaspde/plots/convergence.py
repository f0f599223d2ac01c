"""A comparison's errors against the cell size, or against the cost."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dnaspde.plots.saving import save_figure

Row = Mapping[str, Any]  # one row of compare.json

X_LABELS = {"h": "cell size h", "seconds_per_sample": "seconds a sample"}
PANEL_TITLES = {"diagonal_error": "on the diagonal", "probed_error": "over the probed pairs"}
LINE_STYLES = ("o-", "s--", "^:", "v-.", "D-")
FIGURE_SIZE = (11, 4.6)  # in inches, chosen by eye

# An error at the level of rounding would squeeze all others on the logarithmic axis. So smaller
# errors are drawn at this floor, or a decade below `tol` if that is lower.
ERROR_FLOOR = 1e-4
MIN_TOL_OVER_FLOOR = 10


class Curve(NamedTuple):
    """The rows of one method and extension in order of cell size, and how to draw them."""

    label: str
    rows: list[Row]
    colour: str
    style: str

    def column(self, key: str) -> list[float]:
        """Return each row's value for that key."""
        return [row[key] for row in self.rows]


def plot_errors(path: Path, lines: Mapping[str, Sequence[Row]], against: str, tol: float) -> None:
    """Save a log-log plot of a comparison's errors, on the diagonal and over the probed pairs.

    Args:
        path: The picture's file.
        lines: Each line's label and rows. The rows of a line share their method and extension.
        against: The key of the rows that goes on the x axis, "h" or "seconds_per_sample".
        tol: The tolerance over σ², which is drawn as a horizontal line.
    """
    curves = _styled_curves(lines)
    floor = min(ERROR_FLOOR, tol / MIN_TOL_OVER_FLOOR)
    figure = Figure(FIGURE_SIZE, layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (error_key, title) in zip(panels, PANEL_TITLES.items()):
        for curve in curves:
            _draw_curve(axes, curve, against, error_key, floor)
        axes.axhline(tol, color="k", linewidth=0.8, label=f"tol = {tol:g}")
        axes.set(xlabel=X_LABELS[against], title=title)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("covariance error / σ²")

    handles, labels = panels[-1].get_legend_handles_labels()
    legend_title = "crosses: Monte Carlo" if _has_monte_carlo(curves[0]) else None
    figure.legend(handles, labels, loc="outside right center", title=legend_title)
    save_figure(figure, path)


def _styled_curves(lines: Mapping[str, Sequence[Row]]) -> list[Curve]:
    """Give each method a colour, and each extension a line style."""
    all_rows = [row for rows in lines.values() for row in rows]
    methods = list(dict.fromkeys(row["method"] for row in all_rows))
    extensions = sorted({row["extension"] for row in all_rows})
    curves = []
    for label, rows in lines.items():
        by_cell_size = sorted(rows, key=lambda row: row["h"])
        first = by_cell_size[0]
        colour = f"C{methods.index(first['method'])}"
        style = LINE_STYLES[extensions.index(first["extension"]) % len(LINE_STYLES)]
        curves.append(Curve(label, by_cell_size, colour, style))
    return curves


def _has_monte_carlo(curve: Curve) -> bool:
    return "monte_carlo_error" in curve.rows[0]


def _draw_curve(axes: Axes, curve: Curve, x_key: str, error_key: str, floor: float) -> None:
    x = curve.column(x_key)
    errors = [max(error, floor) for error in curve.column(error_key)]
    axes.loglog(
        x, errors, curve.style, color=curve.colour, markersize=4, linewidth=1.2, label=curve.label
    )
    if error_key == "diagonal_error" and _has_monte_carlo(curve):
        axes.errorbar(
            x,
            curve.column("monte_carlo_error"),
            yerr=curve.column("monte_carlo_std"),
            fmt="x",
            color=curve.colour,
            alpha=0.5,
            capsize=2,
        )

"""A comparison's errors against the cell size, or against the cost."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dnaspde.plots.fields import save

Row = Mapping[str, Any]

AXES = {"h": "cell size h", "seconds_per_sample": "seconds a sample"}
ERRORS = {"diagonal_error": "on the diagonal", "probed_error": "over the probed pairs"}
STYLES = ("o-", "s--", "^:", "v-.", "D-")
FLOOR = 1e-4


def plot_errors(path: Path, lines: Mapping[str, Sequence[Row]], against: str, tol: float) -> None:
    """A colour for each method, and a line style for each extension."""
    rows = [row for line in lines.values() for row in line]
    figure = Figure((11, 4.6), layout="constrained")
    methods = list(dict.fromkeys(row["method"] for row in rows))
    extensions = sorted({row["extension"] for row in rows})
    for axes, (error, title) in zip(figure.subplots(1, 2, sharey=True), ERRORS.items()):
        for name, line in lines.items():
            line = sorted(line, key=lambda row: row["h"])
            x, colour = [row[against] for row in line], f"C{methods.index(line[0]['method'])}"
            style = STYLES[extensions.index(line[0]["extension"]) % len(STYLES)]
            errors = [max(row[error], min(FLOOR, tol / 10)) for row in line]
            axes.loglog(x, errors, style, color=colour, markersize=4, linewidth=1.2, label=name)
            if error == "diagonal_error" and "monte_carlo_error" in line[0]:
                found = ([row[f"monte_carlo_{key}"] for row in line] for key in ("error", "std"))
                axes.errorbar(x, *found, fmt="x", color=colour, alpha=0.5, capsize=2)
        axes.axhline(tol, color="k", linewidth=0.8, label=f"tol = {tol:g}")
        axes.set(xlabel=AXES[against], title=title)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("covariance error / σ²")
    crosses = "crosses: Monte Carlo" if "monte_carlo_error" in rows[0] else None
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", title=crosses)
    save(figure, path)

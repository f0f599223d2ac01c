"""Pictures of fields on lines, areas, surfaces and the skin of solids."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import Array
from dnaspde.files.grid_cells import grid_cells
from dnaspde.files.writers.atomic import atomic_write, check_writable
from dnaspde.files.writers.layout import Layout
from dnaspde.models.model import Model

# The corners of each cell's faces, in VTK's order.
FACES = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [
        [0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [3, 2, 6, 7], [0, 3, 7, 4], [1, 2, 6, 5]
    ],
}  # fmt: skip


def check_picture(path: Path, overwrite: bool) -> None:
    if path.suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"A picture must end in .png, .pdf, .svg or .jpg, unlike {path}.")
    check_writable(path, overwrite)


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=130, bbox_inches="tight")


class Canvas:
    """What can be seen of a layout, ready to be coloured by any field on it."""

    def __init__(self, layout: Layout) -> None:
        self._shown: Any = slice(None)
        cells = layout.cells
        if cells is None or layout.shape:  # no more of a grid than the picture has room for
            shape = layout.shape or ()
            most = (4001, 351, 49)[len(shape) - 1]
            kept = [np.linspace(0, n - 1, min(n, most)).round().astype(int) for n in shape]
            self._shown = np.ravel_multi_index(np.ix_(*kept), shape).ravel()
            cells = grid_cells(tuple(map(len, kept)))
        points = layout.points[self._shown]
        varying = np.ptp(points, axis=0) > 1e-9 * np.ptp(points, axis=0).max()
        self.names = np.array(list("xyz"))[: len(varying)][varying]
        self.points = points[:, varying]
        faces = cells[:, FACES[layout.cell]]
        self.faces, seen = faces.reshape(-1, faces.shape[-1]), np.arange(faces[..., 0].size)
        if faces.shape[1] > 1:
            keys = np.sort(self.faces, axis=1)
            order = np.lexsort(keys.T)
            new = np.r_[True, np.diff(keys[order], axis=0).any(axis=1), True]
            seen = order[new[:-1] & new[1:]]
            self.faces = self.faces[seen]
        self._cell_of_face = seen // faces.shape[1] if layout.on_cells else None
        if layout.on_cells:
            self.points = self.points[self.faces.ravel()]
            self.faces = np.arange(self.faces.size).reshape(self.faces.shape)
        self.is_line = len(self.names) == 1
        self.is_flat = len(self.names) == 2 and self.faces.shape[1] > 2

    def axes(self, figure: Figure, *position: Any) -> Any:
        planar = self.is_line or self.is_flat
        axes = figure.add_subplot(*position, projection=None if planar else "3d")
        axes.set(**{f"{axis}label": name for axis, name in zip("xyz", self.names)})
        axes.locator_params(nbins=4 if planar else 2)
        return axes

    def draw(self, axes: Any, values: Array, colours: ScalarMappable, label: str = "") -> None:
        values = values[self._shown]
        if self._cell_of_face is not None:  # give each face corners of its own
            values = np.repeat(values[self._cell_of_face], self.faces.shape[1])
        if self.is_line:
            # Cell by cell, with gaps between them, so that separate pieces stay apart.
            gaps = np.full((len(self.faces), 1), np.nan)
            x, y = (np.hstack([v[self.faces], gaps]).ravel() for v in (self.points[:, 0], values))
            axes.plot(x, y, linewidth=1, label=label)
        elif self.is_flat:
            fan = [self.faces[:, [0, k, k + 1]] for k in range(1, self.faces.shape[1] - 1)]
            # Interpolating between colours would skip those that lie between them on the scale.
            levels = colours.norm.inverse(np.linspace(0, 1, 64))
            axes.tricontourf(
                *self.points.T,
                np.concatenate(fan),
                np.clip(values, *colours.norm.inverse([1e-6, 1 - 1e-6])),
                levels=levels,
                cmap=colours.cmap,
                norm=colours.norm,
            )
            axes.set_aspect("equal" if self.aspect > 0.05 else "auto")
        else:
            points = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
            shades = colours.to_rgba(values[self.faces].mean(axis=1))
            axes.add_collection3d(
                Poly3DCollection(points[self.faces], facecolors=shades, edgecolors=shades)
            )
            sides = np.maximum(np.ptp(points, axis=0), np.ptp(points, axis=0).max() / 10)
            middle = (points.min(axis=0) + points.max(axis=0)) / 2
            axes.set(**{f"{a}lim": (m - s / 2, m + s / 2) for a, m, s in zip("xyz", middle, sides)})
            axes.set_box_aspect(sides, zoom=0.8)

    @property
    def aspect(self) -> float:
        """Height over width."""
        return float(np.ptp(self.points[:, 1]) / np.ptp(self.points[:, 0])) if self.is_flat else 1


def colour_scale(low: float, high: float, name: str) -> ScalarMappable:
    return ScalarMappable(Normalize(low, max(high, low + 1e-9 * (abs(low) or 1))), name)


def plot_fields(path: Path, layout: Layout, fields: Mapping[str, Array], title: str) -> None:
    """A panel for each field, on one colour scale; on a line, one panel for all."""
    canvas = Canvas(layout)
    low, high = min(map(np.min, fields.values())), max(map(np.max, fields.values()))
    peak = max(-low, high)
    colours = colour_scale(*((-peak, peak, "RdBu_r") if low < 0 else (low, high, "viridis")))
    count = 1 if canvas.is_line else len(fields)
    rows, columns = (count + 1) // 2, min(count, 2)
    height = rows * (4.2 * np.clip(canvas.aspect, 0.3, 1.3) + 0.7)
    figure = Figure((max(7, 4.6 * columns + 1), height), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = [canvas.axes(figure, rows, columns, k + 1) for k in range(count)]
    for number, (label, values) in enumerate(fields.items()):
        canvas.draw(panels[number % len(panels)], values, colours, label)
    if canvas.is_line:
        panels[0].set_ylabel("value")
        panels[0].legend()
    else:
        for panel, label in zip(panels, fields):
            panel.set_title(label, fontsize="medium")
        figure.colorbar(colours, ax=panels, shrink=0.8, label="value")
    save(figure, path)


def variance_scale(values: Array) -> ScalarMappable:
    """White at 1. Never so narrow that rounding would look like an error."""
    low, high = min(values.min(), 0.95), max(values.max(), 1.05)
    return ScalarMappable(TwoSlopeNorm(1, min(low, max(0, 2 - high)), max(high, 2 - low)), "RdBu_r")


def plot_check(
    path: Path, layout: Layout, variance: Array, found: Check, model: Model, title: str
) -> None:
    """The variance over the domain, and the covariance at the worst probes against distance."""
    canvas, colours = Canvas(layout), variance_scale(variance)
    figure = Figure((6.5 if found.variance_only else 12, 4.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    left = canvas.axes(figure, 1, 1 if found.variance_only else 2, 1)
    canvas.draw(left, variance, colours)
    left.set_title(f"variance / σ²: {variance.min():.3g} to {variance.max():.3g}", size="medium")
    if canvas.is_line:
        left.set(ylabel="variance / σ²", ylim=(colours.norm.vmin - 0.02, colours.norm.vmax + 0.02))
    else:
        figure.colorbar(colours, ax=left, shrink=0.8).ax.set_yscale("linear")
    if not found.variance_only:
        right = figure.add_subplot(1, 2, 2)
        for centre, (distances, covariances) in found.curves.items():
            where = ", ".join(f"{x + 0:.3g}" for x in np.round(centre, 9))
            right.plot(distances, covariances, ".", markersize=3, label=f"from ({where})")
        r = np.linspace(0, max(distances.max() for distances, _ in found.curves.values()), 400)
        right.plot(r, model.correlation(r), "k", linewidth=1.2, label="model")
        right.set(xlabel="distance / length", ylabel="covariance / σ²")
        right.set_title("covariance with the worst probes", size="medium")
        right.legend(fontsize="small", markerscale=2.5)
    save(figure, path)

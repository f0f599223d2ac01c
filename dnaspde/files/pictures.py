"""Pictures of fields on lines, areas, surfaces and the skin of solids."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from dnaspde.core.arguments import Array
from dnaspde.files.layout import Layout, grid_cells
from dnaspde.files.output import check_writable, replacing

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
    with replacing(path) as draft:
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
        self.faces = faces.reshape(-1, faces.shape[-1])
        if faces.shape[1] > 1:
            keys = np.sort(self.faces, axis=1)
            order = np.lexsort(keys.T)
            new = np.r_[True, np.diff(keys[order], axis=0).any(axis=1), True]
            self.faces = self.faces[order[new[:-1] & new[1:]]]
        self.is_line = len(self.names) == 1
        self.is_flat = len(self.names) == 2 and self.faces.shape[1] > 2

    def axes(self, figure: Figure, *position: Any) -> Any:
        planar = self.is_line or self.is_flat
        axes = figure.add_subplot(*position, projection=None if planar else "3d")
        axes.set(**{f"{axis}label": name for axis, name in zip("xyz", self.names)})
        axes.locator_params(nbins=4)
        return axes

    def draw(self, axes: Any, values: Array, colours: ScalarMappable, label: str = "") -> None:
        values = values[self._shown]
        if self.is_line:
            # Cell by cell, with gaps between them, so that separate pieces stay apart.
            gaps = np.full((len(self.faces), 1), np.nan)
            x, y = (np.hstack([v[self.faces], gaps]).ravel() for v in (self.points[:, 0], values))
            axes.plot(x, y, linewidth=1, label=label)
        elif self.is_flat:
            fan = [self.faces[:, [0, k, k + 1]] for k in range(1, self.faces.shape[1] - 1)]
            # Interpolating between colours would skip those that lie between them on the scale.
            levels = np.linspace(colours.norm.vmin, colours.norm.vmax, 65)
            axes.tricontourf(
                *self.points.T,
                np.concatenate(fan),
                np.clip(values, levels[0], levels[-1]),
                levels=levels,
                cmap=colours.cmap,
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
            axes.set_box_aspect(sides, zoom=0.85)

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

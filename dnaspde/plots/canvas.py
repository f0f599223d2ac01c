"""Drawing a field on Matplotlib axes: on a line, an area, a surface or the boundary of a solid."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from dnaspde.core.arguments import Array
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.files.grid_cells import grid_cells
from dnaspde.files.writers.layout import Layout

# The vertices of what is drawn of each cell, in VTK's order: the cell itself, or a solid's facets.
FACES = {
    "point": [[0]],
    "interval": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [
        [0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [3, 2, 6, 7], [0, 3, 7, 4], [1, 2, 6, 5]
    ],
}  # fmt: skip

FLAT_AXIS_RTOL = 1e-9  # a coordinate that spans less of the domain's size is taken to be constant
LEVEL_MARGIN = 1e-6  # of the colour scale: keeps values inside the outermost contour levels

# These are empirical choices, for the look of a picture and the time it takes.
MAX_POINTS_PER_AXIS = {1: 4001, 2: 351, 3: 49}  # of a grid, by its dimension
CONTOUR_LEVELS = 64
MIN_TRUE_ASPECT = 0.05  # a thinner area is stretched to fill its panel
MAX_BOX_ELONGATION = 10  # a 3D panel's longest side over its shortest
BOX_ZOOM = 0.8  # leaves room for a 3D panel's labels
MARKERS_AREA = 6e4  # of all scattered points together, in square points
MARKER_AREA_RANGE = (1, 60)
MAX_MARKS = 3000  # measurements; more would hide the field
MARKS_AREA = 5e3
MARK_AREA_RANGE = (3, 30)
MARK_LAYER = 10
TICK_INTERVALS_2D = 4
TICK_INTERVALS_3D = 2


class Canvas:
    """The visible part of a layout, ready to be coloured by any field on it.

    Coordinates that are constant are dropped, so that a plane mesh at z = 0 is drawn as an area.
    Cells of a higher degree are drawn straight, from the values at their vertices.

    Attributes:
        axis_names: Those of "x", "y" and "z" that vary.
        points: Their coordinates, shape (points, len(axis_names)).
        faces: The segments or polygons to draw, as rows of `points`; shape (faces, vertices).
        is_line: Whether a field is drawn as a graph over one axis.
        is_area: Whether it is drawn as filled contours. What is neither is drawn in 3D.
    """

    def __init__(self, layout: Layout) -> None:
        self._shown: Array | slice = slice(None)  # which of a field's values are used
        if layout.shape:
            self._shown, cells = _subsample_grid(layout.shape)
        else:
            assert layout.cells is not None  # only a grid leaves them out
            cells = layout.cells

        points = layout.points[self._shown]
        extent = np.ptp(points, axis=0)
        varies = extent >= FLAT_AXIS_RTOL * extent.max()
        varies[1:] &= extent[1:] > 0  # a single point is drawn over x
        self.axis_names = [name for name, kept in zip("xyz", varies) if kept]
        self._axes = np.flatnonzero(varies)[: len(self.axis_names)]  # a fourth is not shown
        self.points = points[:, self._axes]

        self.faces, cell_of_face = _visible_faces(layout.cell, cells)
        self._cell_of_face = cell_of_face if layout.on_cells else None
        if layout.on_cells:  # the field jumps between cells, so each face gets its own vertices
            self.points = self.points[self.faces.ravel()]
            self.faces = np.arange(self.faces.size).reshape(self.faces.shape)

        self._is_cloud = layout.cell == "point"
        has_polygons = self.faces.shape[1] > 2
        self.is_line = len(self.axis_names) == 1
        self.is_area = len(self.axis_names) == 2 and (has_polygons or self._is_cloud)

    @property
    def aspect(self) -> float:
        """An area's height over its width, and 1 for anything else."""
        if not self.is_area:
            return 1.0
        width, height = np.ptp(self.points, axis=0)
        return float(height / width)

    def add_panel(self, figure: Figure, rows: int, columns: int, number: int) -> Axes:
        """Add labelled 2D or 3D axes, placed as by `Figure.add_subplot`: `number` counts from 1."""
        is_2d = self.is_line or self.is_area
        axes = figure.add_subplot(rows, columns, number, projection=None if is_2d else "3d")
        axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), self.axis_names)))
        axes.locator_params(nbins=TICK_INTERVALS_2D if is_2d else TICK_INTERVALS_3D)
        return axes

    def draw(self, axes: Axes, values: Array, colours: ScalarMappable, label: str = "") -> None:
        """Draw a field.

        Args:
            axes: A panel from `add_panel`.
            values: The field in the layout's order, shape (layout.size,).
            colours: The colour scale. A line does not use it.
            label: A line's entry in the legend.
        """
        values = values[self._shown]
        if self._cell_of_face is not None:
            values = np.repeat(values[self._cell_of_face], self.faces.shape[1])
        if self._is_cloud:
            self._draw_points(axes, values, colours, label)
        elif self.is_line:
            self._draw_line(axes, values, label)
        elif self.is_area:
            self._draw_area(axes, values, colours)
        else:
            self._draw_in_3d(axes, values, colours)

    def mark(
        self, axes: Axes, points: Array, values: Array | None, colours: ScalarMappable
    ) -> None:
        """Show measurements over a field: with their `values` on its scale, or else as dots."""
        shown = np.argsort(uniform_hash(np.arange(len(points))))[:MAX_MARKS]
        coordinates = list(points[shown][:, self._axes].T)
        area = np.clip(MARKS_AREA / len(shown), *MARK_AREA_RANGE)
        style: dict[str, Any] = {"s": area / 5, "c": "k", "edgecolors": "w", "linewidths": 0.2}
        if values is not None:
            faces = "k" if self.is_line else colours.to_rgba(values[shown])
            style = {"s": area, "c": faces, "edgecolors": "k", "linewidths": area / 60}
        if self.is_line and values is None:
            return
        if self.is_line:
            assert values is not None
            coordinates.append(values[shown])
        if isinstance(axes, Axes3D):  # so that a solid does not hide them
            axes.computed_zorder = False
            style["depthshade"] = False
        axes.scatter(*coordinates, zorder=MARK_LAYER, **style)

    def _draw_points(self, axes: Axes, values: Array, colours: ScalarMappable, label: str) -> None:
        area = np.clip(MARKERS_AREA / len(values), *MARKER_AREA_RANGE)
        if self.is_line:
            axes.scatter(self.points[:, 0], values, area, label=label)
            return
        axes.scatter(*self.points.T, s=area, c=colours.to_rgba(values), linewidths=0)  # type: ignore[misc]
        if self.is_area:
            axes.set_aspect("equal" if self.aspect > MIN_TRUE_ASPECT else "auto")

    def _draw_line(self, axes: Axes, values: Array, label: str) -> None:
        # A NaN after each cell breaks the line there, so that separate pieces stay apart.
        gaps = np.full((len(self.faces), 1), np.nan)
        x = np.hstack([self.points[self.faces, 0], gaps]).ravel()
        y = np.hstack([values[self.faces], gaps]).ravel()
        axes.plot(x, y, linewidth=1, label=label)

    def _draw_area(self, axes: Axes, values: Array, colours: ScalarMappable) -> None:
        vertex_count = self.faces.shape[1]
        triangles = [self.faces[:, [0, k, k + 1]] for k in range(1, vertex_count - 1)]
        # Contours, as blending the vertices' colours would skip those between them on the scale.
        norm = cast(Normalize, colours.norm)
        levels = norm.inverse(np.linspace(0, 1, CONTOUR_LEVELS))
        lowest, highest = norm.inverse(np.array([LEVEL_MARGIN, 1 - LEVEL_MARGIN]))
        x, y = self.points.T
        axes.tricontourf(
            Triangulation(x, y, np.concatenate(triangles)),
            np.clip(values, lowest, highest),
            levels=levels,
            cmap=colours.cmap,
            norm=norm,
        )
        axes.set_aspect("equal" if self.aspect > MIN_TRUE_ASPECT else "auto")

    def _draw_in_3d(self, axes: Axes3D, values: Array, colours: ScalarMappable) -> None:
        points = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
        face_colours = colours.to_rgba(values[self.faces].mean(axis=1))
        axes.add_collection3d(
            Poly3DCollection(points[self.faces], facecolors=face_colours, edgecolors=face_colours)
        )
        extent = np.ptp(points, axis=0)
        sides = np.maximum(extent, extent.max() / MAX_BOX_ELONGATION)
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        xlim, ylim, zlim = zip(centre - sides / 2, centre + sides / 2)
        axes.set(xlim=xlim, ylim=ylim, zlim=zlim)
        axes.set_box_aspect(sides, zoom=BOX_ZOOM)


def _subsample_grid(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the flat indices of as many points as a picture has room for, and their cells."""
    limit = MAX_POINTS_PER_AXIS[len(shape)]
    kept = [np.linspace(0, count - 1, min(count, limit)).round().astype(int) for count in shape]
    flat_indices = np.ravel_multi_index(np.ix_(*kept), shape).ravel()
    return flat_indices, grid_cells(tuple(len(indices) for indices in kept))


def _visible_faces(cell: str, cells: Array) -> tuple[Array, Array]:
    """Return the vertices of each face that can be seen, and the cell that it belongs to."""
    faces_per_cell = len(FACES[cell])
    vertices_per_face = len(FACES[cell][0])
    faces = cells[:, FACES[cell]].reshape(-1, vertices_per_face)
    if faces_per_cell == 1:
        return faces, np.arange(len(faces))
    exterior = _unshared_faces(faces)
    return faces[exterior], exterior // faces_per_cell


def _unshared_faces(faces: Array) -> Array:
    """Return the indices of the faces that occur once, which form a solid's boundary."""
    keys = np.sort(faces, axis=1)
    order = np.lexsort(keys.T)  # brings equal faces together
    differs = np.diff(keys[order], axis=0).any(axis=1)
    differs_from_previous = np.r_[True, differs]
    differs_from_next = np.r_[differs, True]
    return order[differs_from_previous & differs_from_next]

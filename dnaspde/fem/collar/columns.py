"""The shape of the collar's columns, which follow the boundary's parallel curves or surfaces.

A column's coordinates are those of the reference facet, followed by the depth.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.fem.collar.facets import Facets, corner_angles

# These are empirical choices, and each enters the samples.
MAX_COLUMN_ANGLE = 0.3  # radians; a corner that turns by more gets a fan of columns
MIN_WIDTH = 0.05  # of its facet's, which a column keeps where a concave boundary would close it
MIN_STEEPNESS = 0.3  # the least cosine between a column's direction and its facet's normal
CANCELLED_SHARE = 0.1 / np.pi  # normals whose mean is shorter cancel, as where two parts touch
SMOOTHING_SWEEPS = 8  # of a surface's normals, which spreads a sharp edge over several columns


class Columns(ABC):
    """One column on each facet, followed by those of any fans.

    Neighbouring columns share a line of nodes for each dof that their facets share.

    Attributes:
        lines: The lines of each column, shape (columns, dofs of a facet).
        feet: The global index of the mesh's dof on which each line stands.
        foot_points: The coordinates of that dof.
        heights: For each facet, its cell's extent normal to it.
        fan_labels: For each column of a fan, the number of columns there and its place among them.
    """

    def __init__(self, facets: Facets, vertex_count: int, cell_vertex_count: int) -> None:
        self.feet, firsts, lines = np.unique(facets.dofs, return_index=True, return_inverse=True)
        self.lines: Array = lines.reshape(facets.dofs.shape)
        self.foot_points = facets.dof_points.reshape(facets.dofs.size, -1)[firsts]
        self.fan_labels: Array = np.empty((0, 2), int)

        offsets = facets.dof_points[:, :vertex_count] - facets.dof_points[:, :1]
        self._vertices = offsets @ facets.scaling.transpose(0, 2, 1)
        self._tangents = _reference_gradients(vertex_count) @ self._vertices
        inward = np.einsum("fkx,fx->fk", facets.scaling, facets.inward)
        outward = _part_in_span(self._tangents, inward) - inward
        distances = np.linalg.norm(outward, axis=1)
        self._normals = outward / distances[:, np.newaxis]
        # A cell's centre is at the mean height of its vertices.
        self.heights = distances * cell_vertex_count / (cell_vertex_count - vertex_count)

    @abstractmethod
    def metric(self, depth: float) -> Array:
        """Return the metric tensor of each column at a depth, shape (columns, tdim, tdim)."""


class EndColumns(Columns):
    """The ends of lines go straight on."""

    def metric(self, depth: float) -> Array:
        return np.ones((len(self.lines), 1, 1))


class EdgeColumns(Columns):
    """On an edge of length h, a column is h + θt wide at the depth t.

    θ is the mean of the angles by which the boundary turns at the edge's ends. At a sharp convex
    corner that would make two coarse columns, so it gets a fan of columns with h = 0.
    """

    def __init__(self, facets: Facets, vertex_count: int, cell_vertex_count: int) -> None:
        super().__init__(facets, vertex_count, cell_vertex_count)
        ends = self.lines[:, :2]
        is_joint = np.bincount(ends.ravel())[ends] == 2  # and not where the domain touches itself
        turns = np.where(is_joint, np.pi - facets.inner_angles, 0)
        is_sharp = turns > MAX_COLUMN_ANGLE
        fan_angles = self._add_fans(facets, turns, is_sharp)

        self._lengths = np.zeros(len(self.lines))
        self._lengths[: len(ends)] = np.linalg.norm(self._tangents[:, 0], axis=1)
        self._angles = np.concatenate([np.where(is_sharp, 0, turns).mean(axis=1), fan_angles])
        self._chains = _chains(self.lines[:, :2])

    def metric(self, depth: float) -> Array:
        widths = self._lengths + self._angles * depth
        least = MIN_WIDTH * np.where(self._lengths > 0, self._lengths, widths)
        spare = widths - least
        for chain, is_loop in self._chains:
            if spare[chain].min() < 0:
                spare[chain] = _closed_up(spare[chain], least[chain], is_loop)
        metric = np.zeros((len(widths), 2, 2))
        metric[:, 0, 0] = (least + spare) ** 2
        metric[:, 1, 1] = 1
        return metric

    def _add_fans(self, facets: Facets, turns: Array, is_sharp: Array) -> list[float]:
        """Part the two columns at each sharp corner, and return the angles of those put between."""
        sides_by_line: dict[int, list[tuple[int, int]]] = {}
        for edge, end in np.argwhere(is_sharp).tolist():
            sides_by_line.setdefault(self.lines[edge, end], []).append((edge, end))

        def bearing(side: tuple[int, int]) -> float:
            """Orders a corner's two edges alike on any mesh of the domain."""
            edge, end = side
            away = facets.dof_points[edge, 1 - end] - facets.dof_points[edge, end]
            return float(away @ TIE_BREAK_DIRECTION[: len(away)] / np.linalg.norm(away))

        new_count = self.lines.shape[1] - 1  # the lines that a column adds to the one before it
        stands_with = list(range(len(self.feet)))
        fan_lines = []
        labels = []
        angles = []
        for corner, sides in sides_by_line.items():
            last_side = max(sides, key=bearing)
            count = math.ceil(turns[last_side] / MAX_COLUMN_ANGLE)
            line = corner
            for place in range(count):
                new_lines = range(len(stands_with), len(stands_with) + new_count)
                stands_with += [corner] * new_count
                fan_lines.append([line, *new_lines])
                labels.append((count, place))
                angles.append(turns[last_side] / count)
                line = new_lines[0]
            self.lines[last_side] = line

        self.lines = np.vstack([self.lines, *fan_lines])
        self.feet = self.feet[stands_with]
        self.foot_points = self.foot_points[stands_with]
        self.fan_labels = np.array(labels, int).reshape(-1, 2)
        return angles


class FaceColumns(Columns):
    """The prisms x + t N between a surface and its offsets along the vertices' normals N.

    Around a convex body they fill the space beyond it. Where the surface is concave they would
    turn inside out, and are held open.
    """

    def __init__(self, facets: Facets, vertex_count: int, cell_vertex_count: int) -> None:
        super().__init__(facets, vertex_count, cell_vertex_count)
        directions = self._vertex_directions(facets.scaling)
        centre = directions.mean(axis=1)
        self._speed = np.linalg.norm(centre, axis=1)
        axis = centre / self._speed[:, np.newaxis]
        spreads = _reference_gradients(vertex_count) @ directions

        # Split each tangent, and its growth with depth, into parts along the axis and across it.
        self._shear = np.einsum("fax,fx->fa", self._tangents, axis)
        self._shear_rate = np.einsum("fax,fx->fa", spreads, axis)
        across = self._tangents - self._shear[:, :, np.newaxis] * axis[:, np.newaxis]
        frame, self._section = np.linalg.qr(across.transpose(0, 2, 1))
        section_rate = (spreads @ frame).transpose(0, 2, 1)
        self._stretch_rate = section_rate @ np.linalg.inv(self._section)

    def metric(self, depth: float) -> Array:
        stretch = np.eye(2) + depth * self._stretch_rate
        factors, axes = np.linalg.eigh((stretch + stretch.transpose(0, 2, 1)) / 2)
        stretch += np.einsum("fik,fk,fjk->fij", axes, np.maximum(MIN_WIDTH - factors, 0), axes)
        jacobian = np.zeros((len(stretch), 3, 3))
        jacobian[:, :2, :2] = stretch @ self._section
        jacobian[:, 2, :2] = self._shear + depth * self._shear_rate
        jacobian[:, 2, 2] = self._speed
        return jacobian.transpose(0, 2, 1) @ jacobian

    def _vertex_directions(self, scaling: Array) -> Array:
        """Unit vectors at each facet's vertices, in its own coordinates: (facets, vertices, 3)."""
        weights = corner_angles(self._vertices)[:, :, np.newaxis]
        vertex_lines = self.lines[:, : weights.shape[1]]
        normals = self._normals[:, np.newaxis]
        to_mesh = np.linalg.inv(scaling).transpose(0, 2, 1)
        on_facets = normals
        for _ in range(SMOOTHING_SWEEPS):
            # The facets may differ in their scaling, so they are added in the mesh's coordinates.
            terms = weights * (on_facets @ to_mesh)
            sums = np.zeros((len(self.feet), 3))
            np.add.at(sums, vertex_lines, terms)
            sizes = np.bincount(vertex_lines.ravel(), np.linalg.norm(terms, axis=2).ravel())
            cancels = np.linalg.norm(sums[: len(sizes)], axis=1) < CANCELLED_SHARE * sizes
            means = sums[vertex_lines] @ scaling.transpose(0, 2, 1)
            directions = _normalised(np.where(cancels[vertex_lines, np.newaxis], normals, means))
            steepness = (directions * normals).sum(axis=2, keepdims=True)
            directions = _normalised(
                directions + np.maximum(MIN_STEEPNESS - steepness, 0) * normals
            )
            on_facets = directions.mean(axis=1, keepdims=True)
        return directions


COLUMNS_BY_DIMENSION = {1: EndColumns, 2: EdgeColumns, 3: FaceColumns}


def _reference_gradients(vertex_count: int) -> Array:
    """Of the vertices' shape functions at a facet's centre, shape (tdim - 1, vertices)."""
    if vertex_count == 4:
        return np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]]) / 2
    return np.column_stack([-np.ones(vertex_count - 1), np.eye(vertex_count - 1)])


def _normalised(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _part_in_span(rows: Array, vectors: Array) -> Array:
    """Project each vector onto the span of its rows: (n, rows, k) and (n, k) → (n, k)."""
    if rows.shape[1] == 0:
        return np.zeros(vectors.shape)
    basis, _ = np.linalg.qr(rows.transpose(0, 2, 1))
    return np.einsum("nik,njk,nj->ni", basis, basis, vectors)


def _chains(ends: Array) -> list[tuple[Array, bool]]:
    """Put columns in order along the boundary. Returns each run, and whether it is a loop."""
    columns_at: dict[int, list[int]] = {}
    for column, lines in enumerate(ends.tolist()):
        for line in lines:
            columns_at.setdefault(line, []).append(column)
    loose_ends = [(k, line) for line, at in columns_at.items() if len(at) != 2 for k in at]

    is_taken = np.zeros(len(ends), bool)
    chains = []
    for column, line in [*loose_ends, *enumerate(ends[:, 0].tolist())]:
        is_loop = len(columns_at[line]) == 2
        chain = []
        while not is_taken[column]:
            is_taken[column] = True
            chain.append(column)
            line = int(ends[column].sum()) - line  # its other end
            if len(columns_at[line]) == 2:
                column = sum(columns_at[line]) - column  # the other column there
        if chain:
            chains.append((np.array(chain), is_loop))
    return chains


def _closed_up(spare: Array, sizes: Array, is_loop: bool) -> Array:
    """Make the widths along a chain 0 or more, by taking what they lack from the nearest others.

    The columns' ends are then in order, and as near as can be to where they were: an isotonic
    regression. A loop is unrolled into three copies, of which the middle one counts.
    """
    copies = 3 if is_loop else 1
    positions = np.concatenate([[0], np.cumsum(np.tile(spare, copies))])
    weights = np.convolve(np.tile(sizes, copies), [1, 1])
    widths = np.diff(scipy.optimize.isotonic_regression(positions, weights=weights).x)
    return widths.reshape(copies, -1)[copies // 2]

"""A field on a box around the mesh, interpolated to the nodes and scaled to the right variance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import Composed, LinearMap
from dnaspde.core.operators.matrices import weighted_sums
from dnaspde.core.operators.sample_parallel import Dealt
from dnaspde.core.parallel.collectives import together
from dnaspde.fem.config import Setting
from dnaspde.fem.embedding.background_grid import Cover, fitted_cover, uniform_cover
from dnaspde.fem.linalg.solvers import require_room
from dnaspde.fem.mesh.dofs import MeshNodes
from dnaspde.fem.mesh.structured import LatticeNodes, Pattern, continued
from dnaspde.fem.spde.sampler import Spde
from dnaspde.grid.covariance import lattice_for
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import corners, kept_variance, longest_step, multilinear
from dnaspde.grid.multiscale import Scales
from dnaspde.grid.padding import shortest_periods

PERIOD_SHARE = 0.3  # of tol, where interpolation takes the rest
MOST_POINTS = 2**29  # that a sample's transform may have; one rank must hold it


def interpolation(
    axes: Sequence[Array], points: Array, by_corner: Array | None, strides: Array | None = None
) -> tuple[Array, Array]:
    """Flat lattice indices and weights, from every `strides`-th point of the axes.

    `by_corner` is the correlation across a cell, from which the weights make up for the variance
    that is lost. Without it the points are those of the lattice.
    """
    shape = [len(axis) for axis in axes]
    strides = np.ones(len(axes)) if strides is None else strides
    axes = [axis[:: int(stride)] for axis, stride in zip(axes, strides)]
    indices, weights = multilinear(axes, points)
    if (strides > 1).any():
        places = np.unravel_index(indices, [len(axis) for axis in axes])
        indices = np.ravel_multi_index(tuple(p * int(s) for p, s in zip(places, strides)), shape)
    if by_corner is None:
        nearest = weights.argmax(axis=1)[:, np.newaxis]
        return np.take_along_axis(indices, nearest, axis=1), np.ones(nearest.shape)
    return indices, weights / np.sqrt(kept_variance(weights, by_corner))[:, np.newaxis]


class Embedding(ABC):
    """Choosing the cover is quick. The field on it is set up when it is first needed."""

    most: float  # points for a sample
    interpolation_share: float  # of tol

    def __init__(
        self, setting: Setting, cover: Cover | None = None, parts: list[MeshNodes] | None = None
    ) -> None:
        """Without a `cover`, one is fitted to the meshes of `parts`, or else to the setting's."""
        self.setting, tol = setting, self.interpolation_share * setting.tol
        parts = parts or [setting.nodes]
        self.cover = cover or fitted_cover(setting, parts, tol, self.size, self.most)

    @property
    def period_error(self) -> float:
        """A bound."""
        return self.setting.tol * (PERIOD_SHARE if self.cover.interpolates else 1)

    @abstractmethod
    def size(self, cover: Cover) -> float: ...

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def onto(self, nodes: MeshNodes, halvings: Array | None = None) -> LinearMap:
        """The field at these nodes, interpolated from the coarser grid with these halvings."""

    def _strides(self, halvings: Array | None) -> Array:
        return 2 ** (self.cover.halvings - (self.cover.halvings if halvings is None else halvings))


class GridEmbedding(Embedding):
    """By transforms. Each rank draws whole grids, for its share of a batch."""

    interpolation_share = 0.65

    def __init__(
        self, setting: Setting, cover: Cover | None = None, parts: list[MeshNodes] | None = None
    ) -> None:
        self.setting = setting
        self._scales: dict[Grid, Scales] = {}
        self.most = np.clip(16 * setting.nodes.count, MOST_POINTS / 8, MOST_POINTS)
        if cover is None and parts is None:
            cover = uniform_cover(setting)
            cover = cover if cover and self.size(cover) <= self.most else None
        super().__init__(setting, cover, parts)

    def size(self, cover: Cover) -> float:
        return math.prod(self._scales_for(cover).periods(cover.grid))

    def describe(self) -> str:
        shape = " x ".join(map(str, self.cover.grid.shape))
        how = "interpolated from" if self.cover.interpolates else "the nodes are points of"
        return f"{how} a {shape} grid, by {self._scales_for(self.cover).describe(self.cover.grid)}"

    def _scales_for(self, cover: Cover) -> Scales:
        if cover.outline not in self._scales:
            tol = self.setting.tol * (PERIOD_SHARE if cover.interpolates else 1)
            scales = Scales(cover.outline, self.setting.model, cover.whitening, tol)
            self._scales[cover.outline] = scales
        return self._scales[cover.outline]

    @cached_property
    def whole(self) -> LinearMap:
        with together(self.setting.nodes.comm):
            return self._scales_for(self.cover).field(self.cover.grid)

    @cached_property
    def _column(self) -> Array:
        """The first point's covariance with all, over σ²."""
        unit = np.zeros((1, self.whole.size))
        unit[0, 0] = 1 / self.setting.model.variance
        return self.whole.covariance(unit).reshape(self.cover.grid.shape)

    def onto(self, nodes: MeshNodes, halvings: Array | None = None) -> LinearMap:
        grid, strides = self.cover.grid, self._strides(halvings)
        points = nodes.owned_points @ self.cover.transform.T
        by_corner = self._column[tuple((corners(grid.dimension) * strides).astype(int).T)]
        indices, weights = interpolation(
            grid.axes, points, by_corner if self.cover.interpolates else None, strides
        )
        if not self.cover.interpolates:
            weights /= math.sqrt(by_corner[0])
        inner, variance = self.whole, self.setting.model.variance
        if nodes.comm.size > 1:
            needed, places = np.unique(indices, return_inverse=True)
            inner, indices = Dealt(inner, needed, nodes.comm), places.reshape(indices.shape)
        return Composed(weighted_sums(indices, inner.size, weights), inner, variance)


class BoxEmbedding(Embedding):
    """By finite-element DNA on a distributed box, whose cells grow in any margin that it needs."""

    interpolation_share = 0.45  # the elements' own error is up to half as much again

    def __init__(
        self, setting: Setting, cover: Cover | None = None, parts: list[MeshNodes] | None = None
    ) -> None:
        self.setting, self.most = setting, max(2**20, 16 * setting.nodes.count)
        tol = self.interpolation_share * setting.tol
        self._largest = longest_step(setting.matern, len(setting.whitening), tol)
        super().__init__(setting, cover, parts)

    def size(self, cover: Cover) -> float:
        if cover.grid.size > self.most:
            return cover.grid.size
        return math.prod(map(len, self._axes(cover)))

    def describe(self) -> str:
        shape = " x ".join(str(len(axis)) for axis in self._axes(self.cover))
        return f"interpolated from a box of {shape} nodes, with {self.spde.description}"

    def _axes(self, cover: Cover) -> list[Array]:
        lattice = lattice_for(cover.outline, self.setting.model, cover.whitening)
        periods = cover.outline.steps * shortest_periods(lattice, PERIOD_SHARE * self.setting.tol)
        margins = np.maximum(periods / 2 - cover.outline.extent, 0) / 2
        largest = max(self._largest, cover.grid.steps.max())
        return [continued(axis, more, 1.2, largest) for axis, more in zip(cover.grid.axes, margins)]

    @cached_property
    def spde(self) -> Spde:
        axes, setting = self._axes(self.cover), self.setting
        require_room(setting.nodes.comm, math.prod(map(len, axes)), len(axes))
        nodes = LatticeNodes(setting.nodes.comm, axes, Pattern.uncut(len(axes)), 1, [0] * len(axes))
        return Spde(nodes, setting, "dna", self.cover.whitening)

    def onto(self, nodes: MeshNodes, halvings: Array | None = None) -> LinearMap:
        lattice, steps = self.spde.nodes, self.cover.grid.steps
        assert isinstance(lattice, LatticeNodes)
        across = np.linalg.norm(corners(len(steps)) * steps, axis=1)
        points = nodes.owned_points @ self.cover.transform.T
        found = interpolation(lattice.axes, points, self.setting.model.correlation(across))
        return Composed(lattice.restriction(*found), self.spde)

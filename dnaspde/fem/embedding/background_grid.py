"""The grid that a mesh is embedded in. It follows from the problem, never from the machine."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import highest, quantile
from dnaspde.fem.config import Setting
from dnaspde.fem.embedding.bounding_box import turned, uniform_grid
from dnaspde.fem.mesh.dofs import MeshNodes
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import interpolation_error, longest_step
from dnaspde.models.model import Model

FINEST = 0.1  # the share of the cells that may be finer than the grid follows


@dataclass(frozen=True)
class Cover:
    """A coarse outline whose steps are halved a number of times along each axis.

    Meshes of one domain share the outline, so that their grids are nested.
    """

    transform: Array  # from the mesh's coordinates to the grid's
    whitening: Array  # from the grid's coordinates to lengths
    outline: Grid
    halvings: Array
    interpolates: bool  # if not, every node is a point of the grid
    error: float = 0.0  # that interpolation causes in the covariance
    fits: bool = True  # whether the size limit allowed the step that was asked for

    @cached_property
    def grid(self) -> Grid:
        shape = [(n - 1) * 2 ** int(k) + 1 for n, k in zip(self.outline.shape, self.halvings)]
        return Grid(shape, self.outline.extent, self.outline.origin)

    def halved(self, halvings: Array) -> "Cover":
        return dataclasses.replace(self, halvings=halvings)

    def moved(self, origin: Sequence[float]) -> "Cover":
        outline = Grid(self.outline.shape, self.outline.extent, origin)
        return dataclasses.replace(self, outline=outline)

    def holds(self, nodes: MeshNodes) -> bool:
        """Whether every node is a point of the grid."""
        places = (nodes.owned_points @ self.transform.T - self.grid.origin) / self.grid.steps
        nearest = np.clip(np.rint(places), 0, np.subtract(self.grid.shape, 1))
        return bool(highest(nodes.comm, np.abs(places - nearest)).max() < 1e-2)

    def shares_outline(self, other: "Cover") -> bool:
        ours, theirs = (
            [each.transform, each.outline.extent, np.add(each.outline.origin, each.outline.extent)]
            for each in (self, other)
        )
        scales = np.abs(self.transform).max(), *[max(self.outline.extent)] * 2
        alike = (self.outline.shape, self.interpolates) == (other.outline.shape, other.interpolates)
        return alike and all(
            np.abs(np.subtract(a, b)).max() < 1e-8 * size
            for a, b, size in zip(ours, theirs, scales)
        )


Size = Callable[[Cover], float]  # the points that a sample on a cover would take


def uniform_cover(setting: Setting) -> Cover | None:
    """The grid that the nodes form, if they form one."""
    if (found := uniform_grid(setting.nodes)) is None:
        return None
    axes, grid = found
    cells = np.subtract(grid.shape, 1)
    if grid.size < 2**12:  # the coarsest levels then have the outline of their refinements
        cells <<= np.maximum(np.ceil(np.log2(8 / cells)), 0).astype(int)
    halvings = np.clip(np.log2(cells & -cells), 0, np.log2(np.maximum(cells // 8, 1))).astype(int)
    outline = Grid((cells >> halvings) + 1, grid.extent, grid.origin)
    return Cover(axes, setting.whitening @ axes.T, outline, halvings, interpolates=False)


def fitted_cover(
    setting: Setting, parts: list[MeshNodes], tol: float, size: Size, most: float
) -> Cover:
    """A grid in lengths, turned to fit the meshes, from which interpolation stays within `tol`.

    It is finer where the cells are, and coarser if `size` would exceed `most`.
    """
    model, dimension = setting.model, len(setting.whitening)
    reach = model.reach(0.01)
    transform = turned(parts, setting.whitening, reach)
    boxes = [nodes.domain.box_along(transform) for nodes in parts]
    low, high = np.min([box.low for box in boxes], 0), np.max([box.high for box in boxes], 0)
    padded = high - low + min(reach, (high - low).max() / 4)

    def with_step(step: float, fits: bool) -> Cover:
        levels = np.floor(np.log2(padded / (24 * step)) + 1e-6)
        steps = step * 2**levels
        first = np.floor(low / steps + 1e-6)
        cells = np.maximum(np.ceil(high / steps - 1e-6) - first, 1)
        outline = Grid(cells.astype(int) + 1, cells * steps, first * steps)
        return Cover(transform, np.eye(dimension), outline, np.maximum(levels, 0), True, fits=fits)

    step = longest_step(model, dimension, tol)
    cover = with_step(max(step, padded.max() / most), step >= padded.max() / most)
    modest = min(most, max(most / 16, 32 * sum(nodes.count for nodes in parts)))
    while (excess := size(cover) / most) > 1:
        step = cover.grid.steps.max() * 2 ** (math.ceil(8 * math.log2(excess) / dimension) / 8)
        cover = with_step(step, False)
        if interpolation_error(model, dimension, step) > 0.2:
            most = modest  # a larger grid would be slow, and still far off
    wanted = np.min([_following_steps(nodes, model, transform) for nodes in parts], axis=0)
    more = np.maximum(np.rint(np.log2(cover.grid.steps / wanted)), 0)
    while more.any() and size(cover.halved(cover.halvings + more)) > modest:
        more[more.argmax()] -= 1
    cover = cover.halved(cover.halvings + more)
    error = interpolation_error(model, dimension, cover.grid.steps.max())
    return dataclasses.replace(cover, error=error)


def _following_steps(nodes: MeshNodes, model: Model, transform: Array) -> Array:
    """Steps that keep the differences between neighbouring nodes.

    Interpolation smooths within a step, so a rough field needs up to two between neighbours.
    """
    extents = nodes.domain.cell_extents(transform) / max(nodes.degree, 1)
    spacings = np.array([quantile(nodes.comm, column, FINEST) for column in extents.T])
    near = max(spacings.min(), model.reach(0.9999))
    one, two = 1 - model.correlation(np.array([near, 2 * near]))
    # Differences grow with the distance to this power. Beyond the length they do not grow at all.
    power = math.log2(two / one) / 2 if 0 < one < two else 1
    return 0.8 * np.clip(power, 0.5, 1) * spacings

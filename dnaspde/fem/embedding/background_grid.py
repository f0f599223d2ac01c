"""The grid that a mesh is embedded in. It follows from the problem, never from the machine."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import global_max, global_quantile
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.embedding.bounding_box import oriented_bounding_box
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.uniform import uniform_grid
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import interpolation_error, longest_step
from dnaspde.models.model import Model

FINEST = 0.1  # the share of the cells that may be finer than the grid follows


@dataclass(frozen=True)
class BackgroundGrid:
    """A coarse outline whose steps are halved a number of times along each axis.

    Meshes of one domain share the outline, so that their grids are nested.
    """

    transform: Array  # from the mesh's coordinates to the grid's
    anisotropy_transform: Array  # from the grid's coordinates to lengths
    coarse_grid: Grid
    refinement_levels: Array
    interpolates: bool  # if not, every node is a point of the grid
    error: float = 0.0  # that interpolation causes in the covariance
    fits: bool = True  # whether the size limit allowed the step that was asked for

    @cached_property
    def grid(self) -> Grid:
        shape = [
            (n - 1) * 2 ** int(k) + 1
            for n, k in zip(self.coarse_grid.shape, self.refinement_levels)
        ]
        return Grid(shape, self.coarse_grid.extent, self.coarse_grid.origin)

    def halved(self, refinement_levels: Array) -> "BackgroundGrid":
        return dataclasses.replace(self, refinement_levels=refinement_levels)

    def moved(self, origin: Sequence[float]) -> "BackgroundGrid":
        coarse_grid = Grid(self.coarse_grid.shape, self.coarse_grid.extent, origin)
        return dataclasses.replace(self, coarse_grid=coarse_grid)

    def holds(self, dofs: MeshDofs) -> bool:
        """Whether every node is a point of the grid."""
        places = (dofs.owned_points @ self.transform.T - self.grid.origin) / self.grid.steps
        nearest = np.clip(np.rint(places), 0, np.subtract(self.grid.shape, 1))
        return bool(global_max(dofs.comm, np.abs(places - nearest)).max() < 1e-2)

    def shares_coarse_grid(self, other: "BackgroundGrid") -> bool:
        ours, theirs = (
            [
                each.transform,
                each.coarse_grid.extent,
                np.add(each.coarse_grid.origin, each.coarse_grid.extent),
            ]
            for each in (self, other)
        )
        scales = np.abs(self.transform).max(), *[max(self.coarse_grid.extent)] * 2
        alike = (self.coarse_grid.shape, self.interpolates) == (
            other.coarse_grid.shape,
            other.interpolates,
        )
        return alike and all(
            np.abs(np.subtract(a, b)).max() < 1e-8 * size
            for a, b, size in zip(ours, theirs, scales)
        )


Size = Callable[[BackgroundGrid], float]  # the points that a sample on a cover would take


def uniform_background_grid(config: FieldConfig) -> BackgroundGrid | None:
    """The grid that the nodes form, if they form one."""
    if (found := uniform_grid(config.dofs)) is None:
        return None
    axes, grid = found
    cells = np.subtract(grid.shape, 1)
    if grid.size < 2**12:  # the coarsest levels then have the outline of their refinements
        cells <<= np.maximum(np.ceil(np.log2(8 / cells)), 0).astype(int)
    refinement_levels = np.clip(
        np.log2(cells & -cells), 0, np.log2(np.maximum(cells // 8, 1))
    ).astype(int)
    coarse_grid = Grid((cells >> refinement_levels) + 1, grid.extent, grid.origin)
    return BackgroundGrid(
        axes,
        config.anisotropy_transform @ axes.T,
        coarse_grid,
        refinement_levels,
        interpolates=False,
    )


def fitted_background_grid(
    config: FieldConfig, parts: list[MeshDofs], tol: float, size: Size, most: float
) -> BackgroundGrid:
    """A grid in lengths, turned to fit the meshes, from which interpolation stays within `tol`.

    It is finer where the cells are, and coarser if `size` would exceed `most`.
    """
    model, dimension = config.model, len(config.anisotropy_transform)
    reach = model.effective_range(0.01)
    transform = oriented_bounding_box(parts, config.anisotropy_transform, reach)
    boxes = [dofs.domain.box_along(transform) for dofs in parts]
    low, high = np.min([box.low for box in boxes], 0), np.max([box.high for box in boxes], 0)
    padded = high - low + min(reach, (high - low).max() / 4)

    def with_step(step: float, fits: bool) -> BackgroundGrid:
        levels = np.floor(np.log2(padded / (24 * step)) + 1e-6)
        steps = step * 2**levels
        first = np.floor(low / steps + 1e-6)
        cells = np.maximum(np.ceil(high / steps - 1e-6) - first, 1)
        coarse_grid = Grid(cells.astype(int) + 1, cells * steps, first * steps)
        return BackgroundGrid(
            transform, np.eye(dimension), coarse_grid, np.maximum(levels, 0), True, fits=fits
        )

    step = longest_step(model, dimension, tol)
    background = with_step(max(step, padded.max() / most), step >= padded.max() / most)
    modest = min(most, max(most / 16, 32 * sum(dofs.size_global for dofs in parts)))
    while (excess := size(background) / most) > 1:
        step = background.grid.steps.max() * 2 ** (math.ceil(8 * math.log2(excess) / dimension) / 8)
        background = with_step(step, False)
        if interpolation_error(model, dimension, step) > 0.2:
            most = modest  # a larger grid would be slow, and still far off
    wanted = np.min([_following_steps(dofs, model, transform) for dofs in parts], axis=0)
    more = np.maximum(np.rint(np.log2(background.grid.steps / wanted)), 0)
    while more.any() and size(background.halved(background.refinement_levels + more)) > modest:
        more[more.argmax()] -= 1
    background = background.halved(background.refinement_levels + more)
    error = interpolation_error(model, dimension, background.grid.steps.max())
    return dataclasses.replace(background, error=error)


def _following_steps(dofs: MeshDofs, model: Model, transform: Array) -> Array:
    """Steps that keep the differences between neighbouring nodes.

    Interpolation smooths within a step, so a rough field needs up to two between neighbours.
    """
    extents = dofs.domain.cell_extents(transform) / max(dofs.degree, 1)
    spacings = np.array([global_quantile(dofs.comm, column, FINEST) for column in extents.T])
    near = max(spacings.min(), model.effective_range(0.9999))
    one, two = 1 - model.correlation(np.array([near, 2 * near]))
    # Differences grow with the distance to this power. Beyond the length they do not grow at all.
    power = math.log2(two / one) / 2 if 0 < one < two else 1
    return 0.8 * np.clip(power, 0.5, 1) * spacings

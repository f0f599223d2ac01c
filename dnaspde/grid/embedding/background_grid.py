"""The grid that a mesh is embedded in. It follows from the problem, never from the machine."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import Dofs, Values
from dnaspde.core.parallel.collectives import global_max, global_quantile
from dnaspde.fields.config import Config
from dnaspde.grid.embedding.bounding_box import box_padding, oriented_bounding_box
from dnaspde.grid.embedding.uniform import uniform_grid
from dnaspde.grid.grid import Grid
from dnaspde.grid.interpolation import interpolation_error, longest_step
from dnaspde.models.model import Model

# Allowances for rounding.
ON_GRID_TOL = 1e-2  # steps from a grid point, within which a dof counts as lying on it
SAME_GRID_TOL = 1e-8  # the relative difference below which two coarse grids are the same
ROUNDING_TOL = 1e-6  # keeps a value that should be whole from being rounded to its neighbour

# The rest are empirical choices. They decide the grid, so a change to one changes samples.

# The coarse grid.
MIN_UNIFORM_CELLS = 8  # along an axis, where the dofs form a grid
SMALL_GRID_POINTS = 2**12  # below this, such a grid is cheap to refine up to MIN_UNIFORM_CELLS
MIN_FITTED_CELLS = 24  # along a padded side of a fitted grid; it has fewer than twice as many
RANGE_CORRELATION = 0.01  # the correlation at the range by which a box's padding is estimated

# Coarsening to the size limit.
STEPS_PER_OCTAVE = 8  # the step grows by powers of 2^(1/8)
HOPELESS_ERROR = 0.2  # over σ²; a grid with a larger interpolation error is not worth its time
# The soft limit, for such a grid and for optional refinement, is the larger of these two.
SOFT_LIMIT_SHARE = 1 / 16  # of the size limit
SOFT_LIMIT_PER_DOF = 32  # points

# Refining to the mesh's cells.
FINEST_CELL_SHARE = 0.1  # the share of the cells that may be finer than the grid follows
FLAT_EXTENT = 1e-5  # of a cell's size; a smaller extent along an axis is rounding
NO_EXTENT = 2.0**-64  # of a cell's size
MAX_EXTRA_LEVELS = 30  # far beyond any size limit, and yet countable
NEAR_CORRELATION = 0.9999  # roughness is measured no nearer than this, where 1 - ρ has few digits
STEP_PER_SPACING = 0.8  # the step over the dofs' spacing, for a smooth field
MIN_HOELDER_EXPONENT = 0.5  # so a rough field gets at most twice as many steps


@dataclass(frozen=True)
class BackgroundGrid:
    """A coarse grid around a mesh, whose steps are halved a number of times along each axis.

    Meshes of one domain share the coarse grid, so that their grids are nested.

    Attributes:
        transform: The matrix from the mesh's coordinates to the grid's, shape (d, gdim).
        anisotropy_transform: The matrix from the grid's coordinates to lengths, shape (d, d).
        coarse_grid: The grid before refinement, in the grid's coordinates.
        refinement_levels: How often the step is halved along each axis, shape (d,).
        interpolates: Whether the dofs lie between the grid's points. If not, each is one of them.
        error: The covariance error that interpolation causes, over σ².
        fits: Whether the size limit allowed the step that the tolerance asks for.
    """

    transform: Array
    anisotropy_transform: Array
    coarse_grid: Grid
    refinement_levels: Array
    interpolates: bool
    error: float = 0.0
    fits: bool = True

    @cached_property
    def grid(self) -> Grid:
        """The refined grid, on which the field is drawn."""
        shape = [
            (count - 1) * 2 ** int(level) + 1
            for count, level in zip(self.coarse_grid.shape, self.refinement_levels)
        ]
        return Grid(shape, self.coarse_grid.extent, self.coarse_grid.origin)

    def halved(self, refinement_levels: Array) -> "BackgroundGrid":
        """Return a copy with these refinement levels in place of its own."""
        return dataclasses.replace(self, refinement_levels=refinement_levels)

    def moved(self, origin: Sequence[float]) -> "BackgroundGrid":
        """Return a copy that starts at this origin, given in the grid's coordinates."""
        coarse_grid = Grid(self.coarse_grid.shape, self.coarse_grid.extent, origin)
        return dataclasses.replace(self, coarse_grid=coarse_grid)

    def holds(self, dofs: Dofs[Values]) -> bool:
        """Tell whether every dof lies on a point of the grid. Collective."""
        in_steps = (dofs.owned_points @ self.transform.T - self.grid.origin) / self.grid.steps
        nearest = np.clip(np.rint(in_steps), 0, np.subtract(self.grid.shape, 1))
        largest_offset = global_max(dofs.comm, np.abs(in_steps - nearest)).max()
        return bool(largest_offset < ON_GRID_TOL)

    def mid_cell_scores(self, dofs: Dofs[Values]) -> Array:
        """Score the dofs highest in the middle of a cell, where interpolation errs most."""
        fractions = (dofs.owned_points @ self.transform.T - self.grid.origin) / self.grid.steps % 1
        return (fractions * (1 - fractions)).sum(axis=1)

    def shares_coarse_grid(self, other: "BackgroundGrid") -> bool:
        """Tell whether both refine the same coarse grid, up to rounding, and use it alike."""
        ours = self.coarse_grid
        theirs = other.coarse_grid
        if ours.shape != theirs.shape or self.interpolates != other.interpolates:
            return False

        def is_negligible(difference: Array, scale: float) -> bool:
            return bool(np.abs(difference).max() < SAME_GRID_TOL * scale)

        our_far_corner = np.add(ours.origin, ours.extent)
        their_far_corner = np.add(theirs.origin, theirs.extent)
        return (
            is_negligible(self.transform - other.transform, np.abs(self.transform).max())
            and is_negligible(np.subtract(ours.extent, theirs.extent), max(ours.extent))
            and is_negligible(our_far_corner - their_far_corner, max(ours.extent))
        )


# Counts the points that one sample on a background grid would take, with any padding.
SampleSize = Callable[[BackgroundGrid], float]


def uniform_background_grid(config: Config) -> BackgroundGrid | None:
    """Return a grid that has every dof as a point, or None if the dofs form no grid. Collective."""
    found = uniform_grid(config.dofs)
    if found is None:
        return None
    axes, grid = found

    cells = np.subtract(grid.shape, 1)
    if grid.size < SMALL_GRID_POINTS:
        # Refine a very coarse mesh's grid, so that it has the coarse grid of the finer meshes.
        missing_levels = np.maximum(np.ceil(np.log2(MIN_UNIFORM_CELLS / cells)), 0)
        cells *= 2 ** missing_levels.astype(int)

    # Halve the number of cells for as long as it is even, and enough of them remain.
    factors_of_two = np.log2(cells & -cells)  # n & -n is the largest power of 2 that divides n
    max_levels = np.log2(np.maximum(cells // MIN_UNIFORM_CELLS, 1))
    refinement_levels = np.minimum(factors_of_two, max_levels).astype(int)
    coarse_cells = cells // 2**refinement_levels
    return BackgroundGrid(
        transform=axes,
        anisotropy_transform=config.anisotropy_transform @ axes.T,
        coarse_grid=Grid(coarse_cells + 1, grid.extent, grid.origin),
        refinement_levels=refinement_levels,
        interpolates=False,
    )


def fitted_background_grid(
    parts: Sequence[Config],
    tol: float,
    size: SampleSize,
    max_size: float,
    all_pairs: bool,
) -> BackgroundGrid:
    """Fit a grid around the meshes from which interpolation stays within `tol`. Collective.

    The grid's coordinates are in correlation lengths, and turned to make its box small. It is
    coarser than `tol` asks for if it would exceed the size limit, and finer if the cells are.

    Args:
        parts: The problems, with one model, whose dofs the grid must hold.
        tol: The covariance error that interpolation may cause, over σ².
        size: Counts the points that a sample on a candidate grid would take.
        max_size: The limit on that count.
        all_pairs: As for `longest_step`.
    """
    model = parts[0].model
    box = _box_around(parts)
    dof_count = sum(part.dofs.size_global for part in parts)
    soft_limit = min(max_size, max(SOFT_LIMIT_SHARE * max_size, SOFT_LIMIT_PER_DOF * dof_count))

    wanted_step = longest_step(model, box.dimension, tol, all_pairs)
    min_step = box.padded_sides.max() / max_size  # below this, one axis alone exceeds the limit
    background = box.grid_with_step(max(wanted_step, min_step), fits=wanted_step >= min_step)
    background = _coarsened_to_limit(background, box, model, size, max_size, soft_limit)

    cell_steps = np.min([_steps_for_cells(part, box.transform) for part in parts], axis=0)
    background = _refined_towards(background, cell_steps, size, soft_limit)

    error = interpolation_error(model, box.dimension, background.grid.steps.max())
    return dataclasses.replace(background, error=error)


@dataclass(frozen=True)
class _FittedBox:
    """The bounding box of some meshes, in the coordinates that `transform` gives: in lengths."""

    transform: Array
    low: Array
    high: Array
    padded_sides: Array  # with an estimate of what the period adds

    @property
    def dimension(self) -> int:
        return len(self.transform)

    def grid_with_step(self, step: float, fits: bool) -> BackgroundGrid:
        """A grid over the box with this step, or a shorter one along a side that is too short.

        The coarse grid's points are whole multiples of its steps, so that slightly different
        boxes tend to get the same one.
        """
        levels = np.floor(np.log2(self.padded_sides / (MIN_FITTED_CELLS * step)) + ROUNDING_TOL)
        coarse_steps = step * 2**levels
        first_index = np.floor(self.low / coarse_steps + ROUNDING_TOL)
        last_index = np.ceil(self.high / coarse_steps - ROUNDING_TOL)
        cells = np.maximum(last_index - first_index, 1)
        coarse_grid = Grid(cells.astype(int) + 1, cells * coarse_steps, first_index * coarse_steps)
        return BackgroundGrid(
            transform=self.transform,
            anisotropy_transform=np.eye(self.dimension),
            coarse_grid=coarse_grid,
            refinement_levels=np.maximum(levels, 0),
            interpolates=True,
            fits=fits,
        )


def _box_around(parts: Sequence[Config]) -> _FittedBox:
    """The oriented box that holds all the domains. Collective."""
    effective_range = parts[0].model.effective_range(RANGE_CORRELATION)
    domains = [part.dofs for part in parts]
    transform = oriented_bounding_box(domains, parts[0].anisotropy_transform, effective_range)
    extremes = np.vstack([dofs.extremes_along(transform) for dofs in domains])
    low = extremes.min(axis=0)
    high = extremes.max(axis=0)
    sides: Array = high - low
    return _FittedBox(transform, low, high, sides + box_padding(sides, effective_range))


def _coarsened_to_limit(
    background: BackgroundGrid,
    box: _FittedBox,
    model: Model,
    size: SampleSize,
    max_size: float,
    soft_limit: float,
) -> BackgroundGrid:
    """Lengthen the step until a sample is within the size limit."""
    limit = max_size
    excess = size(background) / limit
    while excess > 1:
        increments = math.ceil(STEPS_PER_OCTAVE * math.log2(excess) / box.dimension)
        step = background.grid.steps.max() * 2 ** (increments / STEPS_PER_OCTAVE)
        background = box.grid_with_step(step, fits=False)
        if interpolation_error(model, box.dimension, step) > HOPELESS_ERROR:
            limit = soft_limit  # a larger grid would be slow, and still far off
        excess = size(background) / limit
    return background


def _refined_towards(
    background: BackgroundGrid, wanted_steps: Array, size: SampleSize, limit: float
) -> BackgroundGrid:
    """Halve the steps until they are nearest the wanted ones, as far as the limit allows."""
    levels = background.refinement_levels
    extra_levels = np.rint(np.log2(background.grid.steps / wanted_steps)).clip(0, MAX_EXTRA_LEVELS)
    while extra_levels.any() and size(background.halved(levels + extra_levels)) > limit:
        extra_levels[extra_levels.argmax()] -= 1
    return background.halved(levels + extra_levels)


def _steps_for_cells(config: Config, transform: Array) -> Array:
    """The steps at which differences between neighbouring dofs keep their size. Collective.

    Interpolation smooths the field within a step, so a rough field needs more steps than a smooth
    one between neighbours.
    """
    dofs, model = config.dofs, config.model
    dof_spacings = config.spacings(transform)
    sizes = dof_spacings.max(axis=1)
    fine_spacings = np.array([_fine_spacing(dofs, column, sizes) for column in dof_spacings.T])
    distance = max(fine_spacings.min(), model.effective_range(NEAR_CORRELATION))
    exponent = _hoelder_exponent(model, distance)
    return STEP_PER_SPACING * np.clip(exponent, MIN_HOELDER_EXPONENT, 1) * fine_spacings


def _fine_spacing(dofs: Dofs[Values], extents: Array, sizes: Array) -> float:
    """The extent of the finer cells along one axis. A face that is normal to the axis has none.

    Where rounding leaves such faces some, it stands, since it decides the samples of a seed.
    """
    spacing = global_quantile(dofs.comm, extents, FINEST_CELL_SHARE)
    if spacing > NO_EXTENT * global_quantile(dofs.comm, sizes, FINEST_CELL_SHARE):
        return spacing
    has_extent = extents > FLAT_EXTENT * sizes
    return global_quantile(dofs.comm, np.where(has_extent, extents, sizes), FINEST_CELL_SHARE)


def _hoelder_exponent(model: Model, distance: float) -> float:
    """The H for which the variogram 1 - ρ(r) grows like r^(2H), from `distance` to twice that."""
    near, far = 1 - model.correlation(np.array([distance, 2 * distance]))
    if 0 < near < far:
        return math.log2(far / near) / 2
    return 1  # the variogram has levelled off, so a finer grid would not help

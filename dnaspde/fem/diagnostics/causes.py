"""The likely cause of a field's covariance error, and what the user can do about it."""

from typing import NamedTuple

import numpy as np

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.core.parallel.collectives import global_top
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.plan import SamplerPlan
from dnaspde.grid.covariance import follows_axes, grid_covariance
from dnaspde.grid.embedding.background_grid import BackgroundGrid
from dnaspde.grid.grid import Grid

EMBED_ADVICE = 'Use method="embed", which is right on any domain.'
SMOOTH_MODEL_ADVICE = 'A smooth model is cheap with method="embed".'

# These three are empirical. They decide only which cause is named.
INTERPOLATION_RANGE = 16  # grid steps; interpolation is not blamed for a pair further apart
NEARBY_CELLS = 8  # how many cells around the worst point give the local cell size
ELEMENT_ERROR_SHARE = 0.6  # the elements' error is about half of 1 - ρ(dof spacing)

PERIOD_GRID_POINTS = 9  # along each axis; the periodisation error is smooth, so few will do
MIN_INNER_SHARE = 1e-3  # of a box's side; keeps it positive when the extension is taken off


class Diagnosis(NamedTuple):
    """The `cause` and the `advice` of a Check."""

    cause: str
    advice: str


class _AveragedBox(NamedTuple):
    """A box over whose faces "dna" averages."""

    sides: Array  # with any extension
    anisotropy_transform: Array  # from offsets along the box's axes to correlation lengths


def diagnose(config: MeshConfig, plan: SamplerPlan, checked: Check) -> Diagnosis:
    """Name the likeliest cause of the largest error that a check found. Collective."""
    if plan.embedding:
        return _diagnose_embedding(plan.embedding.background, checked)
    if plan.vecchia:
        return Diagnosis(*plan.vecchia.diagnosis(SMOOTH_MODEL_ADVICE))
    return _diagnose_mesh_solve(config, plan, checked)


def reflections_cancel(config: MeshConfig, plan: SamplerPlan) -> bool:
    """Tell whether "dna" averages over a box whose faces are mirror planes of the model."""
    return _mirror_symmetric_box(config, plan) is not None


def period_error(config: MeshConfig, plan: SamplerPlan) -> float:
    """Compute the error, over σ², that "dna" has on a box because opposite faces see each other.

    The averaged covariance is the model's, summed over the lattice of twice the box's sides.
    Where that does not hold, as for another method or a varying length, the result is 0.
    """
    box = _mirror_symmetric_box(config, plan)
    if box is None or not config.is_stationary:
        return 0.0
    inner_sides = np.maximum(box.sides - 2 * config.extension, MIN_INNER_SHARE * box.sides)
    grid = Grid([PERIOD_GRID_POINTS] * len(box.sides), inner_sides)
    covariance = grid_covariance(grid, config.model, box.anisotropy_transform)
    periods = np.rint(2 * box.sides / grid.steps).astype(int).tolist()
    return covariance.periodisation_error(periods)


def _mirror_symmetric_box(config: MeshConfig, plan: SamplerPlan) -> _AveragedBox | None:
    if plan.method != "dna" or not plan.solutions or config.groups is not None:
        return None
    box_faces = plan.solutions.dofs.domain.box_faces
    if box_faces is None:
        return None
    box, _ = box_faces
    transform = plan.solutions.anisotropy_transform @ box.axes.T
    return _AveragedBox(box.sides, transform) if follows_axes(transform) else None


def _diagnose_embedding(background: BackgroundGrid, checked: Check) -> Diagnosis:
    first, second = np.array(checked.where)
    steps_apart = np.abs(background.transform @ (first - second)) / background.grid.steps
    advice = 'The grid is at its size limit: use method="vecchia", or a longer length.'
    if background.error > checked.max_error / 2 and steps_apart.max() < INTERPOLATION_RANGE:
        return Diagnosis("cell size", advice)
    return Diagnosis("period", advice)


def _diagnose_mesh_solve(config: MeshConfig, plan: SamplerPlan, checked: Check) -> Diagnosis:
    if period_error(config, plan) > checked.max_error / 2:
        advice = f"Opposite faces see each other: add an extension of one length. {EMBED_ADVICE}"
        return Diagnosis("period", advice)

    worst_point = np.array(checked.where[0])
    element_error = _element_error_near(config, worst_point)
    has_boundary = config.domain.comm.allreduce(len(config.domain.boundary)) > 0
    boundary_errs = has_boundary and not reflections_cancel(config, plan)
    # Without the boundary, a stationary model on a flat mesh leaves only the elements to blame.
    only_elements_err = not boundary_errs and not checked.variance_only
    if checked.max_error <= element_error or only_elements_err:
        advice = f"Refine the mesh near {format_point(worst_point)}, or raise the degree."
        return Diagnosis("cell size", f"{advice} {EMBED_ADVICE}")

    if boundary_errs and plan.method == "collar" and not checked.variance_only:
        advice = (
            "A collar measures distance around bays and holes, and this check in a straight line. "
            f"Pass normalise=True for the variance. For straight lines: {EMBED_ADVICE}"
        )
        return Diagnosis("boundary", advice)
    if boundary_errs:
        if checked.variance_only:
            advice = 'Pass normalise=True; "collar" has the least error at the boundary.'
            return Diagnosis("boundary", advice)
        return Diagnosis("boundary", EMBED_ADVICE)
    if not config.is_stationary:
        advice = "Let the length vary more slowly, or pass normalise=True."
        return Diagnosis("varying length", advice)
    return Diagnosis("curvature", "Take a shorter length, or pass normalise=True.")


def _element_error_near(config: MeshConfig, point: Array) -> float:
    """About the largest error, over σ², that the size of the cells near the point explains."""
    domain = config.domain
    centres = domain.points[domain.cells].mean(axis=1)
    distances = np.linalg.norm(centres - point, axis=1)
    nearby_sizes = global_top(domain.comm, -distances, config.cell_sizes, NEARBY_CELLS)
    dof_spacing = nearby_sizes.max() / config.solve_space.degree
    unresolved_variance = 1 - config.model.correlation(np.array(dof_spacing))
    return float(ELEMENT_ERROR_SHARE * unresolved_variance)

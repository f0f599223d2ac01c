"""How far a MeshField is from its model, why, and what to warn of before it is used."""

import numpy as np

from dnaspde.core.accuracy import Check, CovarianceProbe
from dnaspde.core.arguments import Array, warn
from dnaspde.core.dofs import format_point
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.parallel.collectives import global_max, global_min, global_quantile, global_top
from dnaspde.core.variance import variance_of
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.diagnostics import probes as probe_scores
from dnaspde.fem.plan import SamplerPlan
from dnaspde.grid.covariance import follows_axes, grid_covariance
from dnaspde.grid.grid import Grid

EMBED = 'Use method="embed", which is right on any domain.'
PILOT_SAMPLES = 16  # samples; by chance their mean square exceeds 3σ² at one node in 20,000


def _prober(config: FieldConfig, plan: SamplerPlan, operator: LinearOperator) -> CovarianceProbe:
    straight = plan.embedding or (config.is_stationary and config.domain.plane is not None)
    dofs, anisotropy_transform = config.dofs, config.anisotropy_transform if straight else None
    return CovarianceProbe(
        operator, dofs.comm, dofs.owned_points, config.model, anisotropy_transform
    )


def _at_dofs(config: FieldConfig, scores: Array) -> Array:
    """From the carrier's dofs; a cell's value takes the best of its vertices."""
    if config.solve_space is config.dofs:
        return scores
    by_cell = config.solve_space.wrap(scores).x.array[config.solve_space.cells].max(axis=1)
    return by_cell[np.argsort(config.dofs.cells[:, 0])]


def _variance_outliers(config: FieldConfig, operator: LinearOperator) -> Array:
    """Scores for the nodes where a few samples are far too large, as in a narrow inlet."""
    estimate, _ = variance_of(operator, config.dofs.comm, PILOT_SAMPLES, tol=np.inf)
    squares = estimate / config.model.variance
    # Rounded, so that the solver's last digits do not decide between nodes.
    return np.where(squares > 3, np.round(squares, 2), -np.inf)


def check(
    config: FieldConfig, plan: SamplerPlan, operator: LinearOperator, probes: int | None = None
) -> Check:
    def hints() -> list[Array]:
        scores = probe_scores.places_to_probe(config.solve_space, config.anisotropy_transform)
        scores = [_at_dofs(config, each) for each in scores]
        if plan.embedding:  # interpolation errs most in the middle of the grid's cells
            background = plan.embedding.background
            places = config.dofs.owned_points @ background.transform.T - background.grid.origin
            fractions = places / background.grid.steps % 1
            return scores + [(fractions * (1 - fractions)).sum(axis=1)] * 2
        return [_variance_outliers(config, operator)] * 2 + scores

    prober = _prober(config, plan, operator)
    prober.search(hints, probes)
    found = prober.result()
    return found.explained(config.tol, *_explain(config, plan, found))


def _explain(config: FieldConfig, plan: SamplerPlan, found: Check) -> tuple[str, str]:
    domain, (first, second) = config.domain, np.array(found.where)
    if plan.embedding:
        background = plan.embedding.background
        apart = np.abs(background.transform @ (first - second)) / background.grid.steps
        cause = (
            "cell size" if background.error > found.max_error / 2 and apart.max() < 16 else "period"
        )
        return cause, "The grid is at its size limit: take a longer length or a smoother model."
    if period_error(config, plan) > found.max_error / 2:
        return "period", f"Opposite faces see each other: add an extension of one length. {EMBED}"
    # The elements' error is about half the variance that lies between neighbouring nodes.
    centres = domain.points[domain.cells].mean(axis=1)
    nearby = global_top(domain.comm, -np.linalg.norm(centres - first, axis=1), config.cell_sizes, 8)
    unresolved = 1 - config.model.correlation(np.array(nearby.max() / config.solve_space.degree))
    cancelled = not domain.comm.allreduce(len(domain.boundary)) or _mirrored(config, plan)
    if found.max_error <= 0.6 * unresolved or (cancelled and not found.variance_only):
        return (
            "cell size",
            f"Refine the mesh near {format_point(first)}, or raise the degree. {EMBED}",
        )
    if cancelled and not config.is_stationary:
        return "varying length", "Let the length vary more slowly, or pass normalise=True."
    if cancelled:
        return "curvature", "Take a shorter length, or pass normalise=True."
    if found.variance_only:
        return "boundary", 'Pass normalise=True; "robin" has the least error at corners.'
    return "boundary", EMBED


def _box(config: FieldConfig, plan: SamplerPlan) -> tuple[Array, Array] | None:
    """If "dna" averages over the faces of a box: its sides, and the whitening along them."""
    if plan.method != "dna" or not plan.solutions or config.groups is not None:
        return None
    if (faces := plan.solutions.dofs.domain.box_faces) is None:
        return None
    return faces[0].sides, plan.solutions.anisotropy_transform @ faces[0].axes.T


def _mirrored(config: FieldConfig, plan: SamplerPlan) -> bool:
    box = _box(config, plan)
    return box is not None and follows_axes(box[1])


def period_error(config: FieldConfig, plan: SamplerPlan) -> float:
    """What "dna" on a box adds because opposite faces see each other."""
    box = _box(config, plan)
    if box is None or not follows_axes(box[1]) or not config.is_stationary:
        return 0.0
    inner = Grid([9] * len(box[0]), np.maximum(box[0] - 2 * config.extension, 1e-3 * box[0]))
    lattice = grid_covariance(inner, config.model, box[1])
    return lattice.periodisation_error(np.rint(2 * box[0] / inner.steps).astype(int).tolist())


def warn_of_units(config: FieldConfig) -> None:
    comm, domain, length = config.dofs.comm, config.domain, config.model.record()["length"]
    shown = f"length={length:g}" if isinstance(length, float) else f"length={length}"
    spans = " by ".join(f"{side:.3g}" for side in domain.bounds.sides if side > 0)
    question = f"The mesh spans {spans}; is the length in the same unit?"
    sizes = config.cell_sizes / max(config.dofs.degree, 1)
    if global_quantile(comm, sizes, 0.5) > 1:
        physical = domain.cell_sizes(domain.bounds.axes)
        which, size = "most cells' size", global_quantile(comm, physical, 0.5)
        if global_min(comm, sizes) > 1:
            which, size = "the smallest cell", global_min(comm, physical)
        warn(f"{shown} is below {which} ({size:.3g}): the mesh cannot carry this field. {question}")
        return
    stretch = global_max(comm, config.cell_sizes / domain.cell_sizes(config.anisotropy_transform))
    if stretch * np.linalg.norm(domain.box_along(config.anisotropy_transform).sides) < 0.1:
        warn(f"{shown} is far above the domain's size: the field is nearly constant. {question}")


def warn_of_method(config: FieldConfig, plan: SamplerPlan) -> None:
    """Of what is known to miss tol. A single boundary condition is taken to be meant."""
    tol = config.tol
    if plan.embedding and not plan.embedding.background.fits:
        if (error := plan.embedding.background.error + plan.embedding.period_error) > tol:
            warn(
                f"tol={tol:g} would need a grid above the size limit. Expect an error of up to "
                f"{error:.2g}; check() measures it. A longer length or a larger nu lowers it."
            )
    elif (error := period_error(config, plan)) > tol:
        warn(
            f'"dna" is off by {error:.2g} of the variance, since at this length opposite faces see '
            f"each other. Add an extension. Or: {EMBED}"
        )
    elif plan.method == "dna" and not config.extension and not _mirrored(config, plan):
        prober = _prober(config, plan, plan.operator)
        corners = prober.select(
            _at_dofs(config, probe_scores.corner_scores(config.solve_space)), 16
        )
        corners += prober.select(_variance_outliers(config, plan.operator), 4) if corners else []
        prober.probe(corners)
        if corners and (found := prober.result()).max_error > max(tol, 0.1):
            warn(
                f'"dna" cannot cancel the boundary\'s effect at corners or in inlets: it is off by '
                f"{found.max_error:.2g} of the variance at {format_point(found.where[0])}. "
                + ("Pass normalise=True." if found.variance_only else EMBED)
            )

"""What the user is told of a MeshField's accuracy: `check()`, and the warnings at set-up."""

from contextlib import suppress
from functools import partial

import numpy as np

from dnaspde.core.accuracy import Check, CovarianceProbe
from dnaspde.core.arguments import warn
from dnaspde.core.dofs import format_point
from dnaspde.core.increments import increment_range
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.parallel.collectives import global_max, global_min, global_quantile
from dnaspde.core.reporting import note_stage
from dnaspde.core.terms import Term, correlation_of_sum
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.diagnostics.causes import (
    EMBED_ADVICE,
    SMOOTH_MODEL_ADVICE,
    diagnose,
    period_error,
    reflections_cancel,
)
from dnaspde.fem.diagnostics.probes import (
    probe_scores,
    quick_scores,
    variance_outlier_scores,
)
from dnaspde.fem.diagnostics.variance_check import (
    MAX_PROBES,
    affordable_probes,
    is_convex,
    worst_variance,
)
from dnaspde.fem.mesh.scores import corner_scores
from dnaspde.fem.plan import SamplerPlan
from dnaspde.grid.embedding.samplers import Embedding

# The constants of the warnings are empirical choices.
MIN_DOMAIN_DIAMETER = 0.1  # in correlation lengths; on a smaller domain a field is nearly constant
CORNER_PROBES = 16  # few, since "dna" on a domain with corners pays for them at every set-up
OUTLIER_PROBES = 4
MAX_EXHAUSTIVE_DOFS = 200  # up to which a set-up compares all pairs
MIN_CORNER_ERROR = 0.1  # over σ²; a smaller error at a corner is not worth a warning
FINEST_INCREMENTS = 12  # pairs of neighbours at the shortest edges
OTHER_INCREMENTS = 4  # and at each other kind of place


def check(
    config: MeshConfig, plan: SamplerPlan, operator: LinearOperator, probes: int | None = None
) -> Check:
    """Compare columns of the covariance with the model, and explain the largest error.

    Collective.

    Args:
        config: The field's problem.
        plan: The method, which decides where to probe and what to blame.
        operator: H for one component: the plan's operator, normalised if the field is.
        probes: How many columns to compute. By default, as many as take a few seconds.

    Returns:
        The result, with its cause and advice.
    """
    note_stage("probing the covariance")
    probe = _covariance_probe(config, plan, operator)
    probe.search(lambda: probe_scores(config, plan, operator), probes)
    checked = probe.result(_increment_range(config, plan, operator))
    diagnosis = diagnose(config, plan, checked)
    return checked.explained(config.tol, diagnosis.cause, diagnosis.advice)


def warn_of_units(config: MeshConfig) -> None:
    """Warn if the length is below the cells' size or far above the domain's. Collective.

    Either suggests that the length and the mesh are in different units.
    """
    mismatch = _length_below_cells(config) or _length_above_domain(config)
    if mismatch is None:
        return
    length = config.model.record()["length"]
    shown = f"{length:g}" if isinstance(length, float) else f"{length}"
    spans = " by ".join(f"{side:.3g}" for side in config.domain.bounds.sides if side > 0)
    warn(f"length={shown} is {mismatch}. The mesh spans {spans}; is the length in the same unit?")


def warn_of_method(
    config: MeshConfig, plan: SamplerPlan, operator: LinearOperator, is_normalised: bool
) -> None:
    """Warn if the method is known to miss `tol` on this problem. Collective.

    Args:
        config: The field's problem.
        plan: The method.
        operator: H for one component, as `check` takes it.
        is_normalised: Whether that has the model's variance.
    """
    note_stage("looking for errors above tol")
    complaint = None
    if plan.embedding:
        complaint = _complaint_of_embedding(config, plan.embedding)
    elif plan.vecchia and not plan.vecchia.meets_tol:
        complaint = plan.vecchia.complaint(config.tol, SMOOTH_MODEL_ADVICE)
    with suppress(RuntimeError):  # a solver that fails says so at the first sample
        if plan.method == "dna":
            complaint = _complaint_of_averaging(config, plan, operator)
        if complaint is None and plan.solutions:
            probes = affordable_probes(plan.solutions)
            if plan.solves_on_mesh and not is_normalised:
                complaint = _complaint_of_variance(config, plan, probes)
            complaint = complaint or _complaint_of_correlation(config, plan, operator, probes)
    if complaint:
        warn(complaint)


def _complaint_of_averaging(
    config: MeshConfig, plan: SamplerPlan, operator: LinearOperator
) -> str | None:
    error = period_error(config, plan)
    if error > config.tol:
        return (
            f'"dna" is off by {error:.2g} of the variance, since at this length opposite faces '
            f"see each other. Add an extension. Or: {EMBED_ADVICE}"
        )
    if config.extension or reflections_cancel(config, plan):
        return None
    return _complaint_of_corners(config, plan, operator)


def _complaint_of_variance(config: MeshConfig, plan: SamplerPlan, probes: int | None) -> str | None:
    ratio, place = worst_variance(config, plan.operator, probes)
    if abs(ratio - 1) <= config.tol:
        return None
    advice = "Pass normalise=True, or leave the method to auto."
    if plan.method == "dirichlet":
        advice = "If the field is meant to vanish on the boundary, pass tol=1."
    return (
        f'"{plan.method}" misses tol={config.tol:g}: at {format_point(place)} its variance is '
        f"{ratio:.3g} times the model's. {advice}"
    )


def _complaint_of_correlation(
    config: MeshConfig, plan: SamplerPlan, operator: LinearOperator, probes: int | None
) -> str | None:
    """Where a collar goes around a bay, it is meant to differ from the model's straight lines."""
    assert plan.solutions
    collar = plan.solutions.system.collar
    if not _measures_straight(config, plan) or (collar and not is_convex(config.domain, collar)):
        return None
    count = config.dofs.size_global
    if probes is None:
        probes = count if count <= MAX_EXHAUSTIVE_DOFS else MAX_PROBES
    probe = _covariance_probe(config, plan, operator)
    probe.search(lambda: quick_scores(config, plan), probes)
    checked = probe.result()
    if checked.max_error <= config.tol:
        return None
    first, second = map(format_point, checked.where)
    advice = diagnose(config, plan, checked).advice
    return (
        f'"{plan.method}" misses tol={config.tol:g}: between {first} and {second} its covariance '
        f"is off by {checked.max_error:.2g} of the variance. {advice}"
    )


def _measures_straight(config: MeshConfig, plan: SamplerPlan) -> bool:
    """A solve on a curved mesh or with a varying length does not, and has only a model variance."""
    return not plan.solves_on_mesh or (config.is_stationary and config.domain.plane is not None)


def _complaint_of_embedding(config: MeshConfig, embedding: Embedding) -> str | None:
    error = embedding.background.error + embedding.period_error
    if embedding.negative_share > embedding.period_error:
        dimension = len(config.anisotropy_transform)
        return (
            f"{config.model} is not positive definite in {dimension}D, so no field has it as its "
            f"covariance. Expect an error of about {embedding.negative_share:.2g}."
        )
    if not embedding.background.fits and error > config.tol:
        return (
            f"tol={config.tol:g} would need a grid above the size limit. Expect an error of up "
            f'to {error:.2g}; check() measures it. Use method="vecchia", a longer length or a '
            "larger nu."
        )
    smoothing = embedding.smoothing
    if smoothing.is_severe:
        return (
            f"The grid is too coarse for the finest cells: near {format_point(smoothing.place)}, "
            f"neighbours' differences have {smoothing.share:.2g} of the model's variance. "
            'Use method="vecchia".'
        )
    return None


def _increment_range(
    config: MeshConfig, plan: SamplerPlan, operator: LinearOperator
) -> tuple[float, float]:
    """Over pairs at the shortest edges, and at a few places of every other kind."""
    dofs = config.dofs
    probe = _covariance_probe(config, plan, operator)
    shortest = config.closeness_scores()
    centres = probe.select(shortest, FINEST_INCREMENTS)
    for scores in config.geometric_scores():
        centres += probe.select(scores, OTHER_INCREMENTS)
    transform = config.anisotropy_transform
    metrics = None if config.is_stationary else config.dof_metrics()
    points = dofs.owned_points
    return increment_range(operator, dofs.comm, points, config.model, transform, centres, metrics)


def _covariance_probe(
    config: MeshConfig, plan: SamplerPlan, operator: LinearOperator
) -> CovarianceProbe:
    transform = config.anisotropy_transform if _measures_straight(config, plan) else None
    dofs = config.dofs
    points = dofs.owned_points
    correlation = partial(correlation_of_sum, [Term(config.model, config.anisotropy_transform)])
    model = (config.model.variance, correlation)
    return CovarianceProbe(operator, dofs.comm, points, *model, transform, config.max_coincident)


def _length_below_cells(config: MeshConfig) -> str | None:
    """Words for the warning, if most dofs are more than a correlation length apart."""
    domain = config.domain
    spacings = config.cell_sizes / max(config.dofs.degree, 1)
    if global_quantile(domain.comm, spacings, 0.5) <= 1:
        return None
    sizes = domain.cell_sizes(domain.bounds.axes)  # in the mesh's unit
    if global_min(domain.comm, spacings) > 1:
        limit = f"the smallest cell ({global_min(domain.comm, sizes):.3g})"
    else:
        limit = f"most cells' size ({global_quantile(domain.comm, sizes, 0.5):.3g})"
    return f"below {limit}: the mesh cannot carry this field"


def _length_above_domain(config: MeshConfig) -> str | None:
    """Words for the warning, if the whole domain is a small part of a correlation length."""
    domain = config.domain
    transform = config.anisotropy_transform
    # The transform leaves a varying length out. This is 1 over its least value, or else 1.
    inverse_length = global_max(domain.comm, config.cell_sizes / domain.cell_sizes(transform))
    diameter = inverse_length * np.linalg.norm(domain.box_along(transform).sides)
    if diameter < MIN_DOMAIN_DIAMETER:
        return "far above the domain's size: the field is nearly constant"
    return None


def _complaint_of_corners(
    config: MeshConfig, plan: SamplerPlan, operator: LinearOperator
) -> str | None:
    """Probe the sharpest corners and any inlets, where averaging does not cancel the boundary."""
    probe = _covariance_probe(config, plan, operator)
    corners = probe.select(config.on_own_dofs(corner_scores(config.solve_space)), CORNER_PROBES)
    if not corners:
        return None
    outliers = probe.select(variance_outlier_scores(config, operator), OUTLIER_PROBES)
    probe.probe(corners + outliers)
    checked = probe.result()
    if checked.max_error <= max(config.tol, MIN_CORNER_ERROR):
        return None
    advice = 'Use method="collar" with normalise=True.' if checked.variance_only else EMBED_ADVICE
    return (
        '"dna" cannot cancel the boundary\'s effect at corners or in inlets: it is off by '
        f"{checked.max_error:.2g} of the variance at {format_point(checked.where[0])}. {advice}"
    )

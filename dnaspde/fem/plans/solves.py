"""The methods that solve the SPDE once on the mesh, or on an extension of it."""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import Array
from dnaspde.core.dofs import format_point
from dnaspde.core.increments import Pair
from dnaspde.core.operators.base import Composed, LinearOperator
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.core.operators.precision import Product
from dnaspde.core.parallel.collectives import global_max, global_top, owned_range
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.plans.local_model import LocalCorrelation
from dnaspde.fem.plans.preconditioner import solve_preconditioner
from dnaspde.fem.plans.variance_check import (
    affordable_probes,
    correlation_probes,
    is_convex,
    variance_outlier_scores,
    worst_variance,
)
from dnaspde.fem.spde.extension import solve_on_extended_box
from dnaspde.fem.spde.restriction import couple_solves
from dnaspde.fem.spde.sampler import SpdeSampler
from dnaspde.fields.config import Config
from dnaspde.fields.plan import VARYING_LENGTH_REFUSAL, Coupling, Diagnosis, Plan

EMBED_ADVICE = 'Use method="embed", which is right on any domain.'
SLENDER_ADVICE = (
    "The model is slender across these cells, which refining hardly mends. Stretch the cells along "
    "its long axis, or take degree 2. If its lengths and angles are constant, give them as numbers "
    "and leave the method to auto."
)

# These are empirical. They decide only which cause is named.
NEARBY_CELLS = 8  # how many cells around the worst point give the local cell size
SLENDER_CELL = 3  # the ratio of a cell's extents in lengths
ELEMENT_ERROR_SHARE = 0.6  # the elements' error is about half of 1 - ρ(dof spacing)


class SolvePlan(Plan):
    """A solve under the boundary conditions that `SpdeSampler` has for the method's name.

    Attributes:
        sampler: The solves.
        variance_advice: For a variance that misses `tol`.
        boundary_advice: For a covariance that does so at the boundary.
    """

    config: MeshConfig
    options: tuple[str, ...] = ("extension", "growth", "solver", "petsc_options")
    goes_around = True
    variance_advice = "Pass normalise=True, or leave the method to auto."
    boundary_advice = EMBED_ADVICE

    def __init__(self, config: MeshConfig) -> None:
        super().__init__(config)
        self._transfers: list[TransferMatrix] = []  # from the solves' unknowns to the dofs
        if config.extension:
            sampler, restriction = solve_on_extended_box(config, self.method)
            self._transfers.append(restriction)
            box = f"a box of {sampler.dofs.size_global} unknowns"
            self.description = f"{sampler.description}, on {box}"
        else:
            sampler = SpdeSampler(
                config.solve_space, config, self.method, config.anisotropy_transform
            )
            self.description = sampler.description
            if sampler.system.collar:
                self._transfers.append(sampler.system.restriction())
        if config.solve_space_to_dofs is not None:
            self._transfers.append(config.solve_space_to_dofs)
        self.solver = sampler.solver
        self._draw_by(sampler)

    def _draw_by(self, sampler: SpdeSampler) -> Self:
        self.sampler = self.operator = sampler
        for transfer in self._transfers:
            self.operator = Composed(transfer, self.operator)
        return self

    @classmethod
    def refusal(cls, config: Config) -> str | None:
        assert isinstance(config, MeshConfig)
        curved = config.domain.plane is None
        if refusal := super().refusal(config):
            return refusal
        if config.growth != 1 and not config.extension:
            return "growth is for the cells of an extension, and none was given."
        if config.groups is not None and config.extension:
            return 'groups belong to method "dna" without an extension.'
        if config.extension and not config.is_stationary:
            return VARYING_LENGTH_REFUSAL
        if curved and config.extension:
            return "A curved surface cannot be given an extension."
        if curved and config.is_stationary and config.model.axis_count > 1:
            return (
                'On a curved surface, a length for each axis needs method="embed", or a direction.'
            )
        return None

    @property
    def unknowns(self) -> int:
        return self.sampler.system.size_global

    @classmethod
    def couple(cls, fine: Self, coarse: Self) -> Coupling:
        """Restrict the fine white noise to the coarse space, which must be nested in it."""
        on_fine, on_coarse = couple_solves(fine.sampler, coarse.sampler)
        return Coupling(copy(fine)._draw_by(on_fine), copy(coarse)._draw_by(on_coarse), True)

    def preconditioner(self, operator: LinearOperator) -> Product:
        return solve_preconditioner(self.config, operator)

    @property
    def compares_covariance(self) -> bool:
        return self.config.is_stationary and self.config.domain.plane is not None

    @cached_property
    def _local_correlation(self) -> LocalCorrelation:
        return LocalCorrelation(self.config)

    def correlation_bounds(self, dof: int, point: Array) -> Array:
        if self.compares_covariance:
            return super().correlation_bounds(dof, point)
        return self._local_correlation.bounds(dof, point)

    def neighbour_pairs(self) -> list[Pair]:
        """Where the model gives no covariance, those that may lie across a crack are left out."""
        pairs = super().neighbour_pairs()
        if self.compares_covariance:
            return pairs
        dofs = self.config.dofs
        owned = np.array(owned_range(dofs.comm, dofs.size_local))

        def is_compared(pair: Pair) -> bool:
            point = dofs.comm.allreduce(dofs.owned_points[owned == pair.first].sum(axis=0))
            least = self.correlation_bounds(pair.first, point)[0, owned == pair.second]
            return bool(global_max(dofs.comm, least) > -np.inf)

        return list(filter(is_compared, pairs))

    def probe_scores(self, operator: LinearOperator) -> list[Array]:
        outliers = variance_outlier_scores(self.config, operator)
        inner = [] if self.compares_covariance else self._inner_scores()
        return [outliers, outliers, *self.config.geometric_scores(), *inner]  # the likeliest twice

    def complaint(self, operator: LinearOperator, is_normalised: bool) -> str | None:
        with suppress(RuntimeError):  # a solver that fails says so at the first sample
            return self._own_complaint(operator, is_normalised)
        return None

    def _own_complaint(self, operator: LinearOperator, is_normalised: bool) -> str | None:
        config = self.config
        if not is_normalised:
            ratio, place = worst_variance(config, operator, affordable_probes(self.sampler))
            if abs(ratio - 1) > config.tol:
                return (
                    f'"{self.method}" misses tol={config.tol:g}: at {format_point(place)} its '
                    f"variance is {ratio:.3g} times the model's. {self.variance_advice}"
                )
        probes = correlation_probes(config, self.sampler)
        if not self.compares_covariance:  # near pairs, of which the boundary's dofs may have none
            return self._probed_complaint(operator, probes, self._inner_scores)
        if not self._should_follow_straight_lines():
            return None
        return self._probed_complaint(operator, probes, config.geometric_scores)

    def _inner_scores(self) -> list[Array]:
        """The dofs inside: in the largest cells by the local lengths, and anywhere."""
        config = self.config
        *_, inside, anywhere = config.geometric_scores()
        sizes = config.dofs.mean_over_cells(config.cell_sizes)
        return [np.where(inside > -np.inf, each, -np.inf) for each in (anywhere, sizes)] + [
            anywhere
        ]

    def _should_follow_straight_lines(self) -> bool:
        return True

    def _boundary_errs(self) -> bool:
        return self.config.domain.has_boundary()

    def diagnose(self, checked: Check) -> Diagnosis:
        worst_point = np.array(checked.where[0])
        element_error = _element_error_near(self.config, worst_point)
        boundary_errs = self._boundary_errs()
        # Without the boundary, a stationary model on a flat mesh leaves only the elements to blame.
        only_elements_err = not boundary_errs and not checked.variance_only
        is_between_dofs = checked.where[0] != checked.where[1]
        if checked.variance_only and not is_between_dofs and checked.max_error <= self.config.tol:
            element_error = np.inf  # only neighbours' differences can be wrong
        other_way = "" if checked.variance_only else f" {EMBED_ADVICE}"
        if (is_between_dofs or only_elements_err) and _is_slender_near(self.config, worst_point):
            return Diagnosis("cell size", SLENDER_ADVICE + other_way)
        if checked.max_error <= element_error or only_elements_err:
            advice = f"Refine the mesh near {format_point(worst_point)}, or raise the degree."
            return Diagnosis("cell size", advice + other_way)
        if checked.variance_only and is_between_dofs:
            if self.config.domain.has_boundary() and not self.sampler.system.collar:
                advice = (
                    'Use method="collar", which errs least at the boundary, or refine the mesh.'
                )
                return Diagnosis("boundary", advice)
            advice = "Refine the mesh. If the error stays, "
            if self.config.is_stationary:
                return Diagnosis("curvature", advice + "it comes from a bend or a branch.")
            return Diagnosis("varying length", advice + "the lengths change too quickly.")
        if boundary_errs:
            advice = 'Pass normalise=True; "collar" has the least error at the boundary.'
            return Diagnosis("boundary", advice if checked.variance_only else self.boundary_advice)
        if not self.config.is_stationary:
            advice = "Let the length vary more slowly, or pass normalise=True."
            return Diagnosis("varying length", advice)
        return Diagnosis("curvature", "Take a shorter length, or pass normalise=True.")


class NeumannPlan(SolvePlan):
    """The usual SPDE sampler, which doubles the variance on a face."""

    method = "neumann"


class DirichletPlan(SolvePlan):
    """The field is 0 on the boundary."""

    method = "dirichlet"
    variance_advice = "If the field is meant to vanish on the boundary, pass tol=1."


class RobinPlan(SolvePlan):
    """A condition between those two, which mends the variance on a flat face."""

    method = "robin"


class CollarPlan(SolvePlan):
    """The matrices have cells beyond the boundary, to a depth that it finds itself."""

    method = "collar"
    options = ("solver", "petsc_options")
    boundary_advice = (
        "A collar measures distance around bays and holes, and this check in a straight line. "
        f"Pass normalise=True for the variance. For straight lines: {EMBED_ADVICE}"
    )

    def _should_follow_straight_lines(self) -> bool:
        """Where it goes around a bay, it is meant to differ from them."""
        collar = self.sampler.system.collar
        return not collar or is_convex(self.config.domain, collar)


def _cells_near(config: MeshConfig, point: Array, rows: Array) -> Array:
    """Of a row for each owned cell, those of the few cells nearest the point, on any rank."""
    domain = config.domain
    distances = np.linalg.norm(domain.points[domain.cells].mean(axis=1) - point, axis=1)
    return global_top(domain.comm, -distances, rows, NEARBY_CELLS)


def _element_error_near(config: MeshConfig, point: Array) -> float:
    """About the largest error, over σ², that the size of the cells near the point explains."""
    dof_spacing = _cells_near(config, point, config.cell_sizes).max() / config.solve_space.degree
    unresolved_variance = 1 - config.model.correlation(np.array(dof_spacing))
    return float(ELEMENT_ERROR_SHARE * unresolved_variance)


def _is_slender_near(config: MeshConfig, point: Array) -> bool:
    """Whether the model makes the cells there far more slender than they are."""
    metric = config.cell_metric
    jacobians = _cells_near(config, point, config.domain.cell_jacobians())
    transforms = config.anisotropy_transform
    if metric is not None:
        transforms = _cells_near(config, point, metric.transforms)
    ratios = np.linalg.cond(transforms @ jacobians) / np.linalg.cond(jacobians)
    return bool(np.median(ratios) > SLENDER_CELL)

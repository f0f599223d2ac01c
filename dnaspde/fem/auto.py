"""method="auto": the cheapest method that meets tol, by costs that the problem alone decides.

Nothing here may depend on timings, the machine or the number of ranks, since the choice decides
which sample a seed gives. For the same reason "vecchia" is taken only where the grid or the solve
would be wrong or far slower: elsewhere a seed keeps the samples that earlier releases gave it.
"""

from functools import cached_property

import numpy as np

from dnaspde.core.arguments import warn
from dnaspde.core.parallel.collectives import global_max, global_min
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.scores import corner_scores
from dnaspde.fem.plans.averaging import AveragingPlan
from dnaspde.fem.plans.box import BoxPlan
from dnaspde.fem.plans.solves import CollarPlan, RobinPlan, SolvePlan
from dnaspde.fem.plans.variance_check import worst_variance
from dnaspde.fem.spde.sampler import MAX_NU, estimate_dna_cost
from dnaspde.fields.checking import check_terms
from dnaspde.fields.planner import Choice
from dnaspde.fields.terms import Term
from dnaspde.grid.embedding.samplers import MAX_POINTS, GridEmbedding
from dnaspde.grid.embedding.smoothing import MIN_INCREMENT_SHARE
from dnaspde.grid.embedding.uniform import uniform_grid
from dnaspde.grid.fft import POINT_COST
from dnaspde.models.matern import Matern
from dnaspde.points.embed_plan import EmbedPlan
from dnaspde.points.vecchia_plan import VecchiaPlan
from dnaspde.vecchia import approximation

# An empirical allowance for the size of a grid's transform, before the grid is chosen.
GRID_POINTS_PER_DOF = 4
# How many times cheaper than the grid a solve must look to be worth setting up and checking.
# It is an empirical choice: both costs are rough.
REQUIRED_SPEEDUP = 2
# The share of the true error that the tests require `check` to find, if it cannot probe every dof.
PROBED_ERROR_SHARE = 0.8
QUICK_PROBES = 9  # one for each kind of place

# A method is left for its cost only if a sample takes this many nanoseconds, and this many times
# what "vecchia" would take.
SLOW_SAMPLE = 5e6
SLOW_RATIO = 10
MAX_VECCHIA_DOFS = 2**24  # every rank holds all their coordinates: about 3 GB while it orders them
MAX_MIRROR_SKEW = 1e-6  # the cosine between a box's edges, in lengths, that rounding may leave
MIN_BOX_NU = 1  # from this smoothness on, a uniform box is left only if it misses tol


def choose_method(config: MeshConfig) -> Choice:
    """Choose a method by the rules in docs/choosing.md, and set it up. Collective."""
    if config.groups is not None or config.extension or config.growth != 1:
        return Choice(AveragingPlan.set_up(config), "groups or an extension were given")
    if not config.is_stationary:
        return _required_mesh_solve(config, "the length or its direction varies")
    if _is_solvable(config) and config.domain.plane is None:
        return _required_mesh_solve(config, "the mesh is curved")
    return _Contest(config).winner()


class _Contest:
    """The grid, a solve on the mesh and "vecchia", of which each is set up only if it could win."""

    def __init__(self, config: MeshConfig) -> None:
        self._config = config
        self._solvable = _is_solvable(config)
        self._grid_allowed = EmbedPlan.refusal(config) is None
        grid_may_fit = GRID_POINTS_PER_DOF * config.dofs.size_global < MAX_POINTS
        self._embedding = None
        self._grid_cost = np.inf
        self._grid_error = 0.0  # stays 0 unless the size limit makes the grid too coarse
        if self._grid_allowed and (grid_may_fit or not self._solvable):
            self._embedding = embedding = GridEmbedding(config)
            self._grid_cost = POINT_COST * embedding.size(embedding.background)
            if not embedding.background.fits:
                self._grid_error = embedding.background.error + embedding.period_error

    def winner(self) -> Choice:
        if self._solvable and self._solve_could_win():
            choice = self._solve_or_better()
            if choice:
                return choice
        if self._embedding is None:
            why = "no rank could hold a grid" if self._grid_allowed else "a solver was asked for"
            reason = f"{why}, and a solve on the mesh would miss tol"
            return Choice(BoxPlan.set_up(self._config), reason)
        return self._grid_or_better(self._embedding)

    def _solve_could_win(self) -> bool:
        """Whether the grid misses tol or "dna" is far cheaper, and every cell is below a length."""
        config = self._config
        if self._grid_error <= config.tol:
            far_cheaper = REQUIRED_SPEEDUP * estimate_dna_cost(config) < self._grid_cost
            if not (far_cheaper and _averaging_cancels(config)):
                return False
        return bool(global_max(config.domain.comm, config.cell_sizes) < 1)

    def _solve_or_better(self) -> Choice | None:
        """A solve has no error bound, so it is checked. None leaves the choice to the grid."""
        config = self._config
        choice = self._vecchia_if_faster(min(estimate_dna_cost(config), self._grid_cost))
        if choice:
            return choice
        plan = (AveragingPlan if _averaging_cancels(config) else RobinPlan).set_up(config)
        if self._grid_error > config.tol and self._plainly_misses(plan):
            choice = self._vecchia_if_closer(0.0)
            if choice:
                return choice
        checked = check_terms([Term(config.model, plan)])
        error = checked.max_error
        if error <= (config.tol if checked.exhaustive else PROBED_ERROR_SHARE * config.tol):
            choice = self._vecchia_if_rougher("a solve on the mesh", checked.increment_range[0])
            reason = f"it is the cheapest, and its checked error is {error:.2g}"
            return choice or Choice(plan, reason, is_checked=True)
        if error >= self._grid_error:
            return None
        choice = self._vecchia_if_closer(error)
        if choice:
            return choice
        warn(
            f"No method within the size limit is sure to meet tol={config.tol:g}. Expect an error "
            f"of {error:.2g}."
        )
        return Choice(plan, "it comes closest to tol", is_checked=True)

    def _plainly_misses(self, plan: SolvePlan) -> bool:
        """A few variances show that for a small part of a whole check's cost."""
        ratio, _ = worst_variance(self._config, plan.operator, QUICK_PROBES)
        return abs(ratio - 1) > self._config.tol

    def _grid_or_better(self, embedding: GridEmbedding) -> Choice:
        if self._grid_error > self._config.tol:
            choice = self._vecchia_if_closer(self._grid_error)
            reason = "it comes closest to tol"
        else:
            choice = self._vecchia_if_rougher("a grid", embedding.smoothing.share)
            choice = choice or self._vecchia_if_faster(self._grid_cost)
            reason = f"it is the cheapest within tol={self._config.tol:g}"
        if choice:
            return choice
        plan = EmbedPlan(self._config, embedding.verified())
        if self._grid_error == 0 and not plan.embedding.background.fits:  # it had to be refined
            choice = self._vecchia_if_closer(plan.embedding.background.error)
            reason = "it comes closest to tol"
        return choice or Choice(plan, reason)

    def _vecchia_if_closer(self, other_error: float) -> Choice | None:
        plan = self._vecchia
        if plan is None:
            return None
        if plan.factor.meets_tol:
            return Choice(plan, f"the other methods would miss tol={self._config.tol:g}")
        if plan.factor.error < other_error and not plan.factor.is_ill_conditioned:
            return Choice(plan, "it comes closest to tol")
        return None

    def _vecchia_if_rougher(self, other: str, increment_share: float) -> Choice | None:
        if increment_share >= MIN_INCREMENT_SHARE:
            return None
        return self._vecchia_if_sound(
            f"on the finest cells, {other} would give neighbours' differences "
            f"{increment_share:.2g} of the model's variance"
        )

    def _vecchia_if_faster(self, other_cost: float) -> Choice | None:
        config = self._config
        cost = approximation.estimated_cost(config.dofs.size_global, self._dimension, config.tol)
        if other_cost <= max(SLOW_SAMPLE, SLOW_RATIO * cost):
            return None
        return self._vecchia_if_sound(
            f"any other method would cost about {other_cost / cost:.0f} times as much a sample"
        )

    def _vecchia_if_sound(self, reason: str) -> Choice | None:
        """For a reason other than tol, which the other method meets."""
        plan = None if self._is_smooth_on_uniform_box else self._vecchia
        if plan is None:
            return None
        is_sound = plan.factor.meets_tol and not plan.factor.is_ill_conditioned
        return Choice(plan, reason) if is_sound else None

    @property
    def _dimension(self) -> int:
        return len(self._config.anisotropy_transform)

    @cached_property
    def _vecchia(self) -> VecchiaPlan | None:
        """It is set up at the first use; None if it has no chance."""
        config = self._config
        count = config.dofs.size_global
        if (
            VecchiaPlan.refusal(config) is not None
            or count > MAX_VECCHIA_DOFS
            or not approximation.could_meet(count, self._dimension, config.tol)
        ):
            return None
        return VecchiaPlan(config)

    @cached_property
    def _is_smooth_on_uniform_box(self) -> bool:
        model = self._config.model
        domain = self._config.domain
        if isinstance(model, Matern) and model.nu < MIN_BOX_NU:
            return False
        return domain.box_faces is not None and uniform_grid(MeshDofs(domain.mesh)) is not None


def _is_solvable(config: MeshConfig) -> bool:
    """Whether a solve on the mesh takes this model and these options."""
    model = config.model
    return (
        isinstance(model, Matern) and model.nu <= MAX_NU and AveragingPlan.refusal(config) is None
    )


def _required_mesh_solve(config: MeshConfig, why: str) -> Choice:
    # A closed surface has no boundary, and any method makes the same one solve on it.
    averages = not config.domain.has_boundary() or _is_wide_box(config)
    plan = (AveragingPlan if averages else CollarPlan).set_up(config)
    reason = f"{why}, which needs a solve on the mesh"
    if not plan.sampler.has_exact_variance:
        return Choice(plan, f"{reason}; it is too large to be normalised")
    return Choice(plan, f"{reason}; it is normalised to the model's variance", normalise=True)


def _is_wide_box(config: MeshConfig) -> bool:
    """Whether the domain is a box whose faces mirror the model, and do not see each other."""
    if config.domain.box_faces is None or config.cell_metric is None:
        return False
    box = config.domain.box_faces.box
    # For each cell, the box's edges in units of that cell's lengths.
    edges = config.cell_metric.transforms @ (box.axes.T * box.sides)
    sides = np.linalg.norm(edges, axis=1)
    cosines = np.einsum("cki,ckj,ci,cj->cij", edges, edges, 1 / sides, 1 / sides)
    skew = np.abs(cosines - np.eye(len(box.sides))).max(axis=(1, 2))
    comm = config.domain.comm
    error = config.model.correlation(np.array(global_min(comm, sides).min()))
    return bool(global_max(comm, skew) < MAX_MIRROR_SKEW and error <= config.tol)


def _averaging_cancels(config: MeshConfig) -> bool:
    """Whether the domain is a box or has no corners, so that "dna" suits it."""
    if config.domain.box_faces:
        return True
    sharpest = global_max(config.domain.comm, corner_scores(config.solve_space))
    return bool(sharpest == -np.inf)

"""method="auto": the cheapest method that meets tol, by costs that the problem alone decides.

Nothing here may depend on timings, the machine or the number of ranks, since the choice decides
which sample a seed gives. For the same reason "vecchia" is taken only where the grid or the solve
would be wrong or far slower: elsewhere a seed keeps the samples that earlier releases gave it.
"""

import numpy as np

from dnaspde.core.arguments import warn
from dnaspde.core.parallel.collectives import global_max, global_min
from dnaspde.fem.candidates import Candidates, is_solvable
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.plans.averaging import AveragingPlan
from dnaspde.fem.plans.solves import CollarPlan
from dnaspde.fields.planner import Choice
from dnaspde.grid.embedding.smoothing import MIN_INCREMENT_SHARE

# How many times cheaper than the grid a solve must look to be worth setting up and checking.
# It is an empirical choice: both costs are rough.
REQUIRED_SPEEDUP = 2
# The share of the true error that the tests require `check` to find, if it cannot probe every dof.
PROBED_ERROR_SHARE = 0.8

# A method is left for its cost only if a sample takes this many nanoseconds, and this many times
# what "vecchia" would take.
SLOW_SAMPLE = 5e6
SLOW_RATIO = 10
# Above this many dofs a grid is the last resort: every rank would need several GB to hold it.
MAX_GRID_DOFS = 2**26
# From this many dofs up to those, no method is left for its cost, so that seeds keep their samples.
MAX_DOFS_FOR_SPEED = 2**24
# Of one solve: what PETSc's usual indices can number. A build with wider ones must choose alike.
MAX_NORMALS = 2**31 - 1
MAX_MIRROR_SKEW = 1e-6  # the cosine between a box's edges, in lengths, that rounding may leave


def choose_method(config: MeshConfig) -> Choice:
    """Choose a method by the rules in docs/choosing.md, and set it up. Collective."""
    if config.groups is not None or config.extension or config.growth != 1:
        return Choice(AveragingPlan.set_up(config), "groups or an extension were given")
    if not config.is_stationary:
        return _required_mesh_solve(config, "the length or its direction varies")
    if is_solvable(config) and config.domain.plane is None:
        return _required_mesh_solve(config, "the mesh is curved")
    return Contest(Candidates(config)).winner()


class Contest:
    """The rules that decide between a grid, a solve on the mesh and "vecchia".

    They know the problem only by the numbers that `candidates` gives, and have a method set up only
    if it could win.
    """

    def __init__(self, candidates: Candidates) -> None:
        self._candidates = candidates
        self._tol = candidates.tol
        self._grid_is_too_large = candidates.dof_count > MAX_GRID_DOFS
        self._grid_cost = np.inf if self._grid_is_too_large else candidates.grid_cost

    def winner(self) -> Choice:
        """Return the choice, which is set up. Collective."""
        candidates = self._candidates
        if self._solve_could_win():
            choice = self._solve_or_better()
            if choice:
                return choice
        if not candidates.allows_grid:
            reason = "a solver was asked for, and a solve on the mesh would miss tol"
            return Choice(candidates.box(), reason)
        if self._grid_is_too_large:
            choice = self._sound_vecchia("a grid would be too large for one rank")
            if choice:
                return choice
        return self._grid_or_better()

    def _solve_could_win(self) -> bool:
        """Whether the grid misses tol or "dna" is far cheaper, and every cell is below a length."""
        candidates = self._candidates
        if not candidates.allows_solve:
            return False
        if candidates.grid_error <= self._tol:
            far_cheaper = REQUIRED_SPEEDUP * candidates.solve_cost < self._grid_cost
            if not (far_cheaper and candidates.averaging_cancels):
                return False
        if candidates.allows_grid and candidates.solve_normals > MAX_NORMALS:
            return False
        return candidates.largest_cell < 1

    def _solve_or_better(self) -> Choice | None:
        """A solve has no error bound, so it is checked. None leaves the choice to the grid."""
        candidates = self._candidates
        choice = self._vecchia_if_faster(min(candidates.solve_cost, self._grid_cost))
        if choice:
            return choice
        plan = candidates.solve()
        if candidates.grid_error > self._tol and candidates.plainly_misses(plan):
            choice = self._vecchia_if_closer(0.0)
            if choice:
                return choice
        checked = candidates.check(plan)
        error = checked.max_error
        if error <= (self._tol if checked.exhaustive else PROBED_ERROR_SHARE * self._tol):
            choice = self._vecchia_if_rougher("a solve on the mesh", checked.increment_range[0])
            reason = f"it is the cheapest, and its checked error is {error:.2g}"
            return choice or Choice(plan, reason, is_checked=True)
        if error >= candidates.grid_error:
            return None
        choice = self._vecchia_if_closer(error)
        if choice:
            return choice
        warn(
            f"No method within the size limit is sure to meet tol={self._tol:g}. Expect an error "
            f"of {error:.2g}."
        )
        return Choice(plan, "it comes closest to tol", is_checked=True)

    def _grid_or_better(self) -> Choice:
        candidates = self._candidates
        if candidates.grid_error > self._tol:
            choice = self._vecchia_if_closer(candidates.grid_error)
            reason = "it comes closest to tol"
        else:
            choice = self._vecchia_if_rougher("a grid", candidates.grid_increment_share)
            choice = choice or self._vecchia_if_faster(candidates.grid_cost)
            reason = f"it is the cheapest within tol={self._tol:g}"
        if not choice and candidates.grid_error == 0 and candidates.refined_grid_error > 0:
            choice = self._vecchia_if_closer(candidates.refined_grid_error)
            reason = "it comes closest to tol"
        return choice or Choice(candidates.grid(), reason)

    def _vecchia_if_closer(self, other_error: float) -> Choice | None:
        plan = self._candidates.vecchia
        if plan is None:
            return None
        if plan.factor.meets_tol:
            return Choice(plan, f"the other methods would miss tol={self._tol:g}")
        if plan.factor.error < other_error and not plan.factor.is_ill_conditioned:
            return Choice(plan, "it comes closest to tol")
        return None

    def _vecchia_if_rougher(self, other: str, increment_share: float) -> Choice | None:
        if increment_share >= MIN_INCREMENT_SHARE or self._candidates.is_smooth_on_uniform_box:
            return None
        return self._sound_vecchia(
            f"on the finest cells, {other} would give neighbours' differences "
            f"{increment_share:.2g} of the model's variance"
        )

    def _vecchia_if_faster(self, other_cost: float) -> Choice | None:
        candidates = self._candidates
        cost = candidates.vecchia_cost
        if (
            other_cost <= max(SLOW_SAMPLE, SLOW_RATIO * cost)
            or MAX_DOFS_FOR_SPEED < candidates.dof_count <= MAX_GRID_DOFS
            or candidates.is_smooth_on_uniform_box
        ):
            return None
        return self._sound_vecchia(
            f"any other method would cost about {other_cost / cost:.0f} times as much a sample"
        )

    def _sound_vecchia(self, reason: str) -> Choice | None:
        """For a reason other than tol, which the other method meets."""
        plan = self._candidates.vecchia
        if plan is None:
            return None
        is_sound = plan.factor.meets_tol and not plan.factor.is_ill_conditioned
        return Choice(plan, reason) if is_sound else None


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

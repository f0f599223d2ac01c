"""What "auto" knows of the methods that compete on a flat mesh: their sizes, costs and errors."""

from functools import cached_property

import numpy as np

from dnaspde.core.accuracy import Check
from dnaspde.core.parallel.collectives import global_max
from dnaspde.fem.config import MeshConfig
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.scores import corner_scores
from dnaspde.fem.plans.averaging import AveragingPlan
from dnaspde.fem.plans.box import BoxPlan
from dnaspde.fem.plans.solves import RobinPlan, SolvePlan
from dnaspde.fem.plans.variance_check import worst_variance
from dnaspde.fem.spde.sampler import MAX_NU, estimate_dna_cost, normals_of_solve
from dnaspde.fields.checking import check_terms
from dnaspde.fields.terms import Term
from dnaspde.grid.embedding.samplers import GridEmbedding
from dnaspde.grid.embedding.uniform import uniform_grid
from dnaspde.grid.fft import POINT_COST
from dnaspde.models.matern import Matern
from dnaspde.points.embed_plan import EmbedPlan
from dnaspde.points.vecchia_plan import VecchiaPlan
from dnaspde.vecchia import approximation

QUICK_PROBES = 9  # one for each kind of place
MIN_BOX_NU = 1  # from this smoothness on, a field on a uniform box counts as smooth


def is_solvable(config: MeshConfig) -> bool:
    """Tell whether a solve on the mesh takes this model and these options."""
    model = config.model
    return (
        isinstance(model, Matern) and model.nu <= MAX_NU and AveragingPlan.refusal(config) is None
    )


class Candidates:
    """The grid, a solve on the mesh and "vecchia", for one problem. Everything is collective.

    Only `grid`, `box`, `solve` and `vecchia` set a method up. Costs are the nanoseconds of one
    sample, and errors are over σ².

    Attributes:
        dof_count: The dofs of all ranks.
        tol: The error to aim for.
        allows_grid: Whether "embed" takes the options.
        allows_solve: Whether a solve on the mesh takes them, and the model.
    """

    def __init__(self, config: MeshConfig) -> None:
        self._config = config
        self._dimension = len(config.anisotropy_transform)
        self.dof_count = config.dofs.size_global
        self.tol = config.tol
        self.allows_solve = is_solvable(config)
        self.allows_grid = EmbedPlan.refusal(config) is None

    @cached_property
    def _embedding(self) -> GridEmbedding:
        return GridEmbedding(self._config)

    @cached_property
    def _verified_embedding(self) -> GridEmbedding:
        return self._embedding.verified()

    @property
    def grid_cost(self) -> float:
        """That of "embed", or infinity if it is not allowed."""
        if not self.allows_grid:
            return np.inf
        return POINT_COST * self._embedding.size(self._embedding.background)

    @property
    def grid_error(self) -> float:
        """The error of a grid that the size limit makes too coarse, and 0 for any other."""
        if not self.allows_grid or self._embedding.background.fits:
            return 0.0
        return self._embedding.background.error + self._embedding.period_error

    @property
    def refined_grid_error(self) -> float:
        """The interpolation error if distant pairs need a grid above the size limit, and else 0."""
        background = self._verified_embedding.background
        return 0.0 if background.fits else background.error

    @property
    def grid_increment_share(self) -> float:
        """What the grid keeps of the variance of neighbours' differences, on the finest cells."""
        return self._embedding.smoothing.share

    def grid(self) -> EmbedPlan:
        """Set up "embed"."""
        return EmbedPlan(self._config, self._verified_embedding)

    def box(self) -> BoxPlan:
        """Set up "embed-fe"."""
        return BoxPlan.set_up(self._config)

    @property
    def solve_cost(self) -> float:
        """That of "dna" on the mesh."""
        return estimate_dna_cost(self._config)

    @property
    def solve_normals(self) -> int:
        """The normals of one solve on the mesh."""
        return normals_of_solve(self._config.solve_space, self._config.matern.nu)

    @property
    def largest_cell(self) -> float:
        """Its size, in correlation lengths."""
        return float(global_max(self._config.domain.comm, self._config.cell_sizes))

    @cached_property
    def averaging_cancels(self) -> bool:
        """Whether the domain is a box or has no corners, so that "dna" suits it."""
        config = self._config
        if config.domain.box_faces:
            return True
        sharpest = global_max(config.domain.comm, corner_scores(config.solve_space))
        return bool(sharpest == -np.inf)

    def solve(self) -> SolvePlan:
        """Set up the solve that suits the domain."""
        return (AveragingPlan if self.averaging_cancels else RobinPlan).set_up(self._config)

    def plainly_misses(self, plan: SolvePlan) -> bool:
        """Tell whether a few variances miss `tol`, for a small part of a whole check's cost."""
        ratio, _ = worst_variance(self._config, plan.operator, QUICK_PROBES)
        return abs(ratio - 1) > self.tol

    def check(self, plan: SolvePlan) -> Check:
        """Measure a solve's error."""
        return check_terms([Term(self._config.model, plan)])

    @property
    def vecchia_cost(self) -> float:
        """An estimate, for which nothing is set up."""
        return approximation.estimated_cost(self.dof_count, self._dimension, self.tol)

    @cached_property
    def vecchia(self) -> VecchiaPlan | None:
        """It is set up at the first use; None if it has no chance."""
        if VecchiaPlan.refusal(self._config) is not None:
            return None
        if not approximation.could_meet(self.dof_count, self._dimension, self.tol):
            return None
        return VecchiaPlan(self._config)

    @cached_property
    def is_smooth_on_uniform_box(self) -> bool:
        """Whether the vertices form a regular grid on a box, and the model is not rough."""
        model = self._config.model
        domain = self._config.domain
        if isinstance(model, Matern) and model.nu < MIN_BOX_NU:
            return False
        return domain.box_faces is not None and uniform_grid(MeshDofs(domain.mesh)) is not None

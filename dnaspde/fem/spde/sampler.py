"""The Matérn SPDE (κ² - Δ)^β u = g W by finite elements, averaged over boundary conditions.

With α = 2β = ν + d/2, and M and A as in `SpdeMatrices`, one solution has the covariance
g² (A⁻¹M)^α M⁻¹. docs/method.md has the derivation. The SPDE approach is that of Lindgren, Rue and
Lindström (2011), and the averaging that of Kutri and Scheichl, "Dirichlet-Neumann Averaging".
"""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import IndependentSum, LinearOperator, batch_size, sum_in_place
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fem.config import BoundaryGroups, FieldConfig, PetscOptions
from dnaspde.fem.linalg.solvers import Solver, choose_solver
from dnaspde.fem.mesh.boundary_groups import boundary_groups
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.spde.assembly import SpdeMatrices
from dnaspde.fem.spde.rational import ShiftedInverse, rational_approximation
from dnaspde.fem.spde.white_noise import WhiteNoiseFactor, white_noise_factor

MAX_NU = 100  # each solution takes about ν/2 solves, so a smoother field is better embedded

# Empirical figures. They decide what "auto" takes, so they must not follow the machine.
SOLVE_COST = (60.0, 150.0, 400.0)  # nanoseconds for an unknown of one solve, in 1D, 2D and 3D
EXTRA_FRACTIONAL_SOLVES = 4  # about what a rational approximation adds to each solution

WORK_VECTORS = 6  # an allowance for the vectors that one sample holds during its solves
INTEGER_TOLERANCE = 1e-9  # an α this close to a whole number is one but for rounding
MAX_FITTED_POWER = 1.5  # whole powers are split off until the rest is at most this; empirical
BOUND_OFFSET = 0.01  # keeps a bound that is exactly on a rounding step, such as 1, off its edge

Stage = Sequence[ShiftedInverse]  # the matrix Σ weight · (A + shift·M)⁻¹


class SolveSchedule(NamedTuple):
    """The solves that raise A⁻¹M to the power that the field's smoothness asks for.

    Attributes:
        stages: The matrices S₁, S₂, … of u = Sₙ M … S₂ M S₁ b.
        stiffness_noise: Whether the load b must have the covariance A, and not M.
    """

    stages: Sequence[Stage]
    stiffness_noise: bool

    @property
    def shifts(self) -> list[float]:
        """The distinct shifts, in the order of their first use. Each needs a solver."""
        return list(dict.fromkeys(term.shift for stage in self.stages for term in stage))

    @property
    def solve_count(self) -> int:
        """The number of linear solves for one solution."""
        return sum(len(stage) for stage in self.stages)


class SpdeSolve(LinearOperator):
    """The solution u = Sₙ M … S₂ M S₁ F z of the SPDE under one boundary condition.

    Args:
        noise_factor: F, which makes the load from the normals z.
        matrices: M and A.
        schedule: The stages S.
        dirichlet_dofs: The owned dofs that are held at zero.
        solver: "direct" or "iterative".
        petsc_options: Options for each linear solver.

    Attributes:
        solvers: For each shift, the solver of A + shift·M.
    """

    def __init__(
        self,
        noise_factor: WhiteNoiseFactor,
        matrices: SpdeMatrices,
        schedule: SolveSchedule,
        dirichlet_dofs: Array,
        solver: str,
        petsc_options: PetscOptions,
    ) -> None:
        dofs = matrices.dofs
        dimension = dofs.domain.dimension
        self._noise_factor = noise_factor.matrix
        self._stages = schedule.stages
        self._dirichlet_dofs = dirichlet_dofs
        # M is assembled only if it is needed.
        self._mass = matrices.mass if len(schedule.stages) > 1 else None

        self.size = dofs.size_local
        self.streams = (noise_factor.owned_columns,)
        self.batch = batch_size(WORK_VECTORS * dofs.size_global / dofs.comm.size)
        self.cost = schedule.solve_count * dofs.size_global * SOLVE_COST[dimension - 1]
        self.solvers: dict[float, Solver] = {}
        for shift in schedule.shifts:
            matrix = _constrained_matrix(matrices, shift, dirichlet_dofs)
            self.solvers[shift] = Solver(matrix, dimension, solver, petsc_options)

    def forward(self, noise: Array) -> Array:
        return self._apply_stages(self._noise_factor.apply(noise))

    def transpose(self, rows: Array) -> Array:
        # The stages are functions of one pencil (A, M), so their product is symmetric.
        # They overwrite their argument, so they get a copy.
        return self._noise_factor.transpose(self._apply_stages(np.array(rows, float, order="C")))

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        noise = self.noise(seed, indices, stream)
        return self._apply_stages(self._noise_factor.apply(noise, len(indices)))

    def with_noise_factor(self, noise_factor: WhiteNoiseFactor) -> Self:
        """Return a copy that shares the solvers, and makes its loads with another factor."""
        other = copy.copy(self)
        other._noise_factor = noise_factor.matrix
        other.streams = (noise_factor.owned_columns,)
        return other

    def _apply_stages(self, rows: Array) -> Array:
        """Sₙ M … S₂ M S₁ b for each row b, whose Dirichlet entries are overwritten."""
        for number, stage in enumerate(self._stages):
            if number == 0:
                loads = rows
            else:
                assert self._mass is not None
                loads = self._mass.apply(rows)
            loads[:, self._dirichlet_dofs] = 0.0
            rows = sum_in_place(self._solve(loads, term) for term in stage)
        return rows

    def _solve(self, loads: Array, term: ShiftedInverse) -> Array:
        solutions = self.solvers[term.shift].solve(loads)
        if term.weight != 1:
            solutions *= term.weight
        return solutions


class SpdeSampler(IndependentSum):
    """The sum of n independent solutions of the SPDE over √n, one for each boundary condition.

    Setting it up is collective.

    Args:
        dofs: The dofs to solve for: `config.solve_space`, or those of a box around the mesh.
        config: The model, the boundary groups and the solver's options.
        method: "dna" for every combination of Dirichlet and Neumann conditions on the boundary
            groups, or "neumann", "dirichlet" or "robin" for that one condition.
        anisotropy_transform: The matrix that takes an offset between `dofs` to one in correlation
            lengths.

    Attributes:
        parts: The solution under each boundary condition.
        noise_factor: The factor that makes each solution's load from normals of its own.
        solver: "direct" or "iterative".
        solves: The number of linear solves for one sample.
        description: A line for the user with these counts.

    Raises:
        ValueError: The model is no Matern, or its ν is above `MAX_NU`.
    """

    parts: Sequence[SpdeSolve]

    def __init__(
        self, dofs: MeshDofs, config: FieldConfig, method: str, anisotropy_transform: Array
    ) -> None:
        model = config.matern
        if model.nu > MAX_NU:
            raise ValueError(
                f"nu={model.nu:g} is above {MAX_NU}: each solution would take nu/2 solves. "
                'Use method="embed".'
            )
        self.dofs = dofs
        self.anisotropy_transform = anisotropy_transform
        dimension = dofs.domain.dimension
        options = config.petsc_options

        conditions = _dirichlet_dofs(dofs, method, config.groups)
        scaling = math.sqrt(2 * model.nu) * anisotropy_transform  # κ = √(2ν)/ℓ
        matrices = SpdeMatrices(dofs, scaling, config.cell_lengths, robin=method == "robin")
        schedule = _schedule_solves(matrices, model.nu)

        matrix_count = len(conditions) * len(schedule.shifts)
        self.solver = choose_solver(
            dofs.comm, config.solver, options, dofs.size_global, dimension, matrix_count
        )
        self.solves = len(conditions) * schedule.solve_count
        self.description = (
            f"{_counted(len(conditions), 'boundary condition')}, "
            f"{_counted(self.solves, f'{self.solver} solve')} a sample"
        )

        g_squared = model.variance * _unit_noise_variance(model.nu, dimension)
        noise_scale = math.sqrt(g_squared / len(conditions))
        self.noise_factor = white_noise_factor(matrices, schedule.stiffness_noise, noise_scale)
        parts = [
            SpdeSolve(self.noise_factor, matrices, schedule, dirichlet_dofs, self.solver, options)
            for dirichlet_dofs in conditions
        ]
        super().__init__(parts)

    def with_noise_factor(self, noise_factor: WhiteNoiseFactor) -> Self:
        """Return a copy that shares the solvers, for another factor of the loads' covariance."""
        other = copy.copy(self)
        other.noise_factor = noise_factor
        parts = [part.with_noise_factor(noise_factor) for part in self.parts]
        IndependentSum.__init__(other, parts)
        return other


def estimate_dna_cost(config: FieldConfig) -> float:
    """Estimate the nanoseconds that a sample of "dna" on the mesh takes, without setting it up."""
    dimension = config.domain.dimension
    alpha = config.matern.nu + dimension / 2
    solves = math.ceil(alpha / 2)
    if alpha % 1 != 0:
        solves += EXTRA_FRACTIONAL_SOLVES
    conditions = 2**dimension if config.domain.box_faces else 2
    return conditions * solves * config.solve_space.size_global * SOLVE_COST[dimension - 1]


def _unit_noise_variance(nu: float, dimension: int) -> float:
    """g² = (4π)^(d/2) Γ(ν + d/2)/Γ(ν), for σ = 1 and κ = 1."""
    return (4 * math.pi) ** (dimension / 2) * scipy.special.poch(nu, dimension / 2)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def _dirichlet_dofs(dofs: MeshDofs, method: str, groups: BoundaryGroups | None) -> list[Array]:
    """For each of the method's boundary conditions, the owned dofs that are held at zero."""
    if method == "dirichlet":
        return [np.flatnonzero(dofs.on_facets(dofs.domain.boundary))]
    if method != "dna":
        return [np.empty(0, np.intp)]
    group_facets = boundary_groups(dofs.domain, groups)
    in_group = np.zeros((len(group_facets), dofs.size_local), bool)
    for number, facets in enumerate(group_facets):
        in_group[number] = dofs.on_facets(facets)
    # A closed surface has no groups, and so gets one combination, which holds no dof.
    combinations = itertools.product((False, True), repeat=len(group_facets))
    return [
        np.flatnonzero(in_group[np.array(is_dirichlet, bool)].any(axis=0))
        for is_dirichlet in combinations
    ]


def _constrained_matrix(matrices: SpdeMatrices, shift: float, dirichlet_dofs: Array) -> PETSc.Mat:
    """A + shift·M, with the Dirichlet dofs' rows and columns zero but for their diagonal."""
    # petsc4py's stubs refuse its own constants, and NumPy arrays of indices.
    matrix = matrices.shifted_stiffness.matrix.copy()
    if shift:
        same_pattern = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        matrix.axpy(shift, matrices.mass.matrix, same_pattern)  # type: ignore[arg-type]
    rows = matrices.dofs.global_indices[dirichlet_dofs].astype(PETSc.IntType)
    norm = cast(float, matrix.norm(PETSc.NormType.INFINITY))  # type: ignore[arg-type]
    # A diagonal entry of the others' size does not spoil the condition number.
    matrix.zeroRowsColumns(rows, diag=norm / 2)  # type: ignore[arg-type]
    return matrix


def _schedule_solves(matrices: SpdeMatrices, nu: float) -> SolveSchedule:
    """The stages that give a solution the covariance (A⁻¹M)^α M⁻¹, for α = ν + d/2."""
    comm = matrices.dofs.comm
    alpha = nu + matrices.dofs.domain.dimension / 2
    plain_solve = [ShiftedInverse(weight=1.0, shift=0.0)]

    whole_alpha = round(alpha)
    if abs(alpha - whole_alpha) < INTEGER_TOLERANCE:
        # A⁻¹b has α = 2 for a load b with the covariance M, and α = 1 for one with the covariance
        # A. Each further A⁻¹M adds 2.
        stage_count = (whole_alpha + 1) // 2
        return SolveSchedule([plain_solve] * stage_count, stiffness_noise=whole_alpha % 2 == 1)

    # Rounded up to a power of √e, so that every partition of the mesh gets the same fit.
    half_steps = math.ceil(2 * math.log(matrices.eigenvalue_bound()) + BOUND_OFFSET)
    largest_eigenvalue = math.exp(half_steps / 2)
    plain_count = max(0, math.ceil(alpha / 2 - MAX_FITTED_POWER))
    fitted: Stage = []
    with collective_errors(comm):
        if comm.rank == 0:
            fitted = rational_approximation(alpha / 2 - plain_count, largest_eigenvalue, nu)
    stages = [comm.bcast(fitted)] + [plain_solve] * plain_count
    return SolveSchedule(stages, stiffness_noise=False)

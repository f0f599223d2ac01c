"""The Matérn SPDE (κ² - Δ)^β u = g W by finite elements, averaged over boundary conditions.

With α = 2β = ν + d/2, and M and A as in `SpdeMatrices`, one solution has the covariance
g² (A⁻¹M)^α M⁻¹. docs/method.md has the derivation. The SPDE approach is that of Lindgren, Rue and
Lindström (2011), and the averaging that of Kutri and Scheichl, "Dirichlet-Neumann Averaging".
"""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Self, cast

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.machine import release_freed_memory
from dnaspde.core.operators.base import (
    USUAL_BATCH,
    IndependentSum,
    LinearOperator,
    batch_size,
    in_batches,
    propagate,
    sum_in_place,
)
from dnaspde.core.operators.matrices import TransferMatrix
from dnaspde.core.operators.precision import SINGULAR, Precision
from dnaspde.core.reporting import note_stage
from dnaspde.fem.collar.cells import Collar
from dnaspde.fem.config import BoundaryGroups, MeshConfig
from dnaspde.fem.linalg import cholesky
from dnaspde.fem.linalg.matrix import PetscMatrix, require_indices
from dnaspde.fem.linalg.solver_sets import GroupedSolvers, SharedSolvers, SolverSet, Task
from dnaspde.fem.linalg.solvers import Solver, choose_solver
from dnaspde.fem.mesh.boundary_groups import boundary_groups
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.spde.assembly import SpdeMatrices
from dnaspde.fem.spde.precision import solve_precision
from dnaspde.fem.spde.schedule import has_stiffness_noise, schedule_solves
from dnaspde.fem.spde.system import SpdeSystem
from dnaspde.fem.spde.variance import MAX_EXACT_POWER, MAX_UNKNOWNS, solution_variance
from dnaspde.fem.spde.white_noise import WhiteNoiseFactor, normal_count

MAX_NU = 100  # each solution takes about ν/2 solves, so a smoother field is better embedded

# Empirical figures. They decide what "auto" takes, so they must not follow the machine.
SOLVE_COST = (60.0, 150.0, 400.0)  # nanoseconds for an unknown of one solve, in 1D, 2D and 3D
EXTRA_FRACTIONAL_SOLVES = 4  # about what a rational approximation adds to each solution

CHEAP_COLUMNS = 1e9  # nanoseconds for all columns of the covariance
WORK_VECTORS = 6  # an allowance for the vectors that one sample holds during its solves


class SpdeSolve(LinearOperator):
    """The sum of the solutions u = Sₙ M … S₂ M S₁ F z under some of a sampler's conditions.

    Each has normals z of its own. Their solves are done side by side where the solvers allow it.

    Args:
        sampler: Has the stages S, the noise factor F, the conditions and the solvers.
        conditions: The indices of the conditions to solve under.
    """

    def __init__(self, sampler: "SpdeSampler", conditions: range) -> None:
        system = sampler.system
        schedule = sampler.schedule
        self._noise_factor = sampler.noise_factor.matrix
        self._product = sampler.noise_factor.product
        self._solvers = sampler.solvers
        self._stages = schedule.stages
        self._dirichlet_dofs = [sampler.conditions[number] for number in conditions]
        self._first_matrices = {
            shift: place * len(sampler.conditions) + conditions.start
            for place, shift in enumerate(schedule.shifts)
        }
        # M is assembled only if it is needed.
        self._mass = system.mass if len(schedule.stages) > 1 else None

        self.size = system.size_local
        self.streams = (sampler.noise_factor.owned_columns,) * len(conditions)
        held_at_once = len(conditions) * len(self._stages[0]) if self._solvers.width > 1 else 1
        self.batch = batch_size(WORK_VECTORS * held_at_once * system.size_global / system.comm.size)
        if self.batch <= USUAL_BATCH and system.comm.size == 1 and self._solvers.use_kernel():
            self.batch = min(self.batch, cholesky.WIDTH)  # more would only take memory
        solves = len(conditions) * schedule.solve_count
        self.cost = solves * system.size_global * SOLVE_COST[system.dimension - 1]

    def forward(self, noise: Array) -> Array:
        pieces = np.split(noise, len(self.streams), axis=1)
        return sum_in_place(self._apply_stages([self._noise_factor.apply(z) for z in pieces]))

    def transpose(self, rows: Array) -> Array:
        # The stages are functions of one pencil (A, M), so their product is symmetric.
        # They overwrite their argument, so they get copies.
        solutions = self._apply_stages([np.array(rows, float, order="C") for _ in self.streams])
        pieces = [self._noise_factor.transpose(each) for each in solutions]
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        loads = [self._product.draw(seed, indices, stream + k) for k in range(len(self.streams))]
        return sum_in_place(self._apply_stages(loads))

    def _apply_stages(self, batches: list[Array]) -> list[Array]:
        """Sₙ M … S₂ M S₁ b for each condition's rows b, whose Dirichlet entries are overwritten."""
        for number, stage in enumerate(self._stages):
            if number > 0:
                assert self._mass is not None
                batches = [self._mass.apply(rows) for rows in batches]
            tasks = []
            for offset, (loads, fixed) in enumerate(zip(batches, self._dirichlet_dofs)):
                loads[:, fixed] = 0.0
                tasks += [Task(self._first_matrices[term.shift] + offset, loads) for term in stage]
            solutions = self._solvers.solve(tasks)
            batches = [
                sum_in_place(_scaled(next(solutions), term.weight) for term in stage)
                for _ in batches
            ]
        return batches


def _scaled(rows: Array, factor: float) -> Array:
    if factor != 1:
        rows *= factor
    return rows


class SpdeSampler(IndependentSum):
    """The sum of n independent solutions of the SPDE over √n, one for each boundary condition.

    Setting it up is collective.

    Args:
        dofs: The dofs to solve for: `config.solve_space`, or those of a box around the mesh.
        config: The model, the boundary groups and the solver's options.
        method: "dna" for every combination of Dirichlet and Neumann conditions on the boundary
            groups, or "neumann", "dirichlet" or "robin" for that one condition; or "collar".
        anisotropy_transform: The matrix that takes an offset between `dofs` to one in correlation
            lengths.

    Attributes:
        system: The unknowns and the matrices. With a collar there are more unknowns than `dofs`.
        conditions: For each boundary condition, the owned unknowns that it holds at zero.
        schedule: The solves for one solution.
        noise_factor: The factor that makes each solution's load from normals of its own.
        noise_scale: The number by which that differs from a factor of M or A.
        solvers: Those of A + shift·M, by shift and then by condition.
        solver: "direct" or "iterative".
        solves: The number of linear solves for one sample.
        description: A line for the user with these counts.

    Raises:
        ValueError: The model is no Matern, its ν is above `MAX_NU`, or PETSc's indices are too
            narrow for the mesh.
    """

    def __init__(
        self, dofs: MeshDofs, config: MeshConfig, method: str, anisotropy_transform: Array
    ) -> None:
        model = config.matern
        if model.nu > MAX_NU:
            raise ValueError(
                f"nu={model.nu:g} is above {MAX_NU}: each solution would take nu/2 solves. "
                'Use method="embed".'
            )
        what = f"A solve for {dofs.size_global:.3g} unknowns"
        require_indices(normals_of_solve(dofs, model.nu), what)
        note_stage("assembling")
        self.dofs = dofs
        self.anisotropy_transform = anisotropy_transform
        self.conditions = _dirichlet_dofs(dofs, method, config.groups)
        self.system = system = _make_system(dofs, config, method, anisotropy_transform)
        self.schedule = schedule_solves(system, model.nu)
        self._variances: dict[tuple[TransferMatrix, ...], Array | None] = {}

        count = len(self.conditions)
        matrix_count = count * len(self.schedule.shifts)
        options = config.petsc_options
        self.solver = choose_solver(
            dofs.comm, config.solver, options, system.size_global, system.dimension, matrix_count
        )
        self.solves = count * self.schedule.solve_count
        boundary = _counted(count, "boundary condition")
        if system.collar:
            added = system.size_global - dofs.size_global
            boundary = f"a collar of {system.collar.layer_count} layers and {added} unknowns"
        self.description = f"{boundary}, {_counted(self.solves, f'{self.solver} solve')} a sample"

        g_squared = model.variance * _unit_noise_variance(model.nu, system.dimension)
        self.noise_scale = math.sqrt(g_squared / count)
        self.noise_factor = system.noise_factor(self.schedule.stiffness_noise, self.noise_scale)
        make_solver = partial(Solver, dimension=system.dimension, kind=self.solver, options=options)
        groups = min(matrix_count, dofs.comm.size) if self.solver == "direct" else 1
        self.solvers: SolverSet
        if groups > 1:
            self.solvers = GroupedSolvers(
                dofs.comm, system.size_local, groups, self._matrices(), make_solver
            )
        else:
            self.solvers = SharedSolvers(self._matrices(), make_solver)
        self._make_parts()

    @property
    def has_exact_variance(self) -> bool:
        """Whether the problem is small enough for selected inversion."""
        return self.system.size_global <= MAX_UNKNOWNS[self.system.dimension]

    def diagonal(self) -> Array | None:
        return self.diagonal_after()

    def diagonal_after(self, *transfers: TransferMatrix) -> Array | None:
        columns_are_cheap = self.dofs.size_global * self.cost < CHEAP_COLUMNS
        columns_are_better = columns_are_cheap and self.schedule.whole_power > MAX_EXACT_POWER
        if columns_are_better or not self.has_exact_variance:
            return None
        # These mix the values, and the ones after them only scale.
        mixing = tuple(itertools.takewhile(lambda each: isinstance(each, PetscMatrix), transfers))
        if mixing not in self._variances:
            note_stage("computing the exact variance")
            self._variances[mixing] = solution_variance(
                self.system, self.schedule, self.conditions, cast(Sequence[PetscMatrix], mixing)
            )
        variance = self._variances[mixing]
        if variance is None:
            return None
        return propagate(self.noise_scale**2 * variance, transfers[len(mixing) :])

    def precision(self) -> Precision | None:
        if len(self.conditions) > 1:
            return None
        if self.dofs.comm.allreduce(len(self.conditions[0])):
            raise ValueError(f'{SINGULAR}: "dirichlet" holds the boundary\'s values at 0.')
        return solve_precision(self.system, self.schedule, self.noise_scale, self.solver)

    def with_noise_factor(self, noise_factor: WhiteNoiseFactor) -> Self:
        """Return a copy that shares the solvers, for another factor of the loads' covariance."""
        other = copy.copy(self)
        other.noise_factor = noise_factor
        other._make_parts()
        return other

    def _make_parts(self) -> None:
        rounds = in_batches(range(len(self.conditions)), self.solvers.width)
        IndependentSum.__init__(self, [SpdeSolve(self, conditions) for conditions in rounds])
        self.system.release()
        release_freed_memory()

    def _matrices(self) -> Iterator[PETSc.Mat]:
        for shift, dirichlet_dofs in itertools.product(self.schedule.shifts, self.conditions):
            yield _constrained_matrix(self.system, shift, dirichlet_dofs)


def _make_system(
    dofs: MeshDofs, config: MeshConfig, method: str, anisotropy_transform: Array
) -> SpdeSystem:
    kappa_length = math.sqrt(2 * config.matern.nu)  # κ = √(2ν)/ℓ
    metric = config.cell_metric.scaled(kappa_length) if config.cell_metric else None
    matrices = SpdeMatrices(dofs, kappa_length * anisotropy_transform, metric, method == "robin")
    if method == "collar" and dofs.domain.has_boundary():
        return SpdeSystem(matrices, Collar(dofs, matrices.cell_scalings, config.matern))
    return SpdeSystem(matrices, None)


def normals_of_solve(dofs: MeshDofs, nu: float) -> int:
    """Count the normals of one solution's load. PETSc needs an index for each."""
    return normal_count(dofs, has_stiffness_noise(nu, dofs.domain.dimension))


def estimate_dna_cost(config: MeshConfig) -> float:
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


def _constrained_matrix(system: SpdeSystem, shift: float, dirichlet_dofs: Array) -> PETSc.Mat:
    """A + shift·M, with the Dirichlet dofs' rows and columns zero but for their diagonal."""
    # petsc4py's stubs refuse its own constants, and NumPy arrays of indices.
    matrix = system.shifted_stiffness.matrix.copy()
    if shift:
        same_pattern = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        matrix.axpy(shift, system.mass.matrix, same_pattern)  # type: ignore[arg-type]
    rows = (system.owned.start + dirichlet_dofs).astype(PETSc.IntType)
    norm = cast(float, matrix.norm(PETSc.NormType.INFINITY))  # type: ignore[arg-type]
    # A diagonal entry of the others' size does not spoil the condition number.
    matrix.zeroRowsColumns(rows, diag=norm / 2)  # type: ignore[arg-type]
    return matrix

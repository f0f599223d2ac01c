"""The Matérn SPDE (κ² - Δ)^β u = g W by finite elements, averaged over boundary conditions."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import IndependentSum, LinearOperator, batch_size, sum_in_place
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.linalg.matrix import PetscMatrix
from dnaspde.fem.linalg.solvers import Solver, choose_solver
from dnaspde.fem.mesh.boundary_groups import boundary_groups
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.spde.assembly import SpdeMatrices
from dnaspde.fem.spde.rational import rational_approximation
from dnaspde.fem.spde.white_noise import white_noise_factor

METHODS = ("dna", "neumann", "dirichlet", "robin")
MAX_NU = 100
SOLVE_COST = (60.0, 150.0, 400.0)  # nanoseconds an unknown, by dimension

Stage = Sequence[tuple[float, float]]  # Σ weight (A + shift·M)⁻¹


class SpdeSolve(LinearOperator):
    """u = Sₙ M … S₂ M S₁ F z under one boundary condition, where each S is a stage of solves."""

    def __init__(
        self,
        load: tuple[PetscMatrix, range],
        operators: SpdeMatrices,
        stages: Sequence[Stage],
        dirichlet_dofs: Array,
        solver: str,
        options: Mapping[str, Any],
    ) -> None:
        dofs = operators.dofs
        self._load, self.streams = load[0], (load[1],)
        self._mass = operators.mass if len(stages) > 1 else None
        self._stages, self._fixed = stages, dirichlet_dofs
        self.size = dofs.size_local
        self.batch = batch_size(6 * dofs.size_global / dofs.comm.size)
        self.cost = sum(map(len, stages)) * dofs.size_global * SOLVE_COST[dofs.domain.dimension - 1]
        self.solvers = {}
        for shift in dict.fromkeys(shift for stage in stages for _, shift in stage):
            matrix = operators.shifted_stiffness.matrix.copy()
            if shift:
                matrix.axpy(shift, operators.mass.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            rows = dofs.global_indices[dirichlet_dofs].astype(PETSc.IntType)
            matrix.zeroRowsColumns(rows, diag=matrix.norm(PETSc.NormType.INFINITY) / 2)
            self.solvers[shift] = Solver(matrix, dofs.domain.dimension, solver, options)

    def forward(self, noise: Array) -> Array:
        return self._respond(self._load.apply(noise))

    def transpose(self, rows: Array) -> Array:
        # The stages are functions of one pencil (A, M), so their product is symmetric.
        return self._load.transpose(self._respond(np.array(rows, float, order="C")))

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        return self._respond(self._load.apply(self.noise(seed, indices, stream), len(indices)))

    def _respond(self, rows: Array) -> Array:
        for number, stage in enumerate(self._stages):
            loads = self._mass.apply(rows) if number and self._mass else rows
            loads[:, self._fixed] = 0.0
            rows = sum_in_place(self._solve(loads, *term) for term in stage)
        return rows

    def _solve(self, loads: Array, weight: float, shift: float) -> Array:
        solutions = self.solvers[shift].solve(loads)
        if weight != 1:
            solutions *= weight
        return solutions


class SpdeSampler(IndependentSum):
    """The sum of independent solutions, one for each boundary condition of the method.

    One solution has the covariance g² (A⁻¹M)^α M⁻¹, with α = 2β = ν + d/2.

    Attributes:
        solver: "direct" or "iterative".
        solves: linear solves for one sample.
    """

    parts: Sequence[SpdeSolve]

    def __init__(
        self, dofs: MeshDofs, config: FieldConfig, method: str, anisotropy_transform: Array
    ) -> None:
        """`nodes` are the setting's own, or those of a box in the coordinates of `whitening`."""
        model, solver, options = config.matern, config.solver, config.petsc_options
        if model.nu > MAX_NU:
            raise ValueError(
                f"nu={model.nu:g} is above {MAX_NU}: each solution would take nu/2 solves. "
                'Use method="embed".'
            )
        self.dofs, self.anisotropy_transform, dimension = (
            dofs,
            anisotropy_transform,
            dofs.domain.dimension,
        )
        conditions = _dirichlet_dofs(dofs, method, config.groups)
        scaling = math.sqrt(2 * model.nu) * anisotropy_transform
        operators = SpdeMatrices(dofs, scaling, config.cell_lengths, robin=method == "robin")
        stages, odd = _stages(operators, model.nu)
        matrices = len(conditions) * len({shift for stage in stages for _, shift in stage})
        self.solver = choose_solver(
            dofs.comm, solver, options, dofs.size_global, dimension, matrices
        )
        self.solves = len(conditions) * sum(map(len, stages))
        self.description = (
            f"{len(conditions)} boundary condition{'s' * (len(conditions) > 1)}, "
            f"{self.solves} {self.solver} solve{'s' * (self.solves > 1)} a sample"
        )
        # g²/σ², with lengths in 1/κ.
        strength = (4 * math.pi) ** (dimension / 2) * scipy.special.poch(model.nu, dimension / 2)
        load = white_noise_factor(
            operators, odd, math.sqrt(model.variance * strength / len(conditions))
        )
        self.load = load[0]
        super().__init__(
            [
                SpdeSolve(load, operators, stages, dof_indices, self.solver, options)
                for dof_indices in conditions
            ]
        )

    def with_load(self, load: PetscMatrix, stream: range) -> Self:
        """The same solves, for another factor of the same load covariance."""
        other, parts = copy.copy(self), [copy.copy(part) for part in self.parts]
        for part in parts:
            part._load, part.streams = load, (stream,)
        other.load = load
        IndependentSum.__init__(other, parts)
        return other


def rough_cost(config: FieldConfig) -> float:
    """About the cost of "dna" on the mesh, before it is set up."""
    dimension = config.domain.dimension
    alpha = config.matern.nu + dimension / 2
    solves = math.ceil(alpha / 2) + (4 if alpha % 1 else 0)
    conditions = 2**dimension if config.domain.box_faces else 2
    return conditions * solves * config.solve_space.size_global * SOLVE_COST[dimension - 1]


def _dirichlet_dofs(dofs: MeshDofs, method: str, groups: Any) -> list[Array]:
    """For each solution, the owned dofs that are held at zero."""
    if method == "dirichlet":
        return [np.flatnonzero(dofs.on_facets(dofs.domain.boundary))]
    facets = boundary_groups(dofs.domain, groups) if method == "dna" else []
    marks = np.array([dofs.on_facets(part) for part in facets]).reshape(
        len(facets), dofs.size_local
    )
    return [
        np.flatnonzero(np.array(dirichlet) @ marks)
        for dirichlet in itertools.product((0, 1), repeat=len(facets))
    ]


def _stages(operators: SpdeMatrices, nu: float) -> tuple[list[Stage], bool]:
    """The stages that give the power α, and whether the load must have covariance A, not M."""
    comm = operators.dofs.comm
    alpha = nu + operators.dofs.domain.dimension / 2
    plain: list[Stage] = [[(1.0, 0.0)]]
    if abs(alpha - round(alpha)) < 1e-9:
        return plain * ((round(alpha) + 1) // 2), round(alpha) % 2 == 1
    # Rounded up to a step that no regular mesh hits, so that every partition gets the same fit.
    largest = math.exp(math.ceil(2 * math.log(operators.largest_eigenvalue()) + 0.01) / 2)
    whole = max(0, math.ceil(alpha / 2 - 1.5))
    with collective_errors(comm):
        fraction = (
            rational_approximation(alpha / 2 - whole, largest, nu) if comm.rank == 0 else None
        )
    return [comm.bcast(fraction), *plain * whole], False

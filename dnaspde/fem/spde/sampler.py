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
from dnaspde.core.operators.base import LinearMap, Sum, batch_size, total
from dnaspde.core.parallel.collectives import together
from dnaspde.fem.config import Setting
from dnaspde.fem.linalg.matrix import Sparse
from dnaspde.fem.linalg.solvers import Solver, choose_solver
from dnaspde.fem.mesh.boundary_groups import boundary_groups
from dnaspde.fem.mesh.dofs import MeshNodes
from dnaspde.fem.spde.assembly import Operators
from dnaspde.fem.spde.rational import shifted_inverses
from dnaspde.fem.spde.white_noise import load_factor

METHODS = ("dna", "neumann", "dirichlet", "robin")
MOST_NU = 100
SOLVE_COST = (60.0, 150.0, 400.0)  # nanoseconds an unknown, by dimension

Stage = Sequence[tuple[float, float]]  # Σ weight (A + shift·M)⁻¹


class Solution(LinearMap):
    """u = Sₙ M … S₂ M S₁ F z under one boundary condition, where each S is a stage of solves."""

    def __init__(
        self,
        load: tuple[Sparse, range],
        operators: Operators,
        stages: Sequence[Stage],
        dirichlet_dofs: Array,
        solver: str,
        options: Mapping[str, Any],
    ) -> None:
        nodes = operators.nodes
        self._load, self.streams = load[0], (load[1],)
        self._mass = operators.mass if len(stages) > 1 else None
        self._stages, self._fixed = stages, dirichlet_dofs
        self.size = nodes.size
        self.batch = batch_size(6 * nodes.count / nodes.comm.size)
        self.cost = sum(map(len, stages)) * nodes.count * SOLVE_COST[nodes.domain.dimension - 1]
        self.solvers = {}
        for shift in dict.fromkeys(shift for stage in stages for _, shift in stage):
            matrix = operators.shifted_stiffness.matrix.copy()
            if shift:
                matrix.axpy(shift, operators.mass.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            rows = nodes.numbers[dirichlet_dofs].astype(PETSc.IntType)
            matrix.zeroRowsColumns(rows, diag=matrix.norm(PETSc.NormType.INFINITY) / 2)
            self.solvers[shift] = Solver(matrix, nodes.domain.dimension, solver, options)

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
            rows = total(self._solve(loads, *term) for term in stage)
        return rows

    def _solve(self, loads: Array, weight: float, shift: float) -> Array:
        solutions = self.solvers[shift].solve(loads)
        if weight != 1:
            solutions *= weight
        return solutions


class Spde(Sum):
    """The sum of independent solutions, one for each boundary condition of the method.

    One solution has the covariance g² (A⁻¹M)^α M⁻¹, with α = 2β = ν + d/2.

    Attributes:
        solver: "direct" or "iterative".
        solves: linear solves for one sample.
    """

    parts: Sequence[Solution]

    def __init__(self, nodes: MeshNodes, setting: Setting, method: str, whitening: Array) -> None:
        """`nodes` are the setting's own, or those of a box in the coordinates of `whitening`."""
        model, solver, options = setting.matern, setting.solver, setting.petsc_options
        if model.nu > MOST_NU:
            raise ValueError(
                f"nu={model.nu:g} is above {MOST_NU}: each solution would take nu/2 solves. "
                'Use method="embed".'
            )
        self.nodes, self.whitening, dimension = nodes, whitening, nodes.domain.dimension
        conditions = _dirichlet_dofs(nodes, method, setting.groups)
        scaling = math.sqrt(2 * model.nu) * whitening
        operators = Operators(nodes, scaling, setting.cell_lengths, robin=method == "robin")
        stages, odd = _stages(operators, model.nu)
        matrices = len(conditions) * len({shift for stage in stages for _, shift in stage})
        self.solver = choose_solver(nodes.comm, solver, options, nodes.count, dimension, matrices)
        self.solves = len(conditions) * sum(map(len, stages))
        self.description = (
            f"{len(conditions)} boundary condition{'s' * (len(conditions) > 1)}, "
            f"{self.solves} {self.solver} solve{'s' * (self.solves > 1)} a sample"
        )
        # g²/σ², with lengths in 1/κ.
        strength = (4 * math.pi) ** (dimension / 2) * scipy.special.poch(model.nu, dimension / 2)
        load = load_factor(operators, odd, math.sqrt(model.variance * strength / len(conditions)))
        self.load = load[0]
        super().__init__(
            [Solution(load, operators, stages, dofs, self.solver, options) for dofs in conditions]
        )

    def with_load(self, load: Sparse, stream: range) -> Self:
        """The same solves, for another factor of the same load covariance."""
        other, parts = copy.copy(self), [copy.copy(part) for part in self.parts]
        for part in parts:
            part._load, part.streams = load, (stream,)
        other.load = load
        Sum.__init__(other, parts)
        return other


def rough_cost(setting: Setting) -> float:
    """About the cost of "dna" on the mesh, before it is set up."""
    dimension = setting.domain.dimension
    alpha = setting.matern.nu + dimension / 2
    solves = math.ceil(alpha / 2) + (4 if alpha % 1 else 0)
    conditions = 2**dimension if setting.domain.box_faces else 2
    return conditions * solves * setting.carrier.count * SOLVE_COST[dimension - 1]


def _dirichlet_dofs(nodes: MeshNodes, method: str, groups: Any) -> list[Array]:
    """For each solution, the owned dofs that are held at zero."""
    if method == "dirichlet":
        return [np.flatnonzero(nodes.on_facets(nodes.domain.boundary))]
    facets = boundary_groups(nodes.domain, groups) if method == "dna" else []
    marks = np.array([nodes.on_facets(part) for part in facets]).reshape(len(facets), nodes.size)
    return [
        np.flatnonzero(np.array(dirichlet) @ marks)
        for dirichlet in itertools.product((0, 1), repeat=len(facets))
    ]


def _stages(operators: Operators, nu: float) -> tuple[list[Stage], bool]:
    """The stages that give the power α, and whether the load must have covariance A, not M."""
    comm = operators.nodes.comm
    alpha = nu + operators.nodes.domain.dimension / 2
    plain: list[Stage] = [[(1.0, 0.0)]]
    if abs(alpha - round(alpha)) < 1e-9:
        return plain * ((round(alpha) + 1) // 2), round(alpha) % 2 == 1
    # Rounded up to a step that no regular mesh hits, so that every partition gets the same fit.
    largest = math.exp(math.ceil(2 * math.log(operators.largest_eigenvalue()) + 0.01) / 2)
    whole = max(0, math.ceil(alpha / 2 - 1.5))
    with together(comm):
        fraction = shifted_inverses(alpha / 2 - whole, largest, nu) if comm.rank == 0 else None
    return [comm.bcast(fraction), *plain * whole], False

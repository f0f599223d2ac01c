"""The precision and the determinant of one solve on the mesh.

With λ = M⁻¹A, a solution has the covariance s² R(λ)² λ⁻ᵐ M⁻¹, where R is the fitted stage or 1. As
a quotient, R(λ) = c Π (λ + tₖ) / Π (λ + shiftₖ) with one factor fewer above. Its zeros -tₖ lie
between its poles, so every A + tₖ M is positive definite too.
"""

import math
from functools import cached_property

import numpy as np
import scipy
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.operators.precision import Precision
from dnaspde.fem.linalg.solvers import Solver, has_mumps, log_determinant
from dnaspde.fem.spde.schedule import SolveSchedule, Stage
from dnaspde.fem.spde.system import SpdeSystem

# Iterative solves must be far more accurate than for a sample, since A multiplies their errors.
MASS_OPTIONS: dict[str, object] = {"pc_type": "jacobi", "ksp_rtol": 1e-14}
SHIFTED_OPTIONS: dict[str, object] = {"ksp_rtol": 1e-13}


def solve_precision(
    system: SpdeSystem, schedule: SolveSchedule, noise_scale: float, solver: str
) -> Precision | None:
    """Return it for a solve without Dirichlet values; None if R's zeros lie elsewhere."""
    zeros = _zeros(schedule.fitted)
    if np.iscomplex(zeros).any() or (zeros.real >= 1).any():
        return None
    inverse = _Inverse(system, schedule, noise_scale, solver, sorted(-zeros.real))
    return Precision(system.comm, inverse.apply, inverse.log_determinant)


def _zeros(stage: Stage) -> Array:
    """Of Σ weight/(λ + shift): the finite eigenvalues of an arrowhead pencil."""
    if len(stage) < 2:
        return np.empty(0)
    weights, shifts = np.array(stage).T
    arrowhead = np.diag([0, *-shifts])
    arrowhead[0, 1:] = weights
    arrowhead[1:, 0] = 1
    eigenvalues = scipy.linalg.eigvals(arrowhead, np.diag([0, *np.ones(len(stage))]))
    return eigenvalues[np.argsort(np.abs(eigenvalues))[: len(stage) - 1]]


class _Inverse:
    def __init__(
        self,
        system: SpdeSystem,
        schedule: SolveSchedule,
        noise_scale: float,
        solver: str,
        zero_shifts: list[float],
    ) -> None:
        self._system = system
        self._solver = solver
        self._mass = system.mass
        self._stiffness = system.shifted_stiffness
        self._zero_shifts = zero_shifts
        shifts = sorted(term.shift for term in schedule.fitted)
        self._paired_shifts = shifts[:-1]
        self._unpaired_shifts = [0.0] * schedule.whole_power + 2 * shifts[-1:]
        self._scale = noise_scale * (sum(term.weight for term in schedule.fitted) or 1)

    def apply(self, rows: Array) -> Array:
        for shift, zero, solver in 2 * list(
            zip(self._paired_shifts, self._zero_shifts, self._zero_solvers)
        ):
            rows = rows + (shift - zero) * solver.solve(self._mass.apply(rows))
        *first_shifts, last_shift = self._unpaired_shifts
        for shift in first_shifts:
            rows = self._mass_solver.solve(self._stiffness.apply(rows)) + shift * rows
        return (self._stiffness.apply(rows) + last_shift * self._mass.apply(rows)) / self._scale**2

    def log_determinant(self) -> float:
        if not has_mumps():
            raise ValueError("The determinant needs a PETSc with MUMPS. Pass determinant=False.")
        of_mass = log_determinant(self._mass.matrix.copy())

        def of_factors(shifts: list[float]) -> float:
            """log Π |λ + shift|."""
            each = {shift: log_determinant(self._shifted(shift)) - of_mass for shift in set(shifts)}
            return sum(each[shift] for shift in shifts)

        of_scale = self._system.size_global * math.log(self._scale**2)
        quotient = of_factors(self._zero_shifts) - of_factors(self._paired_shifts)
        return of_scale + 2 * quotient - of_factors(self._unpaired_shifts) - of_mass

    @cached_property
    def _mass_solver(self) -> Solver:
        return self._solver_for(self._mass.matrix, MASS_OPTIONS)

    @cached_property
    def _zero_solvers(self) -> list[Solver]:
        return [self._solver_for(self._shifted(t), SHIFTED_OPTIONS) for t in self._zero_shifts]

    def _solver_for(self, matrix: PETSc.Mat, options: dict[str, object]) -> Solver:
        is_direct = self._solver == "direct"
        return Solver(matrix, self._system.dimension, self._solver, {} if is_direct else options)

    def _shifted(self, shift: float) -> PETSc.Mat:
        matrix = self._stiffness.matrix.copy()
        matrix.axpy(shift, self._mass.matrix)
        return matrix

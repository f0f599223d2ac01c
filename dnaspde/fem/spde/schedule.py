"""The solves that raise A⁻¹M to the power that a field's smoothness asks for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fem.spde.rational import ShiftedInverse, rational_approximation
from dnaspde.fem.spde.system import SpdeSystem

INTEGER_TOLERANCE = 1e-9  # an α this close to a whole number is one but for rounding
MAX_FITTED_POWER = 1.5  # whole powers are split off until the rest is at most this; empirical
BOUND_OFFSET = 0.01  # keeps a bound that is exactly on a rounding step, such as 1, off its edge

Stage = Sequence[ShiftedInverse]  # the matrix Σ weight · (A + shift·M)⁻¹
PLAIN_SOLVE = [ShiftedInverse(weight=1.0, shift=0.0)]


class SolveSchedule(NamedTuple):
    """The matrices S₁, S₂, … of u = Sₙ M … S₂ M S₁ b.

    Attributes:
        fitted: S₁ for a fractional power. Otherwise it is empty.
        plain_count: How many stages A⁻¹ follow.
        stiffness_noise: Whether the load b must have the covariance A, and not M.
    """

    fitted: Stage
    plain_count: int
    stiffness_noise: bool

    @property
    def stages(self) -> list[Stage]:
        """All of them, in the order in which they are applied."""
        first: list[Stage] = [self.fitted] if self.fitted else []
        return first + [PLAIN_SOLVE] * self.plain_count

    @property
    def shifts(self) -> list[float]:
        """The distinct shifts, in the order of their first use. Each needs a solver."""
        return list(dict.fromkeys(term.shift for stage in self.stages for term in stage))

    @property
    def whole_power(self) -> int:
        """The power of A⁻¹M that the plain solves and the load give to the covariance."""
        return 2 * self.plain_count - self.stiffness_noise

    @property
    def solve_count(self) -> int:
        """The number of linear solves for one solution."""
        return len(self.fitted) + self.plain_count


def has_stiffness_noise(nu: float, dimension: int) -> bool:
    """Tell whether the load has the covariance A, as it has if α = ν + d/2 is whole and odd."""
    alpha = nu + dimension / 2
    return abs(alpha - round(alpha)) < INTEGER_TOLERANCE and round(alpha) % 2 == 1


def schedule_solves(system: SpdeSystem, nu: float) -> SolveSchedule:
    """Find the stages that give the covariance (A⁻¹M)^α M⁻¹, for α = ν + d/2. Collective."""
    comm = system.comm
    alpha = nu + system.dimension / 2

    whole_alpha = round(alpha)
    if abs(alpha - whole_alpha) < INTEGER_TOLERANCE:
        # A⁻¹b has α = 2 for a load b with the covariance M, and α = 1 for one with the covariance
        # A. Each further A⁻¹M adds 2.
        return SolveSchedule([], (whole_alpha + 1) // 2, has_stiffness_noise(nu, system.dimension))

    # Rounded up to a power of √e, so that every partition of the mesh gets the same fit.
    half_steps = math.ceil(2 * math.log(system.eigenvalue_bound()) + BOUND_OFFSET)
    largest_eigenvalue = math.exp(half_steps / 2)
    plain_count = max(0, math.ceil(alpha / 2 - MAX_FITTED_POWER))
    fitted: Stage = []
    with collective_errors(comm):
        if comm.rank == 0:
            fitted = rational_approximation(alpha / 2 - plain_count, largest_eigenvalue, nu)
    return SolveSchedule(comm.bcast(fitted), plain_count, stiffness_noise=False)

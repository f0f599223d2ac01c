"""Fractional powers as sums of shifted inverses: λ^-power ≈ Σ weight / (λ + shift)."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array

# All of these are empirical choices, and each enters the samples for a fractional power.
LOWEST_MODE_ERROR = 1e-4  # the relative error allowed in the amplitude at λ = 1
MAX_ERROR_GROWTH = 200  # so that no mode's amplitude is off by more than 2%
MAX_TERMS = 40  # a fit that needs more points to a fault in the mesh or the length
FIT_POINTS = 400  # eigenvalues at which the error is measured
INITIAL_SPACING_POWER = 1.5  # above 1, so that the first guess has more shifts at the low end
MIN_LOG_SHIFT = -2  # the least log(1 + shift)
LOG_SHIFT_MARGIN = 12  # how far log(1 + shift) may exceed the logarithm of the largest eigenvalue
FIT_TOLERANCE = 1e-12  # at which the optimiser stops


class ShiftedInverse(NamedTuple):
    """The term weight / (λ + shift), which as a matrix is weight · (A + shift·M)⁻¹."""

    weight: float
    shift: float


@cache
def rational_approximation(power: float, largest: float, nu: float) -> list[ShiftedInverse]:
    """Approximate λ^-power on 1 ≤ λ ≤ largest by as few shifted inverses as the fit allows.

    Every shift is above -1, so each A + shift·M is positive definite. SciPy's AAA promises
    neither that nor real shifts, and takes no weight on the error.

    Args:
        power: The positive exponent.
        largest: A bound on the eigenvalues λ of M⁻¹A.
        nu: The field's smoothness, which decides how little the high modes matter.

    Returns:
        The terms of the sum. The list is cached, and must not be changed.

    Raises:
        ValueError: `MAX_TERMS` terms do not reach the accuracy.
    """
    log_largest = math.log(largest)
    # Chebyshev points in log λ.
    angles = np.linspace(0, np.pi, FIT_POINTS)
    eigenvalues = np.exp(log_largest * (1 - np.cos(angles)) / 2)
    fit = _WeightedFit(power, eigenvalues, nu)

    for term_count in range(1, MAX_TERMS + 1):
        initial = log_largest * np.linspace(0, 1, term_count) ** INITIAL_SPACING_POWER
        log_shifts = scipy.optimize.least_squares(
            fit.residuals,
            initial,
            fit.jacobian,
            bounds=(MIN_LOG_SHIFT, log_largest + LOG_SHIFT_MARGIN),
            xtol=FIT_TOLERANCE,
            ftol=FIT_TOLERANCE,
        ).x
        if np.abs(fit.residuals(log_shifts)).max() <= 1:
            return fit.terms(log_shifts)
    raise ValueError(
        f"The mesh's eigenvalues span a factor of {largest:.1g}, too much for nu={nu}. "
        "Is the length in the mesh's unit, and has every cell a volume?"
    )


def _allowed_error(eigenvalues: Array, nu: float) -> Array:
    """The relative error allowed in a mode's amplitude.

    The modes above λ hold a share of about λ^-ν of the variance. An error that grows as λ^(ν/2)
    therefore adds up to a few times its value at λ = 1. The cap keeps the field's roughness.
    """
    log_growth = np.minimum(nu / 2 * np.log(eigenvalues), math.log(MAX_ERROR_GROWTH))
    return LOWEST_MODE_ERROR * np.exp(log_growth)


class _WeightedFit:
    """The least-squares problem for the shifts, by variable projection (Golub and Pereyra, 1973).

    Its unknowns are `log_shifts` = log(1 + shift). For given shifts, the best weights solve a
    linear problem. A residual is the relative error at one eigenvalue, over the allowed error.
    """

    def __init__(self, power: float, eigenvalues: Array, nu: float) -> None:
        self._power = power
        self._eigenvalues = eigenvalues[:, np.newaxis]
        self._target = 1 / _allowed_error(self._eigenvalues, nu)

    def residuals(self, log_shifts: Array) -> Array:
        basis = self._basis(log_shifts)
        return basis @ self._coefficients(basis) - self._target[:, 0]

    def jacobian(self, log_shifts: Array) -> Array:
        basis = self._basis(log_shifts)
        denominators = self._eigenvalues + np.expm1(log_shifts)
        derivatives = -basis * self._coefficients(basis) * np.exp(log_shifts) / denominators
        # The weights follow the shifts, so only the change that they cannot fit counts.
        orthonormal, _ = np.linalg.qr(basis)
        return derivatives - orthonormal @ (orthonormal.T @ derivatives)

    def terms(self, log_shifts: Array) -> list[ShiftedInverse]:
        coefficients = self._coefficients(self._basis(log_shifts))
        weights = coefficients * np.exp((1 - self._power) * log_shifts)
        shifts = np.expm1(log_shifts)
        return [ShiftedInverse(*term) for term in zip(weights.tolist(), shifts.tolist())]

    def _basis(self, log_shifts: Array) -> Array:
        """Each term over λ^-power and the allowed error, shape (eigenvalues, terms)."""
        # (1 + shift)^(1 - power) is about a term's weight, so the coefficients are of one size.
        scales = np.exp(self._power * -log_shifts + log_shifts)
        denominators = self._eigenvalues + np.expm1(log_shifts)
        return self._target * self._eigenvalues**self._power * scales / denominators

    def _coefficients(self, basis: Array) -> Array:
        return np.linalg.lstsq(basis, self._target[:, 0], rcond=None)[0]

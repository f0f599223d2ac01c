"""Fractional powers as sums of shifted inverses."""

import math
from functools import cache

import numpy as np
import scipy

from dnaspde.core.arguments import Array

MAX_TERMS = 40


def allowed_error(eigenvalues: Array, nu: float) -> Array:
    """The relative error allowed in a mode's amplitude.

    The modes above λ hold a share of about λ^-ν of the variance. An error that grows as λ^(ν/2)
    therefore adds up to a few times its value at λ = 1; the cap keeps the field's roughness.
    """
    return 1e-4 * np.exp(np.minimum(nu / 2 * np.log(eigenvalues), math.log(200)))


@cache
def rational_approximation(power: float, largest: float, nu: float) -> list[tuple[float, float]]:
    """The fewest (weight, shift) with Σ weight/(λ + shift) ≈ λ^-power for 1 ≤ λ ≤ largest.

    Every shift is above -1, so each A + shift·M is positive definite. SciPy's AAA promises
    neither that nor real shifts, and takes no weight on the error.
    """
    span = math.log(largest)
    eigenvalues = np.exp(span * (1 - np.cos(np.linspace(0, np.pi, 400))) / 2)[:, np.newaxis]
    target = 1 / allowed_error(eigenvalues, nu)

    def terms(logs: Array) -> Array:  # logs = log(1 + shift)
        return (
            target
            * eigenvalues**power
            * np.exp(power * -logs + logs)
            / (eigenvalues + np.expm1(logs))
        )

    def fit(logs: Array) -> tuple[Array, Array]:
        basis = terms(logs)
        weights = np.linalg.lstsq(basis, target[:, 0], rcond=None)[0]
        return weights, basis @ weights - target[:, 0]

    def slopes(logs: Array) -> Array:
        # Variable projection: the weights follow the shifts, so only what they cannot fit counts.
        moved = -terms(logs) * fit(logs)[0] * np.exp(logs) / (eigenvalues + np.expm1(logs))
        basis = np.linalg.qr(terms(logs))[0]
        return moved - basis @ (basis.T @ moved)

    for count in range(1, MAX_TERMS + 1):
        logs = scipy.optimize.least_squares(
            lambda logs: fit(logs)[1],
            span * np.linspace(0, 1, count) ** 1.5,
            slopes,
            bounds=(-2, span + 12),
            xtol=1e-12,
            ftol=1e-12,
        ).x
        weights, misfit = fit(logs)
        if np.abs(misfit).max() <= 1:
            weights = weights * np.exp((1 - power) * logs)
            return list(zip(weights.tolist(), np.expm1(logs).tolist()))
    raise ValueError(
        f"The mesh's eigenvalues span a factor of {largest:.1g}, too much for nu={nu}. "
        "Is the length in the mesh's unit, and has every cell a volume?"
    )

"""The errors of method "dna" on a grid: their exact values, and bounds on them.

An error is the largest difference of two covariances over pairs of grid points, divided by σ².
Nothing here draws a sample or uses MPI.

The bounds come from R. Kutri and R. Scheichl, "Dirichlet-Neumann Averaging: The DNA of Efficient
Gaussian Process Simulation". They are stated with the grid scaled to the unit cube in d
dimensions. On that scale κ = √(2ν)/ℓ, and α is the side of the extended box.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import check_non_negative, check_tol
from dnaspde.grid.bisection import bisect_smallest
from dnaspde.grid.covariance import REPORT_PROBES, GridCovariance, grid_covariance
from dnaspde.grid.grid import Grid, check_grid
from dnaspde.grid.padding import SETUP_TABLES, require_fft_memory, require_periodisable
from dnaspde.grid.plans import dna_periods
from dnaspde.models.matern import Matern
from dnaspde.models.model import Model, check_model


def periodisation_error(grid: Grid, model: Model, extension: float = 0.0) -> float:
    """Compute the most that the model's periodic images add to the covariance.

    This is the whole error of `GridField(grid, model, method="dna", extension=extension)`.

    Args:
        grid: The points.
        model: The covariance model. Its parameters must not vary with position.
        extension: A distance added on every side, in the grid's unit, rounded up to whole steps.

    Returns:
        The error over σ², taken over all pairs of points.

    Raises:
        ValueError: An argument is invalid, the model decays too slowly to be periodised, or the
            computation would not fit in memory.
    """
    covariance = _checked_covariance(grid, model)
    periods = dna_periods(grid, check_non_negative("extension", extension))
    require_fft_memory(grid.shape, periods=grid.shape, tables=SETUP_TABLES)
    return covariance.periodisation_error(periods, probes=max(grid.shape))


def truncation_error(grid: Grid, model: Model, extension: float = 0.0) -> float:
    """Compute the variance of the frequencies that `truncate=True` leaves out.

    Args:
        grid: The points.
        model: The covariance model. It needs a spectral density, and its parameters must not vary
            with position.
        extension: A distance added on every side, in the grid's unit, rounded up to whole steps.

    Returns:
        That variance, over σ².

    Raises:
        ValueError: An argument is invalid, the model has no spectral density or decays too slowly
            to be periodised, or the computation would not fit in memory.
    """
    covariance = _checked_covariance(grid, model)
    periods = dna_periods(grid, check_non_negative("extension", extension))
    require_fft_memory(grid.shape, periods, SETUP_TABLES)
    spectrum = covariance.truncated_spectrum(periods)
    # Along the first axis, all frequencies but 0 and period/2 stand for both k and -k.
    kept_variance = float(spectrum.sum() + spectrum[1:-1].sum())
    zero_lag = [np.zeros(1)] * grid.dimension
    full_variance = covariance.periodised(zero_lag, periods).item()
    return max(0.0, full_variance - kept_variance)


def extension_for(grid: Grid, model: Model, tol: float = 1e-3) -> float:
    """Find the smallest extension whose periodisation error is within `tol`.

    Args:
        grid: The points.
        model: The covariance model. Its parameters must not vary with position.
        tol: The error to stay within, over σ². It must be at least 1e-12.

    Returns:
        The `extension` to give to `GridField`, in the grid's unit. It is 0 if none is needed, and
        otherwise at least the grid's shortest step.

    Raises:
        ValueError: An argument is invalid, or the model decays too slowly to be periodised.
    """
    tol = check_tol(tol)
    covariance = _checked_covariance(grid, model)

    def is_enough(extension: float) -> bool:
        periods = dna_periods(grid, check_non_negative("extension", extension))
        return covariance.periodisation_error(periods, probes=REPORT_PROBES) <= tol

    if is_enough(0):
        return 0.0
    # Any shorter extension is rounded up to one step, so the search starts there.
    step = float(grid.steps.min())
    return step + bisect_smallest(lambda extra: is_enough(step + extra), step)


def periodisation_bound(grid: Grid, model: Model, extension: float = 0.0) -> float:
    """Evaluate Kutri and Scheichl's bound on `periodisation_error`.

    If ν ≥ 1/2 and 2ακ > max(3/2, d+ν-3/2), the error is at most

        d 2^(d+2ν-1) e^(1+κ) e^(-2θακ) ((ακ)^(ν-1/2) + Γ(d+ν+1/2)/(ακ)^(1+d)),
        θ = Γ(d+ν+1/2)^(-1/(d+ν-1/2)).

    Here the grid is scaled to the unit cube, and α is the side of the extended box.

    Args:
        grid: A grid with the same extent and number of points along every axis.
        model: A `Matern` model with one length.
        extension: A distance added on every side, in the grid's unit, rounded up to whole steps.

    Returns:
        The bound, over σ². It is often above 1, and may overflow to infinity.

    Raises:
        ValueError: An argument is not as described, or the conditions on ν and 2ακ do not hold.
    """
    d, nu, kappa, alpha = _scale_to_unit_cube(grid, model, extension)
    alpha_kappa = alpha * kappa
    threshold = max(1.5, d + nu - 1.5)
    if nu < 0.5 or 2 * alpha_kappa <= threshold:
        raise ValueError(
            f"The bound needs nu ≥ 0.5 and 2ακ > {threshold:g}, not nu={nu:g} and "
            f"2ακ={2 * alpha_kappa:.3g}. periodisation_error has no conditions."
        )

    # The factors can overflow on their own, so their logarithms are added up.
    log_gamma = scipy.special.gammaln(d + nu + 0.5)
    theta = math.exp(-log_gamma / (d + nu - 0.5))
    log_prefactor = (d + 2 * nu - 1) * math.log(2) + 1 + kappa
    log_bracket = np.logaddexp(
        (nu - 0.5) * math.log(alpha_kappa), log_gamma - (1 + d) * math.log(alpha_kappa)
    )
    with np.errstate(over="ignore"):
        return float(d * np.exp(log_prefactor - 2 * alpha_kappa * theta + log_bracket))


def truncation_bound(grid: Grid, model: Model, extension: float = 0.0) -> float:
    """Evaluate a bound on `truncation_error`.

    With the grid scaled to the unit cube, and n steps across the extended box of side α, it is

        d C_ν π^-(2ν+d) (1 + 1/(2ν)) (ακ/n)^(2ν),    C_ν = (4π)^(d/2) Γ(ν+d/2)/Γ(ν).

    Kutri and Scheichl's bound has a further factor (2ακ²)^d, and fails for κ < 1. This form is
    tested and not proved.

    Args:
        grid: A grid with the same extent and number of points along every axis.
        model: A `Matern` model with one length.
        extension: A distance added on every side. The bound does not depend on it, since α/n is
            the grid's step.

    Returns:
        The bound, over σ².

    Raises:
        ValueError: An argument is not as described.
    """
    d, nu, kappa, _ = _scale_to_unit_cube(grid, model, extension)
    gamma_ratio = scipy.special.poch(nu, d / 2)
    constant = d * (4 / math.pi) ** (d / 2) * gamma_ratio * (1 + 1 / (2 * nu))
    # κ over the Nyquist wavenumber. A NumPy float overflows to infinity, where Python's raises.
    relative_kappa = np.float64(kappa / (grid.shape[0] - 1) / math.pi)
    with np.errstate(over="ignore"):
        return float(constant * relative_kappa ** (2 * nu))


def _checked_covariance(grid: Grid, model: Model) -> GridCovariance:
    check_grid(grid)
    check_model(model)
    covariance = grid_covariance(grid, model)
    require_periodisable(covariance)
    return covariance


class _UnitCubeProblem(NamedTuple):
    """The symbols of the bounds."""

    dimension: int
    nu: float
    kappa: float
    alpha: float


def _scale_to_unit_cube(grid: Grid, model: Model, extension: float) -> _UnitCubeProblem:
    _checked_covariance(grid, model)
    periods = dna_periods(grid, check_non_negative("extension", extension))
    is_cube = len(set(grid.shape)) == 1 and len(set(grid.extent)) == 1
    if not isinstance(model, Matern) or not is_cube:
        raise ValueError("The bounds are for a Matern model, on a grid whose axes are all alike.")
    return _UnitCubeProblem(
        dimension=grid.dimension,
        nu=model.nu,
        kappa=model.kappa * grid.extent[0],
        alpha=periods[0] / (2 * (grid.shape[0] - 1)),
    )

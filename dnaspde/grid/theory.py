"""The errors of method "dna" on a grid: their exact values, and bounds on them.

An error is the largest difference of two covariances over pairs of points, divided by σ².
"""

import math

import numpy as np
import scipy

from dnaspde.core.arguments import check_non_negative, check_tol
from dnaspde.grid.bisection import bisect_smallest
from dnaspde.grid.covariance import GridCovariance, grid_covariance
from dnaspde.grid.field import extended_cells
from dnaspde.grid.grid import Grid, check_grid
from dnaspde.grid.padding import require_periodisable, require_room
from dnaspde.models.matern import Matern
from dnaspde.models.model import Model, check_model


def _problem(grid: Grid, model: Model, extension: float) -> tuple[GridCovariance, list[int]]:
    check_grid(grid)
    check_model(model)
    lattice = grid_covariance(grid, model)
    require_periodisable(lattice)
    return lattice, [
        2 * n for n in extended_cells(grid, check_non_negative("extension", extension))
    ]


def periodisation_error(grid: Grid, model: Model, extension: float = 0.0) -> float:
    """What the model's images add. It is the whole error of a folded spectrum."""
    lattice, periods = _problem(grid, model, extension)
    require_room(lattice, grid.shape, tables=4)
    return lattice.periodisation_error(periods, probes=max(grid.shape))


def truncation_error(grid: Grid, model: Model, extension: float = 0.0) -> float:
    """The variance of the frequencies that truncate=True leaves out."""
    lattice, periods = _problem(grid, model, extension)
    require_room(lattice, periods, tables=4)
    kept = lattice.truncated_spectrum(periods)
    whole = lattice.periodised([np.zeros(1)] * grid.dimension, periods).item()
    return max(0.0, whole - float(kept.sum() + kept[1:-1].sum()))


def extension_for(grid: Grid, model: Model, tol: float = 1e-3) -> float:
    """The smallest extension whose periodisation error is within `tol`."""
    tol = check_tol(tol)

    def is_enough(extension: float) -> bool:
        lattice, periods = _problem(grid, model, extension)
        return lattice.periodisation_error(periods, probes=65) <= tol

    step = float(_problem(grid, model, 0)[0].grid.steps.min())
    return (
        0.0 if is_enough(0) else bisect_smallest(lambda more: is_enough(step + more), step) + step
    )


def _cube(grid: Grid, model: Model, extension: float) -> tuple[int, float, float, float]:
    """d, ν, κ and α, on the scale where the grid is the unit cube."""
    periods = _problem(grid, model, extension)[1]
    if not isinstance(model, Matern) or len({*zip(grid.shape, grid.extent)}) > 1:
        raise ValueError("The bounds are for a Matern model, on a grid whose axes are all alike.")
    alpha = periods[0] / (2 * (grid.shape[0] - 1))
    return grid.dimension, model.nu, model.kappa * grid.extent[0], alpha


def periodisation_bound(grid: Grid, model: Model, extension: float = 0.0) -> float:
    """Kutri and Scheichl's bound on `periodisation_error`. It is often above 1.

    d 2^(d+2ν-1) e^(1+κ) e^(-2θακ) ((ακ)^(ν-1/2) + Γ(d+ν+1/2)/(ακ)^(1+d)),
    with θ = Γ(d+ν+1/2)^(-1/(d+ν-1/2)), if ν ≥ 1/2 and 2ακ > max(3/2, d+ν-3/2).
    """
    d, nu, kappa, alpha = _cube(grid, model, extension)
    x, least = alpha * kappa, max(1.5, d + nu - 1.5)
    if nu < 0.5 or 2 * x <= least:
        raise ValueError(
            f"The bound needs nu ≥ 0.5 and 2ακ > {least:g}, not nu={nu:g} and 2ακ={2 * x:.3g}. "
            "periodisation_error has no conditions."
        )
    gamma = scipy.special.gammaln(d + nu + 0.5)
    decay = 2 * x * math.exp(-gamma / (d + nu - 0.5))
    terms = np.logaddexp((nu - 0.5) * math.log(x), gamma - (1 + d) * math.log(x))
    with np.errstate(over="ignore"):
        return float(d * np.exp((d + 2 * nu - 1) * math.log(2) + 1 + kappa - decay + terms))


def truncation_bound(grid: Grid, model: Model, extension: float = 0.0) -> float:
    """A bound on `truncation_error`: d C_ν π^-(2ν+d) (1 + 1/2ν) (ακ/n)^(2ν).

    C_ν = (4π)^(d/2) Γ(ν+d/2)/Γ(ν), and α/n is the grid's step. The paper's bound has a further
    factor (2ακ²)^d, and fails for κ < 1.
    """
    d, nu, kappa, _ = _cube(grid, model, extension)
    constant = d * (4 / math.pi) ** (d / 2) * scipy.special.poch(nu, d / 2) * (1 + 1 / (2 * nu))
    with np.errstate(over="ignore"):
        return float(constant * np.float64(kappa / (grid.shape[0] - 1) / math.pi) ** (2 * nu))

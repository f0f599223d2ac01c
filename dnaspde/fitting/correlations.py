"""A term's semivariogram and its derivatives, as quick functions of the squared distance.

Distances are in lengths. The smoothest models have formulas, since their matrices are so nearly
singular that every digit counts. The package's others are looked up in tables, whose polynomials
are differentiated exactly. A user's model is called, and differentiated by central differences.
"""

import copy
import dataclasses
import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import aligned_empty
from dnaspde.fitting.parameters import NU_RANGE, Parameter
from dnaspde.models.classical import Exponential, Spherical
from dnaspde.models.matern import Matern
from dnaspde.models.model import Model
from dnaspde.models.smooth import Cauchy, Gaussian
from dnaspde.vecchia.table import DEGREE, SHIFT, SemivariogramTable

Function = Callable[[Array], Array]

SMOOTH_MODELS = (Matern, Exponential, Gaussian, Cauchy)  # whose likelihoods have no ripples
TABLE_RANGE = (1e-9, 1e3)  # in lengths; a correlation is 1 below it, and 0 beyond
NU_NODES = 56  # with which a polynomial in log ν is right to 1e-13
DIFFERENCE_STEP = 1e-3

# The derivative of 1 - ρ by the squared distance q, for a class and its ν.
SLOPES: dict[tuple[type, float | None], Function] = {
    (Gaussian, None): lambda q: np.exp(-q / 2) / 2,
    (Cauchy, None): lambda q: 1 / (1 + q) ** 2,
    (Matern, 1.5): lambda q: 3 / 2 * np.exp(-np.sqrt(3 * q)),
    (Matern, 2.5): lambda q: 5 / 6 * (1 + np.sqrt(5 * q)) * np.exp(-np.sqrt(5 * q)),
}


class Shape(NamedTuple):
    """What a term is, apart from its lengths, axes and σ.

    Attributes:
        semivariogram: γ = 1 - ρ.
        slope: Its derivative by the squared distance, which is finite at 0.
        changes: For each of the term's own parameters, the derivative of the covariance by that
            parameter's entry, over the variance.
    """

    semivariogram: Function
    slope: Function
    changes: dict[str, Function]


def shape_of(term: Model, own: list[Parameter]) -> Shape:
    """Return a term's shape, with the derivatives by `own`."""
    if type(term) is Matern and own:
        return _free_matern(term.nu)

    def semivariogram(squares: Array) -> Array:
        return 1 - term.correlation(np.sqrt(squares))

    nu = term.nu if type(term) is Matern else None
    if formula := SLOPES.get((type(term), nu)):
        return Shape(semivariogram, formula, {})
    if type(term) in (Matern, Exponential, Spherical):
        return _tabulated(type(term), nu)

    def slope(squares: Array) -> Array:
        step = DIFFERENCE_STEP * squares
        rise = semivariogram(squares + step) - semivariogram(squares - step)
        return np.divide(rise, 2 * step, out=np.zeros(step.shape), where=step > 0)

    return Shape(semivariogram, slope, {each.attribute: _change(term, each) for each in own})


def _change(term: Model, parameter: Parameter) -> Function:
    def covariance(r: Array, step: float) -> Array:
        entry = parameter.to_entry(getattr(term, parameter.attribute))
        changes: dict = {parameter.attribute: parameter.to_value(entry + step)}
        changed = dataclasses.replace(term, **changes)
        return changed.variance * changed.correlation(r)

    def change(squares: Array) -> Array:
        r = np.sqrt(squares)
        rise = covariance(r, DIFFERENCE_STEP) - covariance(r, -DIFFERENCE_STEP)
        return rise / (2 * DIFFERENCE_STEP * term.variance)

    return change


@lru_cache(maxsize=8)
def _tabulated(kind: Callable[..., Model], nu: float | None) -> Shape:
    unit = kind(length=1.0) if nu is None else kind(length=1.0, nu=nu)
    table = _table(unit)
    return Shape(table, _derivative(table), {})


def _table(unit: Model) -> SemivariogramTable:
    return SemivariogramTable(lambda r: 1 - unit.correlation(r), *TABLE_RANGE)


@lru_cache(maxsize=8)
def _free_matern(nu: float) -> Shape:
    """A new table for each ν would cost more than the likelihood, so they are interpolated."""
    template, series, derivative = _series_in_nu()
    low, high = np.log(NU_RANGE)
    place = np.clip((2 * math.log(nu) - low - high) / (high - low), -1, 1)
    basis = np.cos(np.arange(NU_NODES) * math.acos(place))
    table = _with_coefficients(template, basis @ series)
    change = _with_coefficients(template, basis[:-1] @ derivative * (-2 / (high - low)))
    return Shape(table, _derivative(table), {"nu": change})


@cache
def _series_in_nu() -> tuple[SemivariogramTable, Array, Array]:
    """A Matérn table, the Chebyshev series of its coefficients in log ν, and their derivative's."""
    places = chebyshev.chebpts1(NU_NODES)
    nus = np.exp(np.interp(places, (-1, 1), np.log(NU_RANGE)))
    tables = [_table(Matern(nu=nu, length=1.0)) for nu in nus]
    coefficients = np.array([table.coefficients.ravel() for table in tables])
    series = np.linalg.solve(chebyshev.chebvander(places, NU_NODES - 1), coefficients)
    return tables[0], series, chebyshev.chebder(series)


def _derivative(table: SemivariogramTable) -> SemivariogramTable:
    pieces = table.first_piece + np.arange(len(table.coefficients) + 1, dtype=np.int64)
    widths = np.diff((pieces << SHIFT).view(float))
    coefficients = np.zeros(table.coefficients.shape)
    coefficients[:, :DEGREE] = table.coefficients[:, 1 : DEGREE + 1] * np.arange(1, DEGREE + 1)
    return _with_coefficients(table, coefficients / widths[:, np.newaxis])


def _with_coefficients(table: SemivariogramTable, coefficients: Array) -> SemivariogramTable:
    other = copy.copy(table)
    other.coefficients = aligned_empty(coefficients.size).reshape(table.coefficients.shape)
    other.coefficients[:] = coefficients.reshape(table.coefficients.shape)
    return other

"""Dense reference covariances. Nothing here uses dnaspde, or DOLFINx's elements and assembly."""

import itertools
import math

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist


def matern(distance, nu, length):
    x = np.maximum(math.sqrt(2 * nu) * np.asarray(distance) / length, 1e-15)
    return np.where(x < 1e-14, 1, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x))


def error(covariance, points, nu, length):
    return np.abs(covariance - matern(cdist(points, points), nu, length)).max()


def _quadrature(dimension, simplex):
    x, w = np.polynomial.legendre.leggauss(5)
    points = np.array(list(itertools.product((x + 1) / 2, repeat=dimension)))
    weights = np.prod(list(itertools.product(w / 2, repeat=dimension)), axis=1)
    if simplex:  # collapse the cube
        for axis in range(1, dimension):
            room = 1 - points[:, :axis].sum(axis=1)
            points[:, axis] *= room
            weights *= room
    return points, weights


def matrices(points, cells, degree, simplex):
    """Mass and stiffness on simplices or parallelepipeds, from monomials fitted to the nodes."""
    dimension = points.shape[1]
    powers = np.array(list(itertools.product(range(degree + 1), repeat=dimension)))
    powers = powers[powers.sum(axis=1) <= degree] if simplex else powers
    x, weights = _quadrature(dimension, simplex)

    def monomials(at, lowered=0):
        return np.prod(at[:, None, :] ** np.maximum(powers - lowered, 0), axis=2)

    mass, stiffness = np.zeros((2, len(points), len(points)))
    for cell in cells:
        neighbours = [1, 2, 3] if simplex else [1, 2, 4]
        edges = points[cell[neighbours[:dimension]]] - points[cell[0]]
        inverse = np.linalg.inv(edges)
        fit = np.linalg.inv(monomials((points[cell] - points[cell[0]]) @ inverse))
        values = monomials(x) @ fit
        slopes = [
            monomials(x, unit) * (powers @ unit) @ fit for unit in np.eye(dimension, dtype=int)
        ]
        gradients = np.einsum("xr,rqi->xqi", inverse, slopes)
        w = weights * abs(np.linalg.det(edges))
        mass[np.ix_(cell, cell)] += values.T @ (w[:, None] * values)
        stiffness[np.ix_(cell, cell)] += np.einsum("xqi,q,xqj->ij", gradients, w, gradients)
    return mass, stiffness


def spde_covariance(mass, stiffness, dimension, nu, length, fixed_sets):
    """The mean of g² (A⁻¹M)^(2β) M⁻¹ over sets of fixed nodes, by eigendecomposition."""
    kappa = math.sqrt(2 * nu) / length
    strength = (4 * math.pi) ** (dimension / 2) * kappa ** (2 * nu)
    strength *= math.gamma(nu + dimension / 2) / math.gamma(nu)
    covariance = np.zeros_like(mass)
    for fixed in fixed_sets:
        free = np.ix_(~fixed, ~fixed)
        values, vectors = linalg.eigh(stiffness[free], mass[free])
        covariance[free] += vectors * (kappa**2 + values) ** -(nu + dimension / 2) @ vectors.T
    return strength * covariance / len(fixed_sets)


def combinations(groups):
    """Every union of the groups, which are rows of booleans over the nodes."""
    groups = np.array(groups)
    return [np.array(b) @ groups > 0 for b in itertools.product((0, 1), repeat=len(groups))]


def unit_box_faces(points):
    return (np.isclose(points, 0) | np.isclose(points, 1)).T


def trend_design(points, trend):
    columns = {None: 0, "constant": 1, "linear": 1 + points.shape[1]}[trend]
    return np.column_stack([np.ones(len(points)), points])[:, :columns]


def dense_kriging(covariance, targets, points, values, noise=0.0, trend=None, covariates=()):
    """The mean and variance from the kriging system, with Lagrange multipliers for a trend.

    Each covariate is a function of x.
    """
    design, at_targets = (
        np.column_stack([trend_design(x, trend), *(each(x.T) for each in covariates)])
        for x in (points, targets)
    )
    among = covariance(cdist(points, points)) + (noise**2 + 1e-12) * np.eye(len(points))
    system = np.block([[among, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    loads = np.vstack([covariance(cdist(points, targets)), at_targets.T])
    weights = np.linalg.solve(system, loads)
    return values @ weights[: len(points)], covariance(np.zeros(1)) - (weights * loads).sum(axis=0)

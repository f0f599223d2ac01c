"""The Gaussian likelihood of measurements, restricted to their contrasts if there is a trend.

With the covariance C, a trend's design X of p columns, and the residual r of its generalised least
squares fit, that is (Harville 1974)

    -2 log L = (n - p) log 2π + log|C| + log|Xᵀ C⁻¹ X| - log|Xᵀ X| + rᵀ C⁻¹ r.

C⁻¹ is the sum of RᵀR over the blocks, where R is a block's own rows of its inverse Cholesky factor.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import FLOAT_BYTES, Array
from dnaspde.core.machine import require_memory
from dnaspde.fitting.blocks import Block
from dnaspde.fitting.covariance import Covariance
from dnaspde.fitting.measurements import Measurements
from dnaspde.fitting.parameters import Parameter
from dnaspde.models.model import Model

MIN_LEVERAGE = 1e-9  # a column of the design with less of its square on some values is 0 on them
GROUP_MATRICES = 4  # that are held at once


class Likelihood:
    """Some blocks of the data, on which models are scored."""

    def __init__(self, data: Measurements, blocks: Sequence[Block]) -> None:
        self.data = data
        self.blocks = blocks
        self.count = sum(block.size for block in blocks)
        design = data.design
        if self.count < len(design):  # these values may not determine every coefficient
            own = design[np.concatenate([block.own for block in blocks])]
            leverages, axes = np.linalg.eigh(own.T @ own)
            design = design @ axes[:, leverages > MIN_LEVERAGE]
        self.freedom = self.count - design.shape[1]
        self.columns = np.column_stack([design, data.values])


class _Solved(NamedTuple):
    """Of one block: Rᵀ, R times the columns, and the given values' C⁻¹ times theirs."""

    inverse: Array
    whitened: Array
    given: Array


class Score:
    """The likelihood of one model.

    Args:
        likelihood: The data.
        model: The model.
        free: The parameters that `gradient` is for.
        is_brief: Whether to keep no factors. That is quicker, and gives only the attributes.

    Attributes:
        log_likelihood: Its logarithm.
        mean_square: That of the whitened residuals.
        rounding: The relative error of the least conditional variance, and so of the gradient.

    Raises:
        np.linalg.LinAlgError: The covariance is not definite.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        model: Model,
        free: Sequence[Parameter] = (),
        is_brief: bool = False,
    ) -> None:
        lapack = scipy.linalg.lapack
        self._likelihood = likelihood
        self._covariance = Covariance(model, free, likelihood.data)
        self._solved = []
        whitened = []
        pivots = []
        for members, size in likelihood.blocks:
            matrix = self._covariance.matrix(members)
            factor, failure = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
            if failure:
                raise np.linalg.LinAlgError(f"{model} is not positive definite at these points.")
            columns = likelihood.columns.take(members, axis=0)
            solved = lapack.dtrtrs(factor, columns, lower=True)[0]
            whitened.append(solved[-size:])
            pivots.append(factor.diagonal()[-size:].copy())
            if not is_brief:
                self._solved.append(_solve(factor, solved, size))
        # The last entry of this triangle is the residual's norm.
        self._triangle = np.linalg.qr(np.vstack(whitened), mode="r")
        *of_design, residual = np.abs(self._triangle.diagonal())
        deviations = np.concatenate(pivots)
        log_determinant = 2 * np.log(np.append(deviations, of_design)).sum()
        constant = likelihood.freedom * math.log(2 * math.pi)
        self.log_likelihood = float(-(constant + log_determinant + residual**2) / 2)
        self.mean_square = float(residual**2 / likelihood.freedom)
        self.rounding = float(np.finfo(float).eps * model.variance / deviations.min() ** 2)
        if not math.isfinite(self.log_likelihood):
            raise np.linalg.LinAlgError(f"{model} is not finite at these points.")

    def coefficients(self) -> tuple[Array, Array]:
        """Return the design's coefficients, and a matrix F with which their covariance is F Fᵀ."""
        root = np.linalg.inv(self._triangle[:-1, :-1])
        return root @ self._triangle[:-1, -1], root

    def _mixing(self) -> Array:
        """From the columns to a design that is orthonormal under C⁻¹, and the residual."""
        triangle = self._triangle.copy()
        triangle[-1, -1] = 1
        return np.linalg.inv(triangle)

    def gradient(self) -> Array:
        """Return the derivatives of the log-likelihood by the free parameters' entries."""
        total = self._likelihood.freedom * (1 - self.mean_square)
        return -self._covariance.gradient(self._weights(), total) / 2

    def _weights(self) -> Iterator[tuple[Array, Array]]:
        """Each block's W, with which -2 log L changes by Σ Wᵢⱼ dCᵢⱼ.

        A block's term is the density of all its members over that of the given ones. So
        W = RᵀR - (a + b)(a + b)ᵀ + b bᵀ, where C⁻¹ times a column is a + b for all members, and b
        for the given ones.
        """
        blas = scipy.linalg.blas
        mixing = self._mixing()
        for block, (inverse, whitened, given) in zip(self._likelihood.blocks, self._solved):
            if block.size == len(block.members):
                weights = scipy.linalg.lapack.dlauum(inverse.T, lower=True)[0]
            else:
                weights = blas.dsyrk(1.0, inverse, lower=True)
            own = inverse @ (whitened @ mixing)
            other = own / 2 + given @ mixing
            weights = blas.dsyr2k(-1.0, own, other, 1.0, weights, lower=True, overwrite_c=True)
            yield block.members, weights

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return each value less its kriging from all others, and that error's deviation.

        With P = C⁻¹ - C⁻¹X (XᵀC⁻¹X)⁻¹ XᵀC⁻¹, they are (Py)ᵢ/Pᵢᵢ and 1/√Pᵢᵢ (Dubrule 1983). They
        are NaN where the others do not determine the trend.
        """
        of_design, of_values = self._precision_times_columns()
        diagonal = -(of_design**2).sum(axis=1)
        for block, (inverse, _, _) in zip(self._likelihood.blocks, self._solved):
            diagonal[block.members] += np.einsum("ij,ij->i", inverse, inverse)
        diagonal[(self._likelihood.data.design**2).sum(axis=1) > 1 - MIN_LEVERAGE] = np.nan
        return of_values / diagonal, diagonal**-0.5

    def leave_groups_out(self, groups: Array) -> tuple[Array, Array]:
        """Do as `leave_one_out` for whole groups, numbered from 0, by P's blocks on each."""
        of_design, of_values = self._precision_times_columns()
        sizes = np.bincount(groups)
        needed = GROUP_MATRICES * FLOAT_BYTES * int(sizes.max()) ** 2
        require_memory(needed, "Leaving out the largest group", "Make the groups smaller.")
        inverse = self._whole_inverse()
        residuals, deviations = np.full((2, len(groups)), np.nan)
        for members in np.split(np.argsort(groups, kind="stable"), np.cumsum(sizes[:-1])):
            design = self._likelihood.data.design[members]
            if np.linalg.eigvalsh(design.T @ design).max(initial=0) > 1 - MIN_LEVERAGE:
                continue
            rows = inverse[members]
            precision = rows @ rows.T - of_design[members] @ of_design[members].T
            covariance = np.linalg.inv(precision)
            residuals[members] = covariance @ of_values[members]
            deviations[members] = np.sqrt(covariance.diagonal())
        return residuals, deviations

    def _precision_times_columns(self) -> tuple[Array, Array]:
        products = np.zeros(self._likelihood.columns.shape)
        for block, (inverse, whitened, _) in zip(self._likelihood.blocks, self._solved):
            products[block.members] += inverse @ whitened
        products = products @ self._mixing()
        return products[:, :-1], products[:, -1]

    def _whole_inverse(self) -> "Array | scipy.sparse.csr_array":
        """All blocks' Rᵀ side by side, with a row for each value."""
        blocks = self._likelihood.blocks
        if len(blocks) == 1:
            return self._solved[0].inverse[np.argsort(blocks[0].members)]
        entries = np.concatenate([each.inverse.ravel("F") for each in self._solved])
        rows = np.concatenate([np.tile(members, size) for members, size in blocks])
        counts = np.concatenate([np.full(size, len(members)) for members, size in blocks])
        return scipy.sparse.csc_array((entries, rows, np.append(0, counts.cumsum()))).tocsr()


def _solve(factor: Array, solved: Array, size: int) -> _Solved:
    """`solved` is the factor's inverse times the columns. The factor is used up."""
    lapack = scipy.linalg.lapack
    count, width = solved.shape
    if size == count:
        inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        return _Solved(inverse.T, solved, np.zeros(solved.shape))
    loads = np.eye(count, size + width, size - count, order="F")
    loads[:-size, size:] = solved[:-size]
    found = scipy.linalg.blas.dtrsm(1.0, factor, loads, lower=True, trans_a=True, overwrite_b=True)
    return _Solved(found[:, :size], solved[-size:], found[:, size:])

"""A field as the prior of an inverse problem: its precision, its density and its leading modes."""

from __future__ import annotations

import functools
import math
from typing import Any, overload

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
    Array,
    check_bool,
    check_int,
    check_positive,
    names_nearest_keyword,
    warn,
)
from dnaspde.core.dofs import Values
from dnaspde.core.eigenpairs import Eigenpairs, leading_eigenpairs
from dnaspde.core.operators.base import Expansion, WithPrecision
from dnaspde.core.operators.matrices import DiagonalMatrix, TransferMatrix
from dnaspde.core.operators.precision import SINGULAR, Precision, Product, by_iteration
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.fields.field import Field, PetscVector


class PriorField(Field[Values]):
    """What every mesh, grid and point field offers beyond `Field`."""

    _known_precision: tuple[object, Precision] | None = None  # with the operator that it is of

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_known_precision": None}

    @overload
    def apply_precision(
        self, u: ArrayLike | Values | PetscVector, *, out: None = None
    ) -> Array: ...

    @overload
    def apply_precision(self, u: ArrayLike | Values | PetscVector, *, out: Values) -> Values: ...

    def apply_precision(
        self, u: ArrayLike | Values | PetscVector, *, out: Values | None = None
    ) -> Array | Values:
        """Compute (H Hᵀ)⁻¹ u, the product of the precision matrix with a vector.

        It is direct for "vecchia", "neumann" and "robin". Otherwise it takes conjugate gradients
        on the covariance, and so costs some dozens of samples. The first call sets it up.
        Collective: each rank passes its own entries of u.

        Args:
            u: As for `apply_covariance`. The mean is not subtracted.
            out: As for `apply_covariance`.

        Returns:
            `out` if that is given. Otherwise an array, as for `apply_covariance`.

        Raises:
            ValueError: `u` or `out` does not fit the field; or the covariance is singular, as with
                exact observations, Dirichlet values, or a grid that is coarser than the mesh.

        Warns:
            AccuracyWarning: The iteration leaves a relative error above 1e-6.
        """
        row = self._as_row(u, out, name="u")
        return self._array_or_out(self._precision().apply(row), out)

    def precision_matrix(self) -> Any:  # noqa: ANN401  (SciPy's here, and PETSc's on a mesh)
        """Return the precision matrix (H Hᵀ)⁻¹, which acts on flat arrays of values.

        Returns:
            A SciPy sparse array for "vecchia", and otherwise a SciPy `LinearOperator`.

        Raises:
            ValueError: The covariance is known to be singular.
        """
        precision = self._precision()
        if precision.assemble:
            return precision.assemble()

        def product(vector: Array) -> Array:
            return precision.apply(np.reshape(vector, (1, -1)).astype(float))[0]

        shape = (self.operator.size, self.operator.size)
        return scipy.sparse.linalg.LinearOperator(shape, product, product, dtype=float)

    @names_nearest_keyword
    def log_density(
        self, u: ArrayLike | Values | PetscVector, *, determinant: bool = True
    ) -> float:
        """Compute the logarithm of the probability density of a sample's n values.

        That is -(u - m)ᵀ C⁻¹ (u - m)/2 - log|C|/2 - n log(2π)/2, for the mean m and the sampler's
        covariance C = H Hᵀ. Collective: each rank passes its own entries of u.

        Args:
            u: As for `apply_covariance`.
            determinant: If False, the result is the first term alone. The others do not depend on
                u, and are known at any size only where `apply_precision` is direct.

        Returns:
            The same number on all ranks.

        Raises:
            ValueError: As for `apply_precision`; or the determinant cannot be had exactly, as for
                other methods beyond 5,000 values.
        """
        with collective_errors(self.comm):
            check_bool("determinant", determinant)
        require_same_on_ranks(self.comm, determinant=determinant)
        centred = self._as_row(u, name="u") - self._mean
        precision = self._precision()
        constant = 0.0
        if determinant:
            count = self.comm.allreduce(self.operator.size)
            constant = precision.log_determinant() + count * math.log(2 * math.pi)
        return (
            -(self.comm.allreduce(float(np.vdot(centred, precision.apply(centred)))) + constant) / 2
        )

    @names_nearest_keyword
    def karhunen_loeve(
        self,
        modes: int | None = None,
        variance: float | None = None,
        *,
        weights: ArrayLike | None = None,
    ) -> ReducedField[Values]:
        """Truncate the field to the leading modes of its Karhunen-Loève expansion.

        They are the eigenpairs of the covariance operator, C M φ = λ φ with φᵀ M φ = 1, and so do
        not depend on the mesh's grading. M is the mass matrix on a mesh, the trapezoidal rule on a
        grid, and 1/n for each of n points. Collective: every rank passes the same number.

        Args:
            modes: How many to keep.
            variance: In place of `modes`, the share of the variance to keep, above 0 and up to 1.
            weights: In place of M, the volume that each owned value stands for.

        Returns:
            The field mean + Σ √λₖ zₖ φₖ. The modes' signs, and their choice among equal
            eigenvalues, do not depend on the ranks.

        Raises:
            ValueError: Not exactly one of `modes` and `variance` is given, or an argument is
                invalid or differs between ranks, or the modes would not fit in memory.

        Warns:
            AccuracyWarning: The field has fewer modes than were asked for.
        """
        size_global = self.comm.allreduce(self.operator.size)
        mass: TransferMatrix | None = None
        with collective_errors(self.comm):
            self.dofs.require_unmoved()
            if (modes is None) == (variance is None):
                raise ValueError("Give either modes, or the share of the variance.")
            if modes is not None:
                modes = check_int("modes", modes, 1, size_global)
            elif check_positive("variance", variance) > 1:
                raise ValueError(f"variance must be a share, up to 1, not {variance}.")
            if weights is not None:
                volumes = self.dofs.unwrap("weights", weights)
                if (volumes <= 0).any():
                    raise ValueError("weights must be above 0.")
                mass = DiagonalMatrix(volumes)
        require_same_on_ranks(self.comm, modes=modes, variance=variance, weights=mass is not None)

        mass = mass or self.dofs.mass_matrix()
        pairs = leading_eigenpairs(self.comm, self.operator, mass, modes, variance or 0.0)
        found = len(pairs.eigenvalues)
        if modes and found < modes:
            warn(f"The field has only {found} modes whose eigenvalues are not 0 but for rounding.")
        return ReducedField(self, pairs)

    def _precision(self) -> Precision:
        if self._known_precision is None or self._known_precision[0] is not self.operator:
            operator = self.checked_operator()
            precision = operator.precision() or by_iteration(
                self.comm, operator.size, operator.covariance, self._preconditioner()
            )
            operator = WithPrecision(operator, precision)
            for step in self.steps[self._checked_step_count :]:
                operator = step(operator)
            whole = operator.precision()
            assert whole  # scaling, components and conditioning all pass it on
            known = functools.cache(whole.log_determinant)
            self._known_precision = (self.operator, whole._replace(log_determinant=known))
        return self._known_precision[1]

    def _preconditioner(self) -> Product:
        """A quick product with about the inverse of the covariance of `checked_operator`."""
        raise NotImplementedError


class ReducedField(PriorField[Values]):
    """The field mean + Σ √λₖ zₖ φₖ, as `karhunen_loeve` returns it.

    Its z is not divided among the ranks: `noise_size` is the number of modes on every rank, all
    pass the same z to `from_noise`, and all get the whole of it from `noise` and `adjoint`.

    It has no `check`, and on a mesh no PETSc matrices. Conditioning it leaves the attributes as
    they are: `karhunen_loeve` of the result has the new ones.

    Attributes:
        eigenvalues: The λₖ in descending order, in σ² times the unit of volume.
        modes: The φₖ, laid out like the array of `samples`.
        variance_share: The share of the variance, integrated over the domain, that they keep. On a
            large field the rest is estimated from samples, to a few per cent of itself.
        model: That of the whole field.
        method: Likewise.
    """

    _follows_model = False

    def __init__(self, whole: PriorField[Values], pairs: Eigenpairs) -> None:
        operator = Expansion(whole.comm, np.sqrt(pairs.eigenvalues), pairs.modes)
        super().__init__(whole.dofs, operator, whole._mean, whole.prior.sigma, whole.terms)
        self.prior = whole.prior
        self.component_covariance = whole.component_covariance
        self.eigenvalues = pairs.eigenvalues.copy()
        self.modes = pairs.modes.reshape(len(pairs.modes), *self.dofs.shape)
        self.modes.flags.writeable = False
        self.variance_share = min(1.0, float(pairs.eigenvalues.sum() / pairs.trace))
        self.model = getattr(whole, "model", None)
        self.method = getattr(whole, "method", None)

    @property
    def space(self) -> Any:  # noqa: ANN401  (this folder must not import DOLFINx, even for a type)
        """The samples' `dolfinx.fem.FunctionSpace`. A field on a grid or on points has none."""
        return self.dofs.space  # type: ignore[attr-defined]

    @property
    def noise_size(self) -> int:
        """The number of entries of z, on every rank. Noisy observations add one each."""
        return self.comm.bcast(self.operator.noise_size) if self.steps else len(self.eigenvalues)

    def summary(self) -> dict[str, str]:
        kept = f"{len(self.eigenvalues)} modes, with {self.variance_share:.1%} of the variance"
        return super().summary() | {"kept": kept}

    def mode(self, index: int) -> Values:
        """Return the mode with this index, from 0, as a sample is returned. Collective."""
        index = check_int("index", index, 0, len(self.modes) - 1)
        return self.dofs.wrap(self.modes[index].flatten())

    def noise(self, seed: int, index: int = 0) -> Array:
        """As for any field, with the whole of z on every rank."""
        return self.comm.bcast(super().noise(seed, index))

    def adjoint(self, r: ArrayLike | Values | PetscVector) -> Array:
        """As for any field, with the whole of Hᵀ r on every rank."""
        return self.comm.bcast(super().adjoint(r))

    def _own_noise(self, z: ArrayLike) -> Array:
        whole = super()._own_noise(z)
        require_same_on_ranks(self.comm, z=whole.tolist())
        return whole[: self.operator.noise_size]

    def _preconditioner(self) -> Product:
        raise ValueError(
            f"{SINGULAR}: the expansion is truncated. Work with its z, which is standard normal."
        )

"""The linear algebra of a Gaussian field, written once over its operator."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from typing import Any, Literal, Protocol, overload

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
    Array,
    check_bool,
    check_finite_array,
    check_int,
    names_nearest_keyword,
    warn,
)
from dnaspde.core.dofs import Dofs, Values, format_point
from dnaspde.core.operators.base import LinearOperator
from dnaspde.core.operators.precision import Precision
from dnaspde.core.operators.threaded import draw_threaded, threaded_batch
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.parallel.threads import stack_rows
from dnaspde.core.sampler import Sampler
from dnaspde.core.variance import variance_of

FAR_OUTSIDE = 0.1  # of the diagonal of the dofs' bounding box, by which a point lies outside it


class PetscVector(Protocol):
    """What is used of a `PETSc.Vec`, which this folder must not import."""

    @property
    def array_r(self) -> Array: ...


class GaussianSampler(Sampler[Values]):
    """A Gaussian vector u = mean + H z, where z holds independent standard normals.

    Its covariance matrix is H Hᵀ. `Values` is a DOLFINx Function on a mesh, and an array in the
    grid's shape on a grid. Under MPI a plain array holds the entries that this rank owns, without
    ghosts. On a mesh, any call that applies H raises RuntimeError if a linear solve fails.
    """

    def __init__(self, dofs: Dofs[Values], operator: LinearOperator, mean: float | Array) -> None:
        super().__init__(dofs)
        self._operator = operator
        self._mean = mean
        self._known_precision: Precision | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_known_precision": None}

    @property
    def operator(self) -> LinearOperator:
        """H."""
        return self._operator

    map = operator

    @property
    def batch(self) -> int:
        """The number of samples that are drawn at once."""
        return threaded_batch(self.operator)

    @property
    def noise_size(self) -> int:
        """The number of entries of z that this rank owns."""
        return self.operator.noise_size

    def draw(self, seed: int, indices: range) -> Array:
        parts = self._draw_parts(seed, indices)
        if len(parts) == 1:
            return parts[0]
        rows = np.empty((len(indices), self.operator.size))
        stack_rows(parts, rows)
        return rows

    def _draw_parts(self, seed: int, indices: range) -> list[Array]:
        parts = draw_threaded(self.operator, seed, indices)
        if np.any(self._mean):
            for rows in parts:
                rows += self._mean
        return parts

    def noise(self, seed: int, index: int = 0) -> Array:
        """Return the normals z behind a sample, which is the mean plus `from_noise(z)`.

        Collective: every rank passes the same seed and index.

        Args:
            seed: An integer, 0 or more.
            index: The sample's place in the seed's sequence, from 0.

        Returns:
            This rank's entries of z, shape (noise_size,).

        Raises:
            ValueError: The seed or the index is invalid, or differs between ranks.
        """
        with collective_errors(self.comm):
            seed = check_int("seed", seed, most=np.inf)
            index = check_int("index", index)
        require_same_on_ranks(self.comm, seed=seed, index=index)
        return next(self.operator.noise(seed, range(index, index + 1)))

    @overload
    def from_noise(self, z: ArrayLike, *, out: None = None) -> Array: ...

    @overload
    def from_noise(self, z: ArrayLike, *, out: Values) -> Values: ...

    def from_noise(self, z: ArrayLike, *, out: Values | None = None) -> Array | Values:
        """Compute H z. The mean is not added.

        Collective: each rank passes its own entries of z.

        Args:
            z: Shape (noise_size,). Independent standard normals give the field's covariance.
            out: Where to write the result: a Function in the field's space, or an array of floats
                in the grid's shape.

        Returns:
            `out` if that is given. Otherwise an array, also on a mesh: of the owned values there,
            and in the grid's shape on a grid.

        Raises:
            ValueError: `z` has the wrong shape or is not finite, or `out` does not fit the field.
        """
        with collective_errors(self.comm):
            self.dofs.require_unmoved()
            self.dofs.check_out(out)
        return self._array_or_out(self.operator.forward(self._own_noise(z)[np.newaxis]), out)

    def _own_noise(self, z: ArrayLike) -> Array:
        size = self.noise_size
        with collective_errors(self.comm):
            z = check_finite_array("z", z)
            if z.shape != (size,):
                raise ValueError(f"z must have shape ({size},), not {z.shape}.")
        return z

    def adjoint(self, r: ArrayLike | Values | PetscVector) -> Array:
        """Compute Hᵀ r, which turns a gradient with respect to u into one with respect to z.

        Collective: each rank passes its own entries of r.

        Args:
            r: An array of the owned values, flat or in the grid's shape. On a mesh it may also be
                a Function in the field's space, or a PETSc vector. No mass matrix is applied.

        Returns:
            This rank's entries of Hᵀ r, shape (noise_size,).

        Raises:
            ValueError: `r` does not fit the field, or is not finite.
        """
        return self.operator.transpose(self._as_row(r))[0]

    @overload
    def apply_covariance(
        self, r: ArrayLike | Values | PetscVector, *, out: None = None
    ) -> Array: ...

    @overload
    def apply_covariance(self, r: ArrayLike | Values | PetscVector, *, out: Values) -> Values: ...

    def apply_covariance(
        self, r: ArrayLike | Values | PetscVector, *, out: Values | None = None
    ) -> Array | Values:
        """Compute H Hᵀ r, the product of the covariance matrix with a vector.

        Collective: each rank passes its own entries of r.

        Args:
            r: An array of the owned values, flat or in the grid's shape. On a mesh it may also be
                a Function in the field's space, or a PETSc vector. No mass matrix is applied.
            out: Where to write the result: a Function in the field's space, or an array of floats
                in the grid's shape.

        Returns:
            `out` if that is given. Otherwise an array, also on a mesh: of the owned values there,
            and in the grid's shape on a grid.

        Raises:
            ValueError: `r` or `out` does not fit the field, or `r` is not finite.
        """
        row = self._as_row(r, out)
        return self._array_or_out(self.operator.covariance(row), out)

    def mean(self) -> Values:
        """Return the mean of every value; after `condition`, the kriging mean. Collective.

        Returns:
            A new Function on a mesh, or a new array on a grid.
        """
        return self.dofs.wrap(np.full(self.operator.size, self._mean))

    def covariance(self, point: ArrayLike) -> Values:
        """Compute the exact covariance of every value with the one nearest a point.

        This is a column of H Hᵀ, so it is the sampler's covariance, which approximates the
        model's. Collective: every rank passes the same point.

        Args:
            point: Coordinates, shape (gdim,), which may be padded to three with zeros. The point
                need not be a dof, nor lie in the domain.

        Returns:
            A new Function on a mesh, or a new array on a grid. In a vector space, each component
            holds its covariance with the same component at the point.

        Raises:
            ValueError: The point has the wrong shape, is not finite, or differs between ranks.

        Warns:
            AccuracyWarning: The point lies far outside the domain.
        """
        with collective_errors(self.comm):
            self.dofs.require_unmoved()
            point = self.dofs.as_points("point", point, 1)
        require_same_on_ranks(self.comm, point=point.tolist())
        self._warn_if_far_outside(point)
        components = self.dofs.components
        unit_vectors = np.zeros((components, self.operator.size // components, components))
        nearest = self.dofs.nearest(point)
        if nearest is not None:  # this rank owns it
            unit_vectors[:, nearest] = np.eye(components)
        columns = self.operator.covariance(unit_vectors.reshape(components, self.operator.size))
        return self.dofs.wrap(np.einsum("kik->ik", columns.reshape(unit_vectors.shape)).flatten())

    @overload
    def variance(
        self, *, samples: int | None = None, return_error: Literal[False] = False
    ) -> Values: ...

    @overload
    def variance(
        self, *, samples: int | None = None, return_error: Literal[True]
    ) -> tuple[Values, Values]: ...

    @overload
    def variance(
        self, *, samples: int | None = None, return_error: bool
    ) -> Values | tuple[Values, Values]: ...

    def variance(
        self, *, samples: int | None = None, return_error: bool = False
    ) -> Values | tuple[Values, Values]:
        """Compute the variance of every value; after `condition`, the kriging variance.

        By default it is exact if it is known or takes under about half a minute. Otherwise it is
        estimated from samples with a fixed seed; an unconditioned "vecchia" field gives the
        model's, with the error that its probes found. After sparse conditioning it is the model's
        from nearby observations, and warns unless exact probes confirm it.

        Collective: every rank passes the same arguments.

        Args:
            samples: Estimate it from this many samples. 0 insists on the exact values, which can
                cost as much as one sample for each value.
            return_error: Whether to return the standard error too.

        Returns:
            The variance, as a new Function on a mesh or a new array on a grid. With
            `return_error`, the pair of it and its standard error, which is 0 if it is exact.

        Raises:
            ValueError: An argument is invalid, or `samples` differs between ranks.

        Warns:
            AccuracyWarning: The result is an estimate, and neither argument was given.
        """
        with collective_errors(self.comm):
            if samples is not None:
                samples = check_int("samples", samples)
            check_bool("return_error", return_error)
            self.dofs.require_unmoved()
        require_same_on_ranks(self.comm, samples=samples)
        expects_estimate = return_error or samples is not None
        tol = np.inf if expects_estimate else 0
        values, relative_error, _ = variance_of(self.operator, self.comm, samples, tol)
        if return_error:
            return self.dofs.wrap(values), self.dofs.wrap(relative_error * values)
        return self.dofs.wrap(values)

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

        Warns:
            AccuracyWarning: The field is interpolated from a grid, so C⁻¹ is far from the model's.
        """
        with collective_errors(self.comm):
            check_bool("determinant", determinant)
        require_same_on_ranks(self.comm, determinant=determinant)
        centred = self._as_row(u, name="u") - self._mean
        precision = self._precision()
        self._warn_of_density()
        constant = 0.0
        if determinant:
            count = self.comm.allreduce(self.operator.size)
            constant = precision.log_determinant() + count * math.log(2 * math.pi)
        return (
            -(self.comm.allreduce(float(np.vdot(centred, precision.apply(centred)))) + constant) / 2
        )

    @abstractmethod
    def _find_precision(self) -> Precision:
        """Set up the inverse of H Hᵀ. Collective."""

    @abstractmethod
    def _warn_of_density(self) -> None:
        """Warn if the density cannot stand for the model's."""

    def _precision(self) -> Precision:
        if self._known_precision is None:
            found = self._find_precision()
            once = functools.cache(found.log_determinant)
            self._known_precision = found._replace(log_determinant=once)
        return self._known_precision

    def _warn_if_far_outside(self, point: Array) -> None:
        low, high = self.dofs.bounds
        outside = np.linalg.norm(point - np.clip(point, low, high))
        if outside > FAR_OUTSIDE * self.dofs.diameter and not self._lies_in_domain(point):
            warn(
                f"{format_point(point)} lies far outside the domain, which runs from "
                f"{format_point(low)} to {format_point(high)}. The covariance is that of the "
                "nearest value."
            )

    def _lies_in_domain(self, point: Array) -> bool:
        return self.dofs.has_cells and bool(self.dofs.observation_operator(point[np.newaxis])[1][0])

    def _as_row(self, r: object, out: object = None, name: str = "r") -> Array:
        """Check both arguments, and return r as a batch of one, shape (1, owned values)."""
        with collective_errors(self.comm):
            self.dofs.require_unmoved()
            self.dofs.check_out(out)
            return self.dofs.unwrap(name, r)[np.newaxis]

    def _array_or_out(self, rows: Array, out: Values | None) -> Array | Values:
        """Hand a batch of one to the user."""
        if out is None:
            return rows.reshape(self.dofs.shape)
        return self.dofs.wrap(rows[0], out)

"""A field with the members by which hIPPYlibx calls its priors. That package is not imported."""

from collections.abc import Callable

import dolfinx
import numpy as np
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fem.field import MeshField
from dnaspde.fem.linalg.solvers import Solver
from dnaspde.fem.spde.precision import MASS_OPTIONS


class VectorSolver:
    """Has `solve(b, x)` on PETSc vectors, as a KSP has."""

    def __init__(self, product: Callable[[Array], Array], matrix: PETSc.Mat) -> None:
        self._product = product
        self._matrix = matrix

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Write the solution for b into x, and return 0 as the count of iterations. Collective."""
        x.array[:] = self._product(b.array_r[np.newaxis])[0]
        return 0

    def generate_vector(self) -> PETSc.Vec:
        """Return a new vector that fits both arguments. Collective."""
        return self._matrix.createVecLeft()


class HippylibPrior:
    """A `MeshField` that takes the place of hIPPYlibx's `BiLaplacianPrior`.

    Making it and all its methods are collective. hIPPYlibx applies R in every iteration, which is
    quickest with the method "vecchia".

    Args:
        field: The prior, on the parameter's function space. It may be conditioned on noisy values.

    Attributes:
        field: As given.
        Vh: The function space.
        mean: A `dolfinx.la.Vector`, at first with the field's mean. Changing it moves the prior.
        M: The mass matrix, a PETSc `Mat`.
        Msolver: Its `solve(b, x)` sets x = M⁻¹ b, for PETSc vectors.
        R: The precision, a PETSc `Mat`.
        Rsolver: Its `solve(b, x)` sets x to the covariance times b, for PETSc vectors.

    Raises:
        ValueError: `field` is no `MeshField`, or its covariance is known to be singular.
    """

    def __init__(self, field: MeshField) -> None:
        if not isinstance(field, MeshField):
            raise ValueError(f"HippylibPrior takes a MeshField, not {field!r:.60}.")
        self.field = field
        self.Vh = field.space
        self.mean = field.mean().x
        self.R = field.precision_matrix()
        self.M = field.dofs.mass_matrix().matrix
        mass_solver = Solver(self.M, field.dofs.domain.dimension, "iterative", MASS_OPTIONS)
        self.Msolver = VectorSolver(mass_solver.solve, self.M)
        self.Rsolver = VectorSolver(field.operator.covariance, self.M)
        self._noise_map = dolfinx.common.IndexMap(self.Vh.mesh.comm, field.noise_size)

    def generate_parameter(self, dim: int | str = 0) -> dolfinx.la.Vector:
        """Return a new vector of zeros: of the noise for "noise", and else of the space."""
        if dim == "noise":
            return dolfinx.la.vector(self._noise_map)
        return self.field.dofs.wrap(np.zeros(self.field.operator.size)).x

    def sample(self, noise: dolfinx.la.Vector, s: dolfinx.la.Vector, add_mean: bool = True) -> None:
        """Write H noise into s, and add the mean unless `add_mean` is False."""
        values = self.field.from_noise(noise.array)
        self._write(values + self._owned(self.mean) if add_mean else values, s)

    def cost(self, m: dolfinx.la.Vector) -> float:
        """Return (m - mean)ᵀ R (m - mean) / 2."""
        centred = self._owned(m) - self._owned(self.mean)
        return self.field.comm.allreduce(float(centred @ self.field.apply_precision(centred))) / 2

    def grad(self, m: dolfinx.la.Vector, out: dolfinx.la.Vector) -> None:
        """Write the gradient of `cost`, R (m - mean), into `out`."""
        self._write(self.field.apply_precision(self._owned(m) - self._owned(self.mean)), out)

    def setLinearizationPoint(
        self, m: dolfinx.la.Vector, gauss_newton_approx: bool = False
    ) -> None:
        """Do nothing, since a Gaussian prior's Hessian is R everywhere."""

    def _owned(self, vector: dolfinx.la.Vector) -> Array:
        """A view of its owned values."""
        with collective_errors(self.field.comm):
            fits = isinstance(vector, dolfinx.la.Vector) and len(vector.array) == len(
                self.mean.array
            )
            if not fits:
                raise ValueError("The prior takes dolfinx.la.Vectors of its space, such as u.x.")
        return vector.array[: self.field.operator.size]

    def _write(self, values: Array, vector: dolfinx.la.Vector) -> None:
        self._owned(vector)[:] = values
        vector.scatter_forward()

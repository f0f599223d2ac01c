"""The field on a finite-element mesh."""

from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dnaspde.core.arguments import (
    Array,
    check_choice,
    check_finite,
    check_non_negative,
    names_nearest_keyword,
)
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.fem.auto import choose_method
from dnaspde.fem.config import BoundaryGroups, MeshConfig, PetscOptions
from dnaspde.fem.linalg.matrix import from_owned_rows, shell_matrix
from dnaspde.fem.linalg.solvers import SOLVERS
from dnaspde.fem.mesh.dofs import MeshDofs, check_space
from dnaspde.fem.mesh.parameters import varying, with_constants_as_numbers
from dnaspde.fem.methods import METHODS
from dnaspde.fem.units import warn_of_units
from dnaspde.fields.field import Field
from dnaspde.fields.planner import Choice, Planner
from dnaspde.models.model import Model

MAX_GROWTH = 10  # a guard against a mistaken value; useful ones are not far above 1

Mean = (
    float
    | Sequence[float]
    | Array
    | dolfinx.la.Vector
    | ufl.core.expr.Expr
    | Callable[[Array], ArrayLike]
)


class MeshPlanner(Planner[MeshConfig]):
    """On a mesh, "auto" compares the methods, and a parameter may be a Function or UFL."""

    dofs: MeshDofs
    methods = METHODS
    varying = staticmethod(varying)

    def configure(self, model: Model) -> MeshConfig:
        dofs = self.dofs.scalar
        if dofs.domain.max_flat_thickness < np.inf:  # which another term's length has set
            dofs = MeshDofs(dofs.space)
        with collective_errors(dofs.comm):
            model = with_constants_as_numbers(model)
        require_same_on_ranks(dofs.comm, model=repr(model))
        config = MeshConfig(dofs, model, self.tol, **self.options)
        warn_of_units(config)
        return config

    def choose(self, config: MeshConfig) -> Choice:
        return choose_method(config)


@names_nearest_keyword
class MeshField(Field[dolfinx.fem.Function]):
    """A Gaussian random field in a DOLFINx function space.

    Samples are Functions whose ghost values are up to date. The constructor and all methods are
    collective on the mesh's communicator, and every rank must pass the same options.

    Args:
        space: A Lagrange space, continuous or not, or a quadrature space. A mesh stands for its
            space of degree 1. `("DG", 0)` gives the values at the cells' centres. A vector space
            gets independent components, unless `components` is given.
        model: The covariance, with lengths in the mesh's unit. "embed" and "vecchia" take any
            model, and the methods that solve by finite elements take a `Matern`. Each term of a
            sum is drawn by itself with these options, and a `Nugget` goes with any method.
        method: How samples are drawn.

            - "embed" draws on a grid around the mesh by FFT, and interpolates.
            - "vecchia" draws at the dofs by a sparse inverse Cholesky factor (Vecchia 1988).
            - "embed-fe" draws on a box around the mesh by finite-element DNA, and interpolates.
            - "dna" averages solves on the mesh under Dirichlet and Neumann conditions (Kutri
              and Scheichl, "Dirichlet-Neumann Averaging").
            - "collar" solves once on the mesh, with cells beyond its boundary that exist only in
              the matrices.
            - "neumann", "dirichlet" and "robin" solve once on the mesh, under that condition.
            - "auto" takes the cheapest method that meets `tol`.

            For a sum, "+" may join one name for each term that has a length.
        extension: For the solves on a flat mesh, a distance in the mesh's unit that is added on
            every side. The solve then takes place on a larger box.
        groups: For "dna" without an extension, the parts of the boundary whose conditions are
            combined: facet tags, or a list of locator functions, arrays of facets or names from
            the mesh file. Facets that are left out form one more group. k groups make 2^k
            boundary conditions.
        normalise: Whether to scale each value to the model's variance. That does not change the
            correlation. "auto" does it anyway where it must solve on the mesh. For a sum it may be
            a flag for each term that has a length.
        tol: The largest error of the covariance, divided by σ², that "auto", "vecchia" and the
            embeddings aim for.
        solver: "direct" (Cholesky), "iterative" (conjugate gradients with algebraic multigrid),
            or "auto", which is direct where the factors are affordable.
        petsc_options: Options for each linear solver, without a prefix, such as
            `{"ksp_rtol": 1e-6}`.
        mean: A number, one number for each component, an array of this rank's owned values, a
            Function, a UFL expression, or a function of x, shape (3, n), as
            `Function.interpolate` takes it.
        growth: The factor, from 1 to 10, by which the extension's cells widen from one layer to
            the next.
        components: For a vector space, the covariance matrix of its components at a point, over
            the model's variance. It must be symmetric and positive semidefinite.

    Raises:
        ValueError: An argument is invalid or differs between ranks, or the method cannot honour
            an option or the model.
        RuntimeError: A form could not be compiled, or a linear solve failed.

    Warns:
        AccuracyWarning: The field is known to miss `tol`, or the length is so far from the
            mesh's scale that its unit is in doubt. A solve on the mesh is probed at a few
            places; `check` probes more.
    """

    dofs: MeshDofs

    def __init__(
        self,
        space: dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace,
        model: Model,
        *,
        method: str = "auto",
        extension: float = 0.0,
        groups: BoundaryGroups | None = None,
        normalise: bool | Sequence[bool] = False,
        tol: float = 0.02,
        solver: str = "auto",
        petsc_options: PetscOptions | None = None,
        mean: Mean = 0.0,
        growth: float = 1.0,
        components: ArrayLike | None = None,
    ) -> None:
        comm = _communicator_of(space)
        with collective_errors(comm):
            check_space(space)
            options = {
                "extension": check_non_negative("extension", extension),
                "growth": check_finite("growth", growth),
                "solver": check_choice("solver", solver, SOLVERS),
                "petsc_options": _check_petsc_options(petsc_options),
            }
            if not 1 <= growth <= MAX_GROWTH:
                raise ValueError(f"growth must be from 1 to {MAX_GROWTH}, not {growth}.")
        require_same_on_ranks(comm, groups=groups is not None, **options)
        dofs = MeshDofs(space)
        dofs.fix_coordinates()
        planner = MeshPlanner(dofs, tol, {**options, "groups": groups})
        super().__init__(planner.prior(model, method, normalise, mean, components))

    @property
    def space(self) -> dolfinx.fem.FunctionSpace:
        """The function space of the samples."""
        return self.dofs.space

    def covariance_matrix(self) -> PETSc.Mat:
        """Return the covariance H Hᵀ as a matrix-free PETSc matrix.

        Collective, as is each product with the matrix.

        Returns:
            A symmetric matrix with a row for each value of the field. It acts on vectors that are
            distributed like `x.petsc_vec` of a Function in `space`.
        """
        size = self.operator.size
        product = self.operator.covariance
        matrix = shell_matrix(self.space.mesh.comm, (size, size), product, product)
        # petsc4py's stubs give its constants the type int, and then refuse an int.
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)  # type: ignore[arg-type]
        return matrix

    def precision_matrix(self) -> PETSc.Mat:
        """Return the precision (H Hᵀ)⁻¹ as a PETSc matrix, distributed like `covariance_matrix`.

        Collective, as is each product with the matrix.

        Returns:
            An assembled sparse matrix for "vecchia", unless it is conditioned with a trend.
            Otherwise a matrix-free one, whose products are those of `apply_precision`.

        Raises:
            ValueError: The covariance is known to be singular.
        """
        precision = self._precision()
        comm = self.space.mesh.comm
        if precision.assemble:
            matrix = from_owned_rows(comm, precision.assemble())
        else:
            size = self.operator.size
            matrix = shell_matrix(comm, (size, size), precision.apply, precision.apply)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)  # type: ignore[arg-type]
        return matrix

    def noise_matrix(self) -> PETSc.Mat:
        """Return the H of u = mean + H z as a matrix-free PETSc matrix.

        Collective, as is each product with the matrix.

        Returns:
            A matrix with `mult` and `multTranspose`. This rank owns a row for each of its values
            and `noise_size` columns, so `createVecRight()` makes a vector for z.
        """
        shape = (self.operator.size, self.noise_size)
        comm = self.space.mesh.comm
        return shell_matrix(comm, shape, self.operator.forward, self.operator.transpose)


def _communicator_of(space: object) -> MPI.Comm:
    """The communicator of a mesh or a space. Anything else is refused by each rank on its own."""
    mesh = getattr(space, "mesh", space)
    return getattr(mesh, "comm", MPI.COMM_SELF)


def _check_petsc_options(options: object) -> PetscOptions:
    """The options as a dict whose names have no leading dashes."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ValueError(f"petsc_options must be a dict, not {options!r:.60}.")
    return {str(name).lstrip("-"): value for name, value in options.items()}

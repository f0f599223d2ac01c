"""The field on a finite-element mesh."""

import copy
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Self

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import (
    Array,
    check_bool,
    check_choice,
    check_covariance_matrix,
    check_finite,
    check_int,
    check_non_negative,
    check_tol,
    names_nearest_keyword,
)
from dnaspde.core.operators.components import BlockDiagonal
from dnaspde.core.operators.matrices import DiagonalMatrix
from dnaspde.core.operators.precision import Product
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.terms import Term
from dnaspde.core.variance import variance_of
from dnaspde.core.varying import Varying
from dnaspde.fem.auto import Choice, choose_method
from dnaspde.fem.config import BoundaryGroups, MeshConfig, PetscOptions
from dnaspde.fem.diagnostics import report
from dnaspde.fem.linalg.matrix import from_owned_rows, shell_matrix
from dnaspde.fem.linalg.solvers import SOLVERS
from dnaspde.fem.mesh.dofs import MeshDofs, check_space
from dnaspde.fem.mesh.parameters import varying
from dnaspde.fem.methods import METHODS, plan_method
from dnaspde.fem.plan import SamplerPlan
from dnaspde.fem.preconditioner import solve_preconditioner
from dnaspde.fields.prior import PriorField
from dnaspde.fields.sums import Summands
from dnaspde.models.classical import Nugget, split_off_nugget
from dnaspde.models.model import Model, Sum, check_model
from dnaspde.vecchia.preconditioner import vecchia_preconditioner

MAX_GROWTH = 10  # a guard against a mistaken value; useful ones are not far above 1

Mean = float | Sequence[float] | Array | ufl.core.expr.Expr | Callable[[Array], ArrayLike]


@names_nearest_keyword
class MeshField(PriorField[dolfinx.fem.Function]):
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
        extension: For the solves on a flat mesh, a distance in the mesh's unit that is added on
            every side. The solve then takes place on a larger box.
        groups: For "dna" without an extension, the parts of the boundary whose conditions are
            combined: facet tags, or a list of locator functions, arrays of facets or names from
            the mesh file. Facets that are left out form one more group. k groups make 2^k
            boundary conditions.
        normalise: Whether to scale each value to the model's variance. That does not change the
            correlation. "auto" does it anyway where it must solve on the mesh.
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

    Attributes:
        space: The function space of the samples.
        model: The covariance model.
        tol: The tolerance that was asked for.
        method: The method in use, which is never "auto". Where the terms of a sum have several,
            they are joined by "+".
        is_automatic: Whether "auto" chose it.
        is_normalised: Whether each value is scaled to the model's variance.
        reason: Why that method was taken.
        description: A line on the grid or the solves that a sample takes.
        solver: "direct" or "iterative", or None if the method solves nothing.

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
    is_normalised: bool
    solver: str | None
    summands: Summands | None = None  # the terms' fields, if the model is a sum

    def __init__(
        self,
        space: dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace,
        model: Model,
        *,
        method: str = "auto",
        extension: float = 0.0,
        groups: BoundaryGroups | None = None,
        normalise: bool = False,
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
            check_model(model)
            petsc_options = _check_petsc_options(petsc_options)
            tol = check_tol(tol)
            extension = check_non_negative("extension", extension)
            check_finite("growth", growth)
            check_choice("solver", solver, SOLVERS)
            check_choice("method", method, ("auto", *METHODS))
            check_bool("normalise", normalise)
            if not 1 <= growth <= MAX_GROWTH:
                raise ValueError(f"growth must be from 1 to {MAX_GROWTH}, not {growth}.")
            growth = float(growth)
        require_same_on_ranks(
            comm,
            model=repr(model),
            normalise=normalise,
            method=method,
            groups=groups is not None,
            tol=tol,
            extension=extension,
            growth=growth,
            solver=solver,
            petsc_options=petsc_options,
        )

        dofs = MeshDofs(space)
        dofs.fix_coordinates()
        self.space = dofs.space
        self.model = model
        self.tol = tol
        covariance = _check_components(dofs, components)
        prior_mean = _evaluate_mean(dofs, mean)
        options: dict[str, Any] = {
            "extension": extension,
            "groups": groups,
            "solver": solver,
            "petsc_options": petsc_options,
            "growth": growth,
        }
        if isinstance(model, Sum | Nugget):
            options |= {"method": method, "normalise": normalise}
            self._build_sum(dofs, prior_mean, options)
        else:
            self.config = MeshConfig(dofs.scalar, model, tol, **options)
            self._build_term(dofs, prior_mean, method, normalise)
        self._add_components(covariance)

    def _build_term(
        self, dofs: MeshDofs, mean: ArrayLike | Varying, method: str, normalise: bool
    ) -> None:
        config = self.config
        model = config.model
        varying_sigma = None
        if callable(model.sigma):
            varying_sigma = varying(dofs.scalar, "sigma", model.sigma, positive=True)
        sigma = model.deviation * (varying_sigma.values if varying_sigma else 1.0)

        self._plan_sampler(method, normalise)
        metrics = None if config.is_stationary else config.metrics_at
        goes_around = self.plan.solves_on_mesh
        term = Term(
            model,
            config.anisotropy_transform,
            metrics,
            goes_around,
            sigma=varying_sigma,
            screens=model.screens,
        )
        super().__init__(dofs, self.plan.source, mean, sigma, [term])
        for transfer in self.plan.transfers:
            self._pass_through(transfer)
        if self.is_normalised:
            self._normalise()
        self._checked_step_count = len(self.steps)
        if varying_sigma is not None:
            self._pass_through(DiagonalMatrix(varying_sigma.values))
        if not self._is_checked:
            report.warn_of_method(config, self.plan, self.checked_operator(), self.is_normalised)

    def _build_sum(
        self, dofs: MeshDofs, mean: ArrayLike | Varying, options: dict[str, Any]
    ) -> None:
        terms, nugget = split_off_nugget(self.model)
        fields = [MeshField(dofs.scalar.space, term, tol=self.tol, **options) for term in terms]
        self.summands = summands = Summands(dofs.comm, dofs.scalar.exact_points(), fields, nugget)
        self.method = summands.method
        self.reason = summands.joined("reason")
        self.description = summands.joined("description")
        self.is_automatic = options["method"] == "auto"
        self.is_normalised = all(field.is_normalised for field in fields)
        self.solver = next((field.solver for field in fields if field.solver), None)
        super().__init__(dofs, summands.operator, mean, summands.sigma, summands.terms)

    def _add_components(self, covariance: Array | None) -> None:
        """Make the scalar field a vector one."""
        count = self.dofs.components
        sigma = self.prior.sigma
        mixing = None
        if covariance is not None:
            self.component_covariance = covariance
            squares, axes = np.linalg.eigh(covariance)
            mixing = axes * np.sqrt(np.maximum(squares, 0)) @ axes.T
            sigma = np.full(self.operator.size, sigma)
        if isinstance(sigma, np.ndarray):
            sigma = np.kron(sigma, np.sqrt(self.component_covariance.diagonal()))
            self.prior = self.prior._replace(sigma=sigma)
        if count > 1 or mixing is not None:
            self._add(lambda inner: BlockDiagonal(inner, count, mixing))

    def check(self, probes: int | None = None) -> Check:
        """Measure the covariance error, from exact columns of H Hᵀ where it is likely to be worst.

        Unless every dof is probed, the result is no upper bound. It describes one component of
        the field, before any conditioning or varying `sigma`. Collective.

        Args:
            probes: How many columns to compute; each costs about two samples. By default, as
                many as take a few seconds, from 64 to 1024.

        Returns:
            The largest error that was found, divided by σ², with its place, its likely cause and
            advice. It is the same on all ranks, and prints as a short report.

        Raises:
            ValueError: `probes` is not a positive whole number, or differs between ranks.
        """
        with collective_errors(self.comm):
            if probes is not None:
                probes = check_int("probes", probes, 1)
            self.dofs.require_unmoved()
        require_same_on_ranks(self.comm, probes=probes)
        if self.summands:
            checks = [field.check(probes) for field in self.summands.fields]
            return self.summands.check(checks, self.tol, probes)
        return report.check(self.config, self.plan, self.checked_operator(), probes)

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

    def _preconditioner(self) -> Product:
        if self.summands or not self.plan.solves_on_mesh:
            terms = self.summands.stationary_terms if self.summands else self.terms
            return vecchia_preconditioner(self.comm, self.dofs.scalar.exact_points(), terms)
        return solve_preconditioner(self.config, self.checked_operator())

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

    def with_plan(self, plan: SamplerPlan) -> Self:
        """Return a copy that draws by another plan, with the same mean, sigma and observations."""
        field = copy.copy(self)
        field.steps = self.steps[self._checked_step_count :]
        field._checked_step_count = 0
        field._adopt(plan)
        return field.with_source(plan.operator)

    def _plan_sampler(self, method: str, normalise: bool) -> None:
        """Set the method up, and record what was chosen."""
        report.warn_of_units(self.config)
        self.is_automatic = method == "auto"
        if self.is_automatic:
            choice = choose_method(self.config)
        else:
            choice = Choice(plan_method(self.config, method), "it was asked for")
        self.reason = choice.reason
        self.is_normalised = bool(normalise or choice.normalise)
        self._is_checked = choice.is_checked
        self._adopt(choice.plan)

    def _adopt(self, plan: SamplerPlan) -> None:
        self.plan = plan
        self.method = plan.method
        self.description = plan.description
        self.solver = plan.solutions.solver if plan.solutions else None

    def _normalise(self) -> None:
        variance, _ = variance_of(self.operator, self.comm, tol=self.tol)
        with collective_errors(self.comm):
            if not variance.all():
                raise ValueError('normalise cannot mend "dirichlet", which is 0 on the boundary.')
        self._pass_through(DiagonalMatrix(np.sqrt(self.model.variance / variance)))


def _communicator_of(space: object) -> MPI.Comm:
    """The communicator of a mesh or a space. Anything else is refused by each rank on its own."""
    mesh = getattr(space, "mesh", space)
    return getattr(mesh, "comm", MPI.COMM_SELF)


def _evaluate_mean(dofs: MeshDofs, mean: Mean) -> ArrayLike | Varying:
    if isinstance(mean, Real | np.ndarray):
        return mean
    if isinstance(mean, list | tuple):  # a constant for each component
        with collective_errors(dofs.comm):
            return np.tile(mean, dofs.size_local)
    return varying(dofs, "mean", mean)


def _check_components(dofs: MeshDofs, components: ArrayLike | None) -> Array | None:
    count = dofs.components
    matrix = None
    with collective_errors(dofs.comm):
        if components is not None:
            matrix = check_covariance_matrix("components", components, count)
    require_same_on_ranks(dofs.comm, components=None if matrix is None else matrix.tolist())
    return matrix


def _check_petsc_options(options: object) -> PetscOptions:
    """The options as a dict whose names have no leading dashes."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ValueError(f"petsc_options must be a dict, not {options!r:.60}.")
    return {str(name).lstrip("-"): value for name, value in options.items()}

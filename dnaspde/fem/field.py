"""The field on a finite-element mesh."""

from collections.abc import Mapping
from functools import reduce
from numbers import Real
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import (
    check_bool,
    check_choice,
    check_finite,
    check_int,
    check_non_negative,
    check_tol,
)
from dnaspde.core.field import Field
from dnaspde.core.operators.base import BlockDiagonal
from dnaspde.core.operators.matrices import diagonal_matrix
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.core.variance import variance_of
from dnaspde.fem import methods
from dnaspde.fem.auto import choose_method
from dnaspde.fem.config import FieldConfig
from dnaspde.fem.diagnostics import report
from dnaspde.fem.linalg.matrix import shell_matrix
from dnaspde.fem.linalg.solvers import SOLVERS
from dnaspde.fem.mesh.dofs import MeshDofs, check_space
from dnaspde.models.model import Model, check_model

METHODS = ("auto", *methods.METHODS)


class MeshField(Field[dolfinx.fem.Function]):
    """A field in a DOLFINx function space. Samples are Functions, with current ghosts.

    Args:
        space: a Lagrange space, or a mesh for degree 1. ("DG", 0) gives the values at the cells'
            centres. A vector space gets independent components.
        model: the covariance. Finite elements need a Matern; "embed" takes any.
        method: "embed" draws on a grid around the mesh, and "embed-fe" by finite-element DNA on a
            box around it. "dna" averages Dirichlet and Neumann solves on the mesh; "neumann",
            "dirichlet" and "robin" solve once. "auto" takes the cheapest that meets `tol`.
        extension: for the solves on the mesh, a distance that is added on every side.
        groups: for "dna", the parts of the boundary whose conditions are combined: facet tags,
            or a list of locator functions, arrays of facets or names from the mesh file.
        normalise: scale each value to the model's variance.
        tol: the covariance error, over σ², that "auto" and the embeddings aim for.
        solver: "direct" (MUMPS Cholesky), "iterative" (CG with algebraic multigrid) or "auto".
        petsc_options: options for each linear solver, without a prefix.
        mean: a number, a Function, or a function of x as `interpolate` takes it.
        growth: the factor by which the extension's cells widen from one layer to the next.

    Attributes:
        method: the one in use, and `reason` why "auto" took it.
        solver: "direct" or "iterative"; None for "embed".
    """

    dofs: MeshDofs

    def __init__(
        self,
        space: Any,
        model: Model,
        *,
        method: str = "auto",
        extension: float = 0.0,
        groups: Any = None,
        normalise: bool = False,
        tol: float = 0.02,
        solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        mean: Any = 0.0,
        growth: float = 1.0,
    ) -> None:
        comm = getattr(getattr(space, "mesh", space), "comm", MPI.COMM_SELF)
        with collective_errors(comm):
            check_space(space)
            check_model(model)
            if not isinstance(petsc_options, Mapping | None):
                raise ValueError(f"petsc_options must be a dict, not {petsc_options!r:.60}.")
            options = {
                "tol": check_tol(tol),
                "extension": check_non_negative("extension", extension),
                "growth": check_finite("growth", growth),
                "solver": check_choice("solver", solver, SOLVERS),
                "petsc_options": {str(k).lstrip("-"): v for k, v in (petsc_options or {}).items()},
            }
            choices = {
                "method": check_choice("method", method, METHODS),
                "groups": groups is not None,
            }
            check_bool("normalise", normalise)
            if not 1 <= growth <= 10:
                raise ValueError(f"growth must be from 1 to 10, not {growth}.")
        require_same_on_ranks(comm, model=repr(model), normalise=normalise, **choices, **options)
        dofs = MeshDofs(space)
        self.space, self.model, self.tol = dofs.space, model, options["tol"]
        self.config = config = FieldConfig(dofs.scalar, model, groups=groups, **options)
        mean = mean if isinstance(mean, Real | np.ndarray) else dofs.evaluate("mean", mean)
        sigma = model.sigma
        sigma = dofs.scalar.evaluate("sigma", sigma, positive=True) if callable(sigma) else None

        report.warn_of_units(config)
        if method == "auto":
            self.plan, self.reason = choose_method(config)
        else:
            self.plan, self.reason = methods.plan_method(config, method), "it was asked for"
        report.warn_of_method(config, self.plan)
        self.method, self.description = self.plan.method, self.plan.description
        self.solver = self.plan.solutions.solver if self.plan.solutions else None

        each = model.sigma if sigma is None else np.repeat(sigma, dofs.components)
        super().__init__(dofs, self.plan.source, mean, each)
        for transfer in self.plan.transfers:
            self._pass_through(transfer)
        if normalise:
            self._normalise()
        self._checked_steps = len(self.steps)
        if sigma is not None:
            self._pass_through(diagonal_matrix(sigma))
        if (components := dofs.components) > 1:
            self._add(lambda inner: BlockDiagonal(inner, components))

    def _normalise(self) -> None:
        variance = variance_of(self.operator, self.comm, tol=self.tol)[0]
        with collective_errors(self.comm):
            if not variance.all():
                raise ValueError('normalise cannot mend "dirichlet", which is 0 on the boundary.')
        self._pass_through(diagonal_matrix(np.sqrt(self.model.variance / variance)))

    def check(self, probes: int | None = None) -> Check:
        """The covariance error, from exact columns at the places where it is likely to be worst.

        It probes, and so gives no upper bound. `probes` is the number of columns; by default what
        takes a few seconds, and at least 64. It looks at one component, before any conditioning.
        """
        with collective_errors(self.comm):
            probes = None if probes is None else check_int("probes", probes, 1)
        require_same_on_ranks(self.comm, probes=probes)
        steps = self.steps[: self._checked_steps]
        plain = reduce(lambda inner, step: step(inner), steps, self.source)
        return report.check(self.config, self.plan, plain, probes)

    def covariance_matrix(self) -> PETSc.Mat:
        """H Hᵀ as a matrix-free PETSc matrix, for vectors such as a Function's `x.petsc_vec`."""
        size = self.operator.size
        matrix = shell_matrix(
            self.comm, (size, size), self.operator.covariance, self.operator.covariance
        )
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def noise_matrix(self) -> PETSc.Mat:
        """H as a matrix-free PETSc matrix, with its transpose."""
        shape = (self.operator.size, self.noise_size)
        return shell_matrix(self.comm, shape, self.operator.forward, self.operator.transpose)

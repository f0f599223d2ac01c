"""The field on a finite-element mesh."""

from collections.abc import Mapping
from functools import reduce
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import finite, flag, non_negative, one_of, tolerance, whole
from dnaspde.core.field import Field
from dnaspde.core.operators.base import Copies
from dnaspde.core.operators.matrices import scaling
from dnaspde.core.parallel.collectives import agree, together
from dnaspde.core.variance import variance_of
from dnaspde.fem import methods
from dnaspde.fem.auto import choose
from dnaspde.fem.config import Setting
from dnaspde.fem.diagnostics import report as diagnosis
from dnaspde.fem.linalg.matrix import shell
from dnaspde.fem.linalg.solvers import SOLVERS
from dnaspde.fem.mesh.dofs import MeshNodes, check_space
from dnaspde.models.model import Model, check_model

METHODS = ("auto", *methods.METHODS)


class MeshField(Field):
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

    nodes: MeshNodes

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
        with together(comm):
            check_space(space)
            check_model(model)
            if not isinstance(petsc_options, Mapping | None):
                raise ValueError(f"petsc_options must be a dict, not {petsc_options!r:.60}.")
            options = {
                "tol": tolerance(tol),
                "extension": non_negative("extension", extension),
                "growth": finite("growth", growth),
                "solver": one_of("solver", solver, SOLVERS),
                "petsc_options": {str(k).lstrip("-"): v for k, v in (petsc_options or {}).items()},
            }
            choices = {"method": one_of("method", method, METHODS), "groups": groups is not None}
            flag("normalise", normalise)
            if not 1 <= growth <= 10:
                raise ValueError(f"growth must be from 1 to 10, not {growth}.")
        agree(comm, model=repr(model), normalise=normalise, **choices, **options)
        nodes = MeshNodes(space)
        self.space, self.model, self.tol = nodes.space, model, options["tol"]
        self.setting = setting = Setting(nodes.scalar, model, groups=groups, **options)
        mean = mean if isinstance(mean, Real | np.ndarray) else nodes.evaluate("mean", mean)
        sigma = model.sigma
        sigma = nodes.scalar.evaluate("sigma", sigma, positive=True) if callable(sigma) else None

        diagnosis.warn_of_units(setting)
        if method == "auto":
            self.recipe, self.reason = choose(setting)
        else:
            self.recipe, self.reason = methods.build(setting, method), "it was asked for"
        diagnosis.warn_of_method(setting, self.recipe)
        self.method, self.description = self.recipe.method, self.recipe.description
        self.solver = self.recipe.solutions.solver if self.recipe.solutions else None

        each = model.sigma if sigma is None else np.repeat(sigma, nodes.components)
        super().__init__(nodes, self.recipe.source, mean, each)
        for transfer in self.recipe.transfers:
            self._pass_through(transfer)
        if normalise:
            self._normalise()
        self._checked_steps = len(self.steps)
        if sigma is not None:
            self._pass_through(scaling(sigma))
        if (components := nodes.components) > 1:
            self._add(lambda inner: Copies(inner, components))

    def _normalise(self) -> None:
        variance = variance_of(self.map, self.comm, tol=self.tol)[0]
        with together(self.comm):
            if not variance.all():
                raise ValueError('normalise cannot mend "dirichlet", which is 0 on the boundary.')
        self._pass_through(scaling(np.sqrt(self.model.variance / variance)))

    def check(self, probes: int | None = None) -> Check:
        """The covariance error, from exact columns at the places where it is likely to be worst.

        It probes, and so gives no upper bound. `probes` is the number of columns; by default what
        takes a few seconds, and at least 64. It looks at one component, before any conditioning.
        """
        with together(self.comm):
            probes = None if probes is None else whole("probes", probes, 1)
        agree(self.comm, probes=probes)
        steps = self.steps[: self._checked_steps]
        plain = reduce(lambda inner, step: step(inner), steps, self.source)
        return diagnosis.check(self.setting, self.recipe, plain, probes)

    def covariance_matrix(self) -> PETSc.Mat:
        """H Hᵀ as a matrix-free PETSc matrix, for vectors such as a Function's `x.petsc_vec`."""
        size = self.map.size
        matrix = shell(self.comm, (size, size), self.map.covariance, self.map.covariance)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def noise_matrix(self) -> PETSc.Mat:
        """H as a matrix-free PETSc matrix, with its transpose."""
        shape = (self.map.size, self.noise_size)
        return shell(self.comm, shape, self.map.forward, self.map.transpose)

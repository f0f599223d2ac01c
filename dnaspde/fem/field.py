"""The field on a finite-element mesh."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from dnaspde.core.arguments import one_of
from dnaspde.core.field import Field
from dnaspde.core.ranks import agree, together
from dnaspde.fem import spde
from dnaspde.fem.nodes import MeshNodes, check_space
from dnaspde.fem.solvers import SOLVERS
from dnaspde.models.matern import Matern

METHODS = ("auto", *spde.METHODS)


class MeshField(Field):
    """A Matérn field in a DOLFINx function space. Samples are Functions, with current ghosts.

    Args:
        space: a Lagrange space, or a mesh for degree 1.
        model: the covariance.
        method: "dna" averages Dirichlet and Neumann solves; "neumann", "dirichlet" and "robin"
            solve once.
        groups: for "dna", the parts of the boundary whose conditions are combined: facet tags,
            or a list of locator functions, arrays of facets or names from the mesh file.
        solver: "direct" (MUMPS Cholesky), "iterative" (CG with algebraic multigrid) or "auto".
        petsc_options: options for each linear solver, without a prefix.
    """

    nodes: MeshNodes

    def __init__(
        self,
        space: Any,
        model: Matern,
        *,
        method: str = "auto",
        groups: Any = None,
        solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        comm = getattr(getattr(space, "mesh", space), "comm", MPI.COMM_SELF)
        with together(comm):
            check_space(space)
            if not isinstance(model, Matern):
                raise ValueError(f"model must be a Matern, not {model!r:.60}.")
            one_of("method", method, METHODS)
            one_of("solver", solver, SOLVERS)
            if not isinstance(petsc_options, Mapping | None):
                raise ValueError(f"petsc_options must be a dict, not {petsc_options!r:.60}.")
            options = {str(key).lstrip("-"): value for key, value in (petsc_options or {}).items()}
            if groups is not None and method not in ("auto", "dna"):
                raise ValueError(f'groups belong to method "dna"; "{method}" cannot use them.')
        agree(comm, model=repr(model), method=method, solver=solver, petsc_options=options)
        nodes = MeshNodes(space)
        self.space, self.model = nodes.space, model
        self.method = "dna" if method == "auto" else method
        solutions = spde.Spde(nodes, model, self.method, groups, solver, options)
        self.solver, self.description = solutions.solver, solutions.description
        super().__init__(nodes, model, 0.02)
        self.map = solutions

"""The matrices of κ² - Δ, assembled over the mesh or left cell by cell."""

import math
from functools import cached_property

import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import global_max
from dnaspde.fem.jit import compile_cached
from dnaspde.fem.linalg.matrix import PetscMatrix, petsc_comm, petsc_indices
from dnaspde.fem.mesh.dofs import MeshDofs

ROBIN = 1.42  # ∂u/∂n + (κ/1.42) u = 0, as in hIPPYlib


class SpdeMatrices:
    """M = κ^d ∫ uv and A = M + κ^(d-2) ∫ ∇u·∇v, with the Robin term in A if asked for.

    Lengths are measured in 1/κ, so that the matrices do not depend on the mesh's unit and the
    eigenvalues of M⁻¹A start at 1. `scaling` takes an offset to that measure; with a length for
    each axis, the integrals are those in its coordinates. `lengths` divides it, cell by cell.
    """

    def __init__(
        self, dofs: MeshDofs, scaling: Array, lengths: dolfinx.fem.Function | None, robin: bool
    ) -> None:
        self.dofs, self._scaling, self._lengths, self._robin = dofs, scaling, lengths, robin

    @cached_property
    def mass(self) -> PetscMatrix:
        return self._assemble(derivatives=False)

    @cached_property
    def shifted_stiffness(self) -> PetscMatrix:
        """A."""
        return self._assemble(derivatives=True)

    def cell_matrices(self, derivatives: bool) -> Array:
        """Each owned cell's part of A, or without derivatives of M: (cells, dofs, dofs)."""
        space, count = self.dofs.space, self.dofs.domain.cell_count
        element = space.element.basix_element
        broken = basix.ufl.element(
            "P", element.cell_type, element.degree, element.lagrange_variant, discontinuous=True
        )
        broken_space = dolfinx.fem.functionspace(space.mesh, broken)
        matrix = dolfinx.fem.assemble_matrix(self._form(broken_space, derivatives))
        # A row of this block-diagonal matrix holds its cell's columns, in ascending order.
        dof_indices = broken_space.dofmap.list[:count]
        columns = np.argsort(np.argsort(dof_indices, axis=1), axis=1)
        return matrix.data[matrix.indptr[dof_indices][:, :, np.newaxis] + columns[:, np.newaxis, :]]

    def cell_volumes(self) -> Array:
        """Of the owned cells, if they are straight simplices. Far cheaper than their matrices."""
        domain = self.dofs.domain
        points, volumes = domain.points @ self._scaling.T, []
        for cells in np.array_split(domain.cells, 1 + domain.cell_count // 2**16):
            edges = points[cells[:, 1:]] - points[cells[:, :1]]
            if edges.shape[1] < edges.shape[2]:
                edges = np.linalg.qr(edges.transpose(0, 2, 1), mode="r")
            volumes.append(np.abs(np.linalg.det(edges)) / math.factorial(domain.dimension))
        lengths = 1 if self._lengths is None else self._lengths.x.array[: domain.cell_count]
        return np.concatenate(volumes) / lengths**domain.dimension

    def largest_eigenvalue(self) -> float:
        """A bound on the eigenvalues of M⁻¹A: the largest that any one cell has."""
        inverse = np.linalg.inv(np.linalg.cholesky(self.cell_matrices(derivatives=False)))
        pencil = inverse @ self.cell_matrices(derivatives=True) @ inverse.transpose(0, 2, 1)
        return float(global_max(self.dofs.comm, np.linalg.eigvalsh(pencil)[:, -1]))

    def _form(self, space: dolfinx.fem.FunctionSpace, derivatives: bool) -> dolfinx.fem.Form:
        mesh = space.mesh
        dimension, order = mesh.topology.dim, mesh.geometry.cmaps[0].degree
        # Exact for the mass. UFL's own estimate is far higher on cells that are not affine.
        jacobian = dimension * (order - 1) if mesh.ufl_cell().is_simplex else dimension * order - 1
        rule = {"quadrature_degree": 2 * space.ufl_element().degree + jacobian}

        # Constants, so that one compiled form serves every model and both matrices.
        density = np.prod(np.linalg.svd(self._scaling, compute_uv=False)[:dimension])
        inverse = np.linalg.pinv(self._scaling)
        volume = dolfinx.fem.Constant(mesh, float(density))
        metric = dolfinx.fem.Constant(mesh, derivatives * inverse @ inverse.T)
        if self._lengths is not None:
            volume, metric = volume / self._lengths**dimension, metric * self._lengths**2

        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        gradients = ufl.inner(metric * ufl.grad(u), ufl.grad(v))
        form = volume * (u * v + gradients) * ufl.dx(metadata=rule)
        if self._robin and derivatives:
            normal = ufl.FacetNormal(mesh)
            area = volume * ufl.sqrt(ufl.inner(metric * normal, normal))
            facets = self.dofs.domain.boundary
            tags = dolfinx.mesh.meshtags(mesh, dimension - 1, facets, np.ones_like(facets))
            form += area / ROBIN * u * v * ufl.ds(1, subdomain_data=tags, metadata=rule)
        return compile_cached(
            mesh.comm, lambda options: dolfinx.fem.form(form, jit_options=options)
        )

    def _assemble(self, derivatives: bool) -> PetscMatrix:
        local = dolfinx.fem.assemble_matrix(self._form(self.dofs.space, derivatives))
        local.scatter_reverse()
        size, columns = self.dofs.size_local, local.index_map(1)
        numbers = np.concatenate([np.arange(*columns.local_range), columns.ghosts])
        starts = local.indptr[: size + 1]
        matrix = PETSc.Mat().createAIJ(
            ((size, columns.size_global),) * 2,
            csr=(
                petsc_indices(starts, int(global_max(self.dofs.comm, starts))),
                petsc_indices(numbers[local.indices[: starts[-1]]], columns.size_global),
                local.data[: starts[-1]],
            ),
            comm=petsc_comm(self.dofs.comm),
        )
        return PetscMatrix(matrix)

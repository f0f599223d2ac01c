"""The matrices of κ² - Δ, assembled over the mesh or left cell by cell."""

import math

import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from dnaspde.core.arguments import Array
from dnaspde.fem.jit import compile_cached
from dnaspde.fem.linalg.matrix import from_owned_rows
from dnaspde.fem.mesh.dofs import MeshDofs, mass_degree
from dnaspde.fem.mesh.metric import CellMetric

ROBIN_DIVISOR = 1.42  # ∂u/∂n + (κ/1.42) u = 0, as in hIPPYlib
CELLS_PER_CHUNK = 2**16  # bounds the memory that the cells' edge vectors take


class SpdeMatrices:
    """The matrices M = κ^d ∫ uv and A = M + κ^(d-2) ∫ ∇u·∇v of the Matérn SPDE.

    Distances are measured in 1/κ, so that the matrices do not depend on the mesh's unit and the
    eigenvalues of M⁻¹A start at 1. With a length for each axis, the integrals are those in the
    coordinates in which the model is isotropic. Whatever assembles a form is collective.

    Args:
        dofs: The dofs of a continuous scalar space.
        scaling: The matrix that takes an offset on the mesh to one in units of 1/κ.
        metric: What takes the place of `scaling` in each cell, if that varies; or None.
        robin: Whether A includes the Robin term on the boundary.
    """

    def __init__(
        self,
        dofs: MeshDofs,
        scaling: Array,
        metric: CellMetric | None,
        robin: bool,
    ) -> None:
        self.dofs = dofs
        self._scaling = scaling
        self._metric = metric
        self._robin = robin

    @property
    def varies(self) -> bool:
        """Whether the coefficients differ from cell to cell."""
        return self._metric is not None

    def assemble(self, stiffness: bool) -> PETSc.Mat:
        """Assemble A, before any Dirichlet condition, if `stiffness` is set, and else M."""
        rows = self.dofs.assemble_rows(self._form(self.dofs.space, stiffness))
        return from_owned_rows(self.dofs.comm, rows)

    def cell_scalings(self, cells: Array) -> Array:
        """Return these owned cells' matrices from an offset to units of 1/κ: (cells, k, gdim)."""
        if self._metric is None:
            return np.tile(self._scaling, (len(cells), 1, 1))
        return self._metric.transforms[cells]

    def cell_matrices(self, stiffness: bool) -> Array:
        """Compute each owned cell's part of A if `stiffness` is set, and else of M.

        Returns:
            An array of shape (owned cells, dofs of a cell, dofs of a cell).
        """
        # In the discontinuous space of the same element, the matrix has a block for each cell.
        element = self.dofs.space.element.basix_element
        broken_element = basix.ufl.element(
            "P", element.cell_type, element.degree, element.lagrange_variant, discontinuous=True
        )
        broken_space = dolfinx.fem.functionspace(self.dofs.space.mesh, broken_element)
        matrix = dolfinx.fem.assemble_matrix(self._form(broken_space, stiffness))

        # A row holds its cell's columns in ascending order, so a dof's place there is its rank.
        cell_dofs = broken_space.dofmap.list[: self.dofs.domain.cell_count]
        places_in_row = np.argsort(np.argsort(cell_dofs, axis=1), axis=1)
        row_starts = matrix.indptr[cell_dofs]
        return matrix.data[row_starts[:, :, np.newaxis] + places_in_row[:, np.newaxis, :]]

    def cell_volumes(self) -> Array:
        """Compute the owned cells' volumes in units of κ^-d, if they are straight simplices.

        This is far cheaper than their mass matrices.
        """
        domain = self.dofs.domain
        points = domain.points if self._metric else domain.points @ self._scaling.T
        chunk_count = 1 + domain.cell_count // CELLS_PER_CHUNK
        chunks = np.array_split(domain.cells, chunk_count)
        volumes = np.concatenate([_simplex_volumes(points, cells) for cells in chunks])
        return volumes * self._metric.densities if self._metric else volumes

    def _form(self, space: dolfinx.fem.FunctionSpace, stiffness: bool) -> dolfinx.fem.Form:
        """The compiled bilinear form of A if `stiffness` is set, and else of M."""
        mesh = space.mesh
        tdim = mesh.topology.dim
        volume_factor, metric = self._coefficients(mesh, stiffness)
        quadrature = {"quadrature_degree": mass_degree(space)}

        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        gradients = ufl.inner(metric * ufl.grad(u), ufl.grad(v))
        form = volume_factor * (u * v + gradients) * ufl.dx(metadata=quadrature)
        if self._robin and stiffness:
            normal = ufl.FacetNormal(mesh)
            area_factor = volume_factor * ufl.sqrt(ufl.inner(metric * normal, normal))
            facets = self.dofs.domain.boundary
            tags = dolfinx.mesh.meshtags(mesh, tdim - 1, facets, np.ones_like(facets))
            ds = ufl.ds(1, subdomain_data=tags, metadata=quadrature)
            form += area_factor / ROBIN_DIVISOR * u * v * ds
        return compile_cached(
            mesh.comm, lambda options: dolfinx.fem.form(form, jit_options=options)
        )

    def _coefficients(
        self, mesh: dolfinx.mesh.Mesh, stiffness: bool
    ) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
        """What the change to units of 1/κ makes of dx, and the matrix between the gradients.

        They enter as Constants or as Functions, and the matrix is zero for M, so that one compiled
        form serves every model and both matrices.
        """
        gradient_weight = 1.0 if stiffness else 0.0
        if self._metric:
            tensors = gradient_weight * self._metric.tensors(-1)
            return _by_cell(mesh, self._metric.densities), _by_cell(mesh, tensors)
        determinant = np.prod(np.linalg.svd(self._scaling, compute_uv=False)[: mesh.topology.dim])
        inverse = np.linalg.pinv(self._scaling)
        volume_factor = dolfinx.fem.Constant(mesh, float(determinant))
        return volume_factor, dolfinx.fem.Constant(mesh, gradient_weight * inverse @ inverse.T)


def largest_eigenvalues(mass: Array, shifted_stiffness: Array) -> Array:
    """Return the largest eigenvalue of M⁻¹A for each cell, given the cells' matrices."""
    # With M = L Lᵀ, the symmetric L⁻¹ A L⁻ᵀ has the same eigenvalues.
    inverse = np.linalg.inv(np.linalg.cholesky(mass))
    return np.linalg.eigvalsh(inverse @ shifted_stiffness @ inverse.transpose(0, 2, 1))[:, -1]


def _by_cell(mesh: dolfinx.mesh.Mesh, values: Array) -> dolfinx.fem.Function:
    """The piecewise constant Function with these numbers or matrices in the owned cells."""
    shape = values.shape[1:]
    space = dolfinx.fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0))
    function = dolfinx.fem.Function(space)
    function.x.array.reshape(-1, *shape)[space.dofmap.list[: len(values), 0]] = values
    return function


def _simplex_volumes(points: Array, cells: Array) -> Array:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    _, tdim, gdim = edges.shape
    if tdim < gdim:  # take the edges to coordinates within each cell's own plane
        edges = np.linalg.qr(edges.transpose(0, 2, 1), mode="r")
    return np.abs(np.linalg.det(edges)) / math.factorial(tdim)

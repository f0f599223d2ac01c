"""The degrees of freedom (dofs) of a DOLFINx function space, and the spaces that are supported."""

import math
from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy
import ufl

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION, Dofs
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors, global_top
from dnaspde.fem.jit import compile_cached
from dnaspde.fem.linalg.matrix import PetscMatrix, from_owned_rows
from dnaspde.fem.mesh.exact_points import exact_points
from dnaspde.fem.mesh.fingerprint import mesh_fingerprint
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.point_location import PointLocations, locate
from dnaspde.fenics.topology import global_dof_indices
from dnaspde.fenics.versions import coordinate_element, interpolation_points, is_simplex

SUPPORTED_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")

# Of the domain's diameter: by this a point is moved, so that of equally far dofs one is nearest.
NEAREST_TIE_BREAK = 1e-7

MAX_ROUNDING_MOVE = 1e-12  # of the largest coordinate: what moving nodes there and back may leave
NEGLIGIBLE_WEIGHT = 1e-12  # a basis function's value up to this is taken for a rounded zero


def check_space(space: object) -> None:
    """Raise ValueError unless `space` is a mesh or a function space that a field can live in."""
    if isinstance(space, dolfinx.mesh.Mesh):
        _check_mesh(space)
    elif isinstance(space, dolfinx.fem.FunctionSpace):
        _check_mesh(space.mesh)
        _check_element(space)
    else:
        raise ValueError(
            f"A MeshField needs a DOLFINx mesh or function space, not {space!r:.60}. "
            "read_mesh makes a mesh from a file."
        )


def _check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    cell = mesh.topology.cell_name()
    if cell not in SUPPORTED_CELLS:
        raise ValueError(f"The cells must be {', '.join(SUPPORTED_CELLS)}, not {cell}.")
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"The mesh's coordinates must be float64, not {mesh.geometry.x.dtype}.")
    if not np.isfinite(mesh.geometry.x).all():
        raise ValueError("The mesh has a coordinate that is not finite.")


def _check_element(space: dolfinx.fem.FunctionSpace) -> None:
    element = space.ufl_element()
    if space.component():
        raise ValueError("The space is part of another. Pass space.collapse()[0] instead.")
    if element.is_mixed or not (element.is_quadrature or _has_point_values(element)):
        raise ValueError(
            "The space must be Lagrange, continuous or not, with point values as its dofs, or a "
            f"quadrature space; not {element}."
        )


def _has_point_values(element: basix.ufl._ElementBase) -> bool:
    """Whether it is a Lagrange element whose dofs are values, and not moments."""
    if element.element_family != basix.ElementFamily.P:
        return False
    return element.degree == 0 or element.basix_element.interpolation_is_identity


def _degree_of(space: dolfinx.fem.FunctionSpace) -> int:
    """For a quadrature space, the degree of a Lagrange element with about as many points."""
    if not space.ufl_element().is_quadrature:
        return space.ufl_element().degree
    count, tdim = interpolation_points(space).shape
    return math.ceil(count ** (1 / tdim) - 1e-9) - 1


def mass_degree(space: dolfinx.fem.FunctionSpace) -> int:
    """Return the degree of quadrature that is exact for the mass. UFL's may be far higher."""
    tdim = space.mesh.topology.dim
    geometry_degree = coordinate_element(space.mesh).degree
    if is_simplex(space.mesh):
        jacobian_degree = tdim * (geometry_degree - 1)
    else:
        jacobian_degree = tdim * geometry_degree - 1
    return 2 * space.ufl_element().degree + jacobian_degree


class MeshDofs(Dofs[dolfinx.fem.Function]):
    """The dofs of a Lagrange or quadrature space. Users get their values as a Function.

    Dofs are counted as in DOLFINx's index map: one dof of a vector space holds `components`
    consecutive values. A rank's owned dofs come before its ghosts.

    Attributes:
        space: The function space.
        domain: The geometry of its mesh.
        degree: The polynomial degree of its element, or of one with about as many points.
        is_continuous: Whether neighbouring cells share dofs.
        size_local: How many dofs this rank owns.
        cells: The local dofs of each owned cell, shape (owned cells, dofs of a cell).
        global_indices: The global index of each local dof, shape (owned and ghost dofs,).
    """

    comm: MPI.Intracomm
    may_have_twins = True

    def __init__(self, space: dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace) -> None:
        """Describe a space, or the Lagrange space of degree 1 on a mesh. Collective."""
        if isinstance(space, dolfinx.mesh.Mesh):
            space = dolfinx.fem.functionspace(space, ("Lagrange", 1))
        self.space = space
        self.comm = space.mesh.comm
        self.domain = Domain(space.mesh)
        self.dimension = space.mesh.geometry.dim
        element = space.ufl_element()
        self.degree = _degree_of(space)
        self.is_continuous = not (element.is_quadrature or element.discontinuous)
        self.size_local = space.dofmap.index_map.size_local
        self.size_global = space.dofmap.index_map.size_global
        self.components = space.dofmap.index_map_bs
        self.shape = (self.size_local * self.components,)
        self.cells = space.dofmap.list[: self.domain.cell_count]
        self.global_indices = global_dof_indices(space)
        self._work_vector = dolfinx.fem.Function(space).x
        self._coordinates_at_set_up: Array | None = None

    def __str__(self) -> str:
        topology = self.space.mesh.topology
        cell_count = topology.index_map(topology.dim).size_global
        unknowns = self.size_global * self.components
        return f"{cell_count} {topology.cell_name()} cells, {unknowns} unknowns"

    def fix_coordinates(self) -> None:
        """Note where the mesh's nodes are, for `require_unmoved`."""
        self._coordinates_at_set_up = self.space.mesh.geometry.x.copy()

    def shares_ranks_with(self, other: "MeshDofs") -> bool:
        return self.comm.Compare(other.comm) in (MPI.IDENT, MPI.CONGRUENT)

    def require_unmoved(self) -> None:
        before = self._coordinates_at_set_up
        now = self.space.mesh.geometry.x
        if before is None or np.array_equal(before, now):
            return
        if not np.abs(now - before).max() <= MAX_ROUNDING_MOVE * np.abs(before).max():
            raise ValueError(
                "The mesh has moved since the field was made, and the field has the covariance of "
                "the old one. Make a new MeshField, or move the nodes back."
            )

    def fingerprint(self) -> str:
        """Return a checksum of the mesh that is the same on any partition. Collective."""
        return mesh_fingerprint(self.domain)

    @cached_property
    def points(self) -> Array:
        """The coordinates of the local dofs, shape (owned and ghost dofs, gdim)."""
        return self.space.tabulate_dof_coordinates()[:, : self.dimension]

    @property
    def owned_points(self) -> Array:
        """The coordinates of the owned dofs, shape (size_local, gdim)."""
        return self.points[: self.size_local]

    def exact_points(self) -> Array:
        return exact_points(self.space, self.domain)

    @property
    def outline(self) -> Array:
        return self.domain.points

    def natural_axes(self) -> Iterator[Array]:
        """Yield those of the mesh's plane, and then those of the domain if it is a box."""
        domain = self.domain
        if domain.plane is not None:
            yield domain.plane
            if domain.box_faces:
                yield domain.box_faces.box.axes

    @property
    def scalar(self) -> "MeshDofs":
        return self._first_component if self.space.value_shape else self

    @cached_property
    def _first_component(self) -> "MeshDofs":
        element = self.space.ufl_element()
        if self.components > 1 and not element.is_quadrature:
            return MeshDofs(self.space.sub(0).collapse()[0])
        # DOLFINx takes no subspace of these, but numbers the scalar element's dofs alike.
        scalar = dolfinx.fem.functionspace(self.space.mesh, element.sub_elements[0])
        with collective_errors(self.comm):
            if not np.array_equal(scalar.dofmap.list, self.space.dofmap.list):
                raise ValueError("The space's dofs are renumbered. Pass a newly made space.")
        return MeshDofs(scalar)

    def wrap(self, values: Array, out: dolfinx.fem.Function | None = None) -> dolfinx.fem.Function:
        """Write owned values to `out` or to a new Function, and update its ghosts. Collective."""
        if out is None:
            # A copy shares its communicators; MPI has too few for thousands of new vectors.
            original = self._work_vector._cpp_object
            copy = type(original)(original)
            out = dolfinx.fem.Function(self.space, dolfinx.la.Vector(copy))
        out.x.array[: len(values)] = values
        out.x.scatter_forward()
        return out

    def unwrap(self, name: str, value: object) -> Array:
        """Return the owned values of a Function, a vector or an array; errors call it `name`."""
        if isinstance(value, dolfinx.fem.Function):
            self.check_out(value, name)
            value = value.x.array[: self.shape[0]]
        if isinstance(value, dolfinx.la.Vector):
            value = value.array[: value.block_size * value.index_map.size_local]
        array = getattr(value, "array_r", value)  # a PETSc vector's owned entries
        return super().unwrap(name, array)

    def check_out(self, out: object, name: str = "out") -> None:
        """Raise ValueError unless `out` is None, or a real Function with exactly these dofs."""
        if out is None:
            return
        has_these_dofs = (
            isinstance(out, dolfinx.fem.Function)
            and out.function_space.mesh is self.space.mesh
            and out.ufl_element() == self.space.ufl_element()
            and out.x.array.shape == self._work_vector.array.shape
            and out.x.array.dtype == np.float64
            and np.array_equal(out.function_space.dofmap.list, self.space.dofmap.list)
        )
        if not has_these_dofs:
            raise ValueError(f"{name} must be a real Function in field.space.")

    def assemble_rows(self, form: dolfinx.fem.Form) -> "scipy.sparse.csr_array":
        """Return a scalar bilinear form's owned rows, with global columns. Collective."""
        local = dolfinx.fem.assemble_matrix(form)
        local.scatter_reverse()
        column_map = local.index_map(1)
        global_columns = np.concatenate([np.arange(*column_map.local_range), column_map.ghosts])
        row_starts = local.indptr[: self.size_local + 1]
        entries = slice(row_starts[-1])
        return scipy.sparse.csr_array(
            (local.data[entries].copy(), global_columns[local.indices[entries]], row_starts.copy()),
            shape=(self.size_local, column_map.size_global),
        )

    def mass_matrix(self) -> PetscMatrix:
        """Assemble the M for which uᵀ M v is the integral of u · v. Collective."""
        space = self.scalar.space
        # A quadrature space brings its own rule.
        rule = (
            {} if space.ufl_element().is_quadrature else {"quadrature_degree": mass_degree(space)}
        )
        form = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx(metadata=rule)
        rows = self.scalar.assemble_rows(
            compile_cached(self.comm, lambda options: dolfinx.fem.form(form, jit_options=options))
        )
        if space.ufl_element().is_quadrature:
            self.scalar._make_weights_positive(rows)
        if self.components > 1:
            rows = scipy.sparse.kron(rows, scipy.sparse.identity(self.components), "csr")
        return PetscMatrix(from_owned_rows(self.comm, rows))

    def _make_weights_positive(self, rows: "scipy.sparse.csr_array") -> None:
        """A rule with a weight of 0 or less gives no norm. Its points then share a cell equally."""
        if self.space.ufl_element().custom_quadrature()[1].min() > 0:
            return
        volumes = rows.sum(axis=1)[self.cells].sum(axis=1, keepdims=True)
        shares = np.empty(self.size_local)
        shares[self.cells] = volumes / self.cells.shape[1]
        of_entries = np.repeat(np.arange(self.size_local), np.diff(rows.indptr))
        rows.data = (rows.indices == self._first_owned_index + of_entries) * shares[of_entries]

    def locate(self, points: Array) -> PointLocations:
        """Find the dofs and weights that interpolate at points of shape (n, gdim). Collective.

        Each rank passes points of its own, which may lie in any rank's cells.
        """
        return locate(self.domain, self.basis, self.global_indices[self.cells], points)

    def basis(self, reference_points: Array, nudges: Array | float = 0.0) -> Array:
        """Evaluate a cell's basis functions: (n, tdim) → (n, dofs of a cell).

        A quadrature space has none, so there a point takes the value at the nearest of the rule.
        Its nudge decides between equally near ones.
        """
        element = self.space.element
        if not self.space.ufl_element().is_quadrature:
            return np.asarray(element.basix_element.tabulate(0, reference_points))[0, :, :, 0]
        offsets = (reference_points + nudges)[:, np.newaxis] - interpolation_points(self.space)
        return np.eye(offsets.shape[1])[np.linalg.norm(offsets, axis=2).argmin(axis=1)]

    def observation_operator(self, points: Array) -> tuple["scipy.sparse.csr_array", Array]:
        """Build this rank's columns of the matrix that evaluates a field at points. Collective.

        Args:
            points: The same on all ranks, shape (n, gdim).

        Returns:
            A matrix of shape (n, size_local), whose products with the owned values add up over
            the ranks to the values at the points; and whether each point lies in the mesh.
        """
        own_points = points if self.comm.rank == 0 else points[:0]
        global_dofs, weights, inside = messages.bcast(self.comm, self.locate(own_points))

        local_dofs = global_dofs - self._first_owned_index
        is_owned = (local_dofs >= 0) & (local_dofs < self.size_local)
        rows, slots = np.nonzero(is_owned & (np.abs(weights) > NEGLIGIBLE_WEIGHT))
        matrix = scipy.sparse.csr_array(
            (weights[rows, slots], (rows, local_dofs[rows, slots])),
            shape=(len(points), self.size_local),
        )
        return matrix, inside

    def nearest(self, point: Array) -> int | None:
        """Return the local index of the dof nearest a point; None on other ranks. Collective."""
        offsets = self.owned_points - point
        offsets -= NEAREST_TIE_BREAK * self.spans * TIE_BREAK_DIRECTION[: self.dimension]
        distances = np.linalg.norm(offsets, axis=1)
        # Of several at one place, as on a crack, it is the one in the point's own cell.
        distances[self.observation_operator(point[np.newaxis])[0].indices] -= self.resolution.min()
        global_index = global_top(self.comm, -distances, self.global_indices[: self.size_local])[0]
        index = int(global_index) - self._first_owned_index
        return index if 0 <= index < self.size_local else None

    @property
    def _first_owned_index(self) -> int:
        return self.space.dofmap.index_map.local_range[0]

    @property
    def boundary_dofs(self) -> Array:
        """The local dofs on each facet in `domain.boundary`, those of its vertices first."""
        cells, places = self.domain.boundary_cells
        closures = self.space.element.basix_element.entity_closure_dofs[-2]
        return np.take_along_axis(self.space.dofmap.list[cells], np.array(closures)[places], axis=1)

    def on_facets(self, facets: Array) -> Array:
        """Mark the owned dofs of a scalar space that lie on any rank's `facets`. Collective."""
        tdim = self.domain.dimension
        self.space.mesh.topology.create_connectivity(tdim - 1, tdim)
        dofs = dolfinx.fem.locate_dofs_topological(self.space, tdim - 1, facets, remote=False)
        marks = np.zeros(len(self.global_indices))
        marks[dofs] = 1
        return self.to_owners(marks) > 0

    def scatter_add(self, dof_indices: Array, values: Array) -> Array:
        """Add `values[i]` to each dof in `dof_indices[i]`, for a scalar space. Collective.

        Args:
            dof_indices: Local dofs of some cells or facets, shape (n, dofs of each).
            values: One value for each of them, shape (n,).

        Returns:
            The sums over all ranks at the owned dofs, shape (size_local,).
        """
        repeated = np.repeat(values, dof_indices.shape[1])
        sums = np.bincount(dof_indices.ravel(), repeated, minlength=len(self.global_indices))
        return self.to_owners(sums)

    def mean_over_cells(self, values: Array) -> Array:
        """Return each owned dof's mean of its cells' values, which may be arrays. Collective."""
        columns = values.reshape(len(values), math.prod(values.shape[1:])).T
        sums = np.array([self.scatter_add(self.cells, column) for column in columns])
        means = sums / self.scatter_add(self.cells, np.ones(len(values)))
        return means.T.reshape(self.size_local, *values.shape[1:])

    def to_owners(self, values: Array) -> Array:
        """Add a scalar space's ghost values to their owners', and return the owned. Collective."""
        self._work_vector.array[:] = values
        self._work_vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._work_vector.array[: self.size_local].copy()

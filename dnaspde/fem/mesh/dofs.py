"""The degrees of freedom of a function space."""

from functools import cached_property, partial
from typing import Any

import basix
import dolfinx
import numpy as np
import scipy
import ufl

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION, Dofs
from dnaspde.core.parallel.collectives import collective_errors, global_top
from dnaspde.fem.jit import compile_cached
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.point_location import locate
from dnaspde.fenics.topology import global_dof_indices

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def check_space(space: Any) -> None:
    """Refuse what is neither a mesh nor a space that a field can live in."""
    if not isinstance(space, dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace):
        raise ValueError(
            f"A MeshField needs a DOLFINx mesh or function space, not {space!r:.60}. "
            "read_mesh makes a mesh from a file."
        )
    mesh = getattr(space, "mesh", space)
    if mesh.topology.cell_name() not in CELLS:
        raise ValueError(f"The cells must be {', '.join(CELLS)}, not {mesh.topology.cell_name()}.")
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"The mesh's coordinates must be float64, not {mesh.geometry.x.dtype}.")
    if not np.isfinite(mesh.geometry.x).all():
        raise ValueError("The mesh has a coordinate that is not finite.")
    if space is mesh:
        return
    element = space.ufl_element()
    if space.component():
        raise ValueError("The space is part of another. Pass space.collapse()[0] instead.")
    if (
        element.is_mixed
        or element.is_quadrature
        or element.element_family != basix.ElementFamily.P
        or (element.discontinuous and element.degree > 0)
    ):
        raise ValueError(f'The space must be continuous Lagrange or ("DG", 0), not {element}.')


def _scrambled(keys: Array) -> Array:
    for _ in range(2):
        keys = (keys ^ (keys >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return keys


class MeshDofs(Dofs[dolfinx.fem.Function]):
    """Values are a rank's owned degrees of freedom, and are handed out as a Function."""

    def __init__(self, space: Any) -> None:
        if isinstance(space, dolfinx.mesh.Mesh):
            space = dolfinx.fem.functionspace(space, ("Lagrange", 1))
        self.space, self.comm = space, space.mesh.comm
        self.domain = Domain(space.mesh)
        self.dimension = space.mesh.geometry.dim
        index_map = space.dofmap.index_map
        self.size_local, self.size_global = index_map.size_local, index_map.size_global
        self.components, self.degree = space.dofmap.index_map_bs, space.ufl_element().degree
        self.shape = (self.size_local * self.components,)
        self.cells = space.dofmap.list[: self.domain.cell_count]  # (owned cells, dofs)
        self.global_indices = global_dof_indices(space)
        self._vector = dolfinx.fem.Function(space).x

    def __str__(self) -> str:
        topology = self.space.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        return (
            f"{cells} {topology.cell_name()} cells, {self.size_global * self.components} unknowns"
        )

    @cached_property
    def points(self) -> Array:
        """(owned and ghost dofs, coordinates)."""
        return self.space.tabulate_dof_coordinates()[:, : self.dimension]

    @property
    def owned_points(self) -> Array:
        return self.points[: self.size_local]

    @property
    def scalar(self) -> "MeshDofs":
        """The same nodes in the same order, with one component."""
        return self._component if self.space.value_shape else self

    @cached_property
    def _component(self) -> "MeshDofs":
        return MeshDofs(self.space.sub(0).collapse()[0])

    def unwrap(self, name: str, value: Any) -> Array:
        if isinstance(value, dolfinx.fem.Function):
            self.check_out(value, name)
            value = value.x.array[: self.shape[0]]
        return super().unwrap(name, getattr(value, "array_r", value))

    def evaluate(self, name: str, value: Any, positive: bool = False) -> Array:
        """Owned values of a Function, a UFL expression, a function of x, or constant components."""
        function = self.wrap(np.zeros(self.shape))
        if isinstance(value, ufl.core.expr.Expr):
            own = self.space.mesh.ufl_domain()
            if ufl.domain.extract_domains(value) != (own,) or (
                value.ufl_shape != self.space.value_shape
            ):
                raise ValueError(f"{name} must have the field's mesh and its values' shape.")
            if not isinstance(value, dolfinx.fem.Function):
                make = partial(
                    dolfinx.fem.Expression, value, self.space.element.interpolation_points
                )
                value = compile_cached(self.comm, lambda options: make(jit_options=options))
        with collective_errors(self.comm):
            if isinstance(value, list | tuple):
                return self.unwrap(name, np.tile(value, self.size_local))
            try:
                function.interpolate(value)
            except (TypeError, RuntimeError, AssertionError) as error:
                wanted = f"shape ({self.components}, n)" if self.components > 1 else "n values"
                raise ValueError(
                    f"{name} must be a number, a Function, or map x of shape (3, n) to {wanted}."
                ) from error
            values = self.unwrap(name, function)
            if positive and (values <= 0).any():
                raise ValueError(f"{name} must be above 0 everywhere, not {values.min():g}.")
        return values

    def locate(self, points: Array) -> tuple[Array, Array, Array]:
        """For this rank's points: global dofs, their weights, and which lie in the mesh."""
        element = self.space.element.basix_element
        return locate(self.domain, element, self.global_indices[self.cells], points)

    def observation_operator(self, points: Array) -> tuple[Any, Array]:
        # A point on a facet would belong to either cell; the nudge decides alike on any partition.
        nudge = (
            0
            if self.degree
            else 1e-10 * self.domain.diameter * TIE_BREAK_DIRECTION[: self.dimension]
        )
        mine = (points + nudge)[: None if self.comm.rank == 0 else 0]
        dof_indices, weights, inside = self.comm.bcast(self.locate(mine))
        dof_indices = dof_indices - self.space.dofmap.index_map.local_range[0]
        rows, columns = np.nonzero(
            (dof_indices >= 0) & (dof_indices < self.size_local) & (np.abs(weights) > 1e-12)
        )
        entries = weights[rows, columns], (rows, dof_indices[rows, columns])
        return scipy.sparse.csr_array(entries, (len(points), self.size_local)), inside

    def fingerprint(self) -> str:
        """Of the cells and their nodes, as the file numbers them; the same on any partition."""
        domain, geometry = self.domain, self.space.mesh.geometry
        keys = geometry.input_global_indices.astype(np.uint64)
        for coordinate in np.ascontiguousarray(domain.points.T + 0.0).view(np.uint64):
            keys = _scrambled(keys ^ coordinate)
        keys = _scrambled(keys[domain.cells].sum(axis=1))
        return f"{self.comm.allreduce(int(keys.sum())) % 2**64:016x}"

    def scatter_add(self, dof_indices: Array, values: Array) -> Array:
        """For each owned dof, the sum over all ranks of the values whose rows of `dofs` hold it."""
        spread = np.repeat(values, dof_indices.shape[1])
        return self.to_owners(np.bincount(dof_indices.ravel(), spread, len(self.global_indices)))

    def check_out(self, out: Any, name: str = "out") -> None:
        if out is None:
            return
        if not isinstance(out, dolfinx.fem.Function) or not (
            out.function_space.mesh is self.space.mesh
            and out.ufl_element() == self.space.ufl_element()
            and out.x.array.shape == self._vector.array.shape
            and out.x.array.dtype == np.float64
            and np.array_equal(out.function_space.dofmap.list, self.space.dofmap.list)
        ):
            raise ValueError(f"{name} must be a real Function in field.space.")

    def wrap(self, values: Array, out: Any = None) -> dolfinx.fem.Function:
        if out is None:
            # A copy shares its communicators; MPI has too few for thousands of new vectors.
            original = self._vector._cpp_object
            out = dolfinx.fem.Function(self.space, dolfinx.la.Vector(type(original)(original)))
        out.x.array[: len(values)] = values
        out.x.scatter_forward()
        return out

    def nearest(self, point: Array) -> int | None:
        offsets = self.points[: self.size_local] - point
        offsets -= 1e-7 * self.domain.diameter * TIE_BREAK_DIRECTION[: self.dimension]
        number = global_top(
            self.comm, -np.linalg.norm(offsets, axis=1), self.global_indices[: self.size_local]
        )[0]
        index = int(number) - self.space.dofmap.index_map.local_range[0]
        return index if 0 <= index < self.size_local else None

    def on_facets(self, facets: Array) -> Array:
        """Which owned dofs lie on these facets, or on those that other ranks name."""
        dimension = self.domain.dimension
        self.space.mesh.topology.create_connectivity(dimension - 1, dimension)
        marks = np.zeros(len(self.global_indices))
        marks[dolfinx.fem.locate_dofs_topological(self.space, dimension - 1, facets, False)] = 1
        return self.to_owners(marks) > 0

    def to_owners(self, values: Array) -> Array:
        """Add the ghosts' values to their owners', and return the owned ones."""
        self._vector.array[:] = values
        self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._vector.array[: self.size_local].copy()

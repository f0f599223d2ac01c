"""The degrees of freedom of a function space."""

from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.nodes import Nodes
from dnaspde.core.ranks import best
from dnaspde.fem.domain import SKEW, Domain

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
        or element.discontinuous
        or space.value_shape
    ):
        raise ValueError(f"The space must be scalar, continuous Lagrange, not {element}.")


class MeshNodes(Nodes):
    """Values are a rank's owned degrees of freedom, and are handed out as a Function."""

    def __init__(self, space: Any) -> None:
        if isinstance(space, dolfinx.mesh.Mesh):
            space = dolfinx.fem.functionspace(space, ("Lagrange", 1))
        self.space, self.comm = space, space.mesh.comm
        self.domain = Domain(space.mesh)
        self.dimension = space.mesh.geometry.dim
        index_map = space.dofmap.index_map
        self.size, self.count = index_map.size_local, index_map.size_global
        self.shape = (self.size,)
        self.cells = space.dofmap.list[: self.domain.cell_count]  # (owned cells, dofs)
        self.numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self._vector = dolfinx.fem.Function(space).x

    def __str__(self) -> str:
        topology = self.space.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        return f"{cells} {topology.cell_name()} cells, {self.count} unknowns"

    @cached_property
    def points(self) -> Array:
        """(owned and ghost dofs, coordinates)."""
        return self.space.tabulate_dof_coordinates()[:, : self.dimension]

    def check_out(self, out: Any) -> None:
        if out is None:
            return
        if not isinstance(out, dolfinx.fem.Function) or not (
            out.function_space.mesh is self.space.mesh
            and out.ufl_element() == self.space.ufl_element()
            and out.x.array.shape == self._vector.array.shape
            and out.x.array.dtype == np.float64
            and np.array_equal(out.function_space.dofmap.list, self.space.dofmap.list)
        ):
            raise ValueError("out must be a real Function in field.space.")

    def wrap(self, values: Array, out: Any = None) -> dolfinx.fem.Function:
        if out is None:
            # A copy shares its communicators; MPI has too few for thousands of new vectors.
            original = self._vector._cpp_object
            out = dolfinx.fem.Function(self.space, dolfinx.la.Vector(type(original)(original)))
        out.x.array[: len(values)] = values
        out.x.scatter_forward()
        return out

    def nearest(self, point: Array) -> int | None:
        offsets = self.points[: self.size] - point
        offsets -= 1e-7 * self.domain.diameter * SKEW[: self.dimension]
        number = best(self.comm, -np.linalg.norm(offsets, axis=1), self.numbers)
        index = int(number) - self.space.dofmap.index_map.local_range[0]
        return index if 0 <= index < self.size else None

    def on_facets(self, facets: Array) -> Array:
        """Which owned dofs lie on these facets, or on those that other ranks name."""
        dimension = self.domain.dimension
        self.space.mesh.topology.create_connectivity(dimension - 1, dimension)
        marks = np.zeros(len(self.numbers))
        marks[dolfinx.fem.locate_dofs_topological(self.space, dimension - 1, facets, False)] = 1
        return self.to_owners(marks) > 0

    def to_owners(self, values: Array) -> Array:
        """Add the ghosts' values to their owners', and return the owned ones."""
        self._vector.array[:] = values
        self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._vector.array[: self.size].copy()

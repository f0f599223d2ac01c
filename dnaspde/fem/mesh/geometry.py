"""The shape of a mesh's domain: its extent, its plane, its boundary, and whether it is a box.

As in DOLFINx, tdim is the dimension of the cells and gdim the number of coordinates of a point.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.parallel.collectives import global_max, global_min, global_quantile, global_top
from dnaspde.fenics.topology import exterior_facets, owned_cell_count
from dnaspde.fenics.versions import cell_nodes, coordinate_element, facet_nodes

# Empirical tolerances, which allow for coordinates that a mesh file has rounded.
FLATNESS_TOLERANCE = 1e-5  # of the diameter: how far a node may lie off a plane or a box's face
FLAT_SHARE_OF_CELL = 0.05  # or this share of the finer cells, which changes distances by 0.1%
FINE_CELLS = 0.1  # the quantile of the cells' shortest edges that stands for the finer ones
THIN_SIDE_TOLERANCE = 1e-2  # of a box's side: caps that distance, to keep a thin box's faces apart
ORTHOGONALITY_TOLERANCE = 1e-3  # the spread of the singular values of a box's unit normals
SYMMETRY_SLACK = 20  # times the rounding: more than it can move a box's middle along a diagonal

PARALLEL_COSINE = 0.7  # about cos 45°, halfway between parallel and perpendicular normals
# A coordinate axis whose projection is shorter than this gives a plane no axis. It is below 1/√3,
# so enough of them pass, and it is a length that no ordinary plane gives, so there are no ties.
MIN_PROJECTED_LENGTH = 1 / np.e


@dataclass(frozen=True)
class Box:
    """A box in any orientation: the points x with low ≤ axes @ x ≤ high.

    Attributes:
        axes: The directions of its edges as orthonormal rows, shape (dimension, gdim).
        low: The position of the lower face along each axis, shape (dimension,).
        high: That of the upper face.
    """

    axes: Array
    low: Array
    high: Array

    @property
    def sides(self) -> Array:
        """The box's length along each axis."""
        return self.high - self.low

    def local(self, points: Array) -> Array:
        """Return the distances of points from the lower faces: (..., gdim) → (..., dimension)."""
        return points @ self.axes.T - self.low


class BoxFaces(NamedTuple):
    """A domain that is a box, and for each of its axes the owned facets of the two faces."""

    box: Box
    facets: list[Array]


class Domain:
    """The region that a mesh covers.

    Creating one is collective, and so is the first use of each property. What describes the whole
    domain (`bounds`, `diameter`, `plane` and the box of `box_faces`) is the same on any partition.

    Attributes:
        mesh: The DOLFINx mesh.
        comm: Its communicator.
        dimension: Its topological dimension, tdim.
        points: The coordinates of this rank's geometry nodes, shape (owned and ghost nodes, gdim).
        cell_count: How many cells this rank owns.
        cells: The rows of `points` that make each owned cell, shape (cell_count, nodes of a cell).
        bounds: The bounding box along the coordinate axes.
        diameter: The length of that box's diagonal.
        max_flat_thickness: A limit that the model's length sets, before `plane` is first read.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh = mesh
        self.comm: MPI.Intracomm = mesh.comm
        self.dimension = mesh.topology.dim
        self.points = mesh.geometry.x[:, : mesh.geometry.dim]
        self.cell_count = owned_cell_count(mesh)
        self.cells = cell_nodes(mesh)[: self.cell_count]
        self.bounds = self.box_along(np.eye(mesh.geometry.dim))
        self.diameter = float(np.linalg.norm(self.bounds.sides))
        self.max_flat_thickness = np.inf
        self._rounding = FLATNESS_TOLERANCE * self.diameter  # of the coordinates

    @property
    def coordinate_element(self) -> basix.finite_element.FiniteElement:
        """The scalar element that maps the reference cell to each cell."""
        return coordinate_element(self.mesh)

    def box_along(self, axes: Array) -> Box:
        """Return the smallest box with these axes that holds the mesh's nodes. Collective."""
        projected = self.points @ axes.T
        return Box(axes, global_min(self.comm, projected), global_max(self.comm, projected))

    def cell_extents(self, axes: Array) -> Array:
        """Return the length of each owned cell along each axis.

        Args:
            axes: Directions as rows, shape (k, gdim). A row's length scales the result.

        Returns:
            An array of shape (cell_count, k).
        """
        extents = np.empty((len(axes), self.cell_count))
        for extent, projected in zip(extents, (self.points @ axes.T).T):
            positions = projected.take(self.cells.T)
            np.subtract(positions.max(axis=0), positions.min(axis=0), out=extent)
        return extents.T

    def cell_sizes(self, axes: Array) -> Array:
        """Return the greatest of each owned cell's `cell_extents`, shape (cell_count,)."""
        return self.cell_extents(axes).max(axis=1)

    def shortest_edges(self, axes: Array) -> Array:
        """Return the least distance between two vertices of each owned cell, along `axes`."""
        projected = self.points @ axes.T
        squares = np.full(self.cell_count, np.inf)
        for first, second in itertools.combinations(self.cell_vertices.T, 2):
            edges = projected[first] - projected[second]
            np.minimum(squares, np.einsum("ij,ij->i", edges, edges), out=squares)
        return np.sqrt(squares)

    @property
    def cell_vertices(self) -> Array:
        """The columns of `cells` that hold the vertices."""
        return self.cells[:, : len(basix.topology(self.mesh.basix_cell())[0])]

    def cell_jacobians(self) -> Array:
        """Return the derivative of each owned cell's map at its centre: (cells, gdim, tdim)."""
        centre = np.mean(basix.geometry(self.mesh.basix_cell()), axis=0, keepdims=True)
        gradients = np.asarray(self.coordinate_element.tabulate(1, centre))[1:, 0, :, 0]
        return np.einsum("cnx,an->cxa", self.points[self.cells], gradients)

    @cached_property
    def plane(self) -> Array | None:
        """Orthonormal axes of the line, plane or space that holds the mesh, shape (tdim, gdim).

        It is None if the mesh is a curved line or surface. Rounded coordinates leave a flat mesh
        a thickness, which may be a small share of its finer cells, up to `max_flat_thickness`.
        """
        if self.dimension == self.points.shape[1]:
            return self.bounds.axes
        normals = self._least_squares_normals()
        thickness = self.box_along(normals).sides.max()
        fine_edge = global_quantile(self.comm, self.shortest_edges(self.bounds.axes), FINE_CELLS)
        rounding = min(FLAT_SHARE_OF_CELL * fine_edge, self.max_flat_thickness)
        if thickness > max(FLATNESS_TOLERANCE * self.diameter, rounding):
            return None
        self._rounding = max(self._rounding, 2 * thickness)
        return _orthogonal_complement(normals)

    def _least_squares_normals(self) -> Array:
        """Find the gdim - tdim directions, as rows, in which the nodes spread least."""
        owned = self.points[: self.mesh.geometry.index_map().size_local]
        centre = self.comm.allreduce(owned.sum(axis=0)) / self.comm.allreduce(len(owned))
        scatter_matrix = self.comm.allreduce((owned - centre).T @ (owned - centre))
        _, eigenvectors = np.linalg.eigh(scatter_matrix)  # by ascending eigenvalue
        return eigenvectors[:, : -self.dimension].T

    @cached_property
    def boundary(self) -> Array:
        """The local indices of the owned facets on the boundary."""
        return exterior_facets(self.mesh)

    @cached_property
    def boundary_cells(self) -> tuple[Array, Array]:
        """For each facet in `boundary`, its cell, and which of that cell's facets it is."""
        tdim = self.dimension
        topology = self.mesh.topology
        facets = self.boundary
        topology.create_connectivity(tdim, tdim - 1)
        facet_to_cell = topology.connectivity(tdim - 1, tdim)
        cells = facet_to_cell.array[facet_to_cell.offsets[facets]]
        facets_per_cell = len(basix.topology(self.mesh.basix_cell())[-2])
        cell_facets = topology.connectivity(tdim, tdim - 1).array.reshape(-1, facets_per_cell)
        return cells, (cell_facets[cells] == facets[:, np.newaxis]).argmax(axis=1)

    def has_boundary(self) -> bool:
        """Return whether any rank has a boundary facet; a closed surface has none. Collective."""
        return self.comm.allreduce(len(self.boundary)) > 0

    @cached_property
    def boundary_points(self) -> Array:
        """The nodes of each facet in `boundary`, vertices first, shape (facets, nodes, gdim)."""
        return self.points[facet_nodes(self.mesh, self.boundary)]

    @cached_property
    def box_faces(self) -> BoxFaces | None:
        """The box that the domain fills, in any orientation, and its faces; or else None."""
        if self.plane is None or not self._could_be_box() or not self.has_boundary():
            return None
        axes = self._candidate_box_axes(self.plane)
        if axes is None:
            return None
        box = self.box_along(axes)
        positions = box.local(self.boundary_points)
        tolerance = np.minimum(self._rounding, THIN_SIDE_TOLERANCE * box.sides)
        on_lower_face = (positions <= tolerance).all(axis=1)  # (facets, axes)
        on_upper_face = (positions >= box.sides - tolerance).all(axis=1)
        on_face = on_lower_face | on_upper_face
        on_no_face = ~on_face.any(axis=1)
        if self.comm.allreduce(int(on_no_face.sum())):
            return None
        return BoxFaces(box, [self.boundary[mask] for mask in on_face.T])

    def _could_be_box(self) -> bool:
        """A quick test, before the facets are found: a box has one middle along every direction."""
        directions = np.array(list(itertools.product((1, -1, 0), repeat=len(self.bounds.axes))))
        along = self.box_along(directions[: len(directions) // 2])
        centre = (self.bounds.low + self.bounds.high) / 2
        offsets = (along.low + along.high) / 2 - along.axes @ centre
        return bool(np.abs(offsets).max() <= SYMMETRY_SLACK * self._rounding)

    def _candidate_box_axes(self, plane: Array) -> Array | None:
        """Find the axes that the domain has if it is a box; None if its normals rule that out.

        Their signs and their order depend on their directions alone, and so not on the partition.
        """
        if self.dimension == 1:
            return plane
        tie_break = TIE_BREAK_DIRECTION[: self.dimension]
        normals = self._facet_normals(plane)
        axes = []
        for _ in range(self.dimension):
            if not self.comm.allreduce(len(normals)):
                return None
            direction, is_parallel = self._dominant_direction(normals)
            axes.append(direction / np.linalg.norm(direction) * np.sign(direction @ tie_break))
            normals = normals[~is_parallel]
        axes.sort(key=lambda axis: -axis @ tie_break)

        # U Vᵀ is the orthogonal matrix nearest to U Σ Vᵀ.
        u, singular_values, vt = np.linalg.svd(axes)
        if np.ptp(singular_values) < ORTHOGONALITY_TOLERANCE:
            return u @ vt @ plane
        return None

    def _facet_normals(self, plane: Array) -> Array:
        """Compute boundary normals in the plane's axes, of either sign and scaled by facet size."""
        edges = (self.boundary_points[:, 1:] - self.boundary_points[:, :1]) @ plane.T
        if self.dimension == 2:
            return edges[:, 0, ::-1] * [1, -1]  # (x, y) → (y, -x)
        return np.cross(edges[:, 0], edges[:, 1])

    def _dominant_direction(self, normals: Array) -> tuple[Array, Array]:
        """Sum the normals that are about parallel to the longest on any rank, and mark them."""
        lengths = np.linalg.norm(normals, axis=1)
        longest = global_top(self.comm, lengths, normals)[0]
        components = normals @ longest / np.linalg.norm(longest)
        is_parallel = np.abs(components) > PARALLEL_COSINE * lengths
        # The sum over whole faces is accurate even where a file has rounded the coordinates.
        direction = self.comm.allreduce(np.sign(components[is_parallel]) @ normals[is_parallel])
        return direction, is_parallel


def _orthogonal_complement(normals: Array) -> Array:
    """Find orthonormal rows that are perpendicular to the orthonormal rows of `normals`.

    Eigenvectors within a plane may be arbitrary. Gram-Schmidt on the x, y and z axes is not.
    """
    axes: list[Array] = []
    for coordinate_axis in np.eye(normals.shape[1]):
        spanned = np.vstack([normals, *axes])
        projection = coordinate_axis - spanned.T @ (spanned @ coordinate_axis)
        length = np.linalg.norm(projection)
        if length > MIN_PROJECTED_LENGTH:
            axes.append(projection / length)
    return np.array(axes)

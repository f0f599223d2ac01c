"""The shape of a mesh's domain: its extent, its plane, its boundary, and whether it is a box."""

from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.core.parallel.collectives import global_max, global_min, global_top
from dnaspde.fenics.topology import exterior_facets, owned_cell_count


@dataclass(frozen=True)
class Box:
    """The points x with low ≤ axes @ x ≤ high."""

    axes: Array  # (dimension, coordinates), orthonormal rows
    low: Array
    high: Array

    @property
    def sides(self) -> Array:
        return self.high - self.low

    def local(self, points: Array) -> Array:
        """Distances from the lower faces."""
        return points @ self.axes.T - self.low


class Domain:
    """Every property is collective, and has the same value on any partition."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.dimension = mesh.topology.dim
        self.points = mesh.geometry.x[:, : mesh.geometry.dim]
        self.cell_count = owned_cell_count(mesh)
        self.cells = mesh.geometry.dofmaps[0][: self.cell_count]  # (owned cells, nodes)
        self.bounds = self.box_along(np.eye(mesh.geometry.dim))
        self.diameter = float(np.linalg.norm(self.bounds.sides))

    def box_along(self, axes: Array) -> Box:
        """The smallest box with these axes that holds the mesh."""
        along = self.points @ axes.T
        return Box(axes, global_min(self.comm, along), global_max(self.comm, along))

    def cell_extents(self, axes: Array) -> Array:
        """(owned cells, axes): how far each cell reaches along each."""
        along = self.points @ axes.T
        low = along[self.cells[:, 0]]
        high = low.copy()
        for corner in self.cells.T[1:]:
            np.minimum(low, at := along[corner], out=low)
            np.maximum(high, at, out=high)
        return high - low

    def cell_sizes(self, axes: Array) -> Array:
        """Each owned cell's greatest extent."""
        return self.cell_extents(axes).max(axis=1)

    @cached_property
    def plane(self) -> Array | None:
        """Orthonormal axes of the line, plane or space that holds the mesh; None if it curves."""
        if self.dimension == self.points.shape[1]:
            return self.bounds.axes
        owned = self.points[: self.mesh.geometry.index_map().size_local]
        centre = self.comm.allreduce(owned.sum(axis=0)) / self.comm.allreduce(len(owned))
        _, vectors = np.linalg.eigh(self.comm.allreduce((owned - centre).T @ (owned - centre)))
        normals = vectors[:, : -self.dimension].T
        if self.box_along(normals).sides.max() > 1e-5 * self.diameter:
            return None
        # Within the plane the eigenvectors may be arbitrary, so project x, y and z onto it.
        axes: list[Array] = []
        for axis in self.bounds.axes:
            taken = np.vstack([normals, *axes])
            axis = axis - taken.T @ (taken @ axis)
            if np.linalg.norm(axis) > TIE_BREAK_DIRECTION[2]:
                axes.append(axis / np.linalg.norm(axis))
        return np.array(axes)

    @cached_property
    def boundary(self) -> Array:
        """The owned facets that have one cell."""
        return exterior_facets(self.mesh)

    @cached_property
    def boundary_points(self) -> Array:
        """(boundary facets, nodes, coordinates), with each facet's corners first."""
        return self.points[
            dolfinx.mesh.entities_to_geometry(self.mesh, self.dimension - 1, self.boundary)
        ]

    @cached_property
    def box_faces(self) -> tuple[Box, list[Array]] | None:
        """If the domain is a box: that, and for each axis the facets of its two faces."""
        if self.plane is None or not self.comm.allreduce(len(self.boundary)):
            return None
        axes = self._face_normals(self.plane)
        if axes is None:
            return None
        box = self.box_along(axes)
        local = box.local(self.boundary_points)
        slack = np.minimum(1e-5 * self.diameter, 1e-2 * box.sides)
        on_face = (local <= slack).all(axis=1) | (local >= box.sides - slack).all(axis=1)
        if self.comm.allreduce(int((~on_face.any(axis=1)).sum())):
            return None
        return box, [self.boundary[column] for column in on_face.T]

    def _face_normals(self, plane: Array) -> Array | None:
        """The axes that the domain has if it is a box, in an order that they alone decide."""
        if self.dimension == 1:
            return plane
        edges = (self.boundary_points[:, 1:] - self.boundary_points[:, :1]) @ plane.T
        if self.dimension == 2:
            normals = edges[:, 0, ::-1] * [1, -1]
        else:
            normals = np.cross(edges[:, 0], edges[:, 1])
        axes = []
        for _ in range(self.dimension):
            if not self.comm.allreduce(len(normals)):
                return None
            areas = np.linalg.norm(normals, axis=1)
            guess = global_top(self.comm, areas, normals)[0]
            along = normals @ guess / np.linalg.norm(guess)
            parallel = np.abs(along) > 0.7 * areas
            # The sum over whole faces is accurate even where a file has rounded the coordinates.
            axis = self.comm.allreduce(np.sign(along[parallel]) @ normals[parallel])
            axes.append(
                axis / np.linalg.norm(axis) * np.sign(axis @ TIE_BREAK_DIRECTION[: len(axis)])
            )
            normals = normals[~parallel]
        axes.sort(key=lambda axis: -axis @ TIE_BREAK_DIRECTION[: len(axis)])
        left, stretch, right = np.linalg.svd(axes)
        return left @ right @ plane if np.ptp(stretch) < 1e-3 else None

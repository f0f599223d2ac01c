"""The boundary facets of all ranks, in an order that does not depend on the partition."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.morton import morton_keys

# Returns, for some owned cells, the matrices from an offset to units of 1/κ: (cells, k, gdim).
CellScalings = Callable[[Array], Array]


class Facets(NamedTuple):
    """Each array has a row for each facet. Curved facets are taken to be straight.

    Attributes:
        dofs: The global indices of its dofs, with those of its vertices first.
        dof_points: Their coordinates, shape (facets, dofs, gdim).
        place_in_cell: Which facet of its cell it is.
        inward: The offset from its centre to its cell's, shape (facets, gdim).
        scaling: Its cell's matrix from an offset to units of 1/κ, shape (facets, k, gdim).
        inner_angles: In 2D, the domain's angle at its two vertices. Otherwise zeros.
    """

    dofs: Array
    dof_points: Array
    place_in_cell: Array
    inward: Array
    scaling: Array
    inner_angles: Array


def gather_facets(dofs: MeshDofs, scalings: CellScalings) -> Facets:
    """Collect the boundary facets of a continuous space on every rank. Collective."""
    domain = dofs.domain
    cells, places = domain.boundary_cells
    facet_dofs = dofs.boundary_dofs
    vertex_dofs = facet_dofs[:, : facet_vertex_count(dofs)]
    centres = dofs.points[vertex_dofs].mean(axis=1)
    cell_centres = domain.points[domain.cell_vertices[cells]].mean(axis=1)
    angles = np.zeros(vertex_dofs.shape)
    if domain.dimension == 2:
        angles = _angle_sums(dofs, scalings)[vertex_dofs]
    own = Facets(
        dofs.global_indices[facet_dofs],
        dofs.points[facet_dofs],
        places,
        cell_centres - centres,
        scalings(cells),
        angles,
    )
    # The two shores of a slit may coincide. Their cells do not.
    keys = np.column_stack([morton_keys(each, domain.bounds) for each in (cell_centres, centres)])
    order = np.lexsort(np.concatenate(messages.allgather(dofs.comm, keys)).T)
    by_rank = messages.allgather(dofs.comm, own)
    return Facets(*(np.concatenate(parts)[order] for parts in zip(*by_rank)))


def facet_vertex_count(dofs: MeshDofs) -> int:
    """Return the number of vertices of a facet."""
    return len(basix.topology(dofs.domain.mesh.basix_cell())[-2][0])


def corner_angles(vertices: Array) -> Array:
    """Return the angles of triangles or quadrilaterals: (n, vertices, k) → (n, vertices)."""
    count = vertices.shape[1]
    ring = [0, 1, 2] if count == 3 else [0, 1, 3, 2]  # Basix numbers a square row by row
    angles = np.empty(vertices.shape[:2])
    for before, corner, after in zip(np.roll(ring, 1), ring, np.roll(ring, -1)):
        first = vertices[:, before] - vertices[:, corner]
        second = vertices[:, after] - vertices[:, corner]
        planes = itertools.combinations(range(vertices.shape[2]), 2)
        minors = [first[:, i] * second[:, j] - first[:, j] * second[:, i] for i, j in planes]
        sines = np.linalg.norm(minors, axis=0)
        angles[:, corner] = np.arctan2(sines, np.einsum("ij,ij->i", first, second))
    return angles


def _angle_sums(dofs: MeshDofs, scalings: CellScalings) -> Array:
    """The sum of the cells' angles at each local dof on the boundary.

    Unlike the angle between two boundary edges, it is right on a curved surface too, and at the
    tip of a slit.
    """
    domain = dofs.domain
    vertex_dofs = dofs.cells[:, : domain.cell_vertices.shape[1]]
    on_boundary = dofs.wrap(dofs.on_facets(domain.boundary)).x.array > 0
    cells = np.flatnonzero(on_boundary[vertex_dofs].any(axis=1))
    vertices = dofs.points[vertex_dofs[cells]]
    angles = corner_angles((vertices - vertices[:, :1]) @ scalings(cells).transpose(0, 2, 1))
    sums = dofs.scatter_add(vertex_dofs[cells].reshape(-1, 1), angles.ravel())
    return dofs.wrap(sums).x.array

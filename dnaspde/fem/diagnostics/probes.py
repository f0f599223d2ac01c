"""Where a mesh is likely to give a wrong covariance: corners, the boundary, and uneven cells."""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.dofs import TIE_BREAK_DIRECTION
from dnaspde.fem.mesh.dofs import MeshDofs

SHARP = 0.09  # the bend of a boundary that turns by 25°


def bends(dofs: MeshDofs) -> Array:
    """At each owned dof: -inf inside, 0 on a straight boundary, and 1/2 at a right angle."""
    domain, dimension = dofs.domain, dofs.domain.dimension
    topology, facets = domain.mesh.topology, domain.boundary
    topology.create_connectivity(dimension, dimension - 1)
    links = topology.connectivity(dimension - 1, dimension)
    cells = links.array[links.offsets[facets]]
    closure = np.array(dofs.space.element.basix_element.entity_closure_dofs[dimension - 1])
    sides = topology.connectivity(dimension, dimension - 1).array.reshape(-1, len(closure))
    side = (sides[cells] == facets[:, np.newaxis]).argmax(axis=1)
    dof_indices = np.take_along_axis(dofs.space.dofmap.list[cells], closure[side], axis=1)

    # The mean of t tᵀ over the facets, for a tangent or normal t, is a projector if all agree.
    edges = domain.boundary_points[:, 1:] - domain.boundary_points[:, :1]
    if dimension == 1:
        directions = np.ones((len(facets), 1))
    else:
        directions = edges[:, 0] if dimension == 2 else np.cross(edges[:, 0], edges[:, 1])
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    count = dofs.scatter_add(dof_indices, np.ones(len(facets)))
    squares = sum(
        dofs.scatter_add(dof_indices, a * b) ** 2 for a in directions.T for b in directions.T
    )
    return np.where(count > 0, 1 - squares / np.maximum(count, 1) ** 2, -np.inf)


def corner_scores(dofs: MeshDofs) -> Array:
    bend = bends(dofs)
    return np.where(bend > SHARP, bend, -np.inf)


def local_sizes(dofs: MeshDofs, anisotropy_transform: Array) -> Array:
    """The mean size of the cells around each owned dof, in lengths."""
    sizes = dofs.domain.cell_sizes(anisotropy_transform)
    return dofs.scatter_add(dofs.cells, sizes) / dofs.scatter_add(dofs.cells, np.ones(len(sizes)))


def places_to_probe(dofs: MeshDofs, anisotropy_transform: Array) -> list[Array]:
    """Scores for the owned dofs, one array for each kind of place."""
    domain, bend = dofs.domain, bends(dofs)
    unit = domain.bounds.local(dofs.owned_points) / domain.diameter
    scattered = np.sin(
        1e4 * unit @ TIE_BREAK_DIRECTION[: dofs.dimension] + 1e3 * (unit**2).sum(axis=1)
    )
    boundary = np.where(bend > -np.inf, 0, -np.inf)
    sizes = local_sizes(dofs, anisotropy_transform)
    neighbours = dofs.scatter_add(dofs.cells, np.ones(len(dofs.cells)))
    remoteness = np.linalg.norm(unit - domain.bounds.sides / domain.diameter / 2, axis=1)
    return [
        np.where(bend > SHARP, bend + 1e-3 * remoteness, -np.inf),
        boundary + remoteness + 0.01 * scattered,
        boundary + scattered,
        boundary + sizes,
        boundary - neighbours + 0.1 * scattered,
        sizes,
        -sizes,
        np.where(bend > -np.inf, -np.inf, sizes / neighbours),
        scattered,
    ]

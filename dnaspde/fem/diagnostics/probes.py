"""Where a mesh is likely to give a wrong covariance: corners, the boundary, and uneven cells."""

import numpy as np

from dnaspde.core.accuracy import SKEW
from dnaspde.core.arguments import Array
from dnaspde.fem.mesh.dofs import MeshNodes

SHARP = 0.09  # the bend of a boundary that turns by 25°


def bends(nodes: MeshNodes) -> Array:
    """At each owned dof: -inf inside, 0 on a straight boundary, and 1/2 at a right angle."""
    domain, dimension = nodes.domain, nodes.domain.dimension
    topology, facets = domain.mesh.topology, domain.boundary
    topology.create_connectivity(dimension, dimension - 1)
    links = topology.connectivity(dimension - 1, dimension)
    cells = links.array[links.offsets[facets]]
    closure = np.array(nodes.space.element.basix_element.entity_closure_dofs[dimension - 1])
    sides = topology.connectivity(dimension, dimension - 1).array.reshape(-1, len(closure))
    side = (sides[cells] == facets[:, np.newaxis]).argmax(axis=1)
    dofs = np.take_along_axis(nodes.space.dofmap.list[cells], closure[side], axis=1)

    # The mean of t tᵀ over the facets, for a tangent or normal t, is a projector if all agree.
    edges = domain.boundary_points[:, 1:] - domain.boundary_points[:, :1]
    if dimension == 1:
        directions = np.ones((len(facets), 1))
    else:
        directions = edges[:, 0] if dimension == 2 else np.cross(edges[:, 0], edges[:, 1])
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    count = nodes.gathered(dofs, np.ones(len(facets)))
    squares = sum(nodes.gathered(dofs, a * b) ** 2 for a in directions.T for b in directions.T)
    return np.where(count > 0, 1 - squares / np.maximum(count, 1) ** 2, -np.inf)


def corner_scores(nodes: MeshNodes) -> Array:
    bend = bends(nodes)
    return np.where(bend > SHARP, bend, -np.inf)


def local_sizes(nodes: MeshNodes, whitening: Array) -> Array:
    """The mean size of the cells around each owned dof, in lengths."""
    sizes = nodes.domain.cell_sizes(whitening)
    return nodes.gathered(nodes.cells, sizes) / nodes.gathered(nodes.cells, np.ones(len(sizes)))


def places_to_probe(nodes: MeshNodes, whitening: Array) -> list[Array]:
    """Scores for the owned dofs, one array for each kind of place."""
    domain, bend = nodes.domain, bends(nodes)
    unit = domain.bounds.local(nodes.owned_points) / domain.diameter
    scattered = np.sin(1e4 * unit @ SKEW[: nodes.dimension] + 1e3 * (unit**2).sum(axis=1))
    boundary = np.where(bend > -np.inf, 0, -np.inf)
    sizes = local_sizes(nodes, whitening)
    neighbours = nodes.gathered(nodes.cells, np.ones(len(nodes.cells)))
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

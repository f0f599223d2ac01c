"""The parts of a boundary that lie within the domain's convex hull: bays, holes and cracks."""

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.grid.embedding.bounding_box import hull_points

HULL_DENSITY = 32  # of `hull_points`; the hull of a disc is then right to about 1%
MIN_DEPTH = 1e-3  # of the nodes' spread; less may come from a file's rounding


def concave_boundary_points(dofs: MeshDofs) -> Array:
    """Return the nodes of this rank's such facets; on a curved mesh, those of all. Collective.

    The hull is that of a few extreme nodes, so a shallow dent in a round body may be missed.
    """
    domain = dofs.domain
    facets = domain.boundary_points
    if domain.plane is None:
        return facets.reshape(-1, dofs.dimension)
    # In coordinates in which the domain is about as wide in every direction.
    comm = dofs.comm
    count = comm.allreduce(len(domain.points))
    centre = comm.allreduce(domain.points.sum(axis=0)) / count
    spans = dofs.spans
    plane = domain.plane if len(domain.plane) < len(spans) else np.diag(1 / spans)
    offsets = (domain.points - centre) @ plane.T
    transform = np.linalg.solve(
        np.linalg.cholesky(comm.allreduce(offsets.T @ offsets) / count), plane
    )

    hull = hull_points(dofs, transform, HULL_DENSITY) - transform @ centre
    if domain.dimension == 1:
        sides = np.array([[1, -hull.max()], [-1, hull.min()]])
    else:
        sides = scipy.spatial.ConvexHull(hull).equations
    middles = (facets.mean(axis=1) - centre) @ transform.T
    depths = -(middles @ sides[:, :-1].T + sides[:, -1]).max(axis=1)
    return facets[depths > MIN_DEPTH].reshape(-1, dofs.dimension)

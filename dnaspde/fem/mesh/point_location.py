"""The cells that points lie in, on whichever rank, and the basis functions' values there."""

import basix
import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.fem.mesh.geometry import Domain

SLACK = 1e-6  # of a cell's size: how far outside a point may lie


def locate(
    domain: Domain, element: basix.finite_element.FiniteElement, numbers: Array, points: Array
) -> tuple[Array, Array, Array]:
    """For this rank's points: a cell's row of `numbers`, the basis there, and if there is a cell.

    Collective. `numbers` has a row of global dofs for each owned cell.
    """
    comm, used = domain.comm, domain.points[domain.cells.ravel()]
    low, high = used.min(axis=0, initial=np.inf), used.max(axis=0, initial=-np.inf)
    margin = 0.25 * domain.cell_sizes(domain.bounds.axes).max(
        initial=0
    )  # curved cells bulge beyond their nodes
    sent = [
        np.flatnonzero(((points >= first) & (points <= last)).all(axis=1))
        for first, last in comm.allgather((low - margin, high + margin))
    ]
    replies = []
    for theirs in comm.alltoall([points[part] for part in sent]):
        outside, cells, reference = _nearest_cells(domain, theirs, margin)
        hit = np.flatnonzero(outside <= SLACK)
        basis = element.tabulate(0, reference[hit])[0, :, :, 0] if len(hit) else numbers[:0] * 0.0
        replies.append((hit, outside[hit], numbers[cells[hit]], basis))
    dofs, weights = np.zeros((2, len(points), element.dim))
    dofs, least = dofs.astype(np.int64), np.full(len(points), np.inf)
    for part, (hit, outside, their_dofs, basis) in zip(sent, comm.alltoall(replies)):
        better = outside < least[part[hit]]
        at = part[hit][better]
        least[at], dofs[at], weights[at] = outside[better], their_dofs[better], basis[better]
    return dofs, weights, least <= SLACK


def _nearest_cells(domain: Domain, points: Array, margin: float) -> tuple[Array, Array, Array]:
    """How far each point lies outside its best owned cell; that cell; the reference point."""
    outside, cells = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    reference = np.zeros((len(points), domain.dimension))
    owned = np.arange(domain.cell_count, dtype=np.int32)
    for padding in (SLACK * margin, margin):  # the wide search is slow, so it gets what is left
        left = np.flatnonzero(outside > SLACK)
        if not len(left) or not len(owned):
            break
        tree = dolfinx.geometry.bb_tree(
            domain.mesh, domain.dimension, padding=padding, entities=owned
        )
        for part in np.array_split(left, 1 + len(left) // 2**14):
            padded = np.pad(points[part], ((0, 0), (0, 3 - points.shape[1])))
            near = dolfinx.geometry.compute_collisions_points(tree, padded)
            if not len(near.array):
                continue
            point = np.repeat(part, np.diff(near.offsets))
            distance, place = _pull_back(domain, points[point], near.array)
            order = np.lexsort((distance, point))
            best = order[np.unique(point[order], return_index=True)[1]]
            at = point[best]
            outside[at], cells[at], reference[at] = distance[best], near.array[best], place[best]
    return outside, cells, reference


def _pull_back(domain: Domain, points: Array, cells: Array) -> tuple[Array, Array]:
    """Newton's method for all pairs at once. DOLFINx's takes one cell, and raises if it fails."""
    mesh = domain.mesh
    shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = domain.points[domain.cells[cells]] - points[:, np.newaxis]
    size = np.abs(nodes - nodes[:, :1]).max(axis=(1, 2))
    nodes /= size[:, np.newaxis, np.newaxis]
    place = np.tile(shape.points.mean(axis=0), (len(cells), 1))
    affine = shape.dim == domain.dimension + 1
    for _ in range(2 if affine else 10):
        tables = np.einsum("kpn,pnx->pkx", shape.tabulate(1, place)[..., 0], nodes)
        miss, slopes = tables[:, 0], tables[:, 1:]
        gram = slopes @ slopes.transpose(0, 2, 1) + 1e-30 * np.eye(domain.dimension)
        place = np.clip(place - np.linalg.solve(gram, slopes @ miss[..., None])[..., 0], -0.5, 1.5)
    beyond = place.sum(axis=1) if mesh.ufl_cell().is_simplex else place.max(axis=1)
    # On a surface of flat cells, a point of the true surface lies a little above them.
    height = np.linalg.norm(miss, axis=1)
    if domain.dimension < points.shape[1]:
        height *= SLACK / 0.2
    return np.max([-place.min(axis=1), beyond - 1, height], axis=0), place

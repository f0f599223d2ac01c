"""Whether a parameter that varies is the same on two meshes, judged by its values."""

import dolfinx
import numpy as np
import ufl

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.varying import UNCHANGED_RTOL
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.parameters import evaluate


def is_same_parameter(
    name: str, first: object, fine: Domain, second: object, coarse: Domain
) -> bool:
    """Compare the parameter on each mesh at the coarse cells' centres. Collective."""
    shape = (coarse.mesh.geometry.dim,) if name == "direction" else ()
    comm = coarse.comm
    centres = _dofs(coarse, "DG", 0, shape)
    expected = evaluate(centres, name, second).reshape(centres.size_local, centres.components)
    allowed = UNCHANGED_RTOL * comm.allreduce(np.abs(expected).sum())
    if not any(isinstance(each, ufl.core.expr.Expr) for each in (first, second)):
        found = evaluate(centres, name, first).reshape(expected.shape)  # a function of x
        return bool(comm.allreduce(np.abs(found - expected).sum()) <= allowed)

    # What belongs to a mesh is known only as well as that mesh resolves it.
    allowed += comm.allreduce(_variation_in_cells(centres.scalar, expected).sum())
    found, inside = _values_at(_dofs(fine, "DG", 0, shape), name, first, centres.owned_points)
    return bool(comm.allreduce(np.abs(found - expected)[inside].sum()) <= allowed)


def _dofs(domain: Domain, family: str, degree: int, shape: tuple[int, ...] = ()) -> MeshDofs:
    element = (family, degree, shape) if shape else (family, degree)
    return MeshDofs(dolfinx.fem.functionspace(domain.mesh, element))


def _values_at(cells: MeshDofs, name: str, parameter: object, points: Array) -> tuple[Array, Array]:
    """The parameter in the cell that holds each point, and whether one does."""
    values = evaluate(cells, name, parameter).reshape(cells.size_local, cells.components)
    indices, _, inside = cells.scalar.locate(points)
    starts = np.cumsum([0, *cells.comm.allgather(cells.size_local)])
    owners = np.searchsorted(starts, indices[:, 0], side="right") - 1
    ranks = range(cells.comm.size)
    asked = messages.alltoall(cells.comm, [indices[owners == k, 0] - starts[k] for k in ranks])
    found = np.empty((len(points), cells.components))
    for rank, reply in enumerate(messages.alltoall(cells.comm, [values[each] for each in asked])):
        found[owners == rank] = reply
    return found, inside


def _variation_in_cells(centres: MeshDofs, values: Array) -> Array:
    """For each cell, the range over its vertices of the means of the cells around them."""
    vertices = _dofs(centres.domain, "Lagrange", 1)
    counts = vertices.scatter_add(vertices.cells, np.ones(len(vertices.cells)))
    ranges = []
    for component in values[centres.cells[:, 0]].T:
        means = vertices.wrap(vertices.scatter_add(vertices.cells, component) / counts).x.array
        ranges.append(np.ptp(means[vertices.cells], axis=1))
    return np.array(ranges)

"""Whether two fields on different meshes have the same model, judged by values and not by names."""

import dataclasses

import dolfinx
import numpy as np
import ufl

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.varying import call_at
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.geometry import Domain
from dnaspde.fem.mesh.parameters import evaluate
from dnaspde.fields.terms import Term
from dnaspde.models.model import Model, entries_of

TRIAL_DISTANCES = np.geomspace(1e-4, 1e2, 200)  # in lengths
SAME_VALUE = 1e-9  # relative
VARYING_PARAMETERS = ("length", "sigma", "angle_degrees", "direction")


def model_difference(on_fine: Term, on_coarse: Term) -> str | None:
    """Say how the terms' models differ, or return None if they do not. Collective."""
    fine, coarse = on_fine.model, on_coarse.model
    if fine is coarse:
        return None
    if repr(fine) != repr(coarse):
        return f"{fine} and {coarse}"
    if not _is_same_function(on_fine.config.model, on_coarse.config.model):
        return f"two functions in {fine}"
    for name in VARYING_PARAMETERS:
        for one, other in zip(entries_of(getattr(fine, name)), entries_of(getattr(coarse, name))):
            if (
                callable(one)
                and one is not other
                and not _is_same_field(name, one, on_fine, other, on_coarse)
            ):
                return f"two values of {name}"
    return None


def _is_same_function(first: Model, second: Model) -> bool:
    if "function" not in {field.name for field in dataclasses.fields(first)}:
        return True
    tables = [model.variance * model.correlation(TRIAL_DISTANCES) for model in (first, second)]
    return bool(np.abs(tables[0] - tables[1]).max() <= SAME_VALUE * first.variance)


def _is_same_field(
    name: str, first: object, on_fine: Term, second: object, on_coarse: Term
) -> bool:
    """Compare a parameter at the coarse cells' centres, or without cells at the coarse points."""
    of_fine, of_coarse = on_fine.config.dofs, on_coarse.config.dofs
    if not (isinstance(of_fine, MeshDofs) and isinstance(of_coarse, MeshDofs)):
        found, expected = (call_at(of_coarse.owned_points, name, each) for each in (first, second))
        return np.allclose(found, expected, rtol=SAME_VALUE, atol=0)
    fine, coarse = of_fine.domain, of_coarse.domain
    shape = (of_fine.dimension,) if name == "direction" else ()
    comm = coarse.comm
    centres = _dofs(coarse, "DG", 0, shape)
    expected = evaluate(centres, name, second).reshape(centres.size_local, centres.components)
    allowed = SAME_VALUE * comm.allreduce(np.abs(expected).sum())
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

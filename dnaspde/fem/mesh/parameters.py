"""The values of a parameter that varies with position.

The user gives it as a Function or a UFL expression on the mesh, or as a function of x.
"""

import dataclasses
import math
from functools import partial
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from dnaspde.core.arguments import Array, warn
from dnaspde.core.dofs import format_point
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.varying import Varying, call_at, call_with_dofs
from dnaspde.fem.jit import compile_cached
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fenics.versions import interpolation_points
from dnaspde.models.model import Model, entries_of

# Between the dofs, a Function or an expression is a polynomial of at least this degree in a cell.
MIN_DEGREE_IN_CELL = 2
MIN_JUMP = 1e-6  # of a parameter's greatest value; less is taken for rounding


def evaluate(dofs: MeshDofs, name: str, parameter: object, positive: bool = False) -> Array:
    """Evaluate a parameter at the owned dofs. Collective.

    Where a Function or an expression jumps between cells, a dof gets the value in one of them.

    Args:
        dofs: Where to evaluate it.
        name: What error messages call the parameter.
        parameter: A Function or UFL expression on this mesh, or a function of x with shape (3, n).
        positive: Whether to refuse values that are not above 0.

    Returns:
        The owned values, shape (size_local * components,).

    Raises:
        ValueError: The parameter has the wrong type, mesh, shape or sign, or is not finite.
    """
    if isinstance(parameter, ufl.core.expr.Expr):
        values = _interpolate(dofs, name, parameter)
    else:
        values = _evaluate_function_of_x(dofs, name, parameter)

    is_valid = np.isfinite(values) & ((values > 0) | (not positive))
    with collective_errors(dofs.comm):
        if not is_valid.all():
            first = int(np.argmin(is_valid))
            wanted = "above 0 everywhere" if np.isfinite(values[first]) else "finite"
            place = format_point(dofs.points[first // dofs.components])
            raise ValueError(f"{name} must be {wanted}, not {values[first]:g} at {place}.")
    return values


def varying(dofs: MeshDofs, name: str, parameter: object, positive: bool = False) -> Varying:
    """Evaluate a parameter as `evaluate` does, and keep it for points between the dofs."""
    values = evaluate(dofs, name, parameter, positive)
    if isinstance(parameter, ufl.core.expr.Expr) and dofs.is_continuous and dofs.comm.size > 1:
        _warn_of_jumps(dofs, name, parameter, values)
    return Varying(values, partial(_evaluate_again, dofs, name, parameter))


def with_constants_as_numbers(model: Model) -> Model:
    """Return the model with today's value in place of each length or axis that is constant UFL."""
    changed: dict[str, Any] = {}
    for name in ("length", "angle_degrees", "direction"):
        given = entries_of(getattr(model, name))
        entries = tuple(map(_number_if_constant, given))
        if any(new is not old for new, old in zip(entries, given)):
            changed[name] = entries if len(entries) > 1 else entries[0]
    return dataclasses.replace(model, **changed) if changed else model


def _number_if_constant(entry: object) -> object:
    if not isinstance(entry, ufl.core.expr.Expr):
        return entry
    values = {}
    for leaf in traverse_unique_terminals(entry):
        if isinstance(leaf, dolfinx.fem.Constant):
            values[leaf] = leaf.value if leaf.ufl_shape else float(leaf.value)
        elif isinstance(leaf, ufl.classes.FormArgument | ufl.classes.GeometricQuantity):
            return entry
    numbers = [entry[index]((), values) for index in np.ndindex(entry.ufl_shape)]
    return np.reshape(numbers, entry.ufl_shape).tolist()


def values_at(dofs: MeshDofs, table: Array, points: Array) -> Array:
    """Interpolate the columns of a table, with a row for each owned scalar dof. Collective.

    Every rank passes the same points, and gets a row for each; NaN outside the mesh.
    """
    weights, inside = dofs.observation_operator(points)
    return np.where(inside[:, np.newaxis], messages.allreduce(dofs.comm, weights @ table), np.nan)


def _evaluate_again(
    dofs: MeshDofs, name: str, parameter: object, points: Array
) -> tuple[Array, Array]:
    if isinstance(parameter, ufl.core.expr.Expr):
        within_cells = _interior_dofs(dofs)
        table = _interpolate(within_cells, name, parameter).reshape(-1, dofs.components)
        return evaluate(dofs, name, parameter), values_at(within_cells.scalar, table, points)
    dof_points = dofs.exact_points() if dofs.is_continuous else dofs.owned_points
    with collective_errors(dofs.comm):
        return call_with_dofs(partial(_call, dofs, name, parameter), dof_points, points)


def _evaluate_function_of_x(dofs: MeshDofs, name: str, parameter: object) -> Array:
    if dofs.is_continuous:  # DOLFINx's points are rounded in a way that depends on the partition
        with collective_errors(dofs.comm):
            return _call(dofs, name, parameter, dofs.exact_points()).ravel()
    entries = math.prod(dofs.space.value_shape)
    function = dofs.wrap(np.zeros(dofs.shape))
    with collective_errors(dofs.comm):
        function.interpolate(lambda x: call_at(x.T, name, parameter, entries).T.copy())
    return function.x.array[: dofs.shape[0]]


def _call(dofs: MeshDofs, name: str, parameter: object, points: Array) -> Array:
    """A function of x at some points, with a column for each of the space's components."""
    shape = tuple(dofs.space.value_shape)
    values = call_at(points, name, parameter, math.prod(shape))
    if _is_symmetric(dofs):
        return values[:, np.ravel_multi_index(np.tril_indices(shape[0]), shape)]
    return values


def _is_symmetric(dofs: MeshDofs) -> bool:
    """Whether the values are symmetric tensors, of which DOLFINx keeps the lower triangle."""
    return dofs.components < math.prod(dofs.space.value_shape)


def _warn_of_jumps(
    dofs: MeshDofs, name: str, expression: ufl.core.expr.Expr, values: Array
) -> None:
    """DOLFINx gives a dof the value in its last cell, and the partition decides which that is."""
    if isinstance(expression, ufl.Coefficient) and expression.ufl_element().sobolev_space == ufl.H1:
        return
    variant = dofs.scalar.space.element.basix_element.lagrange_variant
    broken = _discontinuous_dofs(dofs, dofs.degree, variant)
    by_cell = _interpolate(broken, name, expression).reshape(-1, dofs.components)[broken.cells]
    shared = dofs.wrap(values).x.array.reshape(-1, dofs.components)[dofs.cells]
    allowed = MIN_JUMP * np.abs(shared).max(initial=0)
    if any(dofs.comm.allgather(bool((np.abs(by_cell - shared) > allowed).any()))):
        warn(
            f"{name} jumps between cells, and the nodes there get either side's value, so the "
            "samples depend on the number of ranks. Give a function of x or a continuous Function, "
            'or draw in the space ("DG", 0).'
        )


def _interior_dofs(dofs: MeshDofs) -> MeshDofs:
    """A space with Gauss points for its dofs, so that a jump between cells does not reach them."""
    degree = max(dofs.degree, MIN_DEGREE_IN_CELL)
    return _discontinuous_dofs(dofs, degree, basix.LagrangeVariant.gl_centroid)


def _discontinuous_dofs(dofs: MeshDofs, degree: int, variant: basix.LagrangeVariant) -> MeshDofs:
    mesh = dofs.space.mesh
    element = basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        degree,
        lagrange_variant=variant,
        discontinuous=True,
        shape=tuple(dofs.space.value_shape) or None,
        symmetry=_is_symmetric(dofs) or None,
    )
    return MeshDofs(dolfinx.fem.functionspace(mesh, element))


def _interpolate(dofs: MeshDofs, name: str, expression: ufl.core.expr.Expr) -> Array:
    """The owned values that DOLFINx interpolates."""
    space = dofs.space
    on_own_mesh = list(ufl.domain.extract_domains(expression)) == [space.mesh.ufl_domain()]
    if not on_own_mesh or expression.ufl_shape != space.value_shape:
        raise ValueError(f"{name} must have the field's mesh and its values' shape.")
    source: dolfinx.fem.Function | dolfinx.fem.Expression
    is_quadrature = space.ufl_element().is_quadrature
    if isinstance(expression, dolfinx.fem.Function) and not is_quadrature:
        source = expression
    elif isinstance(expression, dolfinx.fem.Function) and expression.ufl_element().is_quadrature:
        with collective_errors(dofs.comm):
            return dofs.unwrap(name, expression).copy()
    else:
        points = interpolation_points(space)
        source = compile_cached(
            dofs.comm,
            lambda options: dolfinx.fem.Expression(expression, points, jit_options=options),
        )
    function = dofs.wrap(np.zeros(dofs.shape))
    with collective_errors(dofs.comm):
        try:
            function.interpolate(source)
        except (TypeError, RuntimeError, AssertionError) as error:
            raise ValueError(f"DOLFINx cannot interpolate {name} to the field's space.") from error
    return function.x.array[: dofs.shape[0]]

"""A mean or a σ that varies with position: at the dofs, and at observations between them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import REAL_KINDS, Array
from dnaspde.core.dofs import PADDED_DIMENSION, Dofs, Values
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm

UNCHANGED_RTOL = 1e-9  # leaves room for the rounding of the dofs' coordinates


class Varying(NamedTuple):
    """A parameter that the user gave as a function.

    Attributes:
        values: Its owned values when the field was made.
        evaluate: Takes points that are the same on all ranks. It gives the owned values anew, and
            an array with a row for each point and a column for each component. Collective.
    """

    values: Array
    evaluate: Callable[[Array], tuple[Array, Array]]

    def at_points(self, comm: Comm, points: Array) -> Array | None:
        """Evaluate it at some points. Collective.

        Returns:
            None if it cannot be evaluated there, or no longer gives the field's values.
        """
        try:
            at_dofs, at_points = self.evaluate(points)
        except (ValueError, RuntimeError):
            return None
        allowed = UNCHANGED_RTOL * np.abs(self.values).max(initial=0)
        is_unchanged = np.allclose(at_dofs, self.values, rtol=0, atol=allowed)
        return messages.bcast(comm, at_points) if all(comm.allgather(is_unchanged)) else None

    def departure(self, comm: Comm, points: Array, weights: scipy.sparse.csr_array) -> Array:
        """Return by how much it differs at some points from its interpolant. Collective.

        Args:
            comm: The ranks that share the dofs.
            points: The same on all ranks.
            weights: This rank's columns of the matrix that interpolates one component to them.

        Returns:
            Shape (points, components); 0 where the parameter is not known. If it is not known
            anywhere, there is one column.
        """
        exact = self.at_points(comm, points)
        if exact is None:
            return np.zeros((len(points), 1))
        interpolant = messages.allreduce(comm, weights @ self.values.reshape(-1, exact.shape[1]))
        return np.where(np.isfinite(exact), exact - interpolant, 0)


def varying_at_points(dofs: Dofs[Values], name: str, function: object, positive: bool) -> Varying:
    """Evaluate a function of x at the points of one process, and keep it for places between."""
    at_points = partial(call_at, name=name, function=function, components=dofs.components)
    values = dofs.unwrap(name, at_points(dofs.owned_points).ravel())
    if positive and (values <= 0).any():
        raise ValueError(f"{name} must be above 0 everywhere, not {values.min():g}.")
    return Varying(values, partial(call_with_dofs, at_points, dofs.owned_points))


def call_with_dofs(
    function: Callable[[Array], Array], dof_points: Array, points: Array
) -> tuple[Array, Array]:
    """Evaluate a function of points for `Varying`.

    One call takes both sets, so that a function which looks at all its points, as `x / x.max()`
    does, gives either the right values or other ones at the dofs.
    """
    at_dofs, at_points = np.split(function(np.vstack([dof_points, points])), [len(dof_points)])
    return at_dofs.ravel(), at_points


def call_at(points: Array, name: str, function: object, components: int = 1) -> Array:
    """Call a function of x as DOLFINx does, and return its values, shape (points, components).

    Raises:
        ValueError: It is no function, or its result does not have a real value for each point.
    """
    x = np.zeros((max(points.shape[1], PADDED_DIMENSION), len(points)))
    x[: points.shape[1]] = points.T
    wanted = f"shape ({components}, n)" if components > 1 else "n values"
    rule = f"{name} must be a number, a Function, or map x of shape ({len(x)}, n) to {wanted}"
    if not callable(function):
        raise ValueError(f"{rule}.")
    try:
        values = np.asarray(function(x))
    except (TypeError, RuntimeError, AssertionError) as error:
        raise ValueError(f"{rule}.") from error
    is_real = values.dtype.kind in REAL_KINDS
    if not is_real or not values.ndim or np.atleast_2d(values).shape != (components, len(points)):
        raise ValueError(f"{rule}; for n = {len(points)} it gave {values.dtype} {values.shape}.")
    return np.array(np.atleast_2d(values).T, dtype=float, order="C")

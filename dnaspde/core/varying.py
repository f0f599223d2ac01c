"""A mean or a σ that varies with position: at the dofs, and at observations between them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import REAL_KINDS, Array
from dnaspde.core.dofs import PADDED_DIMENSION
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm

UNCHANGED_RTOL = 1e-12


class Varying(NamedTuple):
    """A parameter that the user gave as a function.

    Attributes:
        values: Its owned values when the field was made.
        evaluate_at_dofs: Gives them anew. Collective.
        evaluate_at: Gives its values with a row for each of some points, which are the same on
            all ranks, and a column for each component. Collective.
    """

    values: Array
    evaluate_at_dofs: Callable[[], Array]
    evaluate_at: Callable[[Array], Array]

    def at_points(self, comm: Comm, points: Array) -> Array | None:
        """Evaluate it at some points. Collective.

        Returns:
            None if the user's function has changed since the field was made, or is not defined
            there.
        """
        allowed = UNCHANGED_RTOL * np.abs(self.values).max(initial=0)
        try:
            is_unchanged = np.allclose(self.evaluate_at_dofs(), self.values, rtol=0, atol=allowed)
            return self.evaluate_at(points) if all(comm.allgather(is_unchanged)) else None
        except ValueError:
            return None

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

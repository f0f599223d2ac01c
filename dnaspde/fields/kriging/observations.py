"""The user's observations, and the linear equations that they put on a field's values."""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array, check_finite_array, check_int
from dnaspde.core.dofs import Dofs, Values, format_point
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, collective_errors

MAX_NAMED_POINTS = 5


class Data(NamedTuple):
    """Checked observations, the same on all ranks. Each array has a row for each observed value.

    Attributes:
        points: Shape (values, dimension).
        components: Which component was observed.
        values: What was observed.
        noise: The standard deviation of its error.
        labels: The index of its point in the user's `points`.
    """

    points: Array
    components: Array
    values: Array
    noise: Array
    labels: Array

    def describe(self, observation: int) -> str:
        """Name an observation's point, for a message."""
        return f"points[{self.labels[observation]}] = {format_point(self.points[observation])}"

    def take(self, rows: Array) -> Data:
        return Data(*(each[rows] for each in self))

    def first_exact(self) -> Array:
        """Return for each exact one the first exact one of the same thing; for others, itself."""
        indices = np.arange(len(self.values))
        keys = np.column_stack(
            [self.points, self.components, np.where(self.noise == 0, -1, indices)]
        )
        _, firsts, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return firsts[inverse.ravel()]

    def followed_by(self, later: Data) -> Data:
        """Join two sets. The later one's points are numbered on from these."""
        later = later._replace(labels=later.labels + self.labels.max() + 1)
        return Data(*map(np.concatenate, zip(self, later)))


class Equations(NamedTuple):
    """A y = B (u - m) + A M + e, for the data y, the prior mean m at the dofs and M at the data.

    Attributes:
        data: The observations. Equation k belongs to observation k.
        on_field: This rank's columns of B.
        on_data: A.
        noise: The standard deviations of the independent errors e.
        interpolation: This rank's columns of the matrix that interpolates m.
        mean_offset: What M differs by from that interpolant.
        is_in_doubt: Whether they leave out values that some observation clearly depends on.
    """

    data: Data
    on_field: scipy.sparse.csr_array
    on_data: scipy.sparse.csr_array
    noise: Array
    interpolation: scipy.sparse.csr_array
    mean_offset: float | Array = 0.0
    is_in_doubt: bool = False

    def divided_by(self, units: Array) -> Equations:
        """Return the same equations, each over its own number."""
        rows = scipy.sparse.diags_array(1 / units)
        on_field, on_data = map(scipy.sparse.csr_array, (rows @ self.on_field, rows @ self.on_data))
        return self._replace(on_field=on_field, on_data=on_data, noise=self.noise / units)

    def misfit(self, comm: Comm, mean: Array) -> Array:
        """Return y - M, given the owned part of m. Collective."""
        interpolant = messages.allreduce(comm, self.interpolation @ mean)
        return self.data.values - interpolant - self.mean_offset


def check_data(
    dofs: Dofs[Values], points: ArrayLike, values: ArrayLike, noise: ArrayLike, component: object
) -> Data:
    """Check the arguments of `Field.condition`. Collective."""
    with collective_errors(dofs.comm):
        points = dofs.as_points("points", points, 2)
        values = check_finite_array("values", values)
        components = np.arange(dofs.components)
        if component is not None:
            components = np.array([check_int("component", component, 0, dofs.components - 1)])
        shape = (len(points), len(components)) if len(components) > 1 else (len(points),)
        if values.shape != shape or len(points) == 0:
            raise ValueError(f"values must have shape {shape}, one for each of at least one point.")
        noise = check_finite_array("noise", noise)
        if noise.shape not in ((), shape) or (noise < 0).any():
            raise ValueError(
                "noise must be a standard deviation, 0 or more, or one for each value."
            )

    labels = np.repeat(np.arange(len(points)), len(components))
    noise = np.broadcast_to(noise, shape).flatten()
    data = Data(points[labels], np.tile(components, len(points)), values.flatten(), noise, labels)
    checksum = zlib.crc32(np.concatenate([each.ravel() for each in data]).data)
    if len(set(dofs.comm.allgather(checksum))) > 1:
        raise ValueError("The observations must be the same on all ranks: pass all on each.")
    return data


def unvalued_data(
    dofs: Dofs[Values], points: ArrayLike, component: object
) -> tuple[Data, tuple[int, ...]]:
    """Return checked observations whose values are 0, and the shape of those. Collective."""
    with collective_errors(dofs.comm):
        count = len(dofs.as_points("points", points, 2))
        if not count:
            raise ValueError("points must have at least one row.")
    shape = (count, dofs.components) if component is None and dofs.components > 1 else (count,)
    return check_data(dofs, points, np.zeros(shape), 0.0, component), shape


def on_values(
    weights: scipy.sparse.csr_array, components: Array, count: int
) -> scipy.sparse.csr_array:
    """Turn each row of weights on the dofs into one on a component of `count` at each dof."""
    columns = count * weights.indices.astype(np.int64)
    columns += np.repeat(components, np.diff(weights.indptr))
    shape = (len(components), count * weights.shape[1])
    return scipy.sparse.csr_array((weights.data, columns, weights.indptr), shape)

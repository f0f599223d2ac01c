"""Where a field's degrees of freedom (dofs) lie, and the form in which users get their values."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array, check_finite_array
from dnaspde.core.operators.matrices import DiagonalMatrix, TransferMatrix
from dnaspde.core.parallel.collectives import Comm, SerialComm, global_max, global_min

# Ties are broken by position along this direction, which no mesh follows. Unlike an index, a
# position does not depend on the partition.
TIE_BREAK_DIRECTION = np.array([np.pi / 4, np.euler_gamma, 1 / np.e, np.log(2)])

PADDED_DIMENSION = 3  # DOLFINx pads every point to this many coordinates, with zeros
COORDINATE_ROUNDING = 1e-15  # of the largest coordinate: what a few operations on it leave
SAME_PLACE = 1e-9  # of the domain's size
MAX_ASPECT = 1000  # an axis along which the domain is shorter still may have a unit of its own
MIN_PRINTED_DIGITS, MAX_PRINTED_DIGITS = 6, 12

# How users get a field's values: a DOLFINx Function on a mesh, and an array elsewhere.
Values = TypeVar("Values")


class Dofs(ABC, Generic[Values]):
    """The places at which a field has values: the dofs of a function space, or a grid's points.

    Inside the package a sample is a flat array of the values that this rank owns, in which the
    components of a dof are adjacent. `wrap` and `unwrap` convert between that and `Values`.

    Attributes:
        comm: The ranks that share the dofs.
        shape: The shape of one sample's owned values, as users get them in an array.
        dimension: The number of coordinates of a point.
        size_global: The number of dofs on all ranks, each counted once whatever its components.
        components: The number of values at each dof, which DOLFINx calls the block size.
        has_cells: Whether values can be interpolated between the dofs.
        may_have_twins: Whether dofs at one point may differ in their values, as on a crack.
    """

    comm: Comm
    shape: tuple[int, ...]
    dimension: int
    size_global: int
    components: int = 1
    has_cells = True
    may_have_twins = False

    @property
    @abstractmethod
    def owned_points(self) -> Array:
        """The coordinates of the owned dofs, shape (owned dofs, dimension)."""

    @property
    @abstractmethod
    def scalar(self) -> Dofs[Values]:
        """The same dofs in the same order, with one component. The first use is collective."""

    def exact_points(self) -> Array:
        """Return `owned_points`, the same to the last bit on any partition."""
        return self.owned_points

    @property
    def outline(self) -> Array:
        """This rank's part of some points whose convex hull holds the domain."""
        return self.owned_points

    def extremes_along(self, axes: Array) -> Array:
        """Return the domain's least and greatest position along each row of `axes`. Collective."""
        positions = self.outline @ axes.T
        return np.array([global_min(self.comm, positions), global_max(self.comm, positions)])

    def natural_axes(self) -> Iterator[Array]:
        """Yield orthonormal rows along which the dofs may form a regular grid. Collective."""
        yield np.eye(self.dimension)

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest coordinates, shape (2, dimension). Collective at first."""
        points = self.owned_points
        return np.array([global_min(self.comm, points), global_max(self.comm, points)])

    @property
    def diameter(self) -> float:
        """The diagonal of `bounds`, or 1 for a single point."""
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0])) or 1.0

    @property
    def spans(self) -> Array:
        """The domain's size, as a tolerance along each axis should take it."""
        return axis_spans(self.bounds)

    @property
    def rounding(self) -> Array:
        """How far rounding may move a point along each axis, as matters far from the origin."""
        return axis_rounding(self.bounds)

    @property
    def resolution(self) -> Array:
        """How far along each axis a place may be from a dof, and count as the dof's."""
        return np.maximum(SAME_PLACE * self.spans, self.rounding)

    def points_of(self, indices: Array) -> Array:
        """Return the coordinates of some owned dofs."""
        return self.owned_points[indices]

    def candidates_near(self, points: Array, transform: Array | None = None) -> Array:
        """Return owned dofs among which are a few layers on every side of each of these points.

        With the `transform` from offsets to lengths, so are all that are as near as those.
        """
        return np.arange(len(self.owned_points))

    def shares_ranks_with(self, other: Self) -> bool:
        """Whether both lie on the same ranks, in the same order."""
        return self.comm.size == other.comm.size == 1

    def require_unmoved(self) -> None:
        """Raise ValueError if the points have moved since the field was made."""

    def mass_matrix(self) -> TransferMatrix:
        """Return the M for which uᵀ M v is the integral of u v; here, its mean. Collective."""
        return DiagonalMatrix(np.full(self.shape, 1 / self.size_global).ravel())

    @abstractmethod
    def wrap(self, values: Array, out: Values | None = None) -> Values:
        """Return flat owned values as `Values`, written to `out` if that is given. Collective."""

    @abstractmethod
    def check_out(self, out: object) -> None:
        """Raise ValueError unless `out` is None or something that `wrap` can write to."""

    @abstractmethod
    def nearest(self, point: Array) -> int | None:
        """Find the dof that is nearest a point. Collective.

        Returns:
            Its local index on the rank that owns it, and None on the others.
        """

    @abstractmethod
    def observation_operator(self, points: Array) -> tuple[scipy.sparse.csr_array, Array]:
        """Build the matrix that interpolates a scalar field to some points. Collective.

        Args:
            points: Shape (count, dimension), the same on all ranks.

        Returns:
            This rank's columns of the matrix, shape (count, owned dofs), and a mask of the points
            that lie in the domain. The ranks' products add up to the values at the points.
        """

    def unwrap(self, name: str, value: object) -> Array:
        """Check the argument `name`, an array or `Values`, and return its flat owned values."""
        values = check_finite_array(name, value)
        flat_shape = (int(np.prod(self.shape)),)
        if values.shape not in (self.shape, flat_shape):
            raise ValueError(f"{name} must have shape {self.shape}, not {values.shape}.")
        return values.ravel()

    def as_points(self, name: str, value: ArrayLike, ndim: int) -> Array:
        """Check an argument that holds coordinates.

        Args:
            name: The argument's name, for messages.
            value: The coordinates. They may be padded to three with zeros, and in one dimension a
                point may be a plain number.
            ndim: 1 for a single point, or 2 for a list of points.

        Returns:
            An array of shape (dimension,) or (count, dimension).
        """
        points = check_finite_array(name, value)
        if self.dimension == 1 and points.ndim == ndim - 1:
            points = points[..., np.newaxis]
        if (
            points.ndim != ndim
            or points.shape[-1] not in (self.dimension, max(self.dimension, PADDED_DIMENSION))
            or points[..., self.dimension :].any()
        ):
            shape = f"({self.dimension},)" if ndim == 1 else f"(count, {self.dimension})"
            raise ValueError(f"{name} must have shape {shape}, not {np.shape(value)}.")
        return points[..., : self.dimension]


class ArrayDofs(Dofs[Array]):
    """Dofs that are all in one process, whose values users get as an array of this shape."""

    _scalar: Self | None = None

    def __init__(self, shape: tuple[int, ...], dimension: int) -> None:
        self.comm = SerialComm()
        self.shape = shape
        self.dimension = dimension
        self.size_global = math.prod(shape)

    def __str__(self) -> str:
        return f"{self.size_global} points"

    def with_components(self, covariance: object) -> Self:
        """Return dofs with a last axis for the components that have this matrix, if it is one."""
        if covariance is None:
            return self
        dofs = copy.copy(self)
        dofs.components = len(np.atleast_1d(check_finite_array("components", covariance)))
        dofs.shape = (*self.shape, dofs.components)
        dofs._scalar = self
        return dofs

    @property
    def scalar(self) -> Self:
        return self._scalar or self

    def check_out(self, out: object) -> None:
        if out is None:
            return
        is_suitable = (
            isinstance(out, np.ndarray)
            and out.shape == self.shape
            and out.dtype.kind == "f"
            and out.flags.writeable
        )
        if not is_suitable:
            raise ValueError(f"out must be a writable array of floats with shape {self.shape}.")

    def wrap(self, values: Array, out: Array | None = None) -> Array:
        if out is None:
            return values.reshape(self.shape)
        out[...] = values.reshape(self.shape)
        return out


def axis_spans(bounds: Array) -> Array:
    """Return for each axis the diagonal of these bounds, or less if they are very thin along it."""
    sides = bounds[1] - bounds[0]
    diameter = float(np.linalg.norm(sides)) or 1.0
    is_flat = sides <= MAX_ASPECT * COORDINATE_ROUNDING * np.maximum(
        np.abs(bounds).max(axis=0), diameter
    )
    return np.where(is_flat, diameter, np.minimum(diameter, MAX_ASPECT * sides))


def axis_rounding(bounds: Array) -> Array:
    """Return how far rounding may move a point within these bounds, along each axis."""
    return COORDINATE_ROUNDING * np.maximum(np.abs(bounds).max(axis=0), axis_spans(bounds))


def in_lengths(transform: Array, offsets: Array) -> Array:
    """Return |W δ| for offsets δ along the last axis."""
    scaled = offsets @ transform.T
    return np.sqrt(np.einsum("...i,...i->...", scaled, scaled))


def format_point(point: ArrayLike) -> str:
    """Write a point for a message, as in "(0.25, 1)"."""
    coordinates = np.asarray(point, float).tolist()
    # A rounding error such as 1e-17 is printed as 0.
    least = max(10.0**-MAX_PRINTED_DIGITS * max(map(abs, coordinates)), COORDINATE_ROUNDING)
    return f"({', '.join(_format_coordinate(0 if abs(x) < least else x) for x in coordinates)})"


def _format_coordinate(x: float) -> str:
    """Write it with the digits that tell places apart, also far from the origin."""
    more = int(math.log10(abs(x))) if 1 < abs(x) < math.inf else 0
    return f"{x:.{min(MIN_PRINTED_DIGITS + more, MAX_PRINTED_DIGITS)}g}"

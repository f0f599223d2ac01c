"""A model's semivariogram as a piecewise polynomial, which C can evaluate in a few cycles.

The semivariogram 1 - ρ keeps its digits at distances where ρ rounds to 1. The argument is the
squared distance in lengths. Its floating-point exponent and leading bits name the piece, so every
scale gets the same relative accuracy, about 1e-12 for a Matérn model.
"""

from collections.abc import Callable

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import Kernel, aligned_empty, load_kernel

Semivariogram = Callable[[Array], Array]  # gives 1 - ρ at distances in lengths

PIECE_BITS = 4  # 16 pieces for each doubling of the squared distance
DEGREE = 5
PIECE_SIZE = 8  # numbers, so that each piece fills a cache line
SHIFT = 52 - PIECE_BITS  # the bits of a double that lie within a piece


def greedy_kernel() -> Kernel | None:
    """The library of core/kernels/greedy.c, for tables of this form."""
    return load_kernel("greedy", DEGREE=DEGREE, PIECE_BITS=PIECE_BITS, PIECE_SIZE=PIECE_SIZE)


def _piece_of(squared_distance: float) -> int:
    return int(np.float64(squared_distance).view(np.int64)) >> SHIFT


class SemivariogramTable:
    """The table for distances from `shortest` to `longest`, in lengths.

    Attributes:
        coefficients: Shape (pieces, PIECE_SIZE), of the powers of the place within a piece.
        first_piece: The leading bits of the squared distances in the first piece.
    """

    def __init__(self, semivariogram: Semivariogram, shortest: float, longest: float) -> None:
        self.first_piece = _piece_of(shortest**2) - 2
        pieces = np.arange(self.first_piece, _piece_of(longest**2) + 3, dtype=np.int64)
        edges = (pieces << SHIFT).view(float)
        self._greatest = edges[-2]
        # Chebyshev points that include both ends, so that the table is continuous.
        places = (1 - np.cos(np.linspace(0, np.pi, DEGREE + 1))) / 2
        squares = edges[:-1, np.newaxis] + np.outer(np.diff(edges), places)
        values = semivariogram(np.sqrt(squares))
        rises = np.linalg.solve(np.vander(places, increasing=True), (values - values[:, :1]).T)
        self.coefficients = aligned_empty(len(values) * PIECE_SIZE).reshape(-1, PIECE_SIZE)
        self.coefficients[:] = np.pad(rises.T, ((0, 0), (0, PIECE_SIZE - DEGREE - 1)))
        self.coefficients[:, 0] = values[:, 0]
        self.coefficients[0] = 0  # a distance of 0 is looked up in the first piece

    def __call__(self, squared_distances: Array) -> Array:
        """The semivariogram at distances that are 0 or within the table's range."""
        if kernel := greedy_kernel():
            room = np.zeros(squared_distances.size + PIECE_SIZE)
            values = room[:-PIECE_SIZE].reshape(squared_distances.shape)
            np.fmin(squared_distances, self._greatest, out=values)  # so that C reads no further
            kernel.call("evaluate", self.coefficients, self.first_piece, values.size, room)
            return values
        bits = np.ascontiguousarray(squared_distances).view(np.int64)
        pieces = np.maximum((bits >> SHIFT) - self.first_piece, 0)
        places = (bits & (2**SHIFT - 1)) / 2**SHIFT
        values = self.coefficients[:, DEGREE].take(pieces)
        for power in range(DEGREE - 1, -1, -1):
            values *= places
            values += self.coefficients[:, power].take(pieces)
        return values

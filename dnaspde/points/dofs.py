"""Scattered points as the places of a field's values."""

import numpy as np
import scipy

from dnaspde.core.arguments import Array, check_finite_array
from dnaspde.core.dofs import ArrayDofs

MAX_DIMENSION = 4


class PointDofs(ArrayDofs):
    """One value for each row of `points`, which is checked and copied."""

    has_cells = False

    def __init__(self, points: object) -> None:
        given = check_finite_array("points", points)
        self._points = np.array(given[:, np.newaxis] if given.ndim == 1 else given)
        if self._points.ndim != 2 or not self._points.size or self._points.shape[1] > MAX_DIMENSION:
            raise ValueError(
                f"points must have shape (n, d), with a row for each of at least one point and d "
                f"from 1 to {MAX_DIMENSION}, not {given.shape}."
            )
        self._points.flags.writeable = False
        super().__init__((len(self._points),), self._points.shape[1])

    @property
    def owned_points(self) -> Array:
        return self._points

    def nearest(self, point: Array) -> int:
        return int(np.linalg.norm(self._points - point, axis=1).argmin())

    def observation_operator(self, points: Array) -> tuple["scipy.sparse.csr_array", Array]:
        """There are no cells to interpolate in, so a point takes the value at the nearest."""
        _, indices = scipy.spatial.KDTree(self._points).query(points)
        entries = np.ones(len(points)), indices, np.arange(len(points) + 1)
        matrix = scipy.sparse.csr_array(entries, shape=(len(points), self.size_global))
        return matrix, np.ones(len(points), bool)

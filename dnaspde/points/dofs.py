"""Scattered points as the places of a field's values."""

import numpy as np
import scipy

from dnaspde.core.arguments import Array, check_finite_array
from dnaspde.core.dofs import ArrayDofs, format_point

MAX_DIMENSION = 4
SAME_POINT = 1e-12  # of the largest coordinate: nearer than this, two points are one


class PointDofs(ArrayDofs):
    """One value for each row of `points`, which is checked and copied."""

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
        """There are no cells to interpolate in, so each observation must be at a point."""
        distances, indices = scipy.spatial.KDTree(self._points).query(points)
        is_found = distances <= SAME_POINT * np.abs(self._points).max()
        if not is_found.all():
            first = int(np.argmin(is_found))
            raise ValueError(
                f"points[{first}] = {format_point(points[first])} is not one of the field's "
                "points. Make the PointField with the observations' places among its points."
            )
        entries = np.ones(len(points)), indices, np.arange(len(points) + 1)
        return scipy.sparse.csr_array(entries, shape=(len(points), self.size_global)), is_found

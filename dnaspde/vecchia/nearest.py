"""The nearest among the first so many points, in one process.

core/kernels/nearest.c does the work, and SciPy stands in where it cannot be compiled.
"""

import threading
from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.build import Kernel, load_kernel

LEAF_SIZE = 128  # points; an empirical choice


def search_kernel(dimension: int) -> Kernel | None:
    """The library of nearest.c for points with this many coordinates."""
    return load_kernel("nearest", DIMENSION=dimension, LEAF_SIZE=LEAF_SIZE)


def search_tree(points: Array) -> "scipy.spatial.KDTree":
    """A k-d tree that is cut at midpoints, which is quicker to build than a balanced one."""
    return scipy.spatial.KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


class Nearest(NamedTuple):
    """What a search found, with a row or an entry for each place.

    Attributes:
        table: Indices as int32, with the nearest first and the others in any order; -1 for none.
        reaches: The distance of the furthest.
    """

    table: Array
    reaches: Array


class PrefixSearch:
    """Searches among `points[:stop]`, for any `stop`. Several threads may use it at once."""

    def __init__(self, points: Array) -> None:
        self.points = np.ascontiguousarray(points)
        self._kernel = search_kernel(points.shape[1])
        self._trees: dict[int, tuple[Array, int, Array, Array]] = {}
        self._lock = threading.Lock()
        self._scipy_tree: scipy.spatial.KDTree | None = None

    def nearest(self, places: Array, stop: int, count: int, limits: Array | None = None) -> Nearest:
        """Find the `count` nearest for each place. It is quickest if places follow a curve.

        Args:
            places: Shape (places, dimension).
            stop: How many of the points are searched; at least `count`.
            count: At least 1.
            limits: For each place, the index from which on those that were found are left out.
        """
        limits = np.full(len(places), stop, np.int32) if limits is None else limits
        if not self._kernel:
            return self._nearest_by_scipy(places, stop, count, limits)
        found = Nearest(np.empty((len(places), count), np.int32), np.empty(len(places)))
        room = 2 * (count + LEAF_SIZE)
        self._kernel.call(
            "find_nearest",
            *(*self._tree(self._kernel, stop), stop, count),
            *(len(places), np.ascontiguousarray(places), limits.astype(np.int32), *found),
            *(np.empty(room), np.empty(room, np.int32)),
        )
        return found

    def _tree(self, kernel: Kernel, stop: int) -> tuple[Array, int, Array, Array]:
        """A tree, as `find_nearest` takes it. Prefixes within a factor of 2 share one."""
        total, dimension = self.points.shape
        size = total >> ((total // stop).bit_length() - 1)
        with self._lock:
            if size not in self._trees:
                axes, indices = np.empty((dimension, size)), np.empty(size, np.int32)
                nodes = np.empty((2 * size, 2 * dimension + 2))  # few of its pages are touched
                used, work = np.zeros(1, np.int64), np.empty((2 * size, dimension + 1))
                kernel.call("build", size, self.points, axes, indices, nodes, used, work)
                self._trees[size] = nodes[: used[0]].copy(), size, axes, indices
            return self._trees[size]

    def _nearest_by_scipy(self, places: Array, stop: int, count: int, limits: Array) -> Nearest:
        tree = self._scipy_tree
        if tree is None or tree.n != stop:
            self._scipy_tree = tree = search_tree(self.points[:stop])
        distances, indices = tree.query(places, range(1, count + 1))
        is_left_out = indices >= limits[:, np.newaxis]
        order = np.argsort(is_left_out, axis=1, kind="stable")
        table = np.take_along_axis(np.where(is_left_out, -1, indices), order, axis=1)
        return Nearest(table.astype(np.int32), distances[:, -1])

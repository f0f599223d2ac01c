"""Some entries of a sparse matrix's inverse, for about the cost of its factor, on one rank.

The unknowns are ordered by nested dissection (George 1973), and eliminated block by block in dense
fronts (Duff and Reid 1983). The recurrence of Takahashi, Fagan and Chin (1973) then runs back
through the fronts, and gives the inverse on each.
"""

from typing import NamedTuple

import numpy as np
import scipy

from dnaspde.core.arguments import Array

# Both are empirical: they balance Python's overhead against the dense arithmetic.
LEAF_SIZE = 64  # unknowns that are eliminated together, and not cut further
MIN_SEARCHED_SIZE = 1500  # a larger part tries a cut along every axis, and not only its longest


class _Front(NamedTuple):
    """Unknowns that are eliminated together, with the later ones that they then couple."""

    own: range  # places in the order of elimination
    size: int  # with the later ones
    children: list[int]
    in_parent: Array  # where the parent's front has the later ones
    entries: Array  # the pattern's entries in the own rows, from the first own column on
    places: Array  # where the flattened front has those


class SelectedInversion:
    """Computes the inverse on a pattern, for any matrix within that pattern.

    Args:
        pattern: A symmetric sparse matrix with sorted indices, whose stored entries count.
        points: A position for each unknown, shape (unknowns, coordinates). They guide the order,
            and so the cost, and do not change the result.
    """

    def __init__(self, pattern: "scipy.sparse.csr_array", points: Array) -> None:
        self._entry_count = pattern.nnz
        dissection = _Dissection(pattern, points)
        order = np.concatenate(dissection.blocks)
        # Each entry holds its own index, from 1, since SciPy may drop a zero.
        numbered = scipy.sparse.csr_array(
            (np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), pattern.shape
        )
        self._mirrored = numbered.T.tocsr().data - 1  # for the entry (i, j), that at (j, i)
        self._fronts = _make_fronts(numbered[order][:, order], dissection)

    @property
    def stored_values(self) -> int:
        """About the most numbers that are held at a time."""
        largest = max(front.size for front in self._fronts)
        return sum(len(front.own) * front.size for front in self._fronts) + 4 * largest**2

    def inverse(self, values: Array) -> Array:
        """Return the inverse's values at the pattern's entries, given the matrix's.

        The matrix must be symmetric. It may be complex if its real part is positive definite.
        """
        eliminated = self._eliminate(values)
        result = np.empty(self._entry_count, values.dtype)
        known = {len(self._fronts) - 1: np.empty((0, 0))}  # the inverse on the later unknowns
        for number, front in reversed(list(enumerate(self._fronts))):
            pivot_inverse, multipliers = eliminated.pop()
            own = len(front.own)
            inverse = np.empty((front.size, front.size), values.dtype)
            inverse[own:, own:] = known.pop(number)
            inverse[:own, own:] = -multipliers @ inverse[own:, own:]
            inverse[own:, :own] = inverse[:own, own:].T
            inverse[:own, :own] = pivot_inverse - multipliers @ inverse[own:, :own]

            found = inverse.take(front.places)
            result[self._mirrored[front.entries]] = found
            result[front.entries] = found
            for child in front.children:
                places = self._fronts[child].in_parent
                known[child] = inverse.take(places, axis=0).take(places, axis=1)
        return result

    def _eliminate(self, values: Array) -> list[tuple[Array, Array]]:
        """For each front [[P, B], [Bᵀ, C]]: P⁻¹ and P⁻¹ B."""
        eliminated = []
        complements: dict[int, Array] = {}
        for number, front in enumerate(self._fronts):
            flat = np.zeros(front.size**2, values.dtype)
            flat[front.places] = values[front.entries]
            for child in front.children:
                places = self._fronts[child].in_parent
                flat[front.size * places[:, np.newaxis] + places] += complements.pop(child)
            matrix = flat.reshape(front.size, front.size)
            own = len(front.own)
            pivot_inverse = np.linalg.inv(matrix[:own, :own])
            multipliers = pivot_inverse @ matrix[:own, own:]
            complements[number] = matrix[own:, own:] - matrix[:own, own:].T @ multipliers
            eliminated.append((pivot_inverse, multipliers))
        return eliminated


class _Dissection:
    """A tree of separators, found by halving the points again and again.

    Attributes:
        blocks: The unknowns of each node of the tree. Children come before their parent.
        children: The indices of each node's children.
    """

    def __init__(self, pattern: "scipy.sparse.csr_array", points: Array) -> None:
        self._starts = pattern.indptr
        self._neighbours = pattern.indices
        self._points = points
        self._is_marked = np.zeros(len(points), bool)
        self.blocks: list[Array] = []
        self.children: list[list[int]] = []
        self._dissect(np.arange(len(points)))

    def _dissect(self, unknowns: Array) -> int:
        children = []
        if len(unknowns) > LEAF_SIZE:
            points = self._points[unknowns]
            axes = np.argsort(-np.ptp(points, axis=0))
            if len(unknowns) < MIN_SEARCHED_SIZE:
                axes = axes[:1]
            cuts = (self._cut(unknowns[np.argsort(points[:, k], kind="stable")]) for k in axes)
            unknowns, *halves = min(cuts, key=lambda cut: len(cut[0]))
            children = [self._dissect(half) for half in halves if len(half)]
        self.blocks.append(unknowns)
        self.children.append(children)
        return len(self.blocks) - 1

    def _cut(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """Those of the first half that touch the second, the rest of the first, and the second."""
        first = unknowns[: len(unknowns) // 2]
        second = unknowns[len(first) :]
        counts = self._starts[first + 1] - self._starts[first]
        offsets = np.cumsum(counts) - counts
        entries = np.repeat(self._starts[first] - offsets, counts) + np.arange(counts.sum())
        self._is_marked[second] = True
        touches = np.logical_or.reduceat(self._is_marked[self._neighbours[entries]], offsets)
        self._is_marked[second] = False
        return first[touches], first[~touches], second


def _make_fronts(numbered: "scipy.sparse.csr_array", dissection: _Dissection) -> list[_Front]:
    """`numbered` is the pattern in the order of elimination."""
    rows = np.repeat(np.arange(numbered.shape[0]), np.diff(numbered.indptr))
    fronts: list[_Front] = []
    later_unknowns: list[Array] = []
    start = 0
    for block, children in zip(dissection.blocks, dissection.children):
        own = range(start, start + len(block))
        start = own.stop
        stretch = np.arange(numbered.indptr[own.start], numbered.indptr[own.stop])
        stretch = stretch[numbered.indices[stretch] >= own.start]
        columns = numbered.indices[stretch]
        coupled = [np.arange(own.start, own.stop), columns, *(later_unknowns[k] for k in children)]
        unknowns = np.unique(np.concatenate(coupled))
        later_unknowns.append(unknowns[len(own) :])

        for child in children:
            in_parent = np.searchsorted(unknowns, later_unknowns[child])
            fronts[child] = fronts[child]._replace(in_parent=in_parent)
        places = len(unknowns) * (rows[stretch] - own.start) + np.searchsorted(unknowns, columns)
        entries = numbered.data[stretch] - 1
        fronts.append(_Front(own, len(unknowns), children, np.empty(0, int), entries, places))
    return fronts

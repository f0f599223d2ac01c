"""Which other ranks may have a site near a place."""

import itertools

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm

RUN_SIZE = 512  # places, which are first compared with the boxes together
MARGIN = 1 + 1e-9  # of a radius, for its rounding


class Territories:
    """A few boxes around each rank's sites. Making it is collective.

    A stretch of the Morton curve is made of about log₂ n of its cells, and each gets a box. So
    the boxes of different ranks do not overlap.

    Args:
        comm: The ranks.
        keys: The places of this rank's sites along the curve, ascending.
        points: Their coordinates.
    """

    def __init__(self, comm: Comm, keys: Array, points: Array) -> None:
        boxes = np.empty((0, 2, points.shape[1]))
        if comm.size > 1 and len(points):
            starts = _cell_starts(keys)
            corners = [bound.reduceat(points, starts) for bound in (np.minimum, np.maximum)]
            boxes = np.stack(corners, axis=1)
        by_rank = comm.allgather(boxes)
        by_rank[comm.rank] = boxes[:0]
        self._boxes = np.concatenate(by_rank)
        self._ranks = np.repeat(np.arange(comm.size), list(map(len, by_rank)))

    def near(self, places: Array, radii: Array | float) -> tuple[Array, Array]:
        """Pair each place with each other rank that has a box within its radius.

        It is quickest if the places follow the curve.

        Returns:
            For each pair the index of the place, and the rank.
        """
        pairs = [np.empty((2, 0), np.int64)]
        if len(self._boxes) and len(places):
            radii = MARGIN * np.broadcast_to(radii, len(places))
            in_reach = self._around(places, radii, np.arange(len(self._boxes)))
            for first in range(0, len(places), RUN_SIZE):
                run = slice(first, first + RUN_SIZE)
                boxes = self._around(places[run], radii[run], in_reach)
                for rank, own in itertools.groupby(boxes, self._ranks.__getitem__):
                    gaps = _gaps(self._boxes[list(own), :, np.newaxis], places[run], places[run])
                    hits = first + np.flatnonzero(gaps.min(axis=0) <= radii[run])
                    pairs.append(np.array([hits, np.full(len(hits), rank)]))
        indices, ranks = np.hstack(pairs)
        return indices, ranks

    def _around(self, places: Array, radii: Array, boxes: Array) -> Array:
        """Those of the boxes that the box around the places may reach."""
        gaps = _gaps(self._boxes[boxes], places.min(axis=0), places.max(axis=0))
        return boxes[gaps <= radii.max()]


def _gaps(boxes: Array, low: Array, high: Array) -> Array:
    offsets = np.maximum(np.maximum(boxes[:, 0] - high, low - boxes[:, 1]), 0)
    return np.sqrt(np.einsum("...i,...i->...", offsets, offsets))


def _cell_starts(keys: Array) -> Array:
    """From either end, the curve enters a new cell wherever it jumps further than ever before."""
    jumps = np.frexp(keys[1:] ^ keys[:-1])[1]
    from_left = np.diff(np.maximum.accumulate(jumps), prepend=0) > 0
    from_right = np.diff(np.maximum.accumulate(jumps[::-1]), prepend=0)[::-1] > 0
    return np.append(0, 1 + np.flatnonzero(from_left | from_right))

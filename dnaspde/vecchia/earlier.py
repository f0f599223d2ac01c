"""What a set of points sees of a set that comes before it in the factor."""

from collections.abc import Sequence

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.vecchia.halo import KnownSites, Query
from dnaspde.vecchia.nearest import Nearest
from dnaspde.vecchia.ordering import Ordering, Sites

# A row's candidates are the nearest of the set, of its first third, of its first ninth and so on.
# Those reach past a dense log or cluster to the next.
PREFIX_RATIO = 3
SCREENED_RADIUS = (
    1.5  # over a row's own; it has enough from its own set in place of coarser prefixes
)
MAX_JITTERED_RADIUS = 1e-6  # of the set's size, so that a search finds a site that a place is on


def prefix_lengths(total: int, count: int) -> list[int]:
    """Return those of a set's prefixes, down to one that has no more than `count` sites."""
    lengths = [total]
    while lengths[-1] > count:
        lengths.append(-(-lengths[-1] // PREFIX_RATIO))
    return lengths


class EarlierSet:
    """Making it, and `learn`, are collective.

    Args:
        ordering: The earlier set's.
        later: That of the set which sees it. Coordinates here are in that one's frame.
    """

    def __init__(self, ordering: Ordering, later: Ordering) -> None:
        self.ordering = ordering
        self._known = KnownSites(ordering, MAX_JITTERED_RADIUS * ordering.side)
        self._offset = later.offset_from(ordering)

    @property
    def sites(self) -> Sites:
        """Those that this rank knows, by their local numbers."""
        sites = self._known.sites
        return sites._replace(points=sites.points + self._offset)

    def learn(self, wishes: Sequence[tuple[Array, int, float]]) -> None:
        """Fetch what `candidates` needs for each of these sets of arguments."""
        self._known.learn([query for wish in wishes for query in self._queries(*wish)])

    def candidates(self, points: Array, count: int, radius: float) -> Nearest:
        """Return a row of local numbers for each point, with the nearest first.

        The reaches are those of the nearest `count`, and infinite if the set has fewer.

        Args:
            points: Some sites of the later set.
            count: How many each prefix gives.
            radius: Of their level.
        """
        found = [self._known.nearest(each) for each in self._queries(points, count, radius)]
        reaches = found[0].reaches if count <= len(self.ordering) else np.full(len(points), np.inf)
        return Nearest(np.hstack([each.table for each in found]), reaches)

    def _queries(self, points: Array, count: int, radius: float) -> list[Query]:
        ordering = self.ordering
        queries = []
        for stop in prefix_lengths(len(ordering), count):
            queries.append(Query(points - self._offset, stop, min(count, stop)))
            if ordering.radii[ordering.levels(stop - 1)] > SCREENED_RADIUS * radius:
                break
        return queries

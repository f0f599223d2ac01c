"""What a set of points sees of a set that comes before it in the factor."""

from collections.abc import Sequence

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.vecchia.halo import KnownSites, Query
from dnaspde.vecchia.ordering import Ordering, Sites

# A row's candidates are the nearest of the set, of its first third, of its first ninth and so on.
# Those reach past a dense log or cluster to the next.
PREFIX_RATIO = 3
MAX_JITTERED_RADIUS = 1e-6  # of the set's size, so that a search finds a site that a place is on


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

    def learn(self, wishes: Sequence[tuple[Array, int]]) -> None:
        """Fetch what `candidates` needs for each of these pairs of arguments."""
        self._known.learn([query for wish in wishes for query in self._queries(*wish)])

    def candidates(self, points: Array, count: int) -> Array:
        """A row of local numbers for each point, with the nearest first; `count` of each prefix."""
        return np.hstack([self._known.nearest(each).table for each in self._queries(points, count)])

    def _queries(self, points: Array, count: int) -> list[Query]:
        places = points - self._offset
        stops = [len(self.ordering)]
        while stops[-1] > count:
            stops.append(-(-stops[-1] // PREFIX_RATIO))
        return [Query(places, stop, min(count, stop)) for stop in stops]

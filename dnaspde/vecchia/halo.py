"""The sites that a rank knows: its own, a few coarse ones, and a halo that widens on demand."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.routing import Route, grouped
from dnaspde.core.random.hashing import uniform_hash
from dnaspde.vecchia.nearest import Nearest, PrefixSearch
from dnaspde.vecchia.ordering import Ordering, Sites
from dnaspde.vecchia.territories import MARGIN, Territories

SHARED_PREFIX = 2048  # sites that every rank knows, so that a search among those asks no other
JITTER = 1e-3  # of a level's radius: far above rounding, so that no two distances tie
# The k nearest are first looked for within this many times k^(1/d) of their level's radius.
FIRST_REACH = 2.0
CHUNK_ENTRIES = 2**17  # of a table of sites, so that it stays in the processor's cache


class Query(NamedTuple):
    """For each of some `places`, the `wanted` nearest of the sites with an index below `stop`."""

    places: Array
    stop: int
    wanted: int

    def chunks(self) -> Iterator[slice]:
        """A few places at a time."""
        size = max(1, CHUNK_ENTRIES // self.wanted)
        return (slice(first, first + size) for first in range(0, len(self.places), size))


class KnownSites:
    """Making it, and `learn`, are collective.

    Args:
        ordering: The sites.
        max_jittered_radius: A search sees a coarser site moved no more than one of this radius.

    Attributes:
        ordering: As given.
        sites: By index. A site's place here is its local number, which `learn` changes.
    """

    def __init__(self, ordering: Ordering, max_jittered_radius: float = np.inf) -> None:
        self._max_jittered_radius = max_jittered_radius
        self.ordering = ordering
        self._comm = ordering.blocks.comm
        own = ordering.own
        self._territories = Territories(self._comm, ordering.keys, self._jittered(own))
        self._know([own, *self._comm.allgather(own.take(own.indices < SHARED_PREFIX))])

    @property
    def places(self) -> Array:
        """The sites' coordinates as searches see them."""
        return self._search.points

    def own_numbers(self) -> Array:
        """The local numbers of this rank's own sites, by position."""
        return np.searchsorted(self.sites.indices, self.ordering.own.indices)

    def nearest(self, query: Query, limits: Array | None = None) -> Nearest:
        """Search the known sites, as `PrefixSearch.nearest` does. Several threads may call it."""
        stop = int(np.searchsorted(self.sites.indices, query.stop))
        found = self._search.nearest(query.places, stop, min(query.wanted, stop), limits)
        if stop < query.wanted:  # the halo is too narrow yet
            found.reaches[:] = np.inf
        return found

    def knows_all(self, query: Query) -> bool:
        """Whether it searches only sites that every rank has."""
        return query.stop <= SHARED_PREFIX

    def learn(self, queries: Sequence[Query]) -> None:
        """Fetch what `nearest` needs to answer these as if it knew all sites.

        The ranks pass queries of the same `stop` and `wanted`. Each place asks the ranks within a
        radius, which doubles until it holds enough sites.
        """
        if self._comm.size == 1:
            return
        queries = [query for query in queries if not self.knows_all(query)]
        dimension = self.places.shape[1]
        stops = np.array([query.stop for query in queries], np.int64)
        spacings = self.ordering.radii[self.ordering.levels(stops - 1)]
        radii = FIRST_REACH * spacings * np.power([each.wanted for each in queries], 1 / dimension)
        while self._comm.allreduce(sum(len(query.places) for query in queries)):
            reaches = [self._reaches(query) for query in queries]
            self._fetch(queries, list(map(np.minimum, reaches, radii)))
            queries = [
                query._replace(places=query.places[reach > radius])
                for query, reach, radius in zip(queries, reaches, radii)
            ]
            radii *= 2

    def _reaches(self, query: Query) -> Array:
        """How far the known sites that answer it are. Other sites can only be nearer."""
        reaches = np.empty(len(query.places))
        for chunk in query.chunks():
            reaches[chunk] = self.nearest(query._replace(places=query.places[chunk])).reaches
        return reaches

    def _fetch(self, queries: Sequence[Query], radii: Sequence[Array]) -> None:
        """Have each rank within a place's radius send the sites that it would answer with."""
        questions, destinations = [], []
        for number, (query, radius) in enumerate(zip(queries, radii)):
            asking, ranks = self._territories.near(query.places, radius)
            labels = np.full((len(asking), 2), [self._comm.rank, number])
            questions.append(np.column_stack([labels, radius[asking], query.places[asking]]))
            destinations.append(ranks)
        arrived = Route(self._comm, np.concatenate(destinations)).send(np.vstack(questions))
        del questions, destinations

        answers = [np.empty((2, 0), np.int64)]
        own = self.ordering.blocks.own
        is_own = (own.start <= self.sites.positions) & (self.sites.positions < own.stop)
        for rank, asked in grouped(arrived[:, 0], arrived[:, 1:]):
            is_needed = np.zeros(len(is_own), bool)
            for number, rows in grouped(asked[:, 0], asked[:, 1:]):
                self._mark(queries[number]._replace(places=rows[:, 1:]), rows[:, 0], is_needed)
            needed = np.flatnonzero(is_needed & is_own)
            answers.append(np.array([needed, np.full(len(needed), rank)]))
        numbers, ranks = np.hstack(answers)
        route = Route(self._comm, ranks)
        self._know([self.sites, Sites(*map(route.send, self.sites.take(numbers)))])

    def _mark(self, query: Query, radii: Array, is_needed: Array) -> None:
        for chunk in query.chunks():
            places = query.places[chunk]
            table = self.nearest(query._replace(places=places)).table
            offsets = self.places.take(table, axis=0) - places[:, np.newaxis]
            squares = np.einsum("ijk,ijk->ij", offsets, offsets)
            is_needed[table[squares <= (MARGIN * radii[chunk, np.newaxis]) ** 2]] = True

    def _know(self, parts: Sequence[Sites]) -> None:
        joined = Sites(*map(np.concatenate, zip(*parts)))
        self.sites = joined.take(np.unique(joined.indices, return_index=True)[1])
        self._search = PrefixSearch(self._jittered(self.sites))

    def _jittered(self, sites: Sites) -> Array:
        dimension = sites.points.shape[1]
        shifts = uniform_hash(dimension * sites.indices[:, np.newaxis] + np.arange(dimension)) - 0.5
        radii = self.ordering.radii[self.ordering.levels(sites.indices), np.newaxis]
        return sites.points + JITTER * np.minimum(radii, self._max_jittered_radius) * shifts

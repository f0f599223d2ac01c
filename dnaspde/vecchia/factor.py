"""The Vecchia factor H = (I - B)⁻¹ D as an operator, whose rows are shared among the ranks.

A row needs values that other ranks compute. So the rows are solved in stages, with an exchange
after each, and a row is in the first stage at which all that it reads has arrived.

A rank's slots hold its own sites in the order in which they are solved, then the other ranks' sites
that it reads (its ghosts), then the normals that it draws for other ranks' sites.
"""

import copy
from typing import Self

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator, Variance, in_batches
from dnaspde.core.operators.precision import SINGULAR, Precision, from_whitening
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, block_range, owned_range
from dnaspde.core.parallel.exchange import Exchange
from dnaspde.core.random.streams import NormalStreams
from dnaspde.vecchia.neighbours import Rows
from dnaspde.vecchia.ordering import Ordering
from dnaspde.vecchia.triangular import WIDTH, TriangularSystem, propagate_max

# Nanoseconds of one sample: for each entry of B, and for each site's normal and copies.
ENTRY_COST = 0.3
SITE_COST = 12.0
BATCH_VALUES = 2**18  # a small problem draws more samples at once, to hide Python's overhead
RENUMBERED_AT_ONCE = 2**22  # column indices, which bounds the temporary arrays


class VecchiaFactor(LinearOperator):
    """u = σ (I - B)⁻¹ D z at this rank's points. Making it is collective, and uses up `rows`.

    Args:
        comm: The ranks that share the sites.
        ordering: All sites.
        owners: The rank that has each site's row.
        rows: This rank's rows.
        wanted: The site of each value that this rank gets. Sites may repeat.
        sigma: The standard deviation σ.

    Attributes:
        site_count: The sites of all ranks.
        entries: The entries of B on all ranks.
        variance_error: How far from σ² probes found the variance to be, over σ².
    """

    def __init__(
        self, comm: Comm, ordering: Ordering, owners: Array, rows: Rows, wanted: Array, sigma: float
    ) -> None:
        self._comm = comm
        self._owners = owners
        self._sigma = sigma
        self.variance_error = np.inf
        self.size = len(wanted)
        self.is_thread_safe = comm.size == 1
        self.streams = (block_range(len(ordering), comm.rank, comm.size),)
        self.site_count = len(ordering)
        self.entries = comm.allreduce(rows.weights.nnz)
        self.cost = ENTRY_COST * self.entries + SITE_COST * len(ordering)
        self.batch = WIDTH * int(np.clip(BATCH_VALUES // (WIDTH * len(ordering)), 1, 64))

        is_ghost = np.zeros(len(ordering), bool)
        is_ghost[rows.weights.indices] = True
        is_ghost[wanted] = True
        is_ghost[rows.sites] = False
        ghosts = np.flatnonzero(is_ghost)
        self._slots = np.full(len(ordering), -1, np.int32)
        self._number_slots(np.concatenate([rows.sites, ghosts]), rows.weights)

        stages = self._stages(rows, ghosts)
        order = _solving_order(ordering, rows, stages)
        weights = rows.weights[order]
        self._renumber_rows(rows.sites, order, weights)
        self._wanted_slots = self._slots[wanted]
        self._own_slots = self._slots[np.sort(rows.sites)]
        positions = ordering.curve_positions[rows.sites]
        self._own_positions = np.sort(positions).astype(np.int64)
        self._position_slots = self._slots[rows.sites[np.argsort(positions)]]

        last_stage = max(comm.allgather(int(stages[: len(order)].max(initial=0))))
        starts = np.searchsorted(stages[order], np.arange(last_stage + 2)).tolist()
        self._stage_rows = list(map(range, starts[:-1], starts[1:]))
        arrivals = stages[len(order) :]
        self._exchanges = [self._fetch(ghosts[arrivals == k + 1]) for k in range(last_stage + 1)]

        slot_count = self._route_noise(ordering, first_free=len(order) + len(ghosts))
        entries = weights.data, weights.indices, weights.indptr
        weights = scipy.sparse.csr_array(entries, shape=(len(order), slot_count))
        self._system = TriangularSystem(weights, sigma * rows.deviations[order])
        del self._owners, self._slots  # they have the size of the whole problem

    def at_own_sites(self) -> Self:
        """The same field, with one value for each site that this rank owns, in their order."""
        return self._at_slots(self._own_slots)

    def restricted(self, indices: Array) -> Self:
        """The same field, with only these of this rank's values."""
        return self._at_slots(self._wanted_slots[indices])

    def _at_slots(self, slots: Array) -> Self:
        other = copy.copy(self)
        other._wanted_slots = slots
        other.size = len(slots)
        return other

    def _number_slots(self, sites: Array, weights: "scipy.sparse.csr_array") -> None:
        """Give these sites the slots 0, 1, …, and the matrix slots for columns."""
        self._slots[sites] = np.arange(len(sites))
        _renumber(weights.indices, self._slots)

    def _renumber_rows(self, sites: Array, order: Array, weights: "scipy.sparse.csr_array") -> None:
        """Move the own sites to the slots of their places in `order`."""
        moved = np.arange(self._slots.max() + 1, dtype=np.int32)
        moved[order] = np.arange(len(order))
        _renumber(weights.indices, moved)
        self._slots[sites] = moved[: len(order)]

    def _by_owner(self, sites: Array) -> list[Array]:
        owners = self._owners[sites]
        ends = np.cumsum(np.bincount(owners, minlength=self._comm.size))
        return np.split(np.argsort(owners, kind="stable"), ends[:-1])

    def _fetch(self, ghosts: Array) -> Exchange:
        """The exchange that brings these sites' values from their owners."""
        asked = [ghosts[part] for part in self._by_owner(ghosts)]
        sent = [self._slots[sites] for sites in messages.alltoall(self._comm, asked)]
        return Exchange(self._comm, sent, [self._slots[sites] for sites in asked])

    def _stages(self, rows: Rows, ghosts: Array) -> Array:
        """For each slot, the first stage that can read it. A ghost comes a stage after its row."""
        stages = np.zeros(len(rows.sites) + len(ghosts), np.int64)
        if self._comm.size == 1:
            return stages
        update = self._fetch(ghosts)
        visit = np.argsort(rows.sites)
        while True:
            before = stages.copy()
            update.forward(stages[:, np.newaxis])
            stages[len(rows.sites) :] += 1
            propagate_max(rows.weights, visit, stages)
            if not self._comm.allreduce(int((stages != before).any())):
                return stages

    def _route_noise(self, ordering: Ordering, first_free: int) -> int:
        """Find a slot for each normal that this rank draws. Returns the number of slots."""
        stream = self.streams[0]
        sites = np.argsort(ordering.curve_positions)[stream.start : stream.stop]
        foreign = np.flatnonzero(self._owners[sites] != self._comm.rank)
        self._noise_slots = self._slots[sites]
        self._noise_slots[foreign] = first_free + np.arange(len(foreign))
        parts = [foreign[part] for part in self._by_owner(sites[foreign])]
        arriving = messages.alltoall(self._comm, [sites[part] for part in parts])
        sent = [self._noise_slots[part] for part in parts]
        self._noise_exchange = Exchange(self._comm, sent, [self._slots[each] for each in arriving])
        return first_free + len(foreign)

    def forward(self, noise: Array) -> Array:
        values = np.empty((len(noise), self.size))
        for first in range(0, len(noise), WIDTH):
            work = self._system.load(noise[first : first + WIDTH], self._noise_slots)
            self._noise_exchange.forward(work)
            self._solve(work, values[first : first + WIDTH])
        return values

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        values = np.empty((len(indices), self.size))
        normals = NormalStreams(seed)
        for number, part in enumerate(in_batches(indices, WIDTH)):
            # Drawing the own sites' normals here is quicker than fetching them from their owners.
            work = self._system.work_array(len(part))
            normals.interleave(part, stream, self._own_positions, work, self._position_slots)
            self._solve(work, values[number * WIDTH : (number + 1) * WIDTH])
        return values

    def approximate_diagonal(self) -> Variance:
        return Variance(np.full(self.size, self._sigma**2), self.variance_error)

    def precision(self) -> Precision | None:
        """Q = (I - B)ᵀ D⁻² (I - B)/σ², unless some sites were left out."""
        comm = self._comm
        if not has_all_sites(comm, self.size, self.site_count):
            return None
        own_count = len(self._system.scales)
        is_one_each = np.array_equal(np.sort(self._wanted_slots), np.arange(own_count))
        if not all(comm.allgather(is_one_each)):
            return None
        owned = owned_range(comm, self.size)
        indices = np.zeros((self._system.weights.shape[1], 1), np.int64)
        indices[self._wanted_slots, 0] = owned
        for exchange in self._exchanges:
            exchange.forward(indices)
        return from_whitening(comm, self.whitening_rows(self._wanted_slots, indices[:, 0]))

    def whitening_rows(self, slots: Array, columns: Array) -> "scipy.sparse.csr_array":
        """These own slots' rows of H⁻¹, with a column that `columns` gives for each slot."""
        weights = self._system.weights[slots]
        shape = (len(slots), self.site_count)
        earlier = scipy.sparse.csr_array(
            (weights.data, columns[weights.indices], weights.indptr), shape
        )
        own = scipy.sparse.csr_array(
            (np.ones(len(slots)), (np.arange(len(slots)), columns[slots])), shape
        )
        return scipy.sparse.csr_array((own - earlier) / self._system.scales[slots, np.newaxis])

    def slots_of(self, indices: Array) -> Array:
        """The slots of some of this rank's values."""
        return self._wanted_slots[indices]

    def _solve(self, work: Array, values: Array) -> None:
        for rows, exchange in zip(self._stage_rows, self._exchanges):
            self._system.forward(work, rows)
            exchange.forward(work)
        self._system.unload(work, self._wanted_slots, values)

    def transpose(self, rows: Array) -> Array:
        noise = np.empty((len(rows), self.noise_size))
        for first in range(0, len(rows), WIDTH):
            work = self._system.load(rows[first : first + WIDTH], self._wanted_slots)
            for own, exchange in zip(reversed(self._stage_rows), reversed(self._exchanges)):
                exchange.transpose(work)
                self._system.backward(work, own)
            self._noise_exchange.transpose(work)
            self._system.unload(work, self._noise_slots, noise[first : first + WIDTH])
        return noise


def has_all_sites(comm: Comm, size: int, site_count: int) -> bool:
    """Tell whether there is a value for each site. More would be singular. Collective."""
    count = comm.allreduce(size)
    if count > site_count:
        raise ValueError(f"{SINGULAR}: some of its values share a point, and so are equal.")
    return count == site_count


def _renumber(indices: Array, new_indices: Array) -> None:
    for first in range(0, len(indices), RENUMBERED_AT_ONCE):
        part = indices[first : first + RENUMBERED_AT_ONCE]
        part[:] = new_indices[part]


def _solving_order(ordering: Ordering, rows: Rows, stages: Array) -> Array:
    """The rows stage by stage, each after those that it reads.

    Within a stage they follow the Morton curve level by level as far as that allows, so that a
    row finds most of its neighbours in the processor's cache.
    """
    count = len(rows.sites)
    keys = np.zeros(len(stages), np.int64)
    keys[:count] = (ordering.levels * len(ordering) + ordering.curve_positions)[rows.sites]
    propagate_max(rows.weights, np.argsort(rows.sites), keys)
    return np.lexsort([rows.sites, keys[:count], stages[:count]])

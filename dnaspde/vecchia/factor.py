"""The Vecchia factor H = (I - B)⁻¹ D as an operator, whose rows are shared among the ranks.

A rank has the rows and the normals of one block of the curve. A row needs values that other ranks
compute, so the rows are solved in stages, with an exchange after each. At the end each value goes
to the ranks that want it.

A rank's slots hold its own sites in the order in which they are solved, and then the other ranks'
sites that it reads, which are its ghosts.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator, Variance, in_batches
from dnaspde.core.operators.precision import SINGULAR, Precision, from_whitening
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.core.parallel.exchange import Exchange, forward_together
from dnaspde.core.parallel.routing import Route
from dnaspde.core.random.streams import NormalStreams
from dnaspde.vecchia.neighbours import Rows
from dnaspde.vecchia.schedule import stages_of
from dnaspde.vecchia.triangular import (
    WIDTH,
    TriangularSystem,
    add_rows,
    propagate_max,
    take_rows,
)

# Nanoseconds of one sample: for each entry of B, and for each site's normal and copies.
ENTRY_COST = 0.3
SITE_COST = 12.0
BATCH_VALUES = 2**18  # a small problem draws more samples at once, to hide Python's overhead
RENUMBERED_AT_ONCE = 2**15  # column indices, so that the temporary arrays stay in the cache
# On several ranks, so many work arrays follow each other through the stages. A rank that has
# little to do for one then mostly has more for another.
PIPELINE = 2


class VecchiaFactor(LinearOperator):
    """u = σ (I - B)⁻¹ D z at this rank's own sites. Making it is collective, and uses up `rows`.

    Args:
        blocks: The division of the sites' positions.
        rows: This rank's.
        levels: Of each row's site.
        sigma: The standard deviation σ.

    Attributes:
        positions: The site of each value that this rank gets.
        site_count: The sites of all ranks.
        entries: The entries of B on all ranks.
        variance_error: How far from σ² probes found the variance to be, over σ².
    """

    def __init__(self, blocks: Blocks, rows: Rows, levels: Array, sigma: float) -> None:
        self._blocks = blocks
        self._comm = comm = blocks.comm
        self._sigma = sigma
        self.variance_error = np.inf
        self.size = len(blocks.own)
        self.is_thread_safe = comm.size == 1
        self.streams = (blocks.own,)
        self.site_count = blocks.total
        self.entries = comm.allreduce(rows.weights.nnz)
        self.cost = ENTRY_COST * self.entries + SITE_COST * blocks.total
        self._at_once = WIDTH * (1 if comm.size == 1 else PIPELINE)
        self.batch = self._at_once * int(np.clip(BATCH_VALUES // (WIDTH * blocks.total), 1, 64))

        weights, ghosts = _with_slots_for_columns(rows)
        own_positions = rows.positions[rows.numbers]
        row_at_position = np.argsort(own_positions)
        slots = np.arange(weights.shape[1], dtype=np.int32)
        update = blocks.fetching(ghosts, row_at_position, slots[self.size :])
        in_order = np.argsort(rows.numbers)
        stages = stages_of(comm, weights, in_order, update)

        along_curve = levels * blocks.total + own_positions
        order = _solving_order(weights, in_order, stages[: self.size], along_curve)
        slots[order] = np.arange(self.size)
        weights = weights[order]
        _renumber(weights.indices, slots)
        self._system = TriangularSystem(weights, sigma * rows.deviations[order])

        stage_count = 1 + max(comm.allgather(int(stages.max(initial=0))))
        starts = np.searchsorted(stages[order], np.arange(stage_count + 1)).tolist()
        self._stage_rows = list(map(range, starts[:-1], starts[1:]))
        self._exchanges = [each.renumbered(slots) for each in update.split(stages, stage_count)]
        self.positions = self._own_positions = own_positions[row_at_position]
        self._value_slots = self._own_slots = slots[row_at_position]
        self._delivery: Exchange | None = None

    def at(self, positions: Array) -> Self:
        """The same field, at any sites. They may repeat. Collective."""
        other = copy.copy(self)
        other.positions = positions
        other.size = len(positions)
        own = self._blocks.own
        if self._comm.allreduce(not ((own.start <= positions) & (positions < own.stop)).all()):
            distinct, slots = np.unique(positions, return_inverse=True)
            targets = np.arange(len(distinct))
            other._delivery = self._blocks.fetching(distinct, self._own_slots, targets)
            other._value_slots = slots.astype(np.int32)
        else:
            other._delivery = None
            other._value_slots = self._own_slots[positions - own.start]
        return other

    def forward(self, noise: Array) -> Array:
        values = np.empty((len(noise), self.size))
        for parts, works in self._rounds(len(noise)):
            for part, work in zip(parts, works):
                work.fill(0)
                add_rows(noise[part], self._own_slots, work)
            self._solve(works, [values[part] for part in parts])
        return values

    def draw(self, seed: int, indices: range, stream: int = 0) -> Array:
        values = np.empty((len(indices), self.size))
        normals = NormalStreams(seed)
        for parts, works in self._rounds(len(indices)):
            for part, work in zip(parts, works):
                normals.interleave(
                    indices[part], stream, self._own_positions, work, self._own_slots
                )
            self._solve(works, [values[part] for part in parts])
        return values

    def transpose(self, rows: Array) -> Array:
        noise = np.empty((len(rows), self.noise_size))
        for parts, works in self._rounds(len(rows)):
            self._solve_transposed(works, [rows[part] for part in parts])
            for part, work in zip(parts, works):
                take_rows(work, self._own_slots, noise[part])
        return noise

    def covariance(self, rows: Array) -> Array:
        values = np.empty(rows.shape)
        for parts, works in self._rounds(len(rows)):
            self._solve_transposed(works, [rows[part] for part in parts])
            self._solve(works, [values[part] for part in parts])
        return values

    def ticks(self, arrays: int) -> list[list[tuple[int, int]]]:
        """For each stretch between two exchanges: which work arrays are at which stage."""
        stages = range(len(self._stage_rows))
        return [
            [(lag, tick - lag) for lag in range(arrays) if tick - lag in stages]
            for tick in range(len(stages) + arrays - 1)
        ]

    def _rounds(self, count: int) -> Iterator[tuple[list[slice], list[Array]]]:
        """The vectors that are solved together, in parts that have a work array each."""
        for together in in_batches(range(count), self._at_once):
            parts = list(in_batches(together, WIDTH))
            works = [self._system.work_array(len(part), lag) for lag, part in enumerate(parts)]
            yield [slice(part.start, part.stop) for part in parts], works

    def _solve(self, works: Sequence[Array], values: Sequence[Array]) -> None:
        for tick in self.ticks(len(works)):
            for lag, stage in tick:
                self._system.forward(works[lag], self._stage_rows[stage])
            forward_together([(self._exchanges[k], works[lag], works[lag]) for lag, k in tick])
        for work, rows in zip(works, values):
            delivered = self._room_for_values(work)
            if self._delivery:
                self._delivery.forward(work, delivered)
            take_rows(delivered, self._value_slots, rows)

    def _solve_transposed(self, works: Sequence[Array], loads: Sequence[Array]) -> None:
        for work, rows in zip(works, loads):
            work.fill(0)
            delivered = self._room_for_values(work)
            add_rows(rows, self._value_slots, delivered)
            if self._delivery:
                self._delivery.transpose(work, delivered)
        for tick in reversed(self.ticks(len(works))):
            for lag, stage in tick:
                self._exchanges[stage].transpose(works[lag])
            for lag, stage in tick:
                self._system.backward(works[lag], self._stage_rows[stage])

    def _room_for_values(self, work: Array) -> Array:
        if self._delivery is None:
            return work
        return np.zeros((sum(map(len, self._delivery.received.values())), work.shape[1]))

    def approximate_diagonal(self) -> Variance:
        return Variance(np.full(self.size, self._sigma**2), self.variance_error)

    def precision(self) -> Precision | None:
        """Q = (I - B)ᵀ D⁻² (I - B)/σ², unless some sites were left out."""
        whitening = self.whitening()
        return None if whitening is None else from_whitening(self._comm, whitening)

    def whitening(self) -> "scipy.sparse.csr_array | None":
        """The rows of H⁻¹ for this rank's values, or None unless each site has one. Collective."""
        comm = self._comm
        starts = np.cumsum([0, *comm.allgather(self.size)])
        if starts[-1] > self.site_count:
            raise ValueError(f"{SINGULAR}: some of its values share a point, and so are equal.")
        # Each site's value, counted from 1 over all ranks.
        (values,) = self._blocks.put(self.positions, 1 + starts[comm.rank] + np.arange(self.size))
        if comm.allreduce(not values.all()):
            return None
        weights, scales = self._system.weights, self._system.scales
        columns = np.zeros((weights.shape[1], 1), np.int64)
        columns[self._own_slots, 0] = values - 1
        for exchange in self._exchanges:
            exchange.forward(columns)
        entries = scipy.sparse.coo_array(scipy.sparse.eye(*weights.shape, format="csr") - weights)
        rows = columns[entries.row, 0]
        route = Route(comm, np.searchsorted(starts, rows, side="right") - 1)
        places = route.send(rows) - starts[comm.rank], route.send(columns[entries.col, 0])
        data = route.send(entries.data / scales[entries.row])
        return scipy.sparse.csr_array((data, places), (self.size, self.site_count))


def _with_slots_for_columns(rows: Rows) -> tuple["scipy.sparse.csr_array", Array]:
    """The weights, with row i in slot i and the ghosts after those; and the ghosts' positions."""
    weights = rows.weights
    is_ghost = np.zeros(weights.shape[1], bool)
    is_ghost[weights.indices] = True
    is_ghost[rows.numbers] = False
    in_slots = np.concatenate([rows.numbers, np.flatnonzero(is_ghost)])
    slots = np.empty(len(is_ghost), np.int32)
    slots[in_slots] = np.arange(len(in_slots))
    _renumber(weights.indices, slots)
    entries = weights.data, weights.indices, weights.indptr
    shape = (len(rows.numbers), len(in_slots))
    return scipy.sparse.csr_array(entries, shape), rows.positions[is_ghost]


def _renumber(indices: Array, new_indices: Array) -> None:
    for first in range(0, len(indices), RENUMBERED_AT_ONCE):
        part = indices[first : first + RENUMBERED_AT_ONCE]
        part[:] = new_indices.take(part)


def _solving_order(
    weights: "scipy.sparse.csr_array", in_order: Array, stages: Array, along_curve: Array
) -> Array:
    """The rows stage by stage, each after those that it reads.

    Within a stage they follow the Morton curve level by level as far as that allows, so that a
    row finds most of its neighbours in the processor's cache.
    """
    keys = np.zeros(weights.shape[1], np.int64)
    keys[: len(stages)] = along_curve
    propagate_max(weights, in_order, keys)
    return in_order[np.lexsort([keys[in_order], stages[in_order]])]

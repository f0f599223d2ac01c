"""In which stage each row of a shared triangular system is solved.

The ranks exchange values after each stage, so a row must come a stage after those that it reads
from other ranks. Solving each row as early as it can be would keep ranks busy with rows that are
not urgent, while others wait. So a row gets the middle between its earliest and its latest stage.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.parallel.exchange import Exchange
from dnaspde.vecchia.triangular import UNSETTLED, settle

WAVES_PER_COUNT = 16  # only so often do all ranks wait for each other, to see if any slot is left


def stages_of(
    comm: Comm, weights: "scipy.sparse.csr_array", in_order: Array, update: Exchange
) -> Array:
    """Return the stage of each slot's row, from 0. Collective.

    Args:
        comm: The ranks.
        weights: The own rows, with a column for each of those and then for each ghost.
        in_order: The own rows, each after those that it reads.
        update: Brings the ghosts from their owners.
    """
    own_count, slot_count = weights.shape
    stages = np.zeros((slot_count, 1), np.int32)
    if comm.size == 1:
        return stages[:, 0]
    ghosts = np.arange(own_count, slot_count)
    starts = np.pad(weights.indptr, (0, len(ghosts)), "edge")
    entries = np.ones(weights.nnz, bool), weights.indices, starts
    reads = scipy.sparse.csr_array(entries, shape=(slot_count, slot_count))

    def waits_for_owner(is_unsettled: Array) -> None:
        update.forward(is_unsettled)
        is_unsettled[:own_count] = False

    def waits_for_readers(is_unsettled: Array) -> None:
        is_unsettled[:own_count] = False
        update.transpose(is_unsettled)

    earliest = _waves(comm, reads, np.concatenate([ghosts, in_order]), waits_for_owner)
    to_go = _waves(comm, reads.T.tocsr(), np.append(in_order[::-1], ghosts), waits_for_readers)
    last = max(comm.allgather(earliest[:own_count].max(initial=0)))
    stages[:, 0] = (earliest + last - to_go) // 2
    update.forward(stages)
    return stages[:, 0]


def _waves(
    comm: Comm, graph: "scipy.sparse.csr_array", visit: Array, hold: Callable[[Array], None]
) -> Array:
    """For each slot, how many exchanges pass until all that its row of `graph` names are settled.

    `hold` turns a column that marks the unsettled slots into one of those that other ranks hold up.
    """
    waves = np.full(graph.shape[0], UNSETTLED, np.int32)
    starts = graph.indptr.astype(np.int64)
    cursors = starts[:-1].copy()
    for wave in itertools.count():
        if wave % WAVES_PER_COUNT == 0 and not comm.allreduce(len(visit)):
            break
        is_held = (waves == UNSETTLED)[:, np.newaxis]
        hold(is_held)
        settle(visit[~is_held[visit, 0]], cursors, starts[1:], graph.indices, waves, wave)
        visit = visit[waves[visit] == UNSETTLED]
    return waves

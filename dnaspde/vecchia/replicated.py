"""A small Vecchia factor on several ranks, of which each holds all rows and draws its own samples.

A solve whose rows are shared passes between the ranks over a hundred times. For a small factor
that costs more than the arithmetic.
"""

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import Variance
from dnaspde.core.operators.precision import Precision, from_whitening
from dnaspde.core.operators.sample_parallel import SampleParallel
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.blocks import Blocks
from dnaspde.core.parallel.collectives import Comm, SerialComm, owned_range
from dnaspde.vecchia.factor import VecchiaFactor
from dnaspde.vecchia.neighbours import Rows
from dnaspde.vecchia.ordering import Ordering

MAX_REPLICATED_ENTRIES = 2**22  # which take 50 MB on each rank


class ReplicatedFactor(SampleParallel):
    """Stands in for a `VecchiaFactor`, and gives the same field. Making it is collective.

    Args:
        comm: The ranks.
        whole: The factor in one process.
        positions: The site of each value that this rank gets.
    """

    def __init__(self, comm: Comm, whole: VecchiaFactor, positions: Array) -> None:
        # Each rank's values are then one stretch of a sample, which is quick to copy.
        self._whole = whole.at(np.concatenate(messages.allgather(comm, positions)))
        self._owned = owned_range(comm, len(positions))
        super().__init__(self._whole, self._owned, comm)
        self.positions = positions
        self.site_count = whole.site_count
        self.entries = whole.entries
        self.variance_error = whole.variance_error

    def at(self, positions: Array) -> "ReplicatedFactor":
        """The same field, at any sites. Collective."""
        other = ReplicatedFactor(self._comm, self._whole, positions)
        other.variance_error = self.variance_error
        return other

    def precision(self) -> Precision | None:
        """As for a `VecchiaFactor`, from this rank's rows alone."""
        rows = self._whole.whitening()
        if rows is None:
            return None
        return from_whitening(self._comm, rows[self._owned.start : self._owned.stop])

    def approximate_diagonal(self) -> Variance:
        return Variance(self._whole.approximate_diagonal().values[self._owned], self.variance_error)


def make_factor(ordering: Ordering, rows: Rows, sigma: float) -> VecchiaFactor | ReplicatedFactor:
    """Return the factor at the own sites, with its rows shared or given to all. Collective."""
    comm = ordering.blocks.comm
    if comm.size == 1 or comm.allreduce(rows.weights.nnz) > MAX_REPLICATED_ENTRIES:
        levels = ordering.levels(rows.indices[rows.numbers])
        return VecchiaFactor(ordering.blocks, rows, levels, sigma)
    rows = _gathered(comm, rows, len(ordering))
    alone = Blocks(SerialComm(), len(ordering))
    whole = VecchiaFactor(alone, rows, ordering.levels(rows.numbers), sigma)
    return ReplicatedFactor(comm, whole, ordering.own.positions)


def _gathered(comm: Comm, rows: Rows, count: int) -> Rows:
    """All ranks' rows, with each site's index for its number."""
    weights = rows.weights
    own = (
        *(rows.indices[rows.numbers], rows.positions[rows.numbers], rows.deviations),
        *(weights.data, rows.indices.astype(np.int32)[weights.indices], np.diff(weights.indptr)),
    )
    parts = zip(*messages.allgather(comm, own))
    indices, positions, deviations, data, columns, sizes = map(np.concatenate, parts)
    starts = np.append(0, np.cumsum(sizes)).astype(np.int32)
    matrix = scipy.sparse.csr_array((data, columns, starts), (count, count))
    by_index = positions[np.argsort(indices)]
    return Rows(np.arange(count), by_index, indices, matrix, deviations, np.empty(0), 0)

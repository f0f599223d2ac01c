"""A small Vecchia factor on several ranks, of which each holds all rows and draws its own samples.

A solve whose rows are shared passes between the ranks over a hundred times, and they mostly take
turns. For a small factor that costs more than the arithmetic.
"""

import numpy as np
import scipy

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import Variance
from dnaspde.core.operators.precision import Precision, from_whitening
from dnaspde.core.operators.sample_parallel import SampleParallel
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, SerialComm, owned_range
from dnaspde.vecchia.factor import VecchiaFactor, has_all_sites
from dnaspde.vecchia.neighbours import Rows
from dnaspde.vecchia.ordering import Ordering

MAX_REPLICATED_ENTRIES = 2**22  # which take 50 MB on each rank


class ReplicatedFactor(SampleParallel):
    """Stands in for a `VecchiaFactor`, and gives the same field. Making it is collective.

    Args:
        comm: The ranks.
        whole: The factor at all sites, in their order.
        wanted: The site of each value that this rank gets.
        own_sites: The sites whose rows this rank computed, ascending.
    """

    def __init__(self, comm: Comm, whole: VecchiaFactor, wanted: Array, own_sites: Array) -> None:
        # Each rank's values are then one stretch of a sample, which is quick to copy.
        by_rank = whole.restricted(np.concatenate(messages.allgather(comm, wanted)))
        super().__init__(by_rank, owned_range(comm, len(wanted)), comm)
        self._whole = whole
        self._wanted = wanted
        self._own_sites = own_sites
        self.site_count = whole.site_count
        self.entries = whole.entries
        self.variance_error = whole.variance_error

    def at_own_sites(self) -> "ReplicatedFactor":
        """The same field, with one value for each site that this rank owns. Collective."""
        return ReplicatedFactor(self._comm, self._whole, self._own_sites, self._own_sites)

    def restricted(self, indices: Array) -> "ReplicatedFactor":
        """The same field, at only these of this rank's points. Collective."""
        other = ReplicatedFactor(self._comm, self._whole, self._wanted[indices], self._own_sites)
        other.variance_error = self.variance_error
        return other

    def precision(self) -> Precision | None:
        """As for a `VecchiaFactor`, from this rank's rows alone."""
        if not has_all_sites(self._comm, self.size, self.site_count):
            return None
        slots = self._whole.slots_of(np.concatenate(messages.allgather(self._comm, self._wanted)))
        if len(np.unique(slots)) < len(slots):
            return None
        rows = self._whole.whitening_rows(self._whole.slots_of(self._wanted), np.argsort(slots))
        return from_whitening(self._comm, rows)

    def approximate_diagonal(self) -> Variance:
        return Variance(
            self._whole.approximate_diagonal().values[self._wanted], self.variance_error
        )


def make_factor(
    comm: Comm, ordering: Ordering, owners: Array, rows: Rows, wanted: Array, sigma: float
) -> VecchiaFactor | ReplicatedFactor:
    """Share the rows, or give all to every rank. The arguments are those of `VecchiaFactor`."""
    if comm.size == 1 or comm.allreduce(rows.weights.nnz) > MAX_REPLICATED_ENTRIES:
        return VecchiaFactor(comm, ordering, owners, rows, wanted, sigma)
    parts = messages.allgather(comm, rows)
    all_rows = Rows(
        sites=np.concatenate([part.sites for part in parts]),
        weights=scipy.sparse.csr_array(scipy.sparse.vstack([part.weights for part in parts])),
        deviations=np.concatenate([part.deviations for part in parts]),
        shortfalls=np.concatenate([part.shortfalls for part in parts]),
        degenerate_count=sum(part.degenerate_count for part in parts),
    )
    del parts
    all_sites = np.arange(len(ordering))
    whole = VecchiaFactor(SerialComm(), ordering, 0 * owners, all_rows, all_sites, sigma)
    return ReplicatedFactor(comm, whole, wanted, np.sort(rows.sites))

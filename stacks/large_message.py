"""Send one real message above 2 GiB in each way. It needs about 8 GB of memory.

stacks/debian.sh trixie /var/tmp/trixie mpirun -n 2 python stacks/large_message.py
"""

from mpi4py import MPI

import numpy as np

from dnaspde.core.parallel import messages

SIZE = 2**28 + 2**20  # doubles

comm = MPI.COMM_WORLD
assert comm.size == 2
own = np.arange(SIZE, dtype=float) if comm.rank == 1 else None


def check(name, received):
    if comm.rank == 0:
        assert received.sum() == SIZE * (SIZE - 1) / 2 and received[-1] == SIZE - 1
        print(f"{name}: {received.nbytes / 2**30:.3f} GiB arrived on {MPI.get_vendor()[0]}")


check("gather", (messages.gather(comm, own) or [None, None])[1])
check("allgather", messages.allgather(comm, own)[1])
check("alltoall", messages.alltoall(comm, [own, None])[1])

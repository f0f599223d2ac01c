"""The ranks that the command was started on."""

from functools import cache

from dnaspde.core.machine import launched_ranks
from dnaspde.core.parallel.collectives import Comm, SerialComm


@cache
def world() -> Comm:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # mpi4py raises the latter if it finds no MPI
        return SerialComm()
    return MPI.COMM_WORLD


def whole_job() -> Comm:
    """`world`, unless the launcher's processes have each become a job of their own."""
    if (started := launched_ranks()) > 1 and world().size == 1:
        cause = (
            "mpi4py did not load" if isinstance(world(), SerialComm) else "it is from another MPI"
        )
        raise ValueError(
            f"The launcher started {started} processes, but each is a job of one rank: {cause}. "
            "They would overwrite each other's output. Use the mpirun of the MPI that "
            "`dnaspde info` names; under Slurm, try srun --mpi=pmi2."
        )
    return world()

"""The communicator of all ranks that the command was started on."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, cast

from dnaspde.core.machine import launched_ranks
from dnaspde.core.parallel.collectives import Comm, SerialComm

if TYPE_CHECKING:
    from mpi4py import MPI


@cache
def world_comm() -> Comm:
    """Start MPI and return MPI.COMM_WORLD, or return a `SerialComm` if mpi4py does not load."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # mpi4py raises the latter if it finds no MPI
        return SerialComm()
    return MPI.COMM_WORLD


def checked_world_comm() -> Comm:
    """Return `world_comm()`, for a command that relies on the ranks knowing of each other.

    Raises:
        ValueError: The launcher started several processes, and each takes itself for rank 0 of 1.
    """
    launched = launched_ranks()
    comm = world_comm()
    if launched > 1 and comm.size == 1:
        cause = "mpi4py did not load" if isinstance(comm, SerialComm) else "it is from another MPI"
        raise ValueError(
            f"The launcher started {launched} processes, but each is a job of one rank: {cause}. "
            "They would overwrite each other's output. Use the mpirun of the MPI that "
            "`dnaspde info` names; under Slurm, try srun --mpi=pmi2."
        )
    return comm


def as_mpi(comm: Comm) -> MPI.Intracomm:
    """Tell the type checker that `comm` is mpi4py's, as with several ranks or with DOLFINx."""
    return cast("MPI.Intracomm", comm)

"""The communicator of all ranks that the command was started on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, cast

from dnaspde.core.machine import is_launched_by_srun, launched_ranks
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

    Tasks of srun that do not are let through, since each may have a job and a file of its own.

    Raises:
        ValueError: mpirun started several processes, and each takes itself for rank 0 of 1.
    """
    if are_strangers() and not is_launched_by_srun():
        raise ValueError(strangers_advice())
    return world_comm()


def are_strangers() -> bool:
    """Tell whether the launcher started several processes, and this one knows of no other."""
    return launched_ranks() > 1 and world_comm().size == 1


def strangers_advice() -> str:
    """Say what is wrong with the launcher, and what to use."""
    has_mpi = not isinstance(world_comm(), SerialComm)
    cause = "it does not speak this MPI's protocol" if has_mpi else "mpi4py did not load"
    return (
        f"The launcher started {launched_ranks()} processes, but each is a job of one rank: "
        f"{cause}. Use the mpirun of the MPI that `dnaspde info` names. Under Slurm, Open MPI "
        "needs srun --mpi=pmix, and MPICH srun --mpi=pmi2."
    )


@contextmanager
def advising_strangers() -> Iterator[None]:
    """Add `strangers_advice` to an error that tasks would get which were meant to be one job."""
    try:
        yield
    except ValueError as error:
        if not are_strangers():
            raise
        raise ValueError(f"{error} {strangers_advice()}") from error


def as_mpi(comm: Comm) -> MPI.Intracomm:
    """Tell the type checker that `comm` is mpi4py's, as with several ranks or with DOLFINx."""
    return cast("MPI.Intracomm", comm)

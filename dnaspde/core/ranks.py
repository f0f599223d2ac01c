"""Keeping ranks in step. Nothing here imports MPI: a communicator is passed in."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array

Comm = Any  # an mpi4py intracommunicator, or Alone


class Alone:
    """The communicator of a program that has not started MPI."""

    rank, size = 0, 1

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def gather(self, value: Any) -> list[Any]:
        return [value]

    def allreduce(self, value: Any) -> Any:
        return value

    def bcast(self, value: Any, root: int = 0) -> Any:
        return value


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        try:
            portable = pickle.loads(pickle.dumps(error))
        except Exception:
            portable = RuntimeError(f"{type(error).__name__}: {error}")
        comm.allgather(portable)
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure


def agree(comm: Comm, **values: Any) -> None:
    """Refuse arguments that differ between ranks: they would give a wrong field, or a hang."""
    first, *others = comm.allgather(values)
    for rank, theirs in enumerate(others, 1):
        for name, value in first.items():
            if theirs[name] != value:
                raise ValueError(
                    f"{name} must be the same on all ranks that share a mesh, but is {value} on "
                    f"rank 0 and {theirs[name]} on rank {rank}."
                )


def highest(comm: Comm, rows: Array) -> Any:
    """The maximum over the first axis of all ranks' rows; a rank may have none."""
    return np.max(comm.allgather(np.max(np.asarray(rows, float), axis=0, initial=-np.inf)), axis=0)


def lowest(comm: Comm, rows: Array) -> Any:
    return -highest(comm, -np.asarray(rows, float))


def best(comm: Comm, scores: Array, rows: Array) -> Array:
    """The row with the highest score on any rank."""
    mine = (scores.max(), rows[scores.argmax()]) if len(scores) else (-np.inf, None)
    return max(comm.allgather(mine), key=lambda pair: pair[0])[1]


def owned_range(comm: Comm, size: int) -> range:
    """This rank's positions when all ranks' `size` entries are numbered in rank order."""
    start = sum(comm.allgather(size)[: comm.rank])
    return range(start, start + size)


def share(total: int, part: int, parts: int) -> range:
    """One of `parts` nearly equal, consecutive shares of range(total)."""
    return range(total * part // parts, total * (part + 1) // parts)

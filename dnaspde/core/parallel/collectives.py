"""Keeping ranks in step. Nothing here imports MPI: a communicator is passed in."""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from dnaspde.core.arguments import Array

T = TypeVar("T")


class Comm(Protocol):
    """What every communicator offers: mpi4py's calls on Python objects. `SerialComm` is one."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def allgather(self, value: T, /) -> list[T]: ...

    def gather(self, value: T, /) -> list[T] | None: ...

    def allreduce(self, value: T, /) -> T: ...

    def alltoall(self, values: Sequence[T], /) -> list[T]: ...

    def bcast(self, value: T, /, root: int = 0) -> T: ...


@runtime_checkable
class MpiComm(Comm, Protocol):
    """What only an mpi4py intracommunicator offers. Any communicator of several ranks is one."""

    def Split(self, color: int, /) -> "MpiComm": ...

    def Alltoallv(
        self, send: tuple[Array, Sequence[int]], receive: tuple[Array, Sequence[int]], /
    ) -> None: ...


class SerialComm:
    """The communicator of a program that has not started MPI."""

    rank = 0
    size = 1

    def allgather(self, value: T) -> list[T]:
        return [value]

    def gather(self, value: T) -> list[T]:
        return [value]

    def allreduce(self, value: T) -> T:
        return value

    def alltoall(self, values: Sequence[T]) -> list[T]:
        return list(values)

    def bcast(self, value: T, root: int = 0) -> T:
        return value


@contextmanager
def collective_errors(comm: Comm) -> Iterator[None]:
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


def require_same_on_ranks(comm: Comm, **values: Any) -> None:
    """Refuse arguments that differ between ranks: they would give a wrong field, or a hang."""
    first, *others = comm.allgather(values)
    for rank, theirs in enumerate(others, 1):
        for name, value in first.items():
            if theirs[name] != value:
                raise ValueError(
                    f"{name} must be the same on all ranks that share a mesh, but is {value} on "
                    f"rank 0 and {theirs[name]} on rank {rank}."
                )


def global_max(comm: Comm, rows: Array) -> Any:
    """The maximum over the first axis of all ranks' rows; a rank may have none."""
    return np.max(comm.allgather(np.max(np.asarray(rows, float), axis=0, initial=-np.inf)), axis=0)


def global_min(comm: Comm, rows: Array) -> Any:
    return -global_max(comm, -np.asarray(rows, float))


def global_top(comm: Comm, scores: Array, rows: Array, count: int = 1) -> Array:
    """The `count` rows with the highest scores on any rank, best first."""
    mine = np.argpartition(-scores, count)[:count] if len(scores) > count else slice(None)
    scores, rows = map(np.concatenate, zip(*comm.allgather((scores[mine], rows[mine]))))
    return rows[np.argsort(-scores, kind="stable")[:count]]


def global_quantile(comm: Comm, values: Array, share: float) -> float:
    """Of all ranks' positive values, to 5%. No regular mesh's sizes lie on the edge of a bin."""
    bins = np.floor(8 * np.log2(np.clip(values, 2.0**-100, 2.0**100)) + np.pi / 4).astype(int)
    counts = np.cumsum(comm.allreduce(np.bincount(bins + 800, minlength=1601)))
    return 2 ** ((int(np.searchsorted(counts, share * counts[-1])) - 800 + 0.5 - np.pi / 4) / 8)


def owned_range(comm: Comm, size: int) -> range:
    """This rank's positions when all ranks' `size` entries are numbered in rank order."""
    start = sum(comm.allgather(size)[: comm.rank])
    return range(start, start + size)


def block_range(total: int, part: int, parts: int) -> range:
    """One of `parts` nearly equal, consecutive shares of range(total)."""
    return range(total * part // parts, total * (part + 1) // parts)

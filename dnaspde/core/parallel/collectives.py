"""Keeping ranks in step. Nothing here imports MPI: a communicator is passed in.

Every function that takes a communicator is collective. The communicator's own calls are for small
objects; `messages` sends large ones.
"""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array

T = TypeVar("T")

# The histogram of `global_quantile`, whose bins are even in the logarithm.
BINS_PER_OCTAVE = 8  # so a bin's middle is within 5% of all its values
MAX_OCTAVES = 100  # values are clipped to this many factors of two on either side of 1
BIN_OFFSET = np.pi / 4  # irrational, so that sizes such as 1/64 never lie on a bin's edge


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

    def Isend(self, buffer: Array, rank: int, tag: int, /) -> "Request": ...

    def Irecv(self, buffer: Array, rank: int, tag: int, /) -> "Request": ...

    def Bcast(self, buffer: Array, root: int, /) -> None: ...

    def Allreduce(self, terms: Array, sums: Array, /) -> None: ...


class Request(Protocol):
    """A message that is under way."""

    def Wait(self) -> object: ...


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
    """Raise on all ranks what the block raises on any, so that none is left waiting.

    The block must not communicate. A rank that fails raises its own exception, and the others a
    copy of the lowest such rank's.
    """
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        comm.allgather(_picklable(error))  # meets the other ranks' allgather below
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure


def _picklable(error: Exception) -> Exception:
    """Return a copy of the exception that can be sent, or a RuntimeError with its message."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def require_same_on_ranks(comm: Comm, **values: object) -> None:
    """Refuse arguments that differ between ranks: they would give a wrong field, or a hang.

    Args:
        comm: The ranks that must agree.
        **values: The arguments, by the names that users know. Pass an array as a list.

    Raises:
        ValueError: On all ranks, if any value differs from the first rank's.
    """
    first, *others = comm.allgather(values)
    for rank, theirs in enumerate(others, 1):
        for name, value in first.items():
            if theirs[name] != value:
                raise ValueError(
                    f"{name} must be the same on all ranks that share a mesh, but is {value} on "
                    f"rank 0 and {theirs[name]} on rank {rank}."
                )


def global_max(comm: Comm, rows: ArrayLike) -> Array:
    """Return the maximum over the first axis of all ranks' rows, or -inf if no rank has any.

    The result has the shape of one row. For a flat array it is a NumPy scalar.
    """
    # NumPy reduces many short rows ten times as fast if each column is contiguous.
    local_max = np.max(np.asarray(rows, float, order="F"), axis=0, initial=-np.inf)
    return np.max(comm.allgather(local_max), axis=0)


def global_min(comm: Comm, rows: ArrayLike) -> Array:
    """Return the minimum over the first axis of all ranks' rows, or inf if no rank has any.

    The result has the shape of one row. For a flat array it is a NumPy scalar.
    """
    return -global_max(comm, -np.asarray(rows, float))


def global_top(comm: Comm, scores: Array, rows: Array, count: int = 1) -> Array:
    """Find the rows with the highest scores on any rank.

    Args:
        comm: The ranks to search.
        scores: This rank's scores, shape (n,). Ties are broken in a way that depends on the
            partition, so the caller should leave none that matter.
        rows: What belongs to each score, shape (n, …).
        count: The most rows to return.

    Returns:
        Those rows, best first, and the same on all ranks.
    """
    if len(scores) > count:
        local_best = np.argpartition(-scores, count)[:count]
        scores = scores[local_best]
        rows = rows[local_best]
    scores_by_rank, rows_by_rank = zip(*comm.allgather((scores, rows)))
    best = np.argsort(-np.concatenate(scores_by_rank), kind="stable")[:count]
    return np.concatenate(rows_by_rank)[best]


def global_quantile(comm: Comm, values: Array, share: float) -> float:
    """Estimate a quantile of all ranks' values to 5%, with the same result on any partition.

    Args:
        comm: The ranks that hold the values.
        values: This rank's values, which are positive, shape (n,).
        share: The share of the values that lie below the result: 0.5 for the median.
    """
    clipped = np.clip(values, 2.0**-MAX_OCTAVES, 2.0**MAX_OCTAVES)
    bins = np.floor(BINS_PER_OCTAVE * np.log2(clipped) + BIN_OFFSET).astype(int)
    max_bin = BINS_PER_OCTAVE * MAX_OCTAVES  # the bins run from -max_bin to max_bin
    histogram = comm.allreduce(np.bincount(bins + max_bin, minlength=2 * max_bin + 1))
    cumulative = np.cumsum(histogram)
    quantile_bin = int(np.searchsorted(cumulative, share * cumulative[-1])) - max_bin
    bin_middle = quantile_bin + 0.5
    return 2 ** ((bin_middle - BIN_OFFSET) / BINS_PER_OCTAVE)


def owned_range(comm: Comm, size: int) -> range:
    """Return the global indices of this rank's `size` entries, numbering all in rank order."""
    start = sum(comm.allgather(size)[: comm.rank])
    return range(start, start + size)


def block_range(total: int, part: int, parts: int) -> range:
    """Cut range(total) into `parts` nearly equal, consecutive blocks, and return block `part`."""
    return range(total * part // parts, total * (part + 1) // parts)

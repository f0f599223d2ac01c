"""Threads within one process. They share out independent pieces of work, and change no result."""

import itertools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import TypeVar

from dnaspde.core.arguments import Array
from dnaspde.core.machine import launched_ranks, usable_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

THREAD_NAME = "dnaspde-worker"


def thread_count() -> int:
    """Return how many threads work may be shared among. Within such a thread that is 1."""
    if threading.current_thread().name.startswith(THREAD_NAME) or _has_unknown_launcher():
        return 1
    return usable_threads()


def _has_unknown_launcher() -> bool:
    """Whether this is one of several ranks, and nothing says how many share its cores."""
    mpi = sys.modules.get("mpi4py.MPI")
    is_running = mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()
    return bool(mpi and is_running and mpi.COMM_WORLD.size > launched_ranks())


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return the result of `work` on each item. It must call neither MPI nor PETSc."""
    count = thread_count() if len(items) > 1 else 1
    if count == 1:
        return [work(item) for item in items]
    with _blas_limiter()():
        try:
            futures = [_pool(count, os.getpid()).submit(work, item) for item in items]
        except RuntimeError as error:  # as under a limit on the number of processes
            raise RuntimeError(f"{error}. Set OMP_NUM_THREADS=1.") from error
        wait(futures)
    return [future.result() for future in futures]


def stack_rows(parts: Sequence[Array], out: Array) -> None:
    """Copy the parts' rows, one part after another, to the start of `out`."""
    ends = list(itertools.accumulate(map(len, parts)))

    def copy(number: int) -> None:
        out[ends[number] - len(parts[number]) : ends[number]] = parts[number]

    in_threads(copy, range(len(parts)))


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """A forked process needs its own, since it has none of its parent's threads."""
    return ThreadPoolExecutor(count, THREAD_NAME)


@cache
def _blas_limiter() -> Callable[[], AbstractContextManager[object]]:
    """What keeps BLAS from starting threads of its own under each of ours."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return nullcontext
    return partial(ThreadpoolController().limit, limits=1, user_api="blas")


class WorkArray(threading.local):
    """An array that each thread keeps between calls, since fresh memory is slow.

    Args:
        allocate: Makes an array of a given shape.
    """

    def __init__(self, allocate: Callable[[tuple[int, ...]], Array]) -> None:
        self._allocate = allocate
        self._array: Array | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return WorkArray, (self._allocate,)

    def of_shape(self, shape: tuple[int, ...]) -> Array:
        """Return this thread's array. It holds what it held, unless the shape has changed."""
        if self._array is None or self._array.shape != shape:
            self._array = None  # so that the two are not held at once
            self._array = self._allocate(shape)
        return self._array

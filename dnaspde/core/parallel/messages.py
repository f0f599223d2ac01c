"""Collective messages of any size. Whatever grows with the problem must be sent through these.

MPI counts in 32 bits, so mpi4py's own calls on Python objects fail above 2 GiB. Here an object's
arrays are taken out of its pickle, and sent from their own memory in pieces. What a rank sends to
itself is not copied.
"""

import pickle
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm, MpiComm

PIECE_BYTES = 2**28
MAX_INLINE_BYTES = 2**12  # a smaller message travels with the announcement of its size
TAG = 7433  # arbitrary, and not one that a program is likely to wait for

T = TypeVar("T")


class _Notice(NamedTuple):
    """What the receiver is told first: a small message's frames, or a large one's sizes."""

    frames: list[bytes] | None
    sizes: list[int]


def swap(
    comm: Comm, outgoing: Sequence[tuple[int, Array]], incoming: Sequence[tuple[int, Array]]
) -> None:
    """Send and receive contiguous arrays whose sizes both sides know, each with its other rank.

    Only the ranks that are named need to take part.
    """
    mpi = cast(MpiComm, comm)
    requests = [mpi.Irecv(piece, rank, TAG) for rank, array in incoming for piece in _pieces(array)]
    requests += [
        mpi.Isend(piece, rank, TAG) for rank, array in outgoing for piece in _pieces(array)
    ]
    for request in requests:
        request.Wait()


def alltoall(comm: Comm, values: Sequence[T]) -> list[T]:
    """Send values[k] to rank k, and return what each rank sent to this one."""
    if comm.size == 1:
        return list(values)
    outgoing = [_frames(None if rank == comm.rank else each) for rank, each in enumerate(values)]
    notices = [_notice(frames) for frames in outgoing]
    announced = comm.alltoall(notices)
    incoming = [_room_for(notice) for notice in announced]
    swap(
        comm,
        [(k, frame) for k, each in enumerate(notices) if not each.frames for frame in outgoing[k]],
        [
            (k, frame)
            for k, each in enumerate(announced)
            if not each.frames
            for frame in incoming[k]
        ],
    )
    received = [_unpickled(frames) for frames in incoming]
    received[comm.rank] = values[comm.rank]
    return received


def gather(comm: Comm, value: T) -> list[T] | None:
    """Return every rank's value on the first rank, and None on the others."""
    received = alltoall(comm, [value, *[None] * (comm.size - 1)])
    return cast(list[T], received) if comm.rank == 0 else None


def scatter(comm: Comm, values: Sequence[T] | None) -> T:
    """Return this rank's entry of the first rank's list."""
    outgoing = values if comm.rank == 0 and values is not None else [None] * comm.size
    return cast(T, alltoall(comm, cast(Sequence[object], outgoing))[0])


def allgather(comm: Comm, value: T) -> list[T]:
    """Return every rank's value on all ranks."""
    if comm.size == 1:
        return [value]
    frames = _frames(value)
    notices = comm.allgather(_notice(frames))
    return [_broadcast(comm, value, frames, notice, root) for root, notice in enumerate(notices)]


def bcast(comm: Comm, value: T) -> T:
    """Return the first rank's value on all ranks."""
    if comm.size == 1:
        return value
    frames = _frames(value if comm.rank == 0 else None)
    return _broadcast(comm, value, frames, comm.bcast(_notice(frames)), root=0)


def allreduce(comm: Comm, array: Array) -> Array:
    """Return the sum of all ranks' arrays, which have one shape and type."""
    if comm.size == 1:
        return array
    terms = np.ascontiguousarray(array).reshape(-1)
    sums = np.empty_like(terms)
    step = max(1, PIECE_BYTES // terms.itemsize)
    for start in range(0, len(terms), step):
        cast(MpiComm, comm).Allreduce(terms[start : start + step], sums[start : start + step])
    return sums.reshape(np.shape(array))


def _broadcast(comm: Comm, value: T, own_frames: list[Array], notice: _Notice, root: int) -> T:
    frames = own_frames if comm.rank == root else _room_for(notice)
    if notice.frames is None:
        for frame in frames:
            for piece in _pieces(frame):
                cast(MpiComm, comm).Bcast(piece, root)
    return value if comm.rank == root else _unpickled(frames)


def _frames(value: object) -> list[Array]:
    """The pickle, followed by the memory of each contiguous array in it, as bytes."""
    buffers: list[pickle.PickleBuffer] = []
    skeleton = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    memories = [memoryview(skeleton), *(buffer.raw() for buffer in buffers)]
    return [np.frombuffer(memory, np.uint8) for memory in memories]


def _unpickled(frames: list[Array]) -> Any:  # noqa: ANN401  (whatever was sent)
    return pickle.loads(frames[0].data, buffers=frames[1:])


def _notice(frames: list[Array]) -> _Notice:
    sizes = [len(frame) for frame in frames]
    is_small = sum(sizes) <= min(MAX_INLINE_BYTES, PIECE_BYTES)
    return _Notice([frame.tobytes() for frame in frames] if is_small else None, sizes)


def _room_for(notice: _Notice) -> list[Array]:
    if notice.frames is None:
        return [np.empty(size, np.uint8) for size in notice.sizes]
    return [np.frombuffer(content, np.uint8).copy() for content in notice.frames]


def _pieces(array: Array) -> Iterator[Array]:
    assert array.flags.c_contiguous
    memory = array.reshape(-1).view(np.uint8)
    return (memory[start : start + PIECE_BYTES] for start in range(0, len(memory), PIECE_BYTES))

"""Filling a store with samples from all ranks."""

from collections.abc import Iterator

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm, block_range, collective_errors
from dnaspde.files.writers.contents import FileContents, in_pieces
from dnaspde.files.writers.hdf5 import Store, word_sums
from dnaspde.files.writers.layout import Layout


def write_samples(
    world: Comm, store: Store, layout: Layout, indices: range, owned_rows: Array
) -> None:
    """Let each ensemble write its own samples, and each of its ranks a block. Collective.

    Args:
        world: The ranks of all ensembles. An error on any is raised on all.
        store: This rank's access to the file.
        layout: This rank's part of its ensemble's mesh.
        indices: The ensemble's samples. There may be none.
        owned_rows: Their values at this rank's dofs, shape (len(indices), owned dofs).
    """
    comm = layout.comm
    start = layout.value_blocks.own.start
    sums = np.zeros(len(indices), np.uint64)
    failure = None
    for piece in in_pieces(range(len(indices)), 1 + layout.size // comm.size):
        part = slice(piece.start, piece.stop)
        rows = layout.arrange(owned_rows[part])
        sums[part] = word_sums(rows)
        try:
            for index, values in zip(indices[part], rows):
                store.write(index, start, values)
        except OSError as error:  # the others still need this rank's dofs
            failure = failure or error
    sums = messages.allreduce(comm, sums)
    with collective_errors(world):
        if failure:
            raise failure
        if comm.rank == 0:
            store.write_checksums(indices.start, sums)


def copy_samples(world: Comm, store: Store, source: FileContents) -> None:
    """Copy the finished samples of another file, which every rank has open. Collective."""
    sums = np.zeros(source.finished, np.uint64)
    with collective_errors(world):
        for index, part in share_of_samples(world, source):
            values = source.sample(index).read(part)
            store.write(index, part.start, values)
            sums[index : index + 1] += word_sums(values)
    sums = messages.allreduce(world, sums)
    with collective_errors(world):
        if world.rank == 0:
            store.write_checksums(0, sums)


def share_of_samples(world: Comm, source: FileContents) -> Iterator[tuple[int, range]]:
    """Yield this rank's even share of all finished values, as samples' indices and small parts."""
    size = source.mesh.size
    share = block_range(source.finished * size, world.rank, world.size)
    for index in range(share.start // size, (share.stop + size - 1) // size):
        before = index * size
        for part in in_pieces(range(max(share.start - before, 0), min(share.stop - before, size))):
            yield index, part

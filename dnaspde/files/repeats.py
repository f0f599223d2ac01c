"""Cells that a file lists more than once, as Gmsh's format 2 does for each of their groups."""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm
from dnaspde.files.readers.cleanup import numbered_blocks
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh, corner_hashes
from dnaspde.files.readers.slices import route_by_hash


def repeated_listings(raw: RawMesh, kept: list[CellBlock]) -> Array:
    """Find the listings that are not in the domain, and have the corners of a cell that is.

    Collective over the ranks of `raw`.

    Args:
        raw: The file's contents.
        kept: This rank's part of the domain's cells, with their numbers.

    Returns:
        On all ranks, shape (listings, 2): the number of each, and that of the domain's cell.
    """
    blocks = [block for block in numbered_blocks(raw) if block.dimension == kept[0].dimension]
    hashes, numbers = _with_several_numbers(raw.comm, blocks)
    if not len(numbers):
        return np.empty((0, 2), int)
    kept_numbers = np.concatenate([np.asarray(block.numbers) for block in kept])
    is_kept = raw.comm.allreduce(np.isin(numbers, kept_numbers).astype(np.int64)) > 0
    known, firsts = np.unique(hashes[is_kept], return_index=True)
    is_repeat = ~is_kept & np.isin(hashes, known)
    originals = numbers[is_kept][firsts[np.searchsorted(known, hashes[is_repeat])]]
    repeats, firsts = np.unique(numbers[is_repeat], return_index=True)
    return np.column_stack([repeats, originals[firsts]])


def _with_several_numbers(comm: Comm, blocks: list[CellBlock]) -> tuple[Array, Array]:
    """On all ranks, the hash and the number of each listing of the cells that have several."""
    hashes = np.concatenate([corner_hashes(block.corners) for block in blocks])
    route = route_by_hash(comm, hashes)
    hashes = route.send(hashes)
    if not comm.allreduce(int(not np.diff(np.sort(hashes)).all())):
        return hashes[:0], np.empty(0, int)
    order = np.argsort(hashes)
    hashes = hashes[order]
    numbers = route.send(np.concatenate([np.asarray(block.numbers) for block in blocks]))[order]
    is_renumbered = (hashes[1:] == hashes[:-1]) & (numbers[1:] != numbers[:-1])
    chosen = np.isin(hashes, hashes[1:][is_renumbered])
    all_hashes, all_numbers = zip(*comm.allgather((hashes[chosen], numbers[chosen])))
    return np.concatenate(all_hashes), np.concatenate(all_numbers)

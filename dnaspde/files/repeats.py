"""Cells that a file lists more than once, as Gmsh's format 2 does for each of their groups."""

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.cleanup import numbered_blocks
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh, corner_hashes


def repeated_listings(raw: RawMesh, kept: CellBlock) -> Array:
    """Find the listings that are not in the domain, and have the corners of a cell that is.

    Args:
        raw: A whole file, on one rank.
        kept: The domain's cells, with their numbers.

    Returns:
        Shape (listings, 2): the number of each, and that of the domain's cell.
    """
    blocks = [block for block in numbered_blocks(raw) if block.dimension == kept.dimension]
    numbers = np.concatenate([np.asarray(block.numbers) for block in blocks])
    is_kept = np.isin(numbers, np.asarray(kept.numbers))
    if is_kept.all():
        return np.empty((0, 2), numbers.dtype)
    hashes = np.concatenate([corner_hashes(block.corners) for block in blocks])
    known, firsts = np.unique(hashes[is_kept], return_index=True)
    is_repeat = ~is_kept & np.isin(hashes, known)
    originals = numbers[is_kept][firsts[np.searchsorted(known, hashes[is_repeat])]]
    repeats, firsts = np.unique(numbers[is_repeat], return_index=True)
    return np.column_stack([repeats, originals[firsts]])

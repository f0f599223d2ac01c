"""The point data and cell data of .vtu and .vtk files, through meshio."""

from pathlib import Path
from urllib.parse import unquote

import numpy as np

from dnaspde.files.arrays.contents import Contents
from dnaspde.files.readers.libraries.by_meshio import numbered_pieces


def read(path: Path, folder: Path, name: str) -> Contents:
    """Read the array of each piece that has it."""
    is_legacy = path.suffix.lower() == ".vtk"  # which writes a blank in a name as %20
    contents = Contents(name)
    firsts = np.zeros(2, int)
    for piece in numbered_pieces(path, folder):
        counts = (len(piece.points), sum(map(len, piece.cells)))
        data = (piece.point_data, piece.cell_data)
        for on_cells, arrays, first, count in zip((False, True), data, firsts, counts):
            for key, values in arrays.items():
                if contents.note(unquote(key) if is_legacy else key):
                    joined = np.concatenate(values) if on_cells else values  # of the cells' blocks
                    contents.add(on_cells, first + np.arange(count), joined)
        firsts += counts
    return contents

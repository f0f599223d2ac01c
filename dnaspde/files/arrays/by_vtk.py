"""The point data and cell data of VTK's formats, through VTK."""

# mypy: ignore-errors
# VTK is optional.

from pathlib import Path

import numpy as np

from dnaspde.files.arrays.contents import Contents
from dnaspde.files.readers.libraries.by_vtk import numbered_pieces, vtk_to_numpy
from dnaspde.files.readers.parsing import read_without_bom


def read(path: Path, folder: Path, name: str) -> Contents:
    """Read the array of each piece that has it. Arrays of text are passed over."""
    if path.suffix.lower() == ".vtk":  # whose reader stops at a byte-order mark
        copy = folder / "mesh.vtk"
        copy.write_bytes(read_without_bom(path))
        path = copy
    contents = Contents(name)
    firsts = np.zeros(2, int)
    for piece in numbered_pieces(path):
        counts = (piece.GetNumberOfPoints(), piece.GetNumberOfCells())
        data = (piece.GetPointData(), piece.GetCellData())
        for on_cells, arrays, first, count in zip((False, True), data, firsts, counts):
            for array in map(arrays.GetArray, range(arrays.GetNumberOfArrays())):
                if array is not None and contents.note(array.GetName() or ""):
                    contents.add(on_cells, first + np.arange(count), vtk_to_numpy(array))
        firsts += counts
    return contents

"""The numbers of a CGNS file's nodes and elements, which count from 1 in each zone."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.hdf5_access import ReadOnlyFile
from dnaspde.files.readers.raw_mesh import RawMesh

DATA = " data"  # the dataset of a node of the file's tree
MIXED = 20  # the type of a section in which each element begins with its own
ELEMENT_TYPES = {1: range(3, 5), 2: range(5, 10), 3: (*range(10, 20), 21)}  # by dimension


def number_zones(path: Path, pieces: list[RawMesh], zones: list[str | None]) -> None:
    """Number the pieces that VTK has read. With several zones, a number reads "ZONE.12".

    Args:
        path: The file.
        pieces: In each, the cells' numbers are their places in the piece.
        zones: For each piece the name of its zone, or None if it is a boundary patch.
    """
    listed = dict(_element_numbers(path)) if h5py.is_hdf5(path) else {}
    has_several = sum(zone is not None for zone in zones) > 1
    for piece, zone in zip(pieces, zones):
        count = 1 + max(np.max(np.asarray(block.numbers), initial=0) for block in piece.blocks)
        nodes, cells = 1 + np.arange(len(piece.points)), 1 + np.arange(count)
        dimension = max(block.dimension for block in piece.blocks)
        highest = [np.asarray(b.numbers) for b in piece.blocks if b.dimension == dimension]
        places = np.sort(np.concatenate(highest))  # VTK keeps some of the faces among the cells
        if zone in listed and len(listed[zone]) == len(places):
            cells[places] = listed[zone]
        if has_several and zone is not None:
            nodes, cells = (np.char.add(f"{zone}.", each.astype(str)) for each in (nodes, cells))
        piece.node_numbers = nodes
        piece.blocks = [replace(block, numbers=cells[block.numbers]) for block in piece.blocks]


def _element_numbers(path: Path) -> Iterator[tuple[str | None, Array]]:
    """Each zone's name, and the numbers of its cells. Those of its faces may come first."""
    with ReadOnlyFile(path) as file:
        for base in _children(file["/"], "CGNSBase_t"):
            types = ELEMENT_TYPES[int(base[DATA][0])]
            for zone in _children(base, "Zone_t"):
                sections = [s for s in _children(zone, "Elements_t") if _type_of(s) in types]
                ranges = sorted(section["ElementRange"][DATA][()].tolist() for section in sections)
                numbers = [np.arange(low, high + 1) for low, high in ranges]
                if numbers:
                    yield zone.name.rpartition("/")[2], np.concatenate(numbers)


def _children(node: h5py.Group, label: str) -> list[h5py.Group]:
    return [each for each in node.values() if each.attrs.get("label") == label.encode()]


def _type_of(section: h5py.Group) -> int:
    own = int(section[DATA][0])
    return int(section["ElementConnectivity"][DATA][0]) if own == MIXED else own

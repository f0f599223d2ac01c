"""From a mesh file of any format to an XDMF file that all ranks read in slices.

The cells are written as the file has them, neither split nor completed. Reading then does to them
what it does to the original's, whichever region is asked for.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py
import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.files.readers.cleanup import (
    domain_blocks,
    groups_of,
    numbered_blocks,
    valid_cells,
    without_repeated_cells,
)
from dnaspde.files.readers.formats import (
    checked_cell_size,
    explaining_failures,
    naming_the_file,
    open_mesh,
)
from dnaspde.files.readers.node_ordering import to_vtk
from dnaspde.files.readers.raw_mesh import CELL_SHAPES, CellBlock, GroupName, RawMesh
from dnaspde.files.readers.sizes import require_room_to_check
from dnaspde.files.readers.xdmf import grids
from dnaspde.files.repeats import repeated_listings
from dnaspde.files.writers.atomic import atomic_write, check_spared, check_writable

ENDINGS = (".xdmf", ".xmf")
ADDRESS_MARKS = ":|"  # which part a file's name from a dataset's in XDMF
# XDMF's name for a cell. One with more nodes than corners has their number too, as "Wedge_15".
TOPOLOGY_NAMES = {
    "interval": "Edge",
    "triangle": "Triangle",
    "quadrilateral": "Quadrilateral",
    "tetrahedron": "Tetrahedron",
    "pyramid": "Pyramid",
    "prism": "Wedge",
    "hexahedron": "Hexahedron",
}


class Converted(NamedTuple):
    """What a converted file holds."""

    files: tuple[Path, Path]
    nodes: int
    cells: int
    regions: list[GroupName]
    other_groups: list[GroupName]


def convert_mesh(
    path: Path, output: Path, cell_size: float | None = None, overwrite: bool = False
) -> Converted:
    """Write a mesh file's nodes, cells, groups and numbers as XDMF. It involves no other rank.

    Args:
        path: Any file that `read_mesh` reads.
        output: An .xdmf file. The arrays go into the .h5 file of the same name.
        cell_size: For a .geo file only, Gmsh's largest cell size.
        overwrite: Whether the two may exist already. They are replaced once the new are complete.

    Raises:
        ValueError: `read_mesh` would refuse the file, also with any `region`; or the output exists,
            is a part of the input, or lies where no file can be created.
        OSError: Writing failed.

    Warns:
        UserWarning: As `read_mesh`; the file can be read only with a `region`; or it gives a
            cell several numbers.
    """
    cell_size = checked_cell_size(path, cell_size)
    store = _checked_store(path, output, overwrite)
    with naming_the_file(path):
        raw = open_mesh(path, cell_size)
        if not isinstance(raw, RawMesh):
            with explaining_failures(path):
                raw = raw.read()
        blocks = domain_blocks(raw)
        require_room_to_check([(block.kind, len(block.nodes)) for block in blocks], ranks=1)
        dimension = blocks[0].dimension
        groups = list(_group_blocks(raw))
        regions = _names([block for block in groups if block.dimension == dimension])
        _check(raw, blocks, regions)
        blocks = without_repeated_cells(raw.comm, blocks)
    if count := len(repeated_listings(raw, blocks)):
        raw.notices.append(
            f"{count} of its cells repeat others under a number of their own. The converted mesh "
            "has each cell once, so a .csv output from it may have no row for those numbers."
        )
    for notice in raw.notices:
        warn(f"{path}: {notice}", UserWarning)

    try:
        with atomic_write(output) as xml_draft, atomic_write(store) as store_draft:
            # Through a Python file, HDF5 takes no lock, and a full disk is an ordinary error.
            with store_draft.open("w+b") as file, h5py.File(file, "w") as arrays:
                root = _Document(arrays, store.name).of(raw, blocks, groups)
            ElementTree.indent(root)
            ElementTree.ElementTree(root).write(xml_draft, "utf-8", xml_declaration=True)
    except OSError as error:
        raise OSError(f"Cannot write {output}: {error.strerror or error}.") from error
    others = _names([block for block in groups if block.dimension < dimension])
    cell_count = sum(len(block.nodes) for block in blocks)
    others = list(dict.fromkeys([*others, *raw.node_groups]))
    return Converted((output, store), len(raw.points), cell_count, regions, others)


def _checked_store(path: Path, output: Path, overwrite: bool) -> Path:
    """The HDF5 file for this output, once it is clear that both may be written."""
    if output.suffix.lower() not in ENDINGS:
        raise ValueError(f"The converted mesh must end in {' or '.join(ENDINGS)}, unlike {output}.")
    if set(ADDRESS_MARKS) & set(output.name) or not output.name.isprintable():
        raise ValueError(
            f"XDMF cannot refer to a file like {output.name!r}. Choose a plainer name."
        )
    store = output.with_suffix(".h5")
    check_spared(path, output, store)
    for file in (output, store):
        check_writable(file, overwrite)
    return store


def _check(raw: RawMesh, blocks: list[CellBlock], regions: list[GroupName]) -> None:
    """Refuse a file of which nothing could be read. Its parts may be sound, and yet overlap."""
    try:
        valid_cells(raw, blocks)
    except ValueError as error:
        for region in regions:
            with suppress(ValueError):
                valid_cells(replace(raw, notices=[]), domain_blocks(raw, region))
                raw.notices.append(f"only a region, such as {region!r}, can be read: {error}")
                return
        raise


def _group_blocks(raw: RawMesh) -> Iterator[CellBlock]:
    """Each group's cells, as its `region` would order them. Its number and name share a block."""
    members: dict[tuple[int, GroupName], list[CellBlock]] = defaultdict(list)
    numbered = iter(numbered_blocks(raw))
    for listed in raw.blocks:  # an empty one, too, gives its groups their place in the order
        block = next(numbered) if len(listed.nodes) else replace(listed, numbers=np.empty(0, int))
        for name, cells in groups_of(block, raw):
            members[block.dimension, name].append(cells)

    distinct: list[tuple[list[GroupName], list[CellBlock]]] = []
    for (dimension, name), blocks in members.items():
        if distinct and list(map(id, distinct[-1][1])) == list(map(id, blocks)):
            distinct[-1][0].append(name)
        elif dimension > 0:
            distinct.append(([name], blocks))
    for names, blocks in distinct:
        for block in without_repeated_cells(raw.comm, blocks) or blocks[:1]:
            yield replace(block, groups=tuple(map(_plain, names)))


def _names(blocks: list[CellBlock]) -> list[GroupName]:
    return list(dict.fromkeys(name for block in blocks for name in block.groups))


def _plain(name: GroupName) -> GroupName:
    """Without the NumPy type that a reader may have left it."""
    return str(name) if isinstance(name, str) else int(name)


class _Document:
    """Makes the XML of a mesh, and writes the arrays that it refers to."""

    def __init__(self, arrays: h5py.File, store_name: str) -> None:
        self._arrays = arrays
        # Readers drop blanks from the start of a name, and VTK also accented letters.
        self._store_name = store_name if "!" <= store_name[0] <= "~" else f"./{store_name}"

    def of(self, raw: RawMesh, blocks: list[CellBlock], groups: list[CellBlock]) -> Element:
        """Return the root of the XML for the domain's blocks and those of the groups."""
        root = Element("Xdmf", Version="3.0")
        domain = SubElement(root, "Domain")
        SubElement(domain, "Information", Name=grids.CONVERTED, Value=grids.CONVERTED_VERSION)
        points = np.pad(raw.points, ((0, 0), (0, 3)))[:, :3]
        is_flat = blocks[0].dimension < 3 and not points[:, 2].any()
        geometry = Element("Geometry", GeometryType="XY" if is_flat else "XYZ")
        geometry.append(self._item("points", points[:, :2] if is_flat else points))

        for index, block in enumerate([*blocks, *groups]):
            name = " ".join(map(str, block.groups)) or (f"mesh {index + 1}" if index else "mesh")
            grid = SubElement(domain, "Grid", Name=_printable(name), GridType="Uniform")
            grid.extend([self._topology(f"grids/{index}/cells", block), geometry])
            self._add_numbers(grid, grids.CELL_NUMBERS, f"grids/{index}/numbers", block.numbers)
            if block.groups:
                SubElement(grid, "Information", Name=grids.GROUPS, Value=json.dumps(block.groups))

        first = domain.findall("Grid")[0]
        numbers = np.arange(len(points)) if raw.node_numbers is None else raw.node_numbers
        self._add_numbers(first, grids.NODE_NUMBERS, "node_numbers", numbers)
        for index, (group, nodes) in enumerate(raw.node_groups.items()):
            node_set = SubElement(first, "Set", Name=_printable(str(group)), SetType="Node")
            node_set.append(self._item(f"node_sets/{index}", nodes.astype(np.int64)))
            SubElement(
                node_set, "Information", Name=grids.GROUPS, Value=json.dumps([_plain(group)])
            )
        return root

    def _topology(self, dataset: str, block: CellBlock) -> Element:
        count, node_count = block.nodes.shape
        if node_count > CELL_SHAPES[block.cell].corner_count:
            name = f"{TOPOLOGY_NAMES[block.cell]}_{node_count}"
        else:
            name = "Polyline" if block.cell == "interval" else TOPOLOGY_NAMES[block.cell]
        topology = Element(
            "Topology",
            TopologyType=name,
            NumberOfElements=str(count),
            NodesPerElement=str(node_count),
        )
        topology.append(
            self._item(dataset, to_vtk(block.cell, block.nodes.astype(np.int64, copy=False)))
        )
        return topology

    def _item(self, dataset: str, values: Array) -> Element:
        item = Element(
            "DataItem",
            Dimensions=" ".join(map(str, values.shape)),
            DataType="Float" if values.dtype.kind == "f" else "Int",
            Precision=str(values.itemsize),
            Format="HDF",
        )
        item.text = self._store(dataset, values)
        return item

    def _add_numbers(self, grid: Element, name: str, dataset: str, numbers: Array | None) -> None:
        """They may be text, which an <Attribute> cannot hold."""
        assert numbers is not None
        if numbers.dtype.kind == "U":
            numbers = np.char.encode(numbers, "utf-8")
        SubElement(grid, "Information", Name=name, Value=self._store(dataset, numbers))

    def _store(self, dataset: str, values: Array) -> str:
        self._arrays[dataset] = values
        return f"{self._store_name}:/{dataset}"


def _printable(name: str) -> str:
    """XML has no way to write most control characters."""
    return "".join(filter(str.isprintable, name))

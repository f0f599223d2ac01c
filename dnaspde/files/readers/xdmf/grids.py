"""From an XDMF file's XML to the listing of its mesh's arrays, or to the mesh itself."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.machine import require_memory
from dnaspde.files.grid_cells import GRID_CELLS, grid_cells
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.parsing import leading_run, read_without_bom
from dnaspde.files.readers.raw_mesh import (
    CELL_SHAPES,
    CellBlock,
    GroupName,
    RawMesh,
    merge_pieces,
    number_in_turn,
)
from dnaspde.files.readers.xdmf.items import DataItems, Item
from dnaspde.files.readers.xdmf.listing import ListedCells, Listing

# The cell for each pattern of the start of a topology's type, such as "tri" in "triangle_6".
CELL_PATTERNS = {
    "polyvertex": "point",
    "polyline|edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hex": "hexahedron",
}
# In a Mixed topology, each code's cell and number of nodes; None where the number follows the code.
MIXED_CODES = {
    1: ("point", None),
    2: ("polyline", None),
    3: ("polygon", None),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}
POLYGONS = {3: "triangle", 4: "quadrilateral"}
# The number of coordinates for each type of geometry. An underscore parts arrays of one axis each.
GEOMETRY_DIMENSIONS = {"xyz": 3, "xy": 2, "x_y_z": 3, "x_y": 2}

XINCLUDE = "{*}include"

# The names of the <Information> in a file of `dnaspde convert`, as docs/meshes.md describes it.
CONVERTED = "dnaspde mesh"
CONVERTED_VERSION = "1"
GROUPS = "groups"
CELL_NUMBERS = "cell numbers"
NODE_NUMBERS = "node numbers"


def read(path: Path) -> RawMesh | Listing:
    """Find the first mesh of an XDMF file, with all blocks of the collection or tree that it is in.

    Grids of facets without a geometry of their own, as DOLFINx writes tags, give groups.

    Returns:
        The listing, if every rank can read a slice of the mesh. Otherwise the mesh.
    """
    root = parse_xml(path)
    items = DataItems(root, path.parent)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    mesh_grids = [grid for grid in grids if grid.find("Geometry") is not None]
    if not mesh_grids:
        raise ValueError("it has no Grid with both a Topology and a Geometry.")
    version = _information(root, f"Domain/Information[@Name='{CONVERTED}']")
    if version is not None:
        if version != CONVERTED_VERSION:
            raise ValueError("a newer dnaspde has converted it. Upgrade, or convert it again.")
        return _converted_listing(mesh_grids, items)

    pieces = first_mesh(root)
    if len(pieces) > 1:
        return _merged([_read_whole(*_contents(grid, items)) for grid in pieces])

    listing, blocks = _contents(mesh_grids[0], items)
    dimension = max((CELL_SHAPES[each.cell].dimension for each in listing.cells), default=0)
    dimension = max([dimension, *(block.dimension for block in blocks)])
    for grid in grids:
        if grid in mesh_grids:
            continue
        cell = _cell_name(grid.findall("Topology")[0])
        if cell is not None and CELL_SHAPES[cell].dimension < dimension:
            listing.facets += _listed_cells(grid, items)
    return _read_whole(listing, blocks) if blocks or None in listing.files() else listing


def first_mesh(root: Element) -> list[Element]:
    """Return the grids that are the pieces of a file's first mesh."""
    tops = (grid for domain in root.iter("Domain") for grid in domain.findall("Grid"))
    found = next(filter(None, map(_pieces_of, tops)), None)
    return found or root.findall(".//Grid[Topology][Geometry]")[:1]


def numbered_counts(grid: Element, items: DataItems) -> tuple[int, int]:
    """Return how many numbers `read` gives to the nodes of a piece, and how many to its cells."""
    listing, blocks = _contents(grid, items)
    ends = [len(each.nodes) if each.numbers is None else each.numbers[-1] + 1 for each in blocks]
    return listing.node_count, int(max([0, *ends, *(cells.count for cells in listing.cells)]))


def _read_whole(listing: Listing, blocks: list[CellBlock]) -> RawMesh:
    raw = listing.read()
    raw.blocks[:0] = blocks
    return raw


def _merged(pieces: list[RawMesh]) -> RawMesh:
    cell_counts = []
    for piece in pieces:
        piece.blocks = [
            replace(block, numbers=np.arange(len(block.nodes))) if block.numbers is None else block
            for block in piece.blocks
        ]
        lasts = [np.max(np.asarray(block.numbers), initial=-1) for block in piece.blocks]
        cell_counts.append(1 + int(max(lasts, default=-1)))
    number_in_turn(pieces, cell_counts)
    return merge_pieces(pieces)


def _converted_listing(grids: list[Element], items: DataItems) -> Listing:
    """Grids without groups are the domain. Each of the others lists cells of some groups."""
    listing = Listing(_coordinates(grids[0], items), [])
    listing.node_numbers = _numbers(grids[0], NODE_NUMBERS, listing.node_count, items)
    for node_set in grids[0].findall("Set"):
        nodes = items.find(node_set.findall("DataItem")[0]).flat()
        listing.node_groups |= dict.fromkeys(_groups(node_set), nodes)
    for grid in grids:
        (cells,) = _listed_cells(grid, items)
        numbers = _numbers(grid, CELL_NUMBERS, cells.count, items)
        cells = replace(cells, groups=_groups(grid), numbers=numbers)
        if not cells.groups:
            listing.cells.append(cells)
        elif CELL_SHAPES[cells.cell].dimension < CELL_SHAPES[listing.cells[0].cell].dimension:
            listing.facets.append(cells)
        else:
            listing.regions.append(cells)
    return listing


def _information(element: Element, xpath: str) -> str | None:
    found = element.find(xpath)
    return None if found is None else found.get("Value", "")


def _groups(element: Element) -> tuple[GroupName, ...]:
    names = json.loads(_information(element, f"Information[@Name='{GROUPS}']") or "[]")
    if not isinstance(names, list) or not all(isinstance(name, int | str) for name in names):
        raise ValueError(f"its groups {names!r:.60} are no list of numbers and names.")
    return tuple(names)


def _numbers(grid: Element, name: str, count: int, items: DataItems) -> Item:
    numbers = items.in_hdf5(_information(grid, f"Information[@Name='{name}']") or "").flat()
    if numbers.size != count:
        raise ValueError(f"it has {numbers.size} {name} in place of {count}.")
    return numbers


def _pieces_of(grid: Element) -> list[Element]:
    """The meshes in a grid. Of a series in time, only the first step counts."""
    if grid.find("Topology") is not None and grid.find("Geometry") is not None:
        return [grid]
    by_child = list(filter(None, (_pieces_of(child) for child in grid.findall("Grid"))))
    if grid.get("CollectionType", "").lower() == "temporal":
        by_child = by_child[:1]
    elif by_child and any(each.get("href") for each in grid.findall(XINCLUDE)):
        raise ValueError("some of its grids are in other files, by XInclude. Write them out.")
    return [piece for pieces in by_child for piece in pieces]


def parse_xml(path: Path) -> Element:
    """Return the root of an XDMF file."""
    # The declaration may name an encoding that the bytes, read as UTF-8, do not have.
    xml = re.sub(rb"^\s*<\?xml.*?\?>", b"", read_without_bom(path))
    try:
        return ElementTree.fromstring(xml)
    except ElementTree.ParseError as error:
        raise ValueError(f"it is cut short, or is no XML ({error}).") from None


def _type_of(element: Element) -> str:
    """The TopologyType or GeometryType in lower case. Either may be written as plain Type."""
    return element.get(f"{element.tag}Type", element.get("Type", "")).lower()


def _cell_name(topology: Element) -> str | None:
    """The topology's one kind of cell; None if it is mixed, structured or unknown."""
    for pattern, cell in CELL_PATTERNS.items():
        if re.match(pattern, _type_of(topology)):
            return cell
    return None


def _contents(grid: Element, items: DataItems) -> tuple[Listing, list[CellBlock]]:
    """The listing of a grid, and its mixed or structured cells, which no listing can hold."""
    listing = Listing(_coordinates(grid, items), [])
    topology = items.resolve(grid.findall("Topology")[0])
    topology_type = _type_of(topology)
    if topology_type.endswith("dsmesh"):  # 2DSMesh or 3DSMesh: a structured grid
        dimensions = topology.get("Dimensions") or topology.attrib["NumberOfElements"]
        shape = tuple(map(int, dimensions.split()))
        if math.prod(shape) != listing.node_count:
            raise ValueError(
                f"it announces {math.prod(shape)} points, and holds {listing.node_count}."
            )
        cell_bytes = np.dtype(np.int64).itemsize * 2 ** len(shape)
        require_memory(cell_bytes * listing.node_count, "its cells", "Take a coarser mesh.")
        return listing, [from_vtk(GRID_CELLS[len(shape) - 1], grid_cells(shape))]
    if topology_type == "mixed":
        values = items.find(topology.findall("DataItem")[0]).flat().read().astype(np.int64)
        return listing, list(_mixed_blocks(values, int(topology.get("BaseOffset", 0))))
    listed = _listed_cells(grid, items)
    if topology_type == "polyline" and listed[0].nodes.shape[1] > 2:
        nodes = listed[0].nodes.read().astype(np.int64) - listed[0].first_node
        return listing, [_numbered_block("polyline", nodes, 0)]
    listing.cells = listed
    return listing, []


def _coordinates(grid: Element, items: DataItems) -> list[Item]:
    geometry = items.resolve(grid.findall("Geometry")[0])
    geometry_type = _type_of(geometry) or "xyz"
    arrays = [items.find(item) for item in geometry.findall("DataItem")]
    if geometry_type not in GEOMETRY_DIMENSIONS:
        raise ValueError(f"its geometry of type {geometry_type.upper()} is not supported.")
    axes = GEOMETRY_DIMENSIONS[geometry_type]
    if len(arrays) not in (1, axes) or len({array.size for array in arrays}) > 1:
        raise ValueError("its geometry has neither one array, nor a like one for each axis.")
    return [array.in_rows_of(axes // len(arrays)) for array in arrays]


def _listed_cells(grid: Element, items: DataItems) -> list[ListedCells]:
    """A grid's cells of one kind. Its first cell attribute, if of integers, gives their tags."""
    topology = items.resolve(grid.findall("Topology")[0])
    topology_type = _type_of(topology)
    cell = _cell_name(topology)
    if cell is None:
        raise ValueError(f"its topology of type {topology_type} is not supported.")
    nodes = items.find(topology.findall("DataItem")[0])
    if cell == "point":
        return []

    corner_count = CELL_SHAPES[cell].corner_count
    if len(nodes.shape) != 2 or nodes.shape[1] < corner_count:  # not yet a row for each cell
        count_in_type = topology_type.partition("_")[2]  # as in "triangle_6"
        node_count = topology.get("NodesPerElement") or count_in_type or corner_count
        nodes = nodes.in_rows_of(int(node_count))
    cells = ListedCells(cell, nodes, first_node=int(topology.get("BaseOffset", 0)))

    order = np.array(topology.get("Order", "").split(), int)
    if len(order):
        if sorted(order - order.min()) != list(range(nodes.shape[1])):
            raise ValueError("its topology's Order is no order of a cell's nodes.")
        cells = replace(cells, columns=order - order.min())

    tag_item = grid.find("Attribute[@Center='Cell']/DataItem")
    if tag_item is not None and not len(tag_item):  # not a part or a function of other items
        tags = items.find(tag_item).flat()
        if tags.dtype.kind in "iu" and tags.size == cells.count:
            cells = replace(cells, tags=tags)
    return [cells]


def _mixed_blocks(values: Array, first_node: int) -> Iterator[CellBlock]:
    """Parse a Mixed topology: for each cell a code, for some codes a count, and then the nodes."""
    first_cell = 0
    while len(values):
        code = values[0]
        if code not in MIXED_CODES:
            raise ValueError(f"its mixed cells of code {code} are not supported.")
        cell, node_count = MIXED_CODES[code]
        header_size = 1
        if node_count is None:
            header_size = 2
            node_count = int(values[1])
        width = header_size + node_count
        if node_count < 1 or width > len(values):
            raise ValueError("its topology ends in the middle of a cell.")
        run = leading_run(values, width, header=slice(header_size))
        values = values[run.size :]
        yield _numbered_block(cell, run[:, header_size:] - first_node, first_cell)
        first_cell += len(run)


def _numbered_block(cell: str, nodes: Array, first_cell: int) -> CellBlock:
    """A polyline is a string of straight intervals, which share its number."""
    numbers = first_cell + np.arange(len(nodes))
    if cell == "point":
        return CellBlock(cell, nodes[:, :1], numbers=numbers)
    if cell == "polyline":
        intervals = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=-1).reshape(-1, 2)
        return CellBlock("interval", intervals, numbers=numbers.repeat(nodes.shape[1] - 1))
    if cell == "polygon":
        if nodes.shape[1] not in POLYGONS:
            raise ValueError("its polygons are not supported.")
        cell = POLYGONS[nodes.shape[1]]
    return replace(from_vtk(cell, nodes), numbers=numbers)

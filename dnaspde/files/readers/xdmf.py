"""Meshes in XDMF files, whatever their grids' names. meshio stops at time series.

A <Grid> has a <Geometry> for its points and a <Topology> for its cells. Their arrays are each a
<DataItem>, which holds the numbers as text or names a binary or HDF5 file.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dnaspde.core.arguments import FLOAT_BYTES, Array
from dnaspde.core.machine import require_memory
from dnaspde.files.grid_cells import GRID_CELLS, grid_cells
from dnaspde.files.hdf5_access import ReadOnlyFile
from dnaspde.files.readers.node_ordering import from_vtk
from dnaspde.files.readers.parsing import leading_run, parse_numbers, read_without_bom
from dnaspde.files.readers.raw_mesh import CELL_SHAPES, CellBlock, RawMesh, merge_pieces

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
    2: ("interval", None),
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
POLYGONS = ("triangle", "quadrilateral")  # those with 3 and 4 corners
# The number of coordinates for each type of geometry. An underscore parts arrays of one axis each.
GEOMETRY_DIMENSIONS = {"xyz": 3, "xy": 2, "x_y_z": 3, "x_y": 2}
NUMPY_KINDS = {"Float": "f", "Int": "i", "UInt": "u"}


def read(path: Path) -> RawMesh:
    """Read the first mesh of an XDMF file, with all blocks of the collection or tree that it is in.

    Grids of facets without a geometry of their own, as DOLFINx writes tags, give groups.
    """
    root = _parse_xml(path)
    items = DataItems(root, path.parent)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    mesh_grids = [grid for grid in grids if grid.find("Geometry") is not None]
    if not mesh_grids:
        raise ValueError("it has no Grid with both a Topology and a Geometry.")

    tops = (grid for domain in root.iter("Domain") for grid in domain.findall("Grid"))
    pieces = next(filter(None, (_pieces_of(top) for top in tops)), mesh_grids[:1])
    if len(pieces) > 1:
        return merge_pieces([_read_grid(grid, items) for grid in pieces])

    raw = _read_grid(mesh_grids[0], items)
    dimension = max((block.dimension for block in raw.blocks), default=0)
    for grid in grids:
        if grid in mesh_grids:
            continue
        cell = _cell_name(grid.findall("Topology")[0])
        if cell is not None and CELL_SHAPES[cell].dimension < dimension:
            raw.blocks += _read_blocks(grid, items, len(raw.points))
    return raw


def _pieces_of(grid: Element) -> list[Element]:
    """The meshes in a grid. Of a series in time, only the first step counts."""
    if grid.find("Topology") is not None and grid.find("Geometry") is not None:
        return [grid]
    by_child = list(filter(None, (_pieces_of(child) for child in grid.findall("Grid"))))
    if grid.get("CollectionType", "").lower() == "temporal":
        by_child = by_child[:1]
    return [piece for pieces in by_child for piece in pieces]


class DataItems:
    """The reader of the arrays that an XDMF file's <DataItem> elements describe."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root = root
        self._folder = folder

    def resolve(self, element: Element) -> Element:
        """Return the element that this one refers to, or else this one."""
        reference = element.get("Reference")
        if not reference:
            return element
        xpath = (element.text or "").strip() if reference == "XML" else reference
        try:
            return self.resolve(self._root.findall(xpath.replace("/Xdmf", ".", 1))[0])
        except (IndexError, SyntaxError):
            raise ValueError(f"its reference {xpath!r:.80} leads nowhere.") from None

    def read(self, item: Element) -> Array:
        """Read an item's array, in the shape that it announces."""
        item = self.resolve(item)
        text = (item.text or "").strip()
        if item.get("ItemType", item.get("Type")) == "HyperSlab":
            selection, source = map(self.read, item.findall("DataItem"))
            return source[_hyperslab(selection.reshape(3, -1))]

        shape = tuple(map(int, item.get("Dimensions", "-1").split()))
        number_type = item.get("DataType", item.get("NumberType", "Float"))
        storage = item.get("Format", "XML")
        if storage == "XML":
            values = parse_numbers(text.encode(), "A DataItem")
            values = values.astype(float if number_type == "Float" else int)
        elif storage == "Binary":
            byte_order = ">" if item.get("Endian") == "Big" else "<"
            dtype = byte_order + NUMPY_KINDS.get(number_type, "i") + item.get("Precision", "4")
            path = self._find_file(text)
            values = np.fromfile(
                path,
                dtype,
                min(math.prod(shape), path.stat().st_size),
                offset=int(item.get("Seek", 0)),
            )
        else:
            values = self._read_hdf5(text)
        if -1 not in shape and values.size != math.prod(shape):
            raise ValueError(
                f"a DataItem announces {math.prod(shape)} numbers, and has {values.size}."
            )
        return values.reshape(shape)

    def _read_hdf5(self, address: str) -> Array:
        """The address is "file:dataset", perhaps followed by "|start:stride:count:whole shape"."""
        file_name, _, rest = address.partition(":")
        dataset, _, slab = rest.partition("|")
        selection: tuple[slice, ...] = ()
        if slab:
            selection = _hyperslab([row.split() for row in slab.split(":")[:3]])
        with ReadOnlyFile(self._find_file(file_name)) as file:
            if dataset not in file:
                raise ValueError(f"{file_name} has no dataset {dataset}.")
            if not selection:
                require_memory(FLOAT_BYTES * file[dataset].size, dataset, "Is the file damaged?")
            return file[dataset][selection]

    def _find_file(self, name: str) -> Path:
        """Look where the name points, and then beside the XDMF file, as both may have moved."""
        for path in (self._folder / name, self._folder / Path(name).name):
            if path.is_file():
                return path
        raise ValueError(f"its data are in {name}, which is not beside it.")


def _hyperslab(rows: Array | list[list[str]]) -> tuple[slice, ...]:
    """The slices for three rows, of starts, strides and counts, with a column for each axis."""
    axes = np.array(rows, int).T.tolist()
    return tuple(slice(start, start + stride * count, stride) for start, stride, count in axes)


def _parse_xml(path: Path) -> Element:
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


def _read_grid(grid: Element, items: DataItems) -> RawMesh:
    geometry = items.resolve(grid.findall("Geometry")[0])
    geometry_type = _type_of(geometry) or "xyz"
    arrays = [items.read(item) for item in geometry.findall("DataItem")]
    if geometry_type not in GEOMETRY_DIMENSIONS:
        raise ValueError(f"its geometry of type {geometry_type.upper()} is not supported.")
    points = np.stack(arrays, axis=-1).reshape(-1, GEOMETRY_DIMENSIONS[geometry_type])
    return RawMesh(points.astype(float), _read_blocks(grid, items, len(points)))


def _read_blocks(grid: Element, items: DataItems, point_count: int) -> list[CellBlock]:
    """The grid's cells. Its first cell attribute, if it holds integers, gives their tags."""
    topology = items.resolve(grid.findall("Topology")[0])
    topology_type = _type_of(topology)
    if topology_type.endswith("dsmesh"):  # 2DSMesh or 3DSMesh: a structured grid
        dimensions = topology.get("Dimensions") or topology.attrib["NumberOfElements"]
        shape = tuple(map(int, dimensions.split()))
        if math.prod(shape) != point_count:
            raise ValueError(f"it announces {math.prod(shape)} points, and holds {point_count}.")
        return [from_vtk(GRID_CELLS[len(shape) - 1], grid_cells(shape))]

    cell = _cell_name(topology)
    if cell is None and topology_type != "mixed":
        raise ValueError(f"its topology of type {topology_type} is not supported.")
    nodes = items.read(topology.findall("DataItem")[0]).astype(np.int64)
    first_node = int(topology.get("BaseOffset", 0))
    if cell is None:
        return list(_mixed_blocks(nodes.ravel(), first_node))
    if cell == "point":
        return []

    corner_count = CELL_SHAPES[cell].corner_count
    if nodes.ndim != 2 or nodes.shape[1] < corner_count:  # not yet a row for each cell
        count_in_type = topology_type.partition("_")[2]  # as in "triangle_6"
        node_count = topology.get("NodesPerElement") or count_in_type or corner_count
        nodes = nodes.reshape(-1, int(node_count))

    order = np.array(topology.get("Order", "").split(), int)
    if len(order):
        if sorted(order - order.min()) != list(range(nodes.shape[1])):
            raise ValueError("its topology's Order is no order of a cell's nodes.")
        nodes = nodes[:, order - order.min()]
    block = from_vtk(cell, nodes - first_node)

    tag_item = grid.find("Attribute[@Center='Cell']/DataItem")
    if tag_item is not None and not len(tag_item):  # not a part or a function of other items
        tags = items.read(tag_item).ravel()
        if tags.dtype.kind in "iu" and len(tags) == len(nodes):
            return [replace(block, tags=tags)]
    return [block]


def _mixed_blocks(values: Array, first_node: int) -> Iterator[CellBlock]:
    """Parse a Mixed topology: for each cell a code, for some codes a count, and then the nodes."""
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
        if cell == "polygon":
            if node_count > 4:
                raise ValueError("its polygons are not supported.")
            cell = POLYGONS[node_count - 3]
        if cell != "point":
            yield from_vtk(cell, run[:, header_size:] - first_node)

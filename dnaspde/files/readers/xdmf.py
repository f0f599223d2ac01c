"""Meshes in XDMF files, whatever their grids' names. meshio stops at time series."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.grid_cells import GRID_CELLS, grid_cells
from dnaspde.files.readers.node_ordering import by_tag, from_vtk
from dnaspde.files.readers.raw_mesh import (
    CELLS,
    CellBlock,
    RawMesh,
    merged,
    numbers_in,
    plain_bytes,
)

NAMES = {
    "polyvertex": "point",
    "polyline|edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "pyramid": "pyramid",
    "wedge": "prism",
    "hex": "hexahedron",
}
MIXED = {  # in a Mixed topology, each code's cell and nodes; None where a count follows
    1: ("point", None), 2: ("interval", None), 3: ("polygon", None), 4: ("triangle", 3),
    5: ("quadrilateral", 4), 6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("prism", 6),
    9: ("hexahedron", 8), 34: ("interval", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6),
    37: ("quadrilateral", 8), 38: ("tetrahedron", 10), 39: ("pyramid", 13), 40: ("prism", 15),
    41: ("prism", 18), 48: ("hexahedron", 20), 50: ("hexahedron", 27),
}  # fmt: skip


def read(path: Path) -> RawMesh:
    """The first mesh. Later grids of its facets, as DOLFINx writes tags, give groups."""
    try:
        root = ElementTree.fromstring(re.sub(rb"^\s*<\?xml.*?\?>", b"", plain_bytes(path)))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is cut short, or is no XML ({error}).") from None
    items = Items(root, path.parent)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    whole = [grid for grid in grids if grid.find("Geometry") is not None]
    if not whole:
        raise ValueError("it has no Grid with both a Topology and a Geometry.")
    parent = next(each for each in root.iter() if whole[0] in list(each))
    if (
        parent.get("GridType") == "Collection"
        and parent.get("CollectionType", "Spatial") == "Spatial"
    ):
        return merged([items.mesh(grid) for grid in parent if grid in whole])
    contents = items.mesh(whole[0])
    dimension = max((block.dimension for block in contents.blocks), default=0)
    for grid in grids:
        if (
            grid not in whole
            and _cell(grid.find("Topology"))
            and CELLS[_cell(grid.find("Topology"))][0] < dimension
        ):
            contents.blocks += items.blocks(grid)
    return contents


def _kind(element: Element) -> str:
    return element.get(f"{element.tag}Type", element.get("Type", "")).lower()


def _cell(topology: Element | None) -> str:
    kind = "" if topology is None else _kind(topology)
    return next((cell for pattern, cell in NAMES.items() if re.match(pattern, kind)), "")


class Items:
    """The arrays that an XDMF file describes."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root, self._folder = root, folder

    def mesh(self, grid: Element) -> RawMesh:
        (geometry,) = grid.findall("Geometry")
        kind, columns = _kind(geometry) or "xyz", list(map(self.read, geometry.findall("DataItem")))
        if kind not in ("xyz", "xy", "x_y_z", "x_y"):
            raise ValueError(f"its geometry of type {kind.upper()} is not supported.")
        points = np.stack(columns, axis=-1).reshape(-1, len(kind.replace("_", "")))
        return RawMesh(points.astype(float), self.blocks(grid))

    def blocks(self, grid: Element) -> list[CellBlock]:
        (topology,) = grid.findall("Topology")
        kind, cell = _kind(topology), _cell(topology)
        if kind.endswith("dsmesh"):
            shape = tuple(
                map(
                    int, (topology.get("Dimensions") or topology.attrib["NumberOfElements"]).split()
                )
            )
            return [from_vtk(GRID_CELLS[len(shape) - 1], grid_cells(shape))]
        if not cell and kind != "mixed":
            raise ValueError(f"its topology of type {kind} is not supported.")
        nodes = self.read(topology.findall("DataItem")[0]).astype(np.int64)
        nodes -= int(topology.get("BaseOffset", 0))
        if not cell:
            return list(_mixed(nodes.ravel()))
        if cell == "point":
            return []
        if nodes.ndim != 2 or nodes.shape[1] < CELLS[cell][1]:
            count = topology.get("NodesPerElement") or kind.partition("_")[2] or CELLS[cell][1]
            nodes = nodes.reshape(-1, int(count))
        for attribute in grid.findall("Attribute[@Center='Cell']/DataItem")[:1]:
            tags = self.read(attribute).ravel()
            if tags.dtype.kind in "iu" and len(tags) == len(nodes):
                return by_tag(cell, nodes, tags)
        return [from_vtk(cell, nodes)]

    def read(self, item: Element) -> Array:
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            target = text if reference == "XML" else reference
            return self.read(self._root.findall(target.replace("/Xdmf", ".", 1))[0])
        if item.get("ItemType", item.get("Type")) == "HyperSlab":
            selection, source = map(self.read, item.findall("DataItem"))
            return source[_slices(*selection.reshape(3, -1))]
        shape = tuple(map(int, item.get("Dimensions", "-1").split()))
        kind = item.get("DataType", item.get("NumberType", "Float"))
        kind = {"Float": "f", "Int": "i", "UInt": "u"}.get(kind, "i") + item.get("Precision", "4")
        if item.get("Format", "XML") == "XML":
            values = numbers_in(text.encode(), "A DataItem").astype(
                float if kind[0] == "f" else int
            )
        elif item.get("Format") == "Binary":
            kind = (">" if item.get("Endian") == "Big" else "<") + kind
            values = np.fromfile(
                self._file(text), kind, np.prod(shape), "", int(item.get("Seek", 0))
            )
        else:
            name, _, rest = text.partition(":")
            dataset, _, slab = rest.partition("|")  # start : stride : count : the whole's shape
            place = _slices(*(part.split() for part in slab.split(":")[:3])) if slab else ()
            with h5py.File(self._file(name), "r", locking=False) as file:
                if dataset not in file:
                    raise ValueError(f"{name} has no dataset {dataset}.")
                values = file[dataset][place]
        if -1 not in shape and values.size != np.prod(shape):
            raise ValueError(
                f"a DataItem announces {np.prod(shape)} numbers, and has {values.size}."
            )
        return values.reshape(shape)

    def _file(self, name: str) -> Path:
        for path in (self._folder / name, self._folder / Path(name).name):
            if path.is_file():
                return path
        raise ValueError(f"its data are in {name}, which is not beside it.")


def _slices(*rows: Array | list[str]) -> tuple[slice, ...]:
    return tuple(slice(a, a + step * n, step) for a, step, n in np.array(rows, int).T.tolist())


def _mixed(values: Array) -> Iterator[CellBlock]:
    while len(values):
        if values[0] not in MIXED:
            raise ValueError(f"its mixed cells of code {values[0]} are not supported.")
        cell, count = MIXED[values[0]]
        head = 1 if count else 2
        width = head + (count or int(values[1]))
        if not head < width <= len(values):
            raise ValueError("its topology ends in the middle of a cell.")
        table = values[: min(len(values) // width, 4096) * width].reshape(-1, width)
        run = table[: np.append((table[:, :head] == table[0, :head]).all(axis=1), False).argmin()]
        values = values[run.size :]
        if cell == "polygon" and width > 6:
            raise ValueError("its polygons are not supported.")
        if cell != "point":
            cell = ("triangle", "quadrilateral")[width - 5] if cell == "polygon" else cell
            yield from_vtk(cell, run[:, head:])

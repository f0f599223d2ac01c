"""Meshes through VTK: its own formats, CGNS, and surfaces with any polygons."""

# mypy: ignore-errors
# VTK is optional, and its classes are chosen by name at run time.

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from itertools import islice
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.libraries.process import MissingLibrary
from dnaspde.files.readers.parsing import read_without_bom
from dnaspde.files.readers.raw_mesh import (
    TAG_ARRAY_NAME,
    CellBlock,
    RawMesh,
    first_equal_points,
    merge_pieces,
    number_in_turn,
)
from dnaspde.files.readers.surfaces.obj import plain_obj
from dnaspde.files.readers.surfaces.ply import double_coordinates
from dnaspde.files.readers.surfaces.polygons import joined_in_order, split_faces

try:
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet, vtkDataObject, vtkDataSet
    from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm
    from vtkmodules.vtkFiltersCore import vtkAppendFilter
    from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter
except ImportError as error:
    raise MissingLibrary(
        f"it needs VTK, which did not load ({error}). Install it with `pip install vtk`."
    ) from None

XML_READER = ("vtkIOXML", "vtkXMLGenericDataObjectReader")
READERS = {
    **dict.fromkeys((".vtu", ".vtp", ".vts", ".vtr", ".vti", ".vtm"), XML_READER),
    **dict.fromkeys((".pvtu", ".pvtp", ".pvts"), XML_READER),
    ".vtk": ("vtkIOLegacy", "vtkDataSetReader"),
    ".cgns": ("vtkIOCGNSReader", "vtkCGNSReader"),
    ".ply": ("vtkIOPLY", "vtkPLYReader"),
    ".obj": ("vtkIOGeometry", "vtkOBJReader"),
}

# The numbers of vtkCellType.h for each cell, of any degree.
CELL_TYPES = {
    "point": (0, 1, 2),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32),
    "pyramid": (14, 27),
}
CELLS = {number: cell for cell, numbers in CELL_TYPES.items() for number in numbers}
POLYGON, QUADRILATERAL = 7, 9
PARENT_ARRAY = "dnaspde parent"  # for a piece of a polygon, the number of that
STRINGS_OF_CELLS = (4, 6)  # a polyline, and a strip of triangles
# A pixel and a voxel list their corners row by row, not round the cell.
ROUND_THE_CELL = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
NOT_IN_MESH = 1 | 32  # the bits of a ghost array for a duplicate cell, and for a hidden one


def read(path: Path, folder: Path) -> RawMesh:
    """Read a file of one of the `READERS`. Named blocks and boundary patches become groups."""
    ending = path.suffix.lower()
    notices = []
    if ending in (".vtk", ".obj"):  # these readers stop at a byte-order mark
        text = read_without_bom(path)
        if ending == ".obj":
            text, notices = plain_obj(text)
        path = folder / f"mesh{ending}"
        path.write_bytes(text)
    output = _run_vtk(path, ending)
    data_sets = list(_data_sets(output))
    points = double_coordinates(path.read_bytes()) if ending == ".ply" and data_sets else None
    pieces = [_read_piece(data, name, points, ending == ".obj") for data, name in data_sets]
    if not pieces:
        raise ValueError("it holds no cells.")
    pieces[0].notices += notices
    if ending == ".cgns":
        from dnaspde.files.readers.libraries.cgns import number_zones  # only it needs h5py

        zones = _zone_names(output)
        number_zones(path, pieces, [zones.get(data.__this__) for data, _ in data_sets])
    else:
        cell_counts = [data.GetNumberOfCells() for data, _ in data_sets]
        number_in_turn(pieces, cell_counts, first=int(ending == ".obj"))
    has_one_piece = len(pieces) == 1 and not ending.startswith(".pvt") and ending != ".obj"
    if has_one_piece and (ending != ".vtu" or _xml_piece_count(path) == 1):
        return pieces[0]
    return merge_pieces(pieces)


def numbered_pieces(path: Path) -> list[vtkDataSet]:
    """Read the pieces of a file of VTK's own, through which `read` counts the nodes and cells."""
    return [_as_unstructured(data) for data, _ in _data_sets(_run_vtk(path, path.suffix.lower()))]


def _run_vtk(path: Path, ending: str) -> vtkDataObject:
    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    reader = _reader_for(path, ending)
    reader.Update()
    _refuse_if_failed(messages.GetOutput(), ending)
    return reader.GetOutputDataObject(0)


def _xml_piece_count(path: Path) -> int:
    return path.read_bytes().partition(b"<AppendedData")[0].count(b"<Piece")


def _refuse_if_failed(output: str, ending: str) -> None:
    lines = [line for line in output.splitlines() if line.strip()]
    for heading, text in zip(lines, lines[1:]):  # noqa: RUF007
        # The reader of legacy files only warns where the data run out.
        if heading.startswith("ERROR") or (ending == ".vtk" and "Warning" in heading):
            cause = text.partition("): ")[2] or text
            raise ValueError(f"it is cut short, or is no valid {ending} mesh ({cause:.160}).")


def _reader_for(path: Path, ending: str) -> vtkAlgorithm:
    module, name = READERS[ending]
    reader = getattr(import_module(f"vtkmodules.{module}"), name)()
    reader.SetFileName(str(path))
    if ending == ".vtk":
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    elif ending == ".ply":
        reader.SetDuplicatePointsForFaceTexture(False)
    elif ending == ".cgns":
        reader.SetLoadBndPatch(True)
        reader.UpdateInformation()
        reader.EnableAllBases()
    return reader


def _data_sets(data: vtkDataObject | None, name: str = "") -> Iterator[tuple[vtkDataSet, str]]:
    """The leaves of a tree of blocks that have cells, with their names."""
    if not isinstance(data, vtkCompositeDataSet):
        if data is not None and data.GetNumberOfCells():
            yield data, name
        return
    leaves = data.NewIterator()
    leaves.InitTraversal()
    while not leaves.IsDoneWithTraversal():
        name = leaves.GetCurrentMetaData().Get(vtkCompositeDataSet.NAME()) or ""
        yield from _data_sets(leaves.GetCurrentDataObject(), name)
        leaves.GoToNextItem()


def _zone_names(bases: vtkCompositeDataSet) -> dict[str, str]:
    """Each CGNS zone's name, by the address of its cells. Those come before its patches."""
    names = {}
    for base in map(bases.GetBlock, range(bases.GetNumberOfBlocks())):
        for index in range(base.GetNumberOfBlocks()):
            for cells, _ in islice(_data_sets(base.GetBlock(index)), 1):
                names[cells.__this__] = base.GetMetaData(index).Get(vtkCompositeDataSet.NAME())
    return names


def _read_piece(data: vtkDataSet, name: str, points: Array | None, is_obj: bool) -> RawMesh:
    """Any `points` take the place of those that VTK has rounded."""
    grid = _as_unstructured(data)
    if points is None:
        points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
    cell_data = _integer_arrays(grid.GetCellData())
    types, offsets, _ = _cell_arrays(grid)
    if np.isin(types, STRINGS_OF_CELLS).any() or (np.diff(offsets)[types == POLYGON] > 4).any():
        raw = _in_simplices(grid, points, is_obj)
    else:
        raw = RawMesh(points, _blocks(grid, np.arange(len(types))))

    tags = next((values for key, values in cell_data.items() if TAG_ARRAY_NAME.search(key)), None)
    in_mesh = cell_data.get("vtkGhostType", np.zeros(len(types), int)) & NOT_IN_MESH == 0
    groups = (name,) if name and not name.startswith("Unnamed") else ()
    for index, block in enumerate(raw.blocks):
        own_tags = None if tags is None else tags[block.numbers]
        raw.blocks[index] = replace(block, groups=groups, tags=own_tags).take(
            in_mesh[block.numbers]
        )
    return raw


def _blocks(grid: vtkDataSet, numbers: Array) -> list[CellBlock]:
    """A block for each kind of cell, in the order of their first cells."""
    types, offsets, nodes = _cell_arrays(grid)
    sizes = np.diff(offsets)
    blocks = []
    kinds = types + 256 * sizes  # a type is one byte
    for first in np.sort(np.unique(kinds, return_index=True)[1]):
        chosen = np.flatnonzero(kinds == kinds[first])
        table = nodes[offsets[chosen, np.newaxis] + np.arange(sizes[first])]
        table = table[:, ROUND_THE_CELL.get(types[first], slice(None))]
        cell = _cell_name(types[first], sizes[first])
        blocks.append(CellBlock(cell, table, numbers=numbers[chosen]))
    return blocks


def _in_simplices(grid: vtkDataSet, points: Array, is_obj: bool) -> RawMesh:
    """Split all cells. VTK drops or folds some faces unsaid, so its triangles are only an offer."""
    split = _triangulated(grid)
    parents = _integer_arrays(split.GetCellData()).get(PARENT_ARRAY)
    blocks = _blocks(split, parents) if split.GetNumberOfCells() else []
    notices = ["its polygons, strips or polylines were split into triangles or lines."]
    if any(block.cell == "tetrahedron" for block in blocks):  # so no face is a cell of the domain
        return RawMesh(points, blocks, notices)

    types, offsets, nodes = _cell_arrays(grid)
    sizes = np.diff(offsets)
    is_face = np.isin(types, (POLYGON, QUADRILATERAL))
    nodes = nodes[is_face.repeat(sizes)]
    offered = joined_in_order([block for block in blocks if block.cell == "triangle"])
    if is_obj:  # whose two sides of a face may have nodes of their own, which become one
        merged = first_equal_points(points)
        nodes, offered = merged[nodes], replace(offered, nodes=merged[offered.nodes])
    first = int(is_obj)
    mended, left_out = split_faces(
        points,
        nodes,
        sizes[is_face],
        first + np.flatnonzero(is_face),
        replace(offered, numbers=first + offered.numbers),
    )
    mended = replace(mended, numbers=mended.numbers - first)
    triangles = joined_in_order([offered.take(~is_face[offered.numbers]), mended])
    others = [block for block in blocks if block.cell != "triangle"]
    return RawMesh(points, [*others, triangles], notices + left_out)


def _as_unstructured(data: vtkDataSet) -> vtkDataSet:
    if data.IsA("vtkUnstructuredGrid"):
        return data
    appender = vtkAppendFilter()
    appender.SetOutputPointsPrecision(vtkAlgorithm.DOUBLE_PRECISION)
    appender.SetInputData(data)
    appender.Update()
    return appender.GetOutput()


def _triangulated(grid: vtkDataSet) -> vtkDataSet:
    parents = numpy_to_vtk(np.arange(grid.GetNumberOfCells()), deep=True)
    parents.SetName(PARENT_ARRAY)
    grid.GetCellData().AddArray(parents)
    splitter = vtkDataSetTriangleFilter()
    splitter.SetInputData(grid)
    splitter.Update()
    return splitter.GetOutput()


def _cell_arrays(grid: vtkDataSet) -> tuple[Array, Array, Array]:
    """Each cell's type, where its nodes begin, and all nodes."""
    cells = grid.GetCells()
    # The first name was deprecated in VTK 9.6, where the second took its place.
    types = grid.GetCellTypesArray() if hasattr(grid, "GetCellTypesArray") else grid.GetCellTypes()
    arrays = (types, cells.GetOffsetsArray(), cells.GetConnectivityArray())
    return tuple(vtk_to_numpy(array).astype(np.int64) for array in arrays)


def _integer_arrays(data: object) -> dict[str, Array]:
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    values = {array.GetName() or "": vtk_to_numpy(array) for array in arrays}
    return {
        name: each.astype(np.int64)
        for name, each in values.items()
        if each.ndim == 1 and each.dtype.kind in "iu"
    }


def _cell_name(cell_type: int, size: int) -> str:
    if cell_type == POLYGON and size > 2:
        return "triangle" if size == 3 else "quadrilateral"
    if cell_type not in CELLS:
        raise ValueError(f"its cells of VTK type {cell_type} are not supported.")
    return CELLS[cell_type]

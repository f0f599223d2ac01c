"""The orders in which formats list a cell's nodes."""

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.raw_mesh import CellBlock

# Without the centres of faces and cells, these orders are the start of the complete ones.
SERENDIPITY = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}


def _permutation(table: str, cell: str, count: int) -> Array:
    try:
        complete = SERENDIPITY.get((cell, count), count)
        order = getattr(dolfinx.cpp.io, table)(dolfinx.mesh.to_type(cell), complete)
    except RuntimeError:
        order = []
    if len(order) < count:
        raise ValueError(f"a {cell} with {count} nodes is not supported. Mesh with order 1 or 2.")
    return np.array(order[:count])


def from_vtk(cell: str, nodes: Array, groups: tuple[int | str, ...] = ()) -> CellBlock:
    """XDMF, Medit and Abaqus use VTK's order too."""
    return CellBlock(cell, nodes[:, _permutation("perm_vtk", cell, nodes.shape[1])], groups)


def from_gmsh(cell: str, nodes: Array, groups: tuple[int | str, ...]) -> CellBlock:
    table = "perm_vtk" if cell == "triangle" else "perm_gmsh"  # the same, and for any order
    return CellBlock(cell, nodes[:, _permutation(table, cell, nodes.shape[1])], groups)


def to_vtk(cell: str, nodes: Array) -> Array:
    return nodes[:, np.argsort(_permutation("perm_vtk", cell, nodes.shape[1]))]


def by_tag(cell: str, nodes: Array, tags: Array) -> list[CellBlock]:
    """The cells in VTK's order, and for each tag the group of those that have it."""
    whole = from_vtk(cell, nodes)
    if whole.dimension == 3:  # never a boundary
        return [whole]
    distinct = np.unique(tags).tolist()
    groups = [CellBlock(cell, whole.nodes[tags == tag], (tag,)) for tag in distinct[:1000]]
    return [whole, *groups]

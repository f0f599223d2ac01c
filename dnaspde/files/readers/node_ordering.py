"""Between Basix's order of a cell's nodes and the orders of the file formats.

Every `nodes` here holds node indices, in the shape (cells, nodes per cell).
"""

from collections.abc import Callable, Sequence

import dolfinx
import numpy as np
from dolfinx.cpp.io import perm_gmsh, perm_vtk

from dnaspde.core.arguments import Array
from dnaspde.files.readers.raw_mesh import CellBlock, GroupName

# Serendipity cells lack the nodes at the centres of faces and cells. Those come last, so the order
# is the start of that of the complete cell, whose number of nodes this table gives.
COMPLETE_NODE_COUNTS = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}

# Each tag costs a pass over the cells, and a file may give every cell a tag of its own. Only the
# lowest tags become groups; the limit is an empirical choice.
MAX_TAG_GROUPS = 1000

# DOLFINx's `perm_vtk` or `perm_gmsh`, of a cell type and a number of nodes.
PermutationTable = Callable[[dolfinx.mesh.CellType, int], Sequence[int]]


def _permutation(table: PermutationTable, cell: str, node_count: int) -> Array:
    """For each node in Basix's order, its place in the format's."""
    complete_count = COMPLETE_NODE_COUNTS.get((cell, node_count), node_count)
    try:
        order = table(dolfinx.mesh.to_type(cell), complete_count)
    except RuntimeError:  # DOLFINx knows no such cell
        order = []
    if len(order) < node_count:
        raise ValueError(
            f"a {cell} with {node_count} nodes is not supported. Mesh with order 1 or 2."
        )
    return np.array(order[:node_count])


def from_vtk(cell: str, nodes: Array) -> CellBlock:
    """Make a block of cells whose nodes are in VTK's order, as in XDMF, Medit and Abaqus too."""
    return CellBlock(cell, nodes[:, _permutation(perm_vtk, cell, nodes.shape[1])])


def from_vtk_with_tags(cell: str, nodes: Array, tags: Array) -> list[CellBlock]:
    """Make blocks of cells whose nodes are in VTK's order, and which have an integer tag each.

    Returns:
        The block of all cells, and then for each tag those that have it, as a group of that number.
    """
    whole = from_vtk(cell, nodes)
    if whole.dimension == 3:  # never a boundary
        return [whole]
    distinct_tags = np.unique(tags)[:MAX_TAG_GROUPS].tolist()
    groups = [CellBlock(cell, whole.nodes[tags == tag], (tag,)) for tag in distinct_tags]
    return [whole, *groups]


def from_gmsh(cell: str, nodes: Array, groups: tuple[GroupName, ...]) -> CellBlock:
    """Make a block of cells whose nodes are in Gmsh's order, and which are all in `groups`."""
    # Gmsh and VTK agree on triangles, and DOLFINx's table for VTK has those of any degree.
    table = perm_vtk if cell == "triangle" else perm_gmsh
    return CellBlock(cell, nodes[:, _permutation(table, cell, nodes.shape[1])], groups)


def to_vtk(cell: str, nodes: Array) -> Array:
    """Reorder each cell's nodes from Basix's order to VTK's."""
    return nodes[:, np.argsort(_permutation(perm_vtk, cell, nodes.shape[1]))]

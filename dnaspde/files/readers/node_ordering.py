"""Between Basix's order of a cell's nodes and the orders of the file formats.

Every `nodes` here holds node indices, in the shape (cells, nodes per cell).
"""

from collections.abc import Callable, Sequence

import basix
import dolfinx
import numpy as np
from dolfinx.cpp.io import perm_gmsh, perm_vtk

from dnaspde.core.arguments import Array
from dnaspde.files.grid_cells import VTK_CUBE_CORNERS
from dnaspde.files.readers.raw_mesh import CellBlock, GroupName
from dnaspde.files.readers.splitting import lagrange

# Serendipity cells lack the nodes at the centres of faces and cells. Those come last, so the order
# is the start of that of the complete cell, whose number of nodes this table gives.
COMPLETE_NODE_COUNTS = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}

# Cells that DOLFINx has no order for in some release. Each node after the corners is given by the
# corners that it lies amid, in VTK's and in Gmsh's order. Corners count round each face.
VTK_MID_NODES = {
    "prism": "01 12 02 34 45 35 03 14 25 0134 1245 0235",
    "pyramid": "01 12 23 03 04 14 24 34 0123",
}
GMSH_MID_NODES = {
    "prism": "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
}
CORNER_PLACES = {"prism": [0, 1, 2, 3, 4, 5], "pyramid": [0, 1, 3, 2, 4]}

# Gmsh's hexahedron of order 3: its edges, and the corners of each face, whose four inner nodes lie
# next to those corners in turn. The eight nodes inside lie next to the cell's corners in turn.
GMSH_HEXAHEDRON_EDGES = "01 03 04 12 15 23 26 37 45 47 56 67"
GMSH_HEXAHEDRON_FACES = "0321 0154 0473 1265 2376 4567"

# DOLFINx's `perm_vtk` or `perm_gmsh`, of a cell type and a number of nodes.
PermutationTable = Callable[[dolfinx.mesh.CellType, int], Sequence[int]]


def _from_mid_nodes(cell: str, mid_nodes: str) -> list[int]:
    corners = CORNER_PLACES[cell]
    listed = [set(map(int, word)) for word in mid_nodes.split()]
    _, edges, faces, _ = basix.topology(basix.CellType[cell])
    entities = [*edges, *(face for face in faces if len(face) == 4)]
    places = [listed.index({corners[k] for k in entity}) for entity in entities]
    return [*corners, *(len(corners) + place for place in places)]


def _gmsh_cubic_hexahedron() -> Array:
    corners = np.array(VTK_CUBE_CORNERS, float)
    points = [corners]
    for word in [*GMSH_HEXAHEDRON_EDGES.split(), *GMSH_HEXAHEDRON_FACES.split(), "01234567"]:
        around = corners[list(map(int, word))]
        points.append((around + 2 * around.mean(axis=0)) / 3)
    wanted = np.asarray(lagrange("hexahedron", 3).points)
    return np.linalg.norm(wanted[:, np.newaxis] - np.vstack(points), axis=2).argmin(axis=1)


def _permutation(table: PermutationTable, cell: str, node_count: int) -> Array:
    """For each node in Basix's order, its place in the format's."""
    if (table, cell, node_count) == (perm_gmsh, "hexahedron", 64):
        return _gmsh_cubic_hexahedron()
    complete_count = COMPLETE_NODE_COUNTS.get((cell, node_count), node_count)
    try:
        if cell in CORNER_PLACES:
            order = _from_mid_nodes(
                cell, (VTK_MID_NODES if table is perm_vtk else GMSH_MID_NODES)[cell]
            )
        else:
            order = list(table(dolfinx.mesh.to_type(cell), complete_count))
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


def from_gmsh(cell: str, nodes: Array, groups: tuple[GroupName, ...]) -> CellBlock:
    """Make a block of cells whose nodes are in Gmsh's order, and which are all in `groups`."""
    # Gmsh and VTK agree on triangles, and DOLFINx's table for VTK has those of any degree.
    table = perm_vtk if cell == "triangle" else perm_gmsh
    return CellBlock(cell, nodes[:, _permutation(table, cell, nodes.shape[1])], groups)


def to_vtk(cell: str, nodes: Array) -> Array:
    """Reorder each cell's nodes from Basix's order to VTK's."""
    return nodes[:, np.argsort(_permutation(perm_vtk, cell, nodes.shape[1]))]

"""Meshes of boxes."""

import math
from collections.abc import Sequence

import dolfinx

from dnaspde.core.parallel.collectives import Comm
from dnaspde.fem.linalg.solvers import require_room


def box_mesh(comm: Comm, cells: Sequence[int], sides: Sequence[float]) -> dolfinx.mesh.Mesh:
    """DOLFINx's own simplices on a box that starts at the origin."""
    require_room(comm, math.prod(count + 1 for count in cells), len(cells))
    unghosted = dolfinx.mesh.GhostMode.none
    if len(cells) == 1:
        return dolfinx.mesh.create_interval(comm, cells[0], [0, sides[0]], ghost_mode=unghosted)
    create = dolfinx.mesh.create_rectangle if len(cells) == 2 else dolfinx.mesh.create_box
    return create(comm, [[0.0] * len(cells), list(sides)], list(cells), ghost_mode=unghosted)

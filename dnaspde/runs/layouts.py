"""The points and cells on which a field of any kind is stored and plotted."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from dnaspde.core.arguments import Array, check_int
from dnaspde.core.machine import require_memory
from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.files.writers.layout import Layout, grid_layout, point_layout
from dnaspde.grid.grid import Grid, GridDofs
from dnaspde.points.dofs import PointDofs

if TYPE_CHECKING:
    import dolfinx

Places: TypeAlias = "Grid | Array | dolfinx.fem.FunctionSpace"  # where a field's values lie

# The memory that a picture takes, roughly.
COPIES_OF_PICTURED_MESH = 2
BYTES_PER_PICTURED_CELL = 400  # most of it for finding the faces that can be seen


def places_of(dofs: object) -> Places:
    """Return the grid, the points or the function space of a field's dofs."""
    if isinstance(dofs, GridDofs):
        return dofs.grid
    if isinstance(dofs, PointDofs):
        return dofs.owned_points
    return dofs.space  # type: ignore[attr-defined]


def layout_of(places: Places) -> Layout:
    """Return this rank's part of the layout. It is collective on a mesh."""
    if isinstance(places, Grid):
        return grid_layout(places)
    if isinstance(places, np.ndarray):
        return point_layout(places)
    from dnaspde.files.writers.mesh_layout import mesh_layout

    return mesh_layout(places)


def require_room_for_picture(world: Comm, layout: Layout) -> None:
    """Raise TooLarge if the first rank could not draw a mesh that several share. Collective."""
    with collective_errors(world):
        if world.rank == 0 and layout.comm.size > 1:
            needed = COPIES_OF_PICTURED_MESH * layout.max_mesh_bytes
            needed += BYTES_PER_PICTURED_CELL * layout.cell_blocks.total
            remedy = "Do without it, and look at an .xdmf output in ParaView."
            require_memory(needed, "A picture of this mesh", remedy)


def component_slice(component: object, components: int) -> slice:
    """Check the argument `component`, and return which of the owned values are its."""
    if component is None and components > 1:
        raise ValueError(f"The field has {components} components. Name one, as in component=0.")
    first = 0 if component is None else check_int("component", component, 0, components - 1)
    return slice(first, None, components)

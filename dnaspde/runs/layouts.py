"""The points and cells on which a field of any kind is stored and plotted."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from dnaspde.core.arguments import Array, check_int
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import Comm
from dnaspde.files.writers.layout import Layout, grid_layout, point_layout
from dnaspde.grid.grid import Grid, GridDofs
from dnaspde.points.dofs import PointDofs

if TYPE_CHECKING:
    import dolfinx

Places: TypeAlias = "Grid | Array | dolfinx.fem.FunctionSpace"  # where a field's values lie


def places_of(dofs: object) -> Places:
    """Return the grid, the points or the function space of a field's dofs."""
    if isinstance(dofs, GridDofs):
        return dofs.grid
    if isinstance(dofs, PointDofs):
        return dofs.owned_points
    return dofs.space  # type: ignore[attr-defined]


def layout_of(places: Places) -> Layout | None:
    """Return the layout on the first of a mesh's ranks, and None on its others. Collective."""
    if isinstance(places, Grid):
        return grid_layout(places)
    if isinstance(places, np.ndarray):
        return point_layout(places)
    from dnaspde.files.writers.mesh_layout import mesh_layout

    return mesh_layout(places)


def whole_rows(comm: Comm, layout: Layout | None, owned_rows: Array) -> Array | None:
    """Gather rows of owned values, in the stored order, on the rank with the layout. Collective."""
    rows_by_rank = messages.gather(comm, owned_rows)
    if layout is None or rows_by_rank is None:
        return None
    return layout.arrange(rows_by_rank)


def component_slice(component: object, components: int) -> slice:
    """Check the argument `component`, and return which of the owned values are its."""
    if component is None and components > 1:
        raise ValueError(f"The field has {components} components. Name one, as in component=0.")
    first = 0 if component is None else check_int("component", component, 0, components - 1)
    return slice(first, None, components)

"""`plot`: what `dnaspde sample --plot` does, for values that were made in Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dnaspde.core.arguments import MAX_AXES, Array, check_finite_array, names_nearest_keyword
from dnaspde.core.dofs import Dofs
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.sampler import Sampler
from dnaspde.grid.grid import Grid, GridDofs
from dnaspde.plots.fields import draw_fields
from dnaspde.plots.saving import check_picture, save_figure
from dnaspde.runs.layouts import component_slice, layout_of, places_of, require_room_for_picture


@names_nearest_keyword
def plot(
    values: object,
    path: str | os.PathLike[str] | None = None,
    *,
    field: Sampler[Any] | None = None,
    title: str = "",
    component: int | None = None,
    same_scale: bool = True,
) -> Figure | None:
    """Draw a picture of a sample, a mean or a variance. A solid is shown by its surface.

    Collective on a mesh, whose first rank draws. It needs no display.

    Args:
        values: A DOLFINx Function, or an array. A dict of them by their labels gives a panel each.
        path: Where to save the picture, as .png, .pdf, .svg or .jpg. A file there is replaced.
        field: The field that an array belongs to. Without it an array is taken for a grid, and is
            drawn against its indices.
        title: The text above the panels.
        component: For a vector field, the one to draw.
        same_scale: Whether the panels share one colour scale.

    Returns:
        The Matplotlib figure on the first rank, and None on the others.

    Raises:
        ValueError: The values are not finite or do not fit the field, or the picture cannot be
            written or would not fit in the first rank's memory.
    """
    panels = dict(values) if isinstance(values, Mapping) else {"": values}
    if not panels or not isinstance(field, Sampler | None):
        raise ValueError("plot takes at least one array or Function, and as `field` a field.")
    dofs = field.dofs if field else _dofs_of(next(iter(panels.values())))
    with collective_errors(dofs.comm):
        chosen = component_slice(component, dofs.components)
        owned = np.array([dofs.unwrap("values", each)[chosen] for each in panels.values()])
        if path is not None and dofs.comm.rank == 0:
            check_picture(Path(path), overwrite=True)

    part = layout_of(places_of(dofs))
    require_room_for_picture(dofs.comm, part)
    layout = part.gathered()
    rows = part.gathered_values(owned)
    figure = None
    with collective_errors(dofs.comm):
        if layout and rows is not None:
            figure = draw_fields(layout, dict(zip(map(str, panels), rows)), title, same_scale)
            if path is not None:
                save_figure(figure, Path(path))
    return figure


def _dofs_of(values: object) -> Dofs[Any]:
    if hasattr(values, "function_space"):
        from dnaspde.fem.mesh.dofs import MeshDofs, check_space

        check_space(values.function_space)
        return MeshDofs(values.function_space)
    if isinstance(values, Sampler):
        raise ValueError("plot takes a field's values, such as field.sample(seed=1).")
    array: Array = check_finite_array("values", values)
    if not 1 <= array.ndim <= MAX_AXES or min(array.shape) < 2:
        raise ValueError(f"values of shape {array.shape} are not one sample on a grid.")
    return GridDofs(Grid(array.shape, [count - 1 for count in array.shape]))

"""The warning for a length that seems to be in another unit than the mesh."""

import numpy as np

from dnaspde.core.arguments import warn
from dnaspde.core.parallel.collectives import global_max, global_min, global_quantile
from dnaspde.fem.config import MeshConfig
from dnaspde.fields.config import MIN_DOMAIN_DIAMETER


def warn_of_units(config: MeshConfig) -> None:
    """Warn if the length is below the cells' size or far above the domain's. Collective.

    Either suggests that the length and the mesh are in different units.
    """
    mismatch = _length_below_cells(config) or _length_above_domain(config)
    if mismatch is None:
        return
    length = config.model.record()["length"]
    shown = f"{length:g}" if isinstance(length, float) else f"{length}"
    spans = " by ".join(f"{side:.3g}" for side in config.domain.bounds.sides if side > 0)
    warn(f"length={shown} is {mismatch}. The mesh spans {spans}; is the length in the same unit?")


def _length_below_cells(config: MeshConfig) -> str | None:
    """Words for the warning, if most dofs are more than a correlation length apart."""
    domain = config.domain
    spacings = config.cell_sizes / max(config.dofs.degree, 1)
    if global_quantile(domain.comm, spacings, 0.5) <= 1:
        return None
    sizes = domain.cell_sizes(domain.bounds.axes)  # in the mesh's unit
    if global_min(domain.comm, spacings) > 1:
        limit = f"the smallest cell ({global_min(domain.comm, sizes):.3g})"
    else:
        limit = f"most cells' size ({global_quantile(domain.comm, sizes, 0.5):.3g})"
    return f"below {limit}: the mesh cannot carry this field"


def _length_above_domain(config: MeshConfig) -> str | None:
    """Words for the warning, if the whole domain is a small part of a correlation length."""
    domain = config.domain
    transform = config.anisotropy_transform
    # The transform leaves a varying length out. This is 1 over its least value, or else 1.
    inverse_length = global_max(domain.comm, config.cell_sizes / domain.cell_sizes(transform))
    diameter = inverse_length * np.linalg.norm(domain.box_along(transform).sides)
    if diameter < MIN_DOMAIN_DIAMETER:
        return "far above the domain's size: the field is nearly constant"
    return None

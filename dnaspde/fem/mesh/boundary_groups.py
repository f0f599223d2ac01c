"""Splitting the boundary into groups of facets, for Dirichlet-Neumann averaging.

All facets of a group take the same condition, and every combination of conditions is solved for.
"""

import unicodedata
from collections.abc import Callable, Mapping
from numbers import Integral

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm, collective_errors, require_same_on_ranks
from dnaspde.fem.mesh.geometry import Domain

MAX_GROUPS = 6  # n groups take 2ⁿ solves a sample


def boundary_groups(domain: Domain, groups: object) -> list[Array]:
    """Turn the user's `groups` option into arrays of facets. Collective.

    Args:
        domain: The mesh whose boundary is split.
        groups: Facet tags, with a group for each value; or a list with an entry for each group.
            An entry is a locator function of x, an array of facets, a name or number from the
            mesh file, or a list of those. None gives a box one group for each pair of opposite
            faces, and any other domain its whole boundary as one group.

    Returns:
        The owned facets of each group. Those that `groups` leaves out are one more group. By
        default, a domain without a boundary has no groups.

    Raises:
        ValueError: `groups` has none of these forms, or they overlap, are empty or are too many.
    """
    if groups is None:
        return _default_groups(domain)

    comm = domain.comm
    boundary = domain.boundary
    facet_points = domain.boundary_points
    named_groups = getattr(domain.mesh, "boundary_groups", {})  # set by read_mesh
    if isinstance(groups, dolfinx.mesh.MeshTags):
        groups = _groups_from_tags(domain, groups)
    with collective_errors(comm):
        if not isinstance(groups, list | tuple) or not groups:
            raise ValueError(
                "groups must be facet tags that mark some of the boundary, or a list of locator "
                f"functions, arrays of facets or names from the mesh file; not {groups!r:.60}."
            )
        masks = [_facet_mask(group, boundary, facet_points, named_groups) for group in groups]
    require_same_on_ranks(comm, groups=len(groups))
    _check_disjoint_and_not_empty(comm, np.array(masks))

    left_out = ~np.any(masks, axis=0)
    if comm.allreduce(int(left_out.sum())):
        masks.append(left_out)
    if len(masks) > MAX_GROUPS:
        raise ValueError(
            f"{len(masks)} boundary groups need {2 ** len(masks)} solves a sample. Merge them "
            f"into at most {MAX_GROUPS}; parallel faces belong together."
        )
    return [boundary[mask] for mask in masks]


def _default_groups(domain: Domain) -> list[Array]:
    if domain.box_faces is not None:
        return domain.box_faces.facets
    return [domain.boundary] if domain.has_boundary() else []


def _groups_from_tags(domain: Domain, tags: dolfinx.mesh.MeshTags) -> list[Array]:
    """List the facets of each tag value that occurs on the boundary, on any rank."""
    on_facets = tags.dim == domain.dimension - 1
    on_own_mesh = tags.topology.index_map(0) is domain.mesh.topology.index_map(0)
    if not (on_facets and on_own_mesh):
        raise ValueError("groups must be tags on the facets of the field's own mesh.")
    local_values = np.unique(tags.values[np.isin(tags.indices, domain.boundary)])
    values = np.unique(np.concatenate(domain.comm.allgather(local_values)))
    return [tags.find(value) for value in values]


def _facet_mask(
    group: object, boundary: Array, facet_points: Array, named_groups: Mapping[object, Array]
) -> Array:
    """Mark the facets in `boundary` that belong to one entry of the user's list."""
    if callable(group):
        return _locator_mask(group, facet_points)
    if isinstance(group, np.ndarray) and group.dtype.kind in "iu":
        return np.isin(boundary, group)
    if isinstance(group, list | tuple) and group:
        parts = [_facet_mask(part, boundary, facet_points, named_groups) for part in group]
        return np.any(parts, axis=0)
    if isinstance(group, str):
        group = unicodedata.normalize("NFC", group)  # an accented letter has several encodings
        alike = [name for name in named_groups if str(name).casefold() == group.casefold()]
        if len(alike) == 1 and isinstance(alike[0], str):  # Abaqus, for one, ignores case
            group = alike[0]
    if isinstance(group, str | Integral) and group in named_groups:
        return np.isin(boundary, named_groups[group])
    known = ", ".join(map(repr, named_groups)) or "none; from facet tags, pass tags.find(value)"
    raise ValueError(f"The mesh has no boundary group {group!r:.60}. It has {known}.")


def _locator_mask(locator: Callable[[Array], ArrayLike], facet_points: Array) -> Array:
    """Mark the facets at all of whose nodes the locator is true."""
    facet_count, nodes_per_facet, gdim = facet_points.shape
    x = np.zeros((3, facet_count * nodes_per_facet))  # as DOLFINx passes points to a locator
    x[:gdim] = facet_points.reshape(-1, gdim).T
    marked = np.asarray(locator(x))
    if marked.shape != x.shape[1:] or marked.dtype != bool:
        raise ValueError("A locator in groups must map x of shape (3, n) to n booleans.")
    return marked.reshape(facet_count, nodes_per_facet).all(axis=1)


def _check_disjoint_and_not_empty(comm: Comm, masks: Array) -> None:
    """Check masks of shape (groups, owned boundary facets) over all ranks."""
    shared = comm.allreduce(masks.astype(int) @ masks.T)  # [i, j]: facets in both i and j
    overlapping_pairs = np.argwhere(np.triu(shared, 1))
    if len(overlapping_pairs):
        first, second = overlapping_pairs[0]
        raise ValueError(
            f"groups[{first}] and groups[{second}] share {shared[first, second]} facets. "
            "A facet can be in one group only."
        )
    empty = np.flatnonzero(shared.diagonal() == 0)
    if len(empty):
        raise ValueError(f"groups[{empty[0]}] holds no facet of the boundary.")

"""The parts of the boundary that take a Dirichlet or a Neumann condition together."""

import unicodedata
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import collective_errors, require_same_on_ranks
from dnaspde.fem.mesh.geometry import Domain

MAX_GROUPS = 6


def boundary_groups(domain: Domain, groups: Any) -> list[Array]:
    """Each group's owned facets. Those that the user's groups leave out are one more group."""
    comm, boundary = domain.comm, domain.boundary
    if groups is None:
        if domain.box_faces is not None:
            return domain.box_faces[1]
        return [boundary] if comm.allreduce(len(boundary)) else []

    points = domain.boundary_points
    named = getattr(domain.mesh, "boundary_groups", {})
    if isinstance(groups, dolfinx.mesh.MeshTags):
        if groups.dim != domain.dimension - 1 or groups.topology.index_map(0) is not (
            domain.mesh.topology.index_map(0)
        ):
            raise ValueError("groups must be tags on the facets of the field's own mesh.")
        present = groups.values[np.isin(groups.indices, boundary)]
        values = np.unique(np.concatenate(comm.allgather(np.unique(present))))
        groups = [groups.find(value) for value in values]
    with collective_errors(comm):
        if not isinstance(groups, list | tuple) or not groups:
            raise ValueError(
                "groups must be facet tags that mark some of the boundary, or a list of locator "
                f"functions, arrays of facets or names from the mesh file; not {groups!r:.60}."
            )
        members = np.array([_members(group, boundary, points, named) for group in groups])
    require_same_on_ranks(comm, groups=len(groups))

    overlaps = comm.allreduce(members.astype(int) @ members.T)
    for first, second in np.argwhere(np.triu(overlaps, 1)):
        raise ValueError(
            f"groups[{first}] and groups[{second}] share {overlaps[first, second]} facets. "
            "A facet can be in one group only."
        )
    for empty in np.flatnonzero(overlaps.diagonal() == 0):
        raise ValueError(f"groups[{empty}] holds no facet of the boundary.")
    rest = ~members.any(axis=0)
    found = [*members, rest] if comm.allreduce(int(rest.sum())) else list(members)
    if len(found) > MAX_GROUPS:
        raise ValueError(
            f"{len(found)} boundary groups need {2 ** len(found)} solves a sample. Merge them "
            f"into at most {MAX_GROUPS}; parallel faces belong together."
        )
    return [boundary[member] for member in found]


def _members(group: Any, boundary: Array, points: Array, named: Mapping[Any, Array]) -> Array:
    """Which of the boundary's facets are in the group."""
    if callable(group):
        x = np.zeros((3, points.shape[0] * points.shape[1]))
        x[: points.shape[2]] = points.reshape(-1, points.shape[2]).T
        inside = np.asarray(group(x))
        if inside.shape != x.shape[1:] or inside.dtype != bool:
            raise ValueError("A locator in groups must map x of shape (3, n) to n booleans.")
        return inside.reshape(points.shape[:2]).all(axis=1)
    if isinstance(group, np.ndarray) and group.dtype.kind in "iu":
        return np.isin(boundary, group)
    if isinstance(group, list | tuple) and group:
        return np.any([_members(part, boundary, points, named) for part in group], axis=0)
    group = unicodedata.normalize("NFC", group) if isinstance(group, str) else group
    if isinstance(group, str | Integral) and group in named:
        return np.isin(boundary, named[group])
    known = ", ".join(map(repr, named)) or "none; from facet tags, pass tags.find(value)"
    raise ValueError(f"The mesh has no boundary group {group!r:.60}. It has {known}.")

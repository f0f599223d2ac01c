"""From a file's groups of facets and of nodes to the boundary facets of a DOLFINx mesh."""

import itertools
from collections import defaultdict

import basix
import dolfinx
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.parallel.routing import Route
from dnaspde.fenics.topology import exterior_facets
from dnaspde.fenics.versions import facet_nodes
from dnaspde.files.readers.cleanup import groups_of
from dnaspde.files.readers.raw_mesh import (
    CELL_SHAPES,
    GroupName,
    RawMesh,
    corner_hashes,
    corner_keys,
)
from dnaspde.files.readers.slices import route_by_hash

# Indices of the file's nodes: facets' corners, shape (facets, corners), or a flat node set. All
# ranks have the same names in the same order, and any part of each group's members.
Groups = dict[GroupName, Array]


def boundary_groups(raw: RawMesh, cell: str) -> Groups:
    """Collect a file's groups for a domain of the given cells. Collective.

    A set of nodes whose name or number a group of facets has too is called "nodes.NAME".
    """
    of_facets = _facet_groups(raw, cell)
    of_nodes = {
        f"nodes.{name}" if name in of_facets else name: nodes
        for name, nodes in raw.node_groups.items()
    }
    return of_nodes | of_facets


def owned_facets(mesh: dolfinx.mesh.Mesh, groups: Groups) -> dict[GroupName, Array]:
    """Find the indices of this rank's boundary facets in each of these groups. Collective."""
    if not groups:
        return {}
    facets = exterior_facets(mesh)
    corner_count = _corners_per_facet(mesh.basix_cell())
    local_corners = facet_nodes(mesh, facets)[:, :corner_count]
    corners = mesh.geometry.input_global_indices[local_corners]  # as the file's nodes

    of_facets = {name: members for name, members in groups.items() if members.ndim == 2}
    found = dict(zip(of_facets, _rows_in(mesh.comm, corners, list(of_facets.values()))))

    # A node set holds the facets whose corners are all in it.
    of_nodes = {
        name: members[:, np.newaxis] for name, members in groups.items() if members.ndim == 1
    }
    entries = _rows_in(mesh.comm, corners.reshape(-1, 1), list(of_nodes.values()))
    for name, in_set in zip(of_nodes, entries):
        touching, counts = np.unique(in_set // corner_count, return_counts=True)
        found[name] = touching[counts == corner_count]
    return {name: facets[found[name]] for name in groups}


def _corners_per_facet(cell_type: basix.CellType) -> int:
    facets = basix.topology(cell_type)[-2]
    return len(facets[0])


def _facet_groups(raw: RawMesh, cell: str) -> Groups:
    """The corners of each group's facets, for a domain of the given cells.

    Where the domain was split into tetrahedra, a quadrilateral of the file stands for all four
    triangles on its corners. Only the two that are facets of the mesh will be found.
    """
    facet_dimension = CELL_SHAPES[cell].dimension - 1
    corner_count = _corners_per_facet(basix.CellType[cell])
    tables: dict[GroupName, list[Array]] = defaultdict(list)
    for block in raw.blocks:
        if block.dimension != facet_dimension:
            continue
        subsets = list(itertools.combinations(range(block.corners.shape[1]), corner_count))
        for name, members in groups_of(block, raw):
            tables[name] += [members.corners[:, subset] for subset in subsets]
    return {name: np.vstack(parts) for name, parts in tables.items() if parts}


def _rows_in(comm: Comm, rows: Array, tables: list[Array]) -> list[Array]:
    """For each table, the indices of this rank's rows that any rank's part of it has. Collective.

    The order within a row does not count. Equal rows meet on the rank of their hash.
    """
    if not tables:
        return []
    members = np.vstack(tables).astype(np.int64)
    to_meeting = route_by_hash(comm, corner_hashes(members))
    table_of_member = to_meeting.send(np.arange(len(tables)).repeat([len(each) for each in tables]))
    members = to_meeting.send(members)

    to_meeting = route_by_hash(comm, corner_hashes(rows))
    origins = to_meeting.origins()
    indices = to_meeting.send(np.arange(len(rows)))
    row_matches, member_matches = _equal_pairs(to_meeting.send(rows.astype(np.int64)), members)

    matches = np.column_stack([table_of_member[member_matches], indices[row_matches]])
    matches = np.unique(Route(comm, origins[row_matches]).send(matches), axis=0)
    return np.split(matches[:, 1], np.searchsorted(matches[:, 0], np.arange(1, len(tables))))


def _equal_pairs(left: Array, right: Array) -> tuple[Array, Array]:
    """The indices of every pair of a left and a right row that have the same nodes."""
    left_keys, right_keys = corner_keys(left), corner_keys(right)
    order = np.argsort(left_keys)
    ends = np.searchsorted(left_keys[order], right_keys, side="right")
    counts = ends - np.searchsorted(left_keys[order], right_keys)
    places = np.arange(counts.sum()) + (ends - np.cumsum(counts)).repeat(counts)
    return order[places], np.arange(len(right)).repeat(counts)

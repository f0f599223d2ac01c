"""A function space's values in the order of the mesh file, whatever the partition.

Three things are kept apart here. *Nodes* define the mesh's geometry, and come from the mesh file.
*Dofs* are the coefficients of the function space. *Points* are where values are written: the
equispaced Lagrange points of the geometry's degree or the space's, whichever is higher.

Each rank works on the cells that it owns, and sends the results to the ranks whose blocks they
belong to. A *use* of a point is its place in the table of all cells' points, which has a row for
each cell in the mesh file's order.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dolfinx
import numpy as np
from basix.finite_element import FiniteElement

from dnaspde.core.arguments import Array
from dnaspde.core.operators.matrices import interpolation_matrix
from dnaspde.core.parallel.blocks import Blocks, number_distinct
from dnaspde.core.parallel.collectives import owned_range
from dnaspde.core.parallel.exchange import Exchange
from dnaspde.core.parallel.routing import Route
from dnaspde.fenics.topology import global_dof_indices, original_cell_indices
from dnaspde.fenics.versions import cell_nodes, coordinate_element, interpolation_points
from dnaspde.files.readers.node_ordering import to_vtk
from dnaspde.files.readers.raw_mesh import corner_hashes
from dnaspde.files.readers.splitting import lagrange
from dnaspde.files.writers.contents import in_pieces
from dnaspde.files.writers.layout import Layout

# A basis function's value this near to an integer is that integer but for rounding. Making it
# exact lets a value or coordinate be copied unchanged to a point that coincides with its own.
BASIS_ROUNDING_TOL = 1e-12


class _Cells(NamedTuple):
    """The cells that this rank owns, in the mesh file's order.

    Attributes:
        numbers: Their places among all cells.
        blocks: The division of those places among the ranks.
        nodes: Their rows of the geometry, shape (cells, nodes per cell).
        dofs: Their local dof indices, shape (cells, dofs per cell).
        is_order_fixed: False if some have one original index, as those of a submesh may.
    """

    numbers: Array
    blocks: Blocks
    nodes: Array
    dofs: Array
    is_order_fixed: bool = True


class _Points(NamedTuple):
    """The points that this rank evaluates: those whose first use is in one of its cells.

    Attributes:
        numbers: Their places among all points.
        blocks: The division of those places among the ranks.
        host_cell: The row of `_Cells` that has each one's first use.
        index_in_cell: Which of that cell's points it is.
        node_index: Its position in the mesh file, or -1.
    """

    numbers: Array
    blocks: Blocks
    host_cell: Array
    index_in_cell: Array
    node_index: Array


def mesh_layout(space: dolfinx.fem.FunctionSpace) -> Layout:
    """Return this rank's part of the layout of a function space, or of one component.

    Collective. Its points are the mesh's nodes. If the space has a higher degree than the geometry
    there is a point for each dof: the vertices come first, then the others in the cells' order.
    A quadrature space gives its points cell by cell, and so does a discontinuous one of degree 1
    or more. None of those counts as a node of the file.
    """
    cells = _owned_cells(space)
    layout = _layout(space, cells)
    if cells.is_order_fixed:
        return layout

    def reordered(places: Array) -> Layout:
        per_cell = layout.cell_blocks.total // cells.blocks.total  # a quadrature rule's points
        (new_places,) = layout.cell_blocks.take(per_cell * cells.numbers, places)
        order = np.argsort(new_places)
        moved = (new_places[order] // per_cell, cells.blocks, cells.nodes[order], cells.dofs[order])
        return _layout(space, _Cells(*moved))

    return replace(layout, reordered=reordered)


def _layout(space: dolfinx.fem.FunctionSpace, cells: _Cells) -> Layout:
    if space.ufl_element().is_quadrature:
        return _quadrature_layout(space, cells)

    mesh = space.mesh
    cell = mesh.topology.cell_name()
    element = space.element.basix_element
    geometry_element = coordinate_element(mesh)
    output_element = lagrange(cell, max(element.degree, geometry_element.degree))
    reference_points = np.asarray(output_element.points)

    points, cell_points = _number_points(space, cells, output_element.dim)
    cell_points = _block_of_cells(cell, cells, cell_points)
    coordinates = _coordinates(
        mesh, cells, points, _basis_values(geometry_element, reference_points)
    )
    coordinates, node_index = points.blocks.put(points.numbers, coordinates, points.node_index)

    global_dofs = global_dof_indices(space)
    if element.degree == 0:
        midpoint = np.asarray(lagrange(cell, 1).points).mean(axis=0, keepdims=True)
        centres = _tabulate(geometry_element, midpoint)[0] @ _node_coordinates(mesh, cells.nodes)
        columns, centres = cells.blocks.put(cells.numbers, global_dofs[cells.dofs], centres)
        weights = np.ones(columns.shape)
    else:
        columns, index_in_cell = points.blocks.put(
            points.numbers, global_dofs[cells.dofs[points.host_cell]], points.index_in_cell
        )
        weights = _basis_values(element, reference_points)[index_in_cell]
        centres = None

    return Layout(
        points=coordinates,
        point_blocks=points.blocks,
        cell=cell,
        cells=cell_points,
        cell_blocks=cells.blocks,
        node_index=node_index,
        arrange=_interpolation(space, columns, weights),
        centres=centres,
        source=getattr(mesh, "source", None),
        may_overshoot=bool(mesh.comm.allreduce(bool((weights < 0).any()))),
    )


def _quadrature_layout(space: dolfinx.fem.FunctionSpace, cells: _Cells) -> Layout:
    """Each point is a cell of its own."""
    mesh = space.mesh
    basis = _tabulate(coordinate_element(mesh), interpolation_points(space))
    per_cell = len(basis)
    blocks = Blocks(mesh.comm, per_cell * cells.blocks.total)
    points, columns = blocks.put(
        (per_cell * cells.numbers[:, np.newaxis] + np.arange(per_cell)).ravel(),
        (basis @ _node_coordinates(mesh, cells.nodes)).reshape(-1, mesh.geometry.dim),
        global_dof_indices(space)[cells.dofs].reshape(-1, 1),
    )
    return Layout(
        points=points,
        point_blocks=blocks,
        cell="point",
        cells=np.arange(blocks.own.start, blocks.own.stop)[:, np.newaxis],
        cell_blocks=blocks,
        node_index=np.full(len(points), -1),
        arrange=_interpolation(space, columns, np.ones(columns.shape)),
        source=getattr(mesh, "source", None),
    )


def _owned_cells(space: dolfinx.fem.FunctionSpace) -> _Cells:
    mesh = space.mesh
    original = original_cell_indices(mesh)
    nodes = cell_nodes(mesh)[: len(original)]
    numbers, blocks = number_distinct(mesh.comm, [original])
    is_order_fixed = blocks.total == mesh.comm.allreduce(len(original))
    if not is_order_fixed:
        by_nodes = corner_hashes(mesh.geometry.input_global_indices[nodes])
        by_rank = np.array(owned_range(mesh.comm, len(original)), int)  # for cells that coincide
        numbers, blocks = number_distinct(mesh.comm, [original, by_nodes, by_rank])
    order = np.argsort(numbers)
    return _Cells(numbers[order], blocks, nodes[order], space.dofmap.list[order], is_order_fixed)


def _block_of_cells(cell: str, cells: _Cells, cell_points: Array) -> Array:
    """Return this rank's block of all cells' points in VTK's order, given its own cells'.

    It is the layout's largest array, and a route holds several copies of what it carries. So the
    columns travel one at a time.
    """
    blocks = cells.blocks
    per_cell = cell_points.shape[1]
    route = Route(blocks.comm, blocks.owners(cells.numbers))
    rows = route.send(cells.numbers) - blocks.own.start
    block = np.empty((len(blocks.own), per_cell), np.int64)
    (vtk_order,) = to_vtk(cell, np.arange(per_cell)[np.newaxis])
    for place, column in enumerate(vtk_order):
        block[rows, place] = route.send(cell_points[:, column])
    return block


def _interpolation(
    space: dolfinx.fem.FunctionSpace, columns: Array, weights: Array
) -> Callable[[Array], Array]:
    """Return the layout's `arrange`, which fetches the dofs that it needs from their owners.

    Each of this rank's values is the sum of a row of `weights` times the global dofs `columns`.
    """
    comm = space.mesh.comm
    index_map = space.dofmap.index_map
    if comm.size == 1:
        return interpolation_matrix(columns, index_map.size_local, weights).apply

    has_weight = weights != 0
    needed, places = np.unique(columns[has_weight], return_inverse=True)
    fetched_columns = np.zeros_like(columns)
    fetched_columns[has_weight] = places
    matrix = interpolation_matrix(fetched_columns, len(needed), weights)
    starts = np.array(comm.allgather(index_map.local_range[0]))
    owners = np.searchsorted(starts, needed, side="right") - 1
    exchange = Exchange.asking(comm, owners, needed - starts[owners], np.arange(len(needed)))

    def interpolate(rows: Array) -> Array:
        fetched = np.empty((matrix.shape[1], len(rows)))
        exchange.forward(np.ascontiguousarray(rows.T), fetched)
        return matrix.apply(fetched.T)

    return interpolate


def _number_points(
    space: dolfinx.fem.FunctionSpace, cells: _Cells, per_cell: int
) -> tuple[_Points, Array]:
    """Return the points to evaluate here, and the numbers of all points of this rank's cells.

    The points are sorted by labels that do not depend on the partition. A node has its input
    index. Other points come after the nodes, by their first use.
    """
    mesh = space.mesh
    comm = mesh.comm
    input_indices = mesh.geometry.input_global_indices
    keys = _point_keys(space, cells, per_cell)
    distinct_keys, first_places = _first_places(keys)
    host_cell, index_in_cell = np.divmod(first_places, per_cell)
    uses = per_cell * cells.numbers[host_cell] + index_in_cell

    # Only `read_mesh` sets `nodes_in_file`. Nodes that it added itself are numbered from there on.
    node_count = 1 + max(comm.allgather(int(input_indices.max(initial=-1))))
    nodes_in_file = getattr(mesh, "nodes_in_file", node_count)

    is_node = distinct_keys < len(input_indices)
    dofs = distinct_keys[~is_node] - len(input_indices)
    first_uses = uses[~is_node]
    if not space.element.basix_element.discontinuous:  # other ranks' cells have these dofs too
        dof_blocks = Blocks(comm, space.dofmap.index_map.size_global)
        first_uses = _least(dof_blocks, global_dof_indices(space)[dofs], first_uses)
    labels = np.empty(len(distinct_keys), np.int64)
    labels[is_node] = input_indices[distinct_keys[is_node]]
    labels[~is_node] = max(node_count, nodes_in_file) + first_uses

    numbers, blocks = number_distinct(comm, [labels])
    node_index = np.where(labels < nodes_in_file, labels, -1)
    is_host = _least(blocks, numbers, uses) == uses
    points = _Points(
        numbers[is_host], blocks, host_cell[is_host], index_in_cell[is_host], node_index[is_host]
    )
    number_of_key = np.empty(distinct_keys.max(initial=-1) + 1, np.int64)
    number_of_key[distinct_keys] = numbers
    return points, number_of_key[keys]


def _point_keys(space: dolfinx.fem.FunctionSpace, cells: _Cells, per_cell: int) -> Array:
    """Tell apart the points of this rank's cells, shape (cells, per_cell).

    A node's key is its row of the geometry. The other keys start after the last such row, and in a
    continuous space they count its local dofs.
    """
    mesh = space.mesh
    element = space.element.basix_element
    first_free_key = len(mesh.geometry.input_global_indices)
    if element.discontinuous and element.degree > 0:
        return first_free_key + np.arange(len(cells.numbers) * per_cell).reshape(-1, per_cell)
    if element.degree <= coordinate_element(mesh).degree:
        return cells.nodes
    keys = first_free_key + cells.dofs.astype(np.int64)
    vertex_count = lagrange(mesh.topology.cell_name(), 1).dim
    keys[:, :vertex_count] = cells.nodes[:, :vertex_count]
    return keys


def _first_places(keys: Array) -> tuple[Array, Array]:
    """Return the distinct keys, and where each first is in the flat array. It needs no sort."""
    places = np.full(keys.max(initial=-1) + 1, keys.size)
    np.minimum.at(places, keys.ravel(), np.arange(keys.size))
    distinct = np.flatnonzero(places < keys.size)
    return distinct, places[distinct]


def _least(blocks: Blocks, indices: Array, values: Array) -> Array:
    """Return for each index the least of the values that any rank gives with it. Collective."""
    route = Route(blocks.comm, blocks.owners(indices))
    places = route.send(indices) - blocks.own.start
    least = np.full(len(blocks.own), np.iinfo(np.int64).max)
    np.minimum.at(least, places, route.send(values))
    return route.reply(least[places])


def _coordinates(mesh: dolfinx.mesh.Mesh, cells: _Cells, points: _Points, basis: Array) -> Array:
    """Evaluate the geometry, given its basis at a cell's points. The shape is (points, gdim)."""
    coordinates = np.empty((len(points.numbers), mesh.geometry.dim))
    for piece in in_pieces(range(len(coordinates)), basis.shape[1]):
        rows = slice(piece.start, piece.stop)
        nodes = _node_coordinates(mesh, cells.nodes[points.host_cell[rows]])
        coordinates[rows] = np.einsum("pn,pnx->px", basis[points.index_in_cell[rows]], nodes)
    return coordinates


def _node_coordinates(mesh: dolfinx.mesh.Mesh, nodes: Array) -> Array:
    return mesh.geometry.x[nodes, : mesh.geometry.dim]


def _tabulate(element: FiniteElement, reference_points: Array) -> Array:
    """Evaluate a scalar element's basis, shape (points, basis functions)."""
    return np.asarray(element.tabulate(0, reference_points))[0, :, :, 0]


def _basis_values(element: FiniteElement, reference_points: Array) -> Array:
    """Tabulate the basis, with exact zeros and ones."""
    values = _tabulate(element, reference_points)
    rounded = values.round()
    return np.where(np.abs(values - rounded) < BASIS_ROUNDING_TOL, rounded, values)

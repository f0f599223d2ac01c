"""A function space's values in the order of the mesh file, whatever the partition.

Three things are kept apart here. *Nodes* define the mesh's geometry, and come from the mesh file.
*Dofs* are the coefficients of the function space. *Points* are where values are written: the
equispaced Lagrange points of the geometry's degree or the space's, whichever is higher.
"""

from dataclasses import replace
from typing import NamedTuple

import dolfinx
import numpy as np
from basix.finite_element import FiniteElement

from dnaspde.core.arguments import Array
from dnaspde.core.operators.matrices import interpolation_matrix
from dnaspde.core.parallel import messages
from dnaspde.fenics.topology import global_dof_indices, original_cell_indices, owned_cell_count
from dnaspde.fenics.versions import cell_nodes, coordinate_element, interpolation_points
from dnaspde.files.readers.node_ordering import to_vtk
from dnaspde.files.readers.splitting import lagrange
from dnaspde.files.writers.layout import Layout, point_layout

# A basis function's value this near to an integer is that integer but for rounding. Making it
# exact lets a value or coordinate be copied unchanged to a point that coincides with its own.
BASIS_ROUNDING_TOL = 1e-12


class CellTables(NamedTuple):
    """The nodes and dofs of the whole mesh, with a row for each cell in the mesh file's order.

    Attributes:
        nodes: The geometry nodes' input indices, shape (cells, nodes per cell).
        dofs: The global dof indices, shape (cells, dofs per cell).
        node_coordinates: Shape (cells, nodes per cell, gdim).
    """

    nodes: Array
    dofs: Array
    node_coordinates: Array


def mesh_layout(space: dolfinx.fem.FunctionSpace) -> Layout | None:
    """Gather the layout of a function space, or of one component, on the first rank.

    Collective. Its points are the mesh's nodes. If the space has a higher degree than the geometry
    there is a point for each dof: the vertices come first, then the others in the cells' order.
    A quadrature space gives its points cell by cell, and so does a discontinuous one of degree 1
    or more. None of those counts as a node of the file.

    Returns:
        The layout on rank 0, and None on the other ranks.
    """
    tables = _gather_cell_tables(space)
    if tables is None:
        return None

    mesh = space.mesh
    cell = mesh.topology.cell_name()
    geometry_element = coordinate_element(mesh)
    source = getattr(mesh, "source", None)
    if space.ufl_element().is_quadrature:
        points = _tabulate(geometry_element, interpolation_points(space)) @ tables.node_coordinates
        columns = tables.dofs.reshape(-1, 1)
        transfer = interpolation_matrix(columns, len(columns), np.ones(columns.shape))
        layout = point_layout(points.reshape(len(columns), -1), transfer)
        return replace(layout, node_index=np.full(len(columns), -1), source=source)
    element = space.element.basix_element
    output_element = lagrange(cell, max(element.degree, geometry_element.degree))

    # Only `read_mesh` sets `nodes_in_file`. Nodes that it added itself are numbered from there on.
    node_count = tables.nodes.max() + 1
    nodes_in_file = getattr(mesh, "nodes_in_file", node_count)

    # A label for each point of each cell. Sorting the labels gives the order of the points.
    first_free_label = max(node_count, nodes_in_file)
    if element.discontinuous and element.degree > 0:
        shape = (len(tables.dofs), output_element.dim)
        labels = first_free_label + np.arange(np.prod(shape)).reshape(shape)
    elif element.degree > geometry_element.degree:
        labels = _label_dof_points(tables, cell, first_free_label)
    else:
        labels = tables.nodes
    point_labels, first_use, cell_points = np.unique(labels, return_index=True, return_inverse=True)

    # Each point is evaluated in the first cell that has it.
    host_cell, index_in_cell = np.divmod(first_use, output_element.dim)
    reference_points = np.asarray(output_element.points)
    geometry_basis = _basis_values(geometry_element, reference_points)
    points = np.einsum(
        "pn,pnx->px", geometry_basis[index_in_cell], tables.node_coordinates[host_cell]
    )

    if element.degree == 0:
        columns = tables.dofs
        weights = np.ones(tables.dofs.shape)
        centres = _cell_centres(cell, geometry_element, tables.node_coordinates)
    else:
        columns = tables.dofs[host_cell]
        weights = _basis_values(element, reference_points)[index_in_cell]
        centres = None

    return Layout(
        points=points,
        cell=cell,
        cells=to_vtk(cell, cell_points.reshape(labels.shape)),
        node_index=np.where(point_labels < nodes_in_file, point_labels, -1),
        transfer=interpolation_matrix(columns, space.dofmap.index_map.size_global, weights),
        centres=centres,
        source=source,
        may_overshoot=bool((weights < 0).any()),
    )


def _gather_cell_tables(space: dolfinx.fem.FunctionSpace) -> CellTables | None:
    """Gather every rank's owned cells on rank 0, and give None to the others. Collective."""
    mesh = space.mesh
    cell_count = owned_cell_count(mesh)
    local_nodes = cell_nodes(mesh)[:cell_count]  # DOLFINx calls these geometry dofs
    local_tables = (
        original_cell_indices(mesh),
        mesh.geometry.input_global_indices[local_nodes],
        global_dof_indices(space)[space.dofmap.list[:cell_count]],
        mesh.geometry.x[local_nodes, : mesh.geometry.dim],
    )
    gathered = messages.gather(mesh.comm, local_tables)
    if gathered is None:
        return None
    original_cell_index, nodes, dofs, node_coordinates = map(np.concatenate, zip(*gathered))
    file_order = np.argsort(original_cell_index)
    return CellTables(nodes[file_order], dofs[file_order], node_coordinates[file_order])


def _label_dof_points(tables: CellTables, cell: str, first_free_label: int) -> Array:
    """Label the point of each dof in a way that does not depend on the partition.

    A vertex keeps its node's index. Any other point is labelled by where its dof first appears in
    the table, because the dof's own index changes with the number of ranks.
    """
    _, first_appearance = np.unique(tables.dofs, return_index=True)
    labels = first_free_label + first_appearance[tables.dofs]
    vertex_count = lagrange(cell, 1).dim
    labels[:, :vertex_count] = tables.nodes[:, :vertex_count]
    return labels


def _tabulate(element: FiniteElement, reference_points: Array) -> Array:
    """Evaluate a scalar element's basis, shape (points, basis functions)."""
    return np.asarray(element.tabulate(0, reference_points))[0, :, :, 0]


def _basis_values(element: FiniteElement, reference_points: Array) -> Array:
    """Tabulate the basis, with exact zeros and ones."""
    values = _tabulate(element, reference_points)
    rounded = values.round()
    return np.where(np.abs(values - rounded) < BASIS_ROUNDING_TOL, rounded, values)


def _cell_centres(cell: str, geometry_element: FiniteElement, node_coordinates: Array) -> Array:
    """Map the reference cell's midpoint into each cell, shape (cells, gdim)."""
    midpoint = np.asarray(lagrange(cell, 1).points).mean(axis=0, keepdims=True)
    return _tabulate(geometry_element, midpoint)[0] @ node_coordinates

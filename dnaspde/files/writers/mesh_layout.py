"""A function space's values in the order of the mesh file, whatever the partition."""

import basix
import dolfinx
import numpy as np

from dnaspde.core.operators.matrices import interpolation_matrix
from dnaspde.fenics.topology import global_dof_indices, owned_cell_count
from dnaspde.files.readers.node_ordering import to_vtk
from dnaspde.files.readers.splitting import lagrange
from dnaspde.files.writers.layout import Layout


def mesh_layout(space: dolfinx.fem.FunctionSpace) -> Layout | None:
    """The layout on the first rank, and None on the others.

    Its points are the mesh's nodes. Where the space has a higher degree than the geometry they
    are the degrees of freedom: the mesh's vertices, then the others in the order of the cells.
    """
    mesh = space.mesh
    owned = owned_cell_count(mesh)
    cell_nodes = mesh.geometry.dofmaps[0][:owned]
    mine = (
        mesh.topology.original_cell_index[:owned],
        mesh.geometry.input_global_indices[cell_nodes],
        global_dof_indices(space)[space.dofmap.list[:owned]],
        mesh.geometry.x[cell_nodes, : mesh.geometry.dim],
    )
    parts = mesh.comm.gather(mine)
    if mesh.comm.rank:
        return None
    original, *tables = map(np.concatenate, zip(*parts))
    geometry, dof_indices, coordinates = (table[np.argsort(original)] for table in tables)

    cell, element = mesh.topology.cell_name(), space.element.basix_element
    shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
    output = lagrange(cell, max(element.degree, shape.degree))
    names, beyond = geometry, max(geometry.max() + 1, getattr(mesh, "nodes_in_file", 0))
    if element.degree > shape.degree:
        corners = lagrange(cell, 1).dim
        names = beyond + np.unique(dof_indices, return_index=True)[1][dof_indices]
        names[:, :corners] = geometry[:, :corners]
    index, first, cells = np.unique(names, return_index=True, return_inverse=True)
    home, place = np.divmod(first, output.dim)  # a cell that holds each point, and where in it

    def basis(of: basix.finite_element.FiniteElement) -> np.ndarray:
        values = of.tabulate(0, output.points)[0, :, :, 0]
        return np.where(np.abs(values - values.round()) < 1e-12, values.round(), values)[place]

    weights, columns = (
        (basis(element), dof_indices[home])
        if element.degree
        else (np.ones(dof_indices.shape), dof_indices)
    )
    middle = shape.tabulate(0, lagrange(cell, 1).points.mean(axis=0, keepdims=True))[0, 0, :, 0]
    return Layout(
        points=np.einsum("pn,pnx->px", basis(shape), coordinates[home]),
        cell=cell,
        cells=to_vtk(cell, cells.reshape(names.shape)),
        node_index=np.where(index < getattr(mesh, "nodes_in_file", beyond), index, -1),
        transfer=interpolation_matrix(columns, space.dofmap.index_map.size_global, weights),
        centres=None if element.degree else middle @ coordinates,
    )

"""From a mesh file to a distributed DOLFINx mesh."""

import os
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dnaspde.core.arguments import Array, positive, warn
from dnaspde.core.ranks import together
from dnaspde.fem.domain import Domain
from dnaspde.files.cells import domain_cells, geometry_degree
from dnaspde.files.contents import Contents
from dnaspde.files.geo import read_geo
from dnaspde.files.msh import read_msh

Groups = dict[int | str, Array]


def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Comm | None = None, *, cell_size: float | None = None
) -> dolfinx.mesh.Mesh:
    """Read a mesh on the first rank of `comm`, by default MPI.COMM_WORLD, and distribute it.

    A .geo file is run as a Gmsh script, which can run any command, and is meshed with cells no
    larger than `cell_size`.

    The mesh's attribute `boundary_groups` maps the numbers and names of the file's groups to this
    rank's boundary facets. A MeshField takes those numbers and names in `groups`.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm):
        raise ValueError(f"comm must be an MPI communicator, not {comm!r:.60}.")
    with together(comm):
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must be a file's path, not {path!r:.60}.")
        path = Path(path)
        if cell_size is not None:
            cell_size = positive("cell_size", cell_size)
            if path.suffix.lower() != ".geo":
                raise ValueError(f"cell_size is for .geo files; {path} is meshed already.")
        header = None
        if comm.rank == 0:
            try:
                contents = _read(path, cell_size)
                points, block = domain_cells(contents)
            except (ValueError, OSError) as error:
                cause = getattr(error, "strerror", None) or error
                raise ValueError(f"Cannot read {path}: {cause}") from error
            cells, groups = block.nodes, _facet_groups(contents, block.dimension - 1)
            header = block.cell, cells.shape[1], points.shape[1], groups, contents.notices
    cell, width, dimension, groups, notices = comm.bcast(header)
    for notice in notices:
        warn(f"{path}: {notice}", UserWarning)
    if comm.rank:
        points, cells = np.empty((0, dimension)), np.empty((0, width), np.int64)
    element = basix.ufl.element(
        "Lagrange",
        cell,
        geometry_degree(cell, width),
        basix.LagrangeVariant.equispaced,
        shape=(dimension,),
    )
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points)
    mesh.boundary_groups = _own_facets(mesh, groups)
    return mesh


def _read(path: Path, cell_size: float | None) -> Contents:
    if path.stat().st_size == 0:
        raise ValueError("it is empty.")
    if path.suffix.lower() == ".geo":
        return read_geo(path, cell_size)
    if path.suffix.lower() == ".msh":
        return read_msh(path)
    raise ValueError("its ending is not one of .msh and .geo.")


def _facet_keys(corners: Array) -> Array:
    """One comparable value for each facet, whatever the order and number of its corners."""
    padded = np.full((len(corners), 4), -1, np.int64)
    padded[:, : corners.shape[1]] = np.sort(corners, axis=1)
    return padded.view("V32")[:, 0]


def _facet_groups(contents: Contents, dimension: int) -> Groups:
    groups = defaultdict(list)
    for block in contents.blocks:
        for name in block.groups if block.dimension == dimension else ():
            groups[name].append(_facet_keys(block.corners))
    return {name: np.concatenate(parts) for name, parts in groups.items()}


def _own_facets(mesh: dolfinx.mesh.Mesh, groups: Groups) -> Groups:
    if not groups:
        return {}
    facets, dimension = Domain(mesh).boundary, mesh.topology.dim - 1
    corners = len(basix.topology(mesh.basix_cell())[dimension][0])
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension, facets)[:, :corners]
    keys = _facet_keys(mesh.geometry.input_global_indices[nodes])
    return {name: facets[np.isin(keys, members)] for name, members in groups.items()}

"""From a mesh file to a distributed DOLFINx mesh."""

import itertools
import os
from collections import defaultdict
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dnaspde.core.arguments import Array, check_positive, warn
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fenics.topology import exterior_facets
from dnaspde.files.readers.cleanup import domain_cells
from dnaspde.files.readers.geo import read_geo
from dnaspde.files.readers.raw_mesh import CELLS, RawMesh
from dnaspde.files.readers.splitting import geometry_degree

Groups = dict[int | str, Array]

READERS = {
    ".msh": "msh", ".xdmf": "xdmf", ".xmf": "xdmf", ".vtu": "vtk", ".vtk": "vtk",
    ".mesh": "medit", ".meshb": "vtk", ".inp": "abaqus", ".stl": "stl",
}  # fmt: skip


def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Comm | None = None, *, cell_size: float | None = None
) -> dolfinx.mesh.Mesh:
    """Read a mesh on the first rank of `comm`, by default MPI.COMM_WORLD, and distribute it.

    It reads .msh (Gmsh), .xdmf, .vtu and .vtk, .mesh and .meshb (Medit), .inp (Abaqus) and .stl.
    A .geo file is run as a Gmsh script, which can run any command, and is meshed with cells no
    larger than `cell_size`.

    The mesh's attribute `boundary_groups` maps the numbers and names of the file's groups to this
    rank's boundary facets. A MeshField takes those numbers and names in `groups`.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm):
        raise ValueError(f"comm must be an MPI communicator, not {comm!r:.60}.")
    with collective_errors(comm):
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must be a file's path, not {path!r:.60}.")
        path = Path(path)
        if cell_size is not None:
            cell_size = check_positive("cell_size", cell_size)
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
            cells, groups = block.nodes, _facet_groups(contents, block.cell)
            header = *block.kind, points.shape[1], groups, contents.notices, len(contents.points)
    cell, width, dimension, groups, notices, listed = comm.bcast(header)
    for notice in notices:
        warn(f"{path}: {notice}", UserWarning)
    if comm.rank:
        points, cells = np.empty((0, dimension)), np.empty((0, width), np.int64)
    # Straight cells get the element of DOLFINx's own meshes, and so share their compiled forms.
    degree = geometry_degree(cell, width)
    variant = basix.LagrangeVariant["equispaced" if degree > 1 else "unset"]
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=(dimension,))
    links = 2 if CELLS[cell][0] == dimension else None  # lines and surfaces may branch
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, None, links)
    mesh.nodes_in_file = listed
    mesh.boundary_groups = _own_facets(mesh, groups)
    return mesh


def _read(path: Path, cell_size: float | None) -> RawMesh:
    ending = path.suffix.lower()
    if not path.is_file():
        path.stat()
        raise ValueError("it is not a file.")
    if ending not in (".geo", *READERS):
        raise ValueError(f"its ending is not one of .geo, {', '.join(READERS)}.")
    if path.stat().st_size == 0:
        raise ValueError("it is empty.")
    if ending == ".geo":
        return read_geo(path, cell_size)
    module = READERS[ending]  # loaded late, since some are slow to load
    try:
        return import_module(f"dnaspde.files.readers.{module}").read(path)
    except (IndexError, KeyError, OverflowError) as error:
        raise ValueError(f"it is cut short, or is no valid {ending} file ({error!r}).") from error


def _keys(corners: Array) -> Array:
    """One comparable value for each facet, whatever the order of its corners."""
    return np.ascontiguousarray(np.sort(corners), np.int64).view(f"V{8 * corners.shape[1]}")[:, 0]


def _facet_groups(contents: RawMesh, cell: str) -> Groups:
    """The facets' corners. Of a quadrilateral that was split, all triangles that it may give."""
    dimension, width = CELLS[cell][0] - 1, len(basix.topology(basix.CellType[cell])[-2][0])
    groups: dict[int | str, list[Array]] = defaultdict(list)
    for block in contents.blocks:
        for name in block.groups if block.dimension == dimension else ():
            choices = itertools.combinations(range(block.corners.shape[1]), width)
            groups[name] += [block.corners[:, choice] for choice in choices]
    facets = {name: np.vstack(parts) for name, parts in groups.items() if parts}
    return {**contents.node_groups, **facets}


def _own_facets(mesh: dolfinx.mesh.Mesh, groups: Groups) -> Groups:
    """A group is a table of facets' corners, or a list of nodes that holds whole facets."""
    if not groups:
        return {}
    facets, dimension = exterior_facets(mesh), mesh.topology.dim - 1
    width = len(basix.topology(mesh.basix_cell())[dimension][0])
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension, facets)[:, :width]
    corners = mesh.geometry.input_global_indices[nodes]
    return {
        name: facets[
            np.isin(corners, members).all(axis=1)
            if members.ndim == 1
            else np.isin(_keys(corners), _keys(members))
        ]
        for name, members in groups.items()
    }

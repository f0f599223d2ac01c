"""From a mesh file to a distributed DOLFINx mesh."""

import itertools
import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from dnaspde.core.arguments import Array, check_positive, names_nearest_keyword, warn
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fenics.topology import exterior_facets
from dnaspde.fenics.versions import create_mesh, facet_nodes
from dnaspde.files.readers.cleanup import domain_blocks, groups_of, valid_cells
from dnaspde.files.readers.formats import SCRIPT_ENDING, open_mesh
from dnaspde.files.readers.raw_mesh import CELL_SHAPES, CellKind, GroupName, RawMesh, corner_keys
from dnaspde.files.readers.splitting import geometry_degree
from dnaspde.files.source import MeshSource

Groups = dict[GroupName, Array]


@dataclass(frozen=True)
class _MeshHeader:
    """What every rank must know of a file that only the first has read."""

    kind: CellKind
    gdim: int
    # Indices of the file's nodes: facets' corners, shape (facets, corners), or a flat node set.
    groups: Groups
    notices: list[str]
    nodes_in_file: int


@names_nearest_keyword
def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm | None = None,
    *,
    cell_size: float | None = None,
    region: str | int | None = None,
) -> dolfinx.mesh.Mesh:
    """Read a mesh from a file and distribute it.

    The domain is all cells of the highest dimension in the file. Higher-order cells keep their
    curved geometry. Trailing coordinates that are zero throughout are dropped, so that triangles
    in the plane z = 0 give a mesh in two dimensions.

    Collective: the first rank reads the whole file, and an error is raised on every rank.

    Args:
        path: The file. Its ending, in either case, gives the format: Gmsh, XDMF, VTK's family,
            Abaqus, Exodus, MED, CGNS, Nastran, Medit, TetGen, Triangle, UGRID, DOLFIN, STL, PLY or
            OBJ; docs/meshes.md lists the endings. A .geo file is run as a Gmsh script, which can
            run any command: open only those that you trust.
        comm: The ranks that share the mesh, by default `MPI.COMM_WORLD`.
        cell_size: For a .geo file only, Gmsh's largest cell size, in the unit of the coordinates.
            By default the script's own sizes hold.
        region: The name or number of a group of cells in the file, such as one soil layer. The
            domain is then those cells alone.

    Returns:
        The mesh. Its attribute `boundary_groups` maps the numbers and names of the file's groups
        to the indices of this rank's boundary facets. A `MeshField` takes those numbers and names
        in `groups`.

    Raises:
        ValueError: An argument is invalid; the file is missing, cut short or of an unsupported
            kind; a coordinate is not finite, or cells overlap or have no volume; or the library
            that reads the format is not installed.

    Warns:
        UserWarning: Cells were split into simplices or left out; the file may be cut short or
            hold only the boundary of its domain; or a script overrides `cell_size`.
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
            if path.suffix.lower() != SCRIPT_ENDING:
                raise ValueError(f"cell_size is for .geo files; {path} is meshed already.")
        if not isinstance(region, str | int | None):
            raise ValueError(f"region must be a group's name or number, not {region!r:.60}.")
        root_header = source = None
        if comm.rank == 0:
            points, cells, root_header, source = _read_domain(path, cell_size, region)

    header = messages.bcast(comm, root_header)
    assert header is not None
    for notice in header.notices:
        warn(f"{path}: {notice}", UserWarning)
    if comm.rank != 0:
        points = np.empty((0, header.gdim))
        cells = np.empty((0, header.kind.node_count), np.int64)

    mesh = _create_mesh(comm, points, cells, header)
    # The writers tell by this count the file's own nodes from those that were added after them.
    mesh.nodes_in_file = header.nodes_in_file  # type: ignore[attr-defined]
    mesh.source = source  # type: ignore[attr-defined]  # None but on the first rank
    mesh.boundary_groups = _owned_facets(mesh, header.groups)  # type: ignore[attr-defined]
    return mesh


def _read_domain(
    path: Path, cell_size: float | None, region: GroupName | None
) -> tuple[Array, Array, _MeshHeader, MeshSource]:
    """The first rank's part: the domain's points, its cells, and the header for the others."""
    try:
        contents = open_mesh(path, cell_size)
        raw = contents if isinstance(contents, RawMesh) else contents.read()
        points, block = valid_cells(raw, domain_blocks(raw, region))
    except (ValueError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"Cannot read {path}: {cause}") from error
    header = _MeshHeader(
        kind=block.kind,
        gdim=points.shape[1],
        groups=_boundary_groups(raw, block.cell),
        notices=raw.notices,
        nodes_in_file=len(raw.points),
    )
    node_numbers = np.arange(len(raw.points)) if raw.node_numbers is None else raw.node_numbers
    source = MeshSource(path.absolute(), node_numbers, np.asarray(block.numbers), raw.as_msh)
    return points, block.nodes, header, source


def _create_mesh(
    comm: MPI.Comm, points: Array, cells: Array, header: _MeshHeader
) -> dolfinx.mesh.Mesh:
    """Let DOLFINx distribute the first rank's points and cells. Collective."""
    cell = header.kind.cell
    degree = geometry_degree(header.kind)
    # Straight cells get the element of DOLFINx's own meshes, and so share their compiled forms.
    variant = basix.LagrangeVariant.equispaced if degree > 1 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=(header.gdim,))
    # Lines and surfaces in a higher dimension may branch, so a facet has any number of cells.
    may_branch = CELL_SHAPES[cell].dimension != header.gdim
    return create_mesh(comm, cells, ufl.Mesh(element), points, may_branch)


def _corners_per_facet(cell_type: basix.CellType) -> int:
    facets = basix.topology(cell_type)[-2]
    return len(facets[0])


def _boundary_groups(raw: RawMesh, cell: str) -> Groups:
    """A set of nodes whose name or number a group of facets has too is called "nodes.NAME"."""
    of_facets = _facet_groups(raw, cell)
    of_nodes = {
        f"nodes.{name}" if name in of_facets else name: nodes
        for name, nodes in raw.node_groups.items()
    }
    return of_nodes | of_facets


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


def _owned_facets(mesh: dolfinx.mesh.Mesh, groups: Groups) -> Groups:
    """The indices of this rank's boundary facets in each of the header's groups. Collective."""
    if not groups:
        return {}
    facets = exterior_facets(mesh)
    local_corners = facet_nodes(mesh, facets)[:, : _corners_per_facet(mesh.basix_cell())]
    corners = mesh.geometry.input_global_indices[local_corners]  # as the file's nodes

    owned = {}
    for name, members in groups.items():
        if members.ndim == 1:  # a node set holds the facets whose corners are all in it
            in_group = np.isin(corners, members).all(axis=1)
        else:
            in_group = np.isin(corner_keys(corners), corner_keys(members))
        owned[name] = facets[in_group]
    return owned

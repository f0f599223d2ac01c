"""From a mesh file to a distributed DOLFINx mesh."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import ufl

from dnaspde.core.arguments import names_nearest_keyword, warn
from dnaspde.core.machine import release_freed_memory
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.fenics.versions import create_mesh
from dnaspde.files.domain import DomainSlice, read_domain
from dnaspde.files.groups import owned_facets
from dnaspde.files.partition import cell_ranks
from dnaspde.files.readers.formats import checked_cell_size, naming_the_file
from dnaspde.files.readers.raw_mesh import CELL_SHAPES
from dnaspde.files.readers.splitting import geometry_degree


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

    Collective, and an error is raised on every rank. Each rank reads a slice of an XDMF file whose
    cells are of one kind and in HDF5 or binary files, and of one that `dnaspde convert` has
    written. The first rank reads the whole of any other file.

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
            kind; a coordinate is not finite, or cells have no volume, cross themselves or overlap
            their neighbours; the mesh would not fit in memory; or the library that reads the format
            is not installed.

    Warns:
        UserWarning: Cells were split into simplices or left out, or are concave; separate pieces
            overlap; the file may be cut short, hold only the boundary of its domain, or be in
            degrees; or a script overrides `cell_size`.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    if not isinstance(comm, MPI.Intracomm):
        raise ValueError(f"comm must be an MPI communicator, not {comm!r:.60}.")
    with collective_errors(comm):
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must be a file's path, not {path!r:.60}.")
        path = Path(path)
        cell_size = checked_cell_size(path, cell_size)
        if not isinstance(region, str | int | None):
            raise ValueError(f"region must be a group's name or number, not {region!r:.60}.")

    with naming_the_file(path):
        domain, source = read_domain(comm, path, cell_size, region)
    for notice in domain.notices:
        warn(f"{path}: {notice}", UserWarning)

    mesh = _create_mesh(comm, domain)
    # The writers tell by this count the file's own nodes from those that were added after them.
    mesh.nodes_in_file = domain.nodes_in_file  # type: ignore[attr-defined]
    mesh.source = source  # type: ignore[attr-defined]
    groups = domain.groups
    del domain
    release_freed_memory()
    mesh.boundary_groups = owned_facets(mesh, groups)  # type: ignore[attr-defined]
    return mesh


def _create_mesh(comm: MPI.Comm, domain: DomainSlice) -> dolfinx.mesh.Mesh:
    """Partition the ranks' slices of the points and cells into a mesh. Collective."""
    cell = domain.kind.cell
    degree = geometry_degree(domain.kind)
    gdim = domain.points.shape[1]
    # Straight cells get the element of DOLFINx's own meshes, and so share their compiled forms.
    variant = basix.LagrangeVariant.equispaced if degree > 1 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=(gdim,))
    # Lines and surfaces in a higher dimension may branch, so a facet has any number of cells.
    may_branch = CELL_SHAPES[cell].dimension != gdim
    ranks = cell_ranks(comm, cell, domain.points, domain.cells) if comm.size > 1 else None
    release_freed_memory()
    return create_mesh(comm, domain.cells, ufl.Mesh(element), domain.points, may_branch, ranks)

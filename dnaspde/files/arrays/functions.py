"""From a named array in a mesh's file to a function on the mesh."""

import basix
import basix.ufl
import dolfinx
import numpy as np

from dnaspde.core.arguments import Array, names_nearest_keyword
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import SerialComm, collective_errors, require_same_on_ranks
from dnaspde.fenics.versions import cell_nodes, coordinate_element
from dnaspde.files.arrays.contents import FileArray
from dnaspde.files.arrays.formats import read_contents
from dnaspde.files.readers.cleanup import numbered_blocks
from dnaspde.files.readers.formats import naming_the_file, open_mesh
from dnaspde.files.readers.serendipity import add_centre_nodes
from dnaspde.files.readers.slices import Sliced
from dnaspde.files.readers.xdmf.listing import Listing
from dnaspde.files.source import MeshSource


@names_nearest_keyword
def read_array(mesh: dolfinx.mesh.Mesh, name: str) -> dolfinx.fem.Function:
    """Read a named array, such as an elevation, from the file that a mesh came from.

    It may be Gmsh's $NodeData or $ElementData, point or cell data of VTK's family, an XDMF
    attribute, or a variable of Exodus or UGRID. Of several time steps, the first is taken. Values
    are matched by the file's own numbers, so the two sides of a crack keep theirs.

    Collective, and an error is raised on every rank. The first rank reads the whole array.

    Args:
        mesh: One that `read_mesh` returned, also for a `region`.
        name: The array's name in the file. Case matters.

    Returns:
        A scalar function of that name, with its ghost values up to date. For an array on cells it
        is in DG0, and the simplices of a split cell share its value. For an array on nodes it is in
        the Lagrange space of the geometry's degree, with equally spaced points; centre nodes that
        `read_mesh` added to quadratic cells get interpolated values.

    Raises:
        ValueError: The mesh came from no file, from one that has changed since, or from a format
            without arrays; the file has no such array, or one on both nodes and cells; or the
            array has several components, or not one finite value at a node or cell of the mesh.
    """
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise ValueError(f"mesh must be a mesh from read_mesh, not {mesh!r:.60}.")
    comm = mesh.comm
    with collective_errors(comm):
        if not isinstance(name, str):
            raise ValueError(f"name must be the name of an array, not {name!r:.60}.")
        source = getattr(mesh, "source", None)
        if not isinstance(source, MeshSource):
            raise ValueError("The mesh came from no file. Pass the one that read_mesh returned.")
    require_same_on_ranks(comm, name=name)

    source = source.gathered(comm)
    array = None
    with collective_errors(comm):
        if comm.rank == 0:
            source.require_unchanged()
            with naming_the_file(source.path):
                array = read_contents(source.path, name).scalar_array()
    on_cells = comm.bcast(array is not None and array.on_cells)

    own_places = (
        mesh.topology.original_cell_index if on_cells else mesh.geometry.input_global_indices
    )
    places = messages.gather(comm, np.array(own_places))
    shares = None
    with collective_errors(comm):
        if array is not None and places is not None:
            with naming_the_file(source.path):
                values = _by_place(array, name, source, np.concatenate(places), mesh.topology.dim)
            shares = [values[each] for each in places]
    return _function(mesh, name, on_cells, messages.scatter(comm, shares))


def _by_place(array: FileArray, name: str, source: MeshSource, used: Array, tdim: int) -> Array:
    """The value for each node or cell that DOLFINx was given. Those that are `used` need one."""
    numbers = source.cell_numbers if array.on_cells else source.node_numbers
    values, is_ambiguous = _look_up(array, numbers)
    if array.on_cells:  # a cell that is listed twice may have its value under either number
        repeats, originals = source.repeated_cells.T
        of_repeats = FileArray(True, originals, _look_up(array, repeats)[0][:, np.newaxis])
        values = np.where(np.isnan(values), _look_up(of_repeats, numbers)[0], values)

    in_file = used[used < len(numbers)]
    for fault, is_faulty in (("no finite", np.isnan(values)), ("more than one", is_ambiguous)):
        faulty = np.unique(numbers[in_file[is_faulty[in_file]]])
        if len(faulty):
            others = f", and at {len(faulty) - 1} more" if len(faulty) > 1 else ""
            raise ValueError(
                f"its array {name!r} has {fault} value at {array.noun} {faulty[0]}{others}."
            )
    return values if len(in_file) == len(used) else _with_added_nodes(values, source, tdim)


def _look_up(array: FileArray, numbers: Array) -> tuple[Array, Array]:
    """For each number a finite value or else NaN, and whether the array has different ones."""
    rows = np.flatnonzero(np.isfinite(array.values[:, 0]))
    rows = rows[np.lexsort((array.values[rows, 0], array.numbers[rows]))]
    values = np.append(array.values[rows, 0], np.nan)
    starts = np.searchsorted(array.numbers[rows], numbers, "left")
    stops = np.searchsorted(array.numbers[rows], numbers, "right")
    is_found = stops > starts
    least, greatest = values[starts], values[stops - 1]
    return np.where(is_found, least, np.nan), is_found & (least != greatest)


def _with_added_nodes(values: Array, source: MeshSource, tdim: int) -> Array:
    """Complete the cells again, with the values in place of the coordinates.

    The file is read once more, since the mesh's simplices do not tell which cells they were.
    """
    raw = open_mesh(source.path)
    blocks = numbered_blocks(raw.read() if isinstance(raw, Listing) else raw)
    blocks = [each for each in blocks if each.dimension == tdim]
    blocks = [each.take(np.isin(np.asarray(each.numbers), source.cell_numbers)) for each in blocks]
    completed, _ = add_centre_nodes(Sliced(SerialComm(), values[:, np.newaxis]), blocks)
    return completed.own[:, 0]


def _function(
    mesh: dolfinx.mesh.Mesh, name: str, on_cells: bool, values: Array
) -> dolfinx.fem.Function:
    """Make it of a value for each of this rank's cells or rows of `geometry.x`, also the ghosts."""
    degree = coordinate_element(mesh).degree
    if on_cells:
        element = basix.ufl.element("DG", mesh.basix_cell(), 0)
    else:  # up to degree 2, the default element has equally spaced points too
        variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, variant)
    space = dolfinx.fem.functionspace(mesh, element)
    function = dolfinx.fem.Function(space, name=name)
    by_cell = values[:, np.newaxis] if on_cells else values[cell_nodes(mesh)]
    function.x.array[space.dofmap.list] = by_cell
    return function

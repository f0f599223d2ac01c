"""Reading meshes: the time against a library's, and the memory on 1 to 8 ranks and by stage.

./run python benchmarks/reading.py
"""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
from measuring import SCRATCH, TIME_LIMIT, environment_for, run_parts, target

import dnaspde
from dnaspde.core.machine import PeakMemory
from dnaspde.fenics.versions import cell_nodes, create_mesh
from dnaspde.files.domain import read_domain
from dnaspde.files.readers import sizes
from dnaspde.files.readers.formats import PARSING_BYTES, open_mesh
from dnaspde.files.readers.node_ordering import to_vtk
from dnaspde.files.readers.raw_mesh import CELL_SHAPES

CELLS_A_SIDE = 55  # cubes, of six tetrahedra each
FORMATS = {"a.msh": "gmsh", "b.msh": "gmsh22", "a.vtu": "vtu", "a.xdmf": "xdmf", "a.inp": "abaqus"}
# By meshio's name: the cell, its degree, and how many make a side of the box.
KINDS = {
    "triangle": ("triangle", 1, 500),
    "quad": ("quadrilateral", 1, 700),
    "tetra": ("tetrahedron", 1, 45),
    "tetra10": ("tetrahedron", 2, 40),
    "hexahedron": ("hexahedron", 1, 70),
}
PARSED_FORMATS = {
    "text.msh": {"file_format": "gmsh", "binary": False},
    "binary.msh": {"file_format": "gmsh", "binary": True},
    "text.mesh": {},
    "text.inp": {},
    "text.bdf": {},
    "text.node": {},
    "text.stl": {"binary": False},
    "text.xdmf": {"data_format": "XML"},
}
RANKS = (1, 2, 4, 8)
# Prints the largest rank's peak in bytes, beyond the imports, to read the file that it is given.
PEAK_OF_READING = """
import sys
from dnaspde import read_mesh
from dnaspde.core.machine import PeakMemory
memory = PeakMemory()
comm = read_mesh(sys.argv[1]).comm
peaks = comm.gather(memory.peak())
if comm.rank == 0:
    print(max(peaks))
"""


def least_seconds(work: Callable[..., object], *arguments: object) -> float:
    times = []
    for _ in range(2):
        started = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - started)
    return min(times)


def formats() -> None:
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, *[CELLS_A_SIDE] * 3)
    points, cells = cube.geometry.x, cell_nodes(cube).astype(np.int64)
    element = cube.ufl_domain().ufl_coordinate_element()
    building = least_seconds(create_mesh, MPI.COMM_SELF, cells, element, points)
    for name, kind in FORMATS.items():
        path = Path(SCRATCH.name) / name
        meshio.write(path, meshio.Mesh(points, [("tetra", cells)]), kind)
        library = least_seconds(meshio.read, path, kind.removesuffix("22"))
        ours = least_seconds(dnaspde.read_mesh, path)
        work = f"{kind} ({ours:.1f} s) over meshio ({library:.1f} s) and DOLFINx ({building:.1f} s)"
        target(work, ours / (library + building), 1.5, False)


def peak_of_reading(path: Path, ranks: int) -> float:
    command = ["mpirun", "-n", str(ranks), sys.executable, "-c", PEAK_OF_READING, str(path)]
    done = subprocess.run(
        ["timeout", str(TIME_LIMIT), *command],
        env=environment_for(ranks),
        capture_output=True,
        check=True,
    )
    return float(done.stdout.split()[-1])


def memory() -> None:
    """In a shuffled file, no rank's slice of the cells is a part of the domain."""
    cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, *[CELLS_A_SIDE + 1] * 3)
    points, cells = cube.geometry.x, cell_nodes(cube).astype(np.int64)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(points))
    shuffled = points[order], np.argsort(order)[rng.permutation(cells)]
    path = Path(SCRATCH.name) / "memory.xdmf"
    for name, (nodes, table) in {"ordered": (points, cells), "shuffled": shuffled}.items():
        meshio.write_points_cells(path, nodes, [("tetra", table)], compression=None)
        peaks = [peak_of_reading(path, ranks) for ranks in RANKS]
        megabytes = ", ".join(f"{peak / 1e6:.0f}" for peak in peaks)
        work = f"{len(points):,} nodes, {name}: {megabytes} MB on {RANKS} ranks; last over first"
        target(work, peaks[-1] / peaks[0], 0.25, False)


def peak_of(work: Callable[..., object], *arguments: object) -> float:
    meter = PeakMemory()
    work(*arguments)
    return meter.peak()


def estimates() -> None:
    """A stage must take at least what a refusal counts on, or a mesh that fits may be refused."""
    comm, path = MPI.COMM_SELF, Path(SCRATCH.name) / "estimate.xdmf"
    for name, (cell, degree, cells_a_side) in KINDS.items():
        shape = CELL_SHAPES[cell]
        create = dolfinx.mesh.create_unit_cube
        if shape.dimension == 2:
            create = dolfinx.mesh.create_unit_square
        mesh = create(comm, *[cells_a_side] * shape.dimension, dolfinx.mesh.to_type(cell))
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
        points, cells = space.tabulate_dof_coordinates(), to_vtk(cell, space.dofmap.list)
        meshio.write_points_cells(path, points, [(name, cells)], compression=None)
        corners = (cells.size + len(cells) * shape.corner_count) / 2
        checking = peak_of(read_domain, comm, path, None, None) / corners
        target(f"{name}: bytes a corner to check", checking, sizes.CHECKING_BYTES, True)
        building = peak_of(dnaspde.read_mesh, path, comm) / corners
        target(f"{name}: bytes a corner to build", building, sizes.BUILDING_BYTES, True)

    cube = dolfinx.mesh.create_unit_cube(comm, *[CELLS_A_SIDE] * 3)
    for name, options in PARSED_FORMATS.items():
        path = Path(SCRATCH.name) / name
        cells = cell_nodes(cube).astype(np.int64)
        block = ("triangle", cells[::4, :3]) if path.suffix == ".stl" else ("tetra", cells)
        meshio.write_points_cells(path, cube.geometry.x, [block], **options)
        parsing = peak_of(open_mesh, path) / path.stat().st_size
        target(f"{name}: bytes to parse a byte", parsing, PARSING_BYTES[path.suffix], True)


if __name__ == "__main__":
    run_parts(__doc__, formats, memory, estimates)

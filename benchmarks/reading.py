"""The time to read 10⁶ tetrahedra, over the format's library and DOLFINx together.

./run python benchmarks/reading.py
"""

import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
from measuring import SCRATCH, run_parts, target

import dnaspde
from dnaspde.fenics.versions import cell_nodes, create_mesh

CELLS_A_SIDE = 55  # cubes, of six tetrahedra each
FORMATS = {"a.msh": "gmsh", "b.msh": "gmsh22", "a.vtu": "vtu", "a.xdmf": "xdmf", "a.inp": "abaqus"}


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


if __name__ == "__main__":
    run_parts(__doc__, formats)

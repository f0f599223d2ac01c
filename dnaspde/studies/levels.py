"""The meshes of a study: one for each level of refinement."""

import os
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import dolfinx
import numpy as np

from dnaspde.core.arguments import Array, check_int, check_per_axis, check_positive
from dnaspde.fem.mesh.dofs import MeshDofs
from dnaspde.fem.mesh.structured import box_mesh
from dnaspde.files.meshes import read_mesh
from dnaspde.studies.plan import distinct_entries

# A box's sides, a mesh file or a mesh.
StudyDomain: TypeAlias = (
    float | Sequence[float] | Array | str | os.PathLike[str] | dolfinx.mesh.Mesh
)
# For each mesh of a box: the cells along the first axis, or along every axis.
BoxCells: TypeAlias = Sequence[int | tuple[int, ...]]

PAPER_CELLS = (8, 16, 32, 64, 128)  # the meshes of the paper's study


class Level(NamedTuple):
    """A mesh that is built only when its turn comes, and not at all if its rows are finished."""

    box_cells: int | None  # along a box's first axis; None for any other domain
    make_mesh: Callable[[], dolfinx.mesh.Mesh]  # collective


def mesh_levels(
    domain: StudyDomain, cells: BoxCells | None, cell_sizes: Sequence[float] | None, comm: MPI.Comm
) -> list[Level]:
    """Check these arguments of `compare`, and list the meshes to be built on `comm`."""
    if cell_sizes is not None and not isinstance(domain, str | os.PathLike):
        raise ValueError("cell_sizes are for a .geo file.")
    if not isinstance(domain, str | os.PathLike | dolfinx.mesh.Mesh):
        return _box_levels(domain, PAPER_CELLS if cells is None else cells, comm)
    if cells is not None:
        raise ValueError("cells are for a box; a .geo file takes cell sizes.")
    if isinstance(domain, dolfinx.mesh.Mesh):
        return [Level(None, lambda: domain)]
    sizes = [None] if cell_sizes is None else distinct_entries("cell_sizes", cell_sizes)
    return [Level(None, partial(read_mesh, domain, comm, cell_size=size)) for size in sizes]


def _box_levels(box: object, cells: BoxCells, comm: MPI.Comm) -> list[Level]:
    sides = np.ravel(check_per_axis("domain", box, check_positive))
    levels = []
    for entry in distinct_entries("cells", cells):
        counts = np.ravel(check_per_axis("cells", entry, _check_cell_count))
        if len(counts) != len(sides):
            # The other axes get cells of about the same size as the first.
            counts = np.maximum(np.rint(counts[0] * sides / sides[0]), 1).astype(int)
        make_mesh = partial(box_mesh, comm, counts.tolist(), sides.tolist())
        levels.append(Level(int(counts[0]), make_mesh))
    return levels


def _check_cell_count(name: str, count: object) -> int:
    return check_int(name, count, 1)


def domain_fingerprint(domain: StudyDomain) -> object:
    """Return what tells this domain from others, so that a study never resumes on the wrong one.

    Collective if the domain is a mesh.
    """
    if isinstance(domain, dolfinx.mesh.Mesh):
        return MeshDofs(domain).fingerprint()
    if isinstance(domain, str | os.PathLike):
        path = Path(domain)
        checksum = zlib.crc32(path.read_bytes()) if path.is_file() else None
        return [path.name, checksum]
    return np.ravel(domain).astype(float).tolist()

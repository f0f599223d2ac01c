"""What the libraries do not tell of a MED file: its numbers, and what they pass over."""

from pathlib import Path

import h5py
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.hdf5_access import ReadOnlyFile

# Cells without numbers count on from type to type, by dimension and then by their nodes.
TYPES = (
    *("PO1", "SE2", "SE3", "TR3", "QU4", "TR6", "QU8"),
    *("TE4", "PY5", "PE6", "HE8", "T10", "P13", "P15", "H20"),
)
POLYTOPE_TYPES = {"POG", "PO2", "POE"}  # polygons, quadratic polygons and polyhedra
CURVED_SYSTEMS = {1: "cylindrical", 2: "spherical"}


def check_med(path: Path) -> list[str]:
    """Return notices of further meshes and of curved coordinates. Refuse polygons and polyhedra."""
    with ReadOnlyFile(path) as file:
        meshes = list(file["ENS_MAA"].values())
        systems = {CURVED_SYSTEMS.get(int(mesh.attrs.get("REP", 0))) for mesh in meshes}
        steps = [step for mesh in meshes for step in ([mesh] if "NOE" in mesh else mesh.values())]
        if any(POLYTOPE_TYPES.intersection(step.get("MAI", ())) for step in steps):
            raise ValueError("its polygons and polyhedra are not supported.")
    notices = [f"its {system} coordinates are taken as x, y and z." for system in systems if system]
    if len(meshes) > 1:
        notices.append(f"it has {len(meshes)} meshes, and one was read. Save each in its own file.")
    return notices


def med_numbers(path: Path) -> tuple[Array, list[Array]]:
    """Return the numbers of the nodes, and those of the cells in each of meshio's blocks."""
    with ReadOnlyFile(path) as file:
        (mesh,) = file["ENS_MAA"].values()
        if "NOE" not in mesh:
            (mesh,) = mesh.values()  # its one step in time
        cells = {}
        first = 1
        for name in sorted(mesh["MAI"], key=TYPES.index):
            cells[name] = _numbers(mesh["MAI"][name], "NOD", first)
            first += len(cells[name])
        return _numbers(mesh["NOE"], "COO", 1), [cells[name] for name in mesh["MAI"]]


def _numbers(group: h5py.Group, data: str, first: int) -> Array:
    count = int(group[data].attrs["NBR"])
    if "NUM" not in group:
        return first + np.arange(count)
    return group["NUM"][()].astype(np.int64).reshape(count)

"""What meshio does not take from a MED file: its numbers and its kind of coordinates."""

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
CURVED_SYSTEMS = {1: "cylindrical", 2: "spherical"}


def med_numbers(path: Path) -> tuple[Array, list[Array], list[str]]:
    """Return the numbers of the nodes, those of the cells in each of meshio's blocks, and notices."""
    with ReadOnlyFile(path) as file:
        (mesh,) = file["ENS_MAA"].values()
        system = CURVED_SYSTEMS.get(int(mesh.attrs.get("REP", 0)))
        notices = [f"its {system} coordinates are taken as x, y and z."] if system else []
        if "NOE" not in mesh:
            (mesh,) = mesh.values()  # its one step in time
        cells = {}
        first = 1
        for name in sorted(mesh["MAI"], key=TYPES.index):
            cells[name] = _numbers(mesh["MAI"][name], "NOD", first)
            first += len(cells[name])
        return _numbers(mesh["NOE"], "COO", 1), [cells[name] for name in mesh["MAI"]], notices


def _numbers(group: h5py.Group, data: str, first: int) -> Array:
    count = int(group[data].attrs["NBR"])
    if "NUM" not in group:
        return first + np.arange(count)
    return group["NUM"][()].astype(np.int64).reshape(count)

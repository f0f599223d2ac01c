"""Exodus II and UGRID through netCDF4. VTK would round the former to single precision.

The names of the variables are those of Exodus's manual (Sjaardema, Schoof and Yarberry).
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.libraries.netcdf import Dataset
from dnaspde.files.readers.libraries.ugrid import read_ugrid
from dnaspde.files.readers.raw_mesh import CellBlock, GroupName, RawMesh, face_block

# The cell for the first three letters of an element type. A shell is told by its nodes.
CELLS = {
    **dict.fromkeys(("SPH", "CIR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "interval"),
    **dict.fromkeys(("QUA", "SHE"), "quadrilateral"),
    "TRI": "triangle",
    "TET": "tetrahedron",
    "PYR": "pyramid",
    "WED": "prism",
    "HEX": "hexahedron",
}
# Exodus lists the upright edges before the upper ones, and a hexahedron's centre before its faces.
TO_VTK_ORDER = {
    "prism": [*range(9), 12, 13, 14, 9, 10, 11, 15, 16, 17],
    "hexahedron": [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20],
}
# The corners of the sides 1, 2, …, counted from 1.
SIDES = {
    "triangle": ("12", "23", "31"),
    "quadrilateral": ("12", "23", "34", "41"),
    "tetrahedron": ("124", "234", "143", "132"),
    "pyramid": ("125", "235", "345", "415", "1432"),
    "prism": ("1254", "2365", "1463", "132", "456"),
    "hexahedron": ("1265", "2376", "3487", "1584", "1432", "5678"),
}
SHELL_FACES = 2  # come before a shell's edges among its sides


def read(path: Path, folder: Path) -> RawMesh:
    """Read either format. Exodus's blocks, side sets and node sets become groups."""
    if path.suffix.lower() == ".nc":
        return read_ugrid(path)
    with Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        variables = file.variables
        if "coord" in variables:
            points = variables["coord"][:].T
        else:
            names = [f"coord{axis}" for axis in "xyz"[: len(file.dimensions["num_dim"])]]
            points = np.column_stack([variables[name][:] for name in names])
        raw = RawMesh(points.astype(float), [], node_numbers=numbers_of(file, "node", len(points)))

        numbers = numbers_of(file, "elem", len(file.dimensions["num_elem"]))
        side_sets = _sets(file, "ss", "elem_ss")
        element_blocks = []
        start = 0
        for index, groups in _sets(file, "eb", "connect").items():
            connectivity = variables[f"connect{index}"]
            own = slice(start, start + len(connectivity))
            start = own.stop
            block = _block(
                connectivity.elem_type.upper(), connectivity[:] - 1, groups, numbers[own]
            )
            element_blocks.append(len(raw.blocks))
            raw.blocks.append(block)
            is_shell = "SHELL" in connectivity.elem_type.upper() or (
                block.cell == "triangle" and points.shape[1] == 3
            )
            for number, names_of_set in side_sets.items():
                cells = variables[f"elem_ss{number}"][:] - 1 - own.start
                sides = variables[f"side_ss{number}"][:] - 1 - SHELL_FACES * is_shell
                for side, corners in enumerate(SIDES.get(block.cell, ())):
                    chosen = cells[(cells >= 0) & (cells < len(block.nodes)) & (sides == side)]
                    raw.blocks.append(face_block(block.nodes[chosen], corners, names_of_set))

        _leave_ids_to_side_sets(raw, side_sets, element_blocks)
        for index, groups in _sets(file, "ns", "node_ns").items():
            raw.node_groups |= dict.fromkeys(groups, variables[f"node_ns{index}"][:] - 1)
    return raw


def _leave_ids_to_side_sets(
    raw: RawMesh, side_sets: dict[int, tuple[GroupName, ...]], element_blocks: list[int]
) -> None:
    """Blocks and side sets count apart, so a block of shells must not join the set with its id."""
    taken = {name for names in side_sets.values() for name in names}
    dimension = max((block.dimension for block in raw.blocks), default=0)
    for index in element_blocks:
        block = raw.blocks[index]
        if block.dimension < dimension:
            groups = tuple(name for name in block.groups if name not in taken)
            raw.blocks[index] = replace(block, groups=groups)


def numbers_of(file: Dataset, kind: str, count: int) -> Array:
    """Return what an Exodus file calls each of its nodes or elements: "node" or "elem"."""
    name = f"{kind}_num_map"
    return file.variables[name][:] if name in file.variables else 1 + np.arange(count)


def _sets(file: Dataset, kind: str, data: str) -> dict[int, tuple[GroupName, ...]]:
    """For each block or set of a kind that is not empty, its index from 1, its id and any name."""
    if f"{kind}_prop1" not in file.variables:
        return {}
    ids = file.variables[f"{kind}_prop1"][:].tolist()
    names = [""] * len(ids)
    if f"{kind}_names" in file.variables:
        rows = file.variables[f"{kind}_names"][:]
        names = [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]
    return {
        index: (number, name) if name else (number,)
        for index, (number, name) in enumerate(zip(ids, names), 1)
        if f"{data}{index}" in file.variables
    }


def _block(
    element_type: str, nodes: Array, groups: tuple[GroupName, ...], numbers: Array
) -> CellBlock:
    if element_type[:3] not in CELLS:
        raise ValueError(f"its element type {element_type!r} is not supported.")
    cell = CELLS[element_type[:3]]
    if cell == "quadrilateral" and nodes.shape[1] in (3, 6):
        cell = "triangle"
    if cell in TO_VTK_ORDER:
        nodes = nodes[:, TO_VTK_ORDER[cell][: nodes.shape[1]]]
    return CellBlock(cell, nodes.astype(np.int64), groups, numbers)

"""The .node and .ele files of TetGen and Triangle. meshio reads only TetGen's linear cells.

Each has a line of counts, and then a row for each node or cell that begins with its number.
"""

import re
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.parsing import NodeNumbering, parse_numbers, read_without_bom
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh

# For each number of nodes: the cell, and for each node in Basix's order its place in the file's.
CELLS = {
    3: ("triangle", [0, 1, 2]),
    6: ("triangle", [0, 1, 2, 3, 4, 5]),
    4: ("tetrahedron", [0, 1, 2, 3]),
    10: ("tetrahedron", [0, 1, 2, 3, 4, 8, 7, 5, 9, 6]),
}


def read(path: Path) -> RawMesh:
    """Read the pair of files, given either. Nodes' markers and cells' attributes become groups."""
    (_, gdim, attribute_count, has_markers, *_), nodes = _table(path, ".node")
    (_, node_count, *_), cells = _table(path, ".ele")
    if node_count not in CELLS:
        raise ValueError(f"its cells with {node_count} nodes are not supported.")
    cell, order = CELLS[node_count]
    numbers = nodes[:, 0].astype(np.int64)
    indices = NodeNumbering(numbers).indices(cells[:, 1 + np.array(order)].astype(np.int64))
    tags = cells[:, 1 + node_count].astype(np.int64) if cells.shape[1] > 1 + node_count else None
    block = CellBlock(cell, indices, numbers=cells[:, 0].astype(np.int64), tags=tags)
    raw = RawMesh(nodes[:, 1 : 1 + gdim], [block], node_numbers=numbers)
    if has_markers:
        markers = nodes[:, 1 + gdim + attribute_count].astype(np.int64)
        for marker in np.unique(markers[markers != 0]).tolist():
            raw.node_groups[marker] = np.flatnonzero(markers == marker)
    return raw


def _table(path: Path, ending: str) -> tuple[list[int], Array]:
    """The counts, padded with zeros, and the rows of the file with this ending."""
    path = path.with_suffix(ending.upper() if path.suffix.isupper() else ending)
    if not path.is_file():
        raise ValueError(f"it needs {path.name} beside it.")
    first_line, _, rest = re.sub(rb"#.*", b"", read_without_bom(path)).lstrip().partition(b"\n")
    counts = [int(count) for count in parse_numbers(first_line, path.name)]
    values = parse_numbers(rest, path.name)
    row_width = len(rest.lstrip().partition(b"\n")[0].split())
    if not row_width or len(values) != counts[0] * row_width:
        raise ValueError(f"{path.name} does not hold the {counts[0]} rows that it announces.")
    return [*counts, 0, 0, 0], values.reshape(-1, row_width)

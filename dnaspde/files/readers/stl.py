"""STL surfaces. meshio would take a binary file with a byte to spare for text."""

import re
from pathlib import Path

import numpy as np

from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh, merged, numbers_in, plain_bytes

TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", 9), ("attribute", "<u2")])


def read(path: Path) -> RawMesh:
    data = plain_bytes(path)
    if data.lstrip()[:5].lower() == b"solid" and b"\0" not in data:
        if b"endsolid" not in data[-1000:].lower():
            raise ValueError("it is cut short: its solid has no end.")
        lines = re.findall(rb"(?i)\svertex((?:\s+\S+){3})", data)
        corners = numbers_in(b"".join(lines), "A vertex")
    else:
        count = int.from_bytes(data[80:84], "little")
        if len(data) < 84 + count * TRIANGLE.itemsize:
            raise ValueError("it is cut short, or is no STL file: triangles are missing.")
        corners = np.frombuffer(data, TRIANGLE, count, 84)["corners"].astype(float)
    if corners.size % 9:
        raise ValueError("it has a facet that is no triangle.")
    cells = np.arange(corners.size // 3).reshape(-1, 3)
    return merged([RawMesh(corners.reshape(-1, 3), [CellBlock("triangle", cells)])])

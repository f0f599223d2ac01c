"""STL surfaces. meshio would take a binary file with a byte to spare for text."""

import re
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.parsing import parse_numbers, read_without_bom
from dnaspde.files.readers.raw_mesh import CellBlock, RawMesh, merge_pieces

COORDINATES_PER_TRIANGLE = 9

# A binary file holds a title of 80 bytes, the number of triangles in 4, and then the triangles.
COUNT_OFFSET = 80
TRIANGLES_OFFSET = 84
BINARY_TRIANGLE = np.dtype(
    [("normal", "<f4", 3), ("corners", "<f4", COORDINATES_PER_TRIANGLE), ("attribute", "<u2")]
)

# How far from the end of a text file "endsolid" may stand: ample for the name that follows it.
TAIL_BYTES = 1000


def read(path: Path) -> RawMesh:
    """Read an STL file, text or binary. Equal corners of its triangles become one node."""
    data = read_without_bom(path)
    # A binary file's title may begin with "solid" too, but text has no zero bytes.
    is_text = data.lstrip()[: len(b"solid")].lower() == b"solid" and b"\0" not in data
    notices: list[str] = []
    coordinates = _text_coordinates(data) if is_text else _binary_coordinates(data, notices)
    points = coordinates.reshape(-1, 3)
    triangles = CellBlock("triangle", np.arange(len(points)).reshape(-1, 3))
    return merge_pieces([RawMesh(points, [triangles], notices)])


def _text_coordinates(data: bytes) -> Array:
    if b"endsolid" not in data[-TAIL_BYTES:].lower():
        raise ValueError("it is cut short: its solid has no end.")
    vertices = re.findall(rb"(?i)\svertex((?:\s+\S+){3})", data)
    if len(vertices) % 3 or 0 < 3 * data.lower().count(b"endloop") < len(vertices):
        raise ValueError("it has a facet that is no triangle.")
    return parse_numbers(b"".join(vertices), "A vertex")


def _binary_coordinates(data: bytes, notices: list[str]) -> Array:
    count = int.from_bytes(data[COUNT_OFFSET:TRIANGLES_OFFSET], "little")
    room = (len(data) - TRIANGLES_OFFSET) // BINARY_TRIANGLE.itemsize
    if room < count:
        raise ValueError("it is cut short, or is no STL file: triangles are missing.")
    if room > count:
        notices.append(
            f"only the {count} triangles that it announces were read. It may have {room}."
        )
    return np.frombuffer(data, BINARY_TRIANGLE, count, TRIANGLES_OFFSET)["corners"].astype(float)

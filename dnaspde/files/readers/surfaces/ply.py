"""A PLY file's coordinates in double precision, which VTK's reader rounds to single."""

import re

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.parsing import parse_numbers

TYPE_BYTES = {
    **dict.fromkeys((b"char", b"uchar", b"int8", b"uint8"), 1),
    **dict.fromkeys((b"short", b"ushort", b"int16", b"uint16"), 2),
    **dict.fromkeys((b"int", b"uint", b"int32", b"uint32", b"float", b"float32"), 4),
    **dict.fromkeys((b"double", b"float64"), 8),
}
AXES = (b"x", b"y", b"z")


def double_coordinates(data: bytes) -> Array | None:
    """Return the points, or None unless they are doubles, come first and have no lists."""
    header, body = re.split(rb"end_header[ \t\r]*\n?", data, maxsplit=1)
    first_element = re.split(rb"(?m)^element\s+", header)[1]
    name, count = first_element.split()[:2]
    types = {
        words[-1]: words[1]
        for words in map(bytes.split, first_element.splitlines())
        if words[:1] == [b"property"]
    }
    if name != b"vertex" or b"list" in types.values():
        return None
    sizes = [TYPE_BYTES[each] for each in types.values()]
    columns = [list(types).index(axis) for axis in AXES]
    if any(sizes[column] != TYPE_BYTES[b"double"] for column in columns):
        return None
    if re.search(rb"format\s+ascii", header):
        words = body.split(maxsplit=int(count) * len(types))[: int(count) * len(types)]
        return parse_numbers(b" ".join(words), "A vertex").reshape(-1, len(types))[:, columns]
    rows = np.frombuffer(body, np.uint8, int(count) * sum(sizes)).reshape(-1, sum(sizes))
    starts = np.cumsum([0, *sizes])
    dtype = ">f8" if b"binary_big_endian" in header else "<f8"
    axes = [rows[:, starts[column] : starts[column + 1]].copy().view(dtype) for column in columns]
    return np.hstack(axes).astype(float)

"""Gmsh's $NodeData and $ElementData. meshio would ignore their tags."""

import io
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.arrays.contents import Contents
from dnaspde.files.readers.msh import DOUBLE, INT, NeedsGmsh, NumberStream, open_sections
from dnaspde.files.readers.parsing import decode_text


def read(path: Path, name: str) -> Contents:
    """Read the array's first step, which may have a section for each partition."""
    try:
        file = open_sections(path)
    except NeedsGmsh as error:
        raise ValueError(f"{error} Arrays are read only from plain formats 2.2 and 4.1.") from None
    contents = Contents(name)
    for section in ("NodeData", "ElementData", "ElementNodeData"):
        first_step = None
        for text in file.sections.get(section, []):
            stream = io.BytesIO(text)
            strings, _times, integers = (_header_lines(stream) for _ in range(3))
            if not strings or not contents.note(decode_text(strings[0]).strip('"')):
                continue
            if section == "ElementNodeData":
                raise ValueError(f"{name!r} is ${section}. Save it as $NodeData or $ElementData.")
            step, width, count = map(int, integers[:3])
            if first_step in (None, step) and count:
                first_step = step
                records = _records(section, stream.read(), file.byte_order, width, count)
                contents.add(section == "ElementData", *records)
    return contents


def _header_lines(stream: io.BytesIO) -> list[bytes]:
    """A line with a count, and so many lines. They are text in a binary file too."""
    count = int(stream.readline())
    return [line.strip() for _, line in zip(range(count), stream)]


def _records(
    section: str, data: bytes, byte_order: str | None, width: int, count: int
) -> tuple[Array, Array]:
    """Each is a tag and `width` values. The tag is an int, also where the mesh's are longer."""
    if byte_order is None:
        table = NumberStream(section, data, None).take(DOUBLE, count * (1 + width))
        table = table.reshape(count, -1)
        return table[:, 0].astype(np.int64), table[:, 1:]
    record = np.dtype([("tag", byte_order + INT), ("values", byte_order + DOUBLE, (width,))])
    if len(data) < count * record.itemsize:
        raise ValueError(f"${section} ends before all that it announces.")
    records = np.frombuffer(data, record, count)
    return records["tag"].astype(np.int64), records["values"]

"""A copy of a .vtu file with an array added for each sample. The rest stays byte for byte.

The new arrays are text, which may stand beside arrays of any encoding and compression.
"""

import re
from html import escape, unescape
from pathlib import Path

from dnaspde.files.readers.parsing import decode_text, read_without_bom
from dnaspde.files.writers.for_solvers.values import HEADING_BYTES, TEXT_BYTES, FileValues, spread
from dnaspde.files.writers.hdf5 import Store

APPENDED_DATA = b"<AppendedData"  # what follows it is no XML


def check(values: FileValues) -> str | None:
    """Refuse a mesh from another kind of file or in several pieces, and a name that is taken."""
    xml = _mesh_bytes(values).partition(APPENDED_DATA)[0]
    if xml.count(b"<Piece") != 1:
        raise ValueError("Values cannot be added to a .vtu file of several pieces.")
    names = re.findall(rb"""\sName\s*=\s*(["'])(.*?)\1""", xml)
    values.require_new_names([unescape(decode_text(name)) for _, name in names])
    return values.for_every_listing().notice_of_nan(_listed(xml, values))


def max_bytes(values: FileValues, count: int) -> int:
    """The nodes or cells that are not in the mesh take room too."""
    mesh = _mesh_bytes(values)
    known = len(values.for_every_listing().rows)
    unknown = max(_listed(mesh, values) - known, 0)
    return len(mesh) + count * (HEADING_BYTES + known * TEXT_BYTES + unknown * len("nan "))


def write(path: Path, values: FileValues, store: Store) -> None:
    """Write NaN for the nodes or cells that are not in the mesh."""
    xml, marker, appended = _mesh_bytes(values).partition(APPENDED_DATA)
    values = values.for_every_listing()
    section = b"CellData" if values.on_cells else b"PointData"
    count = _listed(xml, values)
    end_tag = b"</%s>" % section
    xml = re.sub(rb"(<%s\b[^>]*)/>" % section, rb"\1>" + end_tag, xml)
    if end_tag not in xml:
        xml = xml.replace(b"</Piece>", b"<%s>%s\n</Piece>" % (section, end_tag))

    before, _, after = xml.partition(end_tag)
    with path.open("wb") as file:
        file.write(before)
        for name, sample in values.samples(store):
            start = f'<DataArray type="Float64" Name="{escape(name)}" format="ascii">\n'
            file.write(start.encode("ascii", "xmlcharrefreplace"))
            file.write(" ".join(map(repr, spread(sample, values.numbers, count).tolist())).encode())
            file.write(b"\n</DataArray>\n")
        file.writelines([end_tag, after, marker, appended])


def _listed(xml: bytes, values: FileValues) -> int:
    counted = b"Cells" if values.on_cells else b"Points"
    return int(re.findall(rb"<Piece[^>]*NumberOf%s\s*=\s*.\s*(\d+)" % counted, xml)[0])


def _mesh_bytes(values: FileValues) -> bytes:
    return read_without_bom(values.source_ending_in((".vtu",), "This output").path)

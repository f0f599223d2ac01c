"""A copy of a .msh file, followed by a $NodeData or $ElementData section for each sample."""

import re
from pathlib import Path

import numpy as np

from dnaspde.files.readers.parsing import decode_text, read_without_bom
from dnaspde.files.writers.for_solvers.values import HEADING_BYTES, TEXT_BYTES, FileValues
from dnaspde.files.writers.hdf5 import Store

# The version, whether the file is binary, and the first byte of the integer 1 if so.
FORMAT_SECTION = re.compile(rb"\$MeshFormat\s+\S+\s+(\d)[^\n]*\n(.)", re.DOTALL)
# The first text of a section of values, which is their name.
DATA_NAME = re.compile(rb'\$(?:Node|Element|ElementNode)Data\s+[1-9]\d*\s+"([^"\n]*)"')
MAX_BINARY_TAG = 2**31 - 1  # beside a value, even where the mesh's own tags have 64 bits


def check(values: FileValues) -> None:
    """Refuse a mesh from another kind of file, and a name that is taken or cannot be quoted."""
    mesh = _mesh_bytes(values)
    header = FORMAT_SECTION.search(mesh)
    if not header:
        raise ValueError("Gmsh's format 1 cannot hold values. Save the mesh in a later one.")
    if '"' in values.names[0]:
        raise ValueError("A name in a .msh file cannot hold a double quote.")
    values.require_new_names([decode_text(name) for name in DATA_NAME.findall(mesh)])
    highest = values.for_every_listing().numbers.max()
    if header[1] != b"0" and highest > MAX_BINARY_TAG:
        raise ValueError(
            f"A binary .msh file cannot hold a value for the number {highest}. Save the mesh as "
            "text, or number it anew."
        )


def max_bytes(values: FileValues, count: int) -> int:
    """Text takes more than binary values do."""
    mesh_bytes = len(_mesh_bytes(values))
    values = values.for_every_listing()
    sample_bytes = HEADING_BYTES + len(values.rows) * (values.number_bytes + TEXT_BYTES)
    return mesh_bytes + count * sample_bytes


def write(path: Path, values: FileValues, store: Store) -> None:
    """Write the values as text or binary, as the mesh is."""
    mesh = _mesh_bytes(values)
    header = FORMAT_SECTION.search(mesh)
    assert header
    values = values.for_every_listing()
    order = "<" if header[2] == b"\1" else ">"
    records = np.empty(len(values.numbers), [("tag", f"{order}i4"), ("value", f"{order}f8")])
    records["tag"] = values.numbers
    section = "ElementData" if values.on_cells else "NodeData"
    with path.open("wb") as file:
        file.write(mesh if mesh.endswith(b"\n") else mesh + b"\n")
        for name, sample in values.samples(store):
            # One name; one time; and three integers: the step, the components and the entries.
            file.write(f'${section}\n1\n"{name}"\n1\n0\n3\n0\n1\n{len(sample)}\n'.encode())
            if header[1] == b"0":
                pairs = zip(values.numbers.tolist(), sample.tolist())
                file.writelines(f"{tag} {value!r}\n".encode() for tag, value in pairs)
            else:
                records["value"] = sample
                file.write(records.tobytes() + b"\n")
            file.write(f"$End{section}\n".encode())


def _mesh_bytes(values: FileValues) -> bytes:
    if values.source and values.source.as_msh:
        return values.source.as_msh
    return read_without_bom(values.source_ending_in((".msh", ".geo"), "A .msh output").path)

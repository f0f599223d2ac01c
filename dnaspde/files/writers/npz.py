"""NumPy archives, written and read in pieces."""

import json
import math
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.writers.contents import (
    FileContents,
    MeshArrays,
    StoredArray,
    require_known_format,
)


def write(path: Path, contents: FileContents) -> None:
    """Export a mesh and its finished samples to an .npz file."""
    with path.open("wb") as file:
        np.savez(file, meta=json.dumps(contents.meta))
    with zipfile.ZipFile(path, "a") as archive:
        for name, array in _named_mesh_arrays(contents.mesh, contents.meta["dimension"]).items():
            _add(archive, name, array.shape, array.dtype, array.pieces())
        samples = map(contents.sample, range(contents.finished))
        pieces = (piece for sample in samples for piece in sample.pieces())
        _add(archive, "samples", (contents.finished, contents.mesh.size), np.dtype("<f8"), pieces)


def _named_mesh_arrays(mesh: MeshArrays, dimension: int) -> dict[str, StoredArray]:
    """Name the arrays. In an archive, "points" is where the values lie, even for cell values."""
    arrays = {}
    if mesh.cells is not None:
        arrays["cells"] = mesh.cells
    if mesh.node_index is not None:
        arrays["node_index"] = mesh.node_index
    nodes = mesh.nodes.first_columns(dimension)
    if mesh.centres is None:
        arrays["points"] = nodes
    else:
        arrays["points"] = mesh.centres
        arrays["nodes"] = nodes
    return arrays


def _add(
    archive: zipfile.ZipFile,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    pieces: Iterable[Array],
) -> None:
    """Add an array piece by piece, as `np.savez` would need all of it in memory."""
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        for piece in pieces:
            member.write(piece.tobytes())


def require_intact(path: Path) -> None:
    """Raise BadZipFile if an array misses its CRC, which a reader of parts does not notice."""
    with zipfile.ZipFile(path) as archive:
        if name := archive.testzip():
            raise zipfile.BadZipFile(f"{name} is damaged.")


@contextmanager
def opened(path: Path) -> Iterator[FileContents]:
    """Open a file made by `write`."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        meta = json.loads(str(archive["meta"]))
        names = set(archive.files)
    require_known_format(meta)
    with ExitStack() as stack:

        def member(name: str) -> IO[bytes]:
            # In early releases of Python 3.12, members of one ZipFile disturb each other's seeks.
            own_archive = stack.enter_context(zipfile.ZipFile(path))
            return stack.enter_context(own_archive.open(f"{name}.npy"))

        on_cells = "nodes" in names
        mesh = MeshArrays(
            nodes=_array_in(member("nodes" if on_cells else "points")),
            cells=_array_in(member("cells")) if "cells" in names else None,
            node_index=_array_in(member("node_index")) if "node_index" in names else None,
            centres=_array_in(member("points")) if on_cells else None,
        )
        count, size = _array_in(member("samples")).shape
        if size != mesh.size:
            raise ValueError("The samples do not fit the points.")
        values = _array_in(member("samples"), is_flattened=True)

        def sample(index: int) -> StoredArray:
            def read(part: range) -> Array:
                return values.read(range(index * size + part.start, index * size + part.stop))

            return StoredArray((size,), values.dtype, read)

        yield FileContents(meta, mesh, count, sample)


def _array_in(member: IO[bytes], is_flattened: bool = False) -> StoredArray:
    np.lib.format.read_magic(member)
    shape, is_fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
    if is_fortran_order:  # another program has saved it again
        member.seek(0)
        array = np.lib.format.read_array(member)
        return StoredArray.of(array.ravel() if is_flattened else array)

    def read_bytes(offset: int, count: int) -> bytes:
        if offset < member.tell():  # a seek back to anywhere else would read all that lies before
            member.seek(0)
        member.seek(offset)
        return member.read(count)

    shape = (math.prod(shape),) if is_flattened else shape
    return StoredArray.at(member.tell(), shape, dtype, read_bytes)

"""NumPy archives, written one sample at a time."""

import json
import zipfile
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.writers.contents import FileContents, MeshArrays, require_known_format
from dnaspde.files.writers.hdf5 import Store


def write(path: Path, store: Store) -> None:
    """Export a store's mesh and finished samples to an .npz file."""
    arrays = _named_mesh_arrays(store.read_mesh(), store.meta["dimension"])
    with path.open("wb") as file:
        np.savez(file, meta=json.dumps(store.meta), **arrays)  # type: ignore[arg-type]
    _append_samples(path, store, size=len(arrays["points"]))


def _named_mesh_arrays(mesh: MeshArrays, dimension: int) -> dict[str, Array]:
    """Name the arrays. In an archive, "points" is where the values lie, even for cell values."""
    arrays = {}
    if mesh.cells is not None:
        arrays["cells"] = mesh.cells
    if mesh.node_index is not None:
        arrays["node_index"] = mesh.node_index
    nodes = mesh.nodes[:, :dimension]
    if mesh.centres is None:
        arrays["points"] = nodes
    else:
        arrays["points"] = mesh.centres
        arrays["nodes"] = nodes
    return arrays


def _append_samples(path: Path, store: Store, size: int) -> None:
    """Add the samples row by row, as `np.savez` would need all of them in memory."""
    header = {"descr": "<f8", "fortran_order": False, "shape": (store.finished, size)}
    with (
        zipfile.ZipFile(path, "a") as archive,
        archive.open("samples.npy", "w", force_zip64=True) as member,
    ):
        np.lib.format.write_array_header_1_0(member, header)
        for index in range(store.finished):
            member.write(store.read(index).tobytes())


def read(path: Path) -> FileContents:
    """Read a file made by `write`."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        arrays = dict(archive)
    points = arrays["points"]
    meta = json.loads(str(arrays["meta"]))
    require_known_format(meta)
    on_cells = "nodes" in arrays
    mesh = MeshArrays(
        nodes=arrays["nodes"] if on_cells else points,
        cells=arrays.get("cells"),
        node_index=arrays.get("node_index"),
        centres=points if on_cells else None,
    )
    return FileContents(mesh, arrays["samples"], meta)

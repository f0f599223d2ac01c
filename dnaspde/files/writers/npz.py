"""NumPy archives, written one sample at a time."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from dnaspde.files.writers.hdf5 import Store


def write(path: Path, store: Store) -> None:
    arrays, width = store.mesh(), store.meta["dimension"]
    nodes = arrays.pop("nodes")[:, :width]
    points = arrays.pop("centres", nodes)
    arrays |= {"points": points} if points is nodes else {"points": points, "nodes": nodes}
    with path.open("wb") as file:
        np.savez(file, meta=json.dumps(store.meta), **arrays)  # type: ignore[arg-type]
    header = {"descr": "<f8", "fortran_order": False, "shape": (store.finished, len(points))}
    with (
        zipfile.ZipFile(path, "a") as archive,
        archive.open("samples.npy", "w", force_zip64=True) as member,
    ):
        np.lib.format.write_array_header_1_0(member, header)
        for index in range(store.finished):
            member.write(store.read(index).tobytes())


def read(path: Path) -> dict[str, Any]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        arrays = dict(archive)
    return {
        "nodes": arrays["points"],
        **arrays,
        "centres": arrays["points"],
        "meta": str(arrays["meta"]),
    }

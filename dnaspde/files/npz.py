"""NumPy archives, written one sample at a time."""

import json
import zipfile
from pathlib import Path

import numpy as np

from dnaspde.files.store import Store


def write_npz(path: Path, store: Store) -> None:
    points = store.file["points"][:, : store.meta["dimension"]]
    with path.open("wb") as file:
        index = store.file.get("node_index", np.arange(len(points)))
        np.savez(file, points=points, node_index=index, meta=json.dumps(store.meta))
    header = {"descr": "<f8", "fortran_order": False, "shape": (store.finished, len(points))}
    with (
        zipfile.ZipFile(path, "a") as archive,
        archive.open("samples.npy", "w", force_zip64=True) as member,
    ):
        np.lib.format.write_array_header_1_0(member, header)
        for index in range(store.finished):
            member.write(store.read(index).tobytes())

"""What a run wrote, in whichever format."""

import json
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.writers import npz, vtu
from dnaspde.files.writers.hdf5 import FORMAT_VERSION, Store, store_path


@dataclass(frozen=True)
class Stored:
    """Its attributes can also be had by name, as in `stored["samples"]`.

    Attributes:
        points: (values, dimension): the nodes, or for one value a cell the cells' centres.
        samples: (finished samples, values).
        meta: the model, method, seed and versions, among others.
        nodes: (nodes, dimension).
        cells: (cells, nodes of each), in VTK's order; None for a large grid.
        node_index: each node's position in the mesh file; -1 if it is not there.
    """

    points: Array
    samples: Array
    meta: dict[str, Any]
    nodes: Array
    cells: Array | None
    node_index: Array

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


def load(path: str | os.PathLike[str]) -> Stored:
    """Read an .xdmf, .npz or .vtu file that `dnaspde sample` wrote, or the .h5 beside it.

    Of a run that was cut short it gives the samples that were finished.
    """
    path = Path(path)
    ending, heavy = path.suffix.lower(), store_path(path)
    if ending == ".xdmf" and not heavy.exists() and path.exists():
        raise ValueError(f"Cannot load {path}: its samples are in {heavy}, which is missing.")
    source = heavy if heavy.exists() else path
    try:
        arrays = {".npz": npz.read, ".vtu": vtu.read}.get(source.suffix.lower(), _read)(source)
        meta = json.loads(arrays["meta"])
        if meta["format_version"] > FORMAT_VERSION:
            raise NotImplementedError
        nodes, width = arrays["nodes"], meta["dimension"]
        points, index = arrays.get("centres", nodes), arrays.get("node_index")
        index = np.arange(len(nodes)) if index is None else index
        cells = arrays.get("cells")
        return Stored(points[:, :width], arrays["samples"], meta, nodes[:, :width], cells, index)
    except NotImplementedError:
        raise ValueError(
            f"{path} has format version {meta['format_version']}, from a later dnaspde. Upgrade."
        ) from None
    except FileNotFoundError:
        raise ValueError(f"Cannot load {path}: there is no such file.") from None
    except (
        OSError,
        EOFError,
        KeyError,
        ValueError,
        zipfile.BadZipFile,
        ElementTree.ParseError,
    ) as error:
        raise ValueError(f"Cannot load {path}: it is damaged, or not from dnaspde.") from error


def _read(path: Path) -> dict[str, Any]:
    with Store(path) as store:
        arrays = store.mesh()
        size = len(arrays.get("centres", arrays["nodes"]))
        samples = np.empty((store.finished, size))
        for index, row in enumerate(samples):
            row[:] = store.read(index)
        return {**arrays, "samples": samples, "meta": json.dumps(store.meta)}

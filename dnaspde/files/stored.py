"""Loading the samples that a run wrote, in any of the output formats."""

import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.writers import npz, vtu
from dnaspde.files.writers.contents import (
    FileContents,
    LaterFormatError,
    in_pieces,
    require_known_format,
)
from dnaspde.files.writers.hdf5 import Store, store_path

# What the readers raise for a file that is truncated, or that another program wrote.
DAMAGED_FILE_ERRORS = (
    OSError,
    EOFError,
    KeyError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
)


@dataclass(frozen=True)
class Stored:
    """The samples in an output file, and the mesh or grid that they were drawn on.

    `load` returns one. An attribute can also be looked up by name, as in `stored["samples"]`.

    Attributes:
        points: Where the values lie, shape (n, dimension). These are the nodes, or the centres of
            the cells if there is one value for each cell.
        samples: The finished samples, shape (count, n).
        meta: The run's settings, among them "model", "method", "seed" and "package_version".
            docs/output.md lists the keys.
        nodes: The coordinates of the nodes, shape (nodes, dimension). If the function space had a
            higher degree than the mesh, they are the vertices and then its other points.
        cells: Each cell's rows of `nodes` in VTK's order, shape (cells, nodes per cell). None for
            a 2D or 3D grid of more than 2²⁰ points, unless it is read from a .vtu file.
        node_index: Each node's position in the mesh file, counted from 0, or -1 if it is not
            there; shape (nodes,). On a grid it is 0, 1, 2, ….
    """

    points: Array
    samples: Array
    meta: dict[str, Any]
    nodes: Array
    cells: Array | None
    node_index: Array

    def __getitem__(self, name: str) -> Any:  # noqa: ANN401  (the type depends on the name)
        """Return the attribute of that name, or raise KeyError if there is none."""
        return vars(self)[name]


def load(path: str | os.PathLike[str]) -> Stored:
    """Read the samples that `dnaspde sample` or `save` wrote.

    It needs no DOLFINx and is not collective: each process that calls it reads all samples into
    memory.

    Args:
        path: An .xdmf, .npz or .vtu file, or the .h5 file beside it. If an unfinished run has left
            a .partial.h5 file beside an .npz or .vtu path, that is read instead.

    Returns:
        The samples, their points and cells, and the run's settings. Of a run that was cut short,
        it holds the samples that were finished.

    Raises:
        ValueError: The file, or the .h5 file of an .xdmf, is missing, damaged, not from dnaspde,
            or in the format of a later release.
    """
    path = Path(path)
    source = file_with_samples(path)
    try:
        with opened(source) as contents:
            return _as_stored(contents)
    except LaterFormatError as error:
        raise ValueError(
            f"{path} has format version {error.version}, from a later dnaspde. Upgrade."
        ) from None
    except FileNotFoundError:
        raise ValueError(f"Cannot load {path}: there is no such file.") from None
    except DAMAGED_FILE_ERRORS as error:
        raise ValueError(f"Cannot load {path}: it is damaged, or not from dnaspde.") from error


def file_with_samples(path: Path) -> Path:
    """Return an output's store, which is never behind a file exported from it, or else itself."""
    store = store_path(path)
    if store.exists():
        return store
    if path.suffix.lower() == ".xdmf" and path.with_suffix(".h5").exists():  # beside a link
        return path.with_suffix(".h5")
    if path.suffix.lower() == ".xdmf" and path.exists():
        raise ValueError(f"Cannot load {path}: its samples are in {store}, which is missing.")
    return path


@contextmanager
def opened(path: Path) -> Iterator[FileContents]:
    """Open an .npz file, a .vtu file or a store."""
    module = {".npz": npz, ".vtu": vtu}.get(path.suffix.lower())
    if module:
        with module.opened(path) as contents:
            yield contents
        return
    with Store(path) as store:
        require_known_format(store.meta)
        yield store.contents()


def _as_stored(contents: FileContents) -> Stored:
    mesh = contents.mesh
    samples = np.empty((contents.finished, mesh.size))
    for index, row in enumerate(samples):
        sample = contents.sample(index)
        for part in in_pieces(range(mesh.size)):
            row[part.start : part.stop] = sample.read(part)
    dimension = contents.meta["dimension"]  # .h5 and .vtu files pad the nodes to 3 coordinates
    nodes = mesh.nodes.first_columns(dimension).whole()
    return Stored(
        points=nodes if mesh.centres is None else mesh.centres.first_columns(dimension).whole(),
        samples=samples,
        meta=contents.meta,
        nodes=nodes,
        cells=None if mesh.cells is None else mesh.cells.whole(),
        node_index=np.arange(len(nodes)) if mesh.node_index is None else mesh.node_index.whole(),
    )

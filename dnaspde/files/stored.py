"""Loading the samples that a run wrote, in any of the output formats."""

import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.writers import npz, vtu
from dnaspde.files.writers.contents import FileContents, LaterFormatError
from dnaspde.files.writers.hdf5 import Store, store_path

# What the readers raise for a file that is truncated, or that another program wrote.
DAMAGED_FILE_ERRORS = (
    OSError,
    EOFError,
    KeyError,
    ValueError,
    zipfile.BadZipFile,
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
    source = _file_with_samples(path)
    try:
        return _as_stored(_read(source))
    except LaterFormatError as error:
        raise ValueError(
            f"{path} has format version {error.version}, from a later dnaspde. Upgrade."
        ) from None
    except FileNotFoundError:
        raise ValueError(f"Cannot load {path}: there is no such file.") from None
    except DAMAGED_FILE_ERRORS as error:
        raise ValueError(f"Cannot load {path}: it is damaged, or not from dnaspde.") from error


def _file_with_samples(path: Path) -> Path:
    """Prefer the HDF5 store, which is never behind a file that is exported from it."""
    store = store_path(path)
    if store.exists():
        return store
    if path.suffix.lower() == ".xdmf" and path.with_suffix(".h5").exists():  # beside a link
        return path.with_suffix(".h5")
    if path.suffix.lower() == ".xdmf" and path.exists():
        raise ValueError(f"Cannot load {path}: its samples are in {store}, which is missing.")
    return path


def _read(path: Path) -> FileContents:
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return npz.read(path)
    if suffix == ".vtu":
        return vtu.read(path)
    with Store(path) as store:
        return store.read_all()


def _as_stored(contents: FileContents) -> Stored:
    mesh = contents.mesh
    dimension = contents.meta["dimension"]  # .h5 and .vtu files pad the nodes to 3 coordinates
    return Stored(
        points=mesh.value_points[:, :dimension],
        samples=contents.samples,
        meta=contents.meta,
        nodes=mesh.nodes[:, :dimension],
        cells=mesh.cells,
        node_index=np.arange(len(mesh.nodes)) if mesh.node_index is None else mesh.node_index,
    )

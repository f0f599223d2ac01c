"""What is read back from an output file, whatever its format."""

import math
from collections.abc import Buffer, Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches

FORMAT_VERSION = 1  # of all output formats; see docs/output.md
PIECE_VALUES = 2**17  # that are read, arranged or written at once: 1 MiB


class LaterFormatError(Exception):
    """A file has a format version that this release does not know."""

    def __init__(self, version: int) -> None:
        super().__init__(version)
        self.version = version


def require_known_format(meta: dict[str, Any]) -> None:
    """Raise LaterFormatError if the file with these settings is from a later release."""
    if meta["format_version"] > FORMAT_VERSION:
        raise LaterFormatError(meta["format_version"])


def sample_names(meta: dict[str, Any]) -> list[str]:
    """Return what each of a run's samples is called, in a format that has an array for each."""
    if "names" in meta:  # fields that are no samples, such as a mean and a standard deviation
        return meta["names"]
    if meta["count"] == 1:
        return [meta["name"]]
    return [f"{meta['name']}_{index}" for index in range(meta["count"])]


def in_pieces(rows: range, width: int = 1) -> Iterator[range]:
    """Cut rows of `width` values each into pieces of at most `PIECE_VALUES`, or of one row."""
    return in_batches(rows, max(1, PIECE_VALUES // width))


class StoredArray(NamedTuple):
    """An array that stays in its open file. `read` returns some consecutive rows of it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[range], Array]

    @classmethod
    def of(cls, array: Array) -> "StoredArray":
        """Wrap what can be sliced as a NumPy array can, such as a dataset of h5py."""
        return cls(array.shape, array.dtype, lambda rows: array[rows.start : rows.stop])

    @classmethod
    def at(
        cls,
        offset: int,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        read_bytes: Callable[[int, int], Buffer],
    ) -> "StoredArray":
        """Wrap an array in C order that starts at that offset for `read_bytes(offset, count)`."""
        row_bytes = dtype.itemsize * math.prod(shape[1:])

        def read(rows: range) -> Array:
            content = read_bytes(offset + row_bytes * rows.start, row_bytes * len(rows))
            return np.frombuffer(content, dtype).reshape(len(rows), *shape[1:])

        return cls(shape, dtype, read)

    def first_columns(self, count: int) -> "StoredArray":
        """Leave out the later columns of a 2D array."""
        shape = (self.shape[0], min(count, self.shape[1]))
        return StoredArray(shape, self.dtype, lambda rows: self.read(rows)[:, :count])

    def pieces(self) -> Iterator[Array]:
        """Read all rows in their order, a few at a time."""
        return map(self.read, self._row_ranges())

    def whole(self) -> Array:
        """Read all rows into a new array."""
        array = np.empty(self.shape, self.dtype)
        for rows in self._row_ranges():
            array[rows.start : rows.stop] = self.read(rows)
        return array

    def _row_ranges(self) -> Iterator[range]:
        return in_pieces(range(self.shape[0]), math.prod(self.shape[1:]))


class MeshArrays(NamedTuple):
    """The arrays of an output file that describe its mesh or grid.

    Attributes:
        nodes: Coordinates, shape (nodes, dimension), or padded with zeros to (nodes, 3).
        cells: Shape (cells, nodes per cell), in VTK's order. None for a large grid.
        node_index: Each node's position in the mesh file, or -1. None for a grid.
        centres: The cells' centres if the values belong to the cells, and otherwise None.
    """

    nodes: StoredArray
    cells: StoredArray | None
    node_index: StoredArray | None
    centres: StoredArray | None

    @property
    def size(self) -> int:
        """The number of values in a sample."""
        return (self.nodes if self.centres is None else self.centres).shape[0]


class FileContents(NamedTuple):
    """What an open file holds. Its arrays are read only when they are asked for.

    Attributes:
        meta: The settings of its run.
        mesh: Its mesh or grid.
        finished: How many samples it has.
        sample: Gives the sample with an index, shape (values,).
        checksums: One for each sample, if the file has them.
    """

    meta: dict[str, Any]
    mesh: MeshArrays
    finished: int
    sample: Callable[[int], StoredArray]
    checksums: StoredArray | None = None

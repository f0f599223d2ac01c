"""The HDF5 file that samples are written to as they are drawn.

HDF5 does not survive being interrupted while it changes a file's structure. So the whole file is
laid out first, with room for the samples, and afterwards only numbers are written into their
places: the samples, and then the count of those that are finished.
"""

import fcntl
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.writers.layout import Layout

FORMAT_VERSION = 1


def store_path(path: Path) -> Path:
    """The HDF5 half of an .xdmf; for other formats, where samples wait until all are drawn."""
    if path.suffix.lower() == ".xdmf":
        return path.with_suffix(".h5")
    return path.with_name(path.name + ".partial.h5")


def is_claimed(path: Path) -> bool:
    """Whether another process is filling the store."""
    try:
        with path.open("rb") as file:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def lay_out(path: Path, layout: Layout, meta: dict[str, Any], room: int, stepwise: bool) -> None:
    """Make the file. `stepwise` gives each sample a dataset of its own, as XDMF readers want."""
    with h5py.File(path, "w", locking=False) as file:
        file["meta"] = json.dumps(meta)
        points = file.create_dataset("points", (len(layout.points), 3), "<f8")
        for first in range(0, len(points), 2**18):
            part = layout.points[first : first + 2**18]
            points[first : first + len(part)] = np.pad(part, ((0, 0), (0, 3 - part.shape[1])))
        for name in ("cells", "node_index", "centres", "straight_cells"):
            if (table := getattr(layout, name)) is not None:
                file[name] = table
        file["finished"] = np.zeros(1, "<i8")
        reserved = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        reserved.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        reserved.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        reserved.set_obj_track_times(False)

        def reserve(name: str, *shape: int) -> None:
            space = h5py.h5s.create_simple(shape)
            h5py.h5d.create(file.id, name.encode(), h5py.h5t.IEEE_F64LE, space, reserved)

        _keep_cache_small(file)
        if stepwise:
            file.create_group("samples")
            for index in range(room):
                reserve(f"samples/{index}", layout.size)
        else:
            reserve("samples", room, layout.size)


def _keep_cache_small(file: h5py.File) -> None:
    """HDF5 would otherwise hold on to several kilobytes for each sample."""
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = config.min_size = config.max_size = 2**16
    file.id.set_mdc_config(config)


class Store:
    """A file made by `lay_out`, open for reading and, if asked, for filling."""

    def __init__(self, path: Path, writable: bool = False) -> None:
        self.file = h5py.File(path, "r", locking=False)
        _keep_cache_small(self.file)
        self.meta = json.loads(self.file["meta"][()])
        self.finished = int(self.file["finished"][0])
        self._samples, self._count_at = self.file["samples"], self.file["finished"].id.get_offset()
        self.room = len(self._samples)
        self._raw = open(path, "r+b" if writable else "rb")  # noqa: SIM115  (see close)

    def claim(self) -> None:
        """Until it is closed. HDF5's own kind of lock would keep readers out too."""
        with suppress(OSError):  # not every file system has locks
            fcntl.lockf(self._raw, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def mesh(self) -> dict[str, Array]:
        names = [name for name in ("cells", "node_index", "centres") if name in self.file]
        return {"nodes": self.file["points"][()], **{name: self.file[name][()] for name in names}}

    def read(self, index: int) -> Array:
        # Not through HDF5, whose buffer may hold the place as it was before it was filled.
        offset, size = self._place(index)
        values = np.empty(size, "<f8")
        rest = values.data.cast("B")
        while rest and (count := os.preadv(self._raw.fileno(), [rest], offset)):
            rest, offset = rest[count:], offset + count
        if rest:
            raise OSError(f"{self.file.filename} is cut short.")
        return values

    def write(self, index: int, values: Array) -> None:
        self._put(self._place(index)[0], np.ascontiguousarray(values, "<f8"))

    def commit(self, finished: int) -> None:
        """Record that the first `finished` samples are written."""
        self._put(self._count_at, np.array([finished], "<i8"))
        self.finished = finished

    def _place(self, index: int) -> tuple[int, int]:
        if isinstance(self._samples, h5py.Group):
            dataset = h5py.h5d.open(self._samples.id, b"%d" % index)
            return dataset.get_offset(), dataset.shape[0]
        size = self._samples.shape[1]
        return self._samples.id.get_offset() + 8 * size * index, size

    def _put(self, offset: int, values: Array) -> None:
        rest = values.data.cast("B")
        while rest:
            written = os.pwrite(self._raw.fileno(), rest, offset)
            rest, offset = rest[written:], offset + written

    def close(self) -> None:
        self.file.close()
        self._raw.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

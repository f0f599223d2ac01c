"""The HDF5 file that samples are written to as they are drawn.

HDF5 does not survive being interrupted while it changes a file's structure. So the whole file is
laid out first, with room for every sample, and afterwards only numbers are written into their
places: the samples, and then the count of those that are finished.
"""

import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.layout import Layout


def lay_out(path: Path, layout: Layout, meta: dict[str, Any], stepwise: bool) -> None:
    """Make the file. `stepwise` gives each sample a dataset of its own, as XDMF readers want."""
    with h5py.File(path, "w", locking=False) as file:
        file["meta"] = json.dumps(meta)
        points = file.create_dataset("points", (len(layout.points), 3), "<f8")
        for first in range(0, len(points), 2**18):
            part = layout.points[first : first + 2**18]
            points[first : first + len(part)] = np.pad(part, ((0, 0), (0, 3 - part.shape[1])))
        for name in ("cells", "node_index"):
            if (table := getattr(layout, name)) is not None:
                file[name] = table
        file["finished"] = np.zeros(1, "<i8")
        reserved = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        reserved.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        reserved.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        reserved.set_obj_track_times(False)

        def reserve(name: str, *shape: int) -> None:
            room = h5py.h5s.create_simple(shape)
            h5py.h5d.create(file.id, name.encode(), h5py.h5t.IEEE_F64LE, room, reserved)

        _keep_cache_small(file)
        if stepwise:
            file.create_group("samples")
            for index in range(meta["count"]):
                reserve(f"samples/{index}", layout.size)
        else:
            reserve("samples", meta["count"], layout.size)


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
        self._samples = self.file["samples"]
        self._raw = open(path, "r+b") if writable else None  # noqa: SIM115  (see close)

    def read(self, index: int) -> Array:
        if isinstance(self._samples, h5py.Group):
            return self._samples[str(index)][()]
        return self._samples[index]

    def write(self, index: int, values: Array) -> None:
        if isinstance(self._samples, h5py.Group):
            offset = h5py.h5d.open(self._samples.id, b"%d" % index).get_offset()
        else:
            offset = self._samples.id.get_offset() + 8 * len(values) * index
        self._put(offset, np.ascontiguousarray(values, "<f8"))

    def commit(self, finished: int) -> None:
        """Record that the first `finished` samples are written."""
        self._put(self.file["finished"].id.get_offset(), np.array([finished], "<i8"))
        self.finished = finished

    def _put(self, offset: int, values: Array) -> None:
        assert self._raw is not None
        rest = values.data.cast("B")
        while rest:
            written = os.pwrite(self._raw.fileno(), rest, offset)
            rest, offset = rest[written:], offset + written

    def close(self) -> None:
        self.file.close()
        if self._raw is not None:
            self._raw.close()

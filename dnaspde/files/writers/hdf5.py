"""The store: the HDF5 file that samples are written to as they are drawn.

HDF5 does not survive being interrupted while it changes a file's structure. So the whole file is
created first, with room for the samples. Afterwards only numbers are written, straight to their
byte offsets: the samples and their checksums, and once those are on the disk, the count of the
samples that are finished.
"""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.hdf5_access import ReadOnlyFile
from dnaspde.files.writers.atomic import link_target
from dnaspde.files.writers.contents import FileContents, MeshArrays, StoredArray
from dnaspde.files.writers.layout import BYTES_PER_VALUE, Layout

POINTS_PER_WRITE = 2**18  # the copy that pads them to three coordinates then takes 6 MB at most
METADATA_CACHE_BYTES = 2**20  # HDF5 would otherwise hold on to several kilobytes for each sample
PLACES_AT_ONCE = 64  # samples to look up; one alone finds HDF5 out of the processor's cache

# Generous allowances for HDF5's own structures and the run's settings, not exact sizes.
FILE_OVERHEAD_BYTES = 2**15
SAMPLE_OVERHEAD_BYTES = 1024


def store_path(path: Path) -> Path:
    """Return the path of an output file's store.

    That of an .xdmf file is permanent. That of other formats lasts until all samples are drawn.
    It lies beside the file that a link leads to.
    """
    path = link_target(path)
    if path.suffix.lower() == ".xdmf":
        return path.with_suffix(".h5")
    return path.with_name(path.name + ".partial.h5")


def checksum(values: Array) -> int:
    """Return a number that changes if part of a sample is lost. It is never 0, as if unwritten."""
    words = np.ascontiguousarray(values, "<f8").view("<u8")
    return int(words.sum()) | 1


def capacity_within(file_bytes: int, layout: Layout) -> int:
    """Estimate how many samples fit in a store of that size; negative if the mesh does not."""
    bytes_for_samples = file_bytes - layout.max_mesh_bytes - FILE_OVERHEAD_BYTES
    return bytes_for_samples // (layout.sample_bytes + SAMPLE_OVERHEAD_BYTES)


def create_store(
    path: Path, layout: Layout, meta: dict[str, Any], capacity: int, dataset_per_sample: bool
) -> None:
    """Create a store that holds the mesh and no samples yet.

    Args:
        path: The file to create or replace.
        layout: The points and cells to write.
        meta: The run's settings, which are written as JSON.
        capacity: How many samples to reserve room for.
        dataset_per_sample: Whether to reserve `samples/0`, `samples/1`, …, as XDMF readers want,
            in place of one dataset `samples` of shape (capacity, values).
    """
    with h5py.File(path, "w", locking=False) as file:
        file["meta"] = json.dumps(meta)
        _write_mesh(file, layout)
        file["finished"] = np.zeros(1, "<i8")
        _keep_cache_small(file)
        _reserve_samples(file, capacity, layout.size, dataset_per_sample)


def _write_mesh(file: h5py.File, layout: Layout) -> None:
    point_count, dimension = layout.points.shape
    points = file.create_dataset("points", (point_count, max(dimension, 3)), "<f8")
    for start in range(0, point_count, POINTS_PER_WRITE):
        block = layout.points[start : start + POINTS_PER_WRITE]
        points[start : start + len(block)] = np.pad(block, ((0, 0), (0, max(0, 3 - dimension))))

    optional_arrays = {
        "cells": layout.cells,
        "node_index": layout.node_index,
        "centres": layout.centres,
        "straight_cells": layout.straight_cells,
    }
    for name, array in optional_arrays.items():
        if array is not None:
            file[name] = array


def _reserve_samples(file: h5py.File, capacity: int, size: int, dataset_per_sample: bool) -> None:
    # Early allocation fixes each dataset's offset at once, and no time is spent on filling it.
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)

    def reserve(name: str, shape: tuple[int, ...], kind: object = h5py.h5t.IEEE_F64LE) -> None:
        dataspace = h5py.h5s.create_simple(shape)
        h5py.h5d.create(file.id, name.encode(), kind, dataspace, properties)

    reserve("checksums", (capacity,), h5py.h5t.STD_U64LE)
    if dataset_per_sample:
        file.create_group("samples")
        for index in range(capacity):
            reserve(f"samples/{index}", (size,))
    else:
        reserve("samples", (capacity, size))


def _keep_cache_small(file: h5py.File) -> None:
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = METADATA_CACHE_BYTES
    config.min_size = METADATA_CACHE_BYTES
    config.max_size = METADATA_CACHE_BYTES
    file.id.set_mdc_config(config)


class Store:
    """A file made by `create_store`, open for reading and, if `writable`, for adding samples.

    Attributes:
        file: The file as HDF5 sees it, always read-only.
        meta: The run's settings.
        finished: How many samples are complete. They are the first ones.
        capacity: How many samples there is room for.
    """

    def __init__(self, path: Path, writable: bool = False) -> None:
        self.file = ReadOnlyFile(path)
        _keep_cache_small(self.file)
        self.meta: dict[str, Any] = json.loads(self.file["meta"][()])
        self.finished = int(self.file["finished"][0])
        self._samples = self.file["samples"]
        self._finished_offset = self.file["finished"].id.get_offset()
        self._checksums_offset = None  # release 0.1 wrote none
        if "checksums" in self.file:
            self._checksums_offset = self.file["checksums"].id.get_offset()
        self._places: dict[int, tuple[int, int]] = {}
        self.capacity = len(self._samples)
        self._raw_file = open(path, "r+b" if writable else "rb")  # noqa: SIM115  (see close)

    def contents(self) -> FileContents:
        """Return the mesh and the finished samples. The nodes have at least three coordinates."""

        def optional(name: str) -> StoredArray | None:
            return StoredArray.of(self.file[name]) if name in self.file else None

        def sample(index: int) -> StoredArray:
            return StoredArray((mesh.size,), np.dtype("<f8"), lambda part: self.read(index, part))

        mesh = MeshArrays(
            nodes=StoredArray.of(self.file["points"]),
            cells=optional("cells"),
            node_index=optional("node_index"),
            centres=optional("centres"),
        )
        return FileContents(self.meta, mesh, self.finished, sample, optional("checksums"))

    def read(self, index: int, part: range | None = None) -> Array:
        """Read one sample, or consecutive values of it. Raises OSError if the file ends early."""
        # Not through HDF5, whose buffer may hold these bytes as they were before `write`.
        offset, size = self._offset_and_size(index)
        part = part or range(size)
        return self._read_at(offset + BYTES_PER_VALUE * part.start, np.empty(len(part), "<f8"))

    def matches_checksum(self, index: int, values: Array) -> bool | None:
        """Tell whether these are the values that were written; None if the store does not say."""
        if self._checksums_offset is None:
            return None
        stored = self._read_at(self._checksums_offset + BYTES_PER_VALUE * index, np.empty(1, "<u8"))
        return int(stored[0]) == checksum(values)

    def write(self, index: int, values: Array) -> None:
        """Write one sample, shape (values,). Readers see it only after `commit`."""
        offset, _ = self._offset_and_size(index)
        self._write_at(offset, np.ascontiguousarray(values, "<f8"))
        if self._checksums_offset is not None:
            place = self._checksums_offset + BYTES_PER_VALUE * index
            self._write_at(place, np.array([checksum(values)], "<u8"))

    def commit(self, finished: int) -> None:
        """Wait until the first `finished` samples are on the disk, and record that.

        It may run beside `write`, in a thread of its own.
        """
        os.fsync(self._raw_file.fileno())
        self._write_at(self._finished_offset, np.array([finished], "<i8"))
        self.finished = finished

    def _read_at(self, offset: int, values: Array) -> Array:
        unread = values.data.cast("B")
        while unread:
            byte_count = os.preadv(self._raw_file.fileno(), [unread], offset)
            if byte_count == 0:
                raise OSError(f"{self._raw_file.name} is cut short.")
            unread = unread[byte_count:]
            offset += byte_count
        return values

    def _offset_and_size(self, index: int) -> tuple[int, int]:
        """Return the byte at which a sample starts, and its number of values."""
        if isinstance(self._samples, h5py.Group):
            if index not in self._places:
                first = index - index % PLACES_AT_ONCE
                near = range(first, min(first + PLACES_AT_ONCE, self.capacity))
                self._places = {k: self._look_up(k) for k in near}
            return self._places[index]
        size = self._samples.shape[1]
        return self._samples.id.get_offset() + BYTES_PER_VALUE * size * index, size

    def _look_up(self, index: int) -> tuple[int, int]:
        dataset = h5py.h5d.open(self._samples.id, b"%d" % index)
        return dataset.get_offset(), dataset.get_storage_size() // BYTES_PER_VALUE

    def _write_at(self, offset: int, values: Array) -> None:
        unwritten = values.data.cast("B")
        while unwritten:
            byte_count = os.pwrite(self._raw_file.fileno(), unwritten, offset)
            unwritten = unwritten[byte_count:]
            offset += byte_count

    def close(self) -> None:
        """Close the file. What was written to it is then on the disk."""
        if not self._raw_file.closed and self._raw_file.writable():
            with suppress(OSError):  # `commit` reports a failing disk
                os.fsync(self._raw_file.fileno())
        self.file.close()
        self._raw_file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

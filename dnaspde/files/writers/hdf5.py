"""The store: the HDF5 file that samples are written to as they are drawn.

HDF5 does not survive being interrupted while it changes a file's structure. So the whole file is
created first, by one rank, with room for the mesh and the samples. Afterwards only numbers are
written, by any rank, straight to their byte offsets: the mesh, the samples and their checksums, and
once those are on the disk, the count of the samples that are finished.
"""

import json
import math
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.hdf5_access import ReadOnlyFile
from dnaspde.files.writers.atomic import link_target
from dnaspde.files.writers.contents import FileContents, MeshArrays, StoredArray, in_pieces
from dnaspde.files.writers.layout import BYTES_PER_VALUE, Layout
from dnaspde.files.writers.raw_file import RawFile, SharedFile

VALUE_TYPE = np.dtype("<f8")
MIN_COORDINATES = 3  # of the points, as XDMF and VTK want them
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


def word_sums(values: Array) -> Array:
    """Add up the values' bits as integers, along the last axis and modulo 2⁶⁴.

    So the sums of a sample's parts add up to that of the whole, in any order.
    """
    return np.ascontiguousarray(values, VALUE_TYPE).view("<u8").sum(axis=-1)


def checksums_of(sums: Array) -> Array:
    """Turn whole samples' `word_sums` into their checksums, which are never 0, as if unwritten."""
    return sums | np.uint64(1)


def capacity_within(file_bytes: int, layout: Layout) -> int:
    """Estimate how many samples fit in a store of that size; negative if the mesh does not."""
    bytes_for_samples = file_bytes - layout.max_mesh_bytes - FILE_OVERHEAD_BYTES
    return bytes_for_samples // (layout.sample_bytes + SAMPLE_OVERHEAD_BYTES)


def max_store_bytes(layout: Layout, count: int, dataset_per_sample: bool) -> int:
    """Estimate from above what a store with so many samples takes on the disk."""
    overhead = SAMPLE_OVERHEAD_BYTES if dataset_per_sample else BYTES_PER_VALUE  # the checksum
    return FILE_OVERHEAD_BYTES + layout.max_mesh_bytes + count * (layout.sample_bytes + overhead)


def create_store(
    path: Path, layout: Layout, meta: dict[str, Any], capacity: int, dataset_per_sample: bool
) -> None:
    """Create a store with room for the mesh and the samples. It does not communicate.

    Args:
        path: The file to create or replace.
        layout: Any rank's part of the points and cells.
        meta: The run's settings, which are written as JSON.
        capacity: How many samples to reserve room for.
        dataset_per_sample: Whether to reserve `samples/0`, `samples/1`, …, as XDMF readers want,
            in place of one dataset `samples` of shape (capacity, values).
    """
    # Through a Python file, HDF5 takes no lock, and does not crash on a full disk.
    with path.open("w+b") as raw_file, h5py.File(raw_file, "w") as file:
        file["meta"] = json.dumps(meta)
        file["finished"] = np.zeros(1, "<i8")
        _keep_cache_small(file)
        _reserve(file, layout, capacity, dataset_per_sample)


def _reserve(file: h5py.File, layout: Layout, capacity: int, dataset_per_sample: bool) -> None:
    # Early allocation fixes each dataset's offset at once, and no time is spent on filling it.
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)

    def reserve(name: str, shape: tuple[int, ...], kind: object = h5py.h5t.IEEE_F64LE) -> None:
        dataspace = h5py.h5s.create_simple(shape)
        h5py.h5d.create(file.id, name.encode(), kind, dataspace, properties)

    for name, (rows, blocks) in layout.mesh_arrays.items():
        row_shape = (
            (max(layout.dimension, MIN_COORDINATES),) if name == "points" else rows.shape[1:]
        )
        kind = h5py.h5t.IEEE_F64LE if rows.dtype.kind == "f" else h5py.h5t.STD_I64LE
        reserve(name, (blocks.total, *row_shape), kind)
    reserve("checksums", (capacity,), h5py.h5t.STD_U64LE)
    if dataset_per_sample:
        file.create_group("samples")
        for index in range(capacity):
            reserve(f"samples/{index}", (layout.size,))
    else:
        reserve("samples", (capacity, layout.size))


def _keep_cache_small(file: h5py.File) -> None:
    config = file.id.get_mdc_config()
    config.set_initial_size = True
    config.initial_size = METADATA_CACHE_BYTES
    config.min_size = METADATA_CACHE_BYTES
    config.max_size = METADATA_CACHE_BYTES
    file.id.set_mdc_config(config)


class Store:
    """One process's access to a file made by `create_store`. No call is collective.

    Args:
        path: The file.
        writers: How many processes write to it, if this one does.

    Attributes:
        file: The file as HDF5 sees it, always read-only.
        meta: The run's settings.
        finished: How many samples were complete when it was opened, or at this process's last
            `record`. They are the first ones.
        capacity: How many samples there is room for.
    """

    def __init__(self, path: Path, writers: int = 0) -> None:
        self.file = ReadOnlyFile(path)
        try:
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
            self._raw_file = SharedFile(path) if writers > 1 else RawFile(path, bool(writers))
        except BaseException:
            self.file.close()
            raise

    def contents(self) -> FileContents:
        """Return the mesh and the finished samples. The nodes have at least three coordinates."""

        def optional(name: str) -> StoredArray | None:
            return StoredArray.of(self.file[name]) if name in self.file else None

        mesh = MeshArrays(
            nodes=StoredArray.of(self.file["points"]),
            cells=optional("cells"),
            node_index=optional("node_index"),
            centres=optional("centres"),
        )
        return FileContents(self.meta, mesh, self.finished, self._sample, optional("checksums"))

    def read(self, index: int, part: range | None = None) -> Array:
        """Read one sample, or consecutive values of it. Raises OSError if the file ends early."""
        sample = self._sample(index)
        return sample.read(range(sample.shape[0]) if part is None else part)

    def write_mesh(self, layout: Layout) -> None:
        """Write this rank's part of the points and cells."""
        for name, (rows, blocks) in layout.mesh_arrays.items():
            dataset = self.file[name]
            width = math.prod(dataset.shape[1:])
            for piece in in_pieces(range(len(rows)), width):
                given = rows[piece.start : piece.stop].reshape(len(piece), -1)
                padded = np.zeros((len(piece), width), dataset.dtype)
                padded[:, : given.shape[1]] = given
                values_before = width * (blocks.own.start + piece.start)
                offset = dataset.id.get_offset() + BYTES_PER_VALUE * values_before
                self._raw_file.write(offset, padded)

    def write(self, index: int, start: int, values: Array) -> None:
        """Write a sample's values from number `start` on. Readers see it only after `record`."""
        offset, _ = self._offset_and_size(index)
        self._raw_file.write(offset + BYTES_PER_VALUE * start, np.asarray(values, VALUE_TYPE))

    def write_checksums(self, first_index: int, sums: Array) -> None:
        """Write the checksums of consecutive samples, given the `word_sums` of each whole one."""
        if self._checksums_offset is not None:
            offset = self._checksums_offset + BYTES_PER_VALUE * first_index
            self._raw_file.write(offset, checksums_of(sums).astype("<u8"))

    def sync(self) -> None:
        """Wait until all that this machine wrote is on the disk. Another thread may call it."""
        self._raw_file.sync()

    def record(self, finished: int) -> None:
        """Note that the first `finished` samples are on the disk: all their writers have synced."""
        self._raw_file.write(self._finished_offset, np.array([finished], "<i8"))
        self.finished = finished

    def _sample(self, index: int) -> StoredArray:
        # Not through HDF5, whose buffer may hold these bytes as they were before `write`.
        offset, size = self._offset_and_size(index)
        return StoredArray.at(offset, (size,), VALUE_TYPE, self._raw_file.read)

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

    def close(self) -> None:
        """Close the file. What was written to it is then on the disk. It may be called again."""
        self.file.close()
        self._raw_file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

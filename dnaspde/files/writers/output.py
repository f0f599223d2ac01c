"""One run's output: which files it makes, and how they are kept whole while it runs."""

import errno
import json
import os
import resource
import shutil
from pathlib import Path
from typing import Any

import dnaspde
from dnaspde.files.writers import npz, vtu
from dnaspde.files.writers.atomic import atomic_write, check_writable
from dnaspde.files.writers.contents import FORMAT_VERSION
from dnaspde.files.writers.hdf5 import Store, capacity_within, create_store, is_locked, store_path
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.resume import EarlierRun
from dnaspde.files.writers.xdmf import XdmfSeries

EXPORTERS = {".npz": npz.write, ".vtu": vtu.write}
SUFFIXES = (".xdmf", *EXPORTERS)
BASE64_EXPANSION = 4 / 3  # of a .vtu file over the store, and so a bound for any export

# Reserving a dataset for each of a million samples would delay the first. So the store of an .xdmf
# starts with room for FIRST_STEPS, and is copied to one GROWTH_FACTOR times as large whenever it is
# full. Both are empirical choices.
FIRST_STEPS = 2**14
GROWTH_FACTOR = 8


class Output:
    """The files of one run. Only one rank has this object, so no call is collective.

    Making it checks the paths and changes nothing. A run then calls `start`; for each batch
    `make_room`, `store.write` and `commit`; and at last `finish`.

    Args:
        path: The .xdmf, .npz or .vtu file.
        overwrite: Whether to replace files that exist.
        resume: Whether to go on from the samples in files that exist.

    Attributes:
        path: As given.
        earlier: The run that is resumed, or None.
        store: The open store, from `start` on. `make_room` may replace it.

    Raises:
        ValueError: The files cannot be written or resumed, or another job is writing them.
    """

    store: Store

    def __init__(self, path: Path, overwrite: bool, resume: bool) -> None:
        self.path = path
        self._store_path = store_path(path)
        suffix = path.suffix.lower()
        self._is_xdmf = suffix == ".xdmf"
        self._exporter = EXPORTERS.get(suffix)
        self._may_replace = overwrite or resume

        if suffix not in SUFFIXES:
            raise ValueError(f"The output must end in {', '.join(SUFFIXES)}, unlike {path}.")
        if self._is_xdmf and ":" in path.name:  # a colon parts the file's name from the dataset's
            raise ValueError(
                f"XDMF cannot refer to a file named {self._store_path.name!r}. Rename it."
            )
        if overwrite and resume:
            raise ValueError("--overwrite starts again and --resume goes on: pass one of them.")
        for file in (path, self._store_path):
            check_writable(file, self._may_replace, "--overwrite or --resume")
        self._require_unlocked()

        self.earlier: EarlierRun | None = None
        if resume and (path.exists() or self._store_path.exists()):
            self.earlier = EarlierRun(path)

    def start(self, layout: Layout, meta: dict[str, Any]) -> None:
        """Open the store, which holds the earlier run's samples if there is one.

        Args:
            layout: The points and cells that the samples lie on.
            meta: The run's settings, with at least "count" and "name". JSON must be able to hold
                them.

        Raises:
            ValueError: The disk is too small, or another job has taken the files meanwhile.
        """
        self._layout = layout
        self._meta = _complete_meta(meta, layout)
        self._require_unlocked()
        if not self._may_replace:  # another job may have finished since the first look
            check_writable(self.path, overwrite=False)

        earlier = self.earlier
        if earlier and earlier.store and earlier.meta["count"] == meta["count"]:
            self._require_disk_space(samples_in_place=earlier.finished)
        else:
            self._require_disk_space(samples_in_place=0)
            self._replace_store(copy_from=earlier)
        self._open_store()

    def make_room(self, count: int) -> None:
        """Enlarge the store, if need be, to hold the first `count` samples.

        Raises:
            OSError: They would exceed the process's limit on the size of a file.
        """
        if count <= self.store.capacity:
            return
        with self.store as old_store:
            self._replace_store(copy_from=old_store, min_capacity=count)
            self._open_store()
        if count > self.store.capacity:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))

    def commit(self, finished: int) -> None:
        """Record that the first `finished` samples are written, which lets readers see them."""
        self.store.commit(finished)
        if self._series:
            self._series.update()

    def drop_if_empty(self) -> None:
        """Remove the files of a run that has no sample, so that they do not block the next one."""
        if self.store.finished:
            return
        self._store_path.unlink(missing_ok=True)
        if self._is_xdmf:
            self.path.unlink(missing_ok=True)

    def finish(self) -> None:
        """Export the finished samples if the output is an .npz or .vtu file, and close the store.

        The store of an export is kept for as long as samples are missing.
        """
        if self._exporter and self.store.finished:
            with atomic_write(self.path) as draft:
                self._exporter(draft, self.store)
            if self.store.finished == self._meta["count"]:
                self._store_path.unlink()
        self.store.close()

    def _require_unlocked(self) -> None:
        if is_locked(self._store_path):
            raise ValueError(f"Another job is writing {self.path}. Write to another file.")

    def _require_disk_space(self, samples_in_place: int) -> None:
        count = self._meta["count"]
        copies = 1 if self._is_xdmf else 1 + BASE64_EXPANSION  # the store, and any export
        needed = self._layout.sample_bytes * (count * copies - samples_in_place)
        free = shutil.disk_usage(self.path.parent).free
        if needed > free:
            raise ValueError(
                f"{count} samples need {needed / 1e9:.3g} GB on disk, and the disk of "
                f"{self.path} has {free / 1e9:.3g} GB free. Draw fewer, or write elsewhere."
            )

    def _replace_store(self, copy_from: Store | EarlierRun | None, min_capacity: int = 0) -> None:
        """Put a new store, with the finished samples of `copy_from`, in place of any old one."""
        finished = copy_from.finished if copy_from else 0
        capacity = self._choose_capacity(finished, min_capacity)
        with atomic_write(self._store_path) as draft:
            create_store(
                draft, self._layout, self._meta, capacity, dataset_per_sample=self._is_xdmf
            )
            with Store(draft, writable=True) as store:
                if copy_from:
                    for index in range(finished):
                        store.write(index, copy_from.read(index))
                store.commit(finished)
            if self._is_xdmf and not finished:
                self.path.unlink(missing_ok=True)  # its steps would point at unwritten datasets

    def _choose_capacity(self, finished: int, min_capacity: int) -> int:
        capacity = self._meta["count"]
        if self._is_xdmf:
            capacity = min(capacity, max(FIRST_STEPS, GROWTH_FACTOR * finished, min_capacity))
        # Under `ulimit -f` the run keeps the samples that fit, and fails only at the next one.
        file_size_limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
        if file_size_limit != resource.RLIM_INFINITY:
            fitting = capacity_within(file_size_limit, self._layout)
            capacity = min(capacity, max(fitting, finished, 1))
        return capacity

    def _open_store(self) -> None:
        self.store = Store(self._store_path, writable=True)
        self.store.lock()
        self._series = XdmfSeries(self.path, self.store) if self._is_xdmf else None


def _complete_meta(settings: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """Add the versions and the kind of mesh, and return a copy as a reader would get it."""
    meta = {
        "format_version": FORMAT_VERSION,
        "package_version": dnaspde.__version__,
        **settings,
        "cell": layout.cell,
        "dimension": layout.points.shape[1],
        "shape": layout.shape,
    }
    return json.loads(json.dumps(meta))

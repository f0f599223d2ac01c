"""One run's output: which files it makes, and how they are kept whole while it runs."""

import errno
import json
import os
import resource
import shutil
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import dnaspde
from dnaspde.core.arguments import Array
from dnaspde.files.writers.atomic import (
    atomic_write,
    check_writable,
    draft_path,
    link_target,
    publish,
    remove_drafts,
)
from dnaspde.files.writers.claim import Claim
from dnaspde.files.writers.contents import FORMAT_VERSION
from dnaspde.files.writers.formats import Format
from dnaspde.files.writers.hdf5 import Store, capacity_within, create_store, store_path
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.resume import EarlierRun
from dnaspde.files.writers.xdmf import EMPTY_SERIES, XdmfSeries

# Reserving a dataset for each of a million samples would delay the first. So the store of an .xdmf
# starts with room for FIRST_STEPS, and is copied to one GROWTH_FACTOR times as large whenever it is
# full. Both are empirical choices.
FIRST_STEPS = 2**14
GROWTH_FACTOR = 8

SYNC_SECONDS = 0.1  # at least, from one sync to the next, so that quick batches share one


class Output:
    """The files of one run. Only one rank has this object, so no call is collective.

    Making it checks and claims the paths. A run then calls `check` and `start`; for each batch
    `make_room`, `write` and `commit`; and at last `finish`. Files that exist stay as they are until
    the first `commit`. `close` gives the claim up.

    Args:
        path: The file, whose ending gives its format.
        overwrite: Whether to replace files that exist.
        resume: Whether to go on from the samples in files that exist.
        into_mesh: Whether it must be a copy of the mesh's own file.

    Attributes:
        path: As given.
        earlier: The run that is resumed, or None.
        store: The open store, from `start` on. `make_room` may replace it.

    Raises:
        ValueError: The files cannot be written or resumed, or another job is writing them.
    """

    store: Store

    def __init__(self, path: Path, overwrite: bool, resume: bool, into_mesh: bool) -> None:
        self.path = path
        self._store_path = store_path(path)
        self._format = Format(path, into_mesh)
        self._is_xdmf = self._format.is_xdmf
        # A colon parts the file's name from the dataset's.
        if self._is_xdmf and ":" in self._store_path.name:
            raise ValueError(
                f"XDMF cannot refer to a file named {self._store_path.name!r}. Rename it."
            )
        if overwrite and resume:
            raise ValueError("--overwrite starts again and --resume goes on: pass one of them.")
        check_writable(path, overwrite=True)

        self.earlier: EarlierRun | None = None
        self._draft: Path | None = None  # the store, until it has samples
        self._series: XdmfSeries | None = None
        self._syncer = ThreadPoolExecutor(1)
        self._sync: Future[None] | None = None
        self._synced_at = time.monotonic()
        self._written = 0  # the samples that were committed
        self._published = 0  # those of them that readers can see
        self._claim = Claim(self._store_path, shown_as=path)
        try:
            for file in (path, self._store_path):
                check_writable(file, overwrite or resume, "--overwrite or --resume")
                remove_drafts(file)
            if resume and (path.exists() or self._store_path.exists()):
                if not (self._format.is_own or self._store_path.exists()):
                    raise ValueError(
                        f"Cannot resume {path}: it is finished, and this format keeps no record of "
                        "its run. Pass --overwrite in place of --resume."
                    )
                self.earlier = EarlierRun(path)
        except BaseException:
            self.close()
            raise

    def check(self, layout: Layout, meta: dict[str, Any]) -> None:
        """Raise ValueError unless the layout suits the format, and any run that is resumed."""
        self._format.check(layout, meta)
        if self.earlier:
            self.earlier.check_mesh(layout)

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
        self._claim.require_held()
        earlier = self.earlier
        self._written = earlier.finished if earlier else 0
        if earlier and earlier.store and earlier.meta["count"] == meta["count"]:
            self._require_disk_space(samples_in_place=earlier.finished)
            self.store = Store(self._store_path, writable=True)
        else:
            self._require_disk_space(samples_in_place=0)
            self._begin_store(copy_from=earlier)

    def make_room(self, count: int) -> None:
        """Enlarge the store, if need be, to hold the first `count` samples.

        Raises:
            OSError: They would exceed the process's limit on the size of a file.
        """
        if count <= self.store.capacity:
            return
        self._settle()
        old_draft = self._draft
        with self.store as old_store:
            self._begin_store(copy_from=old_store, min_capacity=count)
        if old_draft:
            old_draft.unlink()
        if count > self.store.capacity:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))

    def write(self, indices: range, rows: Array) -> None:
        """Write samples, shape (len(indices), values).

        Raises:
            ValueError: Another job has taken the files over.
        """
        self._claim.require_held()
        for index, values in zip(indices, rows):
            self.store.write(index, values)

    def commit(self, finished: int) -> None:
        """Let readers see the first `finished` samples, as soon as those are on the disk.

        The first call waits for that. After it the disk catches up while the run goes on.
        """
        self._written = finished
        if self._draft or not self._published:
            self._settle()
        elif time.monotonic() - self._synced_at < SYNC_SECONDS:
            return
        elif self._sync is None or self._sync.done():
            self._synced_at = time.monotonic()
            if self._sync:
                self._sync.result()  # raises what it raised
            self._sync = self._syncer.submit(self._record, finished)

    @property
    def safe_count(self) -> int:
        """How many samples a later run can go on from."""
        if self._draft:
            return self.earlier.finished if self.earlier else self._published
        return self.store.finished

    def finish(self) -> None:
        """Export the finished samples, unless the output is an .xdmf file.

        The store of an export is kept for as long as samples are missing.
        """
        self._settle()
        if not self._is_xdmf and self.store.finished:
            with atomic_write(self.path) as draft:
                self._format.export(draft, self.store, self._layout)
            if self.store.finished == self._meta["count"]:
                self._store_path.unlink()

    def close(self) -> None:
        """Keep what was committed, drop a store that never got a sample, and give up the claim."""
        self._syncer.shutdown()
        if hasattr(self, "store"):
            if not self._draft and self.store.finished < self._written:
                with suppress(OSError, ValueError):  # an earlier failure is the one to report
                    self._record(self._written)
            self.store.close()
        if self.earlier and self.earlier.store:
            self.earlier.store.close()
        if self._draft:
            self._draft.unlink(missing_ok=True)
        self._claim.release()

    def _settle(self) -> None:
        """Wait until all that was committed is on the disk, under the output's own name."""
        if self._sync:
            self._sync.result()
        if not self._written:
            return
        if self._draft:
            self.store.commit(self._written)
            self._claim.require_held()
            if self._is_xdmf and not (self.earlier or self._published):
                self._empty_series()  # its steps would point at datasets of another run
            publish(self._draft, self._store_path)
            self._draft = None
            self._series = None
        self._record(self._written)
        if self._is_xdmf and self._series is None:
            self._series = XdmfSeries(self.path, self.store)

    def _empty_series(self) -> None:
        if self.path.exists():
            with atomic_write(self.path) as draft:
                draft.write_bytes(EMPTY_SERIES)

    def _record(self, finished: int) -> None:
        self._claim.require_held()
        self.store.commit(finished)
        self._published = finished
        if self._series:
            self._series.update()

    def _require_disk_space(self, samples_in_place: int) -> None:
        count = self._meta["count"]
        copies = 1 + self._format.expansion  # the store, and any export
        needed = self._layout.sample_bytes * (count * copies - samples_in_place)
        free = shutil.disk_usage(link_target(self.path).parent).free
        if needed > free:
            raise ValueError(
                f"{count} samples need {needed / 1e9:.3g} GB on disk, and the disk of "
                f"{self.path} has {free / 1e9:.3g} GB free. Draw fewer, or write elsewhere."
            )

    def _begin_store(self, copy_from: Store | EarlierRun | None, min_capacity: int = 0) -> None:
        """Draft a new store, with the finished samples of `copy_from`."""
        finished = copy_from.finished if copy_from else 0
        capacity = self._choose_capacity(finished, min_capacity)
        self._draft = draft = draft_path(self._store_path)
        create_store(draft, self._layout, self._meta, capacity, dataset_per_sample=self._is_xdmf)
        self.store = Store(draft, writable=True)
        if copy_from:
            for index in range(finished):
                self.store.write(index, copy_from.read(index))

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

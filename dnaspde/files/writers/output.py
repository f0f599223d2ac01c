"""One run's output: which files it makes, and how they are kept whole while it runs."""

import errno
import json
import os
import resource
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dnaspde
from dnaspde.core.arguments import Array
from dnaspde.files.writers import npz, vtu
from dnaspde.files.writers.atomic import atomic_write, check_writable
from dnaspde.files.writers.hdf5 import FORMAT_VERSION, Store, is_claimed, lay_out, store_path
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.resume import EarlierRun
from dnaspde.files.writers.xdmf import Series

EXPORTS = {".npz": npz.write, ".vtu": vtu.write}
ENDINGS = (".xdmf", *EXPORTS)
FIRST_STEPS = 2**14  # laying out a dataset for each of a million samples would delay the first


class Output:
    """Used on one rank. Making it checks the paths, and changes nothing.

    Attributes:
        earlier: the run that is resumed, if there is one.
    """

    store: Store

    def __init__(self, path: Path, overwrite: bool, resume: bool) -> None:
        self.path, self._heavy = path, store_path(path)
        self._export = EXPORTS.get(path.suffix.lower())
        if path.suffix.lower() not in ENDINGS:
            raise ValueError(f"The output must end in {', '.join(ENDINGS)}, unlike {path}.")
        if self._export is None and ":" in path.name:
            raise ValueError(f"XDMF cannot refer to a file named {self._heavy.name!r}. Rename it.")
        if overwrite and resume:
            raise ValueError("--overwrite starts again and --resume goes on: pass one of them.")
        self._may_replace = overwrite or resume
        for file in (path, self._heavy):
            check_writable(file, self._may_replace, "--overwrite or --resume")
        self._require_unused()
        self.earlier = (
            EarlierRun(path) if resume and (path.exists() or self._heavy.exists()) else None
        )

    def start(self, layout: Layout, meta: dict[str, Any]) -> None:
        self._layout, earlier = layout, self.earlier
        self._meta = json.loads(json.dumps({
            "format_version": FORMAT_VERSION,
            "package_version": dnaspde.__version__,
            **meta,
            "cell": layout.cell,
            "dimension": layout.points.shape[1],
            "shape": layout.shape,
        }))  # fmt: skip
        self._require_unused()
        if not self._may_replace:  # another job may have finished since the first look
            check_writable(self.path, False)
        same_store = earlier and earlier.store and earlier.meta["count"] == meta["count"]
        kept = earlier.finished if earlier and same_store else 0
        copies = 1 + bool(self._export) * 4 / 3  # the store, and an export that may be base64
        needed = 8 * layout.size * (meta["count"] * copies - kept)
        if needed > (free := shutil.disk_usage(self.path.parent).free):
            raise ValueError(
                f"{meta['count']} samples need {needed / 1e9:.3g} GB on disk, and the disk of "
                f"{self.path} has {free / 1e9:.3g} GB free. Draw fewer, or write elsewhere."
            )
        if earlier and same_store:
            self._open()
        else:
            self._lay_out(*((earlier.finished, earlier.read) if earlier else (0, None)))

    def make_room(self, count: int) -> None:
        """For the first `count` samples."""
        if count > self.store.room:
            with self.store as old:
                self._lay_out(old.finished, old.read, count)
        if count > self.store.room:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))

    def _lay_out(self, finished: int, read: Callable[[int], Array] | None, least: int = 0) -> None:
        """A new store with the finished samples, in the place of any old one."""
        layout, room = self._layout, self._meta["count"]
        if not self._export:
            room = min(room, max(FIRST_STEPS, 8 * finished, least))
        if (limit := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) != resource.RLIM_INFINITY:
            fitting = (limit - layout.bytes - 2**15) // (8 * layout.size + 1024)
            room = min(room, max(fitting, finished, 1))
        with atomic_write(self._heavy) as draft:
            lay_out(draft, layout, self._meta, room, stepwise=self._export is None)
            with Store(draft, writable=True) as store:
                for index in range(finished):
                    store.write(index, read(index))  # type: ignore[misc]
                store.commit(finished)
            if not self._export and not finished:
                self.path.unlink(missing_ok=True)  # its steps would point at empty places
        self._open()

    def _open(self) -> None:
        self.store = Store(self._heavy, writable=True)
        self.store.claim()
        self._series = None if self._export else Series(self.path, self.store)

    def _require_unused(self) -> None:
        if is_claimed(self._heavy):
            raise ValueError(f"Another job is writing {self.path}. Write to another file.")

    def commit(self, finished: int) -> None:
        self.store.commit(finished)
        if self._series:
            self._series.update()

    def drop_if_empty(self) -> None:
        """A run that fails before its first sample must not stand in the next one's way."""
        if not self.store.finished:
            self._heavy.unlink(missing_ok=True)
            if not self._export:
                self.path.unlink(missing_ok=True)

    def finish(self) -> None:
        """The store of an .npz or .vtu is kept for as long as samples are missing."""
        if self._export and self.store.finished:
            with atomic_write(self.path) as draft:
                self._export(draft, self.store)
            if self.store.finished == self._meta["count"]:
                self._heavy.unlink()
        self.store.close()

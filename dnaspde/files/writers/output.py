"""One run's output: which files it makes, and how they are kept whole while it runs."""

import errno
import json
import os
import platform
import resource
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dnaspde
from dnaspde.core.arguments import Array, warn
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.files.stored import file_with_samples, opened
from dnaspde.files.writers.atomic import (
    atomic_write,
    check_writable,
    draft_path,
    link_target,
    publish,
    remove_drafts,
)
from dnaspde.files.writers.claim import Claim
from dnaspde.files.writers.contents import FORMAT_VERSION, FileContents
from dnaspde.files.writers.filling import copy_samples, write_samples
from dnaspde.files.writers.formats import Format
from dnaspde.files.writers.hdf5 import (
    Store,
    capacity_within,
    create_store,
    max_store_bytes,
    store_path,
)
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.resume import EarlierRun
from dnaspde.files.writers.syncing import Syncer
from dnaspde.files.writers.xdmf import EMPTY_SERIES, XdmfSeries

# Reserving a dataset for each of a million samples would delay the first. So the store of an .xdmf
# starts with room for FIRST_STEPS, and is copied to one GROWTH_FACTOR times as large whenever it is
# full. Both are empirical choices.
FIRST_STEPS = 2**14
GROWTH_FACTOR = 8

STAT_BLOCK_BYTES = 512  # the unit of st_blocks on any file system


class UnsharedFolder(ValueError):
    """Some ranks cannot write to an output, as it is on the first one's own disk."""


class Output:
    """The files of one run. Making it, and all its methods but `close`, are collective.

    All ranks write to the store. The first also holds the claim, makes and renames the files, and
    writes the count of finished samples and whatever is not the store.

    Making it checks and claims the paths. A run then calls `place` and `start`; for each batch
    `make_room`, `write` and `commit`; and at last `finish`. Files that exist stay as they are until
    the first `commit`. `close` gives the claim up. An OSError says how many samples are safe.

    Args:
        job: The ranks. They all give the same arguments.
        path: The file, whose ending gives its format.
        overwrite: Whether to replace files that exist.
        resume: Whether to go on from the samples in files that exist. None if the user has no such
            choice, so that no message offers it.
        into_mesh: Whether it must be a copy of the mesh's own file.

    Attributes:
        path: As given.
        earlier: The run that is resumed, or None.

    Raises:
        ValueError: The files cannot be written or resumed, or another job is writing them.
    """

    _store: Store

    def __init__(
        self, job: Ensembles, path: Path, overwrite: bool, resume: bool | None, into_mesh: bool
    ) -> None:
        self.path = path
        self._offers_resume = resume is not None
        self._job = job
        self._world = world = job.world
        self._is_first = world.rank == 0
        first_machine = world.bcast(platform.node())
        self._is_on_one_machine = not world.allreduce(platform.node() != first_machine)
        self._format = Format(path, into_mesh)
        self._is_xdmf = self._format.is_xdmf
        self._store_path = self._from_first(store_path(path))
        # A colon parts the file's name from the dataset's.
        if self._is_xdmf and ":" in self._store_path.name:
            raise ValueError(
                f"XDMF cannot refer to a file named {self._store_path.name!r}. Rename it."
            )
        if overwrite and resume:
            raise ValueError("--overwrite starts again and --resume goes on: pass one of them.")

        self.earlier: EarlierRun | None = None
        self._claim: Claim | None = None
        self._draft: Path | None = None  # the store, until it has samples
        self._series: XdmfSeries | None = None
        self._syncer = Syncer(world)
        self._written = 0  # the samples that were committed
        self._safe_count = 0  # those of them that a later run can go on from
        self._is_published = False  # whether this run has shown its present store to readers
        try:
            with collective_errors(world):
                source = self._claim_files(overwrite, bool(resume)) if self._is_first else None
            self._require_shared_folder()
            self._resumes_store = world.bcast(source == self._store_path)
            if world.bcast(source is not None):
                self.earlier = EarlierRun(job, path, self._from_first(source))
                self._safe_count = self.earlier.finished
        except BaseException:
            self.close()
            raise

    def place(self, layout: Layout, meta: dict[str, Any]) -> None:
        """Take this rank's part of the points and cells that the samples lie on.

        Raises:
            ValueError: They do not suit the format or the run that is resumed, or the disk is too
                small.
        """
        self._layout = layout
        with collective_errors(self._world):
            if self._is_first:
                self._format.require_room(layout)
        exported_layout = self._layout_for_export()
        with collective_errors(self._world):
            notice = None
            if exported_layout:
                self._export_bytes = self._format.max_bytes(exported_layout, meta["count"])
                self._require_disk_space(meta["count"])  # before each sample gets a name
                notice = self._format.check(exported_layout, meta)
        if notice := self._world.bcast(notice):
            warn(notice, UserWarning)
        if self.earlier:
            self.earlier.check_mesh(layout)

    def start(self, meta: dict[str, Any]) -> None:
        """Open the store, which holds the earlier run's samples if there is one.

        Args:
            meta: The run's settings, with at least "count" and "name". JSON must be able to hold
                them.

        Raises:
            ValueError: The disk is too small, or another job has taken the files meanwhile.
        """
        earlier = self.earlier
        self._written = earlier.finished if earlier else 0
        with collective_errors(self._world):
            self._meta = _complete_meta(meta, self._layout)
            self._require_claim()
            if self._is_first:
                self._require_disk_space(meta["count"])  # which may have shrunk during the set-up
        with self._explaining_errors():
            if self._keeps_store(meta["count"]):
                self._open_store(self._store_path)
            else:
                self._begin_store(copy_from=earlier.contents if earlier else None)
        if earlier:
            earlier.close()

    def make_room(self, count: int) -> None:
        """Enlarge the store, if need be, to hold the first `count` samples.

        Raises:
            OSError: They would exceed the process's limit on the size of a file.
        """
        if count <= self._store.capacity:
            return
        with self._explaining_errors(), ExitStack() as stack:
            self._settle()
            with collective_errors(self._world):
                self._store.close()
                # Only a file that is opened anew is sure to show what other machines wrote.
                old = stack.enter_context(opened(self._store_path)) if self._written else None
                self._drop_draft()
            self._begin_store(copy_from=old, min_capacity=count)
            if count > self._store.capacity:
                raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))

    def write(self, indices: range, owned_rows: Array) -> None:
        """Write this rank's ensemble's samples, if any; shape (len(indices), owned dofs).

        Raises:
            ValueError: Another job has taken the files over.
        """
        with collective_errors(self._world):
            self._require_claim()
        with self._explaining_errors():
            write_samples(self._world, self._store, self._layout, indices, owned_rows)

    def commit(self, finished: int) -> None:
        """Let readers see the first `finished` samples, as soon as those are on the disk.

        The first call waits for that. After it the disk catches up while the run goes on.
        """
        self._written = finished
        with self._explaining_errors():
            if not self._is_published:
                self._settle()
            elif synced := self._syncer.catch_up(self._store, finished):
                with collective_errors(self._world):
                    if self._is_first:
                        self._record(synced)
                self._safe_count = synced

    def finish(self, kept: int = 0) -> list[Array]:
        """Export the finished samples, unless the output is an .xdmf file.

        The store of an export is kept for as long as samples are missing.

        Returns:
            On the first rank the first `kept` samples, whole. On the others none.
        """
        samples = []
        with self._explaining_errors():
            self._settle()
            with collective_errors(self._world):
                self._store.close()
            layout = self._layout_for_export()
            with collective_errors(self._world):
                if layout and self._written:
                    with Store(self._store_path) as store:
                        samples = [store.read(index) for index in range(kept)]
                        self._export(store, layout)
        return samples

    def close(self) -> None:
        """Keep what was committed, drop a store that never got a sample, and give up the claim."""
        self._syncer.close()
        if hasattr(self, "_store"):
            # After a failure no other rank can be asked to sync, so this one's must do for all.
            can_record = self._is_first and self._is_published and self._is_on_one_machine
            if can_record and self._store.finished < self._written:
                with suppress(OSError, ValueError):  # an earlier failure is the one to report
                    self._store.sync()
                    self._record(self._written)
            self._store.close()
        if self.earlier:
            self.earlier.close()
        self._drop_draft()
        if self._claim:
            self._claim.release()

    def _from_first(self, path: Path | None) -> Path:
        """Return the first rank's path, such that it holds in any rank's working directory."""
        absolute = self._world.bcast(path and path.absolute())
        shared = path if self._is_first else absolute
        assert shared is not None
        return shared

    def _claim_files(self, overwrite: bool, resume: bool) -> Path | None:
        """Return the file with the samples to go on from, if there is one. For the first rank."""
        path = self.path
        check_writable(path, overwrite=True)
        self._claim = Claim(self._store_path, shown_as=path)
        has_record = self._format.is_own or self._store_path.exists()
        flags = "--overwrite or --resume" if self._offers_resume and has_record else "--overwrite"
        for file in (path, self._store_path):
            check_writable(file, overwrite or resume, flags)
            remove_drafts(file)
        if not resume or not (path.exists() or self._store_path.exists()):
            return None
        if not has_record:
            raise ValueError(
                f"Cannot resume {path}: it is finished, and this format keeps no record of "
                "its run. Pass --overwrite in place of --resume."
            )
        return file_with_samples(path)

    def _require_shared_folder(self) -> None:
        claim_path = self._from_first(self._claim.path if self._claim else None)
        if self._world.allreduce(not self._is_first and not os.path.exists(claim_path)):
            raise UnsharedFolder(f"Some ranks do not see the folder of {self.path}.")

    def _require_claim(self) -> None:
        if self._claim:
            self._claim.require_held()

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        """Add the file's name and `resume_advice` to an OSError, such as that of a full disk."""
        try:
            yield
        except OSError as error:
            message = f"Cannot write {self.path}: {error.strerror or error}."
            # Without samples to go on from, --resume would find the run that was to be replaced.
            if self._offers_resume and (self._safe_count or self.earlier):
                message += f" {resume_advice(self.path, self._safe_count)}"
            raise OSError(message) from error

    def _layout_for_export(self) -> Layout | None:
        """Return on the first rank as much of the layout as the format needs, and else None."""
        if self._format.is_own:
            return self._layout if self._is_first else None
        if self._job.number > 0:
            return None
        return self._layout.gathered(with_cells=self._layout.on_cells)

    def _export(self, store: Store, layout: Layout) -> None:
        if self._is_xdmf:
            return
        with atomic_write(self.path) as draft:
            self._format.export(draft, store, layout)
        if store.finished == self._meta["count"]:
            self._store_path.unlink()

    def _settle(self) -> None:
        """Wait until all that was committed is on the disk, under the output's own name."""
        if not self._written:
            return
        self._syncer.sync_now(self._store)
        with collective_errors(self._world):
            if self._is_first:
                self._record(self._written)
                self._publish_draft()
        self._safe_count = self._written
        self._is_published = True
        with collective_errors(self._world):
            if self._is_first and self._is_xdmf and self._series is None:
                self._series = XdmfSeries(self.path, self._store)

    def _record(self, finished: int) -> None:
        self._require_claim()
        self._store.record(finished)
        if self._series:
            self._series.update()

    def _publish_draft(self) -> None:
        if not self._draft:
            return
        if self._is_xdmf and not (self.earlier or self._safe_count) and self.path.exists():
            with atomic_write(self.path) as draft:  # its steps would point at another run's data
                draft.write_bytes(EMPTY_SERIES)
        publish(self._draft, self._store_path)
        self._draft = None

    def _drop_draft(self) -> None:
        if self._draft:
            self._draft.unlink(missing_ok=True)
            self._draft = None

    def _keeps_store(self, count: int) -> bool:
        """Tell whether the run goes on in the earlier one's store, and not in a copy."""
        return bool(self.earlier and self._resumes_store and self.earlier.meta["count"] == count)

    def _require_disk_space(self, count: int) -> None:
        def store_bytes(samples: int) -> int:
            return max_store_bytes(self._layout, samples, self._is_xdmf)

        finished = self.earlier.finished if self.earlier else 0
        keeps_store = self._keeps_store(count)
        peak = store_bytes(count)
        capacity = FIRST_STEPS if keeps_store else max(FIRST_STEPS, GROWTH_FACTOR * finished)
        while self._is_xdmf and capacity < count:
            if capacity >= finished:  # a full store then stands beside its copy
                peak = max(peak, 2 * store_bytes(capacity))
            capacity *= GROWTH_FACTOR
        needed = peak + self._export_bytes
        if keeps_store:  # whose unfinished samples may have their blocks already
            allocated = STAT_BLOCK_BYTES * self._store_path.stat().st_blocks
            needed -= min(max(store_bytes(finished), allocated), peak)
        free = shutil.disk_usage(link_target(self.path).parent).free
        if needed > free:
            raise ValueError(
                f"Cannot write {self.path}: it needs up to {_in_units(needed)}, and its disk has "
                f"{_in_units(free)} free. Make room, write less, or write elsewhere."
            )

    def _begin_store(self, copy_from: FileContents | None, min_capacity: int = 0) -> None:
        """Draft a new store, with the mesh and the finished samples of `copy_from`."""
        self._is_published = False
        self._series = None
        with collective_errors(self._world):
            if self._is_first:
                capacity = self._choose_capacity(self._written, min_capacity)
                self._draft = draft_path(self._store_path)
                create_store(self._draft, self._layout, self._meta, capacity, self._is_xdmf)
        self._open_store(self._from_first(self._draft))
        with collective_errors(self._world):
            if self._job.number == 0:
                self._store.write_mesh(self._layout)
        if copy_from:
            copy_samples(self._world, self._store, copy_from)

    def _open_store(self, path: Path) -> None:
        with collective_errors(self._world):
            self._store = Store(path, writers=self._world.size)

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


def resume_advice(path: Path, finished: int) -> str:
    """Return the sentences that tell the user how to go on with a run that has stopped."""
    return f"{finished} samples of {path} are safe. Run the same command with --resume."


def _in_units(byte_count: int) -> str:
    return f"{byte_count / 1e9:.3g} GB" if byte_count >= 10**9 else f"{byte_count / 1e6:.3g} MB"


def _complete_meta(settings: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """Add the versions and the kind of mesh, and return a copy as a reader would get it."""
    meta = {
        "format_version": FORMAT_VERSION,
        "package_version": dnaspde.__version__,
        **settings,
        "cell": layout.cell,
        "dimension": layout.dimension,
        "shape": layout.shape,
    }
    return json.loads(json.dumps(meta))

"""Writing through the first rank, where the others do not see the output's folder."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.machine import require_memory
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import SerialComm, collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.output import Output
from dnaspde.files.writers.resume import EarlierRun, Fingerprint

T = TypeVar("T")

COPIES_OF_MESH = 2  # its parts, and the whole


class RelayedOutput:
    """Stands in for an `Output`. The first rank has that, the whole mesh, and each whole batch."""

    def __init__(
        self, job: Ensembles, path: Path, overwrite: bool, resume: bool | None, into_mesh: bool
    ) -> None:
        self._job = job
        self._output = None
        with collective_errors(job.world):
            if job.world.rank == 0:
                alone = Ensembles(SerialComm(), 1)
                self._output = Output(alone, path, overwrite, resume, into_mesh)
        earlier = self._output.earlier if self._output else None
        self.earlier = _RelayedRun(job, earlier) if job.world.bcast(bool(earlier)) else None

    def place(self, layout: Layout, meta: dict[str, Any]) -> None:
        self._layout = layout
        what = "Writing to a folder that only the first rank sees"
        remedy = "Write to a file system that all ranks share."
        needed = COPIES_OF_MESH * layout.max_mesh_bytes
        self._on_first(lambda _: require_memory(needed, what, remedy))
        whole = (layout.gathered() if self._job.number == 0 else None) or layout
        self._on_first(lambda output: output.place(replace(whole, arrange=np.asarray), meta))
        if self.earlier:
            self.earlier.whole = whole

    def start(self, meta: dict[str, Any]) -> None:
        self._on_first(lambda output: output.start(meta))

    def make_room(self, count: int) -> None:
        self._on_first(lambda output: output.make_room(count))

    def write(self, indices: range, owned_rows: Array) -> None:
        rows = self._layout.gathered_values(owned_rows) if indices else None
        parts = messages.gather(self._job.world, None if rows is None else (indices, rows)) or []
        with collective_errors(self._job.world):
            if self._output:
                for part in filter(None, parts):
                    self._output.write(*part)

    def commit(self, finished: int) -> None:
        self._on_first(lambda output: output.commit(finished))

    def finish(self, kept: int = 0) -> list[Array]:
        return self._on_first(lambda output: output.finish(kept)) or []

    def close(self) -> None:
        if self._output:
            self._output.close()

    def _on_first(self, work: Callable[[Output], T]) -> T | None:
        with collective_errors(self._job.world):
            return work(self._output) if self._output else None


class _RelayedRun:
    """Stands in for the `EarlierRun` that the first rank has.

    Attributes:
        whole: On that rank, the whole layout of the new run.
    """

    whole: Layout

    def __init__(self, job: Ensembles, earlier: EarlierRun | None) -> None:
        self._job = job
        self._earlier = earlier
        facts: Any = earlier and (
            earlier.meta,
            earlier.finished,
            earlier.damaged,
            earlier.last_sound,
        )
        self.meta, self.finished, self.damaged, self.last_sound = job.world.bcast(facts)

    def check_settings(self, meta: dict[str, Any]) -> None:
        if self._earlier:
            self._earlier.check_settings(meta)

    def in_stored_order(self, layout: Layout) -> Layout:
        return layout

    def check_sample(
        self, layout: Layout, owned_values: Array, fingerprint: Fingerprint | None
    ) -> None:
        rows = layout.gathered_values(owned_values[np.newaxis]) if self._job.number == 0 else None
        with collective_errors(self._job.world):
            if self._earlier and rows is not None:
                self._earlier.check_sample(
                    replace(self.whole, arrange=np.asarray), rows[0], fingerprint
                )

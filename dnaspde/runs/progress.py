"""What standard error shows of slow work: the stages of a set-up, and bars."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from dnaspde.core.parallel.collectives import Comm
from dnaspde.core.reporting import STAGE_LOG

QUIET_SECONDS = 4.0  # before the first line, and between two lines
REPEAT_SECONDS = 30.0  # after which a stage that goes on is named again
POLL_SECONDS = 0.25
BAR_SECONDS = 1.0  # between a bar's updates, of which a batch job's log keeps every one


class _Bar(tqdm):
    # With tqdm's own lock, Python 3.14 starts a helper process, which a signal to the job kills.
    _lock = threading.RLock()


def progress_bar(total: int, done: int, unit: str, is_shown: bool) -> _Bar:
    """Return a bar, to be used in a `with` block."""
    return _Bar(total=total, initial=done, unit=unit, disable=not is_shown, mininterval=BAR_SECONDS)


class _StagePrinter(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._start = self._printed_at = time.monotonic()
        self._stage = "starting"
        self._is_new = True

    def emit(self, record: logging.LogRecord) -> None:
        self._stage = record.getMessage()
        self._is_new = True
        # PETSc lets no other thread run while it works, so the line cannot be left to `watch`.
        self._print_if_due()

    def watch(self, is_done: threading.Event) -> None:
        while not is_done.wait(POLL_SECONDS):
            self._print_if_due()

    def _print_if_due(self) -> None:
        assert self.lock
        with self.lock:
            now = time.monotonic()
            if now - self._printed_at >= (QUIET_SECONDS if self._is_new else REPEAT_SECONDS):
                print(f"setting up, {now - self._start:.0f} s: {self._stage}", file=sys.stderr)
                self._printed_at = now
                self._is_new = False


@contextmanager
def showing_stages(world: Comm) -> Iterator[None]:
    """Within the block, let the first rank print the stages once they take a few seconds."""
    if world.rank != 0:
        yield
        return
    printer = _StagePrinter()
    is_done = threading.Event()
    watcher = threading.Thread(target=printer.watch, args=(is_done,), daemon=True)
    STAGE_LOG.setLevel(logging.DEBUG)
    STAGE_LOG.addHandler(printer)
    watcher.start()
    try:
        yield
    finally:
        is_done.set()
        watcher.join()
        STAGE_LOG.removeHandler(printer)
        STAGE_LOG.setLevel(logging.NOTSET)

"""Letting the disk catch up with what all ranks wrote, while they go on drawing."""

import time
from concurrent.futures import Future, ThreadPoolExecutor, wait

from dnaspde.core.parallel.collectives import Comm, collective_errors
from dnaspde.files.writers.hdf5 import Store

SYNC_SECONDS = 0.1  # at least, from one sync to the next, so that quick batches share one
# Of a batch's time: how long the run waits for the disk after it. If the disk takes longer, the
# samples count as finished only after the next batch.
WAIT_SHARE = 0.01


class Syncer:
    """Syncs a store on every rank, in a thread that makes no call to MPI.

    All methods but `close` are collective, and raise on all ranks the OSError of any rank's sync.
    """

    def __init__(self, world: Comm) -> None:
        self._world = world
        self._thread = ThreadPoolExecutor(1)
        self._sync: Future[None] | None = None
        self._count = 0  # the samples that `_sync` puts on the disk
        self._started_at = self._called_at = time.monotonic()

    def catch_up(self, store: Store, written: int) -> int | None:
        """Start to sync the first `written` samples, unless a sync is under way or just was.

        Returns:
            How many samples are on the disk, if there is news of that since the last call.
        """
        now = time.monotonic()
        synced = self._news()
        if self._sync is None and self._world.bcast(now - self._started_at >= SYNC_SECONDS):
            self._started_at = now
            self._count = written
            self._sync = self._thread.submit(store.sync)
            wait([self._sync], WAIT_SHARE * (now - self._called_at))
            synced = self._news() or synced
        self._called_at = time.monotonic()
        return synced

    def sync_now(self, store: Store) -> None:
        """Wait until all that any rank wrote is on the disk."""
        self._end_sync()
        with collective_errors(self._world):
            store.sync()
        self._called_at = time.monotonic()

    def close(self) -> None:
        """Wait for this rank's thread."""
        self._thread.shutdown()

    def _news(self) -> int | None:
        if self._sync is None or self._world.allreduce(not self._sync.done()):
            return None
        self._end_sync()
        return self._count

    def _end_sync(self) -> None:
        sync, self._sync = self._sync, None
        if sync:
            with collective_errors(self._world):
                sync.result()  # raises what it raised

"""Drawing a run's samples on all ensembles, and storing them from one rank."""

import math
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel.collectives import block_range, collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.sampler import Sampler
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.output import Output

# An ensemble sends the writing rank this many values at once (8 MiB), or one sample if that is
# larger. It bounds that rank's memory, which receives from all ensembles together.
MAX_CHUNK_VALUES = 2**20
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)  # a scheduler's time limit, and Ctrl-C


class Chunk(NamedTuple):
    """The samples that an ensemble sends to the writing rank at once."""

    indices: range
    rows: Array | None  # (samples, stored values); None if there are no samples


class SamplingLoop:
    """Draws samples in rounds, a batch on each ensemble, and writes them from rank 0.

    All methods are collective.

    Args:
        sampler: The field, on the ranks of this rank's ensemble.
        layout: The order of the stored values, on an ensemble's first rank. None on the others.
        job: The division of the ranks into ensembles.
        seed: The same on all ranks.
    """

    def __init__(
        self, sampler: Sampler[Any], layout: Layout | None, job: Ensembles, seed: int
    ) -> None:
        self._sampler = sampler
        self._layout = layout
        self._job = job
        self._seed = seed
        self._stop_requested = False

    def draw_one(self, index: int) -> Array | None:
        """Return one sample's stored values on each ensemble's first rank, and None elsewhere."""
        rows = self._gather_in_ensemble(self._sampler.draw(self._seed, range(index, index + 1)))
        return None if rows is None else rows[0]

    def run(self, writer: Output | None, indices: range) -> int:
        """Draw and store samples. SIGTERM or SIGINT on any rank ends the run after its round.

        Args:
            writer: The started output on rank 0, and None on the other ranks.
            indices: The samples to draw. The output has those before them already.

        Returns:
            How many samples the output has, which is `indices.stop` unless a signal came.
        """
        job = self._job
        bar = tqdm(total=indices.stop, initial=indices.start, unit="sample", disable=writer is None)
        with bar, self._deferring_signals():
            round_size = job.count * job.world.bcast(self._sampler.batch)
            for round_indices in in_batches(indices, round_size):
                self._run_round(writer, round_indices)
                bar.update(len(round_indices))
                if job.world.allreduce(self._stop_requested):
                    return round_indices.stop
        return indices.stop

    def _run_round(self, writer: Output | None, indices: range) -> None:
        job = self._job
        with collective_errors(job.world), explain_write_errors(writer):
            if writer:
                writer.make_room(indices.stop)

        block = block_range(len(indices), job.number, job.count)
        own_indices = indices[block.start : block.stop]
        rows = self._sampler.draw(self._seed, own_indices) if own_indices else np.empty((0, 0))

        # Every ensemble takes part in each gather, also when its own block has run out.
        largest_block = math.ceil(len(indices) / job.count)
        chunk_size = max(1, MAX_CHUNK_VALUES // self._sampler.dofs.size_global)
        for start in range(0, largest_block, chunk_size):
            part = slice(start, start + chunk_size)
            self._gather_and_write(writer, own_indices[part], rows[part])

        with collective_errors(job.world), explain_write_errors(writer):
            if writer:
                writer.commit(indices.stop)

    def _gather_and_write(self, writer: Output | None, indices: range, owned_rows: Array) -> None:
        """Pass these samples to the ensemble's first rank, and from there to rank 0's store."""
        rows = self._gather_in_ensemble(owned_rows) if indices else None
        is_leader = self._layout is not None
        chunks = self._job.leaders.gather(Chunk(indices, rows)) if is_leader else None
        with collective_errors(self._job.world), explain_write_errors(writer):
            if writer and chunks:
                for chunk in chunks:
                    _write_chunk(writer, chunk)

    def _gather_in_ensemble(self, owned_rows: Array) -> Array | None:
        """Whole samples, in the stored order, on the ensemble's first rank."""
        rows_by_rank = self._job.comm.gather(owned_rows)
        if self._layout is None or rows_by_rank is None:
            return None
        return self._layout.arrange(rows_by_rank)

    @contextmanager
    def _deferring_signals(self) -> Iterator[None]:
        """Within the block a first signal only asks to stop. A second one ends the process."""

        def request_stop(number: int, _frame: object) -> None:
            self._stop_requested = True
            signal.signal(number, signal.SIG_DFL)

        previous = {number: signal.signal(number, request_stop) for number in STOP_SIGNALS}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)  # None if it was set from C


def _write_chunk(writer: Output, chunk: Chunk) -> None:
    if chunk.rows is not None:
        for index, values in zip(chunk.indices, chunk.rows):
            writer.store.write(index, values)


def resume_advice(path: Path, finished: int) -> str:
    """Return the sentences that tell the user how to go on with a run that has stopped."""
    return f"{finished} samples of {path} are safe. Run the same command with --resume."


@contextmanager
def explain_write_errors(writer: Output | None) -> Iterator[None]:
    """Add the file's name and `resume_advice` to an OSError, such as that of a full disk."""
    try:
        yield
    except OSError as error:
        assert writer is not None  # no other rank writes
        cause = error.strerror or error
        advice = resume_advice(writer.path, writer.store.finished)
        raise OSError(f"Cannot write {writer.path}: {cause}. {advice}") from error

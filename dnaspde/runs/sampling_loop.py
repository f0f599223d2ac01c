"""Drawing a run's samples on all ensembles, and storing them from one rank."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import block_range, collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.sampler import Sampler
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.output import Output
from dnaspde.runs.progress import progress_bar
from dnaspde.runs.stopping import StopRequest

# An ensemble sends the writing rank this many values at once (8 MiB), or one sample if that is
# larger. That rank takes one ensemble's at a time.
MAX_CHUNK_VALUES = 2**20


class SamplingLoop:
    """Draws samples in rounds, a batch on each ensemble, and writes them from rank 0.

    All methods are collective. Their `writer` is the started output on rank 0, and None elsewhere.

    Args:
        sampler: The field, on the ranks of this rank's ensemble.
        layout: This rank's part of the order of the stored values.
        job: The division of the ranks into ensembles.
        seed: The same on all ranks.
        component: Which of the owned values are stored.
    """

    def __init__(
        self,
        sampler: Sampler[Any],
        layout: Layout,
        job: Ensembles,
        seed: int,
        component: slice,
    ) -> None:
        self._sampler = sampler
        self._layout = layout
        self._job = job
        self._seed = seed
        self._component = component
        self._round_size = job.count * job.world.bcast(sampler.batch)

    def draw_one(self, index: int) -> Array | None:
        """Return one sample's stored values on each ensemble's first rank, and None elsewhere."""
        rows = self._layout.gathered_values(self._draw(range(index, index + 1)))
        return None if rows is None else rows[0]

    def redraw(self, writer: Output | None, indices: Sequence[int]) -> None:
        """Draw and store some earlier samples again. Their indices ascend."""
        for _, pairs in itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
            consecutive = [index for _, index in pairs]
            for batch in in_batches(range(consecutive[0], consecutive[-1] + 1), self._round_size):
                self._run_round(writer, batch)

    def run(self, writer: Output | None, indices: range, stop: StopRequest, progress: bool) -> int:
        """Draw and store samples. A request to stop, on any rank, ends the run after its round.

        Args:
            writer: The output, which has the samples before `indices` already.
            indices: The samples to draw.
            stop: This rank's request.
            progress: Whether to show a bar on standard error.

        Returns:
            How many samples the output has, which is `indices.stop` unless the run was stopped.
        """
        world = self._job.world
        is_shown = progress and writer is not None
        with progress_bar(indices.stop, indices.start, "sample", is_shown) as bar:
            for batch in in_batches(indices, self._round_size):
                with collective_errors(world), explain_write_errors(writer):
                    if writer:
                        writer.make_room(batch.stop)
                self._run_round(writer, batch)
                with collective_errors(world), explain_write_errors(writer):
                    if writer:
                        writer.commit(batch.stop)
                bar.update(len(batch))
                if world.allreduce(stop.is_made):
                    return batch.stop
        return indices.stop

    def _draw(self, indices: range) -> Array:
        return self._sampler.draw(self._seed, indices)[:, self._component]

    def _run_round(self, writer: Output | None, indices: range) -> None:
        job = self._job
        blocks = (block_range(len(indices), number, job.count) for number in range(job.count))
        shares = [indices[block.start : block.stop] for block in blocks]
        rows = self._draw(shares[job.number]) if shares[job.number] else np.empty((0, 0))

        chunk_size = max(1, MAX_CHUNK_VALUES // self._sampler.dofs.size_global)
        for start in range(0, math.ceil(len(indices) / job.count), chunk_size):
            part = slice(start, start + chunk_size)
            chunks = [share[part] for share in shares]
            whole = self._layout.gathered_values(rows[part]) if chunks[job.number] else None
            self._write_chunks(writer, chunks, whole)

    def _write_chunks(self, writer: Output | None, chunks: list[range], own: Array | None) -> None:
        """Each ensemble's first rank has the samples `chunks[number]`, and rank 0 stores all."""
        failure = None
        if writer:
            for indices, rows in self._receive(chunks, own):
                try:
                    writer.write(indices, rows)
                except (OSError, ValueError) as error:  # the others are still sending
                    failure = failure or error
        elif own is not None:
            messages.swap(self._job.leaders, [(0, np.ascontiguousarray(own))], [])
        with collective_errors(self._job.world), explain_write_errors(writer):
            if failure:
                raise failure

    def _receive(self, chunks: list[range], own: Array | None) -> Iterator[tuple[range, Array]]:
        assert self._layout
        if own is not None:
            yield chunks[0], own
        for number, indices in enumerate(chunks):
            if number and indices:
                rows = np.empty((len(indices), self._layout.size))
                messages.swap(self._job.leaders, [], [(number, rows)])
                yield indices, rows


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
        advice = resume_advice(writer.path, writer.safe_count)
        raise OSError(f"Cannot write {writer.path}: {cause}. {advice}") from error

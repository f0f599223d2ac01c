"""Drawing a run's samples on all ensembles, and storing them from one rank."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel.collectives import block_range, collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.sampler import Sampler
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.output import Output

MESSAGE = 2**20  # values that the writing rank takes from an ensemble at once, or one sample's
SIGNALS = (signal.SIGTERM, signal.SIGINT)


class SamplingLoop:
    """An ensemble's first rank has the layout, and the job's first rank has the writer."""

    def __init__(self, field: Sampler, layout: Layout | None, job: Ensembles, seed: int) -> None:
        self._field, self._layout, self._job, self._seed = field, layout, job, seed
        self._stopping = False

    def one(self, index: int) -> Array | None:
        arranged = self._arranged(self._field.draw(self._seed, range(index, index + 1)))
        return None if arranged is None else arranged[0]

    def run(self, writer: Output | None, left: range) -> int:
        """In each round every ensemble draws a batch. A signal ends the run after its round.

        Returns how many samples are finished.
        """
        job, field = self._job, self._field
        chunk = max(1, MESSAGE // field.dofs.size_global)
        bar = tqdm(total=left.stop, initial=left.start, unit="sample", disable=writer is None)
        with bar, self._noting_signals():
            for indices in in_batches(left, job.count * job.world.bcast(field.batch)):
                with collective_errors(job.world), self.explaining(writer):
                    if writer:
                        writer.make_room(indices.stop)
                part = block_range(len(indices), job.number, job.count)
                mine = indices[part.start : part.stop]
                rows = field.draw(self._seed, mine) if mine else np.empty((0, 0))
                for at in range(0, -(-len(indices) // job.count), chunk):
                    own = self._arranged(rows[at : at + chunk]) if at < len(mine) else None
                    found = job.leaders.gather((mine[at : at + chunk], own)) if self._layout else []
                    with collective_errors(job.world), self.explaining(writer):
                        for numbers, values in found if writer else ():
                            for row, index in enumerate(numbers):
                                writer.store.write(index, values[row])  # type: ignore[union-attr]
                with collective_errors(job.world), self.explaining(writer):
                    if writer:
                        writer.commit(indices.stop)
                bar.update(len(indices))
                if job.world.allreduce(self._stopping):
                    return indices.stop
        return left.stop

    def _arranged(self, rows: Array) -> Array | None:
        parts = self._job.comm.gather(rows)
        return None if self._layout is None else self._layout.arrange(parts)

    @staticmethod
    def advice(path: Path, finished: int) -> str:
        return f"{finished} samples of {path} are safe. Run the same command with --resume."

    @contextmanager
    def explaining(self, writer: Output | None) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            assert writer
            cause, advice = error.strerror or error, self.advice(writer.path, writer.store.finished)
            raise OSError(f"Cannot write {writer.path}: {cause}. {advice}") from error

    @contextmanager
    def _noting_signals(self) -> Iterator[None]:
        def note(number: int, _: object) -> None:
            self._stopping = True
            signal.signal(number, signal.SIG_DFL)  # a second one ends the run at once

        before = [signal.signal(number, note) for number in SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(SIGNALS, before):
                signal.signal(number, handler or signal.SIG_DFL)

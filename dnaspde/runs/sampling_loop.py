"""Drawing a run's samples on all ensembles, each of which stores its own."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import in_batches
from dnaspde.core.parallel.collectives import block_range
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.sampler import Sampler
from dnaspde.files.writers.output import Output
from dnaspde.runs.progress import progress_bar
from dnaspde.runs.relay import RelayedOutput
from dnaspde.runs.stopping import StopRequest


class SamplingLoop:
    """Draws and writes samples in rounds, a batch on each ensemble. All methods are collective.

    Args:
        sampler: The field, on the ranks of this rank's ensemble.
        output: Where the samples go. It must be started before any are stored.
        job: The division of the ranks into ensembles.
        seed: The same on all ranks.
        component: Which of the owned values are stored.
    """

    def __init__(
        self,
        sampler: Sampler[Any],
        output: Output | RelayedOutput,
        job: Ensembles,
        seed: int,
        component: slice,
    ) -> None:
        self._sampler = sampler
        self._output = output
        self._job = job
        self._seed = seed
        self._component = component
        self._round_size = job.count * job.world.bcast(sampler.batch)

    def draw_one(self, index: int) -> Array:
        """Return one sample at this rank's dofs, on every ensemble. It is not stored."""
        return self._draw(range(index, index + 1))[0]

    def redraw(self, indices: Sequence[int]) -> None:
        """Draw and store some earlier samples again. Their indices ascend."""
        for _, pairs in itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
            consecutive = [index for _, index in pairs]
            for batch in in_batches(range(consecutive[0], consecutive[-1] + 1), self._round_size):
                self._run_round(batch)

    def run(self, indices: range, stop: StopRequest, progress: bool) -> int:
        """Draw and store samples. A request to stop, on any rank, ends the run after its round.

        Args:
            indices: The samples to draw. The output has those before them already.
            stop: This rank's request.
            progress: Whether to show a bar on standard error.

        Returns:
            How many samples the output has, which is `indices.stop` unless the run was stopped.
        """
        world = self._job.world
        is_shown = progress and world.rank == 0
        with progress_bar(indices.stop, indices.start, "sample", is_shown) as bar:
            for batch in in_batches(indices, self._round_size):
                self._output.make_room(batch.stop)
                self._run_round(batch)
                self._output.commit(batch.stop)
                bar.update(len(batch))
                if world.allreduce(stop.is_made):
                    return batch.stop
        return indices.stop

    def _draw(self, indices: range) -> Array:
        return self._sampler.draw(self._seed, indices)[:, self._component]

    def _run_round(self, indices: range) -> None:
        block = block_range(len(indices), self._job.number, self._job.count)
        share = indices[block.start : block.stop]
        self._output.write(share, self._draw(share) if share else np.empty((0, 0)))

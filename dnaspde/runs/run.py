"""One run, from the check of its files to the last of its samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from dnaspde.core.arguments import Array, warn
from dnaspde.core.parallel import messages
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.pointwise import Transformed
from dnaspde.core.random.streams import STREAM_NAME
from dnaspde.core.sampler import Sampler, fresh_seed
from dnaspde.files.writers.atomic import check_spared
from dnaspde.files.writers.hdf5 import store_path
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.output import Output
from dnaspde.runs.sampling_loop import SamplingLoop, explain_write_errors
from dnaspde.runs.stopping import StopRequest

KEPT_SAMPLES = 4  # for a picture, in which each panel should stay legible
MAX_NAMED_SAMPLES = 5


@dataclass(frozen=True, kw_only=True)
class Request:
    """Which samples are drawn, and where they go. The fields are the arguments of `save`."""

    output: Path
    count: int = 1
    seed: int | None = None
    name: str = "field"
    overwrite: bool = False
    resume: bool = False
    into_mesh: bool = False


class _Start(NamedTuple):
    """What all ranks must know of the run that is resumed."""

    meta: dict[str, Any] | None = None
    finished: int = 0
    damaged: Sequence[int] = ()
    last_sound: int | None = None


class Run:
    """Holds the claim on an output until the end of a `with` block. All calls are collective.

    The files are checked when it is made, and the mesh by `place`, so that both can come before
    the field's set-up, which may take long. `draw` or `write` then fills the output.

    Args:
        job: The ranks.
        request: The same on all of them.
        settings: What is known of the run's settings so far.
        inputs: Files that the output must not replace.

    Attributes:
        seed: The request's, or the earlier run's, or a new one.
        resumed: How many samples the output has already.
        earlier_meta: The settings of the run that is resumed, or None.
        first_samples: On rank 0, after `draw` or `write`, a few samples by their labels.

    Raises:
        ValueError: The output cannot be written or resumed.
    """

    def __init__(
        self, job: Ensembles, request: Request, settings: dict[str, Any], inputs: list[Path]
    ) -> None:
        self._job = job
        self._request = request
        self._writer: Output | None = None
        self.layout: Layout | None = None
        self.first_samples: dict[str, Array] = {}
        self.seed = request.seed
        with collective_errors(job.world):
            name = request.name
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise ValueError(f"The name must be printable text, not {name!r}.")
            if job.world.rank == 0:
                self._claim_output(settings, inputs)

        earlier = self._writer.earlier if self._writer else None
        start = _Start()
        if earlier:
            start = _Start(earlier.meta, earlier.finished, earlier.damaged, earlier.last_sound)
        start = messages.bcast(job.world, start)
        self.earlier_meta, self.resumed, self._damaged, self._last_sound = start
        self.seed = job.world.bcast(self.seed)
        if self.seed is None:
            self.seed = fresh_seed(job.world)

    def _claim_output(self, settings: dict[str, Any], inputs: list[Path]) -> None:
        request = self._request
        for path in inputs:
            check_spared(path, request.output, store_path(request.output))
        self._writer = Output(request.output, request.overwrite, request.resume, request.into_mesh)
        earlier = self._writer.earlier
        if earlier:
            self.seed = earlier.meta["seed"] if self.seed is None else self.seed
            try:
                earlier.check_settings(self._meta(settings))
            except ValueError:
                self._writer.close()
                raise

    def place(self, part: Layout, settings: dict[str, Any] | None = None) -> None:
        """Take this rank's part of the layout, if the whole suits the output."""
        self._part = part
        self.layout = layout = part.gathered()
        with collective_errors(self._job.world):
            if self._writer and layout:
                self._writer.check(layout, self._meta(settings or {}))

    def draw(
        self,
        sampler: Sampler[Any],
        settings: dict[str, Any],
        stop: StopRequest,
        progress: bool,
        component: slice = slice(None),
    ) -> int:
        """Draw the samples that are missing or damaged, and return how many the output has then.

        Raises:
            ValueError: The output holds samples that this run would not have drawn.
        """
        assert self.seed is not None
        if isinstance(sampler, Transformed) and self.layout and self.layout.may_overshoot:
            warn(
                f"{self._request.output} holds values at equispaced points, which are not the "
                "space's dofs. Interpolation may take them out of the transform's range, such as "
                "below 0. Use degree 1 or 2, or the equispaced Lagrange variant."
            )
        loop = SamplingLoop(sampler, self._part, self._job, self.seed, component)
        trial = None if self._last_sound is None else loop.draw_one(self._last_sound)
        self._start(settings, trial)
        if self._damaged:
            named = ", ".join(map(str, self._damaged[:MAX_NAMED_SAMPLES]))
            more = ", …" if len(self._damaged) > MAX_NAMED_SAMPLES else ""
            message = f"{self._request.output} has damaged samples ({named}{more})."
            warn(f"{message} They are drawn again.", UserWarning)
            loop.redraw(self._writer, self._damaged)
        finished = loop.run(self._writer, range(self.resumed, self._request.count), stop, progress)
        self._finish([f"sample {index}" for index in range(min(finished, KEPT_SAMPLES))])
        return finished

    def write(self, owned_rows: Array, settings: dict[str, Any]) -> None:
        """Write given fields in place of samples. `settings["names"]` has a name for each row."""
        rows = self._part.gathered_values(owned_rows)
        self._start(settings, None)
        with collective_errors(self._job.world):
            if self._writer and rows is not None:
                self._writer.write(range(len(rows)), rows)
                self._writer.commit(len(rows))
        self._finish(settings["names"])

    def _meta(self, settings: dict[str, Any]) -> dict[str, Any]:
        request = self._request
        seed = None if "names" in settings else self.seed
        names = {"count": request.count, "name": request.name}
        return {**settings, **names, "seed": seed, "random_stream": STREAM_NAME}

    def _start(self, settings: dict[str, Any], trial: Array | None) -> None:
        writer = self._writer
        with collective_errors(self._job.world):
            if writer and self.layout:
                meta = self._meta(settings)
                if writer.earlier:
                    writer.earlier.check_settings(meta)
                    if trial is not None:
                        writer.earlier.check_sample(trial)
                writer.start(self.layout, meta)

    def _finish(self, labels: list[str]) -> None:
        writer = self._writer
        with collective_errors(self._job.world), explain_write_errors(writer):
            if writer:
                writer.finish()
                self.first_samples = {each: writer.store.read(k) for k, each in enumerate(labels)}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer:
            self._writer.close()

"""One run, from the check of its files to the last of its samples."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from dnaspde.core.arguments import Array, warn
from dnaspde.core.parallel.collectives import collective_errors
from dnaspde.core.parallel.ensembles import Ensembles
from dnaspde.core.random.streams import STREAM_NAME
from dnaspde.core.sampler import Sampler, fresh_seed
from dnaspde.fields.transformed import Transformed
from dnaspde.files.writers.atomic import check_spared
from dnaspde.files.writers.hdf5 import store_path
from dnaspde.files.writers.layout import Layout
from dnaspde.files.writers.output import Output, UnsharedFolder
from dnaspde.runs.fingerprint import fingerprint_of
from dnaspde.runs.layouts import require_room_for_picture
from dnaspde.runs.relay import RelayedOutput
from dnaspde.runs.sampling_loop import SamplingLoop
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


class Picture(NamedTuple):
    """The whole layout, and a few whole samples by their labels."""

    layout: Layout
    fields: dict[str, Array]


class Run:
    """Holds the claim on an output until the end of a `with` block. All calls are collective.

    The files are checked when it is made, and the mesh by `place`, so that both can come before
    the field's set-up, which may take long. `draw` or `write` then fills the output.

    Args:
        job: The ranks.
        request: The first rank's counts.
        settings: What is known of the run's settings so far. With "names" it is for `write`, and
            cannot be resumed.
        inputs: Files that the output must not replace.

    Attributes:
        seed: The request's, or the earlier run's, or a new one.
        resumed: How many samples the output has already.
        earlier_meta: The settings of the run that is resumed, or None.
        picture: On rank 0, after `draw` or `write`, what is needed for one if `place` was told so.

    Raises:
        ValueError: The output cannot be written or resumed.
    """

    def __init__(
        self, job: Ensembles, request: Request, settings: dict[str, Any], inputs: list[Path]
    ) -> None:
        self._job = job
        world = job.world
        with collective_errors(world):
            name = request.name
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise ValueError(f"The name must be printable text, not {name!r}.")
            if world.rank == 0:
                for path in inputs:
                    check_spared(path, request.output, store_path(request.output))
        self._request = request = world.bcast(request)
        resume = None if "names" in settings else request.resume
        files = (request.output, request.overwrite, resume, request.into_mesh)
        self._output: Output | RelayedOutput
        try:
            self._output = Output(job, *files)
        except UnsharedFolder:
            self._output = RelayedOutput(job, *files)
        earlier = self._output.earlier
        self.earlier_meta = earlier.meta if earlier else None
        self.resumed = earlier.finished if earlier else 0
        self.picture: Picture | None = None
        self.seed = request.seed
        try:
            if earlier and self.seed is None:
                self.seed = earlier.meta["seed"]
            self._check_settings(settings)
        except BaseException:
            self._output.close()
            raise
        if self.seed is None:
            self.seed = fresh_seed(world)

    def place(
        self, layout: Layout, settings: dict[str, Any] | None = None, for_picture: bool = False
    ) -> None:
        """Take this rank's part of the layout, if that suits the output and any picture."""
        if self._output.earlier:
            layout = self._output.earlier.in_stored_order(layout)
        self._layout = layout
        self._is_for_picture = for_picture
        if for_picture:
            require_room_for_picture(self._job.world, layout)
        self._output.place(layout, self._meta(settings or {}))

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
        if isinstance(sampler, Transformed) and self._layout.may_overshoot:
            warn(
                f"{self._request.output} holds values at equispaced points, which are not the "
                "space's dofs. Interpolation may take them out of the transform's range, such as "
                "below 0. Use degree 1 or 2, or the equispaced Lagrange variant."
            )
        loop = SamplingLoop(sampler, self._output, self._job, self.seed, component)
        earlier = self._output.earlier
        self._check_settings(settings)
        fingerprint = None
        if self._job.number == 0:
            fingerprint = fingerprint_of(sampler, self._layout, self.seed, component)
        if fingerprint := self._job.world.bcast(fingerprint):
            settings = {**settings, "fingerprint": fingerprint}
        if earlier and earlier.last_sound is not None:
            earlier.check_sample(self._layout, loop.draw_one(earlier.last_sound), fingerprint)
        self._output.start(self._meta(settings))
        if earlier and earlier.damaged:
            named = ", ".join(map(str, earlier.damaged[:MAX_NAMED_SAMPLES]))
            more = ", …" if len(earlier.damaged) > MAX_NAMED_SAMPLES else ""
            message = f"{self._request.output} has damaged samples ({named}{more})."
            warn(f"{message} They are drawn again.", UserWarning)
            loop.redraw(earlier.damaged)
        finished = loop.run(range(self.resumed, self._request.count), stop, progress)
        self._finish([f"sample {index}" for index in range(min(finished, KEPT_SAMPLES))])
        return finished

    def write(self, owned_rows: Array, settings: dict[str, Any]) -> None:
        """Write given fields in place of samples. `settings["names"]` has a name for each row."""
        with collective_errors(self._job.world):
            for name, row in zip(settings["names"], owned_rows):
                if not np.isfinite(row).all():
                    raise ValueError(f"The field {name!r} has a value that is not finite.")
        self._check_settings(settings)
        self._output.start(self._meta(settings))
        count = len(owned_rows) if self._job.number == 0 else 0  # all ensembles have the same
        self._output.write(range(count), owned_rows[:count])
        self._output.commit(len(owned_rows))
        self._finish(settings["names"])

    def _meta(self, settings: dict[str, Any]) -> dict[str, Any]:
        request = self._request
        seed = None if "names" in settings else self.seed
        names = {"count": request.count, "name": request.name}
        return {**settings, **names, "seed": seed, "random_stream": STREAM_NAME}

    def _check_settings(self, settings: dict[str, Any]) -> None:
        if self._output.earlier:
            with collective_errors(self._job.world):
                self._output.earlier.check_settings(self._meta(settings))

    def _finish(self, labels: list[str]) -> None:
        samples = self._output.finish(kept=len(labels) if self._is_for_picture else 0)
        if self._is_for_picture and self._job.number == 0:
            layout = self._layout.gathered()
            self.picture = Picture(layout, dict(zip(labels, samples))) if layout else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._output.close()
